"""Random-walk Metropolis on the Kalman likelihood, with the states integrated out.

It serves the parameters that have no conditional of known form. It also serves some that do: given the states, error
and innovation variances are known too well to trade off against each other.
"""

from functools import partial

import numpy as np

from pysem.autodiff.finite_differences import differences
from pysem.bayes.gibbs.gaussian import Shifts, coordinate, deviations_of, read, written
from pysem.bayes.gibbs.likelihood import SubjectLikelihoods
from pysem.bayes.gibbs.simulation_smoother import FilterPass
from pysem.bayes.gibbs.state import State
from pysem.bayes.priors.defaults import Priors
from pysem.kernels.conjugate import gaussian_moves
from pysem.spec.links import Link

_MAX_STEPS = 16  # in one sweep


def _due(state: State) -> bool:
    """Whether to measure the curvature again: often at first, and not in the last part of warm-up."""
    late = state.iteration >= 0.8 * state.warmup
    return state.iteration == 0 or (not late and (state.iteration in (5, 10, 20, 35) or state.iteration % 50 == 0))


def _remember(state: State, key: str, measured: np.ndarray) -> None:
    weight = 1.0 if key not in state.tuning or state.iteration <= 50 else 0.4
    state.tuning[key] = (1 - weight) * state.tuning.get(key, 0.0) + weight * measured


def _noise(precision: np.ndarray, state: State) -> np.ndarray:
    """A draw from N(0, inv(precision)) for each slice."""
    noise = state.rng.standard_normal(precision.shape[:2])
    gaussian_moves(np.array(precision, order="C"), np.zeros(noise.shape), noise)
    return np.nan_to_num(noise)


