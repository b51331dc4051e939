"""Scores of rows and subjects that the model was not fitted to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pysem.data.derived import check_known_categories
from pysem.data.source import ROW_IDS, Data
from pysem.data.table import split_by
from pysem.errors import DataError, listing
from pysem.inference.effects import by_matching_nodes
from pysem.multilevel.subjects import Subjects
from pysem.objectives.levels import LevelledLikelihood
from pysem.objectives.ml import Likelihood
from pysem.prediction.mixture import Mixture, mixed_scores
from pysem.prediction.scores import Scores, need_raw_data, scores
from pysem.spec.tree import Tree, with_parts

_MATCHED = 20  # draws of a posterior, at each of which new subjects' effects are found


def _read(source: Any, old: Data, is_series: bool) -> Data:
    """With the options of the model's data, as far as scores need them."""
    options = {} if old._moments else {key: value for key, value in old._given().items() if key != "weights"}
    numbered = {key: options.pop(key) for key in ("subject", "restart") if options.get(key) in ROW_IDS}
    if isinstance(source, Data):
        data = source._with_frame(source._frame, weights=None, _fill=old._fill | source._fill)
    else:
        fill = options.pop("fill", {})
        data = Data(source, **(options if is_series else {"missing": options.get("missing")}))
        data = data._with_frame(data._frame, _fill=fill)
    if is_series or not numbered:
        return data
    row = next(iter(numbered.values()))
    return data._with_frame(data._frame.assign(**{row: np.arange(len(data._frame))}), subject=row, restart=None)


def _by_group(likelihood: Likelihood, source: Any, trees: Mapping[str, Tree]) -> dict[str, Data]:
    structure, first = likelihood.structure, next(iter(trees.values()))
    assert first.data is not None
    static = all(getattr(term, "row_moments", None) for term in likelihood.terms)
    is_series, column = (
        not static or bool(structure.population.labels),
        structure.tree.text and structure.tree.text.group,
    )
    if isinstance(source, Mapping):
        given = {str(name): _read(table, first.data, is_series) for name, table in source.items()}
    elif column:
        given = split_by(_read(source, first.data, is_series)._spelt([column]), column)
    elif len(trees) > 1:
        raise DataError(
            f"The model has groups, so `data` maps some of their names to tables: {listing(map(repr, trees))}."
        )
    else:
        given = {first.name: _read(source, first.data, is_series)}
    if unknown := [name for name in given if name not in trees]:
        raise DataError(f"The model has no group {unknown[0]!r}. It has: {listing(map(repr, trees))}.")
    for data in given.values():
        check_known_categories(data, [tree.data for tree in trees.values() if tree.data is not None])
    spelt = {name: with_parts(replace(trees[name], data=None), [data]).data for name, data in given.items()}
    return {name: data for name, data in spelt.items() if data is not None}


def on_new_rows(likelihood: Likelihood, source: Any) -> Likelihood:
    """A group that the new data lack keeps a blank row, which is not shown."""
    trees = {scope.name: scope.tree for form in likelihood.structure.forms for scope in form.groups.members}
    given = _by_group(likelihood, source, trees)
    some, datas = next(iter(given.values())), {}
    for name, tree in trees.items():
        assert tree.expectation is not None
        blank = some._frame.iloc[:1].assign(**dict.fromkeys(tree.expectation.observed, np.nan))
        datas[name] = given.get(name) or some._with_frame(blank)
    return likelihood.on_data(datas, hidden=trees.keys() - given.keys())


def new_scores(likelihood: Likelihood, thetas: np.ndarray, source: Any, times: Any) -> Scores:
    """At the estimates, or mixed over some draws. A subject's effects are those that its new rows alone suggest."""
    new, population = on_new_rows(likelihood, source), likelihood.structure.population
    need_raw_data(new)
    if not population.labels and len(thetas) == 1:
        return scores(new, thetas[0], times)
    if not population.labels:
        subjects = Subjects(population, new.terms)
        mixture = Mixture(subjects, list(thetas), np.full((len(thetas), subjects.n), 1 / len(thetas)))
        return mixed_scores(new, times, mixture, mixture)
    levelled, vectors, weights, centres = LevelledLikelihood(new, estimable=False), [], [], []
    subjects, thetas = levelled.hierarchy.clusters, thetas[:: -(-len(thetas) // _MATCHED)]
    for theta in thetas:
        try:
            with np.errstate(all="ignore"):
                searched = levelled.near(u := theta[: levelled.hierarchy.size])
                eta, shares = by_matching_nodes(searched, u, -1 if len(thetas) > 1 else 1)
        except np.linalg.LinAlgError:
            raise DataError(
                "Some new subject has no likelihood under this model. Check the units of its columns."
            ) from None
        vectors += [subjects.vector(theta, point) for point in eta]
        centres.append(subjects.vector(theta, np.einsum("pn,pnk->nk", shares, eta)))
        weights.append(shares / len(thetas))
    at_means = Mixture(subjects, centres, np.full((len(thetas), subjects.n), 1 / len(thetas)))
    return mixed_scores(new, times, Mixture(subjects, vectors, np.vstack(weights)), at_means)
