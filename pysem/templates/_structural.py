"""Structural time series: a sum of named components (Harvey 1989)."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pysem.data.source import Data
from pysem.data.time.events import KINDS
from pysem.errors import SpecificationError
from pysem.model import Model
from pysem.runtime.arguments import count
from pysem.spec.expectations import StateSpace
from pysem.spec.families import Family
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Parameter
from pysem.templates._arguments import (
    anchored,
    checked_data,
    choice,
    column_cell,
    names_of,
    one_name,
    regression,
    varying_state,
)


class _Component(NamedTuple):
    """Its first state is its value, times `loading`. Q's cells are multiples of `<state>_variance`."""

    states: list[str]
    A: Any
    Q: Any
    loading: Any = 1.0
    start: str = "diffuse"
    parameters: Sequence[Parameter] = ()


def _first_only(n: int) -> np.ndarray:
    return np.diag(np.arange(n) == 0) * 1.0


def _companion(name: str, first: Sequence[Any], start: str) -> _Component:
    A, n = np.eye(len(first), k=-1).astype(object), len(first)
    A[0] = first
    return _Component([name, *(f"{name}_lag{k}" for k in range(1, n))], A, _first_only(n), start=start)


def _seasonal(name: str, period: Any, harmonics: Any) -> _Component:
    if not isinstance(period, Real) or not 2 <= float(period) < np.inf or (harmonics is None and float(period) % 1):
        raise SpecificationError(
            f"A seasonal period is at least 2 steps, and whole unless it has `harmonics`, not {period!r}."
        )
    if harmonics is None:
        return _companion(name, [-1.0] * (int(float(period)) - 1), "diffuse")
    if count(harmonics, "harmonics") > float(period) / 2:
        raise SpecificationError(
            f"A period of {period:g} has at most {int(float(period) // 2)} harmonics, not {harmonics}."
        )
    angles = 2 * np.pi * np.arange(1, harmonics + 1) / float(period)
    blocks = [[[-1.0]] if np.isclose(a, np.pi) else [[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    states = [f"{name}_{side}{k}" for k, block in enumerate(blocks, 1) for side in ("cos", "sin")[: len(block)]]
    total = np.eye(len(states))
    total[0, ::2] = 1.0  # the sum of the cosine states takes the first one's place
    A = total @ block_diag(*blocks) @ (2 * np.eye(len(states)) - total)
    return _Component([name, *states[1:]], np.where(np.abs(A) < 1e-15, 0.0, A), total @ total.T)


def _cycle(name: str, period: Any) -> _Component:
    if not isinstance(period, Real) or not 2 < float(period) < np.inf:
        raise SpecificationError(
            f"`cycles` gives a guess at each cycle's period, of more than 2 steps, not {period!r}."
        )
    cos, sin = (f"{name}_damping * {f}({2 * np.pi!r} / {name}_period)" for f in ("cos", "sin"))
    length = Parameter(f"{name}_period", float(period), lower=2)
    damping = Parameter(f"{name}_damping", 0.85, lower=0, upper=1)
    A = [[cos, sin], [f"-{sin}", cos]]
    return _Component([name, f"{name}_sin"], A, np.eye(2), 1.0, "stationary", (length, damping))


def _events(interventions: Any) -> dict[str, str]:
    """Each one's definition variable, by name."""
    if not isinstance(interventions, Mapping) or not all(
        isinstance(event, tuple | list) and len(event) == 2 for event in interventions.values()
    ):
        raise SpecificationError('`interventions` gives each a kind and a time, as in {"law": ("step", 170)}.')
    for name, (kind, _) in interventions.items():
        choice(kind, f"The kind of {one_name(name, 'interventions')}", *KINDS)
    return {name: f"{kind} at {when}" for name, (kind, when) in interventions.items()}


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]


def structural(
    data: Data | None,
    observed: str,
    *,
    level: bool = True,
    slope: bool = False,
    seasonal: float | Sequence[float] | None = None,
    harmonics: int | Sequence[int | None] | None = None,
    cycles: float | Sequence[float] | None = None,
    ar: int = 0,
    regressors: Sequence[str] = (),
    varying: Sequence[str] = (),
    interventions: Mapping[str, tuple[str, Any]] | None = None,
    family: str | Family = "gaussian",
    name: str = "structural",
) -> Model:
    """Build a structural time series: one column as a sum of components, such as a trend and a season.

    Each component is a state of its name, whose noise has the variance `<name>_variance`. Fix a variance at 0 for a
    component that does not change. A Gaussian column has an `irregular_variance` too.

    Parameters
    ----------
    data : Data or None
        The data. With None, the model is built without any.
    observed : str
        The column that is modelled.
    level : bool
        Whether there is a level, which is a random walk. With no level there is an `intercept`.
    slope : bool
        Whether the level has a rate of change, which is a random walk too.
    seasonal : float or list of float, optional
        The period of a season in steps, or several. It is a dummy seasonal, unless it has `harmonics`.
    harmonics : int or list of int, optional
        The number of pairs of sines and cosines for each season.
    cycles : float or list of float, optional
        A guess at the period of each damped cycle, which is then estimated.
    ar : int
        The order of an autoregressive component.
    regressors : list of str
        Columns with a constant coefficient.
    varying : list of str
        Columns whose coefficient is a random walk, the state `<column>_effect`.
    interventions : mapping, optional
        By name, a "step", "pulse" or "ramp" and its time, as in `{"law": ("step", 170)}`.
    family : str or Family
        The distribution of the column.
    name : str
        The name of the model.

    Returns
    -------
    Model
        The model, which has not been fitted yet.

    Examples
    --------
    >>> model = ps.templates.structural(ps.Data(ps.datasets.load("nile"), time="year"), "flow")
    >>> (model.fit().params ** 0.5).round(1).to_dict()
    {'level_variance': 38.3, 'irregular_variance': 122.9}
    """
    checked_data(data, "structural")
    observed, family = one_name(observed, "observed"), family if isinstance(family, Family) else Family(family)
    choice(level, "level", True, False)
    choice(slope, "slope", *([False, True] if level else [False]))
    events, periods = _events({} if interventions is None else interventions), _listed(seasonal)
    counts = _listed(harmonics) if pd.api.types.is_list_like(harmonics) else [harmonics] * len(periods)
    if len(counts) != len(periods) or (harmonics is not None and not periods):
        raise SpecificationError("`harmonics` needs a `seasonal` period for each of its entries.")

    def numbered(stem: str, items: list[Any]) -> list[str]:
        return [f"{stem}{k + 1}" if len(items) > 1 else stem for k in range(len(items))]

    parts = [_Component(["level"], [[1.0]], [[1.0]])] if level else []
    if slope:
        parts.append(_Component(["slope"], [[1.0]], [[1.0]], 0.0))
    parts += map(_seasonal, numbered("seasonal", periods), periods, counts)
    parts += map(_cycle, numbered("cycle", _listed(cycles)), _listed(cycles))
    if count(ar, "ar", least=0):
        parts.append(_companion("ar", [f"ar{k + 1}" for k in range(ar)], "stationary"))
    parts += [_Component([varying_state(c)], [[1.0]], [[1.0]], column_cell(c)) for c in names_of(varying, "varying")]
    if not (states := [state for part in parts for state in part.states]) or len(set(states)) < len(states):
        raise SpecificationError("A structural model needs at least one component, and a name of its own for each.")
    n = len(states)
    A, Q, C = np.zeros((n, n), object), np.zeros((n, n), object), np.zeros((1, n), object)
    first = 0
    for part in parts:
        block, label = slice(first, first + len(part.states)), f"{part.states[0]}_variance"
        A[block, block], C[0, first] = np.array(part.A, object), part.loading
        for (i, j), times in np.ndenumerate(part.Q):
            Q[first + i, first + j] = 0.0 if not times else label if i == j and times == 1 else f"{times:g} * {label}"
        first = block.stop
    if slope:
        A[0, 1] = 1.0
    starts = [part.start for part in parts for _ in part.states]
    model = Model(
        name,
        Matrix("A", A, rows=states, cols=states),
        Matrix("C", C, rows=[observed], cols=states),
        Matrix("Q", Q, kind="symm", rows=states, cols=states),
        [Parameter(f"{part.states[0]}_variance", lower=0) for part in parts],
        [Matrix("R", "irregular_variance", lower=0)] if family.name == "gaussian" else [],
        [Matrix("intercept", "intercept")] if not level and not family._is_ordinal else [],
        regression([*names_of(regressors, "regressors"), *events], events),
        [parameter for part in parts for parameter in part.parameters],
        StateSpace([observed], initial=starts, families={observed: family}),
        [] if data is None else data,
    )
    return anchored(model, observed) if level else model
