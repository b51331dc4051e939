"""Default priors for a population in levels. They follow what each parameter means, and its variables' scales."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pysem.bayes.priors.defaults import WIDTH, Priors, rounded
from pysem.bayes.priors.scalar import ScalarPrior
from pysem.bayes.priors.units import Units, inflation
from pysem.estimation.levels.starts import Sketch, between_terms
from pysem.estimation.starts import Starts
from pysem.graph.program import Program
from pysem.graph.written import written_parameters
from pysem.multilevel.levels import Level
from pysem.objectives.levels import Hierarchy, StandIn
from pysem.protocols import UnitLikelihood

Array = np.ndarray


@np.errstate(all="ignore")
def units_at(hierarchy: Hierarchy, u: Array, stand_in: StandIn) -> Units:
    """Near the optimum, from the subjects' quadratics: of one row for the within level, and of one subject above it."""
    population, quadratics, common = hierarchy.population, stand_in.quadratics, hierarchy.local.common
    theta, k = population.complete(u), len(population.labels)
    cross, bend = quadratics.cross[:, :k].sum(axis=0), np.zeros((0, 0)) if stand_in.bend is None else stand_in.bend
    within = np.block([[quadratics.precision[:, :k, :k].sum(axis=0), cross], [cross.T, bend]])
    slopes = np.abs(population.slopes(population.linked(theta)[population.median]))
    alone, growth, places = np.zeros(len(theta)), np.ones(len(theta)), np.append(population.median, common)
    alone[: len(u)] = np.sqrt(2 * hierarchy.clusters.n / np.diag(hierarchy.information(u, stand_in)))
    alone[places] = np.sqrt(hierarchy.pooled.n_rows / np.diag(within)) * np.append(slopes, np.ones(len(common)))
    growth[places] = inflation(within, hierarchy.pooled.table.lower[places] != 0)
    alone = np.where((alone > 0) & (alone < np.inf), alone, np.where(theta == 0, 1.0, np.abs(theta)))
    return Units(theta, theta, alone, alone * growth)