class CommonWalk:
    """Parameters that all subjects share, in steps shaped by their information.

    If `linked`, each is on a scale with no bounds, which suits long tails. On the natural scale ridges are straighter.
    The `followers` take no steps of their own: they move along the ridge of the likelihood, as lag coefficients must
    when error variance is traded for innovation variance. A median, which must have no bounds or be a follower,
    carries its subjects.
    """

    def __init__(
        self, likelihoods: SubjectLikelihoods, positions: list[int], followers: list[int], priors: Priors, linked: bool
    ) -> None:
        self._name = "linked walk" if linked else "natural walk"
        self._likelihoods, self._population, self._size = likelihoods, likelihoods.population, len(positions)
        population, positions = likelihoods.population, positions + followers
        links = [Link(priors.scalar[i].lower, priors.scalar[i].upper) for i in positions[: self._size] if linked]
        self._coordinates = [coordinate(priors, i, link) for i, link in zip(positions, links, strict=False)]
        self._coordinates += [coordinate(priors, i) for i in positions[len(links) :]]
        self._carries = (np.array(positions)[:, None] == population.median).astype(float)  # (n_coordinate, n_effect)
        offsets = population.n_free + len(population.labels) * np.arange(likelihoods.subjects.n)[:, None]
        self._places = [
            np.append(i, offsets + np.flatnonzero(row)) for i, row in zip(positions, self._carries, strict=True)
        ]
        self._moving = np.concatenate(self._places)  # in the vector
        self._stability = any(
            np.isin(self._moving, truncation.program.parameters).any() for truncation in likelihoods.subjects.dynamics
        )

    def _measure(self, state: State) -> np.ndarray:
        vector, u = self._population.vector(state.full, state.eta), read(self._coordinates, state.full)
        precision, slopes, curvatures = np.zeros((len(u), len(u))), [], []
        directions = np.array([np.bincount(places, minlength=len(vector)) > 0 for places in self._places])
        for term in self._likelihoods.subjects.terms:
            if len(used := np.flatnonzero(directions[:, term.parameters_used].any(axis=1))):
                G = np.nan_to_num(term.information_root(vector, directions[used]), posinf=0.0, neginf=0.0)
                precision[np.ix_(used, used)] += G.T @ G / 2
        for c, x in zip(self._coordinates, u.tolist(), strict=True):
            slopes.append(c.link.slope(x))
            curvature = -differences(c.log_prior, x, [h := 0.01 * c.spread]).second[0] / h**2
            curvatures.append(max(np.nan_to_num(curvature, posinf=0.0), c.spread**-2.0))
        return precision * np.outer(slopes, slopes) + np.diag(curvatures)

    def tune(self, state: State) -> None:
        if _due(state):
            _remember(state, self._name + " precision", self._measure(state))

    def _steps(self, state: State) -> np.ndarray:
        precision, size = state.tuning[self._name + " precision"], self._size
        follow = -np.linalg.solve(precision[size:, size:], precision[size:, :size])
        marginal = precision[:size, :size] + precision[:size, size:] @ follow
        steps = _noise(np.repeat(marginal[None], min((3 * size + 1) // 2, _MAX_STEPS), axis=0), state)
        return np.hstack([steps, steps @ follow.T]) * state.scale(self._name, 2.4 / np.sqrt(size))

    def update(self, state: State) -> list[FilterPass | None]:
        """Returns the passes at the new values."""
        likelihoods, vector = self._likelihoods, self._population.vector(state.full, state.eta)
        around = likelihoods.around(vector, self._moving)
        log_likelihood = likelihoods.by_subject(vector, passes := around(vector))

        def log_prior(values: np.ndarray) -> float:
            return sum(c.log_prior(value) for c, value in zip(self._coordinates, values.tolist(), strict=True))

        u, steps = read(self._coordinates, state.full), self._steps(state)
        prior, moves = log_prior(u), 0
        for step in steps:
            full, eta = written(self._coordinates, state.full, u + step), state.eta + step @ self._carries
            vector, new_prior = self._population.vector(full, eta), log_prior(u + step)
            if new_prior > -np.inf:
                new = likelihoods.by_subject(vector, proposed := around(vector))
                accepted = state.accept((new - log_likelihood).sum() + new_prior - prior)
                if accepted and likelihoods.subjects.permitted(vector, self._stability).all():
                    state.full, state.eta, u, prior = full, eta, u + step, new_prior
                    log_likelihood, passes, moves = new, proposed, moves + 1
        state.adapt(self._name, moves / len(steps), 0.24 + 0.2 / self._size)
        return passes


class SubjectWalk:
    """Random effects: all subjects step at once, and each is judged alone. Then, effect by effect, the population moves
    and carries its subjects along, which keeps a small sd from trapping them.
    """

    def __init__(self, likelihoods: SubjectLikelihoods, effects: list[int], priors: Priors) -> None:
        self._likelihoods, self._subjects, self._population = likelihoods, likelihoods.subjects, likelihoods.population
        self._effects = np.array(effects)
        self._shifts = [Shifts(self._subjects, priors, [effect], scales=True) for effect in effects]
        self._steps = 0.02 * priors.unit[self._population.median[effects]]

    def _log_likelihood(self, full: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self._likelihoods.truncated(self._population.vector(full, eta))

    def _measure(self, state: State, here: np.ndarray) -> np.ndarray:
        """(n_subject, d, d) the curvature of each log-likelihood, by differences, with any negative part dropped."""
        size, axes = len(self._effects), np.eye(state.eta.shape[1])[self._effects] * self._steps[:, None]
        (i, j), curvatures = np.tril_indices(size), np.zeros((len(here), size, size))
        moves = np.where((i == j)[:, None], axes[i], axes[i] + axes[j])
        along = -differences(partial(self._log_likelihood, state.full), state.eta, moves, here).second.T
        alone = along[:, i == j]
        curvatures[:, i, j] = curvatures[:, j, i] = np.where(i == j, along, (along - alone[:, i] - alone[:, j]) / 2)
        usable = np.isfinite(curvatures).all(axis=(1, 2))
        curvatures[~usable] = curvatures[usable].mean(axis=0) if usable.any() else 0.0
        values, vectors = np.linalg.eigh(curvatures)
        return (vectors * values.clip(0)[:, None, :]) @ vectors.mT / np.outer(self._steps, self._steps)

    def update(self, state: State) -> None:
        log_likelihood = self._log_likelihood(state.full, state.eta)
        if _due(state):
            _remember(state, "subject precision", self._measure(state, log_likelihood))
        effects, measured = self._effects, state.tuning["subject precision"]
        prior, deviations = self._population.precision(state.full), deviations_of(self._subjects, state)
        precision, size = measured + prior[np.ix_(effects, effects)], len(effects)
        for _ in range(min(2 * size + 1, _MAX_STEPS)):
            change = np.zeros(deviations.shape)
            scale = state.scale("subject walk", np.full(len(change), 2.4 / size**0.5))
            change[:, effects] = _noise(precision, state) * scale[:, None]
            new = self._log_likelihood(state.full, state.eta + change)
            accepted = state.accept(new - log_likelihood - ((deviations + 0.5 * change) @ prior * change).sum(axis=1))
            state.adapt("subject walk", accepted, 0.24 + 0.2 / size)
            change *= accepted[:, None]
            state.eta, deviations = state.eta + change, deviations + change
            log_likelihood = np.where(accepted, new, log_likelihood)
        for j, shifts in enumerate(self._shifts):
            log_likelihood = self._carry(state, shifts, measured[:, j, j], log_likelihood)

    def _carry(self, state: State, shifts: Shifts, curvature: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
        coordinates, key = shifts.coordinates, f"carry {shifts.effect[0]}"
        weights, x = shifts.weights(state, deviations_of(self._subjects, state)), read(coordinates, state.full)
        precision = weights.T @ (curvature[:, None] * weights) + np.diag([c.spread**-2.0 for c in coordinates])
        change = _noise(precision[None], state)[0] * state.scale(key, 1.5)
        ratio = sum(
            c.log_prior(old + step) - c.log_prior(old)
            for c, old, step in zip(coordinates, x.tolist(), change.tolist(), strict=True)
        )
        full, eta = written(coordinates, state.full, x + change), shifts.moved(state.eta, weights, change)
        new = self._log_likelihood(full, eta) if ratio > -np.inf else log_likelihood
        accepted = state.accept((new - log_likelihood).sum() + ratio)
        state.adapt(key, accepted, 0.33)
        if accepted:
            state.full, state.eta = full, eta
        return new if accepted else log_likelihood
