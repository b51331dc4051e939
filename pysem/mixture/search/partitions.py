"""Random ways to sort the units at first, from how they depart from the model with a single component."""

from typing import Any

import numpy as np
import pandas as pd

from pysem.errors import quietly
from pysem.estimation.fitting import MaximumLikelihood
from pysem.estimation.starts import Starts
from pysem.mixture.components import structure_of, terms_of
from pysem.objectives.ml import Likelihood
from pysem.optimize.descent import descend
from pysem.protocols import UnitLikelihood

Array = np.ndarray
_LLOYD = 5  # rounds of k-means


def _single(model: Any, terms: list[UnitLikelihood]) -> Array:
    """A wrapped model's estimates for all the data."""
    alone = Likelihood(model.structure, terms, model.structure.table)
    if model.structure.population.labels:
        with quietly():
            method = str(alone.method) if alone.approximate else None
            found = MaximumLikelihood(alone, quadrature=0, approximation=method, patient=False).run()
            return alone.table.inside(found.theta)
    problem, starts = alone.constrained(), Starts(alone.table, terms)
    start = min((problem.evaluate(theta) for theta in (starts.stated, starts.automatic)), key=lambda point: point.value)
    return alone.table.inside(descend(problem, start, rounds=8).point.theta) if start.value < np.inf else start.theta


def pooled_start(likelihood: Likelihood) -> Array:
    """The mixture's parameters, with every component fitted to all the data."""
    terms, structure = terms_of(likelihood), structure_of(likelihood)
    theta = np.append(Starts(likelihood.table, terms).stated, 0.0)
    fitted: dict[Any, Array] = {}
    for j, model in enumerate(structure.models):
        if model.structure not in fitted:
            fitted[model.structure] = _single(model, [term.inner[j] for term in terms])
        population = np.isin(list(model.names), model.structure.population.added).nonzero()[0]
        used = np.unique(np.concatenate([population, *(term.inner[j].parameters_used for term in terms)]))
        theta[model.index[used]] = fitted[model.structure][used]
    return theta[:-1].clip(likelihood.table.lower, likelihood.table.upper)


def _standardised(x: Array) -> Array:
    """With outliers drawn in, and 0 for what is missing."""
    x = pd.DataFrame(np.where(np.isfinite(x), x, np.nan))
    z = np.nan_to_num(((x - x.mean()) / x.std().where(lambda sd: sd > 0)).to_numpy())
    return 2 * np.arcsinh(z[:, z.any(axis=0)] / 2)


