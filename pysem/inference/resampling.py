"""New data for a bootstrap, and the refit to them."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from pysem.data.source import Data
from pysem.errors import DataError, EstimationError, SpecificationError, quietly, suggest
from pysem.estimation.estimate import Estimate, Settings
from pysem.estimation.estimators import objective_of
from pysem.estimation.fitting import MaximumLikelihood
from pysem.kernels.gaussian import covariance_root
from pysem.multilevel.clusters import subjects_in
from pysem.objectives.ml import MANY_GROUPS, Likelihood, subjects_of
from pysem.prediction.simulate import filled_in, refuse_lagged
from pysem.protocols import MomentStructure, UnitLikelihood
from pysem.spec.tree import Tree


def _rows(term: UnitLikelihood, theta: np.ndarray, rng: np.random.Generator) -> list[Data]:
    """Within each group, among the rows with data. Filled values travel with their rows."""
    rows, datas = term.rows, []
    filled = filled_in(term, rows.table.datas, rows.columns)
    for group, (data, frame) in enumerate(zip(rows.table.datas, filled, strict=True)):
        pool = rows.source[(rows.group == group) & rows.seen.any(axis=1)] - rows.table.offsets[group]
        datas.append(data._with_frame(frame.iloc[rng.choice(np.sort(pool), len(pool))]))
    return datas


def _subjects(term: UnitLikelihood, theta: np.ndarray, rng: np.random.Generator) -> list[Data]:
    """Within each group; where each group is one subject, among the groups."""
    table, datas, column = term.rows.table, [], "resampled subject"
    if table.options.subject is None or len(np.unique(table.subject)) == len(table.datas):
        pool, datas = np.unique(term.rows.group[term.rows.seen.any(axis=1)]), list(table.datas)
        for group, drawn_group in zip(pool, pool[rng.integers(len(pool), size=len(pool))], strict=True):
            datas[group] = table.datas[drawn_group]
        return datas
    for group, data in enumerate(table.datas):
        subjects = table.subject[table.offsets[group] : table.offsets[group + 1]]
        order = np.argsort(subjects, kind="stable")
        order = order[np.isin(subjects[order], term.rows.with_data)]
        if not len(order):
            datas.append(data._with_frame(data._frame.assign(**{column: 0}), subject=column))
            continue
        members = np.split(order, np.flatnonzero(np.diff(subjects[order])) + 1)
        drawn = [members[i] for i in rng.integers(len(members), size=len(members))]
        ids = np.repeat(np.arange(len(drawn)), list(map(len, drawn)))  # one who is drawn twice is two subjects
        datas.append(data._with_frame(data._frame.iloc[np.concatenate(drawn)].assign(**{column: ids}), subject=column))
    return datas


def _parametric(term: UnitLikelihood, theta: np.ndarray, rng: np.random.Generator) -> list[Data]:
    """From the fitted model, with the data's design and missing cells."""
    if isinstance(term, MomentStructure) and (moments := term.moments) is not None:
        mean, cov = term.implied(0, theta)
        root = covariance_root(cov[None])
        assert root is not None  # the data have a density at the estimates
        y = mean + rng.standard_normal((moments.n, len(moments.cov))) @ root[0].T
        means = None if moments.means is None else y.mean(axis=0)
        matrix = np.atleast_2d(np.corrcoef(y.T) if moments.correlation else np.cov(y.T))
        return [
            Data.from_moments(matrix, n=moments.n, means=means, names=moments.names, correlation=moments.correlation)
        ]
    refuse_lagged(term.form.observed, term.rows.columns)
    y = np.where(term.rows.seen, term.draw(theta, rng)[0], np.nan)
    frames = filled_in(term, term.rows.table.datas, dict(zip(term.form.observed, y.T, strict=True)))
    return [data._with_frame(frame) for data, frame in zip(term.rows.table.datas, frames, strict=True)]


SCHEMES: dict[str, Callable[[UnitLikelihood, np.ndarray, np.random.Generator], list[Data]]] = {
    "rows": _rows,
    "subjects": _subjects,
    "parametric": _parametric,
}


