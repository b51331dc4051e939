"""The errors and warnings that a user can cause, and helpers for wording them."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).with_name("_"))[:-1]  # with its closing separator
_heard = ContextVar[list[str] | None]("heard", default=None)


class PysemError(Exception):
    """The base of every error that a user can cause. Catch it to catch them all.

    Examples
    --------
    >>> issubclass(ps.DataError, ps.PysemError)
    True
    """


class SpecificationError(PysemError):
    """The model, or a request made of it, is not well formed.

    Examples
    --------
    >>> try:
    ...     cfa.fit(estimator="best")
    ... except ps.SpecificationError:
    ...     print("There is no such estimator.")
    There is no such estimator.
    """


class DataError(PysemError):
    """The data cannot be used as given.

    Examples
    --------
    >>> try:
    ...     ps.Data(diary, subject="person")
    ... except ps.DataError:
    ...     print("There is no such column.")
    There is no such column.
    """


class EstimationError(PysemError):
    """A well-formed model could not be fitted, or a result does not exist at these parameter values.

    Examples
    --------
    >>> try:
    ...     nile.dynamics().stationary_cov
    ... except ps.EstimationError:
    ...     print("A random walk has no long-run variance.")
    A random walk has no long-run variance.
    """


class PysemWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     value = cfa.minus2ll({"f~~f": -10})
    >>> value, caught[0].category.__name__
    (inf, 'PysemWarning')
    """


def warn(message: str) -> None:
    """Issue a PysemWarning that points at the user's own line."""
    if (heard := _heard.get()) is not None:
        heard.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PysemWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """This thread's PysemWarnings go into a list, for work that repeats what has been warned of, or counts them."""
    token = _heard.set(heard := list[str]())
    try:
        yield heard
    finally:
        _heard.reset(token)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known spelling, or nothing if none is near."""
    spellings = {str(option).strip().lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).strip().lower(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], limit: int = 12) -> str:
    """Items joined by commas, cut short after `limit`."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest
