"""A state space bound to its rows, in discrete or continuous time."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pysem.algebra.eigen import growth
from pysem.autodiff.primitive import STEP, Primitive
from pysem.data.rows import Rows
from pysem.data.source import ROW_IDS
from pysem.errors import DataError, SpecificationError, listing
from pysem.graph.batch import INTERVAL
from pysem.graph.nodes import Cells, Column, Node, total, zeros
from pysem.graph.program import Program
from pysem.graph.system import BoundSystem, Latent, correlated_columns, with_noise_states
from pysem.graph.transition import Transition, over_interval
from pysem.kernels.gaussian import prediction_error
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.augmented_filter import spread_of_variances, vague_start
from pysem.kernels.kalman.information import error_slopes, joined, sample
from pysem.kernels.kalman.likelihood import design_system, errors, filter_minus2ll, with_delicate_series
from pysem.kernels.kalman.passes import Panel, run_filter
from pysem.models.base import GroupLikelihood
from pysem.models.statespace.diffuse import needs_marginal
from pysem.models.statespace.initial import choose_starts, first_moments
from pysem.models.statespace.matrices import StateSpaceMatrices
from pysem.models.statespace.missing_inputs import unknown_cells
from pysem.models.statespace.past_inputs import history_of, past_inputs
from pysem.runtime.jit import alike
from pysem.spec.parameters import ParameterTable
from pysem.spec.parts import LONG_RUN

JUMP = ("jump",)  # a column that is 0 in rows added only to be looked at, where no impulse acts
_FIRST = ("first",)  # a column that is 1 where no time has passed

_CHUNK = 70_000  # cells of stacks
_FORGOTTEN = np.log(1e-6)  # the log of what may be left of x0 by the first row


class KalmanLikelihood(GroupLikelihood):
    """`jumps` (n_row,), if given, is 0 in the rows where no impulse acts."""

    form: StateSpaceMatrices

    def __init__(
        self, form: StateSpaceMatrices, parameters: ParameterTable, rows: Rows, jumps: np.ndarray | None = None
    ) -> None:
        super().__init__(form, parameters, rows)
        self.heads = heads = rows.starts[:-1]
        first_batch = self.batch.subset(heads)
        self._drift = Program([form.unit.A], first_batch)
        probes = [self._drift(theta)[0] for theta in form.feasible_probes or parameters.probes]
        self.kinds = choose_starts(self.roles, form.states, probes, form.continuous)
        self._check_given()
        dated = bool(rows.clock and rows.clock.dated)
        self.from_first = self.roles.expectation._options.get("origin") == "first" or dated
        self.lead = first_batch.columns[INTERVAL] = self._lead()  # from the origin to each series' first row

        # If every state is given, the kernel takes the step from the origin. Otherwise it starts at the first row.
        interval, all_given = rows.interval.copy(), bool((self.kinds == "given").all())
        unit, R = self.noises()
        steady = np.flatnonzero(self.kinds == "stationary")
        self.past = past_inputs(form, rows, self.batch, steady)
        first_batch.columns |= self.past.columns
        x0, P0 = self.roles.get("x0"), self.roles.get("P0")
        moves_first = not all_given and bool(self.lead.any())
        x0, P0 = first_moments(unit, x0, P0, self.kinds, moves_first, form.continuous, self.past)
        if all_given:
            interval[heads] = self.lead
        self.still = heads[interval[heads] == 0]
        self.batch.columns |= {INTERVAL: interval, _FIRST: (interval == 0).astype(float)}
        step = self._step(unit, interval, jumps)
        self.system = System(step.A, step.c or zeros(*x0.shape), step.Q, self.roles["C"], form.offset, R, x0, P0)
        self.first_batch, self._correlated = first_batch, correlated_columns(self.nonzero("R"))
        diffuse = np.flatnonzero(self.kinds == "diffuse")
        self._binding = (self.batch, first_batch, rows.y, rows.starts, self.still, diffuse)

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

    def _lead(self) -> np.ndarray:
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

    def _step(self, step: Transition, interval: np.ndarray, jumps: np.ndarray | None) -> Transition:
        form, kick = self.form, self.form.kick
        if kick is not None and jumps is not None:
            self.batch.columns[JUMP] = jumps
            kick = kick * Column(JUMP)
        if not form.continuous and interval.max() > 1:  # over a long gap, every skipped occasion has its impulse
            step, kick = step._replace(c=total(step.c, kick)), kick * Column(_FIRST) if kick else None
        if form.continuous or interval.max() > 1:
            step = over_interval(step, form.continuous)
        elif step.c is not None and len(self.still):
            step = step._replace(c=step.c * Column(INTERVAL))
        return step._replace(c=total(step.c, kick))

    @cached_property
    def _bound(self) -> BoundSystem:
        return BoundSystem(with_noise_states(self.system, self._correlated), *self._binding)

    @cached_property
    @np.errstate(all="ignore")
    def panel(self) -> Panel:
        """Without the empty rows that end a series, which have no bearing on the likelihood."""
        panel = self._bound.until(self.rows.stops)
        return with_delicate_series(panel, self._probed_systems) if len(panel.diffuse) else panel

    @cached_property
    def _probed_systems(self) -> list[System]:
        return [System(*self.program(theta)) for theta in self.parameters.probes]

    @cached_property
    def marginal(self) -> bool:
        """Whether the diffuse likelihood would be unbounded, so that the marginal one is used."""
        return len(self.panel.diffuse) > 0 and needs_marginal(self.panel, self._probed_systems)

    @property
    def program(self) -> Program:
        return self._bound.program

    def loss(self) -> Primitive:
        return filter_minus2ll(self.panel, self.marginal)

    @cached_property
    def chunks(self) -> list[tuple[Program, Panel]]:
        """Where every row has matrices of its own, runs of series that make only theirs, so that memory stays small."""
        count = self.program.size // _CHUNK
        if count < 2 or len(self.heads) < 2:
            return [(self.program, self.panel)]
        runs = np.split(np.arange(len(self.heads)), np.flatnonzero(np.diff(self.heads * count // len(self.rows))) + 1)
        bounds = [self._bound.of_series(series) for series in runs]
        return [(bound.program, self.copied_panel(bound, series)) for bound, series in zip(bounds, runs, strict=True)]

    @cached_property
    def summands(self) -> list[Callable[[Any], Any]]:
        if len(self.chunks) == 1:
            return [self.minus2ll]
        return [program.into(filter_minus2ll(panel, self.marginal)) for program, panel in self.chunks]

    def released(self, parameters: ParameterTable, variants: dict[Cells, list[Cells]]) -> Self:
        term = super().released(parameters, variants)
        term.marginal = self.marginal
        n_obs = len(self.form.observed)
        system = with_noise_states(self.system, np.arange(n_obs if n_obs > 1 else 0))
        term._bound = BoundSystem(system, term.batch, self.first_batch.over(parameters, variants), *self._binding[2:])
        term.panel = replace(term._bound.until(self.rows.stops), delicate=self.panel.delicate)
        return term

    def with_effects(self, effects: Mapping[str, int], subject: np.ndarray) -> Self:
        term = super().with_effects(effects, subject)
        term.marginal, term._bound = self.marginal, term.latent.for_filter
        term.panel = replace(term._bound.until(self.rows.stops), delicate=self.panel.delicate)
        term.first_batch = term._bound.first
        term._drift = Program([self.form.unit.A], term.first_batch)
        return term

    def is_affine(self, labels: Collection[str]) -> bool:
        return self.panel.delicate is None and super().is_affine(labels)  # the regression form has one column

    def copied_panel(self, bound: BoundSystem, series: np.ndarray) -> Panel:
        panel = bound.until(bound.panel.series[:, 0] + (self.rows.stops - self.heads)[series])
        delicate = self.panel.delicate
        return replace(panel, delicate=None if delicate is None else delicate[series])

    def contributions(self, stacks: Sequence[np.ndarray]) -> np.ndarray:
        parts = [(1, part) for part in errors(self.panel, stacks)]
        if self.marginal:
            parts += [(-1, part) for part in errors(self.panel.design, design_system(System(*stacks)))]
        out = np.zeros(len(self.rows), parts[0][1].f.dtype)
        for sign, part in parts:
            out[part.offset : part.offset + len(part.v)] += sign * part.by_row()
        return out

    def sensitivities(self, theta: np.ndarray, positions: Iterable[Any]) -> Iterator[np.ndarray]:
        """As in information.py, by a complex step in each."""
        for moved in self.program.complex_steps(theta, positions):
            parts = []
            for _, v, f, _ in errors(self.panel, moved):
                parts += [(f.imag / f.real).ravel(), (v.imag * np.sqrt(2 / f.real)).ravel()]
            yield np.concatenate(parts) / STEP

    def information_root(self, theta: np.ndarray, positions: np.ndarray, rough: bool) -> np.ndarray:
        if self.panel.delicate is not None:
            return super().information_root(theta, positions, rough)
        chunks = sample(self.chunks, [panel for _, panel in self.chunks]) if rough else self.chunks
        roots = (
            joined([error_slopes(panel, *moved, rough) for moved in program.tangents(theta, positions)]).T
            for program, panel in chunks
        )
        if len(self.chunks) == 1:
            return next(roots)
        share = sum(panel.n_cells for _, panel in chunks) / max(self.panel.n_cells, 1) or 1.0
        return np.vstack([np.linalg.qr(np.nan_to_num(G, posinf=0.0, neginf=0.0), mode="r") for G in roots]) / share**0.5

    def check_inputs(self) -> None:
        unknown_cells(self, self.system, self.first_batch, self.still, self.rows.seen)

    @cached_property
    def latent(self) -> Latent:
        unknown = unknown_cells(self, self.system, self.first_batch, self.still, np.zeros_like(self.rows.seen))
        shown = np.arange(len(self.kinds))
        return Latent(self.system, self._correlated, self._binding, self.form.states, shown, *unknown)

    def _rates(self, theta: np.ndarray, kind: str) -> np.ndarray:
        """(n_series,) the growth rate of the slowest-dying mode among the states of a kind."""
        states = np.flatnonzero(self.kinds == kind)
        A = np.nan_to_num(self._drift(theta)[0][:, states[:, None], states])
        return growth(np.linalg.eigvals(A), self.form.continuous).max(axis=1)[self._drift.axes[0].index]

    def growth(self, theta: np.ndarray) -> float:
        """That of the slowest-dying mode among the stationary states; 0 at the edge of stability."""
        return float(self._rates(theta, "stationary").max())

    @cached_property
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
        if "stationary" not in self.kinds or (rates := self._rates(theta, "stationary")).max() < 0:
            return None
        size = f"real part {rates.max():.6g}" if self.form.continuous else f"modulus {1 + rates.max():.6g}"
        return (
            f"the start of model {self.roles.model!r} is stationary, but {self.roles.parts['A'].name!r} has an "
            f"eigenvalue of {size}, a unit root or beyond, so there is no stationary distribution. For a series that "
            "does not settle use initial='diffuse', or give x0 and P0"
        )

    def obstacle(self, theta: np.ndarray) -> str | None:
        if unstable := self.instability(theta):
            return unstable
        stacks = self.program(theta)
        for part in errors(self.panel, stacks):
            if len(failed := np.argwhere(~np.isfinite(prediction_error(part.v, part.f)))):
                row, column = failed[0]
                where = f"{self.form.observed[column]!r} in {self.rows.place(part.offset + row)}"
                bounded = np.abs(part.v[row, column]) < 1e100 and (part.f[max(row - 1, 0)] < 1e100).all(where=row > 0)
                if bounded and np.isfinite(stacks[2]).all():
                    return (
                        f"the predicted variance of {where}, given all before it, is not positive: the variances in "
                        "Q, R and P0 must make it so"
                    )
                hint = ' (if the times begin far from 0, pass origin="first")' if self.lead.max() > 1 else ""
                return f"the prediction of {where} overflows, as the dynamics are explosive{hint}"
        return None

    def _lost_digits(self, theta: np.ndarray) -> bool:
        """Whether a given P0 is so large for the noise that rounding shows in -2LL."""
        if "given" not in self.kinds or len(self.kinds) < 2 or self.form.distributions:
            return False
        matrices = self.matrices(theta)
        sizes = [np.diagonal(matrices[role], axis1=1, axis2=2) for role in ("P0", "Q", "R")]
        if not sizes[0].max() > 1e8 * min(size.min(where=size > 0, initial=np.inf) for size in sizes[1:]):
            return False
        system, error = System(*alike(*self._bound.program(theta))), 0.0
        for block in self._bound.panel.blocks:
            if (tape := run_filter(block, system)).failed >= 0:
                return False
            if len(block.diffuse) and spread_of_variances(block, tape) > 1e12 and (self.kinds == "given").sum() > 1:
                return True
            if (vague := vague_start(block, system, tape)) is not None:
                error += (np.log(tape.f) + tape.v**2 / tape.f).sum() - vague.minus2ll
        return abs(error) > 1e-3

    def doubts(self, theta: np.ndarray) -> list[str]:
        found = []
        if self._lost_digits(theta):
            found.append(
                f"{self.roles.title('P0')} is so large for the noise in Q and R that rounding errors show in -2LL and "
                "in the filtered states. For a state of which nothing is known, use initial='diffuse' in its place."
            )
        if self.form.continuous and self.lead.any():
            late = self.heads[self._rates(theta, "given") * self.lead < _FORGOTTEN]
            if len(late):
                head = late[0]
                found.append(
                    f"x0 and P0 hold at time 0, but {self.rows.place(head)} comes {self.rows.time[head]:g} time units "
                    'later, when they no longer matter. To make them hold at the first row, pass origin="first".'
                )
        options = self.rows.table.options
        if options.restart and options.time and not self.form.continuous and self.lead.any():
            first = self.rows.table.raw(options.time).iloc[self.rows.source[self.heads]]
            if 1 < first.nunique() <= len(first) / 2:  # a beep number, not a running time
                found.append(
                    f"x0 and P0 hold one step before each {options.restart!r}'s first row, but those rows have "
                    f"different values of {options.time!r}. If an occasion was missed there, add it as an empty row."
                )
        tied = np.setdiff1d(np.flatnonzero(self.rows.interval == 0), self.heads)
        for name in sorted(map(str, self.form.drivers())) if len(tied) else ():
            values, kicks = self.batch.columns[name], self.form.kick is not None and name in self.form.kick.columns
            if len(clashes := tied[(values[tied] != values[tied - 1]) | (kicks & (values[tied] != 0))]):
                row = clashes[0]
                found.append(
                    f"The result depends on the order of {self.rows.place(row - 1)} and {self.rows.place(row)}, which "
                    f"have the same time: column {name!r} drives the interval before them from the first, and any "
                    "impulse acts row by row. Merge them into one row, or give them different times."
                )
        return found

    def notes(self) -> list[str]:
        rows, states = self.rows, np.array(self.form.states)
        if self.is_static and rows.clock is None:
            return [] if rows.table.options.subject in ROW_IDS else self._counts()
        earlier = "at time 0" if self.form.continuous else "one step before the first row"
        origin = "at the first row" if self.from_first else earlier
        starts = [
            kind + (f" {origin}" if kind == "given" else "")
            + ("" if (self.kinds == kind).all() else f" ({listing(states[self.kinds == kind], 6)})")
            for kind in dict.fromkeys(self.kinds.tolist())
        ]  # fmt: skip
        notes = [f"Initial state: {'; '.join(starts)}."]
        if self.past.names:
            notes.append(f"Before the first row, {listing(self.past.names)} is taken to have varied as it does later.")
        if any(name.startswith(LONG_RUN) for name in self.form.groups.members[0].tree.named):
            notes.append(
                "The effect of a predictor that is constant within a subject carries over, and accumulates. Its path "
                "is the push at each step; its long-run effect, the difference between subjects' means, is "
                f"{LONG_RUN}y_x."
            )
        if self.roles.get("P0") and "given" not in self.kinds:
            notes.append(f"{self.roles.parts['P0'].name!r} is not used.")
        if "diffuse" in self.kinds:
            notes.append(
                "Free parameters scale how the diffuse states reach the data, so -2LL is the marginal likelihood of "
                "Francke, Koopman and de Vos (2010)."
                if self.marginal
                else "-2LL is the exact diffuse likelihood of Durbin and Koopman."
            )
        if rows.clock is not None and self.form.continuous:
            notes.append(f"Continuous time; the unit of time is {rows.clock.unit}.")
        elif rows.clock is not None:
            skipped = int(rows.interval[rows.skipped].sum())
            gaps = f"; {skipped} skipped occasions count as missing" if skipped else ""
            notes.append(f"A step is {rows.clock.unit}{gaps}.")
        return notes + self._counts()

    def _counts(self) -> list[str]:
        """Of the subjects and the series that have data."""
        rows, options = self.rows, self.rows.table.options
        n_series, n_subjects = np.count_nonzero(rows.stops > self.heads), len(rows.with_data)
        if options.subject is None:
            return [f"Restarted by {options.restart!r} into {n_series} series."] if options.restart else []
        text = f"{n_subjects} subject{'s' if n_subjects > 1 else ''}"
        if options.restart:
            text += f", restarted by {options.restart!r} into {n_series} series"
        if empty := len(np.unique(rows.table.subject[rows.source[self.heads]])) - n_subjects:
            text += f"; {empty} more with no data"
        return [f"{text}."] if len(self.heads) > 1 else []
