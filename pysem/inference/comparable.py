"""Whether two fits' likelihoods can be compared, and whether their test is on a boundary."""

from itertools import pairwise
from typing import Any

import numpy as np

from pysem.errors import SpecificationError, listing
from pysem.estimation.approximation import gap
from pysem.inference.solution import Solution
from pysem.objectives.ml import Likelihood
from pysem.protocols import LinearSeries, offering
from pysem.spec.matrix import Matrix


def _values(likelihood: Likelihood) -> np.ndarray:
    """Every observed number, sorted, so that neither the order of rows nor wide against long form matters."""
    parts: list[Any] = []
    for term in likelihood.terms:
        moments = term.moments
        parts += [term.rows.y[term.rows.seen]] if moments is None else [moments.cov.ravel(), [moments.n]]
        if moments is not None and moments.means is not None:
            parts.append(moments.means)
    return np.sort(np.concatenate(parts))


def _records(likelihood: Likelihood) -> np.ndarray | None:
    """The rows with data, sorted, with their columns in order of name; None unless all groups have the same ones."""
    if len({frozenset(term.form.observed) for term in likelihood.terms}) > 1:
        return None
    y = np.vstack([t.rows.y[t.rows.seen.any(axis=1)][:, np.argsort(t.form.observed)] for t in likelihood.terms])
    return y[np.lexsort(y.T)]


def _series(likelihood: Likelihood) -> list[bytes]:
    """Each series' rows with data, in time order, as a string; none unless every group is a time series."""
    found = []
    for term in likelihood.terms:
        if term.form.timing == "none":
            return []
        y, used = np.nan_to_num(np.sort(term.rows.y, axis=1).astype(np.float32)), np.any(term.rows.seen, axis=1)
        found += [y[first:stop][used[first:stop]].tobytes() for first, stop in pairwise(term.rows.starts)]
    return sorted(found)


def _same_data(a: Likelihood, b: Likelihood) -> bool:
    first, second = _values(a), _values(b)
    if first.shape != second.shape or not np.allclose(first, second, rtol=1e-12, atol=0):
        return False
    series = _series(a), _series(b)
    if all(series) and sorted(map(len, series[0])) == sorted(map(len, series[1])) and series[0] != series[1]:
        return False  # the same rows in another order
    rows = [_records(likelihood) for likelihood in (a, b)]
    if rows[0] is None or rows[1] is None or set(a.terms[0].form.observed) != set(b.terms[0].form.observed):
        return True
    return rows[0].shape == rows[1].shape and np.allclose(rows[0], rows[1], rtol=1e-12, atol=0, equal_nan=True)


def _diffuse_part(likelihood: Likelihood, theta: np.ndarray) -> np.ndarray:
    """`LinearSeries.diffuse_reach`, over all terms."""
    out = np.zeros(3)
    for term in likelihood.terms:
        if isinstance(term, LinearSeries) and "diffuse" in term.kinds:
            out += term.diffuse_reach(theta)
        else:
            out[2] += np.nansum(term.rows.y**2)
    return out


def _diffuse_difference(a: Solution, b: Solution) -> str | None:
    marginal = [any(term.marginal for term in offering(s.likelihood.terms, LinearSeries)) for s in (a, b)]
    here, there = (_diffuse_part(s.likelihood, s.theta) for s in (a, b))
    if here[0] != there[0]:
        return f"one sets aside {here[0]:.0f} observations for its diffuse states and the other {there[0]:.0f}"
    if marginal[0] != marginal[1]:
        return "one has the marginal likelihood and the other Durbin and Koopman's"
    fixed = all(
        np.allclose(_diffuse_part(s.likelihood, s.likelihood.table.probes[0]), part, rtol=1e-9)
        for s, part in ((a, here), (b, there))
    )
    if here[0] and fixed and not np.allclose(here, there, rtol=1e-7):
        return "their diffuse states reach the data in different ways, or on different scales"
    return None


def _check_laplace(rough: Solution, other: Solution) -> None:
    """A Laplace approximation stands beside a better one only where it is accurate."""
    if not abs(change := gap(rough.likelihood, rough.estimate, "ep")) < 0.5:
        raise SpecificationError(
            f"Only {rough.name!r} was fitted by the Laplace approximation, whose -2LL is off by about "
            f"{abs(change):.2g} there, so it cannot be compared with {other.name!r}. Fit both with the same "
            "`approximation` and `importance`."
        )


