"""The expectation parts: which columns are modelled, and which matrices play which role.

A role left out is looked up under its own name. An optional one that is absent, or passed as None, is not used.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from pysem.errors import SpecificationError, suggest
from pysem.spec.families import Family, checked_families
from pysem.spec.parts import Named, Part

STARTS = ("given", "stationary", "diffuse")


class _Conventional:
    def __repr__(self) -> str:
        return "<by name>"


BY_NAME: Any = _Conventional()
Role = str | Named | None


class Expectation(Part):
    """How a model's matrices imply the distribution of its data."""

    _required: ClassVar[tuple[str, ...]]
    _optional: ClassVar[tuple[str, ...]]
    _means: ClassVar[tuple[str, ...]] = ()  # of an SEM: the roles that give it a mean structure

    observed: tuple[str, ...]
    _roles: dict[str, str | None]  # only those that the user named
    _options: dict[str, Any]

    def _define(self, observed: Any, roles: dict[str, Any], **options: Any) -> None:
        kind = type(self).__name__
        columns = tuple(observed) if hasattr(observed, "__iter__") and not isinstance(observed, str) else (observed,)
        if not columns or not all(isinstance(column, str) for column in columns):
            raise SpecificationError(f"`observed` of {kind} must list column names as text, not {observed!r}.")
        if len(set(columns)) != len(columns):
            twice = next(column for column in columns if columns.count(column) > 1)
            raise SpecificationError(f"`observed` of {kind} lists {twice!r} twice. List each column once.")
        named = {role: to.name if isinstance(to, Named) else to for role, to in roles.items() if to is not BY_NAME}
        for role, name in named.items():
            if not isinstance(name, str) and (name is not None or role in self._required):
                raise SpecificationError(f"`{role}` of {kind} must be the name of a matrix or algebra, not {name!r}.")
        options = {key: value for key, value in options.items() if value is not None}
        self._set(observed=tuple(map(str, columns)), _roles=named, _options=options)
        self._set(_key=(kind, columns, tuple(named.items()), tuple(options.items())))

    @property
    def _families(self) -> tuple[tuple[str, Family], ...]:
        """The columns that are not Gaussian."""
        return self._options.get("families", ())

    def __repr__(self) -> str:
        settings = {"observed": list(self.observed), **self._roles, **self._options}
        if self._families:
            settings["families"] = dict(self._families)
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in settings.items())})"


class Normal(Expectation):
    """Independent rows with covariance `cov` and, as a row, `means`."""

    _required, _optional = ("cov",), ("means",)
    _means = ("means",)

    def __init__(self, observed: Sequence[str], *, cov: Role = BY_NAME, means: Role = BY_NAME) -> None:
        self._define(observed, {"cov": cov, "means": means})


class RAM(Expectation):
    """Directed paths `A` (to the row, from the column), covariances `S`, the filter `F`, and a row of means `M`.

    `exogenous` are observed predictors whose covariances stay free in the baseline model of CFI and TLI, as in lavaan.
    """

    _required, _optional = ("A", "S", "F"), ("M",)
    _means = ("M",)

    def __init__(
        self,
        observed: Sequence[str],
        *,
        A: Role = BY_NAME,
        S: Role = BY_NAME,
        F: Role = BY_NAME,
        M: Role = BY_NAME,
        exogenous: Sequence[str] = (),
    ) -> None:
        self._define(observed, roles := {"A": A, "S": S, "F": F, "M": M})
        if not isinstance(exogenous, list | tuple) or not all(column in self.observed for column in exogenous):
            raise SpecificationError(f"`exogenous` must list some of the `observed` columns, not {exogenous!r}.")
        self._define(self.observed, roles, exogenous=tuple(exogenous) or None)


class LISREL(Expectation):
    """eta = alpha + B eta + Gamma u + N(0, Psi), and y = nu + Lambda eta + K u + N(0, Theta)."""

    _required, _optional = ("Lambda", "Psi", "Theta"), ("B", "alpha", "nu", "Gamma", "K", "u")
    _means = ("nu", "alpha")

    def __init__(
        self,
        observed: Sequence[str],
        *,
        Lambda: Role = BY_NAME,
        B: Role = BY_NAME,
        Psi: Role = BY_NAME,
        Theta: Role = BY_NAME,
        alpha: Role = BY_NAME,
        nu: Role = BY_NAME,
        Gamma: Role = BY_NAME,
        K: Role = BY_NAME,
        u: Role = BY_NAME,
    ) -> None:
        structure = {"Lambda": Lambda, "B": B, "Psi": Psi, "Theta": Theta}
        self._define(observed, structure | {"alpha": alpha, "nu": nu, "Gamma": Gamma, "K": K, "u": u})


