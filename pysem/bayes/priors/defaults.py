"""Every parameter's prior: the user's, or a weak one on the scale of the data."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pysem.bayes.priors.scalar import IDENTITY, ScalarPrior, Vectorised, inverse_of, power, recognised
from pysem.bayes.priors.units import Units, measure_units
from pysem.errors import SpecificationError, listing
from pysem.estimation.starts import Starts
from pysem.graph.nodes import Node, parameters_of
from pysem.graph.written import as_written, versions
from pysem.multilevel.subjects import Subjects
from pysem.objectives.ml import Likelihood
from pysem.spec.distributions import Distribution
from pysem.spec.hierarchy import Prior
from pysem.spec.links import RAW
from pysem.structure import Structure, written_variances

WIDTH = 2.5  # of a default prior, in units of what one row of data could tell


def rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _cells(structure: Structure, prior: Prior, node: Node, theta: np.ndarray) -> Iterator[tuple[str, str, Vectorised]]:
    """For each cell of a prior's target that is not constant: its name, its parameter, and it as a function of that."""
    what, table = f"The Prior on {prior.target!r}", structure.table
    value = structure.function(node, what)
    moved = {}
    for name in parameters_of([node]):
        other = table.probes[0].copy()
        other[table.position[name]] = table.probes[1][table.position[name]]
        moved[name] = ~np.isclose(value(other), value(table.probes[0]), rtol=1e-13, atol=0, equal_nan=True)
    for i, j in np.ndindex(node.shape):
        if len(names := sorted(name for name, cells in moved.items() if cells[i, j])) > 1:
            raise SpecificationError(
                f"{what} involves {listing(names)}, but a prior is for a function of one parameter."
            )

        def along(x: np.ndarray, name: str = "".join(names), i: int = i, j: int = j) -> np.ndarray:
            return structure.over_rows(node, what, theta, {name: x})[:, i, j]

        if names:
            yield prior.target if node.shape == (1, 1) else f"({prior.target})[{i},{j}]", names[0], along


