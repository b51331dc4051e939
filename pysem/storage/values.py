"""Single values and records as JSON. What JSON lacks is an object with one key, which names its kind."""

import dataclasses
import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pysem.bayes.draws import Draws, Linear, Nested, Remarks
from pysem.estimation.curvature import Curvature
from pysem.estimation.estimate import Estimate, Integration
from pysem.estimation.polish import Outcome
from pysem.estimation.surface import Point
from pysem.likelihood.cohort import Sites
from pysem.likelihood.problem import Counts
from pysem.storage.archive import Arrays

# The names and fields of these are part of the format: a change needs a new version, and a migration.
_RECORDS: dict[str, Any] = {
    "estimate": Estimate, "outcome": Outcome, "point": Point, "curvature": Curvature, "integration": Integration,
    "sites": Sites, "counts": Counts, "draws": Draws, "nested": Nested, "linear": Linear, "remarks": Remarks,
}  # fmt: skip
_OPTIONAL = {"n_redundant"}  # fields that are left out when they are 0
_NAMES = {kind: name for name, kind in _RECORDS.items()}

# In order, subclasses first: the type, how to write it, and how to read that.
_SCALARS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "na": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "nat": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "timestamp": (datetime.datetime | np.datetime64, lambda x: pd.Timestamp(x).isoformat(), pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (datetime.timedelta | np.timedelta64, lambda x: pd.Timedelta(x).value, pd.Timedelta),
    "period": (pd.Period, lambda x: [x.ordinal, x.freqstr], lambda x: pd.Period(ordinal=x[0], freq=x[1])),
    "interval": (pd.Interval, lambda x: [float(x.left), float(x.right), x.closed], lambda x: pd.Interval(*x)),
    "offset": (
        pd.offsets.BaseOffset,
        lambda x: [x.n, x.kwds] if type(x) is pd.DateOffset else x.freqstr,
        lambda x: pd.DateOffset(x[0], **x[1]) if isinstance(x, list) else pd.tseries.frequencies.to_offset(x),
    ),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
}


def encode(value: Any, arrays: Arrays) -> Any:
    """Raises TypeError for what has no form here."""
    value = value.item() if isinstance(value, np.generic) and value.dtype.kind not in "Mm" else value
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcMm":
        return {"array": arrays.add(value)}
    if type(value) in _NAMES:
        fields = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        fields = [field for field in fields if field not in _OPTIONAL or getattr(value, field)]
        return {_NAMES[type(value)]: {field: encode(getattr(value, field), arrays) for field in fields}}
    if isinstance(value, list | tuple):
        return (
            [encode(item, arrays) for item in value]
            if isinstance(value, list)
            else {"tuple": encode(list(value), arrays)}
        )
    if isinstance(value, dict):
        return {"mapping": encode(list(map(list, value.items())), arrays)}
    for name, (kind, write, _) in _SCALARS.items():
        if isinstance(value, kind):
            return {name: write(value)}
    raise TypeError(type(value).__name__)


def decode(value: Any, arrays: Arrays) -> Any:
    if not isinstance(value, dict):
        return [decode(item, arrays) for item in value] if isinstance(value, list) else value
    ((kind, content),) = value.items()
    if kind in _RECORDS:
        return _RECORDS[kind](**{field: decode(item, arrays) for field, item in content.items()})
    if kind in ("tuple", "mapping"):
        return (tuple if kind == "tuple" else dict)(decode(content, arrays))
    return arrays.get(content) if kind == "array" else _SCALARS[kind][2](content)
