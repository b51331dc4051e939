"""A posterior in coordinates: its priors on a tape, and a rough version of it whose mode gives the chains' start."""

from collections.abc import Callable

import numpy as np

from pysem.autodiff.finite_differences import differences
from pysem.autodiff.scalar_tape import ScalarTape
from pysem.bayes.priors.coordinates import Coordinates
from pysem.bayes.priors.defaults import Priors
from pysem.optimize.descent import one_round, rough_errors, whitening
from pysem.optimize.problem import ConstrainedProblem, Point
from pysem.protocols import Objective

Array = np.ndarray


class PriorTape:
    """From coordinates v to the parameters and the log prior, and back."""

    def __init__(self, coordinates: Coordinates, priors: Priors) -> None:
        self._priors, self.size = priors, len(priors.scalar)
        self._tape = tape = ScalarTape(self.size)
        full, _, log_prior = coordinates.record([tape.input(i) for i in range(self.size)])
        self._theta = np.array([tape.place(x) for x in full], int)
        self._outputs = np.append(self._theta[: self.size], tape.place(log_prior))
        tape.close()

    def __call__(self, v: Array) -> tuple[Array, float]:
        """The tied medians are not filled in."""
        values, self._slopes = self._tape.forward(v), np.zeros(self.size + 1)
        theta, total = values[self._theta], values[self._outputs[-1]]
        for position in self._priors.untraced:
            log_prior, self._slopes[position] = self._priors.scalar[position].with_slope(float(theta[position]))
            total += log_prior
        self._slopes[-1] = 1.0
        return theta, total

    def pulled(self, theta_bar: Array) -> Array:
        """At the latest v: the gradient of the log prior, plus that of a function of the parameters."""
        self._slopes[:-1] += theta_bar[: self.size]
        return self._tape.backward(self._outputs, self._slopes)

    def jacobian(self, v: Array) -> Array:
        self(v)
        return np.array([self._tape.backward(self._outputs[i : i + 1], np.ones(1)) for i in range(self.size)])


class RoughPosterior(Objective):
    """-2 log of the posterior in coordinates, from -2LL with its gradient, and its information, in the parameters."""

    def __init__(
        self, tape: PriorTape, evaluate: Callable[[Array], tuple[float, Array]], information: Callable[[Array], Array]
    ) -> None:
        self._tape, self._evaluate, self._information, self.n_statistics = tape, evaluate, information, 0
        self.lower, self.upper = np.full(tape.size, -np.inf), np.full(tape.size, np.inf)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        theta, log_prior = self._tape(x)
        try:
            value, gradient = self._evaluate(theta[: len(x)])
        except np.linalg.LinAlgError:
            return np.inf, x * np.nan
        return value - 2 * log_prior, -2 * self._tape.pulled(-0.5 * gradient)

    def metric(self, x: Array) -> Array:
        def prior_slope(v: Array) -> Array:
            self._tape(v)
            return self._tape.pulled(0 * v)

        J = self._tape.jacobian(x)
        bend = differences(prior_slope, x, 1e-4 * np.eye(len(x)), central=False).first
        return J.T @ self._information(self._tape(x)[0][: len(x)]) @ J + 2e4 * np.diag(np.abs(np.diag(bend)))

    def descended(self, v: Array, reach: float) -> Point:
        """Towards the mode, by at most `reach` standard errors in each coordinate."""
        problem, room = ConstrainedProblem(self), reach * rough_errors(self.metric(v), v)
        problem.lower, problem.upper, point = v - room, v + room, problem.evaluate(v)
        for _ in range(10):
            before, point = point, one_round(problem, point, self.metric(point.theta), 1e-10, np.inf, enough=0.02).point
            if before.value - point.value < 0.5:
                break
        return point

    def root(self, v: Array) -> Array:
        """Of the covariance, from the curvature at v."""
        root = whitening(self.metric(v), v, 1e-10) * np.sqrt(2)
        change = differences(lambda x: self.value_and_gradient(x)[1], v, 1e-3 * root.T, central=False).first @ root
        values, vectors = np.linalg.eigh(np.nan_to_num(change + change.T) / 4e-3)
        return root @ vectors / np.sqrt(values.clip(0.2))
