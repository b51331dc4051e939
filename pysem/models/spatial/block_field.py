"""Areas with missing cells, counts or loadings of their own: the states' precision, which is block tridiagonal in time.

A block holds every state of every area, state by state. See areas.py for the layout of the rows. A, Q and R do not vary
in time, Q is diagonal and positive, and there is one observed column.

Arrays of means end in *columns*: the data's, then one for each coefficient.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, lapack

from pysem.algebra.stacks import add_slices
from pysem.kernels.gaussian import LOG_2PI
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.passes import Panel
from pysem.laplace.field import Array, Coefficients, ConditionalGaussian, Field, FieldParts
from pysem.models.spatial.mode_field import Means


def _inverse(matrix: Array) -> tuple[Array, float]:
    """The inverse and the log determinant. Raises LinAlgError unless it is positive definite."""
    if not len(matrix):
        return matrix, 0.0
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not np.isfinite(log_det := 2 * np.log(np.diag(root)).sum()):
        raise np.linalg.LinAlgError
    lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    return lower + np.tril(lower, -1).T, log_det


class BlockField(Field):
    def __init__(self, panel: Panel, stacks: Sequence[Array], coefficients: Coefficients, U: Array) -> None:
        self.panel, self.system, self.coefficients, self.U = panel, (system := System(*stacks)), coefficients, U
        self.y, self.units, (S, n) = panel.y, np.zeros(len(panel.y), int), (len(U), system.A.shape[1])
        self.shape, index = (len(panel.y) // S, n, S), panel.index[panel.series[:, 0] + 1]
        self.slices = {"Q": index[:, 2], "R": index[:, 5], "P0": panel.series[:, 3]}  # by mode
        self.A, self.C = system.A[index[0, 0]], self.by_time(system.C[panel.index[:, 3]].mT)[..., 0]
        self.q, self.r = np.diagonal(system.Q, axis1=1, axis2=2)[index[:, 2]].T, system.R[index[:, 5], 0, 0]
        c, d, x0 = Means.of(panel, system)
        self.c, self.d = self.by_time(c), self.by_time(d)[:, 0]
        self.c[0] += x0.swapaxes(0, 1)
        self.proper = np.setdiff1d(np.arange(n), panel.diffuse)
        P0 = system.P0[panel.series[:, 3]][:, self.proper[:, None], self.proper]
        if not ((self.q > 0).all() and np.isfinite(P0).all() and np.isfinite(self.A).all()):
            raise np.linalg.LinAlgError
        self.start = np.zeros((S, n, n))  # the first states' precision, by mode
        self.start[:, self.proper[:, None], self.proper] = np.linalg.inv(P0)
        log_start = 2 * np.log(np.diagonal(np.linalg.cholesky(P0), axis1=1, axis2=2)).sum()
        self.log_det = log_start + (self.shape[0] - 1) * np.log(self.q).sum()
        self.K, self.K_start = self.dense(np.eye(n) / self.q.T[:, None, :]), self.dense(self.start)
        self.B = -self.dense(self.A / self.q.T[:, :, None])  # the block below the diagonal
        self.AKA = self.dense(self.A.T @ (self.A / self.q.T[:, :, None]))
        self._errors: dict[bytes, tuple[Array, float]] = {}

    def by_time(self, by_row: Array) -> Array:
        """(n_row, k, columns) as (n_time, k, n_area, columns)."""
        return by_row.reshape(len(self.U), -1, *by_row.shape[1:]).transpose(1, 2, 0, 3).copy()

    def by_row(self, by_time: Array) -> Array:
        return by_time.transpose(2, 0, 1, 3).reshape(len(self.y), by_time.shape[1], by_time.shape[3])

    def dense(self, by_mode: Array) -> Array:
        """A block from its (n, n) matrix in each mode."""
        zero = np.zeros(self.U.shape)
        return np.block(
            [[(self.U * x) @ self.U.T if x.any() else zero for x in row] for row in by_mode.transpose(1, 2, 0)]
        )

    def in_modes(self, block: Array) -> Array:
        """The adjoint of `dense`."""
        _, n, S = self.shape
        return ((block.reshape(n, S, n, S).transpose(0, 2, 1, 3) @ self.U) * self.U).sum(axis=2).transpose(2, 0, 1)

    def errors(self, seen: Array) -> tuple[Array, float]:
        """The precision of the model's own errors among some areas, padded with zeros, and their log determinant."""
        if (key := seen.tobytes()) not in self._errors:
            precision, log_det = _inverse((self.U[seen] * self.r) @ self.U[seen].T)
            self._errors[key] = np.zeros(self.U.shape), log_det
            self._errors[key][0][np.ix_(seen, seen)] = precision
        return self._errors[key]

    def given(self, z: Array, variance: Array | None) -> "ConditionalBlocks":
        return ConditionalBlocks(self, z, variance)


