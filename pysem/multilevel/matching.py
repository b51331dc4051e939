"""Quadratics that stand in for the subjects' likelihoods, and give the marginal likelihood and its gradient at a point.

Nodes are placed on each subject's posterior under the last quadratics, and weighted by what those miss. By Stein's
identity, the weighted regression of the gradient on the nodes is the quadratic under which the posterior has the
right mean and covariance, as in expectation propagation. Those two are all that the between level's gradient needs.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pysem.autodiff.finite_differences import differences
from pysem.kernels.conjugate import gaussian_moves
from pysem.multilevel.local_likelihood import LocalLikelihood
from pysem.multilevel.quadratics import times
from pysem.multilevel.quadrature import N_LEVELS, rule
from pysem.runtime.jit import plain

Array = np.ndarray
_THINNEST = 1e-2  # the nodes' variance in any direction, as a share of that of a subject's estimate
_LEAST = 0.1  # likewise: the precision that replaces a negative one, at most
_FARTHEST = 10.0  # standard errors from a subject to the least of its quadratic
_UNEVEN, _FEW, _FINER = 0.9, 32, 3  # a share of effective nodes; one subject in so many; levels
_BATCH = 4_000_000  # cells of nodes at a time


class Quadratics(NamedTuple):
    """With d = x - location and e = common - self.common, a subject's -2LL is about

    value + 2 d'(slope + cross e) + d' precision d + 2 common_slope'e.
    """

    location: Array  # (n, width)
    slope: Array
    precision: Array
    cross: Array  # (n, width, n_common)
    common: Array
    value: Array  # (n,)
    common_slope: Array  # (n, n_common)

    def around(self, x: Array, common: Array) -> tuple[Array, Array]:
        """The values and the slopes at x (..., n, width)."""
        d, e = x - self.location, common - self.common
        slope = self.slope + self.cross @ e
        change = times(self.precision, d) if d.ndim == 2 else (d.transpose(1, 0, 2) @ self.precision).transpose(1, 0, 2)
        return self.value + 2 * self.common_slope @ e + ((2 * slope + change) * d).sum(axis=-1), slope + change

    @property
    def unit(self) -> Array:
        """(width,) the typical standard error of a subject's effect, if the others were known."""
        diagonal = np.abs(np.diagonal(self.precision, axis1=1, axis2=2))
        typical = np.array([np.median(x[x > 0]) if x.any() else 1.0 for x in diagonal.T])
        return typical**-0.5

    def convex(self) -> "Quadratics":
        """With no precision so low that the integral would promise a fall far away."""
        unit = self.unit
        values, vectors = np.linalg.eigh(self.precision * np.outer(unit, unit))
        least = np.maximum(np.minimum(-values, _LEAST), np.abs(times(vectors.mT, self.slope * unit)) / _FARTHEST)
        added = (np.minimum(least, 1.0) - values).clip(0)
        used = (self.slope != 0) | self.precision.any(axis=2)  # rounding in the others would pass for their `unit`
        change = (vectors * added[:, None]) @ vectors.mT / np.outer(unit, unit)
        return self._replace(precision=self.precision + change * used[:, :, None] * used[:, None])

    def of_subjects(self, numbers: Array) -> "Quadratics":
        return Quadratics(*(part if name == "common" else part[numbers] for name, part in self._asdict().items()))

    def with_subjects(self, numbers: Array, others: "Quadratics") -> "Quadratics":
        joined = Quadratics(*map(np.copy, self))
        for name, part in joined._asdict().items():
            part[slice(None) if name == "common" else numbers] = getattr(others, name)
        return joined


class Nodes(NamedTuple):
    """Local effects mean + root @ points, and each subject's weights (n_node, n) on them."""

    mean: Array
    root: Array
    points: Array  # (n, n_node, width)
    weights: Array

    @property
    def effects(self) -> Array:
        """(n_node, n, width)."""
        return (self.mean[:, None] + self.points @ self.root.mT).transpose(1, 0, 2)


