"""Updates of parameters in which each subject's log-likelihood is quadratic.

The subjects' effects are drawn given the population. Then the common parameters are drawn together with the
population's medians, slopes and sds, holding each subject's standardised deviation. With the centred draws of
population.py that is an interweaving (Yu and Meng 2011), which keeps small population variances moving.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pysem.bayes.gibbs.slice import slice_step
from pysem.bayes.gibbs.state import State
from pysem.bayes.priors.defaults import Priors
from pysem.kernels.conjugate import gaussian_moves
from pysem.multilevel.subjects import Subjects
from pysem.spec.links import Link

Factor = Callable[[np.ndarray], np.ndarray]  # of the vector: what else is in each subject's log density

_PLAIN = Link(-math.inf, math.inf)


class Coordinate(NamedTuple):
    """A parameter on the scale on which it is moved, with its prior there."""

    position: int
    link: Link
    log_prior: Callable[[float], float]
    normal: tuple[float, ...] | None
    spread: float


def coordinate(priors: Priors, position: int, link: Link = _PLAIN) -> Coordinate:
    """The Jacobian of the link is part of the prior."""
    prior = priors.scalar[position]
    if link == _PLAIN:
        spread = min(prior.spread, 1e3 * priors.unit[position])
        return Coordinate(position, link, prior.log_density, prior.normal, spread)
    return Coordinate(
        position, link, lambda u: prior.log_density(float(link.natural(u))) + float(link.log_slope(u)), None, 1.5
    )


def read(coordinates: Sequence[Coordinate], full: np.ndarray) -> np.ndarray:
    return np.array([c.link.linked(full[c.position]) for c in coordinates], float)


def written(coordinates: Sequence[Coordinate], full: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = full.copy()
    for c, u in zip(coordinates, values.tolist(), strict=True):
        out[c.position] = c.link.natural(u)
    return out


def _along(slope: float, curvature: float, log_prior: Callable[[float], float], here: float, change: float) -> float:
    return change * (slope - 0.5 * curvature * change) + log_prior(here + change)


def move(
    coordinates: Sequence[Coordinate],
    x: np.ndarray,
    curvature: np.ndarray,
    slope: np.ndarray,
    rng: np.random.Generator,
    boldness: float = 1.0,
) -> np.ndarray:
    """A change of x, reversible for a quadratic log-likelihood times the priors; at boldness 1, nearly a new draw.

    Those with normal priors move together, the others one by one, all in random order.
    """
    change, slope = np.zeros(len(x)), slope.copy()
    normal = np.array([i for i, c in enumerate(coordinates) if c.normal], int)
    others = [i for i, c in enumerate(coordinates) if not c.normal] + ([-1] if len(normal) else [])
    for k in rng.permutation(others).tolist():
        if k < 0:
            mean, sd = np.array([coordinates[i].normal for i in normal]).T
            precision = (curvature[normal[:, None], normal] + np.diag(sd**-2.0))[None]
            centre, noise = (slope[normal] + (mean - x[normal]) / sd**2)[None], rng.standard_normal((1, len(normal)))
            gaussian_moves(precision, centre, noise)
            change[normal] = np.nan_to_num((1 - math.sqrt(1 - boldness**2)) * centre[0] + boldness * noise[0])
            slope -= curvature[:, normal] @ change[normal]
            continue
        here, g, h, prior = float(x[k]), float(slope[k]), float(curvature[k, k]), coordinates[k].log_prior
        width = 3 * boldness / math.sqrt(h + coordinates[k].spread ** -2)
        change[k] = slice_step(partial(_along, g, h, prior, here), 0.0, width, rng, 30 if boldness == 1 else 1)
        slope -= curvature[k] * change[k]
    return change


class Shifts:
    """The population's free medians, slopes and, if `scales`, sds, as ways of moving some effects of all subjects."""

    def __init__(self, subjects: Subjects, priors: Priors, effects: Sequence[int], scales: bool) -> None:
        population, ones = subjects.population, np.ones(subjects.n)
        rows = [(population.median[j], j, population.links[j], ones) for j in effects]
        slopes = zip(population.beta, subjects.predictors.T, strict=True)
        rows += [(position, j, _PLAIN, z) for (position, j), z in slopes if j in effects]
        rows += [(population.sd[j], j, _PLAIN, 0 * ones) for j in effects if scales]
        rows = [row for row in rows if row[0] < population.n_free]
        self._subjects, self.coordinates = subjects, [coordinate(priors, i, link) for i, _, link, _ in rows]
        self.effect = np.array([j for _, j, _, _ in rows], int)
        self._weights = np.array([weights for *_, weights in rows]).reshape(-1, subjects.n).T
        self._scales = np.flatnonzero([c.position in population.sd for c in self.coordinates])

    def weights(self, state: State, deviations: np.ndarray) -> np.ndarray:
        """(n_subject, n_coordinate) how far each moves its effect."""
        weights, effects = self._weights.copy(), self.effect[self._scales]
        weights[:, self._scales] = deviations[:, effects] / state.full[self._subjects.population.sd[effects]]
        return weights

    def moved(self, eta: np.ndarray, weights: np.ndarray, change: np.ndarray) -> np.ndarray:
        return eta + (weights * change) @ (self.effect[:, None] == np.arange(eta.shape[1]))


