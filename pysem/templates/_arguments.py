"""Checks that the templates share."""

import re
from typing import Any

from pysem.data.source import Data
from pysem.errors import SpecificationError


def choice(value: Any, name: str, *options: Any) -> None:
    if not any(value is option or (isinstance(value, str) and value == option) for option in options):
        raise SpecificationError(f"`{name}` must be one of {', '.join(map(repr, options))}, not {value!r}.")


def checked_data(data: Any, template: str) -> None:
    if not isinstance(data, Data | None):
        raise SpecificationError(f'{template} takes ps.Data, such as ps.Data(frame, subject="id"), or None.')


def names_of(value: Any, argument: str) -> list[str]:
    """One name or several, as a list."""
    names = list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise SpecificationError(f"`{argument}` must list names, as text, not {value!r}.")
    return names


def word(name: str) -> str:
    """A column's name as part of a label."""
    return re.sub(r"\W", lambda sign: "_" if sign[0] in " ." else f"_{ord(sign[0]):x}", name)
