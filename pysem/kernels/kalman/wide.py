"""Steps of the filter and its adjoint for many states: by BLAS or over the cells of a sparse A, and along rows."""

import numpy as np

from pysem.kernels.dense import multiply_large, transpose
from pysem.runtime.jit import Size

Array = np.ndarray


def predict_cov(size: Size, A: Array, iA: int, Q: Array, iQ: int, P: Array, work: Array) -> None:
    multiply_large(work[0], A[iA], P)
    transpose(work[1], work[0])
    multiply_large(work[0], A[iA], work[1])
    for i in range(len(size)):
        for j in range(i + 1):
            P[i, j] = P[j, i] = 0.5 * (Q[iQ, i, j] + Q[iQ, j, i]) + work[0, i, j]


def predict_cov_rev(
    size: Size, A: Array, iA: int, iQ: int, P: Array, P_bar: Array, work: Array, A_bar: Array, Q_bar: Array
) -> None:
    At, T, U = work[0], work[1], work[2]
    transpose(At, A[iA])
    multiply_large(U, At, P_bar)
    transpose(T, U)
    multiply_large(U, T, P)
    for i in range(len(size)):
        for j in range(len(size)):
            Q_bar[iQ, i, j] += P_bar[i, j]
            A_bar[iA, i, j] += 2.0 * U[i, j]
    multiply_large(P_bar, At, T)
    for i in range(len(size)):
        for j in range(i):
            P_bar[j, i] = P_bar[i, j]


def add_symmetric(size: Size, C: Array, iC: int, col: int, m_bar: Array, P_bar: Array) -> None:
    for i in range(len(size)):
        half_m, half_h = 0.5 * m_bar[i], 0.5 * C[iC, col, i]
        for j in range(len(size)):
            P_bar[i, j] += half_m * C[iC, col, j] + half_h * m_bar[j]