class Dynamic(Expectation):
    """What the two state-space expectations share."""

    _required: ClassVar[tuple[str, ...]] = ("A", "C", "Q", "R")
    _optional = ("B", "D", "u", "x0", "P0", "state_intercept", "intercept", "impulse", "first_shift", "first_scale")

    def __init__(
        self,
        observed: Sequence[str],
        *,
        A: Role = BY_NAME,
        B: Role = BY_NAME,
        C: Role = BY_NAME,
        D: Role = BY_NAME,
        Q: Role = BY_NAME,
        R: Role = BY_NAME,
        u: Role = BY_NAME,
        x0: Role = BY_NAME,
        P0: Role = BY_NAME,
        state_intercept: Role = BY_NAME,
        intercept: Role = BY_NAME,
        impulse: Role = BY_NAME,
        origin: str | None = None,
        initial: str | Sequence[str] | None = None,
        families: Mapping[str, str | Family] | None = None,
        past_inputs: str | None = None,
        first_shift: Role = None,
        first_scale: Role = None,
    ) -> None:
        if not (past_inputs is None or (isinstance(past_inputs, str) and past_inputs in ("backcast", "held"))):
            raise SpecificationError(f'`past_inputs` must be "backcast" or "held", not {past_inputs!r}.')
        if not (origin is None or (isinstance(origin, str) and origin == "first")):
            raise SpecificationError(f'`origin` must be "first" or left out, not {origin!r}.')
        starts = tuple(initial) if isinstance(initial, list | tuple) else initial
        for start in starts if isinstance(starts, tuple) else () if starts is None else (starts,):
            if not isinstance(start, str) or start not in STARTS:
                raise SpecificationError(
                    f"`initial` has {start!r}.{suggest(start, STARTS)} Use 'given', 'stationary' or 'diffuse', "
                    "or a list with one of them for each state."
                )
        roles = {"A": A, "B": B, "C": C, "D": D, "Q": Q, "R": R, "u": u, "x0": x0, "P0": P0}
        roles |= {"state_intercept": state_intercept, "intercept": intercept, "impulse": impulse}
        departures = {"first_shift": first_shift, "first_scale": first_scale}
        roles |= {role: to for role, to in departures.items() if to is not None}
        self._define(observed, roles, origin=origin, initial=starts, past_inputs=past_inputs)
        if checked := checked_families(families, self.observed):
            self._define(self.observed, roles, origin=origin, initial=starts, past_inputs=past_inputs, families=checked)

    def _with_options(self, **options: Any) -> Self:
        """The same expectation with other options."""
        given: dict[str, Any] = self._roles | self._options | options
        if "families" in given:
            given["families"] = dict(given["families"])
        return type(self)(self.observed, **given)


class StateSpace(Dynamic):
    """A time series in discrete time.

        x[t] = A x[t-1] + B u[t] + state_intercept + impulse u[t] + N(0, Q)
        y[t] = C x[t] + D u[t] + intercept + N(0, R)

    `x0` and `P0` hold one step before a subject's first row or, with `origin="first"`, at it. `initial` is "given",
    "stationary", "diffuse", or a list with one for each state.

    `past_inputs` says what a stationary start assumes of the inputs before the first row: "backcast", that they varied
    as they do in the data; or "held", that they stayed at the first row's values, the default if `initial` is given.
    `first_shift` and `first_scale` estimate how the first state departs from that; `fit()` adds them if it must.

    `families` gives a Family, or its name, for each column that is not Gaussian. C x + D u + intercept is then that
    column's signal. R is zero in its row, and may be left out if no column is Gaussian.
    """


class ContinuousStateSpace(Dynamic):
    """A process in continuous time, observed at the times in the data's `time` column.

        dx = (A x + B u + state_intercept) dt + dW, with cov(dW) = Q dt, and a jump of impulse u at each row
        y[t] = C x(t) + D u[t] + intercept + N(0, R)

    A row's `u` is held over the interval that ends there. `x0` and `P0` hold at time 0 or, with `origin="first"`, at
    a subject's first row. `initial`, `past_inputs` and `families` are as in StateSpace.
    """
