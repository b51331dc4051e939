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

    _only_if_named: ClassVar[tuple[str, ...]] = ("thresholds", "first_shift", "first_scale")  # never looked up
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


def _named(**roles: Role) -> dict[str, Role]:
    return {role: to for role, to in roles.items() if to is not None}


def _categories(categories: Any, thresholds: Role) -> tuple[tuple[str, Any], ...] | None:
    """As pairs of a column and its values, which is also how a file has them."""
    if categories is None:
        return None
    if thresholds is None or not isinstance(categories, Mapping | list | tuple):
        raise SpecificationError('`categories` goes with `thresholds`, and is by column, as in {"y": [1, 2, 3]}.')
    return tuple((column, Family("ordered", categories=codes).categories) for column, codes in dict(categories).items())


class Normal(Expectation):
    """The expectation of independent rows from one multivariate normal distribution.

    Each role takes a matrix or an algebra, or its name. One that is left out is looked up under its own name.

    Parameters
    ----------
    observed : list of str
        The columns that are modelled, in the order of the matrices.
    cov : str or part
        The covariance matrix.
    means : str or part, optional
        The means, as a row.
    thresholds : str or part, optional
        For ordinal columns: a matrix with a column for each, named in its `cols`, that holds the thresholds in rising
        order. Each such column is then cut from a normal variable. Cells that a column does not need are ignored. This
        role is used only if it is named here.
    categories : mapping, optional
        The values of each ordinal column, in rising order. By default they are those that the data have.

    Examples
    --------
    >>> cov = ps.Matrix("cov", [["v1", "c"], ["c", "v2"]], kind="symm")
    >>> model = ps.Model("saturated", cov, ps.Matrix("means", [["m1", "m2"]]), ps.Normal(["x1", "x2"]), ps.Data(items))
    >>> model.fit().params[["v1", "c", "v2"]].round(2).to_dict()
    {'v1': 0.2, 'c': 0.2, 'v2': 0.29}
    """

    _required, _optional = ("cov",), ("means", "thresholds")
    _means = ("means",)

    def __init__(
        self,
        observed: Sequence[str],
        *,
        cov: Role = BY_NAME,
        means: Role = BY_NAME,
        thresholds: Role = None,
        categories: Any = None,
    ) -> None:
        roles = {"cov": cov, "means": means} | _named(thresholds=thresholds)
        self._define(observed, roles, categories=_categories(categories, thresholds))


class RAM(Expectation):
    """The expectation of an SEM in the reticular action model (RAM) notation of OpenMx.

    Each role takes a matrix or an algebra, or its name. One that is left out is looked up under its own name.

    Parameters
    ----------
    observed : list of str
        The columns that are modelled, in the order of the matrices.
    A : str or part
        The directed paths, to the row's variable from the column's.
    S : str or part
        The variances and covariances.
    F : str or part
        The filter, which picks the observed variables out of all the variables.
    M : str or part, optional
        The means and intercepts, as a row.
    exogenous : list of str
        Observed predictors whose covariances stay free in the baseline model of CFI and TLI, as in lavaan.
    thresholds : str or part, optional
        For ordinal columns: a matrix with a column for each, named in its `cols`, that holds the thresholds in rising
        order. Each such column is then cut from a normal variable. Cells that a column does not need are ignored. This
        role is used only if it is named here.
    categories : mapping, optional
        The values of each ordinal column, in rising order. By default they are those that the data have.
    scales : str or part, optional
        A row with one over the standard deviation of each ordinal column's normal variable, given any inputs. Their
        variances in `S` then follow from these, as in the delta parameterization of Mplus and lavaan.
    Gamma : str or part, optional
        The effects of the inputs on the variables. This role, `u` and `scales` are used only if they are named here.
    u : str or part, optional
        The inputs, as a column of definition variables such as "data.age".

    Examples
    --------
    >>> A, S = ps.Matrix("A", [[0, 0], ["b", 0]]), ps.Matrix("S", ["v1", "v2"], kind="diag")
    >>> F, M = ps.Matrix("F", kind="identity", shape=2), ps.Matrix("M", [["m1", "m2"]])
    >>> model = ps.Model("regression", A, S, F, M, ps.RAM(["x1", "x2"]), ps.Data(items))
    >>> print(model.fit().params["b"].round(2))
    1.01
    """

    _required, _optional = ("A", "S", "F"), ("M", "thresholds", "scales", "Gamma", "u")
    _only_if_named = "thresholds", "scales", "Gamma", "u"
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
        thresholds: Role = None,
        categories: Any = None,
        scales: Role = None,
        Gamma: Role = None,
        u: Role = None,
    ) -> None:
        roles = {"A": A, "S": S, "F": F, "M": M} | _named(thresholds=thresholds, scales=scales, Gamma=Gamma, u=u)
        self._define(observed, roles)
        if scales is not None and thresholds is None:
            raise SpecificationError("`scales` are for ordinal columns, so they need `thresholds` too.")
        if not isinstance(exogenous, list | tuple) or not all(column in self.observed for column in exogenous):
            raise SpecificationError(f"`exogenous` must list some of the `observed` columns, not {exogenous!r}.")
        self._define(
            self.observed, roles, exogenous=tuple(exogenous) or None, categories=_categories(categories, thresholds)
        )


