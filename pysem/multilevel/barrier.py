"""Keeps the between level's covariance matrices valid, by adding a little of -log|S| for each to -2LL.

As its weight falls the optimum comes as near to a singular matrix as it should. Unlike in sds or angles, the gradient
does not vanish there, so a search never takes that edge for an optimum that it is not.
"""

from collections.abc import Sequence

import numpy as np

from pysem.graph.batch import Batch
from pysem.graph.nodes import Node
from pysem.graph.program import Program
from pysem.spec.parameters import ParameterTable

Array = np.ndarray


def tangents_of(program: Program, theta: Array, n: int) -> list[Array]:
    """The derivatives (n, n_slice, rows, cols) of a program's outputs in the first n parameters."""
    stacks = program(theta)
    found, used = [np.zeros((n, *stack.shape)) for stack in stacks], program.parameters[program.parameters < n]
    for part in program.jvp(theta, np.eye(len(theta))[used]) if len(used) else ():
        for out, tangent in zip(found, part.tangents, strict=True):
            out[used[part.span]] = 0.0 if tangent is None else tangent
    return found


class Barrier:
    """On the variables of each matrix that have a variance. Those that are singular by design are left out."""

    def __init__(self, matrices: Sequence[Node], table: ParameterTable) -> None:
        batch, nodes = Batch(table, {}, np.zeros(1, np.intp), {}), []
        for matrix in matrices:
            probe = np.zeros((1, 1)) if matrix.columns else Program([matrix], batch).matrix(table.probes[0])
            sd = np.sqrt(np.abs(np.diag(probe)))[varying := np.flatnonzero(np.diag(probe))]
            scaled = probe[np.ix_(varying, varying)] / np.outer(sd, sd)
            regular = np.abs(np.linalg.eigvalsh(scaled)).min(initial=1.0) > 1e-10
            if regular and len(varying):
                nodes.append(matrix.block(varying, varying))
        self.active = bool(nodes)
        self.program, self._n = Program(nodes, batch) if nodes else Program(), table.n_estimated

    def roots(self, theta: Array) -> list[Array]:
        """Raises LinAlgError."""
        return [np.linalg.cholesky(stack[0]) for stack in self.program(theta)]

    def __call__(self, theta: Array) -> tuple[float, list[Array]]:
        """Its value, and its gradient in the matrices. Raises LinAlgError."""
        roots = self.roots(theta)
        value = -2 * sum(np.log(np.diag(root)).sum() for root in roots)
        return value, [-(inverse.T @ inverse)[None] for inverse in map(np.linalg.inv, roots)]

    def pulled(self, theta: Array, bars: list[Array]) -> Array:
        """The gradient in the estimated parameters."""
        return self.program.vjp(theta).vjp(bars)[: self._n] if bars else np.zeros(self._n)

    def relative_changes(self, theta: Array) -> list[Array]:
        """For each matrix L L' its derivatives inv(L) dS inv(L)', (n_estimated, size, size)."""
        pairs = zip(map(np.linalg.inv, self.roots(theta)), tangents_of(self.program, theta, self._n), strict=True)
        return [inverse @ tangent[:, 0] @ inverse.T for inverse, tangent in pairs]

    def curvature(self, theta: Array) -> Array:
        """Its Hessian, but for the matrices' own second derivatives."""
        flat = [change.reshape(self._n, -1) for change in self.relative_changes(theta)]
        return sum((part @ part.T for part in flat), np.zeros((self._n, self._n)))