def check_comparable(a: Solution, b: Solution) -> None:
    """Refuse fits whose -2LL are not on one scale."""
    pair = f"{a.likelihood.name!r} and {b.likelihood.name!r}"
    if a.estimate.estimator != b.estimate.estimator:
        raise SpecificationError(
            f"{pair} were fitted by {a.estimate.estimator!r} and {b.estimate.estimator!r}. Fit both by one estimator."
        )
    weights = [
        np.sort(np.concatenate([t.rows.row_weights[t.rows.seen.nonzero()[0]] for t in s.likelihood.terms]))
        for s in (a, b)
    ]
    if weights[0].shape == weights[1].shape and not np.allclose(weights[0], weights[1]):
        raise SpecificationError(f"{pair} have different sampling weights, so they cannot be compared.")
    if not _same_data(a.likelihood, b.likelihood):
        sizes = a.likelihood.n_statistics, b.likelihood.n_statistics
        detail = f"{sizes[0]} and {sizes[1]} observed values" if sizes[0] != sizes[1] else "the observed values differ"
        raise SpecificationError(
            f"{pair} were fitted to different data ({detail}), so their likelihoods cannot be compared. Give both "
            "the same rows and the same `observed` columns."
        )
    counted = [
        {
            t.form.observed[j]
            for t in s.likelihood.terms
            for j, distribution in t.form.distributions.items()
            if distribution.discrete or distribution.atoms
        }
        for s in (a, b)
    ]
    if counted[0] != counted[1]:
        raise SpecificationError(
            f"Of {pair}, one has a probability for {listing(sorted(counted[0] ^ counted[1]))} and the other a "
            "density, so their likelihoods cannot be compared."
        )
    if (
        a.objective.approximate
        and b.objective.approximate
        and (a.estimate.method == "laplace") != (b.estimate.method == "laplace")
    ):
        _check_laplace(*((a, b) if a.estimate.method == "laplace" else (b, a)))
    if difference := _diffuse_difference(a, b):
        raise SpecificationError(
            f"The diffuse starts of {pair} cannot be compared: {difference}. Give both the same diffuse states with "
            "`initial`, scaled by a fixed loading, or give both x0 and P0."
        )


def _degenerate(small: Solution, large: Solution, values: dict[str, float]) -> list[str]:
    """What a constraint holds on a bound or at a variance of 0, and what has no first-order effect under the null,
    as a path that enters squared has none at 0.
    """
    table, curvature = large.table, large.estimate.optimum.curvature
    if curvature is None or not set(table.names) <= set(values):
        return []
    null = np.array([values[name] for name in table.names])
    tested = np.array([name not in small.table.free for name in table.names])
    sizes = [np.linalg.norm(large.likelihood.information_root(null), axis=0), curvature.scale]
    flagged = tested & (sizes[0] < 1e-8 * sizes[1]) & ~np.isin(table.names, large.structure.population.added)
    if small.estimate.n_equalities > large.estimate.n_equalities:
        is_variance = np.isin(table.names, large.structure.variance_labels)
        lower = np.where(is_variance, np.maximum(table.lower, 0), table.lower)
        flagged |= (np.minimum(np.abs(null - lower), table.upper - null) * curvature.scale < 1e-5) & ~curvature.at_bound
    return [name for name, flag in zip(table.names, flagged, strict=True) if flag]


def on_boundary(small: Solution, large: Solution) -> list[str]:
    """What the smaller model holds at the edge of the larger one's range: a bound, or a variance of 0."""
    found, table, theirs = [], large.table, small.table
    values = dict(zip(theirs.names, small.theta, strict=True))  # the smaller model in the larger one's terms
    scopes = small.structure.scopes
    variances = large.structure.variance_labels
    for name, entry in table.free.items():
        if name in theirs.free:
            continue
        value, place = theirs.fixed[name].value if name in theirs.fixed else None, next(iter(entry.places), None)
        if place is not None and value is None:
            scope = scopes.get(place.scope.name) or next(iter(scopes.values()))
            other = (scope.find(place.matrix.name) or (None, None))[1]
            if isinstance(other, Matrix) and other.shape == place.matrix.shape:
                cell = other._cells[place.row * other.shape[1] + place.col]
                value = None if cell.free or cell.formula else cell.value
            elif isinstance(other, Matrix) and max(other.shape) < max(place.matrix.shape):  # a state or factor is gone
                value = 0.0
        if value is None and name in large.structure.population.added and not name.startswith("cor_"):
            value = 0.0  # the effect does not vary, or has no such predictor
        if value is not None:
            values[name] = value
            if value <= entry.lower or value >= entry.upper or (name in variances and value == 0):
                found.append(name)
    if not found:
        found = _degenerate(small, large, values)
    if not found and len(small.likelihood.terms) == len(large.likelihood.terms):  # a variance that an algebra makes 0
        for inner, outer in zip(small.likelihood.terms, large.likelihood.terms, strict=True):
            for role in (
                inner.form.matrix_roles.covariances.keys() & inner.roles.nodes.keys() & outer.roles.nodes.keys()
            ):
                if inner.roles[role].shape == outer.roles[role].shape:
                    freed = np.diag(~inner.nonzero(role) & ~outer.fixed(role))
                    found += [outer.cell(role, 0, i, i) for i in np.flatnonzero(freed).tolist()]
    return found