def _objection(likelihood: Likelihood, term: UnitLikelihood, method: str) -> str | None:
    table, subjects = term.rows.table, subjects_of(term)
    if method == "subjects" and any(part.by for part in likelihood.structure.population.parts):
        return "its subjects share the effects of a `by` column"
    if method == "rows" and likelihood.structure.population.labels:
        return "a subject's rows share its random effects"
    if method == "rows" and term.form.joins_rows:
        return "a subject's rows are not independent"
    if method != "parametric" and table.options._moments is not None:
        return "it has only moments"
    if method == "rows" and term.form.timing != "none":
        return "the rows of a time series are not independent"
    if method != "parametric" and term.dependent:
        return f"its {term.nature} are not independent"
    if method == "subjects" and subjects is None:
        return "it has fewer than two subjects"
    if method == "subjects" and subjects is not None and subjects.max() + 1 == len(table.datas):
        versions = term.form.groups.variants.values()
        if any(len({(v.values.tobytes(), tuple(v.names.items())) for v in leaf}) > 1 for leaf in versions):
            return "each subject is a group with values of its own"
    return None


def choose_scheme(likelihood: Likelihood, method: str | None) -> str:
    """By default subjects if there are many, else the rows of an SEM, else parametric."""
    if method is None:
        counts = [0 if subjects_of(term) is None else len(term.rows.with_data) for term in likelihood.terms]
        methods = ["subjects", "rows", "parametric"] if min(counts) >= MANY_GROUPS else ["rows", "parametric"]
        return next(m for m in methods if not any(_objection(likelihood, term, m) for term in likelihood.terms))
    if not isinstance(method, str) or method not in SCHEMES:
        raise SpecificationError(
            f"There is no bootstrap by {method!r}.{suggest(method, SCHEMES)} There are: {', '.join(SCHEMES)}."
        )
    for term in likelihood.terms:
        if objection := _objection(likelihood, term, method):
            raise SpecificationError(
                f"Model {term.roles.model!r} cannot be bootstrapped by {method}: {objection}. "
                f"Use method={choose_scheme(likelihood, None)!r}."
            )
    return method


def resampled(likelihood: Likelihood, theta: np.ndarray, method: str, rng: np.random.Generator) -> dict[str, Data]:
    """New data for each group, by name."""
    terms, population = likelihood.terms, likelihood.structure.population
    if population.labels and method == "parametric":  # of new subjects
        subjects = subjects_in(population, terms)
        terms, theta = subjects.terms, subjects.vector(full := population.full(theta), subjects.draw(full, rng))
        found: dict[str, Data] = {}
        for i, term in enumerate(terms):
            datas, table = _parametric(term, theta, rng), term.rows.table
            columns = subjects.drawn_columns(i)
            seen = ~np.isnan(table.numbers(list(columns), "at the between level of")[term.rows.source])
            frames = filled_in(
                term, datas, {name: np.where(seen[:, j], x, np.nan) for j, (name, x) in enumerate(columns.items())}
            )
            found |= {
                name: data._with_frame(frame) for name, data, frame in zip(table.groups, datas, frames, strict=True)
            }
        return found
    pairs = (zip(term.rows.table.groups, SCHEMES[method](term, theta, rng), strict=True) for term in terms)
    return {name: data for pair in pairs for name, data in pair}


def _with_data(tree: Tree, datas: Mapping[str, Data]) -> Tree:
    groups = {name: _with_data(group, datas) for name, group in tree.groups.items()}
    return replace(tree, data=datas.get(tree.name), groups=groups)


def least_minus2ll(
    likelihood: Likelihood, theta: np.ndarray, datas: Mapping[str, Data], settings: Settings, rng: np.random.Generator
) -> float:
    """On other data; NaN if there is none. A mixture is searched from many starts, and from `theta`."""
    if (specialist := likelihood.structure.specialist) is None:
        return np.nan if (result := refit(likelihood, theta, datas, settings)) is None else result.value
    try:
        return specialist.least(Likelihood.of(_with_data(likelihood.structure.tree, datas)), theta, rng)
    except (DataError, EstimationError):
        return np.nan


def refit(likelihood: Likelihood, theta: np.ndarray, datas: Mapping[str, Data], settings: Settings) -> Estimate | None:
    """The model fitted to other data, starting at `theta`; None unless that converges."""
    try:
        other = Likelihood.of(_with_data(likelihood.structure.tree, datas))
        if other.table.names != likelihood.table.names:  # a group has lost a column, and with it a saturated mean
            return None
        with quietly():
            objective, draws, method = (
                objective_of(other, settings.estimator),
                settings.importance,
                settings.approximation,
            )
        result = MaximumLikelihood(
            objective, theta, importance=draws, approximation=method if objective.approximate else None
        ).run()
    except (DataError, EstimationError):  # a column may have become constant
        return None
    return result if result.failure is None else None
