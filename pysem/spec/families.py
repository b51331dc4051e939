"""The Family of an observed column, and the matrix that holds its cells."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.errors import DataError, SpecificationError, listing, quietly, suggest
from pysem.families import DISTRIBUTIONS
from pysem.families.base import ResponseDistribution
from pysem.families.bounded import NEVER, InflatedCensored
from pysem.families.cut import Clipped
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Part

_SPELLINGS = {"negbin": "negative_binomial", "nbinom": "negative_binomial", "t": "student_t", "normal": "gaussian"}
_MOST_CATEGORIES, MOST_ORDERED = 100, 23
_ORDINAL, _LIMITS = ("ordinal", "ordered"), ("lower", "upper")


def word(name: str) -> str:
    """A column's name as part of a label."""
    return re.sub(r"\W", lambda sign: "_" if sign[0] in " ." else f"_{ord(sign[0]):x}", name)


def _check_limits(name: str, cells: Mapping[str, Any]) -> None:
    limits = {key: cells[key] for key in ("lower", "upper") if key in cells}
    if name == "censored" and "lower" not in limits and ("zero" in cells or not limits):
        raise SpecificationError(
            'A censored column needs its floor or its ceiling, as in Family("censored", lower=0, upper=100). An '
            "inflated one needs its floor."
        )
    for key, limit in limits.items():
        if not (
            limit.startswith("data") if isinstance(limit, str) else isinstance(limit, Real) and math.isfinite(limit)
        ):
            raise SpecificationError(f'`{key}` is {limit!r}. Give a finite number, or a column as in "data.floor".')
    ends = [limits.get(key, getattr(DISTRIBUTIONS.get(name), "arguments", {}).get(key, [0])[0]) for key in _LIMITS]
    if limits and all(isinstance(end, Real) for end in ends) and ends[0] >= ends[1]:
        raise SpecificationError(f"`lower` must be below `upper`, but they are {ends[0]:g} and {ends[1]:g}.")


