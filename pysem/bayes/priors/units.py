"""A scale for each parameter that follows the data's units: its standard error from one row."""

import contextlib
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pysem.errors import PysemError, quietly
from pysem.estimation.starts import Starts
from pysem.objectives.ml import Likelihood
from pysem.optimize.descent import centred, descend
from pysem.optimize.problem import ConstrainedProblem


class Units(NamedTuple):
    """For each parameter: a start, a rough estimate, and its unit if the other paths and means are known, or not."""

    centre: np.ndarray
    mode: np.ndarray
    alone: np.ndarray
    jointly: np.ndarray


def _replica(likelihood: Likelihood, theta: np.ndarray) -> Likelihood:
    """With the time series drawn at `theta`. Real ones that a start fits badly, as when subjects' means lie far apart,
    would seem to hold far more information about the dynamics than they do.
    """
    terms, rng = list(likelihood.terms), np.random.default_rng(0)
    for number, term in enumerate(terms):
        if term.form.timing != "none":
            with contextlib.suppress(PysemError), quietly():
                y = np.where(term.rows.seen, term.draw(theta, rng)[0], np.nan)
                terms[number] = term.on_rows(term.form.arrange(term.rows.table, term.rows.in_input_order(y)))
    return Likelihood(likelihood.structure, terms, likelihood.table)


def inflation(information: np.ndarray, among: np.ndarray) -> np.ndarray:
    """How much each standard error grows when the others `among` them are unknown too. Exact ridges are left out."""
    among, out = among & (np.diag(information) > 0), np.ones(len(information))
    sd = np.sqrt(np.diag(information)[among])
    cor = information[np.ix_(among, among)] / np.outer(sd, sd)
    out[among] = np.sqrt(np.diag(np.linalg.pinv(cor, rcond=1e-11, hermitian=True)).clip(1)) if among.any() else 1.0
    return out


def measure_units(
    likelihood: Likelihood, starts: Starts, variances: Collection[str], locations: Collection[str]
) -> Units:
    """Those of `locations` widen with the misfit of the start."""
    centre, names = starts.automatic, likelihood.table.names
    fallback, others = np.where(centre == 0, 1.0, np.abs(centre)), ~np.isin(names, list(variances))
    points = [x for x in (centre, starts.stated, *likelihood.table.probes) if np.isfinite(likelihood.minus2ll(x))]

    def measured(theta: np.ndarray) -> Units:
        information = (replica := _replica(likelihood, theta)).information(theta)
        misfit = 1 + max(0.0, likelihood.minus2ll(theta) - replica.minus2ll(theta)) / likelihood.n_statistics
        rows = np.where(np.isin(names, list(locations)), misfit, 1.0) * likelihood.n_rows
        alone = np.where((diagonal := np.diag(information)) > 0, np.sqrt(2 * rows / diagonal.clip(1e-300)), fallback)
        return Units(theta, theta, alone, alone * inflation(information, others))

    if not points:
        return Units(centre, centre, fallback, fallback)
    problem = ConstrainedProblem(likelihood)
    problem.lower = np.where(others, problem.lower, np.maximum(problem.lower, 0))
    start = centred(problem, problem.evaluate(points[0]), likelihood.structure.mean_parameters())
    found = measured(start.theta)._replace(mode=descend(problem, start, rounds=10).point.theta)
    in_means = likelihood.structure.mean_parameters()
    if len(both := np.setdiff1d(np.flatnonzero(np.isin(names, list(locations))), in_means)):
        # A slope that is also in a mean, times another parameter, must not seem better known for that one's start.
        alone = measured(np.where(np.isin(np.arange(len(names)), in_means), 0.0, start.theta))
        found.alone[both], found.jointly[both] = np.maximum(np.array(found)[2:, both], np.array(alone)[2:, both])
    here = likelihood.minus2ll(start.theta)
    # A start on a plateau, as in exp(-20), gives a unit so long that a sliver of it ruins the fit. Look elsewhere.
    slivers = 1e-4 * np.diag(found.alone)
    steep = [not all(likelihood.minus2ll(start.theta + x) - here < likelihood.n_rows for x in (d, -d)) for d in slivers]
    plateau = np.array(steep) & others
    for theta in points[1:] if plateau.any() else ():
        there = measured(theta)
        found = Units(*np.where(plateau & (there.alone < 0.01 * found.alone), there, found))
    return found
