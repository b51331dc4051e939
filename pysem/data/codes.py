"""Numbers that look like codes for a missing value."""

import numpy as np

from pysem.errors import warn

_REPEATED = [int(digit * size) for digit in "987" for size in range(2, 8)]
_CODES = {-9, -99.9, -99.99, -999.9, -999.99, *_REPEATED[:6], *(-code for code in _REPEATED)}
_CODES |= {float(np.float32(code)) for code in _CODES}  # as Stata stores them


def warn_of_codes(column: str, values: np.ndarray) -> None:
    """If one lies much further from the other values than those do from one another."""
    if not len(values) or _CODES.isdisjoint([np.fmin.reduce(values), np.fmax.reduce(values)]):
        return
    values = values[~np.isnan(values)]
    others = values[~np.isin(values, list(_CODES))]
    low, high = (others.min(), others.max()) if len(others) else (0.0, 0.0)
    factor = np.where(values < -50, 1 if low < 0 else 0.1, 2 if len(others) > 20 else 5)
    margin = (high - low) * factor * (1 + (values > 0))
    if (far := (values < low - margin) | (values > high + margin)).any():
        codes = ", ".join(f"{code:g}" for code in np.unique(values[far]))
        warn(
            f"Column {column!r} is {codes} in {far.sum()} rows, far from its other values ({low:g} to {high:g}), and "
            f"that counts as data. If it marks a missing value, pass missing=[{codes}] to Data."
        )