class Partitions:
    """A unit's *features* are its scores in the parameters that differ, and the means of its columns."""

    def __init__(self, likelihood: Likelihood, pooled: Array, within_subjects: bool = False) -> None:
        terms = terms_of(likelihood)
        structure, scores, means, series = terms[0].structure, [], [], list[Array]()
        for term in terms:
            model, theta = structure.models[0], structure.models[0].vector(pooled)
            own = (
                term.within[0].shares([theta], True)[0].scores()
                if hasattr(term, "within")
                else term.inner[0].unit_scores(theta, term.units)
            )
            differs = [label in structure.varying or not structure.varying for label in model.names]
            scores.append(own[:, differs] / np.bincount(term.units, term.rows.seen.any(axis=1)).clip(1)[:, None])
            means.append(pd.DataFrame(term.rows.y, columns=term.form.observed).groupby(term.units).mean())
            subject = term.rows.table.subject[term.rows.source]
            series.append(np.column_stack([term.rows.series, subject]) + sum(map(len, series)) * np.array([1, 1000]))
        self.k, self._ends = structure.k, np.cumsum(list(map(len, scores)))
        self.has_data, self._in_time = (
            np.concatenate([term.has_data for term in terms]),
            structure.part.noun == "regime",
        )
        self._series, subject = np.vstack(series).T
        blocks = [np.where(self.has_data[:, None], x, np.nan) for x in (np.vstack(scores), pd.concat(means).to_numpy())]
        if within_subjects:
            blocks = [x - pd.DataFrame(x).groupby(subject).transform("mean").to_numpy() for x in blocks]
        self._scores, self._means = map(_standardised, blocks)

    def _features(self, rng: np.random.Generator) -> Array:
        """Some of them, with random weights. Those of rows in time may be averaged with their neighbours'."""
        kind = rng.random()
        x = self._scores if kind < 0.5 else self._means if kind < 0.7 else np.hstack([self._scores, self._means])
        x = x * rng.exponential(size=x.shape[1]) ** rng.choice([0.0, 0.5, 1.5])
        if self._in_time and (reach := int(rng.choice([0, 0, 1, 2, 5, 12]))):
            rows, sums = np.arange(len(x)), np.vstack([0 * x[:1], x.cumsum(axis=0)])
            low = np.maximum(rows - reach, np.searchsorted(self._series, self._series))
            high = np.minimum(rows + reach + 1, np.searchsorted(self._series, self._series, side="right"))
            x = (sums[high] - sums[low]) / (high - low)[:, None]
        return x[self.has_data]

    def _by_centres(self, x: Array, rng: np.random.Generator) -> Array:
        """Each goes to the nearest of some random units, which may lie far apart, and may then move as in k-means."""
        centres, spread = [x[rng.integers(len(x))]], rng.random() < 0.6
        for _ in range(self.k - 1):
            distance = np.min([((x - centre) ** 2).sum(axis=1) for centre in centres], axis=0)
            chances = (distance if spread else distance > 0) + 1e-100
            centres.append(x[rng.choice(len(x), p=chances / chances.sum())])
        for _ in range(1 + _LLOYD * (rng.random() < 0.6)):
            labels = (np.square(centres).sum(axis=1) - 2 * x @ np.transpose(centres)).argmin(axis=1)
            centres = [
                x[labels == j].mean(axis=0) if (labels == j).any() else centre for j, centre in enumerate(centres)
            ]
        return labels

    def _by_slices(self, x: Array, rng: np.random.Generator) -> Array:
        """Along a random direction."""
        ranks = (x @ rng.standard_normal(x.shape[1]) + 1e-9 * rng.random(len(x))).argsort().argsort()
        return rng.permutation(self.k)[
            np.searchsorted(len(x) * rng.dirichlet(np.full(self.k, 3.0)).cumsum()[:-1], ranks)
        ]

    def draw(self, rng: np.random.Generator) -> list[Array]:
        """Each term's labels; -1 for a unit with no data."""
        x, labels = self._features(rng), np.full(len(self.has_data), -1)
        labels[self.has_data] = (self._by_centres if rng.random() < 0.75 and x.shape[1] else self._by_slices)(x, rng)
        return np.split(labels, self._ends[:-1])

    def split_and_merged(self, posterior: Array, rng: np.random.Generator) -> list[Array]:
        """From a solution: one component's units go to their next best, and some of another's take its place."""
        x, labels, posterior = self._features(rng), np.full(len(self.has_data), -1), posterior[self.has_data].copy()
        gone, divided = rng.choice(self.k, 2, replace=False)
        posterior[:, gone] = -1.0
        new = posterior.argmax(axis=1)
        if len(members := np.flatnonzero(new == divided)) > 1:
            part = x[members] - x[members].mean(axis=0)
            direction, size = rng.standard_normal(x.shape[1]), rng.uniform(0.05, 0.5) * len(members)
            if rng.random() < 0.5:  # a few at an edge, which is where a spare component often ends
                size = min(size, 2 ** rng.uniform(1, 4))
            else:
                direction = part.T @ (part @ direction)
            new[members[np.argsort(part @ direction)[: int(np.ceil(size))]]] = gone
        labels[self.has_data] = new
        return np.split(labels, self._ends[:-1])
