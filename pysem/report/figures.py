"""The figures in a summary that need the data, or take time: standardised values, R-squared and fit indices."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from pysem.errors import PysemError, quietly
from pysem.inference.paths.level import PathLevel
from pysem.inference.paths.tables import path_table, r_squared
from pysem.inference.paths.uncertainty import Uncertainty

Figures = dict[str, dict[str, float]]  # "std", "r_squared" and "indices", as far as the model has them


def available(**sources: Callable[[], Any]) -> dict[str, Any]:
    """Not every model has each."""
    found = {}
    for name, source in sources.items():
        with suppress(PysemError, np.linalg.LinAlgError), quietly(), np.errstate(all="ignore"):
            found[name] = source()
    return found


def path_figures(levels: Callable[[], list[PathLevel]], uncertainty: Uncertainty) -> Figures:
    """A standardised value's key is its model's name, a line break, and its path."""
    found = cache(levels)

    def std() -> dict[str, float]:
        table = path_table(found(), uncertainty, errors=False)
        return dict(zip(table["model"] + "\n" + table["path"], table["std"], strict=True))

    return available(std=std, r_squared=lambda: r_squared(found(), uncertainty).to_dict())
