"""The subjects' own parameters in a fit: their distribution given the data, with the estimates taken as known."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pysem.autodiff.finite_differences import differences
from pysem.errors import EstimationError, SpecificationError
from pysem.inference.solution import Solution
from pysem.kernels.gaussian import covariance_root
from pysem.multilevel.matching import Nodes
from pysem.multilevel.natural_scale import natural_index, natural_moments
from pysem.multilevel.quadrature import simplex
from pysem.multilevel.subjects import Subjects
from pysem.objectives.levels import CHEAP, StandIn, StandInLikelihood
from pysem.objectives.marginal import QuadratureLikelihood
from pysem.prediction.mixture import Mixture


def by_quadrature(
    integrated: QuadratureLikelihood, u: np.ndarray, theta: np.ndarray, level: int
) -> tuple[np.ndarray, np.ndarray]:
    """Effects (n_point, n_subject, n_effect) on the link scale, and their weights (n_point, n_subject)."""
    marginal = integrated.marginal
    subjects, population = marginal.subjects, marginal.population
    integrals = integrated.at_level(level).by_subject(u, False).integrals
    size = max(len(integral.weights) * (integral.root.shape[-1] + 1) for integral in integrals)
    eta = np.tile(population.means(population.full(theta), subjects.predictors), (size, 1, 1))
    weights = np.zeros(eta.shape[:2])
    for integrator, integral in zip(marginal.integrators, integrals, strict=True):
        points = np.repeat(integral.mean[None], integrator.n_linear + 1, axis=0)
        points[..., integrator.n_nonlinear :] += np.einsum("knij,pj->pkni", integral.root, simplex(integrator.n_linear))
        points = points.reshape(len(points) * len(integral.weights), integrator.n, len(integrator.effects))
        shares = integral.weights / (integrator.n_linear + 1)
        weights[: len(points), integrator.numbers] = np.tile(shares, (integrator.n_linear + 1, 1))
        eta[np.ix_(np.arange(len(points)), integrator.numbers, integrator.effects)] = points
    likeliest = eta[weights.argmax(axis=0), np.arange(subjects.n)]  # stands in where there is no likelihood
    return np.where(weights[..., None] > 1e-12, eta, likeliest), weights


def by_matching_nodes(searched: StandInLikelihood, u: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Likewise. Nodes that were spread out in a direction with no variance are drawn in again."""
    hierarchy, unit = searched.hierarchy, searched.stand_in.quadratics.unit
    found = hierarchy.evaluate(u, StandIn(searched.stand_in.quadratics), False).integrated
    values, vectors = np.linalg.eigh(0.5 * (found.cov + found.cov.mT) / np.outer(unit, unit))
    root = unit[:, None] * (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT
    if hierarchy.exact:
        points = simplex(len(unit))
        return Nodes(found.mean, root, points[None], points).effects, np.full((len(points), len(root)), 1 / len(points))
    nodes = hierarchy.nodes(u, searched.stand_in, level)[0]
    eta, likeliest = nodes._replace(root=root).effects, nodes.weights.argmax(axis=0)
    return np.where(nodes.weights[..., None] > 1e-12, eta, eta[likeliest, np.arange(len(root))]), nodes.weights


class Effects:
    """Of a fit with random effects."""

    def __init__(self, solution: Solution) -> None:
        solution.structure.need_effects()
        assert solution.estimate.searched is not None
        self._solution, searched, u = solution, solution.searched, solution.estimate.searched.point.theta
        self._points: Callable[[int], tuple[np.ndarray, np.ndarray]]
        if isinstance(searched, StandInLikelihood):
            self.subjects: Subjects = searched.hierarchy.clusters
            self._points, cheap = (
                partial(by_matching_nodes, searched, u),
                searched.hierarchy.matcher.cost(searched.level + 1) < CHEAP,
            )
            self._levels = -1, searched.level + cheap
        else:
            assert isinstance(searched, QuadratureLikelihood)
            self.subjects, self._points = (
                searched.marginal.subjects,
                partial(by_quadrature, searched, u, solution.theta),
            )
            self._levels = 1, searched.with_margin().level
        self.population = solution.structure.population
        self._full = self.population.full(solution.theta)

    @cached_property
    def _fine(self) -> tuple[np.ndarray, np.ndarray]:
        return self._points(self._levels[1])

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
        (eta, weights), theta = self._fine, self._solution.theta
        vector = np.concatenate([theta, self.mean.ravel()])
        if eta.shape[2] > self.mean.shape[1]:  # some effects differ among a subject's rows
            vector = self.subjects.vector(theta, np.einsum("pn,pnk->nk", weights, eta))
        return Mixture(self.subjects, [vector], np.ones((1, self.subjects.n)))

    @cached_property
    def mixture(self) -> Mixture:
        eta, weights = self._fine if len(self._fine[0]) <= 100 else self._points(self._levels[0])
        return Mixture(self.subjects, [self.subjects.vector(self._full, point) for point in eta], weights)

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


def population_table(solution: Solution, cov: Any) -> pd.DataFrame:
    """By the delta method, with derivatives from differences."""
    solution.structure.need_effects()
    theta, curvature = solution.theta, solution.estimate.optimum.curvature
    moves = np.diag(1e-4 / curvature.scale if curvature is not None else np.zeros(len(theta)))
    here, changes, _ = differences(partial(natural_moments, solution.structure.population), theta, moves, stacked=True)
    with np.errstate(all="ignore"):
        jacobian = np.where(np.abs(changes) < 1e-13 * np.abs(here), 0.0, changes).T / np.diag(moves)
    if curvature is not None:  # a mean is known as well as its median is, also at an sd of 0
        jacobian[: len(solution.structure.population.labels), curvature.at_bound] = 0.0
    se = np.sqrt(np.diag(solution.covariance(jacobian, cov)).clip(0))
    return pd.DataFrame({"estimate": here, "se": se}, natural_index(solution.structure.population))


def normal_draws(solution: Solution, n: int, rng: np.random.Generator) -> np.ndarray:
    """(n, n_param) from the estimates' normal distribution, in mirrored pairs and kept within the bounds."""
    optimum, table = solution.estimate.optimum, solution.table
    if optimum.curvature is None or solution.estimate.failure is not None:
        raise EstimationError(f"Bands need standard errors, but the fit did not converge: {solution.estimate.failure}.")
    root, middle = optimum.curvature.root, None if solution.middle is None else covariance_root(solution.middle[None])
    moves = rng.standard_normal(((n + 1) // 2, root.shape[1])) @ (root if middle is None else root @ middle[0]).T
    return (solution.theta + np.vstack([moves, -moves])[:n]).clip(table.lower, table.upper)
