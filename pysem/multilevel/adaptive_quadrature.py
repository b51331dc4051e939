"""The integral over the random effects of subjects who have the same ones, in one term.

With the N nonlinear effects first and the L linear ones after, the effects are mu + root @ (z, w) for standard normal
z and w. `ConditionalLikelihood` integrates over w. What remains depends on z through the *location*
x = mu + root[:, :N] @ z: the nonlinear effects, and the mean of the linear ones given those.

`SubjectModes` are quadratics that stand in for the subjects' -2LL as functions of x. With the population each gives a
normal distribution of z, on which the nodes of a rule are placed. So they follow the subject's posterior as the
parameters move, also to an sd of 0, and the integral at fixed modes is a smooth function with an exact gradient.
"""

from typing import Any, NamedTuple

import autograd.builtins
import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from autograd.tracer import getval
from scipy.special import logsumexp, ndtr

from pysem.algebra.elementwise import normal_cdf, normal_quantile
from pysem.algebra.linear import chol, inv
from pysem.multilevel.angles import Angles
from pysem.multilevel.conditional import ConditionalLikelihood
from pysem.multilevel.population import NormalPopulation
from pysem.multilevel.quadrature import QuadratureRule
from pysem.multilevel.subjects import Subjects
from pysem.multilevel.truncation import stable_ranges
from pysem.protocols import Evaluation

_ROWS = 20_000  # in one call of the kernel, about
_FAR = 8.0  # sds; a limit beyond this cuts nothing


class SubjectModes(NamedTuple):
    """-2LL is about 2 d' (slope + cross @ (common - self.common)) + d' precision d, with d = x - location."""

    location: np.ndarray  # (n, k)
    slope: np.ndarray  # (n, k)
    precision: np.ndarray  # (n, k, k)
    cross: np.ndarray  # (n, k, n_common)
    common: np.ndarray  # (n_common,)


class Integral(NamedTuple):
    """Each subject's -2LL and its gradient in the full vector, and its posterior as a mixture over the nodes."""

    value: np.ndarray  # (n,)
    gradient: np.ndarray  # (n, n_full)
    weights: np.ndarray  # (n_node, n)
    mean: np.ndarray  # (n_node, n, k) on the link scale
    root: np.ndarray  # (n_node, n, L, L) of the linear effects
    lost: float  # the largest share of a subject's rule that fell where it has no likelihood


def _times(matrices: Any, vectors: Any) -> Any:
    return anp.sum(matrices * vectors[..., None, :], axis=-1)


def _truncated(xi: np.ndarray, low: Any, high: Any) -> tuple[Any, Any]:
    """The same quantiles of a normal distribution that is cut to an interval, and the log of that interval's mass."""
    flip = np.where(getval(low) + getval(high) > 0, -1.0, 1.0)  # the lower tail keeps its digits
    low, high, xi = anp.minimum(flip * low, flip * high), anp.maximum(flip * low, flip * high), flip * xi
    mass = normal_cdf(high) - normal_cdf(low) + 1e-300
    below, above = normal_cdf(low) + ndtr(xi) * mass, normal_cdf(-high) + ndtr(-xi) * mass
    side = getval(below) < 0.5
    return flip * np.where(side, 1.0, -1.0) * normal_quantile(anp.where(side, below, above)), anp.log(mass)


def approximation(common: Any, mu: Any, J: Any, modes: SubjectModes) -> tuple[Any, Any]:
    """The mean and the lower root of the covariance of z that the modes imply. J is root[:, :, :N]."""
    slope = modes.slope + _times(modes.precision, mu - modes.location) + _times(modes.cross, common - modes.common)
    Jt = anp.swapaxes(J, 1, 2)
    cov = inv(np.eye(J.shape[2]) + anp.matmul(Jt, anp.matmul(modes.precision, J)))
    return -_times(cov, _times(Jt, slope)), chol(cov)


