"""Optima that mean nothing: a variance that has collapsed, a component that is empty, and too many components."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from pysem.errors import EstimationError, SpecificationError, listing
from pysem.mixture.components import structure_of, terms_of
from pysem.objectives.ml import Likelihood

Array = np.ndarray
_SINGULAR, _TIGHT, NARROW = 1e6, 1e3, 20.0  # ratios of the usual variance to a component's
_EMPTY, _FEW = 0.5, 5.0  # units


def sizes(likelihood: Likelihood, theta: Array, rows: bool = False) -> Array:
    """(k,) how many units each component has, given the data; or how many `rows` with data."""
    total = 0.0
    for term in terms_of(likelihood):
        counts = np.bincount(term.units, term.rows.seen.any(axis=1)) if rows else term.has_data
        total = total + counts @ np.nan_to_num(term.probabilities(theta, "smoothed"))
    return np.asarray(total)


def _noise(term: Any, theta: Array, columns: Array) -> Array:
    """The covariance of some columns in a typical row, given the rows before it."""
    if getattr(term, "row_moments", None) is not None:
        return term.row_program(theta)[0].mean(axis=0)[np.ix_(columns, columns)]
    variances = term.estimate_states(theta).outputs("predicted")[1][:, columns]
    return np.diag(np.nanmedian(variances, axis=0))


@np.errstate(all="ignore")
def narrowness(likelihood: Likelihood, theta: Array) -> tuple[Array, list[str]]:
    """For each component, the ratio of the others' variance to its own where that is largest; and that column."""
    structure = structure_of(likelihood)
    ratios, names = np.ones(structure.k), [""] * structure.k
    for term in terms_of(likelihood):
        form = term.form
        columns = np.setdiff1d(
            np.arange(len(form.observed)), [c for c, own in form.distributions.items() if own.discrete]
        )
        try:
            covs = [_noise(inner, own, columns) for _, inner, own in term.each(theta)] if len(columns) else []
            for j, cov in enumerate(covs):
                values, vectors = scipy.linalg.eigh(cov, usual := np.mean(covs, axis=0))
                if (ratio := 1 / max(values[0], 1e-300)) > ratios[j]:
                    weights = np.abs(vectors[:, 0]) * np.sqrt(np.diag(usual))
                    ratios[j], names[j] = (
                        ratio,
                        listing(form.observed[c] for c in columns[weights > 0.3 * weights.max()]),
                    )
        except (np.linalg.LinAlgError, ValueError, EstimationError):  # only columns that share rows need be definite
            continue
    return ratios, names


def collapse(likelihood: Likelihood, theta: Array) -> str | None:
    """Where a variance has shrunk onto a few rows, or onto equal values. The likelihood has a spike there."""
    ratios, columns = narrowness(likelihood, theta)
    if ratios.max() < NARROW:
        return None
    structure = structure_of(likelihood)
    rows, few = sizes(likelihood, theta, True), 2 * len(likelihood.terms[0].form.observed) + 4
    table = likelihood.table
    on_bound = ((theta == table.lower) & (theta > 0)).any()  # one that keeps the spike finite
    collapsed = (
        (ratios > _SINGULAR) | ((ratios > _TIGHT) & (on_bound | (rows < 2 * few))) | ((ratios > NARROW) & (rows < few))
    )
    if not collapsed.any():
        return None
    j = int(np.where(collapsed, ratios, 0).argmax())
    onto = f" onto {rows[j]:.0f} rows" if rows[j] > 1.5 else ""
    return f"the variance of {columns[j]} in {structure.part.noun} {structure.names[j]} collapses{onto}"


def small_components(likelihood: Likelihood, theta: Array) -> list[str]:
    """Cautions about those that are empty, that are nearly so, or that are one."""
    structure = structure_of(likelihood)
    noun, counts, found = structure.part.noun, sizes(likelihood, theta), []
    unit = "subjects" if likelihood.terms[0].form.joins_rows else "rows"
    for name, size in zip(structure.names, counts, strict=True):
        if size < _EMPTY:
            found.append(
                f"The {noun} {name} is empty, so its parameters mean nothing. Fit fewer {structure.part.name}."
            )
        elif size < min(_FEW, 0.1 * counts.sum()):
            found.append(
                f"The {noun} {name} holds only about {size:.1f} {unit}, so its estimates and their errors cannot be "
                f"trusted. Look at those {unit} for outliers, or fit fewer {structure.part.name}."
            )
    scale = terms_of(likelihood)[0].sizes(theta)
    for i, j in zip(*np.triu_indices(structure.k, 1), strict=True) if structure.varying else ():
        first, second = structure.models[i], structure.models[j]
        if (np.abs(first.vector(theta) - second.vector(theta)) <= 2e-3 * np.abs(first.vector(scale))).all():
            found.append(
                f"The {structure.part.name} {first.name} and {second.name} are the same, so one of them is in effect "
                "empty. Fit fewer."
            )
    return found


def check_patterns(likelihood: Likelihood) -> None:
    """Refuse more parameters than categorical answers have free probabilities."""
    structure = structure_of(likelihood)
    available = 0
    for term in terms_of(likelihood):
        form, values = term.form, term.family_values(term.parameters.probes[0])
        counts = [
            len(own.categories) or (own.title == "binomial") * (int(values[c].max()) + 1)
            for c, own in form.distributions.items()
        ]
        if (
            len(counts) < len(form.observed)
            or not all(counts)
            or form.columns()
            or getattr(structure.part, "known", None)
        ):
            return
        owners = term.units if structure.part.noun == "class" else term.rows.series
        available += len(form.groups.members) * (math.prod(counts) ** min(int(np.bincount(owners).max()), 64) - 1)
    if (needed := len(likelihood.table.names) - int(likelihood.constrained().equality.sum())) > available:
        raise SpecificationError(
            f"Model {likelihood.name!r} is not identified: its {structure.k} {structure.part.name} have {needed} "
            f"parameters, but the patterns of answers have only {available} free probabilities. Fit fewer "
            f"{structure.part.name}, or add columns."
        )
