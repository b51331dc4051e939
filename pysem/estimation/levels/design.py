"""Random effects that the data could not show, or that would leave the likelihood without a maximum."""

import numpy as np
import pandas as pd

from pysem.errors import DataError, listing
from pysem.graph.program import Program
from pysem.graph.written import written_parameters
from pysem.multilevel.clusters import Clusters
from pysem.objectives.ml import Likelihood
from pysem.protocols import UnitLikelihood

Array = np.ndarray


def _steady(values: Array, units: Array) -> pd.Series:
    """By unit, whether it has several values and those are all the same."""
    found = pd.Series(values).groupby(units).agg(["min", "max", "count"])
    return ((found["min"] == found["max"]) & (found["count"] > 1))[found["count"] > 1]


def _check_slope(term: UnitLikelihood, label: str, column: int, units: Array, noun: str) -> None:
    rows = term.rows.seen.any(axis=1)
    values = Program([term.roles["u"]], term.batch).by_row(term.parameters.probes[0])[0][rows, column, 0]
    is_constant = values.min() == values.max() != 0  # and so an intercept
    if not is_constant and len(steady := _steady(values, units[rows])) and steady.all():
        name = (term.roles.names("u", 0) or [f"u[{j}]" for j in range(column + 1)])[column]
        raise DataError(
            f"The random slope {label!r} cannot be identified, as its predictor {name!r} never changes within a "
            f"{noun}. Leave it out of the random effects, and let that column predict at the between level."
        )


def _check_variance(term: UnitLikelihood, label: str, variable: int, subject: Array, clusters: Clusters) -> None:
    if (name := term.form.matrix_roles.names[variable]) not in term.form.observed:
        return
    steady = _steady(term.rows.y[:, term.form.observed.index(name)], subject)
    counts = np.bincount(subject, term.rows.seen[:, term.form.observed.index(name)])
    if len(same := [i for i in steady.index[steady] if counts[i] > 2]):
        who = listing(repr(clusters.keys[i][1]) for i in same)
        raise DataError(
            f"The variance {label!r} is random, but {len(same)} subject{'s' * (len(same) > 1)} always gave the same "
            f"value of {name!r}: {who}. Their variance would be 0, where the likelihood has no maximum. Leave them "
            "out, or keep that variance common."
        )


def check_design(likelihood: Likelihood) -> None:
    clusters = Clusters(likelihood.structure.in_levels, likelihood.terms)
    clusters.check()
    for bound in clusters.levels:
        level, labels = bound.level, [clusters.population.labels[j] for j in bound.level.effects]
        most = np.bincount(clusters.units_with_data(bound)).max()
        for i, term in enumerate(clusters.shared):
            units, cells = bound.of_rows[i][term.rows.source], list(written_parameters(term.form))
            free_noise = any(matrix.kind == "covariances" for _, matrix, _, _ in cells)
            if most == 1 and free_noise and not term.form.distributions:
                raise DataError(
                    f"The random effect {labels[0]!r} cannot be identified, as no {level.noun} has more than one row "
                    f"with data. Check the column that is given as `{'subject' if level.by is None else 'by'}`."
                )
            for label, matrix, row, col in (cell for cell in cells if cell[0] in labels):
                if matrix.kind == "effects":
                    _check_slope(term, label, col, units, level.noun)
                elif matrix.kind == "covariances" and row == col and level.by is None:
                    _check_variance(term, label, row, units, clusters)
                elif matrix.kind == "lags" and np.bincount(term.rows.series, term.rows.seen.any(axis=1)).max() < 2:
                    raise DataError(
                        f"The random lag {label!r} cannot be identified, as no series has two rows with data. Check "
                        "`restart` and `time`."
                    )