class AdaptiveQuadrature:
    """`numbers` are its subjects, and `effects` theirs in the order of the factors; the last `n_linear` are linear."""

    def __init__(
        self, subjects: Subjects, term_index: int, numbers: np.ndarray, order: np.ndarray, linear: np.ndarray
    ) -> None:
        self._term, self.population, self.numbers = subjects.shared[term_index], subjects.population, numbers
        population, term = self.population, self._term
        self._ranks = np.flatnonzero(subjects.members[numbers[0], order])
        self.effects, self.n = order[self._ranks], len(numbers)
        self.n_linear = int(np.isin(self.effects, linear).sum())
        self.n_nonlinear = len(self.effects) - self.n_linear
        self.links = [population.links[effect] for effect in self.effects]
        self.common = np.setdiff1d(term.parameters_used, population.median[self.effects])
        local = np.full(subjects.n, -1)
        local[numbers] = np.arange(self.n)
        self._subject, self._predictors = local[subjects.of_rows[term_index]], subjects.predictors[numbers]
        self._slopes_of = (population.beta[:, 1:] == self.effects).astype(float)  # (n_beta, k)
        ranges = stable_ranges(term, population, np.unique(term.rows.group[self._subject >= 0]))
        self._ranges = {j: ranges[effect] for j, effect in enumerate(self.effects) if effect in ranges}
        self.n_rows, self._conditionals = int((self._subject >= 0).sum()), dict[int, ConditionalLikelihood]()
        self._seeds = [subjects.seeds[number] for number in numbers]

    def cost(self, rule: QuadratureRule) -> float:
        """Of one evaluation, roughly in nanoseconds."""
        return len(rule.nodes) * self.n_rows * self._term.row_cost(self.n_linear)

    def conditional(self, n_node: int) -> ConditionalLikelihood:
        """For this many nodes, in equal turns. Their values are the effects' and then the common parameters'."""
        most = max(_ROWS // self.n_rows, 1)
        if (size := -(-n_node // -(-n_node // most))) not in self._conditionals:
            names = [self._term.parameters.names[i] for i in (*self.population.median[self.effects], *self.common)]
            linear = names[self.n_nonlinear : len(self.effects)]
            self._conditionals[size] = ConditionalLikelihood(
                self._term, self.population, self._subject, names, linear, size
            )
        return self._conditionals[size]

    def evaluate(self, common: np.ndarray, x: np.ndarray, root: np.ndarray, gradient: bool = True) -> Evaluation:
        """At locations x (n_node, n, k), with the linear effects' `root` (n, L, L), all on the link scale.

        The results start with (node, subject), and are inf and zeros where there is no likelihood.
        """
        conditional, (n_node, n, k) = self.conditional(len(x)), x.shape
        values, slopes = np.empty((n_node, n, k + len(common))), np.ones((n_node, n, k + len(common)))
        values[..., k:] = common
        for j, link in enumerate(self.links):
            values[..., j], slopes[..., j] = link.natural(x[..., j]), link.slope(x[..., j])
        scale, size = slopes[0, 0, self.n_nonlinear : k, None], conditional.n_node
        turns = [np.arange(start, start + size).clip(max=n_node - 1) for start in range(0, n_node, size)]
        roots = np.tile(root * scale, (size, 1, 1))
        chunks = [conditional.evaluate(values[turn].reshape(size * n, -1), roots, gradient) for turn in turns]
        parts = [np.concatenate(part)[: n_node * n] for part in zip(*chunks, strict=True)]
        value, moments, bar, root_bar = (part.reshape(n_node, n, *part.shape[1:]) for part in parts)
        bar = np.where(bar == 0, 0.0, bar * slopes)
        lost = ~np.isfinite(value + bar.sum(axis=2))
        value[lost], moments[lost], bar[lost], root_bar[lost] = np.inf, 0.0, 0.0, 0.0
        return Evaluation(value, moments / scale, bar, root_bar * scale)

    def prior(self, raw: Any, angles: Angles) -> tuple[Any, Any]:
        """mu (n, k) and root (n, k, k), from each subject's copy of the full vector with the medians linked."""
        population = self.population
        mu = raw[:, population.median[self.effects]]
        mu = mu + anp.dot(raw[:, population.beta[:, 0]] * self._predictors, self._slopes_of)
        return mu, angles.root(raw)[:, self._ranks[:, None], self._ranks] * raw[:, population.sd[self.effects], None]

    def _nodes(self, raw: Any, angles: Angles, modes: SubjectModes | None, rule: QuadratureRule) -> Any:
        """The locations, the linear effects' root, and the nodes' log weights."""
        N, (mu, root) = self.n_nonlinear, self.prior(raw, angles)
        if modes is None:
            return autograd.builtins.list([mu[None], root, 0.0 * raw[None, :, 0]])
        J, xi = root[:, :, :N], rule.for_subjects(self._seeds)
        centre, spread = approximation(raw[:, self.common], mu, J, modes)
        log_weights = rule.log_weights[:, None] + anp.sum(anp.log(spread[:, range(N), range(N)]), axis=1)
        middle, reach = mu + _times(J, centre), anp.matmul(J, spread)
        for j, ends in self._ranges.items():  # one effect after another, each kept to where the subject is stable
            base, step = middle[:, j] + anp.sum(reach[:, j, :j] * xi[..., :j], axis=2), reach[:, j, j]
            step = anp.where(np.abs(getval(step)) < 1e-100, 1e-100, step)
            low, high = (anp.clip((end - base) / step, -40.0, 40.0) for end in ends.clip(-1e100, 1e100))
            if ((np.minimum(getval(low), getval(high)) > -_FAR) | (np.maximum(getval(low), getval(high)) < _FAR)).any():
                moved, log_mass = _truncated(getval(xi)[..., j], low, high)
                xi, log_weights = xi + (moved - xi[..., j])[..., None] * np.eye(N)[j], log_weights + log_mass
        z = centre + anp.einsum("nij,knj->kni", spread, xi)
        log_weights = log_weights + 0.5 * anp.sum(xi * xi - z * z, axis=2)
        return autograd.builtins.list([mu + anp.einsum("nij,knj->kni", J, z), root[:, N:, N:], log_weights])

    def integrate(
        self, raw: np.ndarray, angles: Angles, modes: SubjectModes | None, rule: QuadratureRule, gradient: bool
    ) -> Integral:
        """At the full vector with the medians linked. There are no modes if every effect is linear."""
        by_subject = np.tile(raw, (self.n, 1))
        vjp, (x, root, log_weights) = make_vjp(lambda full: self._nodes(full, angles, modes, rule))(by_subject)
        out, k = self.evaluate(raw[self.common], x, root, gradient), len(self.effects)
        terms = log_weights - 0.5 * out.value
        total = logsumexp(terms, axis=0)
        weights, raw_bar = np.nan_to_num(np.exp(terms - total)), np.zeros((self.n, len(raw)))
        if gradient:
            weighted = out.values_bar * weights[..., None]
            raw_bar = vjp([weighted[..., :k], np.einsum("kn,knij->nij", weights, out.root_bar), -2 * weights])
            raw_bar[:, self.common] += weighted[..., k:].sum(axis=0)
        mean = x + np.pad(out.moments[..., 0], [(0, 0), (0, 0), (self.n_nonlinear, 0)])
        lost = float((np.exp(rule.log_weights) @ np.isinf(out.value)).max())
        return Integral(-2 * total, raw_bar, weights, mean, out.moments[..., 1:], lost)


def linear_last(population: NormalPopulation, linear: np.ndarray) -> np.ndarray:
    return np.argsort(np.isin(np.arange(len(population.labels)), linear), kind="stable")


def integrators_of(subjects: Subjects, linear: np.ndarray) -> list[AdaptiveQuadrature]:
    """The subjects by term and by which effects they have."""
    found, order = [], linear_last(subjects.population, linear)
    for i in range(len(subjects.shared)):
        numbers = np.arange(*subjects.offsets[i : i + 2])
        pattern = np.unique(subjects.members[numbers], axis=0, return_inverse=True)[1].ravel()
        found += [
            AdaptiveQuadrature(subjects, i, numbers[pattern == code], order, linear) for code in np.unique(pattern)
        ]
    return found
