"""INLA from start to finish."""

import bisect
import itertools

import numpy as np
from scipy.special import ndtri

from pysem.bayes.draws import Draws, HyperIntegral, LinearPriors
from pysem.bayes.inla import design
from pysem.bayes.inla.hyper import HyperPosterior
from pysem.bayes.inla.latent import field_terms, linear_parameters
from pysem.bayes.inla.marginals import Marginals
from pysem.bayes.joint import Joint
from pysem.bayes.propriety import check_proper
from pysem.errors import listing
from pysem.estimation.invertibility import invertible, mirror_image
from pysem.families.predictive import Skewed, average
from pysem.optimize.descent import whitening
from pysem.optimize.problem import ConstrainedProblem, Point

DRAWS = 4000
_BUDGET = 1e10  # for the hyperparameters' marginals, in the units of `UnitLikelihood.cost`
_PREFERRED = 6.0  # in -2 log density: odds of 20
_BIASED = 0.1  # posterior sds


def _starts(joint: Joint) -> list[np.ndarray]:
    """The model's start, the automatic one, and the priors' medians, near which a vague prior can have its own mode."""
    found = [joint.within_priors(theta) for theta in (joint.starts.stated, joint.starts.automatic)]
    medians = found[1].copy()
    for position, prior in enumerate(joint.priors.scalar):
        if not prior.default and prior.lower > -np.inf and (median := prior.quantiles(np.array([0.5]))) is not None:
            medians[position] = median[0]
    return list({theta.tobytes(): theta for theta in (*found, medians)}.values())


def _modes(hyper: HyperPosterior, starts: list[np.ndarray]) -> list[Point]:
    """The best first. Mirror images of a moving average are left out, unless the priors clearly prefer one."""
    joint, modes = hyper.joint, list[Point]()

    def climb(theta: np.ndarray) -> None:
        if (mode := hyper.climb(joint.coordinates.of(theta)[hyper.positions])).value < np.inf:
            bisect.insort(modes, mode, key=lambda point: point.value)

    def natural(point: Point) -> np.ndarray:
        return hyper.natural(point.theta[None])[0][0]

    for theta in starts[: 3 if hyper.cost < 1e8 else 1]:
        climb(theta)
    for theta in itertools.islice(joint.starts.scattered(0), 30 if len(hyper.positions) else 0):
        if modes:
            break
        climb(joint.within_priors(theta))
    if not modes:
        reason = "a prior rules the values out, or the data do not determine a coefficient that has a flat prior"
        raise joint.no_start(starts[0], reason)
    if (mirror := mirror_image(joint.likelihood, natural(modes[0]))) is not None:
        climb(mirror)
    kept = [point for point in modes if invertible(joint.likelihood, natural(point))]
    return kept if kept and kept[0].value < modes[0].value + _PREFERRED else modes


def _root(hyper: HyperPosterior, mode: Point) -> np.ndarray:
    """Of the covariance that the curvature implies."""
    return np.sqrt(2) * whitening(hyper.curvature(mode), mode.theta, 1e-8) if len(mode.theta) else np.zeros((0, 0))


def _rule(hyper: HyperPosterior, mode: Point, root: np.ndarray) -> design.IntegrationDesign:
    def log_density(z: np.ndarray) -> np.ndarray:
        return hyper.log_density(mode.theta + z @ root.T)

    def possible(z: np.ndarray) -> np.ndarray:
        return hyper.possible(mode.theta + z @ root.T)

    d, one = len(root), np.ones(1)
    if not d:
        return design.IntegrationDesign(np.zeros((1, 0)), one, np.zeros((1, 0)), one, -0.5 * mode.value, "")
    if d <= 2:
        return design.grid(log_density, possible, d)
    least, most = max(256, 64 * d), 1024 if d <= 5 else 2048 if d <= 8 else 4096
    return design.adaptive(log_density, possible, d, 2 ** int(np.log2(min(max(_BUDGET / hyper.cost, least), most))))


