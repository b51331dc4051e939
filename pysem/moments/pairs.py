"""The bivariate likelihoods of many pairs of columns at once: polychoric, polyserial and Pearson's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysem.families import rectangles
from pysem.moments.margins import Ends, Margin

Array = np.ndarray
EDGE = 0.999  # the largest correlation


class PairTerms(NamedTuple):
    """By cell: the log-likelihood but for a constant; its derivative in the correlation, and in the ends (2, 2, n)."""

    value: Array
    slope: Array
    ends: Array


def _polychoric(ends: Array, rho: Array) -> PairTerms:
    cor = np.where(np.eye(2, dtype=bool), 1.0, rho[:, None, None])
    found = rectangles.exact(ends[:, 0].T, ends[:, 1].T, cor)
    return PairTerms(found.value, 2 * found.cov[:, 0, 1], np.stack([found.lower.T, found.upper.T], axis=1))


def _polyserial(ends: Array, rho: Array) -> PairTerms:
    """The first column is the ordinal one."""
    (z, log_sd), sd = ends[1], np.sqrt(1 - rho * rho)
    limits = np.where(np.abs(ends[0]) < rectangles.FAR, (ends[0] - rho * z) / sd, ends[0])
    p = rectangles.mass(*limits).clip(1e-300)
    bars = np.array([[-1.0], [1.0]]) * rectangles.density(limits) / (p * sd)
    slope = (bars * (rho * limits / sd - z)).sum(axis=0)
    return PairTerms(
        np.log(p) - 0.5 * z * z - log_sd, slope, np.array([bars, [-z - rho * bars.sum(axis=0), -1 + 0 * z]])
    )


def _pearson(ends: Array, rho: Array) -> PairTerms:
    z, left = ends[:, 0], 1 - rho * rho
    u = (z - rho * z[::-1]) / left
    value = -0.5 * ((z * u).sum(axis=0) + np.log(left)) - ends[:, 1].sum(axis=0)
    return PairTerms(value, u[0] * u[1] + rho / left, np.stack([-u, -1 + 0 * u], axis=1))


class Pair:
    """Two columns, an ordinal one first. Rows that are alike in both share a cell, or have -1 if one is missing."""

    def __init__(self, columns: tuple[int, int], margins: Sequence[Margin], weights: Array) -> None:
        self.columns = columns if margins[columns[0]].is_ordinal else columns[::-1]
        first, second = (margins[column] for column in self.columns)
        both, width = (first.cells >= 0) & (second.cells >= 0), len(second.counts)
        self.n_ordinal, self.of_rows = first.is_ordinal + second.is_ordinal, np.full(len(both), -1)
        if len(first.counts) * width <= len(both):
            codes = (first.cells * width + second.cells)[both]
            used = np.bincount(codes, minlength=1) > 0
            self.cells, self.of_rows[both] = np.divmod(np.flatnonzero(used), width), (used.cumsum() - 1)[codes]
        else:
            self.cells, self.of_rows[both] = (first.cells[both], second.cells[both]), np.arange(both.sum())
        self.counts = np.bincount(self.of_rows[both], weights[both], len(self.cells[0]))


class PairSet:
    """Pairs of one kind, with their cells end to end."""

    def __init__(self, numbers: Sequence[int], pairs: Sequence[Pair]) -> None:
        self.numbers, self.pairs = np.array(numbers), [pairs[number] for number in numbers]
        self.counts, lengths = np.concatenate([p.counts for p in self.pairs]), [len(p.counts) for p in self.pairs]
        self.owner, self.starts = np.repeat(np.arange(len(lengths)), lengths), np.cumsum([0, *lengths])
        self._terms = (_pearson, _polyserial, _polychoric)[self.pairs[0].n_ordinal]

    def gathered(self, ends: Sequence[Ends]) -> Array:
        """(2, 2, n_cell) by column of the pair, and by end."""
        return np.array([np.hstack([ends[p.columns[i]].values[:, p.cells[i]] for p in self.pairs]) for i in (0, 1)])

    @np.errstate(all="ignore")
    def terms(self, ends: Array, rho: Array) -> PairTerms:
        return self._terms(ends, rho[self.owner])

    @np.errstate(all="ignore")
    def correlations(self, ends: Array, start: Array, counts: Array) -> Array:
        """The roots of the scores, by the secant method within a bracket."""
        rho, low, high = start.clip(-0.95, 0.95), np.full(len(start), -EDGE), np.full(len(start), EDGE)
        before, moving = np.full((2, len(rho)), np.nan), np.ones(len(rho), bool)
        for _ in range(100):
            cells = moving[self.owner]
            owner, slopes = self.owner[cells], self._terms(ends[..., cells], rho[self.owner[cells]]).slope
            slopes = np.where(np.isfinite(slopes), slopes, -1e6 * np.sign(rho[owner]))
            score, squares = (np.bincount(owner, counts[cells] * x, len(rho)) for x in (slopes, slopes * slopes))
            low, high = np.where(score > 0, rho, low), np.where(score < 0, rho, high)
            secant = (before[1] - score) / (rho - before[0])
            trial = rho + score / np.where(secant > 0, secant, squares)
            trial = np.where((low <= trial) & (trial <= high), trial, 0.5 * (low + high))
            before, rho = np.array([rho, score]), np.where(moving, trial, rho)
            if not (moving := np.abs(rho - before[0]) > 1e-8).any():
                break
        return rho


def pair_sets(pairs: Sequence[Pair], most: int = 100_000) -> list[PairSet]:
    """Each has about `most` cells at most."""
    found = []
    for kind in range(3):
        numbers = np.array([number for number, pair in enumerate(pairs) if pair.n_ordinal == kind], int)
        chunk = np.cumsum([len(pairs[number].counts) for number in numbers]) // most
        found += [PairSet(numbers[chunk == k].tolist(), pairs) for k in np.unique(chunk)]
    return found
