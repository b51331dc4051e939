"""The Gibbs sampler: one sweep, and where a chain starts."""

import itertools
from typing import NamedTuple

import numpy as np

from pysem.bayes.checks import check_model, check_proper
from pysem.bayes.classify import Kinds, classify
from pysem.bayes.conditional import GivenStates
from pysem.bayes.defaults import Priors
from pysem.bayes.likelihood import Likelihood
from pysem.bayes.means import MeanStep
from pysem.bayes.metropolis import CommonWalk, SubjectWalk
from pysem.bayes.population import PopulationStep
from pysem.bayes.state import State
from pysem.errors import EstimationError
from pysem.estimation.descent import descend
from pysem.estimation.starts import Starts
from pysem.estimation.surface import Surface
from pysem.likelihood.population import Link
from pysem.likelihood.problem import Problem
from pysem.likelihood.subjects import Subjects
from pysem.likelihood.term import Term

_WALKED = 12  # parameters with a conditional of their own join the random walk only while it has fewer than this
_TANGLED = 0.8  # a correlation in the information matrix
_PADDING = 10  # a long gap gets a row for each occasion unless that would multiply the rows by more than this


class Draw(NamedTuple):
    """One sweep's result."""

    theta: np.ndarray
    eta: np.ndarray
    log_likelihood: np.ndarray  # (n_subject,)
    states: list[np.ndarray | None]  # for each term with lanes, (n_row, n)


def _step_by_step(term: Term) -> Term:
    """The term with no step longer than one occasion, in which the next state is linear in A."""
    rows = term.rows
    if term.form.timing != "discrete" or not rows.interval.max() > 1 or rows.interval.sum() > _PADDING * len(rows):
        return term
    return term.form.bind(term.parameters, term.form.arrange(rows.table, rows.in_input_order(rows.y), every=True))