def _with_quantiles(values: np.ndarray, grid: np.ndarray, cdf: np.ndarray) -> np.ndarray:
    """Evenly spaced quantiles of a distribution, in the order of `values`."""
    return np.interp((np.argsort(np.argsort(values, kind="stable")) + 0.5) / len(values), cdf, grid)


def _hyper_draws(
    hyper: HyperPosterior, rule: design.IntegrationDesign, mode: Point, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters, in a random order, and the point that each draw is nearest to."""
    levels = (np.arange(DRAWS) + 0.5) / DRAWS
    chosen = np.searchsorted(rule.dense_weights.cumsum(), levels).clip(max=len(rule.dense) - 1)
    z, dense = rule.dense[np.random.default_rng(0).permutation(chosen)], mode.theta + rule.dense @ root.T
    u = mode.theta + z @ root.T
    for j in range(0 if rule.edged else len(root)):  # this could move a draw over an edge
        weights = rule.dense_weights[order := np.argsort(dense[:, j])]
        u[:, j] = _with_quantiles(u[:, j], dense[order, j], weights.cumsum() - weights / 2)
    return hyper.natural(u)[0], ((rule.points**2).sum(axis=1) - 2 * z @ rule.points.T).argmin(axis=1)


def _field_draws(joint: Joint, nested: HyperIntegral, theta: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Fill in the coefficients of `theta`, and return the random effects.

    Each draw is from the normal distribution at its nearest point. The coefficients are then given their marginals.
    """
    subjects, population, rng = joint.subjects, joint.population, np.random.default_rng(1)
    slopes = population.slopes(np.zeros(len(population.labels))) if population.labels else np.ones(0)
    eta = np.tile(population.means(population.full(nested.points[0]), subjects.predictors), (DRAWS, 1, 1))
    for term in field_terms(joint):
        field, parts = (marginals := Marginals(term, subjects, nested)).field, []
        positions, k = nested.linear.positions[field.index], len(field.effects)
        for number, point in enumerate(nested.points if k or len(positions) else ()):
            given, rows = marginals.sites(number).given, np.flatnonzero(nearest == number)
            parts.append((point[positions] + given.beta, (given.beta_root**2).sum(axis=1)))
            noise = rng.standard_normal((len(rows), len(field.subjects), len(population.labels) + len(positions)))
            noise[..., len(population.labels) :] = noise[:, :1, len(population.labels) :]
            noise[1::2] = -noise[: len(rows) - 1 : 2]  # mirrored, so that means have little error
            theta[np.ix_(rows, positions)] = parts[-1][0] + noise[:, 0, len(population.labels) :] @ given.beta_root.T
            if k:
                moments, cells = given.effects()[:, :k], np.ix_(field.subjects, field.effects)
                moves = (moments[..., 0] + np.einsum("ijk,nik->nij", moments[..., 1:], noise)) / slopes[field.effects]
                means = population.means(population.full(point), subjects.predictors)
                eta[np.ix_(rows, field.subjects, field.effects)] = means[cells] + moves
        for j, position in enumerate(positions):
            mean, variance = np.array(parts)[:, :, j, None].transpose(1, 0, 2)
            marginal = Skewed(mean, variance, (marginals.skewness.beta + 0 * positions)[j])
            grid = np.unique(marginal.from_normal(ndtri(np.linspace(1e-5, 1 - 1e-5, 9))))
            grid = np.interp(np.linspace(0, len(grid) - 1, 2000), np.arange(len(grid)), grid)
            grid = np.union1d(grid, np.linspace(grid[0], grid[-1], 2000))
            cdf = average(nested.weights[:, None], marginal.cdf(grid))
            theta[:, position] = _with_quantiles(theta[:, position], grid, cdf)
    return eta


def _checked(
    joint: Joint, linear: LinearPriors, anchor: np.ndarray, mode: Point, root: np.ndarray
) -> tuple[HyperPosterior, float, float]:
    """By expectation propagation; how many sds that would move the mode; and what it adds to the log density there."""
    better = HyperPosterior(joint, linear, anchor, "ep")
    there = ConstrainedProblem(better).evaluate(mode.theta)
    return better, float(np.linalg.norm(0.5 * (there.gradient - mode.gradient) @ root)), (mode.value - there.value) / 2


def _other_modes(
    hyper: HyperPosterior, modes: list[Point], root: np.ndarray, rule: design.IntegrationDesign
) -> list[str]:
    for other in modes[1:]:
        z = np.linalg.solve(root, other.theta - modes[0].theta)
        missed = rule.dense_weights[rule.dense @ z > z @ z].sum() < 0.05 * np.exp(0.5 * (modes[0].value - other.value))
        if other.value < modes[0].value + 8 and missed:
            first, second = hyper.natural(np.array([modes[0].theta, other.theta]))[0]
            names = hyper.joint.likelihood.table.names
            i = hyper.positions[np.argmax(np.abs(root @ z) / np.linalg.norm(root, axis=1))]
            return [
                f"The posterior has a second mode, with {names[i]} near {second[i]:.3g} rather than {first[i]:.3g}, "
                "which is left out. Check the priors of the variances: a vague one on a precision can cause that."
            ]
    return []


@np.errstate(all="ignore")
def run_inla(joint: Joint) -> Draws:
    """See Model.inla."""
    linear, starts, likelihood = linear_parameters(joint), _starts(joint), joint.likelihood
    hyper = HyperPosterior(joint, linear, starts[0], "laplace")
    modes = _modes(hyper, starts)
    check_proper(likelihood, joint.subjects, joint.priors, hyper.natural(modes[0].theta[None])[0][0])
    root, gain, notes, cautions = _root(hyper, modes[0]), 0.0, list[str](), list[str]()
    if likelihood.approximate:
        better, shift, gain = _checked(joint, linear, starts[0], modes[0], root)
        if shift > _BIASED and likelihood.concave:
            hyper, modes, gain = better, [better.climb(modes[0].theta)], 0.0
            root = _root(hyper, modes[0])
            notes.append(
                f"Laplace's method is off by {shift:.1f} sds here, so expectation propagation takes its place."
            )
        elif not shift <= 2.5 * _BIASED:
            cautions.append(f"Laplace's method may be off by {shift:.1f} posterior sds in the hyperparameters.")
    rule = _rule(hyper, mode := modes[0], root)
    if (slope := float(np.linalg.norm(0.5 * mode.gradient @ root))) > 0.5:
        cautions.append(
            f"The search for the posterior's mode stopped {slope:.1f} sds short of it, so the result is doubtful."
        )
    if rule.trouble:
        cautions.append(
            f"The integral over the hyperparameters is doubtful: {rule.trouble}. Give them tighter priors"
            f"{'' if likelihood.approximate and any(t.dependent for t in likelihood.terms) else ', or use sample()'}."
        )
    names, order = np.array(likelihood.table.names), np.argsort(-rule.weights, kind="stable")
    rule = rule._replace(points=rule.points[order], weights=rule.weights[order])
    if len(root):
        notes.append(f"Hyperparameters: {listing(names[hyper.positions])}; integrated over by {rule.text}.")
    if len(linear.positions):
        notes.append(f"In the latent field: {listing(names[linear.positions])}.")
    evidence = gain + rule.log_integral + np.linalg.slogdet(root)[1] + hyper.log_constant(mode.theta)
    cautions += _other_modes(hyper, modes, root, rule)
    points = hyper.natural(mode.theta + rule.points @ root.T)[0]
    nested = HyperIntegral(linear, points, rule.weights, float(evidence), tuple(notes), tuple(cautions))
    theta, nearest = _hyper_draws(hyper, rule, mode, root)
    eta = _field_draws(joint, nested, theta, nearest)
    return Draws(method="inla", theta=theta[None], eta=eta[None], warmup=0, planned=(1, DRAWS), nested=nested)