class Family(Part):
    """The distribution of an observed column given its signal, C x + D u + intercept.

    All arguments but `name`, `link` and `categories` take cells as in a `Matrix`: a number, a label, "data.column" or
    other text. `thresholds`, `dispersion`, `df`, `zero` and `coupling` are free by default.

    Parameters
    ----------
    name : str
        One of "poisson", "negative_binomial", "bernoulli", "binomial", "gamma", "student_t", "ordinal", "ordered",
        "censored", "two_part", "zero_inflated_poisson", "beta" and "gaussian". An "ordered" column is its signal plus
        its Gaussian error, cut at the thresholds, as with `ordered=` in `Model.from_syntax`.
    link : str, optional
        For binary, binomial and ordinal columns, "logit" (the default) or "probit". The first two also take "cloglog".
    exposure : number or str, optional
        A factor that multiplies the mean of a count.
    trials : number or str, optional
        The number of trials, which a binomial needs.
    thresholds : list, optional
        The thresholds of an ordinal column, one fewer than its `categories`. A beta column has two, for the ends of
        its scale.
    dispersion : number or str, optional
        The variance is `mean + dispersion * mean ** 2` for a negative binomial, and `dispersion * mean ** 2` for a
        gamma. For Student's t it is the squared scale. For a censored column it is the variance of the error; with 0,
        the model's own noises take its place. It is the variance of a two-part column's log, and the inverse of a beta
        column's precision.
    df : number or str, optional
        The degrees of freedom of Student's t.
    categories : list of float, optional
        The values of an ordinal column, in rising order. By default they are the whole numbers that the data have.
    lower : number or str, optional
        The floor of a censored column, or the lower end of a beta column's scale, which is 0 by default.
    upper : number or str, optional
        The ceiling of a censored column, or the upper end of a beta column's scale, which is 1 by default.
    zero : number or str, optional
        The log odds of a zero in a two-part column, or of an extra one in a zero-inflated count. If a censored column
        is given one, its floor is inflated likewise.
    coupling : number or str, optional
        How far the log odds of a zero in a two-part column rise with its signal.

    Examples
    --------
    >>> vans = ps.Data(ps.datasets.load("van_drivers"))
    >>> model = ps.templates.structural(vans, "killed", family=ps.Family("poisson"))
    >>> model.fit().params.round(4).to_dict()
    {'level_variance': 0.0009}
    """

    name: str
    link: str | None
    categories: tuple[float, ...] | None
    _cells: dict[str, Any]

    def __init__(
        self,
        name: str,
        *,
        link: str | None = None,
        exposure: Any = None,
        trials: Any = None,
        thresholds: Sequence[Any] | None = None,
        dispersion: Any = None,
        df: Any = None,
        categories: Sequence[float] | None = None,
        lower: Any = None,
        upper: Any = None,
        zero: Any = None,
        coupling: Any = None,
    ) -> None:
        known = [*DISTRIBUTIONS, "gaussian"]
        if not isinstance(name, str) or (name := _SPELLINGS.get(name, name)) not in known:
            raise SpecificationError(f"There is no family {name!r}.{suggest(name, known)} There are: {listing(known)}.")
        links, allowed = (
            (("identity",), {}) if name == "gaussian" else (DISTRIBUTIONS[name].links, DISTRIBUTIONS[name].arguments)
        )
        if link is not None and link not in links:
            raise SpecificationError(f"The {name} family has no link {link!r}. It has: {listing(links)}.")
        cells = {"exposure": exposure, "trials": trials, "thresholds": thresholds, "dispersion": dispersion, "df": df}
        cells |= {"lower": lower, "upper": upper, "zero": zero, "coupling": coupling}
        cells = {key: value for key, value in cells.items() if value is not None}
        for key in list(cells) if categories is None or name in _ORDINAL else [*cells, "categories"]:
            if (key not in allowed or name == "bernoulli") and (name, key) != ("beta", "thresholds"):
                raise SpecificationError(f"The {name} family takes no `{key}`.")
        if name == "binomial" and trials is None:
            raise SpecificationError('A binomial needs its trials, as in Family("binomial", trials="data.n").')
        _check_limits(name, cells)
        if thresholds is not None:
            cells["thresholds"] = tuple(thresholds) if pd.api.types.is_list_like(thresholds) else (thresholds,)
        for key, value in cells.items():
            if not all(isinstance(cell, Real | str) for cell in (value if key == "thresholds" else [value]) or [None]):
                raise SpecificationError(f'`{key}` is {value!r}. Give a number, a label or text such as "data.n".')
        codes = None if categories is None else tuple(categories) if pd.api.types.is_list_like(categories) else ()
        if codes is not None and not (
            len(codes) > 1 and all(isinstance(c, Real) for c in codes) and (np.diff(codes) > 0).all()
        ):
            raise SpecificationError(
                f"`categories` must list at least two numbers, in rising order, not {categories!r}."
            )
        if codes and thresholds is not None and len(cells["thresholds"]) != len(codes) - 1:
            raise SpecificationError(f"{len(codes)} categories need {len(codes) - 1} thresholds.")
        if name == "beta" and len(cells.get("thresholds", "ab")) != 2:
            raise SpecificationError("A beta column has two thresholds: one for each end of its scale.")
        self._set(name=name, link=link or links[0], categories=codes, _cells=cells)
        self._set(_key=(name, self.link, codes, tuple(cells.items())))

    @property
    def _is_ordinal(self) -> bool:
        return self.name in _ORDINAL

    @property
    def _distribution(self) -> type[ResponseDistribution]:
        if self.name == "censored" and "zero" in self._cells:
            return InflatedCensored
        return Clipped if self.name == "censored" and self._cells.get("dispersion") == 0 else DISTRIBUTIONS[self.name]

    def _with(self, categories: Any = None, **cells: Any) -> "Family":
        return Family(self.name, link=self.link, categories=categories or self.categories, **self._cells | cells)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        link = None if self.name == "gaussian" or self.link == DISTRIBUTIONS[self.name].links[0] else self.link
        settings = {"link": link, **self._cells, "categories": self.categories}
        given = "".join(f", {key}={value!r}" for key, value in settings.items() if value is not None)
        return f"Family({self.name!r}{given})"


def checked_families(families: Any, observed: Sequence[str]) -> tuple[tuple[str, Family], ...] | None:
    """The columns that are not Gaussian, in the order of `observed`."""
    if not isinstance(families, Mapping | None):
        raise SpecificationError('`families` gives a family for each column, as in {"count": "poisson"}.')
    if unknown := [column for column in families or {} if column not in observed]:
        column = unknown[0]
        raise SpecificationError(f"`families` names {column!r}, which is not in `observed`.{suggest(column, observed)}")
    given = {c: family if isinstance(family, Family) else Family(family) for c, family in (families or {}).items()}
    return tuple((c, given[c]) for c in observed if c in given and given[c].name != "gaussian") or None


