"""A state-space expectation's matrices, checked and joined."""

from collections.abc import Hashable
from weakref import WeakKeyDictionary

import numpy as np

from pysem.data.backcast import InputHistory
from pysem.data.rows import Timing
from pysem.data.table import Table
from pysem.errors import DataError
from pysem.graph.groups import GroupSet
from pysem.graph.matrices import MatrixRoles
from pysem.graph.nodes import product, total, zeros
from pysem.graph.roles import ONE
from pysem.graph.transition import Transition
from pysem.protocols import LinearDynamics


class StateSpaceMatrices(LinearDynamics):
    """In discrete time."""

    timing: Timing = "discrete"

    def __init__(self, groups: GroupSet) -> None:
        super().__init__(groups)
        roles, observed = self.roles, self.roles.observed()
        size, given = roles["A"].shape[0], roles.names("C", 1)
        given = given if given and len(given) == size else None
        states, inputs = (size, "state", given), roles.inputs("B", "D", "impulse")
        sides = {
            "A": (states, states), "C": (observed, states), "Q": (states, states), "R": (observed, observed),
            "B": (states, inputs), "D": (observed, inputs), "impulse": (states, inputs), "x0": (states, ONE),
            "P0": (states, states), "state_intercept": (states, ONE), "intercept": (observed, ONE),
            "first_scale": (states, states),
        }  # fmt: skip
        for role, (rows, cols) in sides.items():
            roles.check(role, rows, cols)
        if (data := groups.members[0].tree.data) is not None and data._moments is not None:
            raise DataError(f"Model {roles.model!r} is a time series, so it needs raw data, not a covariance matrix.")
        self.states = given or roles.names("A", 1) or tuple(f"state{number + 1}" for number in range(size))
        y, x = np.arange(observed[0]), observed[0] + np.arange(size)
        self.matrix_roles = MatrixRoles(
            self.observed + self.states,
            y,
            paths={"C": (y, x)},
            covariances={"R": y, "Q": x, "P0": x},
            means={"intercept": y, "x0": x, "state_intercept": x},
            effects={"B": x, "D": y, "impulse": x},
            lags={"A": x},
        )
        u = roles.get("u")
        self.unit = Transition(roles["A"], total(product(roles.get("B"), u), roles.get("state_intercept")), roles["Q"])
        self.kick = product(roles.get("impulse"), u)
        self.offset = total(product(roles.get("D"), u), roles.get("intercept")) or zeros(observed[0], 1)
        self.input_histories = WeakKeyDictionary[Table, InputHistory]()
        self.spacings = WeakKeyDictionary[Table, float]()  # the median time between rows

    @property
    def is_pushed(self) -> bool:
        """Whether data columns move the states' means."""
        return any(node.columns for node in (self.unit.c, self.kick) if node)

    @property
    def holds_first_inputs(self) -> bool:
        """Whether a stationary start takes the first row's inputs to have held for ever."""
        options = self.roles.expectation._options
        return self.run_in or options.get("past_inputs", "held" if "initial" in options else "backcast") == "held"

    def impulses(self) -> frozenset[Hashable]:
        held = frozenset().union(*(node.columns for node in self.unit if node is not None))
        return self.kick.columns - held if self.kick else frozenset()

    def drivers(self) -> frozenset[Hashable]:
        return frozenset().union(*(node.columns for node in (*self.unit, self.kick) if node is not None))


class ContinuousMatrices(StateSpaceMatrices):
    timing = "continuous"
