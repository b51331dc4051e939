"""Lines under the data that hold its totals or means."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysem.data.files.columns import is_value
from pysem.data.files.header import Line
from pysem.errors import listing, warn

_MOST = 6  # lines
_LABEL = re.compile(
    r"(?:grand |overall |column )?(?:totals?|totaal|totale|gesamt\w*|sum|summe|somme|som|suma|means?|average|avg|"
    r"mittelwert|gemiddelde?|moyenne|median|sd|stdev|std\.?(?: ?dev\w*)?|standard deviation|min|max|count)\s*:?",
    re.IGNORECASE,
)


def _is_labelled(line: Line) -> bool:
    return any(_LABEL.fullmatch(str(field).strip()) for field in line.filled[:2])


def _numbers(column: Sequence[object]) -> np.ndarray:
    texts = pd.Series(column, dtype=object).astype(str).str.replace(",", ".")
    return pd.to_numeric(texts, errors="coerce").to_numpy(float)


def _summarises(line: Line, above: list[Line]) -> tuple[int, int]:
    """Of how many columns it has the sum or the mean, as far as it is rounded, where chance would hardly give that;
    and how many numbers it has.
    """
    last, matches = _numbers(line.fields), 0
    for j in np.flatnonzero(np.isfinite(last)):
        sample = _numbers([row.fields[j] for row in above[-50:]])
        if last[j] in sample or not np.isfinite(sample).any():
            continue
        values = _numbers([row.fields[j] for row in above])
        if len(values := values[np.isfinite(values)]) >= 3:
            digits = len(re.split("[.,]", f"{line.fields[j]}.")[1].strip().rstrip("0"))
            room = 0.51 * 10.0**-digits + 1e-9 * abs(last[j])
            total = abs(values.sum() - last[j]) <= room and abs(last[j]) > 2 * np.abs(values).max()
            mean = abs(values.mean() - last[j]) <= room < values.std() / 30
            matches += bool(total or mean)
    return matches, int(np.isfinite(last).sum())


def _stand_apart(body: list[Line]) -> list[Line]:
    """A few lines after a blank one, which lack the number that all others begin with."""
    gaps = [i for i, line in enumerate(body) if not line.filled]
    if not gaps or not 0 < len(body) - gaps[-1] - 1 < _MOST or gaps[0] < 2 or gaps[-1] - gaps[0] >= len(gaps):
        return []
    numbered = [bool(str(line.fields[0]).strip()) and is_value(line.fields[0]) for line in body if line.filled]
    return body[gaps[-1] + 1 :] if all(numbered[: gaps[0]]) and not any(numbered[gaps[0] :]) else []


def without_totals(body: list[Line], name: str) -> list[Line]:
    """Lines of equal length, less those whose label and numbers both show that. If only one does, a warning."""
    end = len(body)
    while end and not body[end - 1].filled:
        end -= 1
    start = end
    while start > max(end - _MOST, 2) and (_is_labelled(body[start - 1]) or not body[start - 1].filled):
        start -= 1
    labelled = [line for line in body[start:end] if line.filled]
    if labelled and any(map(_is_labelled, body[:start])):  # a category of that name
        return body
    if any(_summarises(line, body[:start])[0] for line in labelled):
        numbers = [line.number for line in labelled]
        warn(
            f"Line {listing(numbers)} of {name} holds totals or means of the rows above, and was left out. Pass "
            f"skip={numbers} to Data to confirm that."
        )
        return body[:start]
    suspects = labelled or _stand_apart(body[:end])
    for first in range(end - 1, max(end - 3, 3), -1):
        matches, numbers_in_line = _summarises(body[first], body[:first])
        suspects = body[first:end] if matches and 2 * matches >= numbers_in_line else suspects
    if suspects:
        numbers = [line.number for line in suspects]
        warn(
            f"Line {numbers[0]} of {name} is unlike the rows above it, and counts as data. If it holds totals or "
            f"means, pass skip={numbers} to Data."
        )
    return body
