"""Single values and records as JSON. What JSON lacks is an object with one key, which names its kind."""

import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pysem.storage.archive import Arrays
from pysem.storage.records import RESULTS

_NAMES = {record.kind: name for name, record in RESULTS.items()}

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
    if name := _NAMES.get(type(value)):
        return {name: {key: encode(entry, arrays) for key, entry in RESULTS[name].entries(value).items()}}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value), arrays)}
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
    if record := RESULTS.get(kind):
        return record.kind(**record.arguments({key: decode(entry, arrays) for key, entry in content.items()}))
    if kind in ("tuple", "mapping"):
        return (tuple if kind == "tuple" else dict)(decode(content, arrays))
    return arrays.get(content) if kind == "array" else _SCALARS[kind][2](content)
