"""Distal outcomes: their means by class, with the classes held as they were found.

Both methods assign each unit to its likeliest class, and correct for the errors of that. BCH (Bolck, Croon and
Hagenaars 2004; Vermunt 2010) weights the units by the inverse of the table of errors. The three-step method (Vermunt
2010; Asparouhov and Muthen 2014) fits a mixture in which the assigned class is an indicator with that table.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import autograd.numpy as anp
import numpy as np
import pandas as pd
from autograd import hessian
from scipy.special import chdtrc, ndtri

from pysem.autodiff.finite_differences import differences
from pysem.data.codes import warn_of_codes
from pysem.display import Tabular
from pysem.errors import DataError, EstimationError, SpecificationError, warn
from pysem.mixture.components import structure_of, terms_of
from pysem.objectives.ml import Likelihood

Array = np.ndarray
_SHIFTED = 0.2  # the share of a class that may leave it in the third step


@dataclass(frozen=True, slots=True, kw_only=True, eq=False, repr=False)
class ClassOutcomes(Tabular):
    """The means of distal outcomes in each class, as `Fit.class_outcomes` returns them.

    Attributes
    ----------
    means : DataFrame
        For each outcome and class the `estimate`, its `se`, and the `lower` and `upper` ends of its 95% interval.
    tests : DataFrame
        For each outcome, Wald's `chi2`, `df` and `p` for the equality of all the means, and of each pair.

    Examples
    --------
    >>> outcomes = profiles.class_outcomes("x5")
    >>> list(outcomes.tests.index)
    [('x5', 'all')]
    """

    means: pd.DataFrame
    tests: pd.DataFrame

    def _title(self) -> str:
        return "Means of distal outcomes by class"

    def _table(self) -> pd.DataFrame:
        return self.means

    def __repr__(self) -> str:
        means, tests = (table.to_string(float_format="{:z.3f}".format) for table in (self.means, self.tests))
        return f"{self._title()}\n{means}\n\nTests of equal means\n{tests}"

    def _repr_html_(self) -> str:
        return Tabular._repr_html_(self) + self.tests.to_html(escape=True, border=0)


def _bch(y: Array, assigned: Array, errors: Array, weights: Array) -> tuple[Array, Array]:
    """`errors` [c, w] is the probability that a unit of class c is assigned to w."""
    shares = weights[:, None] * np.linalg.inv(errors)[assigned]
    means = y @ shares / shares.sum(axis=0)
    influence = shares * (y[:, None] - means) / shares.sum(axis=0)
    return means, influence.T @ influence


def _three_step(y: Array, assigned: Array, errors: Array, weights: Array, name: str) -> tuple[Array, Array]:
    """The outcome is normal in each class, with a variance of its own; or binary. The errors are a sandwich's."""
    k, binary, indicator = len(errors), len(np.unique(y)) == 2, np.log(errors.T.clip(1e-300))[assigned]
    centre, unit = (y.min(), np.ptp(y)) if binary else (y.mean(), y.std())
    z = ((y - centre) / unit)[:, None]

    def joint(x: Any) -> Any:
        """(n, k), from the means, the log odds of the classes, and the log variances."""
        odds = anp.exp(anp.concatenate([x[k : 2 * k - 1], np.zeros(1)]))
        if binary:
            density = z * x[:k] + (1 - z) * (1 - x[:k])
        else:
            density = anp.exp(-0.5 * ((z - x[:k]) ** 2 * anp.exp(-x[-k:]) + x[-k:])) + 1e-300
        return density * odds / anp.sum(odds) * np.exp(indicator)

    posterior, x = np.exp(indicator) / np.exp(indicator).sum(axis=1, keepdims=True), np.zeros(1)
    for _ in range(20_000):
        mass, before = weights[:, None] * posterior, x
        counts, means = mass.sum(axis=0), (mass * z).sum(axis=0) / mass.sum(axis=0)
        spread = [] if binary else np.log((mass * (z - means) ** 2).sum(axis=0) / counts)
        x = np.concatenate([means, np.log(counts[:-1] / counts[-1]), spread])
        posterior = joint(x) / joint(x).sum(axis=1, keepdims=True)
        if not np.abs(x - before).max() > 1e-10:
            break
    if not np.isfinite(x).all() or (not binary and x[-k:].min() < -12):
        raise EstimationError(f'The variance of {name!r} collapses in some class. Use method="bch".')
    moved = np.bincount(assigned, posterior.argmax(axis=1) != assigned, k) / np.bincount(assigned, minlength=k).clip(1)
    if moved.max() > _SHIFTED:
        warn(
            f"With {name!r} as an outcome, {moved.max():.0%} of one class move to another, so the classes are no "
            'longer those that were found. Use method="bch".'
        )

    def by_unit(point: Any) -> Any:
        return weights * anp.log(anp.sum(joint(point), axis=1))

    scores = differences(by_unit, x, 1e-6 * np.eye(len(x))).first / 1e-6
    influence = np.linalg.solve(hessian(lambda point: anp.sum(by_unit(point)))(x), scores)[:k] * unit
    return centre + unit * x[:k], influence @ influence.T