class LevelPriors(Priors):
    """`sketches` are rough draws of each level's variables."""

    def __init__(self, hierarchy: Hierarchy, units: Units, sketches: Sequence[Sketch]) -> None:
        self._hierarchy, self._sketches = hierarchy, sketches
        pooled = hierarchy.pooled
        super().__init__(pooled, Starts(pooled.table, pooled.terms), hierarchy.clusters, units)
        for name, variance, width in self._of_factors():
            position = self.table.position[name]
            if (
                self.scalar[position].default
                and np.isinf([self.table.lower[position], self.table.upper[position]]).all()
            ):
                self.loadings[position], self.scalar[position] = (
                    self.table.position[variance],
                    self._stated(position, "normal", 0, width),
                )
                self.scalar[position].target = f"{name} * sqrt({variance})"

    def _of_factors(self) -> Iterator[tuple[str, str, float]]:
        """Each path from a between factor that nothing predicts, with the factor's variance and a width for its product
        with that sd. Independent priors on the loadings would favour a small variance, the more the more there are.
        """
        structure = self._hierarchy.pooled.structure
        uses = Counter(
            entry[0] for form in (*structure.forms, *self.population.forms) for entry in written_parameters(form)
        )
        for term in between_terms(structure, self._sketches):
            meaning, cells, large = term.form.matrix_roles, list(written_parameters(term.form)), self._large(term)
            predicted = {i for _, matrix, i, _ in cells if matrix.kind in ("paths", "effects")} | {*meaning.observed}
            own = [entry for entry in cells if uses[entry[0]] == 1 and entry[0] in self.table.free]
            variances = {i: name for name, m, i, j in own if m.kind == "covariances" and i == j and i not in predicted}
            for name, matrix, i, j in own:
                if matrix.kind == "paths" and j in variances and not self.table.free[name].transform:
                    yield name, variances[j], rounded(WIDTH * large[i])

    def _large(self, term: UnitLikelihood) -> Array:
        """How much each variable of a between level could vary."""
        names = term.form.matrix_roles.names
        return np.array([max(scale, self._wide.get(name, 0.0)) for name, scale in zip(names, term.scales, strict=True)])

    @cached_property
    def _wide(self) -> dict[str, float]:
        """How much each effect could plausibly differ: by what one row could tell, or 1 behind a link."""
        return dict(zip(self.population.labels, self._linked(self.units.jointly)[self.population.median], strict=True))

    def _plain(self, level: Level, sketch: Sketch) -> Iterator[tuple[str, ScalarPrior | float]]:
        for part in (block.part for block in level.blocks if block.form is None):
            for label in part.labels:
                size = max(
                    self._wide[label], np.nanstd(sketch.values[:, [name for _, name in level.variables].index(label)])
                )
                yield from self._if_free(part._named("sd", label), "student_t", 3, 0, rounded(size))
                far = 0.0
                for column in (column for target, column in part.predictors if target == label):
                    values = sketch.predictors[column]
                    slope = WIDTH * size / (values.std() or np.abs(values).max() or 1.0)
                    yield from self._if_free(part._named("beta", label, column), "normal", 0, rounded(slope))
                    far += slope * np.abs(values).max()
                yield label, far + WIDTH * (size - self._wide[label])

    def _if_free(self, name: str, kind: str, *arguments: float, root: bool = False) -> list[tuple[str, ScalarPrior]]:
        found = name in self.table.free
        return [(name, self._stated(self.table.position[name], kind, *arguments, root=root))] if found else []

    def _between(self, term: UnitLikelihood) -> Iterator[tuple[str, ScalarPrior]]:
        """A path may be as large as its target could vary, for how little its source does."""
        names, small, (u, theta) = term.form.matrix_roles.names, term.scales, (term.roles.get("u"), self.units.centre)
        large = self._large(term)
        means = dict(zip(term.form.observed, np.nan_to_num(np.abs(np.nanmean(term.rows.y, axis=0))), strict=True))
        inputs = np.zeros((1, 0)) if u is None else Program([u], term.batch).by_row(theta)[0][..., 0]
        far, cells = (
            np.zeros(len(names)),
            [entry for entry in written_parameters(term.form) if entry[0] not in self.population.effect],
        )
        for name, matrix, i, j in cells:
            if matrix.kind in ("paths", "effects"):
                on_input = matrix.kind == "effects"
                source = (inputs[:, j].std() or np.abs(inputs[:, j]).max() or 1.0) if on_input else small[j]
                far[i] += (
                    WIDTH * large[i] / source * (abs(inputs[:, j].mean()) if on_input else means.get(names[j], 0.0))
                )
                yield from self._if_free(name, "normal", 0, rounded(WIDTH * large[i] / source))
            elif matrix.kind == "covariances" and i == j:
                size = large[i] if names[i] in self._wide else WIDTH * large[i]
                yield from self._if_free(name, "student_t", 3, 0, rounded(size), root=True)
        for name, _, i, _ in (entry for entry in cells if entry[1].kind == "means"):
            position = self.table.position[name]
            yield name, self._around(position, theta[position], WIDTH * large[i] + far[i])

    @cached_property
    def _by_meaning(self) -> dict[str, ScalarPrior | float]:
        levels, structure = self._hierarchy.population.levels, self._hierarchy.pooled.structure
        found = dict(
            pair for level, sketch in zip(levels, self._sketches, strict=True) for pair in self._plain(level, sketch)
        )
        within = {structure.table.names[position] for position in self._hierarchy.local.common}
        terms = between_terms(structure, self._sketches)
        return found | {name: prior for term in terms for name, prior in self._between(term) if name not in within}

    def _of_population(self, position: int) -> ScalarPrior | float:
        return self._by_meaning.get(self.table.names[position], 0.0)

    def _locations(self) -> set[str]:
        return super()._locations() | {name for name in self.population.added if ".mean[" in name}