class Gibbs:
    """Building one raises every error that comes before sampling."""

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem) -> None:
        self.problem, self.population = problem, problem.structure.population
        self.subjects = Subjects(self.population, [_step_by_step(term) for term in problem.terms])
        check_model(problem, self.subjects)
        starts = Starts(problem.table, problem.terms)
        self.priors, self.likelihood = (
            Priors(problem, starts, self.subjects),
            Likelihood(problem.structure, self.subjects),
        )
        self._links = [Link(prior.lower, prior.upper) for prior in self.priors.scalar]
        self._centre = self._central_start(starts)
        rng = np.random.default_rng(0)
        points = [self._near(self._centre, rng, 0.1) for _ in range(2)]
        check_proper(problem, self.subjects, self.priors, points[0])
        kinds, random = classify(self.likelihood, points), self.population.median.tolist()
        walked, followers, effects = self._for_walks(kinds)
        self._walks = [
            CommonWalk(self.likelihood, walked, followers, self.priors, linked) for linked in (True, False) if walked
        ]
        self._subject_walk = SubjectWalk(self.likelihood, effects, self.priors) if effects else None
        self._means = MeanStep(self.likelihood, kinds.mean, self.priors) if kinds.mean else None
        self._given_states = GivenStates(self.likelihood, kinds, self.priors, points[0])
        self._population_step = PopulationStep(self.subjects, self.priors) if random else None

    def _for_walks(self, kinds: Kinds) -> tuple[list[int], list[int], list[int]]:
        """The common parameters that take Metropolis steps, those that follow them, and the effects that take steps.

        A slope and an intercept that are *tangled*, as a and c in x = a x + c around a large mean, must move together.
        """
        slopes, random, tangled = kinds.A + kinds.C, self.population.median.tolist(), set[int]()
        if slopes and kinds.mean:
            root = self.problem.information_root(self._centre, np.array(slopes + kinds.mean))
            root /= np.linalg.norm(root, axis=0).clip(1e-300)
            pairs = np.argwhere(np.abs(root[:, slopes].T @ root[:, kinds.mean]) > _TANGLED)
            tangled = {at for i, j in pairs for at in (slopes[i], kinds.mean[j])}
        walked = [at for at in kinds.other if at not in random]
        walked += [at for at in slopes if at in tangled and (at not in random or self._links[at].name == "identity")]
        for extra in (kinds.Q, kinds.R, kinds.A, kinds.C):
            extra = [at for at in extra if at not in random and at not in walked]
            walked += extra if len(walked) + len(extra) <= _WALKED else []
        followers = [at for at in sorted({*kinds.A, *tangled}) if at not in walked]
        return walked, followers, [effect for effect, at in enumerate(random) if at in kinds.other or at in tangled]

    def _at_medians(self, theta: np.ndarray) -> np.ndarray:
        full = self.population.full(theta)
        return self.population.means(full, 0 * self.subjects.predictors)

    def _possible(self, theta: np.ndarray, eta: np.ndarray | None = None) -> bool:
        full = self.population.full(theta)
        if not all(prior.log_density(x) > -np.inf for prior, x in zip(self.priors.scalar, theta.tolist(), strict=True)):
            return False
        vector = self.population.vector(full, self._at_medians(theta) if eta is None else eta)
        definite = np.linalg.eigvalsh(self.population.correlations(full)).min(initial=1.0) > 0
        return bool(definite and np.isfinite(self.likelihood.cut(vector)).all())

    def _within_priors(self, theta: np.ndarray) -> np.ndarray:
        theta, population = theta.copy(), self.population
        sds = population.sd[population.sd < population.n_free]
        theta[sds] = 0.2 * self.priors.unit[population.median[population.sd < population.n_free]]
        for at, (prior, link) in enumerate(zip(self.priors.scalar, self._links, strict=True)):
            if not prior.lower < theta[at] < prior.upper:
                median = prior.quantiles(np.array([0.5]))
                theta[at] = link.natural(np.log(self.priors.unit[at])) if median is None else median[0]
        return theta

    def _central_start(self, starts: Starts) -> np.ndarray:
        """The better of the model's start and the automatic one; with no random effects, taken on towards the mode."""
        problem = self.problem
        candidates = [self._within_priors(theta) for theta in (starts.stated, self.priors.centre)]
        scattered = map(self._within_priors, itertools.islice(starts.scattered(0), 300))
        possible = sorted(filter(self._possible, candidates), key=problem.minus2ll)
        if (centre := next(itertools.chain(possible, filter(self._possible, scattered)), None)) is None:
            reason = "a covariance matrix is not one, the dynamics are not stable, or a prior rules the values out"
            reason = problem.why_infeasible(candidates[0]) if problem.minus2ll(candidates[0]) == np.inf else reason
            raise EstimationError(f"Model {problem.name!r} has no start with a positive posterior density: {reason}.")
        if self.population.labels:  # the pooled mode would mistake differences between subjects for persistence
            return centre
        surface = Surface(problem, [])
        surface.lower, surface.upper = (
            np.array([getattr(link, side) for link in self._links]) for side in ("lower", "upper")
        )
        mode = descend(surface, surface.at(centre), rounds=10).point.theta
        return next(filter(self._possible, (mode + share * (centre - mode) for share in (0.01, 0.1, 0.5))), centre)

    def _near(self, theta: np.ndarray, rng: np.random.Generator, reach: float) -> np.ndarray:
        """A random point that has a posterior density, some way from `theta` in every parameter."""
        u = np.array([link.linked(x) for link, x in zip(self._links, theta, strict=True)])
        slopes = np.array(
            [abs(link.natural(x + 1e-3) - link.natural(x)) / 1e-3 for link, x in zip(self._links, u, strict=True)]
        )
        units = np.where(
            [link.name == "identity" for link in self._links],
            0.3 * self.priors.unit,
            np.minimum(self.priors.unit / slopes, 1.0),
        )
        for shrink in 0.8 ** np.arange(100):
            moved = u + shrink * reach * units * rng.choice([-1, 1], len(u)) * rng.uniform(0.3, 1.0, len(u))
            if self._possible(trial := np.array([link.natural(x) for link, x in zip(self._links, moved, strict=True)])):
                return trial
        return theta

    @np.errstate(all="ignore")
    def start(self, rng: np.random.Generator, warmup: int) -> State:
        """Chains start apart, so that R-hat can tell whether they meet."""
        theta = self._near(self._centre, rng, 0.5)
        full, medians = self.population.full(theta), self._at_medians(theta)
        spread = 0.3 * full[self.population.sd] * rng.standard_normal(medians.shape)
        eta = next(
            (
                medians + share * spread
                for share in 0.5 ** np.arange(30)
                if self._possible(theta, medians + share * spread)
            ),
            medians,
        )
        return State(full, eta, rng, warmup)

    @np.errstate(all="ignore")
    def sweep(self, state: State) -> Draw:
        """First the steps that integrate the states out. The states are then drawn afresh for the other steps."""
        if self._subject_walk is not None:
            self._subject_walk.update(state)
        for walk in self._walks:
            walk.tune(state)
        if self._walks:
            passes = self._walks[state.iteration % len(self._walks)].update(state)
        else:
            passes = self.likelihood.passes(self.population.vector(state.full, state.eta))
        if self._means is not None:
            self._means.update(state, passes)
        drawn = [None if own is None else own.draw(state.rng) for own in passes]
        if not all(np.isfinite(own.x).all() for own in drawn if own):
            raise EstimationError(
                f"The states of model {self.problem.name!r} overflow. Restrict the dynamics with stationary=True or "
                "priors."
            )
        log_likelihood = self.likelihood.by_subject(self.population.vector(state.full, state.eta), passes)
        draw = Draw(
            state.full[: self.population.n_free].copy(),
            state.eta.copy(),
            log_likelihood,
            [None if own is None else own.x for own in drawn],
        )
        self._given_states.update(state, drawn)
        if self._population_step is not None:
            self._population_step.update(state)
        state.iteration += 1
        return draw