def _wald(contrasts: Array, means: Array, cov: Array) -> list[float]:
    chi2 = float((contrasts @ means) @ np.linalg.pinv(contrasts @ cov @ contrasts.T) @ (contrasts @ means))
    return [chi2, len(contrasts), chdtrc(len(contrasts), chi2)]


@np.errstate(all="ignore")
def class_outcomes(likelihood: Likelihood, theta: Array, columns: Sequence[str], method: str) -> ClassOutcomes:
    terms, names = terms_of(likelihood), structure_of(likelihood).names
    posterior = np.vstack([term.probabilities(theta, "smoothed")[term.has_data] for term in terms])
    weights, k = np.concatenate([term.unit_weights[term.has_data] for term in terms]), len(names)
    assigned = posterior.argmax(axis=1)
    errors = (weights * posterior.T) @ np.eye(k)[assigned] / (weights @ posterior)[:, None]
    if np.linalg.svd(errors, compute_uv=False)[-1] < 1e-2:
        raise EstimationError(
            "Some class is hardly ever the likeliest, so its outcomes cannot be told apart. Fit fewer classes."
        )
    means, tests, pairs = {}, {}, list(combinations(range(k), 2))
    for column in columns:
        if any(column in (*term.form.observed, *term.structure.part.predictors) for term in terms):
            raise SpecificationError(f"Column {column!r} helped to form the classes, so it cannot be a distal outcome.")
        values = (
            t.of_units(t.rows.table.numbers([column], "an outcome of")[t.rows.source, 0], f"The outcome {column!r}")[
                t.has_data
            ]
            for t in terms
        )
        seen = ~np.isnan(y := np.concatenate(list(values)))
        warn_of_codes(column, y)
        if np.bincount(assigned[seen], minlength=k).min() < 2 or not np.ptp(y[seen]):
            raise DataError(f"The outcome {column!r} is constant, or has fewer than two values in some class.")
        arguments = y[seen], assigned[seen], errors, weights[seen]
        centre, cov = _bch(*arguments) if method == "bch" else _three_step(*arguments, column)
        if (centre < y[seen].min()).any() or (centre > y[seen].max()).any():
            warn(
                f"A corrected mean of {column!r} lies outside its range, as the classes overlap much. "
                'Try method="three_step".'
            )
        se, units = np.sqrt(np.diag(cov)), np.eye(k)
        for j, name in enumerate(names):
            means[column, name] = [centre[j], se[j], *(centre[j] + se[j] * ndtri([0.025, 0.975]))]
        tests[column, "all"] = _wald(units[:-1] - units[-1], centre, cov)
        for i, j in pairs if k > 2 else ():
            tests[column, f"{names[i]} = {names[j]}"] = _wald(units[[i]] - units[j], centre, cov)
    return ClassOutcomes(
        means=pd.DataFrame(
            means.values(),
            pd.MultiIndex.from_tuples(means, names=["outcome", "class"]),
            ["estimate", "se", "lower", "upper"],
        ),
        tests=pd.DataFrame(
            tests.values(), pd.MultiIndex.from_tuples(tests, names=["outcome", "classes"]), ["chi2", "df", "p"]
        ),
    )
