"""Dynamic models over the areas of a map (Vivar and Ferreira 2009)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.areas import read_neighbours
from pysem.data.source import Data
from pysem.data.table import Table
from pysem.data.time.reading import read_times
from pysem.errors import SpecificationError
from pysem.model import Model
from pysem.spec.areas import AreaStateSpace, Map
from pysem.spec.families import Family
from pysem.spec.hierarchy import Prior
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Parameter
from pysem.templates._arguments import anchored, choice, column_cell, names_of, one_name, regression, varying_state


def _padded(data: Data, area: str, time: str) -> Data:
    """With an empty row, after the others, for each area that has none at the first or the last time."""
    frame, times = data._frame, read_times(data._frame[time], time).reset_index(drop=True)
    ids, rows = frame[area].dropna().drop_duplicates(), []
    for end in dict.fromkeys([times.idxmin(), times.idxmax()] if times.notna().any() else []):
        absent = ids[~ids.isin(frame[area][(times == times[end]).to_numpy()])]
        if len(absent):
            rows.append(pd.DataFrame({area: absent.array, time: frame[time].iloc[[end] * len(absent)].array}))
    if not rows:
        return data
    added, whole = pd.concat(rows), frame.index.dtype.kind in "iu"
    added.index = pd.RangeIndex(len(added)) + frame.index.max() + 1 if whole else pd.Index(["added"] * len(added))
    return data._with_frame(pd.concat([frame, added]))


def _spreads(data: Data, columns: list[str], name: str) -> tuple[np.ndarray, np.ndarray]:
    """The sd of each column's changes within areas, and its root mean square."""
    values = pd.DataFrame(Table([data], [name], False).numbers(columns, "named in"))
    order = np.argsort(read_times(data._frame[data.time], str(data.time)).to_numpy(), kind="stable")
    changes = values.iloc[order].groupby(data._frame[data.subject].to_numpy()[order]).diff().std()
    return tuple(np.where(x > 0, x, 1.0) for x in (changes, np.sqrt((values**2).mean())))  # type: ignore[return-value]


def spatiotemporal(
    data: Data,
    observed: str,
    neighbours: Any,
    *,
    order: int = 1,
    covariates: Sequence[str] = (),
    varying: Sequence[str] = (),
    stationary: bool = False,
    field: str = "leroux",
    family: str | Family = "gaussian",
    name: str = "spatiotemporal",
) -> Model:
    """Build a model of one column over the areas of a map and over time.

    Each area has a `level` and, at `order` 2, a `slope`. Their noises, and a Gaussian column's `error`, are spatial
    fields with the precision `tau_<name>` and the spatial dependence `lambda_<name>`. In the paper's field, that of
    Vivar and Ferreira (2009), the dependence is `phi_<name>`.

    Parameters
    ----------
    data : Data
        The data, with the area as their `subject`, and a `time`.
    observed : str
        The column that is modelled.
    neighbours : DataFrame, array, mapping or path
        Which areas border on which: a table of pairs, an adjacency matrix, a mapping, or a CSV or GAL file.
    order : int
        1 for a level, and 2 for a level and a slope.
    covariates : list of str
        Columns with one constant coefficient.
    varying : list of str
        Columns whose coefficient is a state of each area, `<column>_effect`.
    stationary : bool
        Whether the level and the slope shrink by `rho_level` and `rho_slope` at each step, around an `intercept`.
    field : str
        Either "leroux", with the precision `tau ((1 - lambda) I + lambda (D - W))`; or "paper", with
        `tau (I - phi (D - W) / its largest eigenvalue)`, under which neighbours are negatively correlated.
    family : str or Family
        The distribution of the column.
    name : str
        The name of the model.

    Returns
    -------
    Model
        The model, which has not been fitted yet.

    Examples
    --------
    >>> counties = ps.Data(ps.datasets.load("north_carolina_growth"), subject="area", time="time")
    >>> model = ps.templates.spatiotemporal(counties, "y", ps.datasets.load("north_carolina_borders"))
    >>> list(model.parameter_table().index)
    ['lambda_level', 'lambda_error', 'tau_level', 'tau_error']
    """
    if not isinstance(data, Data) or data.subject is None or data.time is None:
        raise SpecificationError('spatiotemporal takes Data such as ps.Data(frame, subject="area", time="week").')
    observed, family = one_name(observed, "observed"), family if isinstance(family, Family) else Family(family)
    data = data._spelt([observed, *names_of(varying, "varying")])
    choice(order, "order", 1, 2)
    choice(stationary, "stationary", True, False)
    choice(field, "field", "leroux", "paper")
    varying, gaussian = names_of(varying, "varying"), family.name == "gaussian"
    trend = ["level", "slope"][:order]
    states = [*trend, *map(varying_state, varying)]
    if len(set(states)) < len(states):
        raise SpecificationError("A column in `varying` is named twice. Name each once.")
    A = np.eye(len(states)).astype(object)
    A[0, :order] = "rho_level" if stationary else 1.0
    A[1:order, 1:order] = "rho_slope" if stationary else 1.0
    changes, sizes = _spreads(data, [observed, *varying], name)
    sd = changes[0] if gaussian or family.name == "student_t" else 0.5
    noises = dict(zip(states, [sd] * order + list(sd / sizes[1:]), strict=True)) | ({"error": sd} if gaussian else {})
    share = "lambda" if field == "leroux" else "phi"
    shares = [*(f"{share}_{state}" for state in states), f"{share}_error" if gaussian else 0.0]
    shrinking = trend if stationary else []
    model = Model(
        name,
        Matrix("A", A, rows=states, cols=states),
        Matrix("C", [[1.0, *[0.0] * (order - 1), *map(column_cell, varying)]], rows=[observed], cols=states),
        Matrix("Q", [f"1 / tau_{state}" for state in states], kind="diag", rows=states, cols=states),
        [Matrix("R", "1 / tau_error")] if gaussian else [],
        Matrix("spatial", shares, rows=[*states, "error"]),
        [Matrix("intercept", "intercept")] if stationary and not family._is_ordinal else [],
        regression(names_of(covariates, "covariates")),
        [Parameter(f"tau_{noise}", float(4 / size**2), lower=0) for noise, size in noises.items()],
        [Parameter(f"{share}_{noise}", 0.5, lower=0, upper=1) for noise in noises],
        [Parameter(f"rho_{state}", 0.6, lower=-1, upper=1) for state in shrinking],
        [Prior(f"1 / sqrt(tau_{noise})", f"student_t(3, 0, {2.5 * size:.2g})") for noise, size in noises.items()],
        [Prior(f"{share}_{noise}", "uniform(0, 1)") for noise in noises],
        [Prior(f"rho_{state}", "uniform(-1, 1)") for state in shrinking],
        AreaStateSpace(
            [observed],
            map=Map(*read_neighbours(neighbours, data._frame[data.subject]), field),
            families={observed: family},
        ),
        _padded(data, str(data.subject), str(data.time)),
    )
    return model if stationary else anchored(model, observed)
