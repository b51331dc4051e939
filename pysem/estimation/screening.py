"""Data that would stall a search or mislead it, found before it begins and named in the user's terms."""

from collections.abc import Iterator

import numpy as np

from pysem.data.table import plain_label
from pysem.errors import DataError, listing
from pysem.graph.affine import reads
from pysem.graph.nodes import reach_of
from pysem.objectives.ml import Likelihood
from pysem.protocols import Screening, UnitLikelihood

_COLLINEAR, _NEARLY = 1e-10, 1e-3  # the share of a column's variance that the others leave unexplained
_FEW_ROWS, _HOPELESS_ROWS = 5, 10  # of a subject who always answers the same


def _unexplained(y: np.ndarray) -> np.ndarray:
    """For each column, the share of its variance that the others leave: among the complete rows, or else in pairs."""
    seen = ~np.isnan(y)
    complete = y[seen.all(axis=1)]
    if len(complete) > y.shape[1] + 2 and (sd := complete.std(axis=0)).all():
        z = (complete - complete.mean(axis=0)) / sd
        values, vectors = np.linalg.eigh(z.T @ z / len(z))
        shares = 1 / (np.where(np.abs(vectors) > 1e-3, vectors**2, 0.0) / values.clip(1e-17)).sum(axis=1)
        return shares if len(complete) > y.shape[1] + 10 else np.where(shares < _COLLINEAR, 0.0, 1.0)
    z, weight = np.nan_to_num(y - np.nansum(y, axis=0) / seen.sum(axis=0).clip(1)), seen.astype(float)
    count, sums = weight.T @ weight, z.T @ weight  # [i, j]: over the rows that have both i and j
    squares, products = (z * z).T @ weight - sums**2 / count.clip(1), z.T @ z - sums * sums.T / count.clip(1)
    usable = (squares * squares.T > 0) & (count > 4) & ~np.eye(len(count), dtype=bool)
    shares = np.where(usable, 1 - products**2 / np.where(usable, squares * squares.T, 1.0), 1.0)
    return np.where((count > 12) | (shares < _COLLINEAR), shares, 1.0).min(axis=0)


def _collinear_columns(term: UnitLikelihood) -> Iterator[str]:
    rows, observed = term.rows, np.array(term.form.observed)
    if len(observed) < 2 or (shares := _unexplained(rows.y)).min() >= _NEARLY:
        return
    if (exact := shares < _COLLINEAR).any():
        yield f"The columns {listing(observed[exact])} are collinear: one follows from the others. Leave it out."
        return
    if term.form.timing != "none" and (within := np.diff(rows.series) == 0).any():  # a shared trend does no harm
        shares = np.maximum(shares, _unexplained(np.diff(rows.y, axis=0)[within]) / 2)
    if shares.min() < _NEARLY:
        yield (
            f"The columns {listing(observed[shares < 30 * shares.min()])} are nearly collinear: all but "
            f"{shares.min():.1g} of one's variance follows from the others, as for a rounded mean score. What little "
            "is left can decide the estimates. Leave that column out."
        )


def _collinear_inputs(term: UnitLikelihood) -> Iterator[str]:
    """Those of `u`, where each has effects of its own. A power of an uncentred input is near, but no mistake."""
    if (u := term.roles.get("u")) is None or len(u.columns) < 2:
        return
    names = sorted(map(str, u.columns))
    values = np.column_stack([term.rows.columns[name] for name in names])[term.rows.seen.any(axis=1)]
    if len(values) < 12 or not np.isfinite(values).all() or not (varies := np.ptp(values, axis=0) > 0).any():
        return
    with np.errstate(all="ignore"):
        centred = np.abs(values.mean(axis=0)) < 20 * values.std(axis=0)
    shares = _unexplained(values[:, varies & centred]) if (varies & centred).sum() > 1 else np.ones(1)
    if _COLLINEAR < shares.min() < 1e-2 * _NEARLY:  # exact ones leave parameters unidentified, and are named then
        yield (
            f"The inputs {listing(np.array(names)[varies & centred][shares < 30 * shares.min()])} are nearly "
            "collinear, so the data can hardly tell their effects apart. Leave one out."
        )


def _by_subject(term: UnitLikelihood) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's first row; and by subject and column, the number of values and whether they are all alike."""
    rows = term.rows
    first = np.flatnonzero(np.diff(rows.table.subject[rows.source], prepend=-1))
    counts = np.add.reduceat(rows.seen, first, dtype=int)
    return first, counts, np.fmin.reduceat(rows.y, first) == np.fmax.reduceat(rows.y, first)


