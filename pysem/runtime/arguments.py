"""Checks of the arguments that many public calls share."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pysem.errors import SpecificationError, listing, suggest


def count(value: Any, name: str, least: int = 1) -> int:
    """A positive whole number; with least=0, also zero."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        zero = "" if least else "0 or "
        raise SpecificationError(f"`{name}` must be {zero}a positive whole number, not {value!r}.")
    return int(value)


def generator(seed: Any) -> np.random.Generator:
    """NumPy's generator for a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SpecificationError(
            f"`seed` must be a whole number of at least 0, or a NumPy Generator, not {seed!r}."
        ) from None


def one_of(value: Any, name: str, known: Sequence[str]) -> str:
    """In lower case, whichever it was given in."""
    if not isinstance(value, str) or value.lower() not in known:
        raise SpecificationError(
            f"`{name}` must be one of {listing(map(repr, known))}, not {value!r}.{suggest(value, known)}"
        )
    return value.lower()
