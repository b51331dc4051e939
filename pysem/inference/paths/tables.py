"""Standardised paths, explained variance and networks. With random dynamics each is the subjects' average."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from pysem.errors import EstimationError, SpecificationError, warn
from pysem.graph.written import written_parameters
from pysem.inference.paths.level import PathLevel
from pysem.inference.paths.uncertainty import Uncertainty

Array = np.ndarray
_UNSTABLE = 0.05  # the share of the subjects' draws that may be left out without a word


def _averaged(values: Array) -> Array:
    """(n_draw, n, any) over the subjects, leaving out those whose dynamics are not stable, and so have no variance."""
    known = np.isfinite(values)
    return np.where(known, values, 0.0).sum(axis=1) / np.where(known.any(axis=1), known.sum(axis=1), np.nan)


def _check_stable(level: PathLevel, uncertainty: Uncertainty) -> None:
    def unstable(thetas: Array, eta: Array | None) -> Array:
        return np.isnan(level.variances(thetas, eta)).any(axis=2).mean(axis=1, keepdims=True)

    if not level.dynamic:
        return
    if (share := uncertainty.estimate(unstable, bool(len(level.subjects))).item()) > 0.5:
        whose = (
            "Most subjects' dynamics are" if len(level.subjects) > 1 else f"The dynamics in model {level.model!r} are"
        )
        raise EstimationError(f"{whose} not stable, so the states have no variance to standardise by.")
    if share > _UNSTABLE:
        warn(f"Dynamics that are not stable have no variance, so {share:.0%} of the subjects' draws are left out.")


@np.errstate(all="ignore")
def path_table(levels: list[PathLevel], uncertainty: Uncertainty) -> pd.DataFrame:
    """See Fit.standardized."""
    tables = []
    for level in levels:
        _check_stable(level, uncertainty)

        def both(thetas: Array, eta: Array | None, level: PathLevel = level) -> Array:
            return np.hstack(list(map(_averaged, level.standardized(thetas, eta))))

        found, size = uncertainty.table(both, bool(len(level.subjects))), len(level.paths)
        names = [level.matrix_name(path.matrix) for path in level.paths]
        rows = [(level.model, name, p.row, p.col, p.name) for name, p in zip(names, level.paths, strict=True)]
        table, std = (
            pd.DataFrame(rows, columns=["model", "matrix", "row", "col", "name"]),
            found.iloc[size:].to_numpy().T,
        )
        columns = dict(zip(("std", "std_se", "std_lower", "std_upper"), std, strict=True))
        paths = [path.text for path in level.paths]
        tables.append(table.assign(estimate=found["estimate"][:size], **columns, path=paths, level=level.name))
    return pd.concat(tables, ignore_index=True)


@np.errstate(all="ignore")
def r_squared(levels: list[PathLevel], uncertainty: Uncertainty) -> pd.Series:
    """See Fit.r_squared."""
    found: dict[str, float] = {}
    for level in levels:
        _check_stable(level, uncertainty)
        targets = {level.variables[p.target] for p in level.paths if p.matrix.kind in ("paths", "lags", "effects")}
        residuals = [m for m in level.matrices if m.kind == "covariances" and m.role != "P0"]
        names = [name for name in dict.fromkeys(level.variables) if name in targets]

        def explained(
            thetas: Array, eta: Array | None, level: PathLevel = level, residuals: Any = residuals, names: Any = names
        ) -> Array:
            variances = level.variances(thetas, eta)
            nodes = [level.one_step_noise if level.form.continuous and m.role == "Q" else m.node for m in residuals]
            left = np.zeros(variances.shape)
            for matrix, stack in zip(residuals, level.values(nodes, thetas, eta), strict=True):
                left[..., matrix.rows] += np.diagonal(stack, axis1=2, axis2=3)
            same = np.array(level.variables)[:, None] == np.array(names, str)  # a column and its state are one variable
            return _averaged(1 - left @ same / variances[..., same.argmax(axis=0)])

        within = {name for other in levels if other.name == "within" for name in other.variables}
        several = sum(other.name == level.name for other in levels) > 1
        for name, value in zip(names, uncertainty.estimate(explained, bool(len(level.subjects))), strict=True):
            name += level.suffix if name in within or name in found else ""
            found[f"{level.model}.{name}" if several else name] = value
    return pd.Series(found, dtype=float, name="r_squared")


@dataclass(frozen=True, eq=False)
class Networks:
    """Three networks among the variables that have dynamics, each a square DataFrame.

    Attributes
    ----------
    temporal
        Standardised effects over one step or unit of time, to the row from the column.
    contemporaneous
        Partial correlations of the innovations.
    between
        Partial correlations of the subjects' means; None unless those are random.
    edges
        A row for each edge: network, from, to, estimate, se, lower, upper.
    """

    temporal: pd.DataFrame
    contemporaneous: pd.DataFrame
    between: pd.DataFrame | None
    edges: pd.DataFrame

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in ("temporal", "contemporaneous", "between")}
        return "\n\n".join(f"{name}\n{table.round(3)}" for name, table in shown.items() if table is not None)


def _partial_correlations(cov: Array) -> Array:
    sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    cor = cov / (sd[..., :, None] * sd[..., None, :])
    usable = np.isfinite(cor).all(axis=(-2, -1), keepdims=True)
    precision = np.linalg.inv(np.where(usable, cor, 0.0) + 1e-12 * np.eye(cor.shape[-1]))
    scale = np.sqrt(np.diagonal(precision, axis1=-2, axis2=-1))
    return np.where(usable, 2 * np.eye(cor.shape[-1]) - precision / (scale[..., :, None] * scale[..., None, :]), np.nan)


def _random_means(level: PathLevel, names: list[str]) -> dict[str, str]:
    """By variable, the random effect that is its mean."""
    labels, leaves = level.structure.population.labels, level.form.groups.variants.values()
    own = {name for leaf in leaves for name in leaf[level.group].names.values()}
    means = [
        (level.variables[i], name)
        for name, m, i, _ in written_parameters(level.form)
        if m.kind == "means" and m.role != "x0"
    ]
    found = {variable: name for variable, name in means if name in labels and name in own}
    return {name: found[name] for name in sorted(found, key=lambda name: [*names, name].index(name))}


@np.errstate(all="ignore")
def networks(levels: list[PathLevel], uncertainty: Uncertainty, of_one: bool, confidence: float) -> Networks:
    """See Fit.networks."""
    level = levels[0]
    if sum(other.name == "within" for other in levels) > 1:
        level.structure.member(None)  # which asks for the group
    if not (lagged := [path for path in level.paths if path.matrix.kind == "lags" and not path.matrix.moderator]):
        raise SpecificationError(f"Model {level.model!r} has no lags, so it has no networks.")
    _check_stable(level, uncertainty)
    matrix, population = lagged[0].matrix, level.structure.population
    noisy = {path.target for path in level.paths if path.matrix.kind == "covariances" and path.target == path.source}
    states = np.array([row for row, variable in enumerate(matrix.rows) if variable in noisy], int)
    names, block = [level.variables[variable] for variable in matrix.rows[states]], (..., states[:, None], states)

    def within(thetas: Array, eta: Array | None) -> Array:
        sd = np.sqrt(level.variances(thetas, eta)[..., matrix.rows[states]])
        A, Q = level.values([matrix.node, level.form.roles["Q"]], thetas, eta)
        A = scipy.linalg.expm(A) if level.form.continuous else A
        both = A[block] * sd[..., None, :] / sd[..., :, None], _partial_correlations(Q[block])
        return np.hstack([_averaged(part.reshape(*part.shape[:2], -1)) for part in both])

    def between(thetas: Array, eta: Array | None) -> Array:
        effects = np.ix_(*[[population.effect[label] for label in means.values()]] * 2)
        covs = np.array([population.covariance(population.full(theta))[1][effects] for theta in thetas])
        return _partial_correlations(covs).reshape(len(thetas), -1)

    found = uncertainty.table(within, bool(len(level.subjects)), confidence)
    tables = {
        "temporal": (names, found.iloc[: len(found) // 2]),
        "contemporaneous": (names, found.iloc[len(found) // 2 :]),
    }
    if len(means := {} if of_one else _random_means(level, names)) > 1:
        tables["between"] = list(means), uncertainty.table(between, False, confidence)
    squares, edges = {"between": None}, []
    for network, (nodes, table) in tables.items():
        n, directed = len(nodes), network == "temporal"
        axes = pd.Index(nodes, name="to" if directed else None), pd.Index(nodes, name="from" if directed else None)
        squares[network] = pd.DataFrame(table["estimate"].to_numpy().reshape(n, n), *axes)
        to, source = np.divmod(np.arange(n * n), n)
        ends = pd.DataFrame({"network": network, "from": np.array(nodes)[source], "to": np.array(nodes)[to]})
        edges.append(ends.join(table.reset_index(drop=True))[directed | (source < to)])
    return Networks(**squares, edges=pd.concat(edges, ignore_index=True))
