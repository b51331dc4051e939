"""The likelihood with the random effects integrated out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.autodiff.finite_differences import Slope, differenced
from pysem.multilevel.adaptive_quadrature import (
    Integral,
    SubjectModes,
    integrators_of,
    linear_last,
)
from pysem.multilevel.angles import Angles
from pysem.multilevel.quadrature import N_LEVELS, rule
from pysem.multilevel.subject_modes import find_modes
from pysem.multilevel.subjects import Subjects, linear_effects
from pysem.objectives.ml import Likelihood, ModelLikelihood

CLOSE = 5e-3  # two rules whose -2LL differ by less agree
CHEAP, _AFFORDABLE = 1e8, 1.5e9  # a finer rule is taken unasked only if it costs no more than the second
_ROUGH = 1e-5  # a rule that loses this share of its nodes gives a likelihood with kinks
_COLLINEAR = 1e-6  # a scaled singular value of some regression's scores

AllModes = list[SubjectModes | None]  # for each integrator


class MarginalLikelihood(ModelLikelihood):
    """The marginal likelihood with its modes found afresh at each point. `pooled` is that of the median subject.

    Building one raises every error in the random effects.
    """

    @np.errstate(all="ignore")
    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood.structure, likelihood.terms, likelihood.table)
        self.pooled, self.population = likelihood, likelihood.structure.population
        self.subjects = Subjects(self.population, likelihood.terms)
        self.subjects.check()
        self.linear = linear_effects(self.subjects)
        self.integrators, order = integrators_of(self.subjects, self.linear), linear_last(self.population, self.linear)
        self.plain, self.angles = (Angles(self.population, likelihood.table, order, used) for used in (False, True))
        self.exact = not any(integrator.n_nonlinear for integrator in self.integrators)
        self.resolution = 1e-9 if self.exact and not likelihood.approximate else 1e-3

    def cost(self, level: int) -> float:
        return sum(integrator.cost(rule(integrator.n_nonlinear, level)) for integrator in self.integrators)

    def can_refine(self, level: int) -> bool:
        """Whether the next level is worth taking unasked. The last one only ever serves as a check."""
        return not self.exact and level + 2 < N_LEVELS and self.cost(level + 1) < _AFFORDABLE

    @np.errstate(all="ignore")
    def around(
        self, theta: np.ndarray, angles: Angles, level: int, earlier: AllModes | None = None, tolerance: float = 1e-9
    ) -> "QuadratureLikelihood | None":
        """The integral with its modes at `theta`; None if some subject has no likelihood there."""
        raw, modes = self.population.linked(self.population.full(theta)), []
        if not np.isfinite(raw).all():
            return None
        for i, integrator in enumerate(self.integrators):
            found: SubjectModes | None = None
            try:
                mu, root = integrator.prior(np.tile(raw, (integrator.n, 1)), angles)
                if integrator.n_nonlinear:
                    previous = earlier[i] if earlier else None
                    found = find_modes(integrator, raw[integrator.common], mu, root, previous, tolerance)
            except np.linalg.LinAlgError:
                return None
            if found is None and integrator.n_nonlinear:
                return None
            modes.append(found)
        return QuadratureLikelihood(self, angles, modes, level)

    def refined(self, start: "QuadratureLikelihood", theta: np.ndarray) -> "QuadratureLikelihood":
        """At the first level from the start's whose value at `theta` the next one confirms."""
        while self.can_refine(start.level):
            if not abs(start.finer.minus2ll(theta) - start.minus2ll(theta)) > CLOSE:
                break
            start = start.finer
        return start

    def minus2ll(self, theta: Any) -> Any:
        """With modes and a rule chosen afresh, which the derivatives take as given."""

        def afresh(point: np.ndarray, traced: bool) -> Slope:
            if (start := self.around(point, self.plain, 1)) is None:
                return Slope(np.inf, point * np.nan, lambda other: other * np.nan, np.ones(len(point)), False)
            return self.refined(start, point).slope(point, traced)

        return differenced(afresh, theta)

    def information_root(self, theta: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        start = self.around(theta, self.plain, 1)
        return np.zeros((0, len(theta))) if start is None else self.refined(start, theta).information_root(theta)

    @cached_property
    def _regressions(self) -> list[np.ndarray]:
        """Sets of parameters whose scores are exactly collinear if their predictors are, whatever the rule."""
        population, linear = self.population, self.structure.mean_parameters()
        betas, effects = population.beta.T
        by_effect = [np.append(betas[effects == k], median) for k, median in enumerate(population.median)]
        fixed = np.setdiff1d(linear, population.median)
        sets = [np.concatenate([fixed, *(by_effect[k] for k in self.linear)])]
        sets += [positions for k, positions in enumerate(by_effect) if k not in self.linear]
        return [positions[positions < population.n_free] for positions in sets]

    def evened(self, root: np.ndarray) -> np.ndarray:
        """An uncentred predictor, such as the calendar year, is nearer to its intercept than a rule resolves."""
        root = root.copy()
        for positions in self._regressions if len(root) and not self.noise else ():
            left, values, right = np.linalg.svd(root[:, positions], full_matrices=False)
            root[:, positions] = left * np.where(values > _COLLINEAR, values.clip(0.1), values) @ right
        return root

    def why_infeasible(self, theta: np.ndarray) -> str:
        population, full = self.population, self.population.full(theta)
        with np.errstate(all="ignore"):
            outside = np.array(population.labels)[~np.isfinite(population.linked(full)[population.median])]
        if len(outside):
            return f"the median of the random effect {str(outside[0])!r} must lie strictly within its bounds"
        if np.linalg.eigvalsh(population.correlations(full))[0] < -1e-12:
            return "the correlations of the random effects are impossible together"
        return f"some subject has no likelihood. For the median subject, {self.pooled.why_infeasible(theta)}"


class Subjectwise(NamedTuple):
    """-2LL (n_subject,) and its gradient (n_subject, n_free), with any sampling weights; and the integrals."""

    values: np.ndarray
    scores: np.ndarray
    integrals: list[Integral]


@dataclass(eq=False)
class QuadratureLikelihood(ModelLikelihood):
    """The marginal likelihood at fixed modes and by one rule, as a function of a vector with `angles`."""

    marginal: MarginalLikelihood
    angles: Angles
    modes: AllModes
    level: int
    rough: bool = False  # if so, differences are taken across the kinks
    anchor: np.ndarray | None = None  # holds angles that have no effect, as a weak spring would

    def __post_init__(self) -> None:
        marginal, table = self.marginal, self.marginal.table
        names = [table.names[i] for i in self.angles.positions]
        unbounded = {name: replace(table.free[name], lower=-np.inf, upper=np.inf) for name in names}
        super().__init__(marginal.structure, marginal.terms, replace(table, free=table.free | unbounded))
        self.resolution = marginal.resolution
        self._latest: tuple[bytes, bool, Subjectwise] | None = None

    def at_level(self, level: int) -> "QuadratureLikelihood":
        return replace(self, level=level)

    @cached_property
    def finer(self) -> "QuadratureLikelihood":
        return self.at_level(self.level + 1)

    def with_margin(self) -> "QuadratureLikelihood":
        """By the next finer rule, if that is cheap."""
        return self.finer if not self.marginal.exact and self.marginal.cost(self.level + 1) < CHEAP else self

    @np.errstate(all="ignore")
    def by_subject(self, theta: np.ndarray, gradient: bool = True) -> Subjectwise:
        if self._latest is not None and self._latest[0] == theta.tobytes() and self._latest[1] >= gradient:
            return self._latest[2]
        population, n = self.marginal.population, self.marginal.subjects.n
        raw, out = population.linked(population.full(theta)), Subjectwise(np.zeros(n), np.zeros((n, len(theta))), [])
        try:
            for integrator, modes in zip(self.marginal.integrators, self.modes, strict=True):
                integral = integrator.integrate(
                    raw, self.angles, modes, rule(integrator.n_nonlinear, self.level), gradient
                )
                out.values[integrator.numbers] = integral.value
                out.scores[integrator.numbers] = integral.gradient[:, : len(theta)]
                out.integrals.append(integral)
        except np.linalg.LinAlgError:
            out.values[:] = np.inf
        out.scores[:, population.median] /= population.slopes(raw[population.median])
        out.scores[~np.isfinite(out.values)] = np.nan
        if self.weighted:
            out.values[np.isfinite(out.values)] *= self.marginal.subjects.weights[np.isfinite(out.values)]
            out.scores[:] *= self.marginal.subjects.weights[:, None]
        self._latest = theta.tobytes(), gradient, out
        return out

    def is_rough(self, theta: np.ndarray) -> bool:
        """Whether nodes cross an edge of the population as the parameters move."""
        return any(integral.lost > _ROUGH for integral in self.by_subject(theta).integrals)

    def _spring(self, theta: np.ndarray) -> np.ndarray:
        out = np.zeros(len(theta))
        if self.anchor is not None:
            out[self.angles.positions] = (theta - self.anchor)[self.angles.positions]
        return out

    def _gradient(self, theta: np.ndarray) -> np.ndarray:
        return self.by_subject(theta).scores.sum(axis=0) + 0.1 * self._spring(theta)

    @np.errstate(all="ignore")
    def _errors(self, theta: np.ndarray) -> np.ndarray:
        """Rough standard errors, each as if the other parameters were known."""
        return 2 / np.linalg.norm(self.by_subject(theta).scores, axis=0)

    def sd_units(self, theta: np.ndarray) -> np.ndarray:
        """A generous standard error for each sd, from its median's, since an sd at 0 has no score to go by."""
        population = self.marginal.population
        slopes = population.slopes(population.linked(population.full(theta))[population.median])
        errors = np.fmin(self._errors(theta), 1e3 * np.maximum(np.abs(theta), 1.0))
        return 3 * np.abs(errors[population.median] / slopes)

    def rough_errors(self, theta: np.ndarray) -> np.ndarray:
        """Standard errors as if the other parameters were known; for the sds, `sd_units`."""
        errors, sds = self._errors(theta), self.marginal.population.sd
        errors[sds[sds < len(theta)]] = self.sd_units(theta)[sds < len(theta)]
        return errors

    @np.errstate(all="ignore")
    def slope(self, theta: np.ndarray, traced: bool) -> Slope:
        value, sds = self.by_subject(theta, traced).values.sum(), self.marginal.population.sd
        value = value + 0.05 * (self._spring(theta) ** 2).sum() if np.isfinite(value) else np.inf
        if not traced:
            return Slope(value, theta * np.nan, self._gradient, theta * np.nan, False)
        widest = np.maximum(np.abs(theta), 1.0)
        widest[sds[sds < len(theta)]] = self.sd_units(theta)[sds < len(theta)]
        share, central = (0.5, True) if self.rough else (1e-4, True) if self.marginal.exact else (1e-5, False)
        share, central = (max(share, 1e-2), True) if self.marginal.noise else (share, central)
        gradient = self._gradient(theta)
        return Slope(value, gradient, self._gradient, share * np.fmin(self._errors(theta), widest), central)

    def minus2ll(self, theta: Any) -> Any:
        return differenced(self.slope, theta)

    def natural(self, vector: Any) -> Any:
        return self.angles.natural(vector)

    def why_infeasible(self, theta: np.ndarray) -> str:
        return self.marginal.why_infeasible(self.angles.natural(theta))

    def unit_scores(self, x: np.ndarray) -> np.ndarray:
        return self.by_subject(x).scores[self.marginal.subjects.has_data]

    def information_root(self, theta: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """The subjects' scores. Few of them are singular by their number, so then the median subject's are added."""
        blocks = [super().information_root(theta)]
        if np.count_nonzero(self.marginal.subjects.has_data) < len(theta) + 5:
            added = np.isin(self.table.names, self.marginal.population.added)
            sizes, pooled = np.linalg.norm(blocks[0], axis=0), self.marginal.pooled.information_root(theta)
            ratios = np.linalg.norm(pooled, axis=0)[sizes > 0] / sizes[sizes > 0]
            blocks += [pooled / max(ratios.max(initial=0.0) / 3, 3.0), 0.3 * np.diag(sizes)[added]]
        if self.anchor is not None:
            blocks.append(0.3 * np.eye(len(theta))[self.angles.positions])
        return np.vstack(blocks)

    def evened(self, root: np.ndarray) -> np.ndarray:
        return root if self.rough else self.marginal.evened(root)

    def information(self, theta: np.ndarray) -> np.ndarray:
        """For a descent, with a floor where the scores vanish: at an sd of 0, and at a singular correlation."""
        floor, sds = np.zeros(len(theta)), self.marginal.population.sd
        floor[sds[sds < len(theta)]] = np.nan_to_num(2 / self.sd_units(theta)[sds < len(theta)] ** 2, posinf=0.0)
        floor[self.angles.positions] = 1.0
        return super().information(theta) + np.diag(floor)
