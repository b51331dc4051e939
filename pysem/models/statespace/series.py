"""A state space's matrices on its rows: how each state starts, and the step into each row."""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pysem.algebra.eigen import growth
from pysem.errors import DataError, SpecificationError, listing
from pysem.graph.batch import INTERVAL, JUMP
from pysem.graph.bound import BoundMatrices, inherited
from pysem.graph.nodes import Column, Node, total, zeros
from pysem.graph.program import Program
from pysem.graph.system import BoundSystem
from pysem.graph.transition import Transition, over_interval
from pysem.kernels.kalman.arrays import System
from pysem.models.statespace.initial import choose_starts, first_moments
from pysem.models.statespace.matrices import StateSpaceMatrices
from pysem.models.statespace.past_inputs import PastInputs, history_of, past_inputs
from pysem.runtime.memory import need_memory

RUN_IN = 16  # steps, or typical intervals
_KEPT = 16  # bytes for each cell of a row's covariance
_FIRST = ("first",)  # a column that is 1 where no time has passed


class Timeline(NamedTuple):
    nodes: System
    still: np.ndarray  # the rows before which no time passes
    first_columns: dict[Hashable, np.ndarray]  # what x0 and P0 read besides the data, by series
    past: PastInputs


class BoundSeries(BoundMatrices):
    """Making one raises every error in the start, and adds the intervals to its batch."""

    form: StateSpaceMatrices

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.origin is None and self.rows.seen.any():  # a gradient keeps each row's covariance, and a Hessian more
            n, longest = len(self.form.states), int(np.diff(self.rows.starts).max())
            need_memory(
                _KEPT * longest * n**2,
                f"Model {self.roles.model!r}, with {n} states and a series of {longest:,} rows,",
                "Each step of a lag is a state. For a long one, put the lagged values in a column and use it as an "
                "input; for a season, use sine and cosine columns.",
            )
        self.timeline: Timeline = self._lay_out() if self.origin is None else self.origin.timeline

    @cached_property
    def _drift(self) -> Program:
        return Program([self.form.unit.A], self.batch.subset(self.heads))

    @inherited
    def kinds(self) -> np.ndarray:
        probes = [self._drift(theta)[0] for theta in self.form.feasible_probes or self.parameters.probes]
        return choose_starts(self.roles, self.form.states, probes, self.form.continuous)

    @property
    def covariances(self) -> list[str]:
        return [role for role in super().covariances if role != "P0" or "given" in self.kinds]

    @property
    def from_first(self) -> bool:
        """Whether x0 and P0 hold at the first row."""
        return self.roles.expectation._options.get("origin") == "first" or bool(
            self.rows.clock and self.rows.clock.dated
        )

    @property
    def run_in(self) -> float:
        """How long before the first row the process left its mean; 0 if it is stationary in the strict sense."""
        if not self.form.run_in or not self.form.continuous:
            return float(RUN_IN * self.form.run_in)
        if self.rows.table not in self.form.spacings:  # rows that are added later must not change it
            gaps = self.rows.interval[self.rows.interval > 0]
            self.form.spacings[self.rows.table] = float(np.median(gaps)) if len(gaps) else 1.0
        return RUN_IN * self.form.spacings[self.rows.table]

    def _lay_out(self) -> Timeline:
        """If every state is given, the kernel takes the step from the origin. Otherwise it starts at the first row."""
        self._check_given()
        form, roles, interval, all_given = (
            self.form,
            self.roles,
            self.rows.interval.copy(),
            (self.kinds == "given").all(),
        )
        moves_first, (unit, R) = bool(self.lead.any() and not all_given), self.noises()
        past = past_inputs(form, self.rows, self.batch, np.flatnonzero(self.kinds == "stationary"))
        given = roles.get("x0"), roles.get("P0")
        x0, P0 = first_moments(unit, *given, self.kinds, moves_first, form.continuous, past, self.run_in)
        if all_given:
            interval[self.heads] = self.lead
        still = self.heads[interval[self.heads] == 0]
        self.batch.columns |= {INTERVAL: interval, _FIRST: (interval == 0).astype(float)}
        step = self._step(unit, interval, still)
        nodes = System(step.A, step.c or zeros(*x0.shape), step.Q, roles["C"], form.offset, R, x0, P0)
        return Timeline(nodes, still, {INTERVAL: self.lead, **past.columns}, past)

    def _check_given(self) -> None:
        roles, given = self.roles, self.kinds == "given"
        if given.any() and roles.get("P0") is None:
            raise SpecificationError(
                f"Model {roles.model!r} has a 'given' start but no 'P0'. Add one (zero for a start that is known "
                "exactly), or choose initial='stationary' or 'diffuse'."
            )
        if roles.get("x0") and (not given.any() or self.nonzero("x0")[~given].any()):
            ignored = listing(f"{self.form.states[i]} is {self.kinds[i]}" for i in np.flatnonzero(~given))
            raise SpecificationError(
                f"{roles.title('x0')} would be ignored, as the start of {ignored}. Add a 'P0' and start those states "
                f"as 'given', or {'fix their entries at 0' if given.any() else 'remove it'}."
            )

    @inherited
    def lead(self) -> np.ndarray:
        """(n_series,) the time from the origin to the first row."""
        rows, given = self.rows, self.kinds == "given"
        if self.from_first or not given.any():
            return np.zeros(len(self.heads))
        lead = rows.time[self.heads] if self.form.continuous else np.ones(len(self.heads))
        if len(early := self.heads[lead < 0]):
            raise DataError(
                f"The first time in {rows.place(early[0])} is negative, but x0 and P0 hold at time 0. Pass "
                'origin="first" to the expectation to make them hold at each subject\'s first row, or shift the times.'
            )
        if lead.any() and self.nonzero("A")[np.ix_(given, ~given)].any():
            raise SpecificationError(
                f"In model {self.roles.model!r}, a state that is given before the first row is fed by one that starts "
                'at the first row. Pass origin="first" so that all of them start there.'
            )
        return lead

    def noises(self) -> tuple[Transition, Node]:
        """The step over one unit of time, and R."""
        return self.form.unit, self.roles["R"]

    def _step(self, step: Transition, interval: np.ndarray, still: np.ndarray) -> Transition:
        form, kick = self.form, self.form.kick
        if kick is not None and JUMP in self.batch.columns:
            kick = kick * Column(JUMP)
        if not form.continuous and interval.max() > 1:  # over a long gap, every skipped occasion has its impulse
            step, kick = step._replace(c=total(step.c, kick)), kick * Column(_FIRST) if kick else None
        if form.continuous or interval.max() > 1:
            step = over_interval(step, form.continuous)
        elif step.c is not None and len(still):
            step = step._replace(c=step.c * Column(INTERVAL))
        return step._replace(c=total(step.c, kick))

    @cached_property
    def system(self) -> BoundSystem:
        if self.origin is not None and self.origin.batch is self.batch:
            return self.origin.system
        (nodes, still, first_columns, _), diffuse = self.timeline, np.flatnonzero(self.kinds == "diffuse")
        first = self.batch.subset(self.heads, first_columns)
        return BoundSystem(nodes, self.batch, first, self.rows.y, self.rows.starts, still, diffuse)

    def rates(self, theta: np.ndarray, kind: str) -> np.ndarray:
        """(n_series,) the growth rate of the slowest-dying mode among the states of a kind."""
        states = np.flatnonzero(self.kinds == kind)
        A = np.nan_to_num(self._drift(theta)[0][:, states[:, None], states])
        return growth(np.linalg.eigvals(A), self.form.continuous).max(axis=1)[self._drift.axes[0].index]

    def growth(self, theta: np.ndarray) -> float:
        """That of the slowest-dying mode among the stationary states; 0 at the edge of stability."""
        return float(self.rates(theta, "stationary").max())

    @inherited
    def is_static(self) -> bool:
        """Whether the rows are independent, as in an SEM that is laid out as a state space."""
        return not self.form.continuous and not self.nonzero("A").any() and (self.kinds == "stationary").all()

    @property
    def inputs_vary(self) -> bool:
        """Whether stationary states with a memory are pushed by data, and some input changes within a series."""
        steady = self.kinds == "stationary"
        remembered = self.form.is_pushed and self.nonzero("A")[np.ix_(steady, steady)].any()
        return bool(remembered and history_of(self.form, self.rows, self.batch).varying.any())

    def instability(self, theta: np.ndarray) -> str | None:
        """Why the stationary start does not exist at `theta`."""
        if self.form.run_in or "stationary" not in self.kinds or (rates := self.rates(theta, "stationary")).max() < 0:
            return None
        size = f"real part {rates.max():.6g}" if self.form.continuous else f"modulus {1 + rates.max():.6g}"
        return (
            f"the start of model {self.roles.model!r} is stationary, but {self.roles.parts['A'].name!r} has an "
            f"eigenvalue of {size}, a unit root or beyond, so there is no stationary distribution. For a series that "
            "does not settle use initial='diffuse', or give x0 and P0"
        )
