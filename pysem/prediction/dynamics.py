"""What a state space's matrices say about its behaviour over time."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pysem.algebra.eigen import eigenvalues, growth
from pysem.algebra.linear import solve_lyapunov
from pysem.display import Tabular
from pysem.errors import EstimationError, SpecificationError, suggest
from pysem.graph.nodes import Node, total
from pysem.kernels.discretise.transitions import Intervals, transition
from pysem.protocols import LinearDynamics
from pysem.structure import Structure

_SHOCKS = ("unit", "sd", "orthogonal", "input")


class Dynamics(Tabular):
    """How a time series behaves over time, as `Fit.dynamics` and `Model.dynamics` return it.

    It describes one group, at given values of any definition variables. Times are in the model's own unit.

    Attributes
    ----------
    stable : bool
        Whether every disturbance dies out.
    eigenvalues : DataFrame
        The eigenvalues of A, with their half-lives and periods.
    stationary_mean : Series
        The states' long-run mean.
    stationary_cov : DataFrame
        The states' long-run covariance.

    Examples
    --------
    >>> dynamics = var_fit.dynamics()
    >>> dynamics.stable
    True
    >>> dynamics.stationary_cov.round(2)
              cheerful  stress
    cheerful      1.11   -0.34
    stress       -0.34    0.99
    """

    def __init__(
        self, structure: Structure, theta: np.ndarray, group: str | None, at: Mapping[str, float] | None
    ) -> None:
        self._member = structure.member(group)
        if not isinstance(form := self._member[0], LinearDynamics):
            raise SpecificationError(f"Model {form.roles.model!r} has no dynamics: it is no state space.")
        self._structure, self._theta, self._form = structure, theta, form
        self._covariates = structure.checked_at(at)
        self._states, self._continuous = list(form.states), form.continuous
        self._A = self._value(form.unit.A, "A")

    def _value(self, node: Node, what: str) -> np.ndarray:
        value = self._structure.function(node, what, self._covariates, self._member)(self._theta)
        if not np.isfinite(value).all():
            raise EstimationError(
                f"{what} of model {self._form.roles.model!r} is not finite at these parameter values."
            )
        return value

    @property
    def stable(self) -> bool:
        """Whether every disturbance dies out."""
        return bool((growth(eigenvalues(self._A), self._continuous) < 0).all())

    @property
    def eigenvalues(self) -> pd.DataFrame:
        """The eigenvalues of A, the most persistent first, each with its parts, its half-life and a cycle's period."""
        values = eigenvalues(self._A)
        edge = growth(values, self._continuous)
        with np.errstate(divide="ignore"):
            decay = -edge if self._continuous else -np.log1p(edge)
            angle = np.abs(values.imag if self._continuous else np.angle(values))
            half_life = np.where(decay > 0, np.log(2) / decay, np.inf)
            period = np.where(angle > 0, 2 * np.pi / angle, np.nan)
        table = pd.DataFrame({"real": values.real, "imag": values.imag, "modulus": np.abs(values)})
        table = table.assign(half_life=half_life, period=period)
        return table.iloc[np.argsort(-edge, kind="stable")].reset_index(drop=True)

    def _need_stable(self) -> None:
        if not self.stable:
            root = self.eigenvalues.iloc[0]
            size = f"real part {root['real']:.6g}" if self._continuous else f"modulus {root['modulus']:.6g}"
            raise EstimationError(
                f"Model {self._form.roles.model!r} has no stationary distribution: A has an eigenvalue of {size}, a "
                "unit root or beyond."
            )

    @cached_property
    def stationary_mean(self) -> pd.Series:
        """The states' long-run mean under constant inputs. In continuous time impulses are not part of it."""
        self._need_stable()
        push = total(self._form.unit.c, None if self._continuous else self._form.kick)
        if push is None:
            return pd.Series(np.zeros(len(self._A)), self._states)
        decay = -self._A if self._continuous else np.eye(len(self._A)) - self._A
        return pd.Series(np.linalg.solve(decay, self._value(push, "The stationary mean"))[:, 0], self._states)

    @cached_property
    def stationary_cov(self) -> pd.DataFrame:
        """The states' long-run covariance."""
        self._need_stable()
        cov = solve_lyapunov(self._A[None], self._value(self._form.unit.Q, "Q")[None], self._continuous)[0]
        return pd.DataFrame(0.5 * (cov + cov.T), self._states, self._states)

    def _carry(self, times: Any, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times, and Phi and Gamma over each. A whole number stands for `first`, ..., that number."""
        try:
            lengths = (
                np.arange(first, int(times) + 1) if isinstance(times, Integral) else np.array(times, float, ndmin=1)
            )
            if np.asarray(times).dtype.kind not in "fiu":  # a duration would become a count of microseconds
                raise TypeError
        except (TypeError, ValueError):
            lengths = np.zeros(0)
        whole = self._continuous or not (np.nan_to_num(lengths) % 1).any()
        if lengths.ndim != 1 or not len(lengths) or not ((lengths >= 0) & (lengths < 1e18)).all() or not whole:
            kind = "times, as numbers in the model's unit," if self._continuous else "whole numbers of steps"
            raise SpecificationError(f"Give the last of the {kind}, or a list of {kind} of at least 0, not {times!r}.")
        n, same = len(self._A), np.zeros(len(lengths), np.int64)
        intervals = Intervals(same, same, np.arange(len(lengths)), self._continuous)
        steps = transition(intervals)(self._A[None], np.zeros((1, n, n)), lengths.astype(float)[:, None, None])
        return lengths if self._continuous else lengths.astype(int), steps[:, :n], steps[:, n : 2 * n]

    def _by_pair(
        self, values: np.ndarray, index: pd.Index, sources: Sequence[str], targets: Sequence[str]
    ) -> pd.DataFrame:
        columns = pd.MultiIndex.from_product([sources, targets], names=["from", "to"])
        return pd.DataFrame(values.mT.reshape(len(index), -1), index, columns)

    def lagged_effects(self, intervals: Any = 10, *, standardized: bool = False) -> pd.DataFrame:
        """Compute the auto- and cross-regressions over each interval: `A ** k`, or `expm(A t)` in continuous time.

        Parameters
        ----------
        intervals : int or list of float
            The lengths of time, in the model's unit. A whole number stands for 1, 2 and so on up to that number.
        standardized : bool
            Whether to give the effects in the states' stationary standard deviations.

        Returns
        -------
        DataFrame
            A row for each interval, with columns (from, to).

        Examples
        --------
        >>> var_fit.dynamics().lagged_effects(2)["stress"].round(2)
        to        cheerful  stress
        interval
        1            -0.28    0.38
        2            -0.18    0.14
        """
        lengths, Phi, _ = self._carry(intervals, 1)
        if standardized:
            sd = np.sqrt(np.diag(self.stationary_cov))
            Phi = Phi * sd / np.where(sd > 0, sd, np.nan)[:, None]
        return self._by_pair(Phi, pd.Index(lengths, name="interval"), self._states, self._states)

    def impulse_response(self, times: Any = 10, *, shock: str = "unit", observed: bool = False) -> pd.DataFrame:
        """Compute the expected change in the states, or in the observed columns, after a shock at time 0.

        Parameters
        ----------
        times : int or list of float
            The times since the shock, in the model's unit. A whole number stands for 0, 1 and so on up to that number.
        shock : str
            "unit" adds 1 to a state. "sd" adds the standard deviation of its noise, from Q. "orthogonal" adds a column
            of Q's Cholesky factor, and so depends on the states' order. "input" sets an input to 1 for the one row at
            time 0, a unit of time after the row before.
        observed : bool
            Whether to follow the observed columns instead of the states.

        Returns
        -------
        DataFrame
            A row for each time, with columns (from, to).

        Examples
        --------
        >>> var_fit.dynamics().impulse_response(2, shock="sd")["stress"].round(2)
        to    cheerful  stress
        time
        0         0.00    0.92
        1        -0.26    0.35
        2        -0.17    0.13
        """
        if shock not in _SHOCKS:
            raise SpecificationError(
                f"`shock` is {shock!r}.{suggest(shock, _SHOCKS)} Use one of: {', '.join(_SHOCKS)}."
            )
        form, roles, sources = self._form, self._form.roles, self._states
        lengths, Phi, _ = self._carry(times, 0)
        direct: Any = 0.0
        if shock == "input":
            if roles.get("u") is None:
                raise SpecificationError(f"Model {roles.model!r} has no inputs.")
            size, cells = roles["u"].shape[0], getattr(roles.parts["u"], "_cells", ())
            named = [
                str(cell.formula).removeprefix("data.") if cell.formula else f"u[{i}]" for i, cell in enumerate(cells)
            ]
            sources = list(roles.names("u", 0) or named or (f"u[{i}]" for i in range(size)))
            B, kick, D = (self._value(roles[r], r) if roles.get(r) else None for r in ("B", "impulse", "D"))
            jump = np.zeros((len(self._A), size))
            if B is not None:
                jump += self._carry(1, 1)[2][0] @ B
            if kick is not None:
                jump += kick
            direct = 0.0 if D is None else (lengths == 0)[:, None, None] * D
        else:
            jump = np.eye(len(self._A)) if shock == "unit" else self._noise_shocks(shock == "orthogonal")
        response = self._value(roles["C"], "C") @ Phi @ jump + direct if observed else Phi @ jump
        targets = form.observed if observed else self._states
        return self._by_pair(response, pd.Index(lengths, name="time"), sources, targets)

    def _noise_shocks(self, orthogonal: bool) -> np.ndarray:
        Q = self._value(self._form.unit.Q, "Q")
        rest, L = Q.copy() if orthogonal else np.diag(np.diag(Q)), np.zeros(Q.shape)
        for j in range(len(Q)):  # Cholesky's method, passing over states with no noise of their own
            if rest[j, j] < -1e-10 * abs(Q[j, j]):
                raise EstimationError(
                    f"{self._form.roles.title('Q')} is not a valid covariance matrix, so it gives no shocks."
                )
            if rest[j, j] > 1e-12 * Q[j, j]:
                L[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
                rest -= np.outer(L[:, j], L[:, j])
        return L

    def _title(self) -> str:
        return f"{'Stable' if self.stable else 'Not stable'}, in {self._form.timing} time. Eigenvalues of A:"

    def _table(self) -> pd.DataFrame:
        return self.eigenvalues
