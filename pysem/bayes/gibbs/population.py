"""The population's parameters given the subjects' effects. The stationarity restriction plays no part here, as the
population is not renormalised.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pysem.bayes.gibbs.covariances import draw_cell
from pysem.bayes.gibbs.gaussian import Shifts, deviations_of, move, read, written
from pysem.bayes.gibbs.slice import slice_step
from pysem.bayes.gibbs.state import State
from pysem.bayes.priors.defaults import Priors
from pysem.multilevel.subjects import Subjects


def _log_sd_density(n: int, square: float, cross: float, log_prior: Callable[[float], float], u: float) -> float:
    inverse = math.exp(-u) if abs(u) < 300 else math.nan
    return (1 - n) * u - inverse * (0.5 * square * inverse + cross) + log_prior(1 / inverse)


class PopulationStep:
    """A subject counts only for the effects that its group has."""

    def __init__(self, subjects: Subjects, priors: Priors) -> None:
        self._subjects, self._population, self._priors = subjects, subjects.population, priors
        self._shifts = Shifts(subjects, priors, range(len(subjects.population.labels)), scales=False)

    def update(self, state: State) -> None:
        subjects, population, shifts = self._subjects, self._population, self._shifts
        before = deviations_of(subjects, state)
        precision = population.precision(state.full)
        weights = shifts.weights(state, before) * subjects.members[:, shifts.effect]
        curvature = weights.T @ weights * precision[shifts.effect[:, None], shifts.effect]
        slope, x = (weights * (before @ precision)[:, shifts.effect]).sum(axis=0), read(shifts.coordinates, state.full)
        change = move(shifts.coordinates, x, curvature, slope, state.rng)
        state.full = written(shifts.coordinates, state.full, x + change)
        deviations = deviations_of(subjects, state) * subjects.members
        squares, counts = deviations.T @ deviations, subjects.members.sum(axis=0)
        self._sds(state, squares, counts)
        self._correlations(state, squares / np.outer(state.full[population.sd], state.full[population.sd]), counts)
        if not subjects.members.all():  # the others' effects do nothing; keep them where the population is
            state.eta = np.where(subjects.members, state.eta, subjects.uncut(state.full, state.rng))

    def _sds(self, state: State, squares: np.ndarray, counts: np.ndarray) -> None:
        population, full = self._population, state.full
        weighted = np.linalg.inv(population.correlations(full)) * squares
        for j in np.flatnonzero(population.sd < population.n_free).tolist():
            position, square = population.sd[j], float(weighted[j, j])
            cross = float(weighted[j] @ (1 / full[population.sd]) - square / full[position])
            log_prior = self._priors.scalar[position].log_density
            width = 3 / math.sqrt(2 * counts[j] + 1)
            log_density = partial(_log_sd_density, int(counts[j]), square, cross, log_prior)
            full[position] = math.exp(slice_step(log_density, math.log(full[position]), width, state.rng))

    def _correlations(self, state: State, squares: np.ndarray, counts: np.ndarray) -> None:
        population = self._population
        for block in population.blocks:
            cor, scatter = population.correlations(state.full)[np.ix_(block, block)], squares[np.ix_(block, block)]
            count = counts[block[0]] - 2 * (self._priors.lkj - 1)  # LKJ's density is |cor| ** (eta - 1)
            for position, i, j in (population.cor - [0, block[0], block[0]]).tolist():
                if 0 <= i < len(block) and position < population.n_free:
                    value = draw_cell(self._priors.scalar[position].log_density, cor, i, j, count, scatter, state.rng)
                    state.full[position] = cor[i, j] = cor[j, i] = value
