"""The marginal likelihood at a cost that is polynomial in the number of effects, with an SEM at each level.

Its functions take the *estimated* parameters u. `StandInLikelihood` needs no pass over the rows, and has the true value
and gradient at the point where its quadratics were matched. `MatchedLikelihood` matches them at every point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from autograd.tracer import getval

from pysem.autodiff.finite_differences import Slope, differenced, differences
from pysem.errors import SpecificationError
from pysem.graph.program import Run
from pysem.graph.written import written_parameters
from pysem.kernels.gaussian import covariance_root
from pysem.multilevel.barrier import Barrier, tangents_of
from pysem.multilevel.clusters import Clusters
from pysem.multilevel.local_likelihood import LocalLikelihood
from pysem.multilevel.matching import Match, Matcher, Nodes, Quadratics
from pysem.multilevel.quadratics import Integrated, QuadraticIntegral, by_slice
from pysem.multilevel.quadrature import rule
from pysem.multilevel.subject_modes import find_modes
from pysem.multilevel.subjects import Subjects, linear_effects
from pysem.objectives.ml import Likelihood, ModelLikelihood
from pysem.optimize.descent import whitening
from pysem.protocols import MomentStructure, UnitLikelihood

Array = np.ndarray
CHEAP, AFFORDABLE = 2e8, 6e9  # nanoseconds for one match
_PRODUCT_RULE = 3  # nonlinear effects
_MOST_TILT = 10.0  # of -2LL
_PAIRS = 10_000_000  # products of cells, for the information about the covariances


def by_matching(likelihood: Likelihood) -> bool:
    """Whether the random effects are integrated out in this way: in levels, or if too many for a product rule."""
    population = likelihood.structure.population
    if likelihood.structure.levelled or len(population.labels) <= _PRODUCT_RULE or likelihood.approximate:
        return likelihood.structure.levelled
    return len(population.labels) - len(linear_effects(Subjects(population, likelihood.terms))) > _PRODUCT_RULE


def _has_only_intercepts(terms: Sequence[UnitLikelihood], labels: Sequence[str]) -> bool:
    """Whether the rows are independent, and only their means vary. With a random slope each subject has a covariance
    of its own, and an improper population could make one of them singular, where the likelihood is infinite.
    """
    means = {entry[0] for term in terms for entry in written_parameters(term.form) if entry[1].kind == "means"}
    return means.issuperset(labels) and all(isinstance(t, MomentStructure) and t.row_moments is not None for t in terms)


class StandIn(NamedTuple):
    """Convex quadratics, and what makes up for that: terms `tilts` * (cov - `covs`), one for each level.

    `bend` is half the Hessian of the total in the common parameters, given the effects. `damping` is a point and
    half the Hessian of a further term around it, in all the parameters.
    """

    quadratics: Quadratics
    tilts: tuple[Array, ...] = ()
    covs: tuple[Array, ...] = ()
    scatter: Any = 0.0
    uneven: Array = np.zeros(0, int)  # the subjects that take more nodes
    bend: Any = None
    damping: tuple[Array, Array] | None = None


class Evaluated(NamedTuple):
    value: float
    gradient: Array
    integrated: Integrated
    runs: list[Run]
    bars: list[list[Array]]  # for each level, of its two stacks


class Hierarchy:
    """A model with its levels bound to the data. Building one raises every error in the random effects."""

    @np.errstate(all="ignore")
    def __init__(self, likelihood: Likelihood, improper: bool = True, estimable: bool = True) -> None:
        """If `improper`, a two-level SEM may have the negative variances that lavaan's may. Unless the population
        must be `estimable` from these data, one subject will do.
        """
        self.pooled, self.population = likelihood, likelihood.structure.in_levels
        self.clusters, self.table = Clusters(self.population, likelihood.terms), likelihood.table.estimated
        if estimable:
            self.clusters.check()
        self.local = LocalLikelihood(self.clusters)
        self.matcher, self.integral, self.exact = (
            Matcher(self.local),
            QuadraticIntegral(self.clusters),
            self.local.quadratic,
        )
        free = improper and self.exact and _has_only_intercepts(likelihood.terms, self.population.labels)
        kept = [block for level in self.population.levels for block in level.blocks if not (free and block.form)]
        self.barrier = Barrier([node for block in kept for node in block.spreads], likelihood.table)
        self.size, self.weights = len(self.table.names), self.clusters.weights
        if likelihood.weighted and self.integral.further:
            raise SpecificationError(
                f"Model {likelihood.name!r} has a third or a crossed level, so its subjects are not independent, and "
                "cannot have `weights`."
            )
        self._medians = np.flatnonzero(self.population.has_median & (self.population.median < self.size))

    def evaluate(self, u: Array, stand_in: StandIn, check: bool = True) -> Evaluated:
        """Raises LinAlgError where there is no density. Unless `check`, it may go on past the edge of that."""
        population, theta, quadratics = self.population, self.population.padded(u), stand_in.quadratics
        medians, runs = population.own_medians(theta), [bound.program.vjp(theta) for bound in self.clusters.levels]
        offset, moments = self.integral.offsets(medians, runs)
        if not np.isfinite(offset.sum() + sum(cov.sum() for _, cov in moments)):
            raise np.linalg.LinAlgError
        common = theta[self.local.common]
        value, slope = quadratics.around(offset, common)
        found = self.integral(offset, moments, value, slope, quadratics.precision, check)
        gradient, bars, tilted = np.zeros(len(theta)), [], zip(stand_in.tilts, runs, stand_in.covs, strict=False)
        # A linear term would outrun the likelihood as a variance grows, so what it can gain levels off.
        tilt = sum((slopes * (run.stacks[1] - cov)).sum() for slopes, run, cov in tilted)
        spent = np.tanh(min(tilt, 0.0) / _MOST_TILT)
        total = self.weights @ found.values + max(tilt, 0.0) + _MOST_TILT * spent
        for i, (bound, run, level) in enumerate(zip(self.clusters.levels, runs, found.levels, strict=True)):
            (means, covs), (mean, cov) = bound.program.axes, run.stacks
            counts = self._counts(bound.n)
            pull = 2 * counts[:, None, None] * level.pull[..., None]
            bars.append([by_slice(pull, means.index, len(mean)), level.of_cov(covs.index, len(cov), counts)])
            if stand_in.tilts:
                bars[-1][1] = bars[-1][1] + (1 - spent**2) * stand_in.tilts[i]
            gradient += run.vjp(bars[-1])
        gradient[population.median] += (
            2 * self.weights @ found.slope[:, : len(medians)] * population.median_slopes(medians)
        )
        gradient[self.local.common] += self._common_scores(quadratics, found).sum(axis=0)
        if stand_in.bend is not None:
            change = stand_in.bend @ (common - quadratics.common)
            total, gradient[self.local.common] = (
                total + change @ (common - quadratics.common),
                gradient[self.local.common] + 2 * change,
            )
        if stand_in.damping is not None:
            change = stand_in.damping[1] @ (away := u - stand_in.damping[0])
            total, gradient[: self.size] = total + change @ away, gradient[: self.size] + 2 * change
        return Evaluated(float(total), gradient[: self.size], found, runs, bars)

    def _common_scores(self, quadratics: Quadratics, found: Integrated) -> Array:
        slopes = quadratics.common_slope + ((found.mean - quadratics.location)[:, None] @ quadratics.cross)[:, 0]
        return 2 * self.weights[:, None] * slopes

    def _counts(self, n_units: int) -> Array:
        """The sampling weights of a level's units. Only subjects have any."""
        return self.weights if self.pooled.weighted else np.ones(n_units)

    def first_stand_in(self, u: Array) -> StandIn:
        """From the subjects' modes. Raises LinAlgError."""
        n, K, common = self.clusters.n, self.clusters.width, self.population.padded(u)[self.local.common]
        zero = np.zeros((n, K))
        flat = Quadratics(
            zero,
            zero,
            np.zeros((n, K, K)),
            np.zeros((n, K, len(common))),
            common,
            zero[:, 0],
            np.zeros((n, len(common))),
        )
        prior = self.evaluate(u, StandIn(flat), check=False).integrated
        sd = np.sqrt(np.abs(np.diagonal(prior.cov, axis1=1, axis2=2))).clip(1e-150)
        values, vectors = np.linalg.eigh(prior.cov / sd[:, :, None] / sd[:, None, :])
        root = sd[..., None] * vectors * np.sqrt(values.clip(0))[:, None]
        if (modes := find_modes(self.local, common, prior.mean, root, None, 1e-2)) is None:
            raise np.linalg.LinAlgError
        return StandIn(Quadratics(*modes, flat.value, flat.common_slope).convex())

    def _match(
        self, u: Array, old: Quadratics, before: Integrated, uneven: Array, level: int, choose: bool
    ) -> tuple[Match, Array]:
        """And the `uneven` subjects, who get more and wider nodes. If it may `choose`, more join them."""
        common = self.population.padded(u)[self.local.common]
        match = self.matcher.match(old, common, before.mean, before.cov, level)
        if len(uneven := self.matcher.uneven(match, uneven) if choose else uneven):
            matcher, finer = self.matcher.careful(uneven, level)
            some = matcher.match(old.of_subjects(uneven), common, before.mean[uneven], before.cov[uneven], finer)
            match.missed[uneven], match.scatter[uneven] = some.missed, some.scatter
            match = match._replace(quadratics=match.quadratics.with_subjects(uneven, some.quadratics))
        return match, uneven

    @np.errstate(all="ignore")
    def matched(self, u: Array, old: StandIn, level: int, check: bool = True, choose: bool = False) -> StandIn:
        """With the true value and gradient at u, as far as the rule of this `level` goes. Raises LinAlgError."""
        if self.exact:
            common = self.population.padded(u)[self.local.common]
            exact = self.matcher.exact(common, old.quadratics.location, old.quadratics.unit)
            if not np.isfinite(exact.value).all():
                raise np.linalg.LinAlgError
            found = self.evaluate(u, StandIn(exact), check).integrated
            return StandIn(self.matcher.averaged(exact, found.mean, found.cov))
        before = self.evaluate(u, StandIn(old.quadratics), check).integrated
        match, uneven = self._match(u, old.quadratics, before, old.uneven, level, choose)
        if not np.isfinite(match.missed.sum() + match.quadratics.precision.sum()):
            raise np.linalg.LinAlgError
        quadratics = match.quadratics.convex()
        true, convex = (self.evaluate(u, StandIn(q), False) for q in (match.quadratics, quadratics))
        quadratics = quadratics._replace(
            value=quadratics.value + before.values + match.missed - convex.integrated.values
        )
        tilts = tuple(
            a[1] - b[1] if np.isfinite(true.value) else 0 * b[1] for a, b in zip(true.bars, convex.bars, strict=True)
        )
        return StandIn(
            quadratics, tilts, tuple(run.stacks[1] for run in convex.runs), match.scatter.sum(axis=0), uneven
        )

    @np.errstate(all="ignore")
    def bent(self, u: Array, stand_in: StandIn) -> StandIn:
        """With its `bend`, made large enough for a minimum in the common parameters."""
        quadratics, common = stand_in.quadratics, stand_in.quadratics.common
        if not len(common):
            return stand_in
        cov = self.evaluate(u, stand_in, False).integrated.cov
        errors = 1 / np.linalg.norm(quadratics.common_slope, axis=0)
        steps = 1e-4 * np.fmin(errors, np.maximum(np.abs(common), 1e-2 * np.nan_to_num(errors, posinf=100.0)))
        absorbed = (quadratics.cross.mT @ cov @ quadratics.cross).sum(axis=0)
        rest = self.matcher.common_precision(quadratics, cov, steps) - stand_in.scatter - absorbed
        scale = np.sqrt(np.abs(np.diag(rest))).clip(1e-150)
        values, vectors = np.linalg.eigh(rest / np.outer(scale, scale))
        return stand_in._replace(bend=absorbed + (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale))

    @np.errstate(all="ignore")
    def nodes(self, u: Array, stand_in: StandIn, level: int) -> tuple[Nodes, Array]:
        """The subjects' posteriors, and their shares of -2LL."""
        old, uneven, common = stand_in.quadratics, stand_in.uneven, self.population.padded(u)[self.local.common]
        found = self.evaluate(u, StandIn(old), False).integrated
        nodes, missed = self.matcher.nodes(old, common, found.mean, found.cov, level)
        if len(uneven):
            matcher, finer = self.matcher.careful(uneven, level)
            missed[uneven] = matcher.nodes(
                old.of_subjects(uneven), common, found.mean[uneven], found.cov[uneven], finer
            )[1]
        return nodes, self.weights * (found.values + missed)

    def _tangents(self, u: Array) -> list[tuple[Array, Array]]:
        """For each level the derivatives of its units' means (n, size, p), and of its covariances (p, n_slice, ...).

        A label's own median counts towards the first level that has it.
        """
        population, theta, found = self.population, self.population.padded(u), []
        slopes, left = population.median_slopes(population.own_medians(theta)), set(self._medians.tolist())
        for bound in self.clusters.levels:
            mean, cov = tangents_of(bound.program, theta, self.size)
            for place, effect in enumerate(bound.level.effects.tolist()):
                if effect in left:
                    mean[population.median[effect], :, place, 0] += slopes[effect]
            left -= set(bound.level.effects.tolist())
            found.append((mean[..., 0].transpose(1, 2, 0)[bound.program.axes[0].index], cov))
        return found

    def information(self, u: Array, stand_in: StandIn) -> Array:
        """About the expected Hessian, with the units of a level taken as independent."""
        found, quadratics, common = self.evaluate(u, stand_in, False).integrated, stand_in.quadratics, self.local.common
        out, offsets = np.zeros((self.size,) * 2), np.zeros((*found.mean.shape, self.size))
        for bound, (mean, cov), level in zip(self.clusters.levels, self._tangents(u), found.levels, strict=True):
            moving = np.flatnonzero(mean.any(axis=(0, 1)))
            mean = mean[..., moving]
            out[np.ix_(moving, moving)] += 2 * np.tensordot(mean, level.weight @ mean, ([0, 1], [0, 1]))
            offsets[np.ix_(np.arange(len(offsets)), bound.slots.ravel(), moving)] += mean[
                bound.reach, : bound.level.n_effects
            ].reshape(len(offsets), bound.slots.size, -1)
            a, b = np.nonzero((typical := cov.mean(axis=1)).any(axis=0))
            W = level.weight[:: 1 + bound.n * len(a) ** 2 // _PAIRS]
            out += (
                typical[:, a, b]
                @ (W[:, a[:, None], a] * W[:, b[:, None], b]).mean(axis=0)
                @ typical[:, a, b].T
                * bound.n
            )
        if stand_in.bend is not None:
            shrunk = found.cov @ quadratics.cross
            mixed = 2 * np.tensordot(offsets, quadratics.cross - quadratics.precision @ shrunk, ([0, 1], [0, 1]))
            out[:, common] += mixed
            out[common] += mixed.T
            out[np.ix_(common, common)] += 2 * (stand_in.bend - (quadratics.cross.mT @ shrunk).sum(axis=0))
        return 0.5 * (out + out.T)

    def scores(self, u: Array, stand_in: StandIn) -> Array:
        """The gradient of each independent set of subjects that has data."""
        found, components = self.evaluate(u, stand_in, False).integrated, self.integral.components
        out = np.zeros((max(self.integral.component_of(i).max() for i in range(len(found.levels))) + 1, self.size))
        np.add.at(out, (components[:, None], self.local.common), self._common_scores(stand_in.quadratics, found))
        informed = np.bincount(components, self.clusters.has_data, len(out)) > 0
        for i, (bound, (mean, cov), level) in enumerate(
            zip(self.clusters.levels, self._tangents(u), found.levels, strict=True)
        ):
            a, b = np.nonzero(cov.any(axis=(0, 1)))
            cells, bars, home = (
                cov[:, :, a, b],
                level.weight[:, a, b] - level.pull[:, a] * level.pull[:, b],
                self.integral.component_of(i),
            )
            by_cov = (
                bars @ cells[:, 0].T
                if cov.shape[1] == 1
                else np.einsum("nc,pnc->np", bars, cells[:, bound.program.axes[1].index])
            )
            np.add.at(out, home, self._counts(bound.n)[:, None] * (2 * (level.pull[:, None] @ mean)[:, 0] + by_cov))
            informed[home[np.isfinite(bound.values).any(axis=1)]] = True
        return out[informed]


@dataclass(eq=False)
class StandInLikelihood(ModelLikelihood):
    """-2LL under one `stand_in`, plus `weight` times the barrier. `level` is that of the rule that matched it."""

    hierarchy: Hierarchy
    stand_in: StandIn
    level: int
    weight: float

    def __post_init__(self) -> None:
        pooled = self.hierarchy.pooled
        super().__init__(pooled.structure, pooled.terms, self.hierarchy.table)
        self.resolution, self._hessian = 1e-7, (b"", np.zeros(0))

    def stand_in_at(self, u: Array, check: bool = True) -> StandIn:
        return self.stand_in

    def _matched_gradient(self, u: Array) -> Array:
        hierarchy = self.hierarchy
        return hierarchy.evaluate(u, hierarchy.matched(u, self.stand_in, self.level, False), False).gradient

    @np.errstate(all="ignore")
    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        hierarchy, theta = self.hierarchy, self.hierarchy.population.padded(x)
        try:
            wall, bars = hierarchy.barrier(theta) if self.weight else (0.0, [])
            value, gradient = hierarchy.evaluate(x, self.stand_in_at(x))[:2]
        except np.linalg.LinAlgError:
            return np.inf, x * np.nan
        value = value + self.weight * wall
        return value if np.isfinite(value) else np.inf, gradient + self.weight * hierarchy.barrier.pulled(theta, bars)

    def minus2ll(self, theta: Any) -> Any:
        def slope(u: Array, traced: bool) -> Slope:
            value, gradient = self.value_and_gradient(u)
            steps = 1e-4 / np.sqrt(np.abs(np.diag(self.metric(u)))) if traced and value < np.inf else u * np.nan
            return Slope(value, gradient, lambda other: self.value_and_gradient(other)[1], steps, True)

        return differenced(slope, theta)

    def natural(self, vector: Any) -> Any:
        return self.hierarchy.population.complete(vector)

    def why_infeasible(self, theta: Array) -> str:
        return why_infeasible(self.hierarchy, theta)

    def information(self, x: Array) -> Array:
        own = self.hierarchy.information(x, self.stand_in)
        return (
            own + self.weight * self.hierarchy.barrier.curvature(self.hierarchy.population.padded(x))
            if self.weight
            else own
        )

    def unit_scores(self, x: Array) -> Array:
        return self.hierarchy.scores(x, self.stand_in_at(x))

    def information_root(self, x: Array, among: Array | None = None) -> Array:
        """The units' scores; if they are too few for that, a root of the information."""
        if len(scores := self.unit_scores(x)) < len(x) + 5:
            scale = np.sqrt(np.abs(np.diag(information := self.information(x)))).clip(1e-150)
            values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
            return (vectors * np.sqrt(np.where(np.abs(values) > 1e-13, np.abs(values), 0.0))).T * scale
        wall = self.hierarchy.barrier.relative_changes(self.hierarchy.population.padded(x)) if self.weight else []
        return np.vstack([scores / np.sqrt(2), *(np.sqrt(self.weight) * part.reshape(len(x), -1).T for part in wall)])

    def _true_directions(self) -> int:
        """For how many directions, the common parameters' first, the Hessian takes the true gradient.

        In the population's, the stand-in's misses only the skewness of the subjects' posteriors, which sampled nodes
        would measure less well than it is ignored.
        """
        hierarchy, n_common = self.hierarchy, len(self.hierarchy.local.common)
        if hierarchy.exact:
            return n_common
        most, sampled = AFFORDABLE // hierarchy.matcher.cost(self.level), rule(hierarchy.clusters.width, 0).sampled
        return (
            hierarchy.size if hierarchy.size <= most and not sampled else n_common * (n_common <= most or self.weighted)
        )

    @np.errstate(all="ignore")
    def hessian(self, x: Array) -> Array:
        """By differences along directions of one standard error each, lest an uncentred predictor cost digits."""
        hierarchy, common = self.hierarchy, self.hierarchy.local.common
        order, padded = np.append(np.setdiff1d(np.arange(len(x)), common), common), hierarchy.population.padded
        basis, n_true = np.empty((len(x),) * 2), self._true_directions()
        basis[order] = scipy.linalg.rq(whitening(self.metric(x), x, 1e-10)[order])[0]  # only the last move `common`
        bars = hierarchy.barrier(padded(x))[1] if self.weight else []

        def columns(gradient: Any, directions: Array, step: float, central: bool) -> Array:
            def total(u: Array) -> Array:
                try:
                    return gradient(u) + self.weight * hierarchy.barrier.pulled(padded(u), bars)
                except np.linalg.LinAlgError:
                    return u * np.nan

            moves = step * directions.T
            return (
                differences(total, x, moves, central=central).first.reshape(-1, len(x)) @ basis / step
                if len(moves)
                else moves
            )

        here, rough = self.stand_in_at(x, False), len(x) - n_true
        quick = columns(lambda u: hierarchy.evaluate(u, here, False).gradient, basis[:, :rough], 1e-4, hierarchy.exact)
        true = columns(self._matched_gradient, basis[:, rough:], 1e-3 if hierarchy.exact else 1e-2, hierarchy.exact)
        whitened = np.vstack([quick, true])
        whitened[:rough, rough:] = true[:, :rough].T
        back = np.linalg.inv(basis)
        hessian = back.T @ (0.5 * (whitened + whitened.T)) @ back
        return hessian + self.weight * hierarchy.barrier.curvature(padded(x)) if self.weight else hessian

    def hessian_products(self, x: Array, directions: Array) -> Array:
        if self._hessian[0] != x.tobytes():
            self._hessian = x.tobytes(), self.hessian(x)
        return directions @ self._hessian[1]

    def afresh(self) -> "MatchedLikelihood":
        return MatchedLikelihood(self.hierarchy, self.stand_in, self.level, self.weight)

    def with_margin(self) -> "StandInLikelihood":
        """With bounds on the variances in place of the barrier. Sampled nodes would make it too rough to profile."""
        hierarchy, sampled = self.hierarchy, rule(self.hierarchy.clusters.width, 0).sampled
        kind = StandInLikelihood if sampled and not hierarchy.exact else MatchedLikelihood
        wider, theta = kind(hierarchy, self.stand_in, self.level + 1, 0.0), hierarchy.pooled.table.probes[0]
        for tangents in (
            tangents_of(hierarchy.barrier.program, theta, hierarchy.size) if hierarchy.barrier.active else ()
        ):
            variances = (np.diagonal(tangents[:, 0], axis1=1, axis2=2) == 1).any(axis=1)
            wider.lower = np.where(variances, np.maximum(wider.lower, 0.0), wider.lower)
        return wider

    @np.errstate(all="ignore")
    def damped(self, u: Array) -> "StandInLikelihood":
        """With the curvature at u that the stand-in lacks, at the cost of a match for each parameter."""

        def missed(x: Array) -> Array:
            try:
                return self._matched_gradient(x) - self.hierarchy.evaluate(x, self.stand_in, False).gradient
            except np.linalg.LinAlgError:
                return x * np.nan

        T = whitening(self.metric(u), u, 1e-10)
        change = np.nan_to_num(differences(missed, u, 1e-2 * T.T, central=False).first @ T / 1e-2)
        values, vectors = np.linalg.eigh(0.25 * (change + change.T))
        root = np.linalg.solve(T.T, vectors * np.sqrt(values.clip(0)))
        return replace(self, stand_in=self.stand_in._replace(damping=(u, root @ root.T)))

    def with_weight(self, weight: float) -> "StandInLikelihood":
        return replace(self, weight=weight)


class MatchedLikelihood(StandInLikelihood):
    """With the quadratics matched afresh, from those of the `stand_in`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.noise = self.noise if self.hierarchy.exact else max(self.noise, 1e-3)

    def stand_in_at(self, u: Array, check: bool = True) -> StandIn:
        return self.hierarchy.matched(u, self.stand_in, self.level, check)


def why_infeasible(hierarchy: Hierarchy, u: Array) -> str:
    population, theta = hierarchy.population, hierarchy.population.complete(u)
    with np.errstate(all="ignore"):
        if len(outside := np.array(population.labels)[~np.isfinite(population.own_medians(theta))]):
            return f"the median of the random effect {str(outside[0])!r} must lie strictly within its bounds"
        if np.isfinite(hierarchy.pooled.minus2ll(theta)):
            return "the variances and covariances at the between level are impossible together"
    return f"some subject has no likelihood. For the median subject, {hierarchy.pooled.why_infeasible(theta)}"


class LevelledLikelihood(ModelLikelihood):
    """Of all the parameters, with everything found afresh at each point. The tied medians have no effect."""

    def __init__(self, likelihood: Likelihood, improper: bool = True, estimable: bool = True) -> None:
        super().__init__(likelihood.structure, likelihood.terms, likelihood.table)
        self.hierarchy = Hierarchy(likelihood, improper, estimable)

    @cached_property
    def level(self) -> int:
        """The finest rule that is cheap."""
        return max([1, *(level for level in range(4) if self.hierarchy.matcher.cost(level) < CHEAP)])

    def near(self, u: Array) -> MatchedLikelihood:
        """Raises LinAlgError."""
        hierarchy = self.hierarchy
        if not hierarchy.exact:
            for stack in hierarchy.barrier.program(hierarchy.population.padded(u)):
                if covariance_root(stack) is None:
                    raise np.linalg.LinAlgError
        stand_in = hierarchy.first_stand_in(u)
        for _ in range(1 if hierarchy.exact else 2):
            stand_in = hierarchy.matched(u, stand_in, 0, choose=True)
        return MatchedLikelihood(hierarchy, hierarchy.bent(u, stand_in), self.level, 0.0)

    def minus2ll(self, theta: Any) -> Any:
        u = theta[: self.hierarchy.size]
        try:
            with np.errstate(all="ignore"):
                return self.near(getval(u)).minus2ll(u)
        except np.linalg.LinAlgError:
            return np.inf

    def why_infeasible(self, theta: Array) -> str:
        return why_infeasible(self.hierarchy, theta[: self.hierarchy.size])
