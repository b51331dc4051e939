"""The Family of an observed column, and the matrix that holds its cells."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.errors import DataError, SpecificationError, listing, quietly, suggest
from pysem.families import DISTRIBUTIONS
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Part

_SPELLINGS = {"negbin": "negative_binomial", "nbinom": "negative_binomial", "t": "student_t", "normal": "gaussian"}
_MOST_CATEGORIES = 100


def word(name: str) -> str:
    """A column's name as part of a label."""
    return re.sub(r"\W", lambda sign: "_" if sign[0] in " ." else f"_{ord(sign[0]):x}", name)


class Family(Part):
    """The distribution of an observed column given its signal, C x + D u + intercept.

    `exposure`, `trials`, `thresholds`, `dispersion` and `df` take cells as in a `Matrix`: a number, a label,
    "data.column" or other text. The last three are free by default.

    Parameters
    ----------
    name : str
        One of "poisson", "negative_binomial", "bernoulli", "binomial", "gamma", "student_t", "ordinal" and "gaussian".
    link : str, optional
        For binary, binomial and ordinal columns, "logit" (the default) or "probit". The first two also take "cloglog".
    exposure : number or str, optional
        A factor that multiplies the mean of a count.
    trials : number or str, optional
        The number of trials, which a binomial needs.
    thresholds : list, optional
        The thresholds of an ordinal column, one fewer than its `categories`.
    dispersion : number or str, optional
        The variance is `mean + dispersion * mean ** 2` for a negative binomial, and `dispersion * mean ** 2` for a
        gamma. For Student's t it is the squared scale.
    df : number or str, optional
        The degrees of freedom of Student's t.
    categories : list of float, optional
        The values of an ordinal column, in rising order. By default they are the whole numbers that the data have.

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
        cells = {key: value for key, value in cells.items() if value is not None}
        for key in list(cells) if categories is None or name == "ordinal" else [*cells, "categories"]:
            if key not in allowed or name == "bernoulli":
                raise SpecificationError(f"The {name} family takes no `{key}`.")
        if name == "binomial" and trials is None:
            raise SpecificationError('A binomial needs its trials, as in Family("binomial", trials="data.n").')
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
        self._set(name=name, link=link or links[0], categories=codes, _cells=cells)
        self._set(_key=(name, self.link, codes, tuple(cells.items())))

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
    numbers = [pd.to_numeric(raw.astype(object), errors="coerce").mask(lambda x: x.isin(codes)) for raw in columns]
    found = np.unique(np.concatenate([np.zeros(0), *(values.to_numpy(float) for values in numbers)]))
    return found[np.isfinite(found)]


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


def family_matrix(family: Family, column: str, data: Data | None) -> Matrix | None:
    """A column of the family's cells; None while the number of thresholds cannot be told."""
    cells: dict[str, tuple[Any, ...]] = {}
    for key, argument in DISTRIBUTIONS[family.name].arguments.items():
        cell = family._cells.get(key)
        if argument.default and data is not None and cell in data._frame.columns and isinstance(cell, str):
            raise SpecificationError(
                f'{key}={cell!r} would be a free parameter. For the column, write {key}="data.{cell}".'
            )
        if key != "thresholds":
            default = f"{key}_{word(column)}" if argument.default is None else argument.default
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
