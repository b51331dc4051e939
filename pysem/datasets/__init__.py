"""Example data. `names()` lists them, `load(name)` gives a fresh DataFrame, and `describe(name)` gives its credit."""

from importlib import resources as _resources

import pandas as _pd

from pysem import errors as _errors

__all__ = ["describe", "load", "names"]

_OPENMX = "From the R package OpenMx 2.21.1, by the OpenMx Project, under the Apache License 2.0."
_TABLE = "A published table, as given in R's datasets package."
_MAP = "from, to. From the R package spData 2.2.1, by Bivand, Nowosad and Lovelace, under CC0."
_ABOUT = {
    "demo_one_factor": f"500 rows of five indicators x1 to x5 of one factor (demoOneFactor). {_OPENMX}",
    "diary": "Simulated: 30 people on up to 30 days. id, day, items of mood (cheerful, relaxed, content), stress.",
    "eire_borders": f"The 57 borders of the 26 counties of Ireland (Cliff and Ord 1973): {_MAP}",
    "growth": f"500 people measured five times, wide: x1 to x5 (myLongitudinalData). {_OPENMX}",
    "growth_long": f"The same people in long form: id, time (0 to 4), y (myLongitudinalData). {_OPENMX}",
    "lake_huron": f"The level of Lake Huron in feet, 1875 to 1972: year, level. Brockwell and Davis (1991). {_TABLE}",
    "nile": f"The Nile's annual flow at Aswan in 1e8 cubic metres, 1871 to 1970: year, flow. Cobb (1978). {_TABLE}",
    "north_carolina_borders": f"The 245 borders of the 100 counties of North Carolina: {_MAP}",
    "north_carolina_growth": (
        "Simulated from Example 6 of Ruiz-Cardenas, Krainski and Rue (2010), for those counties at 30 times: area, "
        "time, y."
    ),
    "sunspots": f"Sunspot numbers before their 2015 revision, 1700 to 1988: year, sunspots. Tong (1996). {_TABLE}",
    "uk_gas": f"UK gas use in million therms, 1960 to 1986: year, quarter, gas. Durbin and Koopman (2001). {_TABLE}",
    "van_drivers": (
        "Van drivers killed in Great Britain, 1969 to 1984: year, month, killed, and law (1 once seat belts were "
        f"compulsory). Harvey and Durbin (1986). {_TABLE}"
    ),
}


def names() -> list[str]:
    """List the example data sets.

    Returns
    -------
    list of str
        Their names, for `load` and `describe`.

    Examples
    --------
    >>> ps.datasets.names()[:2]
    ['demo_one_factor', 'diary']
    """
    return list(_ABOUT)


def describe(name: str) -> str:
    """Say what a data set holds, and whose it is.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str
        Its columns, its source and any licence.

    Examples
    --------
    >>> print(ps.datasets.describe("diary"))
    Simulated: 30 people on up to 30 days. id, day, items of mood (cheerful, relaxed, content), stress.
    """
    if name not in names():
        raise _errors.DataError(
            f"There is no data set {name!r}.{_errors.suggest(name, _ABOUT)} There are: {', '.join(_ABOUT)}."
        )
    return _ABOUT[name]


def load(name: str) -> _pd.DataFrame:
    """Load an example data set.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    DataFrame
        A fresh copy of the data.

    Examples
    --------
    >>> ps.datasets.load("nile").head(2)
       year  flow
    0  1871  1120
    1  1872  1160
    """
    describe(name)
    if name == "growth_long":
        y = load("growth").set_axis(range(5), axis=1).rename(index=lambda row: row + 1).stack()
        return y.rename_axis(["id", "time"]).reset_index(name="y")
    with (_resources.files(__name__) / f"{name}.csv").open("rb") as file:
        return _pd.read_csv(file)
