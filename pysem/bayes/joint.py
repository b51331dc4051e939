"""A model with its priors: what every sampler starts from."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.autodiff.primitive import STEP, Primitive, Vjp
from pysem.bayes.priors.coordinates import Coordinates
from pysem.bayes.priors.defaults import Priors
from pysem.bayes.priors.units import Units
from pysem.bayes.propriety import check_proper
from pysem.errors import EstimationError
from pysem.estimation.invertibility import mirror_image
from pysem.estimation.starts import Starts
from pysem.graph.batch import Batch
from pysem.graph.nodes import parameters_of
from pysem.graph.program import Program, composed
from pysem.kernels.gaussian import loss, no_density
from pysem.multilevel.subjects import Subjects
from pysem.objectives.ml import Likelihood
from pysem.optimize.descent import descend
from pysem.optimize.problem import ConstrainedProblem
from pysem.spec.distributions import Distribution
from pysem.spec.links import Link
from pysem.spec.tree import Tree


def _penalty_rule(distribution: Distribution, arrays: Sequence[np.ndarray], reverse: bool) -> tuple[Any, Vjp]:
    (x,), (lower, upper) = arrays, distribution.support
    if not ((lower < x) & (x < upper)).all():
        return no_density(arrays)
    stepped = -2 * distribution.traced(x + 1j * STEP) + np.zeros(x.shape, complex)
    return loss(stepped.real.sum(), [stepped.imag / STEP])


class Portable(NamedTuple):
    """What a worker needs to build a `Joint` again, with what took a search to find."""

    tree: Tree
    units: Units
    centre: np.ndarray

    def joint(self) -> "Joint":
        return joint_of(Likelihood.of(self.tree), self)


def joint_of(likelihood: Likelihood, known: Portable | None = None) -> "Joint":
    specialist = likelihood.structure.specialist
    return (specialist.joint if specialist else Joint)(likelihood, known)


class Joint:
    """`check` raises every error that comes before sampling."""

    @np.errstate(all="ignore")
    def __init__(self, likelihood: Likelihood, known: Portable | None = None) -> None:
        self.likelihood, self.population, self._known = likelihood, likelihood.structure.population, known
        self.subjects = Subjects(self.population, likelihood.terms)
        self.starts = Starts(likelihood.table, likelihood.terms)

    @cached_property
    @np.errstate(all="ignore")
    def priors(self) -> Priors:
        self.likelihood.check_columns()
        self.subjects.check()
        return Priors(self.likelihood, self.starts, self.subjects, self._known.units if self._known else None)

    @cached_property
    def _links(self) -> list[Link]:
        return [Link(prior.lower, prior.upper) for prior in self.priors.scalar]

    def portable(self) -> Portable:
        return Portable(self.likelihood.structure.tree, self.priors.units, self.centre)

    @cached_property
    @np.errstate(all="ignore")
    def points(self) -> list[np.ndarray]:
        """Two that have a posterior density, and differ in every parameter."""
        rng = np.random.default_rng(0)
        return [self._near(self.centre, rng, 0.1) for _ in range(2)]

    @np.errstate(all="ignore")
    def check(self) -> "Joint":
        check_proper(self.likelihood, self.subjects, self.priors, self.points[0])
        return self

    @cached_property
    def varying(self) -> list[int]:
        """The effects whose sd is not fixed at 0."""
        return np.flatnonzero(self.population.full(np.ones(self.population.n_free))[self.population.sd]).tolist()

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.likelihood.structure, self.priors)

    @cached_property
    def penalties(self) -> list[Callable[[Any], Any]]:
        """-2 log of each joint prior, from `NormalPopulation.vector`: once, or for each subject in whom it varies."""
        found, population = [], self.population
        for prior, node in self.priors.joint:
            involved = np.isin(population.labels, list(parameters_of([node])))
            members = self.subjects.members
            numbers = np.flatnonzero(members[:, involved].any(axis=1)) if involved.any() else np.zeros(1, int)
            batch = Batch(self.likelihood.table, {}, 0 * numbers, {}).with_effects(population.effect, numbers)
            found.append(composed(Primitive(_penalty_rule, prior._distribution), Program([node], batch)))
        return found

    def _median_effects(self, theta: np.ndarray) -> np.ndarray:
        full = self.population.full(theta)
        return self.population.means(full, 0 * self.subjects.predictors)

    def _possible(self, theta: np.ndarray, eta: np.ndarray | None = None) -> bool:
        full = self.population.full(theta)
        if not all(prior.log_density(x) > -np.inf for prior, x in zip(self.priors.scalar, theta.tolist(), strict=True)):
            return False
        vector = self.population.vector(full, self._median_effects(theta) if eta is None else eta)
        definite = np.linalg.eigvalsh(self.population.correlations(full)).min(initial=1.0) > 0
        parts = [term.minus2ll for term in self.subjects.terms] + self.penalties
        return bool(definite and self.subjects.permitted(vector).all() and np.isfinite(sum(f(vector) for f in parts)))

    def within_priors(self, theta: np.ndarray) -> np.ndarray:
        theta, population = theta.copy(), self.population
        sds = population.sd[population.sd < population.n_free]
        if len(sds):
            theta[sds] = 0.2 * self.priors.unit[population.median[population.sd < population.n_free]]
        for position, (prior, link) in enumerate(zip(self.priors.scalar, self._links, strict=True)):
            if not prior.lower < theta[position] < prior.upper:
                median = prior.quantiles(np.array([0.5]))
                theta[position] = link.natural(np.log(self.priors.unit[position])) if median is None else median[0]
        return theta

    @cached_property
    @np.errstate(all="ignore")
    def centre(self) -> np.ndarray:
        """The better of the model's start and the automatic one; with no random effects, taken on towards the mode."""
        if self._known is not None:
            return self._known.centre
        likelihood, starts, units = self.likelihood, self.starts, self.priors.units
        candidates = [self.within_priors(theta) for theta in (starts.stated, units.centre)]
        scattered = map(self.within_priors, itertools.islice(starts.scattered(0), 300))
        possible = sorted(filter(self._possible, candidates), key=likelihood.minus2ll)
        if (centre := next(itertools.chain(possible, filter(self._possible, scattered)), None)) is None:
            reason = "a covariance matrix is not one, the dynamics are not stable, or a prior rules the values out"
            raise self.no_start(candidates[0], reason)
        if self.population.labels:  # the pooled mode would mistake differences between subjects for persistence
            return centre
        problem = ConstrainedProblem(likelihood)
        problem.lower = np.array([link.lower for link in self._links])
        problem.upper = np.array([link.upper for link in self._links])
        start = problem.evaluate(centre)
        if centre is candidates[1]:  # the units have come most of this way
            start = min(start, problem.evaluate(units.mode), key=lambda point: point.value)
        mode = descend(problem, start, rounds=10).point.theta
        if (mirror := mirror_image(likelihood, mode)) is not None and self._possible(mirror):
            mode = mirror
        return next(filter(self._possible, (mode + share * (centre - mode) for share in (0.01, 0.1, 0.5))), centre)

    def no_start(self, theta: np.ndarray, reason: str) -> EstimationError:
        """The error for that. The `reason` holds if the likelihood at `theta` is not at fault."""
        reason = self.likelihood.why_infeasible(theta) if self.likelihood.minus2ll(theta) == np.inf else reason
        return EstimationError(
            f"Model {self.likelihood.name!r} has no start with a positive posterior density: {reason}."
        )

    def _near(self, theta: np.ndarray, rng: np.random.Generator, reach: float) -> np.ndarray:
        """A random point that has a posterior density, some way from `theta` in every parameter."""
        u = np.array([link.linked(x) for link, x in zip(self._links, theta, strict=True)])
        slopes = np.abs([link.slope(x) for link, x in zip(self._links, u, strict=True)])
        unbounded = [link.name == "identity" for link in self._links]
        units = np.where(unbounded, 0.3 * self.priors.unit, np.minimum(self.priors.unit / slopes, 1.0))
        for shrink in 0.8 ** np.arange(100):
            moved = u + shrink * reach * units * rng.choice([-1, 1], len(u)) * rng.uniform(0.3, 1.0, len(u))
            if self._possible(trial := np.array([link.natural(x) for link, x in zip(self._links, moved, strict=True)])):
                return trial
        return theta

    @np.errstate(all="ignore")
    def start(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and the effects. Chains start apart, so that R-hat can tell whether they meet."""
        theta = self._near(self.centre, rng, 0.5)
        full, medians = self.population.full(theta), self._median_effects(theta)
        spread = 0.3 * full[self.population.sd] * rng.standard_normal(medians.shape)
        trials = (medians + share * spread for share in 0.5 ** np.arange(30))
        return theta, next((eta for eta in trials if self._possible(theta, eta)), medians)
