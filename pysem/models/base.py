"""The bases of a kind of model. Its matrices' class and its likelihood's are a row in models/__init__.py."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from autograd.tracer import getval

from pysem.graph.bound import inherited
from pysem.kernels.gaussian import LOG_2PI
from pysem.models.guesses import ColumnMoments, describe, guess_roles, variable_scales
from pysem.protocols import Evaluation, Guess, UnitLikelihood, Unknown

Array = np.ndarray


class GroupLikelihood(UnitLikelihood):
    """With starts from what the matrices mean, and a first look at why there is no density."""

    @property
    def working(self) -> Array:
        """The data on the scale of the signals."""
        return self.rows.y

    @inherited
    def description(self) -> ColumnMoments:
        return describe(self, self.working)

    @inherited
    @np.errstate(all="ignore")
    def guesses(self) -> dict[str, Guess]:
        return guess_roles(self, self.description)

    @inherited
    @np.errstate(all="ignore")
    def scales(self) -> Array:
        return variable_scales(self, self.description)

    @property
    def baseline(self) -> float:
        """With a mean and a variance for each column. With other families every start counts as poor."""
        counts, sd, constant = self.description.counts, self.description.sd, LOG_2PI if self.moments is None else 0
        return -np.inf if self.form.distributions else counts @ (2 * np.log(sd) + 1 + constant)

    def obstacle(self, theta: Array) -> str | None:
        """Why the data have no density, given that the matrices are finite."""
        return None

    def why_infeasible(self, theta: Array) -> str | None:
        for role, stack in self.matrices(theta).items():
            if not np.isfinite(stack).all():
                k, i, j = np.argwhere(~np.isfinite(stack))[0]
                where = f" in {self.rows.place(self.slices(role)[k])}" if self.roles[role].columns else ""
                return (
                    f"{self.cell(role, k, i, j)} is {stack[k, i, j]}{where}: look for a division by zero, the log or "
                    "root of a negative number, or the inverse of a singular matrix"
                )
        return self.obstacle(theta)


class RowLikelihood(GroupLikelihood):
    """A model that needs only `by_row` and `draw`. Its derivatives, random effects and checks all follow from those."""

    @abstractmethod
    def by_row(self, matrices: dict[str, Any]) -> Any:
        """(n_row,) each row's share of -2LL, in autograd's NumPy, from each role's matrix (n_row, rows, cols)."""

    def matrices_by_row(self, vector: Any) -> dict[str, Any]:
        pairs = zip(self.matrices(vector).items(), self._role_program.axes, strict=True)
        return {role: stack[axis.index] for (role, stack), axis in pairs}

    def _shares(self, vector: Any) -> Any:
        return self.by_row(self.matrices_by_row(vector))

    @property
    def minus2ll(self) -> Callable[[Any], Any]:
        return lambda vector: total if np.isfinite(getval(total := anp.sum(self._shares(vector)))) else np.inf

    def by_series(self, vector: Array) -> Array:
        return np.bincount(self.rows.series, self._shares(vector))

    def _slopes(self, vector: Array, directions: Array, clusters: Array) -> Array:
        """(n_cluster, n_direction), by the reverse pass's reverse."""
        vjp, shares = make_vjp(self._shares)(vector)
        jvp = make_vjp(vjp)(np.zeros(len(shares)))[0]
        return np.column_stack([np.bincount(clusters, jvp(direction * 1.0)) for direction in directions])

    def unit_scores(self, theta: Array, clusters: Array) -> Array:
        return self._slopes(theta, np.eye(len(theta)), clusters)

    def information_root(self, vector: Array, directions: Array, rough: bool = False) -> Array:
        return self._slopes(vector, directions, np.arange(len(self.rows))) / np.sqrt(2)

    def copies(
        self, series: Array, units: Array, effects: Mapping[str, int], linear: Sequence[str], cells: Array | None = None
    ) -> Callable[[Array, Array, bool], Evaluation]:
        kept, by_series = np.isin(self.rows.series, series), np.repeat(units[:, :1], len(self.heads), axis=1)
        by_series[:, series] = units
        by_row = by_series[:, self.rows.series]
        owners = by_row.copy()
        if cells is not None:
            owners[:, kept] = cells
        terms = [(self.with_effects(effects, owner), unit) for owner, unit in zip(owners, by_row, strict=True)]

        def evaluate(vector: Array, root: Array, gradient: bool) -> Evaluation:
            value, bar = np.zeros(len(root)), np.zeros(len(vector))
            for term, unit in terms:
                vjp, shares = make_vjp(term._shares)(vector)
                value += np.bincount(unit[kept], shares[kept], len(root))
                bar += vjp(kept * 1.0) if gradient else 0.0
            return Evaluation(value, np.zeros((len(root), 0, 1)), bar, 0 * root)

        return evaluate

    @property
    def unknown(self) -> Unknown:
        return Unknown(np.zeros((len(self.rows), 0), bool), np.zeros(self.rows.y.shape, bool))

    def check_inputs(self) -> None:
        for name, rows, _ in self.reliance(list(self.roles.nodes.values())):
            if len(needed := rows[self.rows.seen[rows].any(axis=1)]):
                raise self.missing_input(name, needed[0])
