"""Each subject's mode, and the quadratic that stands in for its likelihood there; see adaptive_quadrature.py."""

from typing import NamedTuple, Protocol

import numpy as np

from pysem.autodiff.finite_differences import differences
from pysem.multilevel.adaptive_quadrature import SubjectModes, approximation
from pysem.protocols import Evaluation
from pysem.spec.links import Link

_STEP = 1e-5  # of the differences, in one subject's standard errors
_NEWTON = 60
_TRIES = 40  # for a start at which a subject has a likelihood


class Integrand(Protocol):
    """The likelihoods of `n` subjects; see `AdaptiveQuadrature`."""

    n: int
    n_nonlinear: int
    links: list[Link]

    def evaluate(self, common: np.ndarray, x: np.ndarray, root: np.ndarray, gradient: bool = True) -> Evaluation: ...


class LocalDerivatives(NamedTuple):
    """Each subject's -2LL, and half of its first and second derivatives, as in `SubjectModes`."""

    value: np.ndarray
    slope: np.ndarray
    precision: np.ndarray
    cross: np.ndarray


def local_derivatives(
    integrator: Integrand, common: np.ndarray, x: np.ndarray, root: np.ndarray, steps: np.ndarray
) -> LocalDerivatives:
    """At locations x (n, k), by differences of the gradient."""
    k = x.shape[1]

    def value_and_slope(points: np.ndarray) -> np.ndarray:
        out = integrator.evaluate(common, points, root)
        return np.concatenate([out.value[..., None], 0.5 * out.values_bar], axis=2)

    here, first, _ = differences(value_and_slope, x, np.diag(steps), central=False, stacked=True)
    value = np.where(np.isfinite(first[..., 0]).all(axis=0), here[:, 0], np.inf)
    change = np.where(np.isfinite(value)[:, None, None], first[..., 1:].transpose(1, 0, 2) / steps[:, None], 0.0)
    return LocalDerivatives(value, here[:, 1 : 1 + k], 0.5 * (change[..., :k] + change[..., :k].mT), change[..., k:])


def without_negative(precision: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The nearest matrices with no negative eigenvalue, in units of `scale`."""
    outer = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(precision * outer)
    used = np.abs(precision).sum(axis=2) > 0  # an effect that a subject's rows do not have stays at exactly 0
    return (vectors * values.clip(0)[:, None, :]) @ vectors.mT / outer * used[:, :, None] * used[:, None]


def _cross_for(precision: np.ndarray, here: LocalDerivatives, N: int) -> np.ndarray:
    """The share of `cross` that acts by shifting the linear effects (after the first N) follows a changed precision.

    Or else the nodes would move when an intercept merely makes up for the slope of an uncentred predictor.
    """
    linear_precision = here.precision[:, N:, N:]
    sd = np.sqrt(np.abs(np.diagonal(linear_precision, axis1=1, axis2=2)))[..., None].clip(1e-100)
    shifts = np.linalg.pinv(linear_precision / sd / sd.mT, rtol=1e-3, hermitian=True) @ (here.cross[:, N:] / sd) / sd
    return here.cross + (precision - here.precision)[..., N:] @ shifts


@np.errstate(all="ignore")
def find_modes(
    integrator: Integrand,
    common: np.ndarray,
    mu: np.ndarray,
    root: np.ndarray,
    earlier: SubjectModes | None,
    tolerance: float,
) -> SubjectModes | None:
    """By Newton's method in z, with a step length for each subject. None if one of them has no likelihood."""
    N, rng = integrator.n_nonlinear, np.random.default_rng(0)
    J, inner = root[:, :, :N], root[:, N:, N:]
    size = np.maximum(np.abs(mu).max(axis=0), np.linalg.norm(root[0], axis=1))
    size = np.where([link.linear for link in integrator.links], size, 1.0)
    steps, largest = _STEP * np.where(size > 0, size, 1.0), 10 * _STEP * np.maximum(size, 1.0)

    def measured(precision: np.ndarray) -> np.ndarray:
        return np.minimum(_STEP / np.sqrt(np.abs(np.diagonal(precision, axis1=1, axis2=2)).mean(axis=0)), largest)

    def penalised(z: np.ndarray) -> LocalDerivatives:
        found = local_derivatives(integrator, common, mu + (J @ z[..., None])[..., 0], inner, steps)
        return found._replace(value=found.value + (z * z).sum(axis=1))

    z = np.zeros((integrator.n, N))
    if earlier is not None:
        z, steps = approximation(common, mu, J, earlier)[0], measured(earlier.precision)
    for attempt in range(_TRIES):
        if not (lost := np.isinf((here := penalised(z)).value)).any():
            break
        z[lost] = rng.standard_normal(N) * 0.15 * attempt
    else:
        return None

    length = np.ones(integrator.n)
    for iteration in range(_NEWTON):
        gradient = z + (J.mT @ here.slope[..., None])[..., 0]
        values, vectors = np.linalg.eigh(np.eye(N) + J.mT @ here.precision @ J)
        move = -(vectors @ ((vectors.mT @ gradient[..., None]) / np.abs(values).clip(0.3)[..., None]))[..., 0]
        wanted = measured(here.precision)
        fitting = (np.abs(np.log10(wanted / steps)) < 2).all() or iteration > 2
        if not (active := -length * (move * gradient).sum(axis=1) > tolerance).any() and fitting:
            break
        steps, move = wanted, move * (length * active / np.linalg.norm(move, axis=1).clip(3.0) * 3.0)[:, None]
        there = penalised(z + move)
        better = there.value <= here.value + 1e-12 * np.abs(here.value)
        z = np.where(better[:, None], z + move, z)
        here = LocalDerivatives(*(np.where(better, new.T, old.T).T for new, old in zip(there, here, strict=True)))
        length = np.where(better, np.minimum(2 * length, 1.0), 0.2 * length)
    precision = without_negative(here.precision, np.maximum(np.linalg.norm(J[0], axis=1), 1e3 * steps))
    return SubjectModes(mu + (J @ z[..., None])[..., 0], here.slope, precision, _cross_for(precision, here, N), common)
