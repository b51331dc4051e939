"""The standardised solution and R-squared, with a row for each path or variable as it was written."""

from typing import Any

import numpy as np
import pandas as pd

from pysem.display import PathTable
from pysem.errors import EstimationError, warn
from pysem.graph.nodes import parameters_of
from pysem.inference.paths.level import PathLevel
from pysem.inference.paths.uncertainty import Quantities, Uncertainty
from pysem.spec.parameters import ParameterTable
from pysem.spec.parts import LONG_RUN
from pysem.spec.text import Statement

Array = np.ndarray
_STD = {"estimate": "std", "se": "std_se", "lower": "std_lower", "upper": "std_upper"}
_UNSTABLE = 0.05  # the share of the subjects' draws that may be left out without a word


def averaged(values: Array) -> Array:
    """(n_draw, n, any) over the subjects, leaving out those whose dynamics are not stable, and so have no variance."""
    known = np.isfinite(values)
    return np.where(known, values, 0.0).sum(axis=1) / np.where(known.any(axis=1), known.sum(axis=1), np.nan)


def check_stable(level: PathLevel, uncertainty: Uncertainty) -> None:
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


def _summarised(uncertainty: Uncertainty, function: Quantities, of_subjects: bool, errors: bool) -> pd.DataFrame:
    if errors:
        return uncertainty.table(function, of_subjects)
    return pd.DataFrame({"estimate": uncertainty.estimate(function, of_subjects)}).assign(se=0, lower=0, upper=0)


def _as_stated(table: pd.DataFrame, level: PathLevel, uncertainty: Uncertainty) -> pd.DataFrame:
    """In the order of the text, with the paths that no matrix shows as they were written, such as those fixed at 0."""
    parameters, known, rows = level.structure.table, set(table["path"]), []
    theta = uncertainty.estimate(lambda thetas, _: thetas, False)
    for statement in level.statements.values():
        if statement.name not in known and statement.label not in parameters.names[parameters.n_estimated :]:
            value = value_of(statement, parameters, theta)
            std = dict.fromkeys(_STD.values(), 0.0 if value == 0 else np.nan)
            std = dict.fromkeys(std, 1.0) | {"std_se": 0.0} if statement.kind == "scales" else std
            place = {"model": level.model, "matrix": "", "row": -1, "col": -1, "level": level.name}
            name = statement.label or statement.name + level.suffix
            rows.append(place | std | {"name": name, "estimate": value, "path": statement.name})
    order = {statement.name: number for number, statement in enumerate(level.statements.values())}
    table = pd.concat([table, pd.DataFrame(rows)]) if rows else table
    return table.sort_values("path", key=lambda paths: paths.map(order), kind="stable")


def value_of(statement: Statement, parameters: ParameterTable, theta: Array) -> float:
    """NaN for a definition variable."""
    if statement.label in parameters.free:
        return theta[parameters.position[statement.label]]
    return parameters.fixed[statement.label].value if statement.label in parameters.fixed else statement.value


def _defined(levels: list[PathLevel], uncertainty: Uncertainty, errors: bool) -> pd.DataFrame | None:
    """As in lavaan, a definition is standardised by putting in the standardised value of each label's first path."""
    structure, places = levels[0].structure, dict[str, tuple[int, int]]()
    nodes = {name: node for name, node in structure.defined().items() if not name.startswith(LONG_RUN)}
    for i, level in enumerate(levels):
        places = {path.name: (i, j) for j, path in reversed(list(enumerate(level.paths)))} | places
    if not nodes:
        return None
    labels = {name: sorted(parameters_of([node])) or structure.table.names[:1] for name, node in nodes.items()}
    needed = {places[label][0] for own in labels.values() for label in own if label in places}

    def both(thetas: Array, eta: Array | None) -> Array:
        std = {i: averaged(levels[i].standardized(thetas, eta if len(levels[i].subjects) else None)[1]) for i in needed}
        raw, standard = [], []
        for name, node in nodes.items():
            values = {label: thetas[:, structure.table.position[label]] for label in labels[name]}
            raw.append(structure.over_rows(node, name, thetas[0], values)[:, 0, 0])
            values = {x: std[places[x][0]][:, places[x][1]] if x in places else np.nan * values[x] for x in values}
            standard.append(structure.over_rows(node, name, thetas[0], values)[:, 0, 0])
        return np.column_stack(raw + standard)

    found = _summarised(uncertainty, both, any(len(levels[i].subjects) for i in needed), errors)
    table = pd.DataFrame({"model": structure.tree.name, "matrix": ":=", "row": 0, "col": 0, "name": list(nodes)})
    return _joined(table, found).assign(path=table["name"], level="")


def _joined(table: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    """`found` has a row for each raw value, and then one for each standardised one."""
    std = found.iloc[len(table) :].rename(columns=_STD).reset_index(drop=True)
    return table.assign(estimate=found["estimate"][: len(table)]).join(std)


@np.errstate(all="ignore")
def path_table(levels: list[PathLevel], uncertainty: Uncertainty, errors: bool = True) -> pd.DataFrame:
    """See Fit.standardized. It is far quicker without `errors`."""
    tables = []
    for level in levels:
        check_stable(level, uncertainty)

        def both(thetas: Array, eta: Array | None, level: PathLevel = level) -> Array:
            return np.hstack(list(map(averaged, level.standardized(thetas, eta))))

        rows = [(level.model, level.matrix_name(path.matrix), path.row, path.col, path.name) for path in level.paths]
        table = pd.DataFrame(rows, columns=["model", "matrix", "row", "col", "name"])
        table = _joined(table, _summarised(uncertainty, both, bool(len(level.subjects)), errors))
        table = table.assign(path=[path.text for path in level.paths], level=level.name)
        tables.append(_as_stated(table, level, uncertainty) if level.statements else table)
    table = pd.concat([*tables, _defined(levels, uncertainty, errors)], ignore_index=True)
    return PathTable(table) if levels[0].structure.from_text else table


@np.errstate(all="ignore")
def r_squared(levels: list[PathLevel], uncertainty: Uncertainty) -> pd.Series:
    """See Fit.r_squared."""
    found: dict[str, float] = {}
    for level in levels:
        check_stable(level, uncertainty)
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
            return averaged(1 - left @ same / variances[..., same.argmax(axis=0)])

        within = {name for other in levels if other.name == "within" for name in other.variables}
        several = sum(other.name == level.name for other in levels) > 1
        for name, value in zip(names, uncertainty.estimate(explained, bool(len(level.subjects))), strict=True):
            name += level.suffix if name in within or name in found else ""
            found[f"{level.model}.{name}" if several else name] = value
    return pd.Series(found, dtype=float, name="r_squared")
