"""Starts for a population in levels: the between level starts as an SEM would, from rough draws of the effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pysem.autodiff.finite_differences import differences
from pysem.data.source import Data
from pysem.data.table import Table
from pysem.estimation.starts import Starts
from pysem.multilevel.clusters import BoundLevel
from pysem.multilevel.levels import between_columns, column_mean
from pysem.multilevel.local_likelihood import LocalLikelihood
from pysem.multilevel.matching import Quadratics
from pysem.multilevel.quadratics import times
from pysem.multilevel.subject_modes import find_modes, local_derivatives
from pysem.objectives.levels import Hierarchy, StandIn
from pysem.optimize.descent import descend
from pysem.optimize.problem import ConstrainedProblem
from pysem.protocols import Objective, UnitLikelihood
from pysem.structure import Structure

Array = np.ndarray
_ROUNDS = 2


class Sketch(NamedTuple):
    """Rough values (n_unit, size) of a level's variables, and its predictors."""

    values: Array
    predictors: dict[str, Array]


def between_terms(structure: Structure, sketches: Sequence[Sketch]) -> list[UnitLikelihood]:
    """Each between model, with a sketch for its data."""
    terms = []
    for level, (values, predictors) in zip(structure.in_levels.levels, sketches, strict=True):
        for block in level.blocks:
            if (form := block.form) is not None:
                y = values[:, [level.variables.index((block, name)) for name in form.observed]]
                table = Table([Data(pd.DataFrame({"": np.zeros(len(y)), **predictors}))], [form.roles.model], False)
                terms.append(structure.bind(form, form.arrange(table, y)))
    return terms


def _from_sketches(structure: Structure, sketches: Sequence[Sketch], theta: Array, open_: Array) -> Array:
    """With the `open_` ones among the population's parameters started."""
    population, table, terms = structure.in_levels, structure.table, between_terms(structure, sketches)
    own, nominal = np.isin(table.names, population.added) & open_, _nominal(structure)
    theta = np.where(nominal & own, table.given, theta)
    theta = Starts(table, terms, np.where(own & ~nominal, np.nan, theta)).stated.copy() if terms else theta
    for level, (values, _) in zip(population.levels, sketches, strict=True):
        for (block, name), column in zip(level.variables, values.T, strict=True):
            if block.form is None:
                found = {block.part._named("sd", name): np.nanstd(column)}
            else:
                found = (
                    {column_mean(block.part, name): np.nanmean(column)} if name in between_columns(block.part) else {}
                )
            for position, value in ((table.position[key], value) for key, value in found.items() if key in table.free):
                theta[position] = value if own[position] and np.isfinite(value) else theta[position]
    return np.where(own, table.inside(theta), theta)


def _nominal(structure: Structure) -> Array:
    """Flags the sds, correlations and slopes, which have a start whether or not the user gave one."""
    return np.isin(structure.table.names, [name for part in structure.in_levels.parts for name, *_ in part._added()])


def _unstated(structure: Structure) -> Array:
    scopes, table = structure.all_scopes.values(), structure.table
    declared = [name for scope in scopes for name, p in scope.tree.parameters.items() if p.start is not None]
    return np.isnan(table.given) | (_nominal(structure) & ~np.isin(table.names, declared))


def _within_links(structure: Structure, theta: Array) -> Array:
    population, theta = structure.in_levels, theta.copy()
    for j, link in zip(population.median, population.links, strict=True):
        theta[j] = theta[j] if link.lower < theta[j] < link.upper else link.natural(0.0)
    return theta


