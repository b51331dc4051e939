"""What the inputs before the first row add to the mean and the covariance of a stationary first state.

Let z[j] be the inputs j rows before the first, S their effect on the states over one step, and A that step. Holding
z[0] for ever leaves out the sum of A^j S (z[j] - z[0]). Under data/backcast.py's autoregression that is the sum over
j > 0 of A^j X (change + noise[j]), where X = S + A X weights.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from pysem.algebra import stacks
from pysem.algebra.eigen import if_stable
from pysem.algebra.linear import solve_lyapunov
from pysem.data.backcast import Backcast, InputHistory
from pysem.data.rows import Rows
from pysem.errors import SpecificationError
from pysem.graph.batch import Batch
from pysem.graph.nodes import Call, Cells, Column, Node, call, eye, in_order, product, total, zeros
from pysem.graph.program import Program
from pysem.graph.transition import Transition, over_interval
from pysem.models.statespace.matrices import StateSpaceMatrices


class PastInputs(NamedTuple):
    """Among the stationary states. `columns` has a value for each series, and `names` are the inputs backcast."""

    mean: Node | None = None
    cov: Node | None = None
    columns: Mapping[Hashable, np.ndarray] = {}
    names: tuple[str, ...] = ()
    scale: Node | None = None  # multiplies the whole deviation from the mean


def _with_values(node: Node, values: Mapping[Hashable, float]) -> Node:
    """With numbers in place of some data columns."""
    new: dict[Node, Node] = {}
    for part in in_order([node]):
        if isinstance(part, Column) and part.name in values:
            new[part] = Cells(np.array([[values[part.name]]]))
        elif isinstance(part, Call) and any(arg in new for arg in part.args):
            args = tuple(new.get(arg, arg) for arg in part.args)
            new[part] = Call(part.function, args, part.shape, part.static, part.indexed)
    return new.get(node, node)


class _Inputs:
    """The cells of a `u` that has no parameter; then other columns that push the states, linearised."""

    def __init__(self, form: StateSpaceMatrices) -> None:
        self._roles, u, variants = form.roles, form.roles.get("u"), form.groups.variants
        leaves = [] if u is None else [leaf for leaf in in_order([u]) if isinstance(leaf, Cells)]
        plain = not any(version.names for leaf in leaves for version in variants.get(leaf, [leaf]))
        self._u = u if plain else None
        self.size = 0 if self._u is None else self._u.shape[0]
        self._others = (form.roles.get("state_intercept"), None) if plain else (form.unit.c, form.kick)
        self.columns = sorted({name for node in self._others if node for name in node.columns}, key=str)

    def values(self, rows: Rows, batch: Batch) -> np.ndarray:
        """(n_row, n_input), with NaN where one is missing."""
        found = np.reshape([rows.columns[str(name)] for name in self.columns], (len(self.columns), len(rows))).T
        if self._u is None:
            return found
        cells = Program([self._u], batch).by_row(batch.table.probes[0])[0][:, :, 0]
        read = np.reshape([rows.columns[str(name)] for name in self._u.columns], (len(self._u.columns), len(rows)))
        known = np.isfinite(cells) & np.isfinite(read.sum(axis=0))[:, None]
        return np.column_stack([np.where(known, cells, np.nan), found])

    def effects(self, past: Backcast) -> list[Node | None]:
        """(n_state, k) of one sd of each moving input: as a push that lasts, and as an impulse."""
        in_u, n = past.moving < self.size, self._roles["A"].shape[0]
        names = [self.columns[j - self.size] for j in past.moving[~in_u]]
        centre, found = dict(zip(names, past.mean[~in_u], strict=True)), list[Node | None]()
        for role, other in zip(("B", "impulse"), self._others, strict=True):
            if self._roles.get(role) is None and other is None:
                found.append(None)
                continue
            parts = []
            if in_u.any():
                picked = Cells(np.eye(self.size)[:, past.moving[in_u]] * past.sd[in_u])
                parts.append(product(self._roles.get(role), picked) or zeros(n, int(in_u.sum())))
            node = other or zeros(n, 1)
            for name, sd in zip(names, past.sd[~in_u], strict=True):
                above, below = (_with_values(node, centre | {name: centre[name] + side * sd}) for side in (0.5, -0.5))
                parts.append(above - below)
            found.append(parts[0] if len(parts) == 1 else call("hstack", *parts))
        return found

    @property
    def names(self) -> list[str]:
        cells = self._roles.names("u", 0) or [f"u[{j}]" for j in range(self.size)]
        if self._u is not None and len(self._u.columns) == self.size == 1:
            cells = list(map(str, self._u.columns))
        return [*cells[: self.size], *map(str, self.columns)]


def history_of(form: StateSpaceMatrices, rows: Rows, batch: Batch) -> InputHistory:
    """Made once for a table, as rows that are added later, such as a forecast's, must not change it."""
    if rows.table not in form.input_histories:
        form.input_histories[rows.table] = InputHistory(rows, _Inputs(form).values(rows, batch), form.continuous)
    return form.input_histories[rows.table]