def _subject_level_columns(term: UnitLikelihood) -> Iterator[str]:
    _, counts, alike = _by_subject(term)
    repeated = (alike | (counts == 0)).all(axis=0) & ((counts > 1).sum(axis=0) > max(0.5 * len(counts), 4))
    if repeated.any():
        yield (
            f"The column {listing(np.array(term.form.observed)[repeated])} has one value for each subject, but is "
            "modelled as new in every row, which overstates what the data tell of it. As a predictor, pass it in "
            "`inputs` and write no path to it; as an outcome, keep it in one row of each subject."
        )


def _reached_by_noise(term: UnitLikelihood, cells: dict[str, np.ndarray]) -> np.ndarray:
    """Flags the columns that a noise reaches within one occasion, if its variance is flagged in a role's stack."""
    matrix_roles, size = term.form.matrix_roles, len(term.form.matrix_roles.names)
    reached, paths = np.zeros(size, bool), np.zeros((size, size), bool)
    for role in matrix_roles.covariances.keys() & cells.keys() - {"P0"}:
        reached[matrix_roles.covariances[role]] |= np.diagonal(cells[role], axis1=1, axis2=2).any(axis=0)
    for role in matrix_roles.paths.keys() & cells.keys():
        paths[np.ix_(*matrix_roles.paths[role])] |= term.nonzero(role)
    return (reach_of(paths) @ reached)[matrix_roles.observed]


def _random_noise(term: UnitLikelihood, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Flags the columns whose noise depends on these parameters, and those that have none if they are 0."""
    (base, other), chosen = term.parameters.probes, np.isin(term.parameters.names, labels)
    moved, zeroed = (term.matrices(np.where(chosen, values, base)) for values in (other, 0.0))
    depends = _reached_by_noise(term, {role: stack != term.probed[0][role] for role, stack in moved.items()})
    return depends, ~_reached_by_noise(term, {role: stack != 0 for role, stack in zeroed.items()})


def _constant_responders(likelihood: Likelihood, term: UnitLikelihood, refuse: bool) -> Iterator[str]:
    """With a variance of their own, such subjects have a likelihood that grows without limit as that goes to 0."""
    population, variants, matrix_roles = (
        likelihood.structure.population,
        term.form.groups.variants,
        term.form.matrix_roles,
    )

    def random_in(roles: list[str]) -> list[str]:
        nodes = [term.roles[role] for role in roles if term.roles.get(role) and role != "P0"]
        return [label for label in population.labels if any(reads(node, [label], variants) for node in nodes)]

    if not (spreads := random_in(list(matrix_roles.covariances))):
        return
    first, counts, alike = _by_subject(term)
    gaussian = ~np.isin(np.arange(counts.shape[1]), list(term.form.distributions))
    constant = alike & (counts >= _FEW_ROWS) & gaussian
    table, (depends, vanishes) = term.rows.table, _random_noise(term, spreads)
    for column in np.flatnonzero(constant.any(axis=0) & depends):
        rows = term.rows.source[first[constant[:, column]]]
        subject = table.options.subject
        ids = table.raw(subject).iloc[rows] if subject else np.array(table.groups)[table.group[rows]]
        found = (
            f"Column {term.form.observed[column]!r} is the same in every row of subject{'s' if len(rows) > 1 else ''} "
            f"{listing((repr(plain_label(name)) for name in ids), 30)}."
        )
        long = counts[constant[:, column], column].max() >= _HOPELESS_ROWS
        if refuse and long and vanishes[column] and random_in(list(matrix_roles.means)):
            raise DataError(
                f"{found} With a random mean and variance the likelihood then has no maximum, as such a variance runs "
                f"to 0. Leave those subjects out, or take {listing(spreads)} out of the random effects."
            )
        yield f"{found} With a random variance, such a subject can dominate the fit. Compare a fit without them."


def screen(likelihood: Likelihood, refuse: bool) -> Screening:
    """Raises for data that have no likelihood and, if `refuse`, for those that have no maximum of it."""
    found = Screening([], [])
    for term in likelihood.terms:
        if term.moments is not None:
            continue
        found.of_values.extend([*_collinear_columns(term), *_collinear_inputs(term)])
        if term.rows.table.options.subject is not None:
            found.of_values.extend(_subject_level_columns(term))
        if likelihood.structure.population.labels:
            found.of_values.extend(_constant_responders(likelihood, term, refuse))
        of_order, of_values = term.screen()
        found.of_order.extend(of_order)
        found.of_values.extend(of_values)
    return found
