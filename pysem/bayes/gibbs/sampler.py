"""The Gibbs sampler: one sweep."""

from typing import NamedTuple

import numpy as np

from pysem.bayes.gibbs.classify import Kinds, classify
from pysem.bayes.gibbs.conditional import GivenStates
from pysem.bayes.gibbs.likelihood import SubjectLikelihoods
from pysem.bayes.gibbs.means import MeanStep
from pysem.bayes.gibbs.metropolis import CommonWalk, SubjectWalk
from pysem.bayes.gibbs.population import PopulationStep
from pysem.bayes.gibbs.state import State
from pysem.bayes.joint import Joint
from pysem.errors import EstimationError
from pysem.multilevel.subjects import Subjects
from pysem.protocols import UnitLikelihood

_WALKED = 12  # parameters with a conditional of their own join the random walk only while it has fewer than this
_TANGLED = 0.8  # a correlation in the information matrix
_PADDING = 10  # a long gap gets a row for each occasion unless that would multiply the rows by more than this


class Draw(NamedTuple):
    """One sweep's result."""

    theta: np.ndarray
    eta: np.ndarray
    states: list[np.ndarray | None]  # for each term whose states are drawn, the named ones


def _step_by_step(term: UnitLikelihood) -> UnitLikelihood:
    """The term with no step longer than one occasion, in which the next state is linear in A."""
    rows = term.rows
    if term.form.timing != "discrete" or not rows.interval.max() > 1 or rows.interval.sum() > _PADDING * len(rows):
        return term
    return term.on_rows(term.form.arrange(rows.table, rows.in_input_order(rows.y), every=True))


class Gibbs:
    """`conjugate` says whether every parameter has a conditional of known form."""

    @np.errstate(all="ignore")
    def __init__(self, joint: Joint) -> None:
        self.joint, self.likelihood, self.population, self.priors = (
            joint,
            joint.likelihood,
            joint.population,
            joint.priors,
        )
        self.subjects = Subjects(self.population, [_step_by_step(term) for term in self.likelihood.terms])
        self.likelihoods, points = SubjectLikelihoods(self.likelihood.structure, self.subjects), joint.points
        kinds, random = classify(self.likelihoods, points), self.population.median.tolist()
        self.conjugate = not kinds.other
        walked, followers, effects = self._for_walks(kinds)
        self._walks = [
            CommonWalk(self.likelihoods, walked, followers, self.priors, linked) for linked in (True, False) if walked
        ]
        self._subject_walk = SubjectWalk(self.likelihoods, effects, self.priors) if effects else None
        self._means = MeanStep(self.likelihoods, kinds.mean, self.priors) if kinds.mean else None
        self._given_states = GivenStates(self.likelihoods, kinds, self.priors, points[0])
        self._population_step = PopulationStep(self.subjects, self.priors) if random else None

    def _for_walks(self, kinds: Kinds) -> tuple[list[int], list[int], list[int]]:
        """The common parameters that take Metropolis steps, those that follow them, and the effects that take steps.

        A slope and an intercept that are *tangled*, as a and c in x = a x + c around a large mean, must move together.
        """
        slopes, random, tangled = kinds.A + kinds.C, self.population.median.tolist(), set[int]()
        if slopes and kinds.mean:
            root = self.likelihood.information_root(self.joint.centre, np.array(slopes + kinds.mean))
            root /= np.linalg.norm(root, axis=0).clip(1e-300)
            pairs = np.argwhere(np.abs(root[:, slopes].T @ root[:, kinds.mean]) > _TANGLED)
            tangled = {position for i, j in pairs for position in (slopes[i], kinds.mean[j])}
        walked = [i for i in kinds.other if i not in random]
        walked += [i for i in slopes if i in tangled and (i not in random or self._unbounded(i))]
        for extra in (kinds.Q, kinds.R, kinds.A, kinds.C):
            extra = [i for i in extra if i not in random and i not in walked]
            walked += extra if len(walked) + len(extra) <= _WALKED else []
        followers = [i for i in sorted({*kinds.A, *tangled}) if i not in walked]
        return walked, followers, [effect for effect, i in enumerate(random) if i in kinds.other or i in tangled]

    def _unbounded(self, position: int) -> bool:
        return self.priors.scalar[position].lower == -np.inf and self.priors.scalar[position].upper == np.inf

    def start(self, rng: np.random.Generator, warmup: int) -> State:
        theta, eta = self.joint.start(rng)
        return State(self.population.full(theta), eta, rng, warmup)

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
            passes = self.likelihoods.passes(self.population.vector(state.full, state.eta))
        if self._means is not None:
            self._means.update(state, passes)
        drawn = [None if run is None else run.draw(state.rng) for run in passes]
        if not all(np.isfinite(states.x).all() for states in drawn if states):
            raise EstimationError(
                f"The states of model {self.likelihood.name!r} overflow. Restrict the dynamics with stationary=True or "
                "priors."
            )
        paths = [
            states.x[:, run.layout.term.shown] if run and states else None
            for run, states in zip(passes, drawn, strict=True)
        ]
        draw = Draw(state.full[: self.population.n_free].copy(), state.eta.copy(), paths)
        self._given_states.update(state, drawn)
        if self._population_step is not None:
            self._population_step.update(state)
        state.iteration += 1
        return draw