class Priors:
    """`scalar` has one for each free parameter. `lkj` is the shape of the prior on each matrix of correlations.

    `raw` are the parameters with the default prior of a transform; `untraced` those whose prior a tape cannot record.
    A median that is tied to other parameters has none. `loadings` gives the position of a factor's variance for each
    loading whose prior is on its product with that factor's sd.
    """

    def __init__(self, likelihood: Likelihood, starts: Starts, subjects: Subjects, units: Units | None = None) -> None:
        structure, table = likelihood.structure, likelihood.table.estimated
        self.table, self.population = table, subjects.population
        blocks = self.population.correlation_cells()
        self.correlations = [cell for block in blocks for row in block for cell in row if isinstance(cell, int)]
        self._likelihood, self._starts, self._subjects, self.lkj = likelihood, starts, subjects, 1.0
        self._variances, self._known_units = written_variances([*structure.forms, *self.population.forms]), units
        self._variances += structure.variance_labels
        self._lower = np.where(np.isin(table.names, self._variances), np.maximum(table.lower, 0), table.lower)
        self.joint: list[tuple[Prior, Node]] = []
        self.loadings: dict[int, int] = {}
        given = dict(self._given())
        self.raw = {i for i, (name, entry) in enumerate(table.free.items()) if entry.transform and name not in given}
        self.scalar = [given.get(name) or self._default(i) for i, name in enumerate(table.names)]
        self.covariances: dict[int, list[int]] = {}  # with the default prior, and the variances that they lie between
        self.fixed_scales: dict[int, float] = {}  # for each, the product of those sds that are fixed
        self._uniform_correlations()
        self.untraced = [
            i for i, prior in enumerate(self.scalar) if prior.transform.traced is None and i not in self.raw
        ]

    @cached_property
    def units(self) -> Units:
        return self._known_units or measure_units(self._likelihood, self._starts, self._variances, self._locations())

    def _linked(self, sizes: np.ndarray) -> np.ndarray:
        population, out = self.population, sizes.copy()
        out[population.median[[link.name != "identity" for link in population.links]]] = 1.0
        return out

    @cached_property
    def unit(self) -> np.ndarray:
        """For each parameter, the change that one row of data could detect, on the link scale if it has one."""
        return self._linked(self.units.alone)

    def _given(self) -> Iterator[tuple[str, ScalarPrior]]:
        """A group's priors come before its parent's, which therefore replace them."""
        structure, table = self._likelihood.structure, self._likelihood.table
        for scope in reversed(structure.all_scopes.values()):
            for prior in () if scope.twin else scope.tree.priors.values():
                if prior._distribution.kind == "lkj":
                    if not self.correlations:
                        raise SpecificationError(f"{prior!r} needs RandomEffects with correlated=True.")
                    self.lkj = prior._distribution.arguments[0]
                    continue
                node = structure.resolver.text(prior.target, "a Prior", scope)
                if prior.joint:
                    structure.function(node, f"The Prior on {prior.target!r}")  # refuses definition variables
                    self.joint.append((prior, node))
                    continue
                for target, name, g in _cells(structure, prior, node, table.probes[0]):
                    if table.free[name].tied:
                        intercept = structure.in_levels.intercept_of(name)
                        raise SpecificationError(
                            f"{prior!r} is on the median of {name!r}, which is fixed or follows from the between level."
                            + (f" Put it on {intercept!r}, which is on the link scale." if intercept else "")
                        )
                    bounds = self._lower[table.position[name]], table.upper[table.position[name]]
                    yield name, ScalarPrior(target, prior._distribution, recognised(g, *bounds, target), *bounds)

    def _stated(self, position: int, kind: str, *arguments: float, root: bool = False) -> ScalarPrior:
        """A default; with `root`, on the parameter's square root."""
        name, bounds = self.table.names[position], (self._lower[position], self.table.upper[position])
        target, transform = (f"sqrt({name})", power(0.5)) if root else (name, IDENTITY)
        return ScalarPrior(target, Distribution(kind, arguments), transform, *bounds, True)

    def _around(self, position: int, centre: float, width: float, more: float = 0.0) -> ScalarPrior:
        """For a mean or an intercept: around the data's, to the digits that matter."""
        mean = round(centre, -int(np.floor(np.log10(width)))) + 0.0
        return self._stated(position, "normal", mean, rounded(4 * width + more))

    def _of_population(self, position: int) -> ScalarPrior | float:
        """The default of one of the population's own parameters; else how far its predictors can move this one."""
        population, wide = self.population, self._linked(self.units.jointly)
        if position in population.sd:
            self.unit[position] = self.unit[median := population.median[population.sd == position][0]]
            return self._stated(position, "student_t", 3, 0, rounded(wide[median]))
        predictors, members = self._subjects.predictors, self._subjects.members[:, population.beta[:, 1]]
        spreads = np.array(
            [z[rows].std() or np.abs(z).max() or 1.0 for z, rows in zip(predictors.T, members.T, strict=True)]
        )
        slopes = WIDTH * wide[population.median[population.beta[:, 1]]] / spreads
        if position in population.beta[:, 0]:
            self.unit[position] = slopes[population.beta[:, 0] == position][0] / WIDTH
            return self._stated(position, "normal", 0, rounded(WIDTH * self.unit[position]))
        reaches = slopes * np.abs(predictors).max(axis=0, initial=0.0)
        return float(reaches[population.median[population.beta[:, 1]] == position].sum())

    def _default(self, position: int) -> ScalarPrior:
        name, bounds = self.table.names[position], (self._lower[position], self.table.upper[position])
        if link := self.table.free[name].transform:
            return ScalarPrior(RAW, Distribution("normal", (0, 1)), inverse_of(link), *bounds, True)
        if position in self.correlations:
            return self._stated(position, "lkj", self.lkj)
        # A median is for predictors of zero, which may lie far from the subjects.
        if isinstance(far := self._of_population(position), ScalarPrior):
            return far
        _, mode, _, jointly = self.units
        centre, wide = self.units.centre[position], self._linked(jointly)
        size = max(abs(centre), abs(mode[position]))
        if name in self._variances:
            size = max(size, 0.1 * self._starts.automatic[position])  # an estimate may be 0
            return self._stated(position, "student_t", 3, 0, rounded(WIDTH * np.sqrt(size)), root=True)
        width = WIDTH * jointly[position] + far * jointly[position] / wide[position]
        if name in self._locations():
            return self._around(position, centre, width, WIDTH * abs(mode[position] - centre))
        return self._stated(position, "normal", 0, rounded(width + WIDTH * size))

    def _locations(self) -> set[str]:
        forms = self._likelihood.structure.forms
        found = parameters_of(
            form.roles[role] for form in forms for role in form.matrix_roles.means if form.roles.get(role)
        )
        return found | {name for form in forms for name in form.added_parameters()}

    def _uniform_correlations(self) -> None:
        """By default a covariance between two plain variances is flat given them: its correlation is uniform.

        The density 1 / (sd sd) of that goes to the variances, as a tilt.
        """
        table, population = self._likelihood.table, self.population
        for form in (*self._likelihood.structure.forms, *population.forms):
            for node in (matrix.node for matrix in as_written(form) if matrix.kind == "covariances"):
                for cells in versions(form, node):
                    size = cells.shape[0]
                    for cell, name in cells.names.items():
                        corners = [index * (size + 1) for index in divmod(cell, size)]
                        names, k = [cells.names[c] for c in corners if c in cells.names], table.position[name]
                        plain = all(c in cells.names or cells.values.flat[c] > 0 for c in corners)
                        common = set(population.labels).isdisjoint([name, *names]) and name not in self._variances
                        ordinary = self.raw.isdisjoint(table.position[label] for label in (name, *names))
                        if plain and common and ordinary and self.scalar[k].default and k not in self.covariances:
                            self.covariances[k] = [table.position[variance] for variance in names]
                            fixed = [cells.values.flat[c] for c in corners if c not in cells.names]
                            self.fixed_scales[k] = np.prod(fixed) ** 0.5
                            flat = Distribution("flat", ())
                            self.scalar[k] = ScalarPrior(name, flat, IDENTITY, table.lower[k], table.upper[k], True)
                            self.scalar[k].spread = self.unit[k]
                            for variance in self.covariances[k]:
                                self.scalar[variance].tilt -= 0.5

    def influential(self, theta: np.ndarray) -> list[str]:
        """The parameters whose default prior may shape their draws (n, n_free): those lie in its tail, or fill it."""
        found = []
        theta = theta.copy()
        theta[:, list(self.loadings)] *= np.sqrt(theta[:, list(self.loadings.values())])
        for name, prior, values in zip(self.table.names, self.scalar, theta.T, strict=False):
            kind, arguments = prior.distribution.kind, prior.distribution.arguments
            if self._likelihood.table.position[name] in self.raw:  # these are meant to hold what the data leave open
                shaped = abs(np.median(prior.transform.apply(values))) > 3
            elif prior.default and kind == "normal":
                shaped = abs(values.mean() - arguments[0]) > 2.5 * arguments[1] or values.std() > 0.5 * arguments[1]
            elif prior.default and kind == "student_t":
                shaped = np.median(prior.transform.apply(values)) > 10 * arguments[2]
            else:
                continue
            if shaped:
                found.append(name)
        return found

    def described(self) -> list[str]:
        """A line for each parameter."""
        texts = ["uniform correlation" if i in self.covariances else str(prior) for i, prior in enumerate(self.scalar)]
        texts = [text.removeprefix(f"{name} ~ ") for text, name in zip(texts, self.table.names, strict=True)]
        for i in self.raw:
            texts[i] = f"{self._likelihood.table.free[self._likelihood.table.names[i]].transform.text}, {texts[i]}"  # type: ignore[union-attr]
        texts = [f"{text} (default)" if prior.default else text for text, prior in zip(texts, self.scalar, strict=True)]
        return texts + [""] * (len(self._likelihood.table.names) - len(texts))
