"""The subjects' own parameters in a fit: their distribution given the data, with the estimates taken as known."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pysem.autodiff.finite_differences import differences
from pysem.errors import EstimationError, SpecificationError
from pysem.inference.solution import Solution
from pysem.kernels.gaussian import covariance_root
from pysem.multilevel.natural_scale import natural_index, natural_moments
from pysem.objectives.marginal import QuadratureLikelihood
from pysem.prediction.mixture import Mixture


def simplex(size: int) -> np.ndarray:
    """(size + 1, size) points with mean 0 and covariance I, whose average is exact for any quadratic."""
    k = np.arange(1.0, size + 1)
    return (np.triu(np.ones((size + 1, size))) - np.eye(size + 1, size, -1) * k) * np.sqrt((size + 1) / (k * (k + 1)))


class Effects:
    """Of a fit with random effects."""

    def __init__(self, solution: Solution) -> None:
        solution.structure.need_effects()
        assert isinstance(solution.searched, QuadratureLikelihood) and solution.estimate.searched is not None
        self._solution, self._integrated, self._u = solution, solution.searched, solution.estimate.searched.point.theta
        self.subjects, self.population = self._integrated.marginal.subjects, self._integrated.marginal.population
        self._full = self.population.full(solution.theta)

    def _points(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Effects (n_point, n_subject, n_effect) on the link scale, and their weights (n_point, n_subject)."""
        u, marginal = self._u, self._integrated.marginal
        integrals = self._integrated.at_level(level).by_subject(u, False).integrals
        size = max(len(integral.weights) * (integral.root.shape[-1] + 1) for integral in integrals)
        eta = np.tile(self.population.means(self._full, self.subjects.predictors), (size, 1, 1))
        weights = np.zeros(eta.shape[:2])
        for integrator, integral in zip(marginal.integrators, integrals, strict=True):
            points = np.repeat(integral.mean[None], integrator.n_linear + 1, axis=0)
            points[..., integrator.n_nonlinear :] += np.einsum(
                "knij,pj->pkni", integral.root, simplex(integrator.n_linear)
            )
            points = points.reshape(len(points) * len(integral.weights), integrator.n, len(integrator.effects))
            shares = integral.weights / (integrator.n_linear + 1)
            weights[: len(points), integrator.numbers] = np.tile(shares, (integrator.n_linear + 1, 1))
            eta[np.ix_(np.arange(len(points)), integrator.numbers, integrator.effects)] = points
        likeliest = eta[weights.argmax(axis=0), np.arange(self.subjects.n)]  # stands in where there is no likelihood
        return np.where(weights[..., None] > 1e-12, eta, likeliest), weights

    @cached_property
    def _fine(self) -> tuple[np.ndarray, np.ndarray]:
        return self._points(self._integrated.with_margin().level)

    @cached_property
    def mean(self) -> np.ndarray:
        """(n_subject, n_effect) on the natural scale."""
        eta, weights = self._fine
        return np.einsum("pn,pnk->nk", weights, self.population.natural(eta))

    def table(self, statistic: Any) -> pd.DataFrame:
        if not isinstance(statistic, str) or statistic not in ("mean", "sd"):
            raise SpecificationError(
                f'`statistic` must be "mean" or "sd", not {statistic!r}. For quantiles use sample().'
            )
        (eta, weights), out = self._fine, self.mean
        if statistic == "sd":
            out = np.sqrt(np.einsum("pn,pnk->nk", weights, (self.population.natural(eta) - out) ** 2))
        return self.subjects.frame(out)

    @property
    def at_means(self) -> Mixture:
        vector = np.concatenate([self._solution.theta, self.mean.ravel()])
        return Mixture(self.subjects, [vector], np.ones((1, self.subjects.n)))

    @cached_property
    def mixture(self) -> Mixture:
        eta, weights = self._fine if len(self._fine[0]) <= 100 else self._points(1)
        return Mixture(self.subjects, [self.population.vector(self._full, point) for point in eta], weights)

    def theta_of(self, number: int) -> np.ndarray:
        """The estimates, with a subject's own means in place of the medians."""
        out, varying = self._solution.theta.copy(), self.subjects.members[number]
        out[self.population.median[varying]] = self.mean[number, varying]
        return out

    def draws_of(self, number: int, thetas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`thetas` with a subject's own parameters, drawn from a normal distribution on the link scale."""
        eta, weights, varying = self._fine[0][:, number], self._fine[1][:, number], self.subjects.members[number]
        root = covariance_root(np.atleast_2d(np.cov(eta.T, aweights=weights, ddof=0))[None])
        assert root is not None
        out, drawn = thetas.copy(), weights @ eta + rng.standard_normal((len(thetas), eta.shape[1])) @ root[0].T
        out[:, self.population.median[varying]] = self.population.natural(drawn)[:, varying]
        return out

    def population_table(self, cov: Any) -> pd.DataFrame:
        """By the delta method, with derivatives from differences."""
        theta, curvature = self._solution.theta, self._solution.estimate.optimum.curvature
        moves = np.diag(1e-4 / curvature.scale if curvature is not None else np.zeros(len(theta)))
        here, changes, _ = differences(partial(natural_moments, self.population), theta, moves, stacked=True)
        with np.errstate(all="ignore"):
            jacobian = np.where(np.abs(changes) < 1e-13 * np.abs(here), 0.0, changes).T / np.diag(moves)
        if curvature is not None:  # a mean is known as well as its median is, also at an sd of 0
            jacobian[: len(self.population.labels), curvature.at_bound] = 0.0
        se = np.sqrt(np.diag(self._solution.covariance(jacobian, cov)).clip(0))
        return pd.DataFrame({"estimate": here, "se": se}, natural_index(self.population))


def normal_draws(solution: Solution, n: int, rng: np.random.Generator) -> np.ndarray:
    """(n, n_param) from the estimates' normal distribution, in mirrored pairs and kept within the bounds."""
    optimum, table = solution.estimate.optimum, solution.table
    if optimum.curvature is None or solution.estimate.failure is not None:
        raise EstimationError(f"Bands need standard errors, but the fit did not converge: {solution.estimate.failure}.")
    moves = rng.standard_normal(((n + 1) // 2, optimum.curvature.root.shape[1])) @ optimum.curvature.root.T
    return (solution.theta + np.vstack([moves, -moves])[:n]).clip(table.lower, table.upper)
