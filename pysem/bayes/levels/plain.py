"""The log posterior of a model with no random effects, given the latent values of its columns that are not Gaussian."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pysem.bayes.joint import Joint, Portable
from pysem.bayes.levels.density import LevelPoint, SampledDensity
from pysem.bayes.levels.mode import PriorTape, RoughPosterior
from pysem.laplace.solver import QUADRATURES
from pysem.protocols import UnitLikelihood

Array = np.ndarray


def _sampled(term: UnitLikelihood) -> UnitLikelihood:
    """Rows with one factor at most are cheap to integrate as good as exactly, and then mix far better."""
    is_cheap = (plan := term.row_plan) is not None and (plan.rank in (0, 1) or (plan.is_exact and plan.dimensions < 3))
    return term.approximated(QUADRATURES[1]) if is_cheap else term.augmented()


def _rebuilt(known: Portable, start: tuple[Array, Array]) -> "PlainDensity":
    return PlainDensity(known.joint(), start)


class PlainDensity(SampledDensity):
    """x is the parameters' coordinates. `start` is the `centre` and the `root`, if those are known."""

    method = "augmented"

    @np.errstate(all="ignore")
    def __init__(self, joint: Joint, start: tuple[Array, Array] | None = None) -> None:
        self._joint, self.likelihood, self._tape = joint, joint.likelihood, PriorTape(joint.coordinates, joint.priors)
        if start is None:
            rough = RoughPosterior(self._tape, self._approximated, self.likelihood.metric)
            start = (v := rough.descended(joint.coordinates.of(joint.centre), np.inf).theta), rough.root(v)
        (self.centre, self.root), self.size, self.shape = start, self._tape.size, (joint.subjects.n, 0)
        terms = list(map(_sampled, self.likelihood.terms))
        self.augmentations = [term.augmentation for term in terms if term.augmentation is not None]
        self._copies = [t.copies(np.arange(len(t.heads)), np.zeros((1, len(t.heads)), int), {}, []) for t in terms]
        self(self.centre, np.zeros(self.shape))

    def _approximated(self, theta: Array) -> tuple[float, Array]:
        permitted = self._joint.subjects.permitted(theta).all()
        return self.likelihood.value_and_gradient(theta) if permitted else (np.inf, theta * np.nan)

    def portable(self) -> Callable[[], SampledDensity]:
        return partial(_rebuilt, self._joint.portable(), (self.centre, self.root))

    @np.errstate(all="ignore")
    def __call__(self, x: Array, z: Array) -> LevelPoint:
        (theta, value), subjects = self._tape(x), self._joint.subjects
        if np.isfinite(value + theta.sum()) and subjects.permitted(theta).all():
            found = [evaluate(theta, np.zeros((1, 0, 0)), True) for evaluate in self._copies]
            value -= 0.5 * sum(out.value.sum() for out in found)
            gradient = self._tape.pulled(-0.5 * np.sum([out.values_bar for out in found], axis=0))
            if np.isfinite(value + gradient.sum()):
                return LevelPoint(value, gradient, theta, z, z)
        return LevelPoint(-np.inf, np.zeros(len(x)), theta, z, z)