@np.errstate(all="ignore")
def start_without_data(structure: Structure, within: Array) -> Array:
    """From a start of the within level. Effects get an sd of 0.1, and columns of 1."""
    population, theta = structure.in_levels, _within_links(structure, within)
    medians, sketches = population.linked(theta)[population.median], []
    for level in population.levels:
        signs = np.vstack([np.eye(level.size), -np.eye(level.size)]) * np.sqrt(level.size)
        signs[:, : level.n_effects] = medians[level.effects] + 0.1 * signs[:, : level.n_effects]
        sketches.append(Sketch(signs, {name: np.ones(len(signs)) for name in level.predictors}))
    return population.complete(_from_sketches(structure, sketches, theta, np.isnan(structure.table.given)))


def centred_terms(hierarchy: Hierarchy) -> list[UnitLikelihood]:
    """With the subjects' means taken out of the data, lest a start take their differences for persistence."""
    clusters, terms = hierarchy.clusters, []
    for term, subject in zip(clusters.shared, clusters.of_rows, strict=True):
        y, sizes = pd.DataFrame(term.rows.y), np.bincount(subject, term.rows.seen.any(axis=1))[subject]
        share = (1 - 1 / sizes.clip(1))[:, None]
        centred = term.rows.y - share * (y.groupby(subject).transform("mean") - y.mean()).to_numpy()
        plain = term.form.distributions or not len(hierarchy.local.linear)
        terms.append(term if plain else term.on_rows(replace(term.rows, y=centred)))
    return terms


class _GivenEffects(Objective):
    """-2LL in the common parameters, on average over some values x (n_node, n, width) of the effects."""

    def __init__(self, local: LocalLikelihood, x: Array, lower: Array, upper: Array, n_statistics: int) -> None:
        self._local, self._x, self.lower, self.upper, self.n_statistics = local, x, lower, upper, n_statistics

    def _by_subject(self, common: Array) -> tuple[Array, Array]:
        out = self._local.evaluate(common, self._x)
        return out.value.mean(axis=0), out.values_bar[..., self._x.shape[2] :].mean(axis=0)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, scores = self._by_subject(x)
        return float(value.sum()), scores.sum(axis=0)

    def metric(self, x: Array) -> Array:
        """By differences, since far from the optimum the scores' squares say little."""
        scores = self._by_subject(x)[1]
        steps = 1e-4 * np.fmin(1 / np.linalg.norm(scores, axis=0), np.maximum(np.abs(x), 1.0))
        change = differences(lambda point: self.value_and_gradient(point)[1], x, np.diag(steps), central=False).first
        return np.nan_to_num(change / steps[:, None] + change.T / steps) / 2