def deviations_of(subjects: Subjects, state: State) -> np.ndarray:
    """(n_subject, n_effect) the effects less their population means."""
    return state.eta - subjects.population.means(state.full, subjects.predictors)


class GaussianBlock:
    """Its quadratics are in `positions`: the common parameters, then the random ones."""

    def __init__(self, name: str, positions: Sequence[int], subjects: Subjects, priors: Priors) -> None:
        population, self._name, self._subjects = subjects.population, name, subjects
        common = [position for position in positions if position not in population.median]
        self.effects = np.array([j for j, median in enumerate(population.median) if median in positions], int)
        self.positions, self._n_common = common + population.median[self.effects].tolist(), len(common)
        self._shifts = Shifts(subjects, priors, self.effects.tolist(), scales=True)
        self._coordinates = [coordinate(priors, i) for i in common] + self._shifts.coordinates
        self._variable = np.concatenate(
            [np.arange(len(common)), len(common) + np.searchsorted(self.effects, self._shifts.effect)]
        )

    def update(self, state: State, curvature: np.ndarray, slope: np.ndarray, factor: Factor | None = None) -> None:
        """curvature (n_subject, d, d) and slope (n_subject, d) are at the present values.

        With a `factor` each draw is a Metropolis proposal, made less bold where too many are rejected. Nothing loops.
        """
        population = self._subjects.population
        weight = factor(population.vector(state.full, state.eta)) if factor else np.zeros(len(slope))
        deviations = deviations_of(self._subjects, state)
        if len(self.effects):
            change, weight = self._subjects_step(state, curvature, slope, deviations, factor, weight)
            deviations[:, self.effects] += change
            slope = slope - (curvature[:, :, self._n_common :] @ change[:, :, None])[:, :, 0]
        shifts = self._shifts.weights(state, deviations)
        weights, index = np.hstack([np.ones((len(slope), self._n_common)), shifts]), self._variable
        joint = np.einsum("sc,scd,sd->cd", weights, curvature[:, index[:, None], index], weights)
        x, key = read(self._coordinates, state.full), self._name + " together"
        gradient = (weights * slope[:, index]).sum(axis=0)
        change = move(self._coordinates, x, joint, gradient, state.rng, float(state.scale(key)))
        full = written(self._coordinates, state.full, x + change)
        eta = self._shifts.moved(state.eta, shifts, change[self._n_common :])
        accepted = factor is None or state.accept((factor(population.vector(full, eta)) - weight).sum())
        state.adapt(key, accepted, 0.35, largest=1.0)
        if accepted:
            state.full, state.eta = full, eta

    def _subjects_step(
        self, state: State, curvature: np.ndarray, slope: np.ndarray, deviations: np.ndarray, factor: Factor | None,
        weight: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        population, random, key = self._subjects.population, slice(self._n_common, None), self._name + " subjects"
        prior = population.precision(state.full)[:, self.effects]
        centre = slope[:, random] - deviations @ prior
        noise = state.rng.standard_normal((len(slope), len(self.effects)))
        gaussian_moves(np.ascontiguousarray(curvature[:, random, random] + prior[self.effects]), centre, noise)
        boldness = state.scale(key, np.ones(len(slope)))[:, None]
        change, eta = np.nan_to_num((1 - np.sqrt(1 - boldness**2)) * centre + boldness * noise), state.eta.copy()
        if factor is not None:
            eta[:, self.effects] += change
            proposed = factor(population.vector(state.full, eta))
            accepted = state.accept(proposed - weight)
            state.adapt(key, accepted, 0.35, largest=1.0)
            change, weight = change * accepted[:, None], np.where(accepted, proposed, weight)
        state.eta[:, self.effects] += change
        return change, weight
