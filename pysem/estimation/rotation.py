"""The start of a model with exploratory factors: the unrotated optimum, turned to the criterion's least value.

The model's constraint holds wherever the criterion is stationary, so a search from anywhere else could end at a poor
rotation. Gradient projection (Jennrich 2001, 2002) from many starts finds the best.
"""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.linalg

from pysem.errors import EstimationError
from pysem.estimation.estimate import Estimate
from pysem.estimation.starts import Starts
from pysem.objectives.ml import Likelihood
from pysem.protocols import MomentStructure, offering
from pysem.spec.matrix import Matrix
from pysem.spec.parameters import with_fixed
from pysem.spec.scope import scopes_of
from pysem.spec.text import GEOMIN_EPSILON, Rotation
from pysem.spec.tree import Tree, without_parts

Array = np.ndarray
_STARTS, _STEPS = 50, 3000


def _criterion(method: str, Z: Array) -> tuple[Array, Array]:
    """Its value and gradient for each of a stack of loading matrices."""
    squares = Z**2
    if method == "geomin":
        products = np.exp(np.log(squares + GEOMIN_EPSILON).mean(axis=2, keepdims=True))
        return products.sum(axis=(1, 2)), 2 / Z.shape[2] * Z / (squares + GEOMIN_EPSILON) * products
    if method == "varimax":
        others = squares.mean(axis=1, keepdims=True) - squares
    else:
        others = squares.sum(axis=2, keepdims=True) - squares
    return (squares * others).sum(axis=(1, 2)) / 4, Z * others


def best_rotation(A: Array, method: str, orthogonal: bool) -> Array:
    """T with columns of length 1, for the loadings A inv(T') and the correlations T'T. All starts run side by side."""

    def projected(T: Array) -> tuple[Array, Array]:
        value, G = _criterion(method, Z := A @ (back := np.linalg.inv(T)).mT)
        G = -(Z.mT @ G @ back).mT
        return value, G - (T @ (T.mT @ G + G.mT @ T) / 2 if orthogonal else T * (T * G).sum(axis=1, keepdims=True))

    T = np.linalg.qr(np.random.default_rng(0).standard_normal((_STARTS, *[A.shape[1]] * 2)))[0]
    (value, G), length = projected(T), np.ones(_STARTS)
    for _ in range(_STEPS):
        squares = (G**2).sum(axis=(1, 2))
        if not ((squares > 1e-12) & (length > 1e-12)).any():
            break
        trial = T - length[:, None, None] * G
        trial = np.matmul(*np.linalg.svd(trial)[::2]) if orthogonal else trial / np.linalg.norm(trial, axis=1)[:, None]
        new, slopes = projected(trial)
        fell = new < value - 0.5 * length * squares
        T[fell], value[fell], G[fell], length = trial[fell], new[fell], slopes[fell], length * np.where(fell, 1.5, 0.5)
    return T[value.argmin()]


def rotated(A: Array, errors: Array, rotation: Rotation) -> tuple[Array, Array]:
    """The loadings and the correlations. As in lavaan, loadings are mostly positive, and the first factor is the one
    whose large loadings come first.
    """
    scale = np.sqrt(np.abs((A**2).sum(axis=1) + (0.0 if rotation.method == "varimax" else errors)))
    T = best_rotation(A / scale.clip(1e-150)[:, None], rotation.method, rotation.orthogonal)
    T = T * np.where(np.linalg.solve(T, A.T).sum(axis=1) < 0, -1, 1)
    sizes = np.abs(np.linalg.solve(T, A.T))
    T = T[:, np.argsort([np.flatnonzero(row >= 0.8 * row.max()).mean() for row in sizes], kind="stable")]
    return np.linalg.solve(T, A.T).T, T.T @ T


def _labels(tree: Tree, rotation: Rotation, part: str) -> Array:
    """Of the free cells; None elsewhere."""
    matrix = tree.named[f"{rotation.name}_{part}"]
    assert isinstance(matrix, Matrix)
    return np.array([cell.label if cell.free else None for cell in matrix._cells], object).reshape(matrix.shape)