class ConditionalBlocks(ConditionalGaussian):
    """`_inverses[t]` is the covariance of block t given the later states and the data up to t."""

    def __init__(self, field: BlockField, z: Array, variance: Array | None) -> None:
        self._field, (T, n, S), seen = field, field.shape, ~np.isnan(z).reshape(len(field.U), -1).T
        self._model_errors, self.unresolved = variance is None, np.zeros(S, bool)
        if variance is None:
            self._omega, log_errors = zip(*map(field.errors, seen), strict=True)
        else:
            variances = np.where(seen, variance.reshape(S, -1).T, 1.0)
            self._omega, log_errors = tuple(map(np.diag, seen / variances)), tuple(np.log(variances).sum(axis=1))
        self._inverses, self._gains, log_det = list[Array](), list[Array](), field.log_det + sum(log_errors)
        for t in range(T):
            loadings = field.C[t].ravel()
            block = np.tile(self._omega[t], (n, n)) * np.outer(loadings, loadings) + (field.AKA if t < T - 1 else 0.0)
            inverse, log_block = _inverse(block + (field.K + field.B @ self._gains[-1] if t else field.K_start))
            self._inverses.append(inverse)
            self._gains.append(-inverse @ field.B.T)  # the regression of block t on the next
            log_det += log_block
        self._offsets = -field.d
        self._offsets[..., 0] += np.nan_to_num(z).reshape(S, -1).T
        self._x, self._e, self._r = self._columns(field.c, self._offsets)
        products, (_, _, _, mean, prior) = self._products(self._e, self._r), field.coefficients
        self._Z = field.coefficients.design[0]
        cov, log_beta = _inverse(self._Z.T @ products[1:, 1:] @ self._Z + np.diag(prior))
        self.beta, self.beta_root = cov @ (prior * mean - self._Z.T @ products[1:, 0]), np.linalg.cholesky(cov)
        self._t, self._root = np.append(1.0, self._Z @ self.beta), np.insert(self._Z @ self.beta_root, 0, 0.0, axis=0)
        self._alphas = self._weighed(self._r)
        self.alpha = self._cells(self._alphas @ self._t[:, None])[..., 0]
        e, r = self._e @ self._t[:, None], self._r @ self._t[:, None]
        squares = (e * self._prior_weighed(e)).sum() + (r * self._weighed(r)).sum() + prior @ (self.beta - mean) ** 2
        self.value = np.array([log_det + log_beta - np.log(prior[prior > 0]).sum() + squares + LOG_2PI * seen.sum()])

    def _cells(self, by_time: Array) -> Array:
        return self._field.by_row(by_time[:, None])

    def _weighed(self, r: Array) -> Array:
        return np.array([omega @ errors for omega, errors in zip(self._omega, r, strict=True)])

    def _prior_weighed(self, e: Array) -> Array:
        flat = e.reshape(len(e), -1, e.shape[3])
        return np.concatenate([self._field.K_start @ flat[:1], self._field.K @ flat[1:]]).reshape(e.shape)

    def _products(self, e: Array, r: Array) -> Array:
        """Of the columns of the data and the coefficients with others."""
        of_noises = np.tensordot(self._e, self._prior_weighed(e), ([0, 1, 2],) * 2)
        return of_noises + np.tensordot(self._r, self._weighed(r), ([0, 1],) * 2)

    def _backwards(self, x: Array) -> Array:
        for t in range(len(x) - 2, -1, -1):
            x[t] += self._gains[t] @ x[t + 1]
        return x.reshape(*self._field.shape, -1)

    def _columns(self, c: Array, offsets: Array) -> tuple[Array, Array, Array]:
        """For columns of c and of z - d: the states' means, the noises that they leave, and the errors."""
        field, pushed = self._field, self._prior_weighed(c)
        rhs = pushed + field.C[..., None] * self._weighed(offsets)[:, None]
        rhs[:-1] -= np.einsum("jk,tjsw->tksw", field.A, pushed[1:])
        rhs = rhs.reshape(len(c), -1, c.shape[3])
        for t in range(1, len(c)):
            rhs[t] += self._gains[t - 1].T @ rhs[t - 1]
        x = self._backwards(np.array([inverse @ part for inverse, part in zip(self._inverses, rhs, strict=True)]))
        e = x - c
        e[1:] -= np.einsum("jk,tksw->tjsw", field.A, x[:-1])
        return x, e, offsets - self._signals(x)

    def _signals(self, x: Array) -> Array:
        return np.einsum("tjs,tjsw->tsw", self._field.C, x)

    def _changed(self, change: Array) -> tuple[Array, Array, Array, Array, Array]:
        """As `_columns`, with the coefficients following; then those as weights on the columns, and beta."""
        offsets = self._field.by_time(change)[:, 0]
        x, e, r = self._columns(np.zeros((*self._field.shape, change.shape[2])), offsets)
        beta = -self.beta_root @ (self._root.T @ self._products(e, r))
        t = np.insert(self._Z @ beta, 0, 0.0, axis=0)
        return x + self._x @ t, e + self._e @ t, r + self._r @ t, t, beta

    @cached_property
    def _covariances(self) -> list[Array]:
        """Of each block, given all the data and beta."""
        found = [self._inverses[-1]]
        for inverse, gain in zip(self._inverses[-2::-1], self._gains[-2::-1], strict=True):
            found.append(inverse + gain @ found[-1] @ gain.T)
        return found[::-1]

    def _with_signals(self, t: int) -> tuple[Array, Array]:
        """The signals' covariances with the states (n_area, n, n_area), and with one another."""
        _, n, S = self._field.shape
        cross = np.einsum("js,jskr->skr", self._field.C[t], self._covariances[t].reshape(n, S, n, S))
        return cross, np.einsum("skr,kr->sr", cross, self._field.C[t])

    @cached_property
    def precision(self) -> Array:
        diagonals = [
            np.diag(omega) - (omega @ self._with_signals(t)[1] * omega).sum(axis=1)
            for t, omega in enumerate(self._omega)
        ]
        return self._cells((np.array(diagonals) - ((self._alphas @ self._root) ** 2).sum(axis=2))[..., None])[..., 0]

    def respond(self, change: Array) -> tuple[Array, Array]:
        _, _, r, _, beta = self._changed(change)
        return self._cells(self._weighed(r)), beta

    def shift(self, change: Array) -> FieldParts:
        x, _, _, t, beta = self._changed(change)
        return FieldParts(self._field.by_row(x), self._cells(self._signals(x) + self._field.d @ t), beta)

    def moments(self) -> tuple[FieldParts, FieldParts]:
        field, (_, n, S) = self._field, self._field.shape
        x, s = field.by_row(self._x), self._cells(self._signals(self._x) + field.d)
        cov = np.array([np.einsum("jsks->jsk", block.reshape(n, S, n, S)) for block in self._covariances])
        cov, C, spread = field.by_row(cov), field.by_row(field.C[..., None]).mT, x @ self._root
        signals = (C @ cov * C).sum(axis=2) + ((s @ self._root) ** 2).sum(axis=2)
        variances = FieldParts(cov + spread @ spread.mT, signals, (self.beta_root**2).sum(axis=1))
        return FieldParts(x @ self._t, s @ self._t, self.beta), variances

    def beta_slopes(self) -> Array:
        return self._cells(self._alphas[..., 1:] @ self._Z)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        noise = [np.linalg.cholesky(inverse) @ rng.standard_normal((len(inverse), n)) for inverse in self._inverses]
        return self._cells(self._signals(self._backwards(np.array(noise))))

    def vjp(self, change: Array | None) -> tuple[Sequence[Array], Array]:
        """Fisher's identity: the expected gradient of the joint density of the states and the data."""
        field, (T, n, S), t = self._field, self._field.shape, np.column_stack([self._t, self._root])
        x, e, r, M = self._x @ t, self._e @ t, self._r @ t, np.eye(t.shape[1])
        if change is not None:
            pairs = zip((x, e, r, t), self._changed(change[..., None]), strict=False)
            x, e, r, t = (np.concatenate(pair, axis=-1) for pair in pairs)
            M = block_diag(M, 0.0)
            M[0, -1] = M[-1, 0] = -0.5
        flat_x, flat_e = x.reshape(T, n * S, -1), e.reshape(T, n * S, -1)
        covs, A = self._covariances, np.kron(field.A, np.eye(S))
        later, earlier = sum(covs[1:]), sum(covs[:-1])
        # The covariance of e with x.
        lagged = sum(cov @ gain.T for cov, gain in zip(covs[1:], self._gains, strict=False)) - A @ earlier
        squares = np.tensordot(flat_e[1:] @ M, flat_e[1:], ([0, 2],) * 2)
        noise = later - lagged @ A.T - A @ (lagged + A @ earlier).T + squares
        lagged = lagged + np.tensordot(flat_e[1:] @ M, flat_x[:-1], ([0, 2],) * 2)
        A_bar, Q_bar = np.zeros(field.system.A.shape), np.zeros((S, n, n))
        A_bar[field.panel.index[1, 0]] = -2 * (field.in_modes(lagged) / field.q.T[:, :, None]).sum(axis=0)
        by_mode = np.diagonal(field.in_modes(noise), axis1=1, axis2=2).T
        Q_bar[:, range(n), range(n)] = ((T - 1) / field.q - by_mode / field.q**2).T
        P0_bar = field.start - field.start @ field.in_modes(covs[0] + flat_e[0] @ M @ flat_e[0].T) @ field.start
        alphas, C_bar, R_bar = self._weighed(r), np.empty((T, n, S)), np.zeros((S, S))
        for time, omega in enumerate(self._omega):
            cross, signals = self._with_signals(time)
            C_bar[time] = 2 * (np.einsum("sr,rks->ks", omega, cross) - (alphas[time] @ M * x[time]).sum(axis=2))
            R_bar += omega - omega @ signals @ omega - alphas[time] @ M @ alphas[time].T if self._model_errors else 0.0
        c_bar = -2 * self._prior_weighed(e) @ M @ t.T
        means = Means(field.by_row(c_bar), self._cells(-2 * alphas @ M @ t.T), c_bar[0].swapaxes(0, 1))
        by_slice = {"Q": Q_bar, "R": (R_bar @ field.U * field.U).sum(axis=0)[:, None, None], "P0": P0_bar}
        by_slice["C"], slices = field.by_row(C_bar[..., None]).mT, field.slices | {"C": field.panel.index[:, 3]}
        bars = {
            role: add_slices.fun(bar, slices[role], len(getattr(field.system, role))) for role, bar in by_slice.items()
        }
        root_bar = np.zeros(field.coefficients.root.shape)
        return System(A=A_bar, **bars, **means.adjoints(field.panel, field.system)), root_bar
