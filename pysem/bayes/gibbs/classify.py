"""Read off the matrices which parameters have a conditional of known form.

A parameter is moved at two unremarkable points, to see which of the filter's matrices follow it, and whether linearly.
"""

from dataclasses import dataclass, field

import numpy as np

from pysem.bayes.gibbs.likelihood import SubjectLikelihoods
from pysem.kernels.kalman.arrays import System
from pysem.protocols import LinearSeries

_MAX_SLICES = 64  # of a covariance matrix whose cells are drawn given the states


@dataclass
class Kinds:
    """Positions of parameters. `directions[term][role][position]` is the constant derivative of that stack in one."""

    mean: list[int] = field(default_factory=list)  # the data's mean is linear in these, given all others
    A: list[int] = field(default_factory=list)  # regressions on the drawn states
    C: list[int] = field(default_factory=list)
    Q: list[int] = field(default_factory=list)  # covariances of the drawn noise
    R: list[int] = field(default_factory=list)
    other: list[int] = field(default_factory=list)
    directions: list[dict[str, dict[int, np.ndarray]]] = field(default_factory=list)
    moves_start: set[int] = field(default_factory=set)  # they also move the distribution of the first state


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(a, b, rtol=1e-7, atol=1e-9 * np.abs(b).max(initial=0.0)))


def _definite(stack: np.ndarray) -> np.ndarray | None:
    """The variables that have a variance, if every slice is positive definite on them."""
    varying = np.flatnonzero(np.diagonal(stack, axis1=1, axis2=2).any(axis=0))
    block = stack[:, varying[:, None], varying]
    sd = np.sqrt(np.diagonal(block, axis1=1, axis2=2))
    definite = (sd > 0).all() and np.linalg.eigvalsh(block / sd[:, :, None] / sd[:, None, :]).min(initial=1.0) > 1e-10
    return varying if definite else None


def _is_covariance_cell(stack: np.ndarray, direction: np.ndarray, value: float) -> bool:
    """Whether a parameter is some independent variances, or one cell (and its mirror) of one slice."""
    moved = direction != 0
    if len(stack) > _MAX_SLICES or not (
        _close(direction[moved], np.ones(1)) and _close(stack[moved], np.array([value]))
    ):
        return False
    slices, i, j = np.nonzero(np.tril(moved))
    return len(slices) == 1 or bool((i == j).all() and (np.count_nonzero(stack[slices, i], axis=1) == 1).all())


class _Probe:
    """One term at two points where it has a likelihood."""

    def __init__(self, term: LinearSeries, points: list[np.ndarray]) -> None:
        self._program, self._points = term.system.program, points
        self.bases = [System(*self._program(theta)) for theta in points]
        self.noise = {"A": _definite(self.bases[0].Q), "C": _definite(self.bases[0].R)}
        self.start_has_density = len(term.system.still) == len(term.heads) and _definite(self.bases[0].P0) is not None

    def change(self, which: int, positions: list[int], size: float = 1.0) -> System:
        """The stacks' change when some parameters move towards the other point, per unit of the first."""
        theta, towards = self._points[which].copy(), self._points[1 - which] - self._points[which]
        theta[positions] += 0.3 * size * towards[positions]
        step = 0.3 * towards[positions[0]]
        return System(*((a - b) / step for a, b in zip(self._program(theta), self.bases[which], strict=True)))

    def kind(self, position: int, common: bool, means: list[int]) -> tuple[str, System]:
        first, second = self.change(0, [position]), self.change(1, [position])
        moved = {role for role, a, b in zip(System._fields, first, second, strict=True) if a.any() or b.any()}
        if not moved or not all(np.isfinite(stack).all() for stack in (*first, *second)):
            return "other", first
        if moved <= {"c", "d", "x0"}:
            linear = all(_close(a, 2 * b) for a, b in zip(self.change(0, [position], 2.0), first, strict=True))
            return "mean" if linear and self._additive(position, means, first) else "other", first
        role = next(iter(moved - {"x0", "P0"}), "other")
        usable = len(moved - {"x0", "P0"}) == 1 and role in "ACQR" and (self.start_has_density or moved == {role})
        if not usable or not _close(direction := getattr(first, role), getattr(second, role)):
            return "other", first
        noise = self.noise["A" if role in "AQ" else "C"]
        if noise is None or not np.isin(np.flatnonzero(direction.any(axis=(0, 2))), noise).all():
            return "other", first
        plain = role in "AC" or (
            common and _is_covariance_cell(getattr(self.bases[0], role), direction, self._points[0][position])
        )
        return role if plain else "other", first

    def _additive(self, position: int, means: list[int], alone: System) -> bool:
        """Whether its effect is the same after the other means have moved, as that of a factor of a product is not."""
        if not means:
            return True
        towards = self._points[1] - self._points[0]
        both, others = self.change(0, [position, *means]), self.change(0, means)
        ratio = towards[means[0]] / towards[position]
        return all(
            np.allclose(a - ratio * b, c, rtol=0, atol=1e-8 * (np.abs(a).max() + np.abs(c).max()))
            for a, b, c in zip(both, others, alone, strict=True)
        )


def classify(likelihoods: SubjectLikelihoods, points: list[np.ndarray]) -> Kinds:
    """`points` differ in every parameter, and have a likelihood."""
    population, terms = likelihoods.population, likelihoods.subjects.shared
    probes = [
        _Probe(t, points) if layout and isinstance(t, LinearSeries) else None
        for t, layout in zip(terms, likelihoods.filters, strict=True)
    ]
    kinds = Kinds(directions=[{role: {} for role in "ACQR"} for _ in terms])
    linked = {i for i, link in zip(population.median, population.links, strict=True) if link.name != "identity"}
    added = {*population.sd, *population.cor[:, 0], *population.beta[:, 0]}
    for position in (i for i in range(population.n_free) if i not in added):
        found = {
            number: probe.kind(position, position not in population.median, kinds.mean) if probe else ("other", None)
            for number, (term, probe) in enumerate(zip(terms, probes, strict=True))
            if position in term.parameters_used
        }
        names = {name for name, _ in found.values()}
        kind = names.pop() if len(names) == 1 and position not in linked else "other"
        if kind in "QR" and len(found) > 1:  # shared by terms: only as independent variances
            stacks = [
                (getattr(probe.bases[0], kind), getattr(change, kind))
                for n, (_, change) in found.items()
                if (probe := probes[n])
            ]
            if not all((np.count_nonzero(stack[moved.any(axis=2)], axis=1) == 1).all() for stack, moved in stacks):
                kind = "other"
        getattr(kinds, kind).append(position)
        for number, (_, change) in found.items() if kind in "ACQR" else ():
            assert change is not None
            kinds.directions[number][kind][position] = getattr(change, kind)
            if change.x0.any() or change.P0.any():
                kinds.moves_start.add(position)
    return kinds