def matrix_name(column: str) -> str:
    return f"family_{word(column)}"


def values_of(column: str, datas: Sequence[Data | None]) -> np.ndarray:
    """The distinct numbers in a column, as far as it can be read."""
    columns = [d._frame[column] for d in datas if d is not None and list(d._frame.columns).count(column) == 1]
    codes = [code for d in datas if d is not None for code in d._missing]
    distinct = [pd.Series(raw.unique()) if raw.dtype.kind in "fiub" else raw for raw in columns]
    numbers = [pd.to_numeric(raw.astype(object), errors="coerce").to_numpy(float) for raw in distinct]
    found = np.unique(np.concatenate([np.zeros(0), *numbers]))
    return found[np.isfinite(found) & ~np.isin(found, [code for code in codes if not isinstance(code, str)])]


def check_few_categories(column: str, values: np.ndarray) -> None:
    if len(values) > MOST_ORDERED:
        raise DataError(
            f"Column {column!r} has {len(values)} different values, which is too many for an ordinal column: each "
            "needs a threshold of its own. Treat it as continuous, or merge its values into a few "
            'categories. For a slider, see Family("censored") and Family("beta").'
        )


def categories_of(family: Family, column: str, n_thresholds: int | None, values: np.ndarray) -> np.ndarray:
    """The codes of an ordinal column that has these `values`. Without any, they count from 1."""
    if family.categories is not None:
        return np.array(family.categories, float)
    if n_thresholds is not None and len(values) in (0, n_thresholds + 1):
        return values if len(values) else np.arange(1.0, n_thresholds + 2)
    span = values[-1] - values[0] + 1 if len(values) else 0
    if not 2 <= span <= _MOST_CATEGORIES or (values % 1).any() or span - 1 > (n_thresholds or span):
        held = f"has the values {listing(f'{value:g}' for value in values)}" if len(values) else "has no values"
        wanted = "a short run of whole numbers"
        if n_thresholds is not None:
            wanted = f"{n_thresholds + 1} categories for its thresholds"
        raise (DataError if len(values) else SpecificationError)(
            f"The ordinal column {column!r} {held}, but needs {wanted}. Check its coding, or give the `categories`."
        )
    if n_thresholds is None:
        return values[0] + np.arange(span)
    from_one = n_thresholds != span - 1 and values[0] >= 1 and values[-1] <= n_thresholds + 1
    return (1.0 if from_one else values[0]) + np.arange(n_thresholds + 1)


def _end_threshold(family: Family, key: str, label: Any, values: np.ndarray) -> Any:
    """Of a beta column. An end that the data never reach has no probability."""
    end = int(key[-1]) - 1
    if "thresholds" in family._cells:
        return family._cells["thresholds"][end]
    limit = family._cells.get(_LIMITS[end], end)
    return label if isinstance(limit, str) or limit in values else NEVER * (2 * end - 1)


def family_matrix(family: Family, column: str, data: Data | None) -> Matrix | None:
    """A column of the family's cells; None while the number of thresholds cannot be told."""
    cells: dict[str, tuple[Any, ...]] = {}
    for key, argument in family._distribution.arguments.items():
        cell = family._cells.get(key)
        if argument.default and data is not None and cell in data._frame.columns and isinstance(cell, str):
            raise SpecificationError(
                f'{key}={cell!r} would be a free parameter. For the column, write {key}="data.{cell}".'
            )
        if key != "thresholds":
            default = f"{key}_{word(column)}" if argument.default is None else argument.default
            default = _end_threshold(family, key, default, values_of(column, [data])) if key[-1].isdigit() else default
            cells[key] = (family._cells.get(key, default), argument.lower, argument.upper)
            continue
        given, values = family._cells.get(key), values_of(column, [data])
        if given is None and family.categories is None and not len(values):
            return None
        given = given or [
            f"threshold{k}_{word(column)}" for k in range(1, len(categories_of(family, column, None, values)))
        ]
        cells |= {f"threshold{k}": (cell, None, None) for k, cell in enumerate(given, 1)}
    entries, lower, upper = ([[cell] for cell in part] for part in zip(*cells.values(), strict=True))
    with quietly():  # these bounds are for labels, and are not the user's
        return Matrix(matrix_name(column), entries, lower=lower, upper=upper, rows=list(cells))