class LISREL(Expectation):
    """The expectation of an SEM in LISREL's notation, which lavaan also uses for its matrices.

        eta = alpha + B eta + Gamma u + N(0, Psi)
        y = nu + Lambda eta + K u + N(0, Theta)

    Each role takes a matrix or an algebra, or its name. One that is left out is looked up under its own name. An
    optional one that is absent, or is None, is not used.

    Parameters
    ----------
    observed : list of str
        The columns that are modelled, in the order of the matrices.
    Lambda : str or part
        The loadings.
    B : str or part, optional
        The regressions among the factors.
    Psi : str or part
        The covariances of the factors, or of their disturbances.
    Theta : str or part
        The covariances of the measurement errors.
    alpha : str or part, optional
        The intercepts of the factors.
    nu : str or part, optional
        The intercepts of the observed columns.
    Gamma : str or part, optional
        The effects of the inputs on the factors.
    K : str or part, optional
        The effects of the inputs on the observed columns.
    u : str or part, optional
        The inputs, as a column of definition variables such as "data.age".
    thresholds : str or part, optional
        For ordinal columns: a matrix with a column for each, named in its `cols`, that holds the thresholds in rising
        order. Each such column is then cut from a normal variable. Cells that a column does not need are ignored. This
        role is used only if it is named here.
    categories : mapping, optional
        The values of each ordinal column, in rising order. By default they are those that the data have.

    Examples
    --------
    >>> Lambda, Psi = ps.Matrix("Lambda", [[1], ["a"], ["b"]]), ps.Matrix("Psi", "psi")
    >>> Theta, nu = ps.Matrix("Theta", ["e1", "e2", "e3"], kind="diag"), ps.Matrix("nu", ["n1", "n2", "n3"])
    >>> model = ps.Model("factor", Lambda, Psi, Theta, nu, ps.LISREL(["x1", "x2", "x3"]), ps.Data(items))
    >>> model.fit().params[["a", "b"]].round(2).to_dict()
    {'a': 1.27, 'b': 1.46}
    """

    _required, _optional = ("Lambda", "Psi", "Theta"), ("B", "alpha", "nu", "Gamma", "K", "u", "thresholds")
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
        thresholds: Role = None,
        categories: Any = None,
    ) -> None:
        roles = {"Lambda": Lambda, "B": B, "Psi": Psi, "Theta": Theta}
        roles |= {"alpha": alpha, "nu": nu, "Gamma": Gamma, "K": K, "u": u} | _named(thresholds=thresholds)
        self._define(observed, roles, categories=_categories(categories, thresholds))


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
    """The expectation of a time series in discrete time, whose latent states x are measured by the columns y.

        x[t] = A x[t-1] + B u[t] + state_intercept + impulse u[t] + N(0, Q)
        y[t] = C x[t] + D u[t] + intercept + N(0, R)

    Each role takes a matrix or an algebra, or its name. One that is left out is looked up under its own name. An
    optional one that is absent, or is None, is not used.

    Parameters
    ----------
    observed : list of str
        The columns that are modelled, in the order of the matrices.
    A : str or part
        The auto- and cross-regressions over one step, to the row's state from the column's.
    B : str or part, optional
        The effects of the inputs on the states.
    C : str or part
        The loadings of the observed columns on the states.
    D : str or part, optional
        The effects of the inputs on the observed columns.
    Q : str or part
        The covariance of the states' innovations.
    R : str or part
        The covariance of the measurement errors.
    u : str or part, optional
        The inputs, as a column of definition variables such as "data.dose".
    x0, P0 : str or part, optional
        The mean and the covariance of the states, one step before a subject's first row.
    state_intercept : str or part, optional
        The intercepts of the states.
    intercept : str or part, optional
        The intercepts of the observed columns.
    impulse : str or part, optional
        The jump that the inputs give the states at each row. In discrete time it acts as `B` does.
    origin : str, optional
        With "first", `x0` and `P0` hold at a subject's first row.
    initial : str or list of str, optional
        How the states start: as "given" by `x0` and `P0`, from their "stationary" distribution, or "diffuse", with
        nothing known of them. A list has one of these for each state.
    families : mapping, optional
        A `Family`, or its name, for each column that is not Gaussian. C x + D u + intercept is then that column's
        signal. `R` is zero in its row, and may be left out if no column is Gaussian.
    past_inputs : str, optional
        What a stationary start assumes of the inputs before the first row: "backcast", that they varied as they do in
        the data; or "held", that they stayed at the first row's values, which is the default if `initial` is given.
    first_shift, first_scale : str or part, optional
        How the mean and the spread of the first state depart from that start. `Model.fit` adds them if it must.

    Examples
    --------
    >>> A, C = ps.Matrix("A", "phi"), ps.Matrix("C", 1)
    >>> Q, R = ps.Matrix("Q", "q", lower=0), ps.Matrix("R", 0)
    >>> lake = ps.Data(ps.datasets.load("lake_huron"), time="year")
    >>> model = ps.Model("ar", A, C, Q, R, ps.Matrix("intercept", "mu"), ps.StateSpace(["level"]), lake)
    >>> model.fit().params.round(2).to_dict()
    {'phi': 0.84, 'q': 0.51, 'mu': 579.12}
    """


