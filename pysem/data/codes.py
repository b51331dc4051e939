"""Numbers that look like codes for a missing value."""

import numpy as np

from pysem.errors import warn

_REPEATED = [int(digit * size) for digit in "98765" for size in range(2, 10)]
_NINES = [10**size - less for size in range(2, 10) for less in range(1, 11)]  # 90 to 99, 990 to 999, ...
_CODES = [-9, -99.9, -99.99, -999.9, -999.99, -(2**31), *_REPEATED[:8], *(-code for code in _REPEATED[:24])]
_USUAL = np.unique([*_CODES, *np.array(_CODES, np.float32)])  # also as Stata stores them
_ENDS = {*_USUAL.tolist(), *range(-8, -4), *(sign * code for code in (*_REPEATED, *_NINES) for sign in (1, -1))}


def _far(values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Which of the `codes` lie much further from the other values than those do from one another; and their range."""
    others = values[~np.isin(values, codes)]
    low, high = (others.min(), others.max()) if len(others) else (0.0, 0.0)
    factor = np.where(values < -50, 1 if low < 0 else 0.1, 2 if len(others) > 20 else 5)
    margin = (high - low) * factor * (1 + (values > 0))
    return (values < low - margin) | (values > high + margin), low, high


def doubt_of_codes(column: str, values: np.ndarray) -> str | None:
    if not len(values) or _ENDS.isdisjoint([np.fmin.reduce(values), np.fmax.reduce(values)]):
        return None
    values = values[~np.isnan(values)]
    far, low, high = _far(values, _USUAL)
    wider, *bulk = _far(values, np.array(list(_ENDS)))
    # The rarer codes are ordinary numbers too, so they must be of another size, and more than one outlier.
    unlike = (np.abs(values) > 2 * np.abs(bulk).max()) | (values * bulk[0] <= 0) & (values * bulk[1] < 0)
    wider = unlike & (wider | wider.any())
    if bulk[0] < bulk[1] and (wider.sum() > 1 or np.isin(values[wider], _USUAL).any()) and (wider & ~far).any():
        far, (low, high) = far | wider, bulk
    if not far.any():
        return None
    codes = ", ".join(f"{code:.10g}" for code in np.unique(values[far].round(4)))
    return (
        f"Column {column!r} is {codes} in {far.sum()} rows, far from its other values ({low:g} to {high:g}), and "
        f"that counts as data. If it marks a missing value, pass missing=[{codes}] to Data."
    )


def warn_of_codes(column: str, values: np.ndarray) -> None:
    if doubt := doubt_of_codes(column, values):
        warn(doubt)
