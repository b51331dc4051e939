"""The arguments of the filter, of its adjoint and of the smoother.

    x[t] = A x[t-1] + c + N(0, Q)        y[t] = C x[t] + d + N(0, R), R diagonal

c, d and x0 have W columns, which share the covariances. The first is the model's. Any others see data of zero, so if
they hold its derivatives in some parameters, their errors are the derivatives of its errors.
"""

from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray


class System(NamedTuple):
    """Stacks (n_slice, rows, cols), or whatever stands for them."""

    A: Any
    c: Any
    Q: Any
    C: Any
    d: Any
    R: Any
    x0: Any
    P0: Any


class Observations(NamedTuple):
    """Independent series laid end to end. Where A's slice is -1, no time passes before the row: only c is added."""

    y: Array  # (n_row, n_obs), NaN where missing
    slices: Array  # (n_row, 6) of A, c, Q, C, d and R
    series: Array  # (n_series, 4) the first row, the row after the last, and the slices of x0 and P0


class DiffuseGains(NamedTuple):
    """The cells that resolve a diffuse direction, whose gains diffuse.py has found in advance."""

    cells: Array  # (n_series, n_diffuse + 1) as row * n_obs + column, closed by -1
    gains: Array  # (n_series, n_diffuse, n)


class Filtered(NamedTuple):
    """What the filter finds. A row that reuses the covariances of another leaves out P and m."""

    x: Array  # (n_row, n, W) the state's mean after each row
    P: Array  # (n_row, n, n) its covariance
    m: Array  # (n_row, n_obs, n) each observed cell's covariance with the state, given the cells before it
    f: Array  # (n_row, n_obs) its variance
    v: Array  # (n_row, n_obs, W) its prediction errors
