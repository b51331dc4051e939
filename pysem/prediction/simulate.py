"""Data drawn from a model."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.errors import EstimationError, SpecificationError
from pysem.kernels.gaussian import covariance_root
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.simulation import propagate
from pysem.models.base import GroupLikelihood
from pysem.models.latent_gaussian.states import moments_of
from pysem.models.sem.likelihood import SemLikelihood
from pysem.multilevel.subjects import Subjects
from pysem.prediction.design import bind_design, design
from pysem.runtime.jit import plain
from pysem.structure import Structure


def _noise(root: np.ndarray, index: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    z = rng.standard_normal((len(index), root.shape[1]))
    return z @ root[0].T if len(root) == 1 else (root[index] @ z[:, :, None])[:, :, 0]


def _diffuse_levels(term: GroupLikelihood, theta: np.ndarray) -> np.ndarray:
    """(n_series, n_state) the smoothed states at each series' first row."""
    return moments_of(term, theta).smoothed.mean[term.rows.starts[:-1]]


def draw(
    term: GroupLikelihood,
    theta: np.ndarray,
    rng: np.random.Generator,
    levels: np.ndarray | None = None,
    states: bool = False,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Observations (n_row, n_obs) and, if asked for, the named states, in the term's row order.

    A diffuse state has no distribution to draw from, so it starts at `levels`; by default where the term's own data
    put it, and at 0 if there are none.
    """
    latent, rows = term.latent, term.rows
    system, panel = System(*latent.plain.program(theta)), latent.plain.panel
    roots = {name: covariance_root(getattr(system, name)) for name in ("Q", "R", "P0")}
    Q, R, P0 = roots.values()
    if Q is None or R is None or P0 is None:
        if isinstance(term, SemLikelihood) and not states:  # an improper solution can still imply a proper covariance
            (cov, mean), (cov_axis, mean_axis) = term.program(theta), term.program.axes
            if (root := covariance_root(cov)) is not None:
                y = mean[mean_axis.index, :, 0] + _noise(root, cov_axis.index, rng)
                return np.where(latent.unknown_outputs, np.nan, y), None
        matrices = term.matrices(theta)
        bad = [r for r in term.form.matrix_roles.covariances if r in matrices and covariance_root(matrices[r]) is None]
        reason = f"{term.roles.title(bad[0])} is not a valid covariance matrix" if bad else term.why_infeasible(theta)
        raise EstimationError(f"No data can be simulated at these parameter values: {reason}.")
    index, series = panel.index, panel.series
    start = system.x0[series[:, 2], :, 0] + term.correlated(_noise(P0, series[:, 3], rng))
    x = system.c[index[:, 1], :, 0] + term.correlated(_noise(Q, index[:, 2], rng)) * (index[:, :1] >= 0)
    if len(panel.diffuse) and (levels is not None or rows.seen.any()):
        levels = _diffuse_levels(term, theta) if levels is None else levels
        start[:, panel.diffuse] = (levels - x[series[:, 0]])[:, panel.diffuse]
    propagate(plain(system.A), plain(index[:, 0], np.int64), plain(series, np.int64), start, x)
    with np.errstate(all="ignore"):
        signal = x @ system.C[0].T if len(system.C) == 1 else (system.C[index[:, 3]] @ x[:, :, None])[:, :, 0]
        y = signal + system.d[index[:, 4], :, 0] + term.correlated(_noise(R, index[:, 5], rng))
        for column, values in term.family_values(theta).items() if np.isfinite(y).all() else ():
            if not np.all(
                (distribution := term.form.distributions[column]).valid(*values.T) | latent.unknown_outputs[:, column]
            ):
                raise EstimationError(
                    f"No data can be simulated: {term.roles.title(term.form.family_roles[column])} has impossible "
                    "values."
                )
            y[:, column] = distribution.draw(rng, y[:, column], *values.T)
    if not np.isfinite(y).all():
        raise EstimationError(
            f"The data simulated from model {term.roles.model!r} are not finite: "
            f"{term.why_infeasible(theta) or 'its dynamics explode'}."
        )
    shown = np.where(latent.unknown_states, np.nan, x)[:, latent.shown] if states else None
    return np.where(latent.unknown_outputs, np.nan, y), shown


def refuse_lagged(observed: Sequence[str], inputs: Collection[Any]) -> None:
    if lagged := [column for column in observed if column in inputs]:
        raise SpecificationError(
            f"Column {lagged[0]!r} is both observed and a definition variable, so it cannot be drawn."
        )


def filled_in(term: GroupLikelihood, datas: Sequence[Data], columns: dict[str, np.ndarray]) -> list[pd.DataFrame]:
    """Each group's frame with these columns, which are in the term's row order, put in."""
    offsets, values = term.rows.table.offsets, {name: term.rows.in_input_order(v) for name, v in columns.items()}
    return [
        data._frame.assign(**{name: column[offsets[i] : offsets[i + 1]] for name, column in values.items()})
        for i, data in enumerate(datas)
    ]


def generator(seed: Any) -> np.random.Generator:
    """NumPy's generator for a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SpecificationError(
            f"`seed` must be a whole number of at least 0, or a NumPy Generator, not {seed!r}."
        ) from None