def first_row_predictors(form: StateSpaceMatrices, rows: Rows, batch: Batch) -> tuple[list[str], np.ndarray]:
    """What the columns of `first_shift` multiply: names, and values (n_series, any)."""
    inputs = _Inputs(form).names
    names = ["1", *inputs, *(f"next({name})" for name in inputs), *(f"mean({name})" for name in inputs)]
    return names, history_of(form, rows, batch).predictors


def _lyapunov(A: Node, Q: Node) -> Node:
    return Call(solve_lyapunov, (A, Q), A.shape, (False,))


def _picked(node: Node, positions: np.ndarray) -> Node:
    return Call(stacks.picked, (node,), (len(positions), len(positions.T)), (tuple(map(tuple, positions.tolist())),))


def _weighted(nodes: list[Node], shares: np.ndarray) -> Node:
    parts = [node * Cells(np.array([[share]])) for node, share in zip(nodes, shares, strict=True)]
    return nodes[0] if len(nodes) == 1 else sum(parts[1:], parts[0])


def _moments(
    past: Backcast, dynamics: Node, push: Node | None, kick: Node | None, continuous: bool
) -> tuple[Node, Node | None, dict[Hashable, np.ndarray]]:
    """The mean, the covariance, and the columns that those read."""
    n, k, steps = dynamics.shape[0], len(past.moving), [dynamics]
    if continuous:  # the past intervals are drawn from those of the data
        unit = Transition(dynamics, push, zeros(n, n))
        over = [over_interval(unit, True, Cells(np.array([[length]]))) for length in past.intervals]
        steps = [step.A for step in over]
        push = _weighted([step.c for step in over if step.c], past.shares) if push else None
    A, S = _weighted(steps, past.shares[: len(steps)]), total(push, kick)
    assert S is not None
    tiled = _picked(A, np.tile(np.arange(n * n).reshape(n, n), (k, k)))
    kronecker = Cells(np.kron(past.weights.T, np.ones((n, n)))) * tiled
    X = _picked(call("inv", eye(n * k) - kronecker) @ call("vec", S), np.arange(n * k).reshape(k, n).T)
    settle = call("inv", eye(n) - A)
    # Holding a push keeps it in the past, but an impulse has none: so each earlier one adds its whole size.
    known = past.change if kick is None else np.hstack([past.change, past.first])
    reach = settle @ (X if kick is None else call("hstack", X, kick))
    columns: dict[Hashable, np.ndarray] = {("past input", j): values for j, values in enumerate(known.T)}
    mean = (A @ reach) @ call("vstack", *map(Column, columns))
    if not past.noise.any() and len(steps) == 1:
        return mean, None, columns
    unknown = _lyapunov(A, X @ Cells(past.noise) @ X.T)
    if past.level_cov.any():
        unknown = unknown + (lasting := settle @ X) @ Cells(past.level_cov) @ lasting.T
    cov = A @ unknown @ A.T
    if len(steps) > 1:  # an interval's length matters as far as the state is from where its input would take it
        gap = unknown + reach @ Cells(known.T @ known / len(known)) @ reach.T
        cov = cov + _lyapunov(A, _weighted([(off := step - A) @ gap @ off.T for step in steps], past.shares))
    return mean, cov, columns


def _earlier_inputs(form: StateSpaceMatrices, rows: Rows, batch: Batch, states: np.ndarray) -> PastInputs:
    if form.holds_first_inputs or not form.is_pushed or (past := history_of(form, rows, batch).backcast) is None:
        return PastInputs()
    inputs = _Inputs(form)
    push, kick = (node.block(states) if node else None for node in inputs.effects(past))
    effects = Program([node for node in (push, kick) if node], batch.subset(rows.starts[:-1]))
    if not any(stack.any() for stack in effects(batch.table.probes[0])):
        return PastInputs()
    dynamics = Call(if_stable, (form.unit.A.block(states, states),), (len(states),) * 2, (form.continuous,))
    names = tuple(dict.fromkeys(inputs.names[j] for j in past.moving))
    return PastInputs(*_moments(past, dynamics, push, kick, form.continuous), names)


def past_inputs(form: StateSpaceMatrices, rows: Rows, batch: Batch, states: np.ndarray) -> PastInputs:
    """For the stationary `states`, with the model's own `first_shift` and `first_scale`."""
    roles, shift, scale = form.roles, form.roles.get("first_shift"), form.roles.get("first_scale")
    if not len(states):
        if shift or scale:
            title = roles.title("first_shift" if shift else "first_scale")
            raise SpecificationError(f"{title} would be ignored, as no state starts as stationary. Remove it.")
        return PastInputs()
    past = _earlier_inputs(form, rows, batch, states)._replace(scale=scale.block(states, states) if scale else None)
    if shift is None:
        return past
    names, X = first_row_predictors(form, rows, batch)
    roles.check("first_shift", (len(form.states), "state", form.states), (len(names), "predictor", names))
    columns: dict[Hashable, np.ndarray] = {("first row", j): values for j, values in enumerate(X.T)}
    mean = total(past.mean, shift.block(states) @ call("vstack", *map(Column, columns)))
    return past._replace(mean=mean, columns={**past.columns, **columns})