def _by_label(labels: Array, values: Array) -> dict[str, float]:
    return {label: float(x) for label, x in zip(labels.ravel(), values.ravel(), strict=True) if label is not None}


def _unrotated_start(likelihood: Likelihood, rotation: Rotation) -> tuple[dict[str, float], dict[str, float]]:
    """From the principal axes: starts, and zeros that identify the factors, on the indicators that suit that best."""
    tree, (form, group) = likelihood.structure.tree, likelihood.structure.member(rotation.group)
    term = next(term for term in offering(likelihood.terms, MomentStructure) if term.form is form)
    labels, items = _labels(tree, rotation, "loadings"), getattr(tree.named[f"{rotation.name}_loadings"], "rows")  # noqa: B009
    cov = term.sample(group, columns=items).residual
    sd, size = np.sqrt(np.diag(cov)), labels.shape[1]
    unique = 1 / np.diag(np.linalg.inv(cor := cov / np.outer(sd, sd)))
    values, vectors = np.linalg.eigh(cor - np.diag(unique))
    axes = vectors[:, -size:] * np.sqrt(values[-size:].clip(0.05))
    turn, _, anchors = scipy.linalg.qr(axes.T, pivoting=True)
    starts = _by_label(labels, axes @ turn * sd[:, None])
    starts |= _by_label(_labels(tree, rotation, "errors"), (1 - (axes**2).sum(axis=1)).clip(0.1) * sd**2)
    zeros = [*labels[anchors[:size]][np.triu_indices(size, 1)], *_labels(tree, rotation, "cov").ravel()]
    return starts, {label: 0.0 for label in zeros if label is not None}


def _vector(likelihood: Likelihood, values: Mapping[str, float]) -> Array:
    stated = Starts(likelihood.table, likelihood.terms).stated
    return np.array([values.get(name, start) for name, start in zip(likelihood.table.names, stated, strict=True)])


def rotated_start(likelihood: Likelihood, fit: Callable[[Likelihood, Array, bool], Estimate]) -> Array:
    """`fit` takes a likelihood, a start, and whether that is a first guess."""
    tree = likelihood.structure.tree
    loose = without_parts(tree, [rotation.name for rotation in tree.rotations])

    def fitted(fixed: dict[str, float], start: dict[str, float], guess: bool) -> dict[str, float]:
        inner = Likelihood.of(with_fixed(loose, scopes_of(loose), fixed, list))
        result = fit(inner, _vector(inner, start), guess)
        if not np.isfinite(result.theta).all():
            raise EstimationError(f"The unrotated factors of {likelihood.name!r} could not be fitted. Try fewer.")
        return start | fixed | dict(zip(inner.table.names, result.theta.tolist(), strict=True))

    starts, zeros, turned = dict[str, float](), dict[str, float](), dict[str, float]()
    for rotation in tree.rotations:
        own = _unrotated_start(likelihood, rotation)
        starts, zeros = starts | own[0], zeros | own[1]
    values = fitted(zeros, starts, True)
    for rotation in tree.rotations:
        theta, structure = _vector(likelihood, values), likelihood.structure
        A, errors = (
            structure.function(structure.resolver.text(f"{rotation.name}_{part}", "a rotation"), part)(theta)
            for part in ("loadings", "errors")
        )
        if isinstance(flags := tree.named.get(f"{rotation.name}_scaled"), Matrix):  # these `errors` are scales
            scaled = np.array([cell.value > 0 for cell in flags._cells])
            errors[scaled] = errors[scaled] ** -2 - (A[scaled] ** 2).sum(axis=1, keepdims=True)
        for part, matrix in zip(("loadings", "cov"), rotated(A, errors[:, 0], rotation), strict=True):
            turned |= _by_label(_labels(tree, rotation, part), matrix)
    return _vector(likelihood, fitted(turned, values, False))  # whatever else involves the factors turns with them