def _need_inputs(term: GroupLikelihood) -> None:
    """Refuse a missing input that the real data, or if there are none any simulated cell, would need."""
    if term.rows.seen.any():
        term.check_inputs()
    elif (blind := term.latent.unknown_outputs.any(axis=1) & ~term.rows.skipped).any():
        last = np.flatnonzero(blind)[0]
        gaps = [(np.flatnonzero(np.isnan(values[: last + 1])), name) for name, values in term.rows.columns.items()]
        row, name = max((rows[-1], name) for rows, name in gaps if len(rows))
        raise term.missing_input(name, row)


def simulate(
    structure: Structure,
    theta: np.ndarray,
    shape: tuple[Any, ...],
    seed: Any,
    states: bool,
    keep_missing: bool,
    given: Callable[[Subjects], np.ndarray] | None = None,
    sampled: bool = False,
) -> pd.DataFrame:
    """See Model.simulate. `shape` is (n, subjects, times, inputs). `given` supplies the subjects' effects.

    If `sampled`, rows that are borrowed from the data are a random sample of them.
    """
    if not structure.forms:
        raise SpecificationError(f"Model {structure.tree.name!r} has no expectation, so there is nothing to simulate.")
    rng, reshaped = generator(seed), any(value is not None for value in shape[:3])
    frames: dict[str, pd.DataFrame] = {}
    for form in structure.forms:
        sources = [scope.tree.data for scope in form.groups.members]
        raw = [data for data in sources if data is not None and data._moments is None]
        if keep_missing and (reshaped or not raw):
            raise SpecificationError(
                "keep_missing copies the pattern of the model's raw data, so it needs their shape."
            )
        refuse_lagged(form.observed, form.columns())
        needed = [*form.columns(), *structure.population.predictors]
        datas = [design(form, needed, data, *shape, rng=rng if sampled else None) for data in sources]
        term, levels = bind_design(form, structure, datas), None
        _need_inputs(term)
        if reshaped and raw and len(term.latent.plain.panel.diffuse):
            real = bind_design(form, structure, raw)
            by_group = pd.DataFrame(_diffuse_levels(real, theta)).groupby(real.rows.group[real.rows.starts[:-1]]).mean()
            levels = by_group.to_numpy()[term.rows.group[term.rows.starts[:-1]]]
        subjects, population = Subjects(structure.population, [term]), structure.population
        full = population.full(theta)
        eta = np.zeros((subjects.n, 0))
        if population.labels:
            eta = subjects.draw(full, rng) if given is None else given(subjects)
        y, x = draw(subjects.terms[0], population.vector(full, eta), rng, levels, states)
        columns = dict(zip(form.observed, np.where(term.rows.seen | (not keep_missing), y, np.nan).T, strict=True))
        if x is not None:
            effects = zip(population.labels, population.natural(eta)[subjects.of_rows[0]].T, strict=True)
            true = {label: values for label, values in effects if subjects.members[:, population.effect[label]].any()}
            if taken := [name for name in (*term.latent.names, *true) if name in columns or name in datas[0]._frame]:
                raise SpecificationError(
                    f"The state or effect {taken[0]!r} has the name of a column. Rename it to simulate states."
                )
            columns |= dict(zip(term.latent.names, x.T, strict=True)) | true
        frames |= dict(zip(term.rows.table.groups, filled_in(term, datas, columns), strict=True))
    if len(structure.scopes) == 1:
        return frames[structure.tree.name]
    ordered = {name: frames[name] for name in structure.scopes if name in frames}
    joined, label = pd.concat(ordered.values(), ignore_index=True), "group"
    while label in joined:  # the user's own column of that name stays as it is
        label = "model_" + label
    joined.insert(0, label, np.repeat(list(ordered), list(map(len, ordered.values()))))
    return joined