class Match(NamedTuple):
    """The new quadratics, and what the integral of the old ones missed of each subject's -2LL."""

    quadratics: Quadratics
    missed: Array
    scatter: Array  # (n, n_common, n_common) the variance of the common slope that is not linear in the effects
    evenness: Array  # the effective number of nodes, as a share of the rule's


def node_root(cov: Array, unit: Array) -> Array:
    """A root of each covariance that is smooth in it, and not so thin that a slope across the nodes would be noise."""
    values, vectors = np.linalg.eigh(0.5 * (cov + cov.mT) / np.outer(unit, unit))
    floor = _THINNEST * np.minimum(1.0, values.max(axis=1, keepdims=True) + 0.1)
    spread = np.where(values > floor, values, floor * np.exp(np.minimum(values / floor - 1, 0.0).clip(-1)))
    return unit[:, None] * (vectors * np.sqrt(spread)[:, None]) @ vectors.mT


class Matcher:
    """Makes `Quadratics` of one likelihood. Its nodes lie `wider` than the posterior by that factor."""

    def __init__(self, likelihood: LocalLikelihood, wider: float = 1.0) -> None:
        self.likelihood, self.width, self._wider = likelihood, likelihood.clusters.width, wider
        self._careful: dict[bytes, Matcher] = {}

    def n_nodes(self, level: int) -> int:
        return 4 * self.width + 2 if self.likelihood.quadratic else len(rule(self.width, level).nodes)

    def cost(self, level: int) -> float:
        """Of one match, roughly in nanoseconds."""
        return self.n_nodes(level) * (
            (1.6 if len(self.likelihood.conditional) else 1.0) * self.likelihood.cost
            + 2.0 * self.likelihood.n * self.width**2
        )

    @cached_property
    def _turns(self) -> Array:
        return rule(self.width, 0).turns([self.likelihood.clusters.seeds[i] for i in self.likelihood.numbers])

    def _halves(self, common: Array, x: Array) -> tuple[Array, Array]:
        out = self.likelihood.evaluate(common, x)
        return out.value, 0.5 * out.values_bar

    def exact(self, common: Array, location: Array, unit: Array) -> Quadratics:
        """Where -2LL is a quadratic. `common_slope` holds at the location alone."""
        K, moves = self.width, np.diag(unit)[:, None, :]
        value, slope = self._halves(common, location + np.concatenate([0 * moves[:1], moves, -moves]))
        change = ((slope[1 : K + 1] - slope[K + 1 :]) / (2 * unit[:, None, None])).transpose(1, 0, 2)
        precision = 0.5 * (change[..., :K] + change[..., :K].mT)
        return Quadratics(location, slope[0, :, :K], precision, change[..., K:], common, value[0], slope[0, :, K:])

    def averaged(self, exact: Quadratics, mean: Array, cov: Array) -> Quadratics:
        """Around a posterior's mean, with the `common_slope`, which is quadratic in the effects, averaged over it."""
        (value, slope), unit, K = exact.around(mean, exact.common), exact.unit, self.width
        moved = exact._replace(location=mean, slope=slope, value=value)
        if not len(exact.common):
            return moved
        values, vectors = np.linalg.eigh(0.5 * (cov + cov.mT) / np.outer(unit, unit))
        moves = (unit[:, None] * vectors).transpose(2, 0, 1)
        slopes = self._halves(exact.common, mean + np.concatenate([moves, -moves, 0 * moves[:1]]))[1][..., K:]
        bends = 0.5 * (slopes[:K] + slopes[K:-1]) - slopes[-1]
        return moved._replace(common_slope=slopes[-1] + np.einsum("nk,knc->nc", values, bends))

    def _weighted(self, old: Quadratics, common: Array, nodes: Nodes, gradient: bool) -> tuple[Array, Array]:
        """What `old` misses at the nodes, of -2LL and of its half gradient."""
        x = nodes.effects
        out, (value, slope) = self.likelihood.evaluate(common, x, None, gradient), old.around(x, common)
        halves = 0.5 * out.values_bar
        halves[..., : self.width] -= slope
        return out.value - value, halves

    def nodes(self, old: Quadratics, common: Array, mean: Array, cov: Array, level: int) -> tuple[Nodes, Array]:
        """The subjects' posteriors, where `old` gives that mean and covariance; and what its integral misses."""
        root, parts, logs = node_root(cov, old.unit), [], []
        for some in self._batches(old, common, mean, root, level):
            parts.append(some.points)
            logs.append(some.weights - 0.5 * self._weighted(old, common, some, False)[0])
        total = logsumexp(np.vstack(logs), axis=0)
        return Nodes(mean, root, np.hstack(parts), np.exp(np.vstack(logs) - total)), -2 * total

    def _following(self, old: Quadratics, common: Array, nodes: Nodes) -> tuple[Array, Array]:
        """The points with their linear effects at the same quantiles of their exact distribution given the others; and
        the log of what that multiplies the weights by. A mean is the less certain, the more persistent its series is,
        which no one normal distribution allows for.
        """
        linear, inverse, points = self.likelihood.conditional, np.linalg.inv(nodes.root), nodes.points
        x, block = nodes.effects, np.ix_(np.arange(len(inverse)), linear, linear)
        slope, precision = self.likelihood.linear_quadratics(common, x, old.unit[linear])
        own, pull = (inverse.mT @ inverse)[block], (points @ inverse[..., linear]).transpose(1, 0, 2)
        factor = np.linalg.cholesky(own)
        noise = (pull.transpose(1, 0, 2) @ np.linalg.inv(factor).mT).transpose(1, 0, 2)
        slope, precision = (
            slope + pull - old.around(x, common)[1][..., linear],
            precision + (own - old.precision[block]),
        )
        slope, noise, precision = plain(slope), plain(noise), plain(precision)
        gaussian_moves(
            precision.reshape(-1, len(linear), len(linear)),
            slope.reshape(-1, len(linear)),
            noise.reshape(-1, len(linear)),
        )
        moved = points + (noise - slope).transpose(1, 0, 2) @ inverse[..., linear].mT
        logs = np.log(np.diagonal(factor, axis1=1, axis2=2) / np.diagonal(precision, axis1=2, axis2=3)).sum(axis=2)
        logs += 0.5 * (points * points - moved * moved).sum(axis=2).T
        usable = np.isfinite(logs)
        return np.where(usable.T[..., None], moved, points), np.where(usable, logs, 0.0)

    def _batches(self, old: Quadratics, common: Array, mean: Array, root: Array, level: int) -> Iterator[Nodes]:
        """Some nodes at a time, with the logs of their weights in the rule."""
        used, n = rule(self.width, level), self.likelihood.n
        count = 1 + len(used.nodes) * n * (self.width + len(self.likelihood.common)) // _BATCH
        for some in np.array_split(np.arange(len(used.nodes)), count):
            points, widened = self._wider * used.nodes[some], (1 - self._wider**2) * (used.nodes[some] ** 2).sum(axis=1)
            logs = used.log_weights[some] + 0.5 * widened + self.width * np.log(self._wider)
            nodes = Nodes(mean, root, points @ self._turns.mT, np.repeat(logs[:, None], n, axis=1))
            if len(self.likelihood.conditional) and not self.likelihood.quadratic:
                points, logs = self._following(old, common, nodes)
                nodes = nodes._replace(points=points, weights=nodes.weights + logs)
            yield nodes

    def match(self, old: Quadratics, common: Array, mean: Array, cov: Array, level: int) -> Match:
        """`old` gives the subjects this mean and covariance at the `common` parameters."""
        K, root, n = self.width, node_root(cov, old.unit), self.likelihood.n
        size = 1 + 2 * K + len(common)
        sums, top, squares = np.zeros((n, 1 + K, size)), np.full(n, -1e300), np.zeros(n)
        scatter = np.zeros((n, len(common), len(common)))
        for some in self._batches(old, common, mean, root, level):
            (missed, halves), points = self._weighted(old, common, some, True), some.points
            logs = some.weights - 0.5 * missed
            higher = np.maximum(top, logs.max(axis=0))
            weights, shrink, top = np.exp(logs - higher).T[..., None], np.exp(top - higher), higher
            columns = np.concatenate([np.ones(weights.shape), points, halves.transpose(1, 0, 2)], axis=2)
            sums = sums * shrink[:, None, None] + (weights * columns[..., : 1 + K]).mT @ columns
            scatter = (
                scatter * shrink[:, None, None] + (weights * columns[..., 1 + 2 * K :]).mT @ columns[..., 1 + 2 * K :]
            )
            squares = squares * shrink**2 + (weights[..., 0] ** 2).sum(axis=1)
        total = sums[:, :1, :1]
        means = sums[:, 0, 1:] / total[:, 0]
        moments = sums[:, 1:, 1:] / total - means[:, :K, None] * means[:, None, :]
        # Few effective nodes damp the change in the precision, but leave its fixed point alone.
        even, squares = np.exp(2 * rule(K, level).log_weights).sum(), squares / total[:, 0, 0] ** 2
        ridge = K * (squares - even).clip(0)[:, None, None]
        slopes = np.linalg.solve(moments[..., :K] + ridge * np.eye(K), moments[..., K:])
        change, location = np.linalg.solve(root.mT, slopes), mean + times(root, means[:, :K])
        used = np.abs(old.precision).sum(axis=2) + np.abs(sums[..., 1 + K : 1 + 2 * K]).sum(axis=1) > 0
        change *= used[..., None]  # an effect that no row of the subject has stays at exactly 0
        value, slope = old.around(location, common)
        precision = old.precision + 0.5 * (change[..., :K] + change[..., :K].mT)
        scatter = (
            scatter / total
            - means[:, 2 * K :, None] * means[:, None, 2 * K :]
            - moments[..., 2 * K :].mT @ slopes[..., K:]
        )
        new = Quadratics(
            location, slope + means[:, K : 2 * K], precision, change[..., K:], common, value, means[:, 2 * K :]
        )
        return Match(new, -2 * (top + np.log(total[:, 0, 0])), scatter, even / squares)

    def uneven(self, match: Match, earlier: Array) -> Array:
        """The few subjects whose posteriors are least normal, with the `earlier` ones, if they need more nodes."""
        if self.likelihood.clusters.cells is not None:
            return earlier
        worst = np.argsort(match.evenness, kind="stable")
        found = [*earlier, *(i for i in worst[match.evenness[worst] < _UNEVEN] if i not in earlier)]
        return np.sort(np.array(found[: 1 + self.likelihood.n // _FEW + len(earlier) // 2], int))

    def careful(self, numbers: Array, level: int) -> tuple["Matcher", int]:
        """For some subjects alone, with wider nodes; and a level with many more of them."""
        if (key := numbers.tobytes()) not in self._careful:
            self._careful = {key: Matcher(self.likelihood.of_subjects(numbers), 1 + 0.7 / np.sqrt(self.width))}
        return self._careful[key], min(max(level, 0) + _FINER - (level < 0), N_LEVELS - 1)

    def common_precision(self, quadratics: Quadratics, cov: Array, steps: Array) -> Array:
        """Half the second derivative of the total in the common parameters, averaged over the subjects' posteriors."""
        K, root = self.width, node_root(cov, quadratics.unit)
        move = times(root, self._turns[:, 0] * np.sqrt(K) if K > 4 else np.ones((len(root), K)))
        x = quadratics.location + np.array([move, -move])
        x = np.where(np.isfinite(self._halves(quadratics.common, x)[0])[..., None], x, quadratics.location)

        def slope(common: Array) -> Array:
            value, halves = self._halves(common, x)
            return np.where(np.isfinite(value)[..., None], halves[..., K:], np.nan)

        change = differences(slope, quadratics.common, np.diag(steps), central=False).first
        total = np.nansum(change, axis=(1, 2)).reshape(len(steps), len(steps)) / (2 * steps[:, None])
        return 0.5 * (total + total.T)
