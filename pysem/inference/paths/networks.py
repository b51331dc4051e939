"""The temporal, contemporaneous and between-person networks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from pysem.errors import SpecificationError
from pysem.graph.written import written_parameters
from pysem.inference.paths.level import PathLevel
from pysem.inference.paths.tables import averaged, check_stable
from pysem.inference.paths.uncertainty import Uncertainty

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Networks:
    """Three networks among the variables that have dynamics, as `networks()` of a fit or a posterior returns them.

    Attributes
    ----------
    temporal : DataFrame
        The standardised effects over one step or unit of time, to the row from the column.
    contemporaneous : DataFrame
        The partial correlations of the innovations.
    between : DataFrame or None
        The partial correlations of the subjects' means. It is None unless those are random.
    edges : DataFrame
        A row for each edge, with `network`, `from`, `to`, `estimate`, `se`, `lower` and `upper`.

    Examples
    --------
    >>> var_fit.networks().contemporaneous.round(2)
              cheerful  stress
    cheerful      1.00   -0.23
    stress       -0.23    1.00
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
    check_stable(level, uncertainty)
    matrix, population = lagged[0].matrix, level.structure.population
    noisy = {path.target for path in level.paths if path.matrix.kind == "covariances" and path.target == path.source}
    states = np.array([row for row, variable in enumerate(matrix.rows) if variable in noisy], int)
    names, block = [level.variables[variable] for variable in matrix.rows[states]], (..., states[:, None], states)

    def within(thetas: Array, eta: Array | None) -> Array:
        sd = np.sqrt(level.variances(thetas, eta)[..., matrix.rows[states]])
        A, Q = level.values([matrix.node, level.form.roles["Q"]], thetas, eta)
        A = scipy.linalg.expm(A) if level.form.continuous else A
        both = A[block] * sd[..., None, :] / sd[..., :, None], _partial_correlations(Q[block])
        return np.hstack([averaged(part.reshape(*part.shape[:2], -1)) for part in both])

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
