"""Data drawn from a model."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.errors import SpecificationError
from pysem.multilevel.clusters import subjects_in
from pysem.multilevel.subjects import Subjects
from pysem.prediction.design import bind_design, design
from pysem.protocols import UnitLikelihood
from pysem.runtime.arguments import generator
from pysem.structure import Structure


def refuse_lagged(observed: Sequence[str], inputs: Collection[Any]) -> None:
    if lagged := [column for column in observed if column in inputs]:
        raise SpecificationError(
            f"Column {lagged[0]!r} is both observed and a definition variable, so it cannot be drawn."
        )


def filled_in(term: UnitLikelihood, datas: Sequence[Data], columns: dict[str, np.ndarray]) -> list[pd.DataFrame]:
    """Each group's frame with these columns, which are in the term's row order, put in."""
    offsets, values = term.rows.table.offsets, {name: term.rows.in_input_order(v) for name, v in columns.items()}
    return [
        data._frame.assign(**{name: column[offsets[i] : offsets[i + 1]] for name, column in values.items()})
        for i, data in enumerate(datas)
    ]


def _need_inputs(term: UnitLikelihood) -> None:
    """Refuse a missing input that the real data, or if there are none any simulated cell, would need."""
    if term.rows.seen.any():
        term.check_inputs()
    elif (blind := term.unknown.outputs.any(axis=1) & ~term.rows.skipped).any():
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
        needed = [
            *form.columns(),
            *structure.population.predictors,
            *(p.by for p in structure.population.parts if p.by),
        ]
        datas = [design(form, needed, data, *shape, rng=rng if sampled else None) for data in sources]
        _need_inputs(term := bind_design(form, structure, datas))
        real = partial(bind_design, form, structure, raw) if reshaped and raw else None
        subjects, population = subjects_in(structure.population, [term], observed=False), structure.population
        full = population.full(theta)
        eta = np.zeros((subjects.n, 0))
        if population.labels:
            eta = subjects.draw(full, rng) if given is None else given(subjects)
        y, x = subjects.terms[0].draw(subjects.vector(full, eta), rng, states, real)
        columns = dict(zip(form.observed, np.where(term.rows.seen | (not keep_missing), y, np.nan).T, strict=True))
        for name, values in subjects.drawn_columns(0).items():
            lacking = keep_missing and np.isnan(
                term.rows.table.numbers([name], "at the between level of")[term.rows.source, 0]
            )
            columns[name] = np.where(lacking, np.nan, values)
        if x is not None:
            effects = zip(population.labels, population.natural(subjects.by_row(0, eta)).T, strict=True)
            true = {label: values for label, values in effects if subjects.members[:, population.effect[label]].any()}
            names = [f"{name}_state" if name in form.observed else name for name in term.drawn_names]
            if taken := [name for name in (*names, *true) if name in columns or name in datas[0]._frame]:
                raise SpecificationError(
                    f"The state or effect {taken[0]!r} has the name of a column. Rename it to simulate states."
                )
            columns |= dict(zip(names, x.T, strict=True)) | true
        frames |= dict(zip(term.rows.table.groups, filled_in(term, datas, columns), strict=True))
    if len(structure.scopes) == 1:
        return frames[structure.tree.name]
    ordered = {name: frames[name] for name in structure.scopes if name in frames}
    joined, label = pd.concat(ordered.values(), ignore_index=True), "group"
    while label in joined:  # the user's own column of that name stays as it is
        label = "model_" + label
    joined.insert(0, label, np.repeat(list(ordered), list(map(len, ordered.values()))))
    return joined
