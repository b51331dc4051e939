"""Panels, colours and checks that the plots share."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from pysem.errors import SpecificationError, listing, suggest, warn
from pysem.plot._fonts import with_fallback_fonts
from pysem.posterior import Posterior
from pysem.results import Fit
from pysem.runtime.extras import optional

LINE, SECOND, GREY = "#1f5fa8", "#d9822b", "#6b7480"
MOST = 12  # panels, unless they are asked for by name
_DETACHED = ContextVar("detached", default=False)


def matplotlib(submodule: str = "") -> Any:
    return optional(f"matplotlib.{submodule}" if submodule else "matplotlib", "plot", "A plot")


@contextmanager
def detached() -> Iterator[None]:
    """Figures are then unknown to pyplot, and need no screen."""
    token = _DETACHED.set(True)
    try:
        yield
    finally:
        _DETACHED.reset(token)


@contextmanager
def panels(
    n: int, ax: Any, cols: int = 1, size: tuple[float, float] = (8.0, 2.3), shown: Sequence["Selection"] = ()
) -> Iterator[np.ndarray]:
    """`size` is each one's, and a caption says what the `shown` leave out. Here a dollar sign is no mathematics."""
    with matplotlib().rc_context({"text.parse_math": False, "text.usetex": False, "axes.titlesize": "medium"}):
        if ax is not None:
            if len(axes := np.ravel(ax)) != n or not all(hasattr(panel, "plot") for panel in axes):
                raise SpecificationError(f"This plot has {n} panels, so `ax` needs as many of matplotlib's axes.")
        else:
            cols = min(cols, n)
            make = matplotlib("figure").Figure if _DETACHED.get() else matplotlib("pyplot").figure
            figure = make(figsize=(size[0] * cols, size[1] * -(-n // cols) + 0.3), layout="constrained")
            axes = np.array([figure.add_subplot(-(-n // cols), cols, i + 1) for i in range(n)])
            for panel in axes:
                panel.spines[["top", "right"]].set_visible(False)
        yield axes
        if omitted := " ".join(dict.fromkeys(part.omission for part in shown if part.omission)):
            if ax is None:
                axes[0].figure.supxlabel(textwrap.fill(omitted, int(16 * size[0] * cols)), fontsize="small", color=GREY)
            else:
                warn(omitted)
        with_fallback_fonts([text for panel in axes for text in _texts(panel)] + axes[0].figure.texts)


def _texts(panel: Any) -> list[Any]:
    return [*panel.findobj(matplotlib("text").Text), *panel.get_xticklabels(), *panel.get_yticklabels()]


def band(ax: Any, x: Any, centre: Any, lower: Any, upper: Any, label: str | None = None) -> None:
    centre, lower, upper = (np.where(np.isfinite(curve), curve, np.nan) for curve in (centre, lower, upper))
    if len(x) == 1:
        ax.errorbar(x, centre, [centre - lower, upper - centre], fmt="o", color=LINE, label=label)
        return
    ax.fill_between(x, lower, upper, color=LINE, alpha=0.18, linewidth=0)
    ax.plot(x, centre, color=LINE, label=label)


class Selection(list[Any]):
    """Names to plot, with a sentence on those that there was no room for."""

    omission = ""


def chosen(wanted: Any, known: Sequence[Any], what: str, most: int = MOST, argument: str = "`names`") -> Selection:
    """By default the first few."""
    names = Selection(list(known)[:most] if wanted is None else [wanted] if isinstance(wanted, str) else wanted)
    if wanted is None and len(known) > most:
        names.omission = (
            f"This shows {most} of {len(known)} {what}s, and leaves out {listing(list(known)[most:], 6)}. Choose "
            f"others with {argument}."
        )
    for name in names:
        if name not in known:
            raise SpecificationError(f"There is no {what} {name!r}.{suggest(name, known)} There are: {listing(known)}.")
    if not names:
        raise SpecificationError(f"There is no {what} to plot.")
    return names


def need(result: Any, *kinds: type) -> None:
    if not isinstance(result, kinds := kinds or (Fit, Posterior)):
        raise SpecificationError(
            f"This plot is of a {' or a '.join(kind.__name__ for kind in kinds)}, not of a {type(result).__name__}."
        )