class LevelStarts:
    """A few rounds of stochastic EM with independent effects give the within level's start, and the `sketches`."""

    @np.errstate(all="ignore")
    def __init__(self, hierarchy: Hierarchy, within: Array) -> None:
        """Raises LinAlgError if some subject has no likelihood near `within`."""
        self._hierarchy, self._structure = hierarchy, hierarchy.pooled.structure
        population, local, table = hierarchy.population, hierarchy.local, self._structure.table
        theta, self._rng = _within_links(self._structure, within), np.random.default_rng(0)
        mean = np.pad(population.linked(theta)[population.median], (0, local.n_nonlinear - len(population.labels)))
        sd, modes, informed = self._first_sds(theta[local.common], mean), None, hierarchy.clusters.has_data
        for round_ in range(_ROUNDS + 1):
            prior = np.tile(mean, (local.n, 1)), np.tile(np.diag(sd), (local.n, 1, 1))
            if (modes := find_modes(local, theta[local.common], *prior, modes, 0.1 * len(sd))) is None:
                raise np.linalg.LinAlgError
            spread = sd[:, None] * np.linalg.cholesky(
                np.linalg.inv(np.eye(len(sd)) + sd[:, None] * modes.precision * sd)
            )
            move = times(spread, self._rng.standard_normal(modes.location.shape))
            x = modes.location + np.array([move, -move])
            x = np.where(
                np.isfinite(local.evaluate(theta[local.common], x, gradient=False).value)[..., None], x, modes.location
            )
            known = informed[:, None] & (np.diagonal(modes.precision, axis1=1, axis2=2) > 0)
            draws = np.where(known | ~known.any(axis=0), x, np.nan)
            if round_ < _ROUNDS:
                mean, sd = np.nanmean(draws, axis=(0, 1)), np.nanstd(draws, axis=(0, 1))
                given = _GivenEffects(
                    local, x, table.lower[local.common], table.upper[local.common], hierarchy.pooled.n_statistics
                )
                problem = ConstrainedProblem(given)
                theta[local.common] = descend(problem, problem.evaluate(theta[local.common]), rounds=4).point.theta
        medians = population.natural(np.nanmean(draws, axis=(0, 1)))
        theta[population.median] = np.where(np.isin(population.labels, table.held), theta[population.median], medians)
        self.within, self.sketches = theta, [self._sketch(bound, draws) for bound in hierarchy.clusters.levels]
        assert modes is not None
        flat = np.zeros(local.n), np.zeros((local.n, len(local.common)))
        self.stand_in = StandIn(
            Quadratics(modes.location, modes.slope, modes.precision, modes.cross, modes.common, *flat).convex()
        )

    def _first_sds(self, common: Array, mean: Array) -> Array:
        """Twice a subject's standard errors; for a linear effect at least the spread of the subjects' estimates."""
        local, x = self._hierarchy.local, np.tile(mean, (self._hierarchy.local.n, 1))
        found = local_derivatives(local, common, x, np.zeros((local.n, 0, 0)), 1e-6 * np.maximum(np.abs(mean), 1e-2))
        precision = np.abs(np.diagonal(found.precision, axis1=1, axis2=2))
        precision = pd.DataFrame(np.where(precision > 0, precision, np.nan))  # which may have an empty column
        sd, linear = precision.median().to_numpy() ** -0.5, np.isin(np.arange(len(mean)), local.linear)
        sd = np.where(linear, np.fmax(2 * sd, np.sqrt(((found.slope / precision) ** 2).mean().to_numpy())), 2 * sd)
        sd = np.where([link.linear for link in local.links], sd, np.fmin(3 * sd, 0.7))
        return np.nan_to_num(sd, nan=0.1)

    def _sketch(self, bound: BoundLevel, draws: Array) -> Sketch:
        """Each unit's effects are the mean of those that it reaches."""
        k, by_slot = bound.level.n_effects, draws[:, :, bound.slots]
        if len(bound.slots) > 1:
            by_slot = by_slot + np.nanmean(draws[..., bound.level.effects], axis=(0, 1))
        means = [
            pd.DataFrame(x.reshape(-1, k)).groupby(bound.reach.ravel()).mean().reindex(range(bound.n)) for x in by_slot
        ]
        values = np.vstack([np.hstack([part.to_numpy(), bound.values]) for part in means])
        return Sketch(values, {name: np.tile(column, 2) for name, column in bound.predictors.items()})

    @np.errstate(all="ignore")
    def start(self, stated: bool) -> Array:
        """The estimated parameters. If `stated`, the population's keep the starts that the user gave."""
        table, hierarchy = self._structure.table, self._hierarchy
        open_ = _unstated(self._structure) if stated else np.ones(len(table.names), bool)
        theta = np.where(np.isin(table.names, hierarchy.population.added) & ~open_, table.given, self.within)
        return _from_sketches(self._structure, self.sketches, theta, open_)[: hierarchy.size]

    def scattered(self, rng: np.random.Generator) -> Array:
        """A start from the sketches of a few subjects, whose loadings may have other sizes and signs."""
        structure, sketches = self._structure, []
        for values, predictors in self.sketches:
            rows = rng.choice(len(values), min(len(values), 12 + values.shape[1]), replace=False)
            sketches.append(Sketch(values[rows], {name: column[rows] for name, column in predictors.items()}))
        return _from_sketches(structure, sketches, self.within, np.ones(len(self.within), bool))[: self._hierarchy.size]
