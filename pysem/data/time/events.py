"""Definition variables that follow from the time: "step at 170", "pulse at 2024-03-01" and "ramp at 12"."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.time.clock import Clock
from pysem.data.time.reading import read_times
from pysem.errors import DataError

KINDS = ("step", "pulse", "ramp")
_EVENT = re.compile(f"({'|'.join(KINDS)}) at (.+)")


def is_event(name: Any) -> bool:
    return isinstance(name, str) and _EVENT.fullmatch(name) is not None


def event_values(name: str, clock: Clock, like: pd.Series, steps: np.ndarray) -> np.ndarray:
    """At times that the clock counts as `steps`. A ramp rises by 1 in each. `like` are times of the data."""
    kind, _, text = name.partition(" at ")
    read = {"f": pd.to_numeric, "m": pd.to_timedelta}.get(like.dtype.kind, lambda texts: read_times(texts, name))
    try:
        when = read(pd.Series([text], dtype=object))
        if like.dtype.kind == "M" and like.dt.tz is not None:
            when = when.dt.tz_localize(like.dt.tz) if when.dt.tz is None else when.dt.tz_convert(like.dt.tz)
        gaps = np.round(steps - clock.numbers(when)[0], 6)
    except (TypeError, ValueError, DataError):
        raise DataError(
            f"The time of the {name} is not of the same kind as the data's, such as {like.iloc[0]}."
        ) from None
    gaps = gaps if clock.moves is None else np.ceil(gaps - 0.5)
    return {"step": gaps >= 0, "pulse": gaps == 0, "ramp": gaps.clip(0)}[kind] * 1.0
