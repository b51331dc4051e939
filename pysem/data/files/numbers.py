"""Numbers as people write them, with either decimal mark and with separators of thousands."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})+)"
    return re.compile(
        rf"[-+]?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[ed][-+]?[0-9]+)?|inf(?:inity)?)"
    )


NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}  # by decimal mark, of text in lower case
_BARE = {".": str.maketrans("d", "e", ", '"), ",": str.maketrans("d,", "e.", ". '")}
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([., '])[0-9]{3}")
_CODE = re.compile(r"[0-9]+[ed][0-9]+")


def as_number(key: Any, mark: str) -> float:
    return float(key.translate(_BARE[mark])) if isinstance(key, str) else key


def in_numbers(keys: pd.Series, mark: str) -> pd.Series:
    """Whole numbers as integers, if none is missing."""
    codes, distinct = pd.factorize(keys, use_na_sentinel=False)
    values = np.array([as_number(key, mark) for key in distinct], float)
    whole = (np.abs(values) < 2**53).all() and not (values % 1).any()
    return pd.Series((values.astype(np.int64) if whole else values)[codes], keys.index)


def unlike_the_rest(keys: Sequence[Any], mark: str, stated: bool) -> tuple[str, str] | None:
    """Among a column's distinct numbers, one whose form is out of place, and why. The `mark` may have been `stated`."""
    keys = [key for key in keys if key == key]
    codes = [key for key in keys if isinstance(key, str) and _CODE.fullmatch(key)]
    if 0 < len(codes) < len(keys) and all(abs(as_number(key, mark)) < 1000 for key in set(keys) - set(codes)):
        return codes[0], "which may be a code, or a number with an exponent. Write it out, or correct it."
    grouped = {key: found[1] for key in keys if isinstance(key, str) and (found := _GROUPED.fullmatch(key))}
    if stated or not grouped or not (rest := np.abs([as_number(key, mark) for key in keys if key not in grouped])).size:
        return None
    thousands = [key for key, sign in grouped.items() if sign != mark]
    if thousands and rest.max() < 100:
        return thousands[0], (
            f"where the mark would separate thousands, but the other values are below 100. Correct it, or pass "
            f'decimal="{mark}" to Data.'
        )
    decimals = [key for key, sign in grouped.items() if sign == mark]
    hundreds = rest[(rest >= 100) & (rest < 990)]
    if decimals and not (rest % 1).any() and len(hundreds) > len(rest) / 2 and rest.max() < 1000:
        return decimals[0], (
            'beside whole numbers, so its mark may separate thousands. Pass decimal="," or decimal="." to Data.'
        )
    return None