class ContinuousStateSpace(Dynamic):
    """The expectation of a process in continuous time, observed at the times in the data's `time` column.

        dx = (A x + B u + state_intercept) dt + dW, with cov(dW) = Q dt, and a jump of impulse u at each row
        y[t] = C x(t) + D u[t] + intercept + N(0, R)

    A row's `u` is held over the interval that ends there. The roles are given as in `StateSpace`.

    Parameters
    ----------
    observed : list of str
        The columns that are modelled, in the order of the matrices.
    A : str or part
        The drift: the effect of the column's state on the rate of change of the row's.
    B : str or part, optional
        The effects of the inputs on the states' rates of change.
    C : str or part
        The loadings of the observed columns on the states.
    D : str or part, optional
        The effects of the inputs on the observed columns.
    Q : str or part
        The diffusion: the covariance of the noise per unit of time.
    R : str or part
        The covariance of the measurement errors.
    u : str or part, optional
        The inputs, as a column of definition variables such as "data.dose".
    x0, P0 : str or part, optional
        The mean and the covariance of the states at time 0.
    state_intercept : str or part, optional
        The constant in the states' rates of change.
    intercept : str or part, optional
        The intercepts of the observed columns.
    impulse : str or part, optional
        The jump that the inputs give the states at each row.
    origin : str, optional
        With "first", `x0` and `P0` hold at a subject's first row.
    initial : str or list of str, optional
        How the states start: as "given" by `x0` and `P0`, from their "stationary" distribution, or "diffuse", with
        nothing known of them. A list has one of these for each state.
    families : mapping, optional
        A `Family`, or its name, for each column that is not Gaussian. C x + D u + intercept is then that column's
        signal. `R` is zero in its row, and may be left out if no column is Gaussian.
    past_inputs : str, optional
        What a stationary start assumes of the inputs before the first row: "backcast", that they varied as they do in
        the data; or "held", that they stayed at the first row's values, which is the default if `initial` is given.
    first_shift, first_scale : str or part, optional
        How the mean and the spread of the first state depart from that start. `Model.fit` adds them if it must.

    Examples
    --------
    >>> A, C = ps.Matrix("A", "drift"), ps.Matrix("C", 1)
    >>> Q, R = ps.Matrix("Q", "q", lower=0), ps.Matrix("R", 0)
    >>> lake = ps.Data(ps.datasets.load("lake_huron"), time="year")
    >>> model = ps.Model("ou", A, C, Q, R, ps.Matrix("intercept", "mu"), ps.ContinuousStateSpace(["level"]), lake)
    >>> model.fit().params.round(2).to_dict()
    {'drift': -0.18, 'q': 0.6, 'mu': 579.12}
    """
