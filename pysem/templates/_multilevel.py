"""The two models of lagged effects within persons that most diary and panel studies report."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.data.table import Table
from pysem.errors import DataError, SpecificationError
from pysem.model import Model
from pysem.runtime.arguments import count
from pysem.spec.families import word
from pysem.spec.hierarchy import RandomEffects
from pysem.syntax.outline import Defaults
from pysem.syntax.text import text_tree
from pysem.templates._arguments import checked_data, choice, names_of, quoted_names

_MOST_WAVES = 30


def multilevel_var(
    data: Data | None,
    observed: Sequence[str],
    *,
    lags: int = 1,
    random: Any = ("means", "lags"),
    correlated: bool = False,
    predictors: Sequence[str] = (),
    name: str = "multilevel_var",
) -> Model:
    """Build a vector autoregression around each subject's own means, as in mlVAR, but fitted in one step.

    Parameters
    ----------
    data : Data or None
        The data, with a `subject`. To keep the lags from crossing the night, give the day as `restart`.
    observed : list of str
        The columns that are modelled. Their innovations covary.
    lags : int
        The order of the autoregression.
    random : str or list of str
        What varies over subjects, as in `Model.from_syntax`: "means", "lags", "variances", "all", or paths.
    correlated : bool
        Whether all the random effects correlate. Otherwise only the means do.
    predictors : list of str
        Person-level columns that predict every random effect.
    name : str
        The name of the model.

    Returns
    -------
    Model
        The model, with labels as in model text, such as `y~lag(x)`. Its fit has `networks()`.

    Examples
    --------
    >>> model = ps.templates.multilevel_var(days, ["cheerful", "stress"], random="means")
    >>> model.fit().networks().temporal.round(2)
    from      cheerful  stress
    to
    cheerful      0.27   -0.26
    stress        0.05    0.40
    """
    checked_data(data, "multilevel_var")
    choice(correlated, "correlated", False, True)
    columns, texts, traits = (
        quoted_names(observed, "observed"),
        names_of(random, "random"),
        names_of(predictors, "predictors"),
    )
    terms = [f"lag({column}, {lag})" for lag in range(1, count(lags, "lags") + 1) for column in columns]
    effects = RandomEffects(texts, correlated=correlated, predictors=dict.fromkeys(texts, traits), stationary=False)
    return Model._of(text_tree(name, f"{' + '.join(columns)} ~ {' + '.join(terms)}", data, Defaults(), random=effects))


def _widened(data: Data, columns: list[str]) -> tuple[Data, dict[str, list[str]]]:
    """A row for each subject, and columns such as `x_1` for the waves, which are the distinct times in order."""
    if data.subject is None or data.time is None:
        raise DataError("Long data need their `subject` and `time` columns. For wide data, list each variable's waves.")
    table = Table([data], ["riclpm"], False)
    values, wave = table.numbers(columns, "observed in"), pd.factorize(table.raw(data.time), sort=True)[0]
    used = ~np.isnan(values).all(axis=1)
    if (lost := used & ((wave < 0) | (table.subject < 0))).any():
        raise DataError(
            f"The subject or the time is missing in {table.place(int(lost.argmax()))}. Fill it in, or drop the row."
        )
    if (n_waves := wave.max() + 1) > _MOST_WAVES:
        raise DataError(
            f"Column {data.time!r} has {n_waves} waves. For so many occasions use templates.multilevel_var."
        )
    if (twice := used & pd.Series(np.where(used, table.subject * n_waves + wave, -1)).duplicated().to_numpy()).any():
        raise DataError(
            f"A wave occurs twice, the second time in {table.place(int(twice.argmax()))}. Keep one of the rows."
        )
    wide = np.full((table.subject.max() + 1, len(columns), n_waves), np.nan)
    wide[table.subject[used], :, wave[used]] = values[used]
    waves = {column: [f"{column}_{k + 1}" for k in range(n_waves)] for column in columns}
    ids = pd.Index(table.raw(data.subject)[table.subject >= 0].unique(), name=data.subject)
    return Data(pd.DataFrame(wide.reshape(len(wide), -1), ids, [c for names in waves.values() for c in names])), waves


def riclpm(data: Data | None, observed: Any, *, equal_lags: bool = False, name: str = "riclpm") -> Model:
    """Build the random-intercept cross-lagged panel model of Hamaker, Kuiper and Grasman (2015).

    Each column is its wave's mean, plus the subject's stable level `RI_x`, plus a deviation `w_x1`. The deviations of
    each wave are regressed on those of the wave before.

    Parameters
    ----------
    data : Data or None
        The data: wide, or long with a `subject` and a `time`. They need at least three waves.
    observed : mapping or list
        For wide data, each variable's columns in the order of the waves, as in `{"x": ["x1", "x2", "x3"]}`. For long
        data, the columns, whose waves are then named `x_1`, `x_2` and so on.
    equal_lags : bool
        Whether the lagged effects are equal over the waves. They are then labelled as `y~lag(x)`.
    name : str
        The name of the model.

    Returns
    -------
    Model
        An SEM, whose fit has `fit_indices()`.

    Examples
    --------
    >>> model = ps.templates.riclpm(None, {"x": ["x1", "x2", "x3"], "y": ["y1", "y2", "y3"]}, equal_lags=True)
    >>> [label for label in model.parameter_table().index if "lag" in label]
    ['x~lag(x)', 'x~lag(y)', 'y~lag(x)', 'y~lag(y)']
    """
    checked_data(data, "riclpm")
    choice(equal_lags, "equal_lags", False, True)
    if isinstance(observed, Mapping):
        waves = {str(key): names_of(columns, "observed") for key, columns in observed.items()}
    elif isinstance(observed, list | tuple) and observed and all(isinstance(item, list | tuple) for item in observed):
        waves = {
            str(columns[0]).rstrip("0123456789_.") or str(columns[0]): names_of(columns, "observed")
            for columns in observed
        }
    elif data is None:
        raise SpecificationError(
            'Without data, `observed` gives each variable\'s waves, as in {"x": ["x1", "x2", "x3"]}.'
        )
    else:
        data, waves = _widened(data, names_of(observed, "observed"))
    if len(lengths := {len(columns) for columns in waves.values()}) != 1 or min(lengths) < 3:
        raise SpecificationError(
            f"Every variable needs the same number of waves, and at least 3, but they have {sorted(lengths)}."
        )
    levels = [f"RI_{word(variable)}" for variable in waves]
    deviations = [[f"w_{word(column)}" for column in wave] for wave in zip(*waves.values(), strict=True)]
    lines = [
        f"{level} =~ " + " + ".join(f"1*{c}" for c in quoted_names(columns, "observed"))
        for level, columns in zip(levels, waves.values(), strict=True)
    ]
    for number, (wave, columns) in enumerate(zip(deviations, zip(*waves.values(), strict=True), strict=True)):
        for target, deviation, column in zip(waves, wave, quoted_names(columns, "observed"), strict=True):
            lines.append(f"{deviation} =~ 1*{column}; {column} ~~ 0*{column}")
            for source, earlier in zip(waves, deviations[number - 1], strict=True) if number else ():
                label = f"`{word(target)}~lag({word(source)})`*" if equal_lags else ""
                lines.append(f"{deviation} ~ {label}{earlier}")
    lines += [f"{a} ~~ {b}" for names in (levels, *deviations) for a, b in combinations(names, 2)]
    return Model._of(text_tree(name, "\n".join(lines), data, Defaults(covariances=False)))
