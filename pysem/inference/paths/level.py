"""One level of one group: its paths as they were written, and its variables' variances, at many parameter values."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pysem.algebra.eigen import if_stable
from pysem.algebra.linear import solve_lyapunov
from pysem.graph.affine import reads
from pysem.graph.batch import Batch
from pysem.graph.matrices import ModelMatrices
from pysem.graph.nodes import Call, Cells, Node, call, in_order, parameters_of
from pysem.graph.program import Program
from pysem.graph.transition import over_interval
from pysem.graph.written import WrittenMatrix, as_written, plain_part, written_parameters
from pysem.multilevel.clusters import subjects_in
from pysem.multilevel.subjects import Subjects
from pysem.objectives.ml import Likelihood
from pysem.protocols import LinearDynamics, MomentMatrices, MomentStructure, UnitLikelihood, all_offering
from pysem.spec.text import Statement, path_key
from pysem.structure import Structure

Array = np.ndarray
ROWS = 2000  # of definition variables, at most, over which an SEM's variances are taken


class WrittenPath(NamedTuple):
    """`target` and `source` number variables, or for an effect the source an input. `name` is its parameter's."""

    matrix: WrittenMatrix
    row: int
    col: int
    target: int
    source: int
    text: str
    name: str


class PathLevel:
    """`columns` are its units' definition variables. `subjects` are those whose own parameters matter, if any do."""

    def __init__(self, structure: Structure, form: ModelMatrices, group: int, columns: pd.DataFrame, name: str) -> None:
        self.structure, self.form, self.group, self.columns, self.name = structure, form, group, columns, name
        self.model, self.matrices = form.groups.members[group].name, as_written(form)
        self.subjects, self.input_cov = np.zeros(0, int), np.zeros((0, 0))
        self.variables = [self._plain(name) for name in form.matrix_roles.names]

    def _plain(self, name: str) -> str:
        """At a between level, a variable's mean goes by its name."""
        return name if self.name == "within" or "~1" not in name else name[: name.rindex("~1")]

    @property
    def dynamic(self) -> bool:
        return isinstance(self.form, LinearDynamics)

    def values(self, nodes: Sequence[Node], thetas: Array, eta: Array | None, every_row: bool = False) -> list[Array]:
        """Each (n_draw, n, rows, cols): for its `subjects`; or else at the mean of its columns, or in `every_row`."""
        table, population, variants = self.structure.table, self.structure.population, self.form.groups.variants
        leaves = [
            variants.get(leaf, [leaf])[self.group % len(variants.get(leaf, [leaf]))]
            for leaf in in_order(nodes)
            if isinstance(leaf, Cells)
        ]
        names = sorted(parameters_of(leaves)) or table.names[:1]
        rows = self._typical_rows if every_row else self.columns.mean().to_frame().T
        n = len(self.subjects) if eta is not None else max(len(rows), 1)
        values = np.repeat(thetas[:, None, [table.position[name] for name in names]], n, axis=1)
        if eta is not None and (own := [j for j, name in enumerate(names) if name in population.effect]):
            values[..., own] = population.natural(eta[:, self.subjects])[
                ..., [population.effect[names[j]] for j in own]
            ]
        size = len(thetas) * n
        columns = {name: np.resize(column.to_numpy(float), size) for name, column in rows.items()}
        batch = Batch(table, variants, np.full(size, self.group), columns)
        batch = batch.with_effects({name: j for j, name in enumerate(names)}, np.arange(size))
        stacks = Program(nodes, batch).by_row(np.concatenate([thetas[0], values.ravel()]))
        return [stack.reshape(len(thetas), n, *stack.shape[1:]) for stack in stacks]

    @cached_property
    def _typical_rows(self) -> pd.DataFrame:
        """Where the columns are only inputs, a few rows with their means and covariances stand for all."""
        nodes, (names, _) = self.form.roles.nodes, self.inputs
        others = [node for role, node in nodes.items() if role != "u" and role not in self.form.family_roles.values()]
        if any(node.columns for node in others) or sorted(names) != sorted(self.columns) or not self.input_cov.size:
            return self.columns.iloc[:: 1 + len(self.columns) // ROWS]
        sd = np.sqrt(np.diag(self.input_cov)).clip(1e-150)
        values, vectors = np.linalg.eigh(self.input_cov / np.outer(sd, sd))
        moves = (vectors * np.sqrt(len(names) * values.clip(0))).T * sd
        return pd.DataFrame(np.vstack([moves, -moves]), columns=names) + self.columns.mean()

    @cached_property
    def inputs(self) -> tuple[list[str], Array]:
        """The names of the cells of `u`, and their values in its rows."""
        if (u := self.form.roles.get("u")) is None:
            return [], np.zeros((1, 0))
        cells = getattr(self.form.roles.parts["u"], "_cells", ())
        names = self.form.roles.names("u", 0) or [str(c.formula or c.value).removeprefix("data.") for c in cells]
        batch = Batch(
            self.structure.table,
            {},
            np.zeros(len(self.columns), np.intp),
            {k: v.to_numpy() for k, v in self.columns.items()},
        )
        return list(names) or [f"u[{j}]" for j in range(u.shape[0])], Program([u], batch).by_row(
            self.structure.table.probes[0]
        )[0][..., 0]

    def _stationary(self) -> tuple[Node, Node]:
        """The covariances of the columns and of the states. Inputs count as independent from one row to the next, and
        in continuous time only in D.
        """
        assert isinstance(self.form, LinearDynamics)
        roles, unit, continuous = self.form.roles, self.form.unit, self.form.continuous
        C, B, D, spread = roles["C"], None if continuous else roles.get("B"), roles.get("D"), Cells(self.input_cov)
        noise = unit.Q if B is None else unit.Q + B @ spread @ B.T
        P = Call(
            solve_lyapunov, (Call(if_stable, (unit.A,), unit.A.shape, (continuous,)), noise), noise.shape, (continuous,)
        )
        cov = C @ P @ C.T + roles["R"]
        if D is not None:
            cov = cov + (D if B is None else D + C @ B + C @ B) @ spread @ D.T
        return cov, P

    def _over_rows(self, spread: Node, means: Node, thetas: Array, eta: Array | None) -> Array:
        """An SEM's variances, with those of its means over the rows."""
        every_row = eta is None and bool(spread.columns or means.columns)
        variances, centres = (stack[..., 0] for stack in self.values([spread, means], thetas, eta, every_row))
        return variances.mean(axis=1, keepdims=True) + centres.var(axis=1, keepdims=True) if every_row else variances

    def composite_variances(self, weights: Array, thetas: Array, eta: Array | None) -> Array:
        """(n_draw, n, k) of some weighted sums (k, n_obs) of the columns."""
        W = Cells(weights)
        if self.dynamic:
            return self.values([call("diag", W @ self._stationary()[0] @ W.T)], thetas, eta)[0][..., 0]
        assert isinstance(self.form, MomentMatrices)
        return self._over_rows(call("diag", W @ self.form.cov @ W.T), W @ self.form.mean, thetas, eta)

    def variances(self, thetas: Array, eta: Array | None) -> Array:
        """(n_draw, n, n_variable); NaN for dynamics that are not stable."""
        if self.dynamic:
            both = call("vstack", *(call("diag", cov) for cov in self._stationary()))
            return self.values([both], thetas, eta)[0][..., 0]
        assert isinstance(self.form, MomentMatrices)
        meaning, variances = self.form.matrix_roles, self._over_rows(*self.form.variable_moments(), thetas, eta)
        latent = np.setdiff1d(np.arange(len(meaning.names)), meaning.observed)
        return variances[..., np.argsort(np.concatenate([meaning.observed, latent]))]

    @property
    def one_step_noise(self) -> Node:
        """In continuous time, what one unit of it adds."""
        assert isinstance(self.form, LinearDynamics)
        return over_interval(self.form.unit, True, Cells(np.ones((1, 1)))).Q

    def matrix_name(self, matrix: WrittenMatrix) -> str:
        leaf = plain_part(matrix.node)
        return (self.form.roles.parts[matrix.role] if leaf is None else leaf.source[1]).name

    @cached_property
    def statements(self) -> dict[tuple[str, str, str], Statement]:
        """By key; none unless the model is from text."""
        text = self.form.groups.members[self.group].tree.text
        return {} if text is None else {statement.key: statement for statement in text.statements}

    @cached_property
    def indicators(self) -> set[str]:
        """The variables that measure a latent one."""
        if self.statements:
            return {statement.right for statement in self.statements.values() if statement.kind == "loadings"}
        return {
            name
            for i, name in enumerate(self.form.matrix_roles.names)
            if name in self.form.observed and i not in self._predicted
        }

    def earlier(self, state: str) -> tuple[str, str, int] | None:
        """If a state only carries an earlier value: "lag" or "noise", of which variable, and by how many steps."""
        found = re.fullmatch(r"(.+?)(_noise)?(?:_lag(\d+))?", state)
        if not found or found[1] == state or found[1] not in self.variables or state in self.form.observed:
            return None
        return "noise" if found[2] else "lag", found[1], int(found[3] or 0)

    def _sides(self, matrix: WrittenMatrix, i: int, j: int) -> tuple[str, str, str]:
        target, meaning = self.variables[i], self.form.matrix_roles
        left = (
            f"d({target})"
            if self.form.continuous and matrix.role in ("A", "B", "impulse", "state_intercept")
            else target
        )
        if matrix.kind == "means":
            return left, "~", "1"
        source = self.inputs[0][j] if matrix.kind == "effects" else self.variables[j]
        if matrix.kind == "covariances":
            return source, "~~", target
        if matrix.kind == "lags" and not self.form.continuous:
            kind, stem, steps = self.earlier(source) or ("lag", source, 0)
            source = f"{kind}({stem},{steps + 1})" if steps else f"{kind}({stem})"
            source = f"{matrix.moderator}:{source}" if matrix.moderator else source
        if matrix.kind == "paths" and meaning.names[j] not in self.form.observed and target in self.indicators:
            return source, "=~", target
        return left, "~", f"impulse({source})" if matrix.role == "impulse" else source

    def written(self, matrix: WrittenMatrix, i: int, j: int) -> tuple[str, str, str]:
        """The left side, the operator and the right side of the path between two variables, as the text has it."""
        sides = self._sides(matrix, i, j)
        plain = (re.sub(r"\.g\d+$", "", side) if self.name != "within" else side for side in sides)
        return statement[:3] if (statement := self.statements.get(path_key(*plain))) else sides

    @cached_property
    def _predicted(self) -> set[int]:
        """The variables that an observed one predicts, whose other paths are regressions too, rather than loadings."""
        names, cells = self.form.matrix_roles.names, written_parameters(self.form)
        return {i for _, matrix, i, j in cells if matrix.kind == "paths" and names[j] in self.form.observed}

    def _labels(self, matrix: WrittenMatrix) -> dict[int, str]:
        """By flat position; those of correlations too, which lie in a matrix of their own."""
        variants, leaves = self.form.groups.variants, in_order([matrix.node])
        alike = [leaf for leaf in leaves if isinstance(leaf, Cells) and leaf.source and leaf.shape == matrix.node.shape]
        alike = (
            alike
            if len(alike) < 3 and (matrix.kind == "covariances" or len(leaves) < 2 or matrix.node.args[0] in alike)
            else []
        )
        return {
            cell: name
            for leaf in alike
            for cell, name in variants.get(leaf, [leaf] * (self.group + 1))[self.group].names.items()
        }

    def _found(self) -> Iterator[WrittenPath]:
        probes, names = np.array(self.structure.table.probes), self.form.matrix_roles.names
        for matrix in self.matrices:
            if matrix.role in ("P0", "x0") or (
                self.statements and matrix.kind == "means" and not plain_part(matrix.node)
            ):
                continue
            (stack,), labels = self.values([matrix.node], probes, None), self._labels(matrix)
            for row, col in np.argwhere((stack != 0).any(axis=(0, 1))).tolist():
                i, j = matrix.variables(cell := row * matrix.node.shape[1] + col)
                fixed = stack[0, 0, row, col] == stack[1, 0, row, col]
                layout = (
                    fixed
                    and matrix.cols is not None
                    and i != j
                    and (names[i] == names[j] or (matrix.kind == "lags" and "_lag" in names[i]))
                )
                is_split = (
                    matrix.kind == "means"
                    and labels.get(cell) in self.structure.table.names[self.structure.table.n_estimated :]
                )
                if not (
                    layout or is_split or (matrix.kind == "covariances" and (col > row or names[i].endswith("_noise")))
                ):
                    text, name = "".join(self.written(matrix, i, j)), labels.get(cell, "")
                    spelt = matrix.kind == "paths" and f"{self.variables[i]}~{self.variables[j]}" in name
                    text = f"{self.variables[i]}~{self.variables[j]}" if spelt else text
                    yield WrittenPath(matrix, row, col, i, j, text, name or text + self.suffix)

    def _thresholds(self) -> Iterator[WrittenPath]:
        """They are standardised as means are."""
        for column in self.form.cut:
            node, variable = self.form.values[column], int(self.form.matrix_roles.observed[column])
            size = len(self.form.distributions[column].categories) - 1
            matrix = WrittenMatrix(
                "means", self.form.family_roles[column], node, np.full(node.shape[0], variable), None
            )
            for k in range(size):
                text = f"{self.variables[variable]}|t{k + 1}"
                label = getattr(self.statements.get((self.variables[variable], "|", f"t{k + 1}")), "label", "")
                yield WrittenPath(matrix, k, 0, variable, 0, text, label or text)

    @property
    def suffix(self) -> str:
        """What the names of its parameters end in."""
        levels = [level.by or "between" for level in self.structure.in_levels.levels] if self.name != "within" else []
        return f".l{levels.index(self.name) + 2}" if levels else ""

    @cached_property
    def paths(self) -> list[WrittenPath]:
        return [*self._found(), *self._thresholds()]

    def source_sds(self, variances: Array, path: WrittenPath) -> Array:
        if path.matrix.kind == "effects":  # an input that is constant is an intercept
            within = np.sqrt(self.input_cov[path.source, path.source]) if self.input_cov.size else 0.0
            total = self.inputs[1][:, path.source].std()
            return np.array(within if within > 1e-9 * total else total or 1.0)
        moderator = self.columns[path.matrix.moderator].std(ddof=0) if path.matrix.moderator else 1.0
        return np.sqrt(variances[..., path.source]) * moderator

    def standardized(self, thetas: Array, eta: Array | None) -> tuple[Array, Array]:
        """(n_draw, n, n_path) the paths; and the same with all variances at 1, and covariances as correlations."""
        variances, matrices = self.variances(thetas, eta), list({id(p.matrix): p.matrix for p in self.paths}.values())
        stacks = dict(zip(map(id, matrices), self.values([m.node for m in matrices], thetas, eta), strict=True))
        raw, std = np.empty((2, *variances.shape[:2], len(self.paths)))
        for number, path in enumerate(self.paths):
            stack, own = stacks[id(path.matrix)], variances[..., path.target]
            raw[..., number] = value = stack[..., path.row, path.col]
            if path.matrix.kind == "covariances":
                product = np.abs(stack[..., path.row, path.row] * stack[..., path.col, path.col])
                std[..., number] = value / (own if path.row == path.col else np.sqrt(product) + 0 * own)
            else:
                std[..., number] = (
                    value / np.sqrt(own) * (1.0 if path.matrix.kind == "means" else self.source_sds(variances, path))
                )
        return raw, std


def _within(likelihood: Likelihood, term: UnitLikelihood, group: int, subjects: Subjects, index: int) -> PathLevel:
    structure, form = likelihood.structure, term.form
    rows = (term.rows.group == group) & (term.rows.seen.any(axis=1) | (term.moments is not None))
    columns = pd.DataFrame({name: term.batch.columns[name][rows] for name in term.rows.columns}, range(rows.sum()))
    level, owner = PathLevel(structure, form, group, columns, "within"), subjects.of_rows[index][rows]
    if inputs := level.inputs[1].shape[1]:
        values, weights = pd.DataFrame(level.inputs[1]), term.rows.row_weights[rows]
        static = term.row_moments is not None if isinstance(term, MomentStructure) else term.row_plan is not None
        centre = values.mean() if static else values.groupby(owner).transform("mean")
        level.input_cov = np.cov((values - centre).to_numpy().T, ddof=0, aweights=weights).reshape(inputs, inputs)
    slopes = [matrix.node for matrix in level.matrices if matrix.kind != "means"]
    if any(reads(node, structure.population.labels, form.groups.variants) for node in slopes):
        level.subjects = np.unique(owner)
    return level


def path_levels(likelihood: Likelihood, what: str, group: str | None, subject: object) -> list[PathLevel]:
    """Every group's, or one's; with a `subject`, its within level alone."""
    structure, terms = likelihood.structure, likelihood.terms
    all_offering([term for term in terms if not 0 < len(term.form.cut) == len(term.form.values)], MomentStructure, what)
    subjects, number = subjects_in(structure.population, terms), None
    if subject is not None:
        structure.need_effects()
        number, group = subjects.named(subject, group)
    wanted = None if group is None else structure.member(group)
    groups = [(i, term, g) for i, term in enumerate(terms) for g in range(len(term.form.groups.members))]
    levels = [_within(likelihood, term, g, subjects, i) for i, term, g in groups if wanted in (None, (term.form, g))]
    if number is not None:
        levels[0].subjects = np.array([number])
        return levels
    used = {
        name
        for level in levels
        for leaf in level.form.groups.variants.values()
        for name in leaf[level.group].names.values()
    }
    for bound in getattr(subjects, "levels", ()):
        for block in (block for block in bound.level.blocks if block.form and not used.isdisjoint(block.part.labels)):
            columns = pd.DataFrame(bound.predictors, range(bound.n))
            levels.append(PathLevel(structure, block.form, 0, columns, bound.level.by or "between"))
    return levels
