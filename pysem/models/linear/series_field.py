"""Independent series as a field, by the Kalman filter.

The filter's columns are the data's, then one for each linear parameter and each diffuse state. So the prediction errors
are linear in those, which are solved for as in a regression: each series' diffuse states, each unit's w, and beta.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pysem.algebra.stacks import add_slices
from pysem.kernels.gaussian import LOG_2PI, covariance_root
from pysem.kernels.kalman.arrays import Filtered, Observations, System
from pysem.kernels.kalman.augmented_filter import add_products, augmented, widened
from pysem.kernels.kalman.likelihood import design_correction
from pysem.kernels.kalman.passes import Panel, run_filter, run_reverse
from pysem.kernels.kalman.smoother import disturbances, smoothed_states
from pysem.kernels.normal.propagation import propagate_cells
from pysem.laplace.field import Array, Coefficients, ConditionalGaussian, Field, FieldParts
from pysem.runtime.jit import alike, plain

_UNRESOLVED = 1e-12  # a diffuse direction with less than this share of the information has none


def _inverse_root(H: Array) -> tuple[Array, Array, Array]:
    """F with F F' = pinv(H), the log of H's pseudo-determinant, and whether H is singular, for each matrix."""
    if not H.size:
        return H, np.zeros(len(H)), np.zeros(len(H), bool)
    scale = np.sqrt(np.diagonal(H, axis1=1, axis2=2))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(np.nan_to_num(H / scale[:, :, None] / scale[:, None, :], posinf=0.0, neginf=0.0))
    known = values > _UNRESOLVED
    values = np.where(known, values, 1.0)
    log_det, singular = np.log(values).sum(axis=1) + 2 * np.log(scale).sum(axis=1), ~np.asarray(known.all(axis=1))
    if singular.any():  # scaling changes a pseudo-determinant
        largest = np.linalg.eigvalsh(np.nan_to_num(H[singular], posinf=0.0, neginf=0.0))
        log_det[singular] = np.log(np.where(known[singular], largest, 1.0)).sum(axis=1)
    return vectors * (known / np.sqrt(values))[:, None, :] / scale[:, :, None], log_det, singular


class SeriesField(Field):
    """The stacks have a column for each linear parameter. Only the first `n_state` states are part of a signal.

    `gaussian` are the columns whose errors are the model's own.
    """

    def __init__(
        self,
        panel: Panel,
        marginal: bool,
        stacks: Sequence[Array],
        coefficients: Coefficients,
        n_state: int,
        gaussian: Array,
    ) -> None:
        self.source, self.marginal, self.coefficients, self.n_state = panel, marginal, coefficients, n_state
        self.stacks, self.y, states = System(*alike(*stacks)), panel.y, panel.diffuse
        self.series = panel.series_of_rows
        self.units = coefficients.units[self.series] * (not len(coefficients.prior_mean))  # beta ties them together
        self.n_linear = self.stacks.c.shape[2] - 1
        # A finite variance on a diffuse state changes nothing, and gives an error-free first cell a density.
        P0 = self.stacks.P0.copy()
        noise = np.nan_to_num(np.diagonal(self.stacks.Q, axis1=1, axis2=2), posinf=0.0).mean(axis=0)
        exact = (np.diagonal(self.stacks.R, axis1=1, axis2=2)[:, gaussian] == 0).any()
        P0[:, states, states] += np.where(noise > 0, noise, (noise.max() or 1.0) * exact)[states]
        self.system = augmented(self.stacks._replace(P0=P0), states)
        self.panel = Panel(plain(panel.y), plain(panel.index, np.int64), plain(panel.series, np.int64))

    def given(self, z: Array, variance: Array | None) -> "ConditionalSeries":
        return ConditionalSeries(self, z, variance)

    def interval_sites(self, limits: Array, tolerance: float) -> Array | None:
        if self.system.c.shape[2] > 1:
            return None
        sites = np.stack([self.y, np.zeros(self.y.shape)], axis=-1)
        propagate_cells(self.panel.arrays, System(*map(plain, self.system)), limits, sites, tolerance)
        return sites

    def by_unit(self, by_series: Array) -> Array:
        units, n = self.coefficients.units, len(self.coefficients.root)
        return by_series if len(units) == n and (units == np.arange(n)).all() else add_slices.fun(by_series, units, n)


class ConditionalSeries(ConditionalGaussian):
    """Gamma is the linear parameters and then the diffuse states. A unit with no density has no finite value."""

    def __init__(self, field: SeriesField, z: Array, variance: Array | None) -> None:
        self.field, self._variance = field, variance
        self._panel, self._system = replace(field.panel, y=plain(z)), field.system
        n_row, n_obs = z.shape
        if variance is not None:
            R, index = np.zeros((n_row, n_obs, n_obs)), field.panel.index.copy()
            modelled = np.diagonal(field.system.R, axis1=1, axis2=2)[index[:, 5]]
            R[:, range(n_obs), range(n_obs)] = np.where(np.isnan(variance), modelled, modelled + variance)
            index[:, 5] = np.arange(n_row)
            self._panel, self._system = replace(self._panel, index=index), field.system._replace(R=R)
        self._tape = run_filter(self._panel, self._system)
        self._filtered = self._tape.filtered
        v, f = self._filtered.v, self._filtered.f
        self._factorise(products := self._products(v[..., 1:], v))
        prior_rhs = field.coefficients.prior_precision * field.coefficients.prior_mean
        self._gamma, self._w, beta = self._solve(products[:, :, :1], prior_rhs[:, None])
        self.beta, self._u = beta[:, 0], disturbances(self._panel.arrays, self._system, self._filtered)
        self.alpha, errors = (self._combined(part[..., :1], part, self._gamma)[..., 0] for part in (self._u, v))
        by_row = (np.log(f) + errors * errors / f + LOG_2PI * ~np.isnan(z)).sum(axis=1)
        by_series = np.add.reduceat(by_row, field.panel.series[:, 0]) + self._log_diffuse
        if field.marginal:
            by_series -= design_correction(field.source, field.stacks, None)
        self.value = field.by_unit(by_series[:, None, None])[:, 0, 0] + self._log_w + (self._w**2).sum(axis=(1, 2))
        precision, gap = field.coefficients.prior_precision, self.beta - field.coefficients.prior_mean
        self.value[0] += self._log_beta - np.log(precision[precision > 0]).sum() + precision @ gap**2

    def _products(self, a: Array, b: Array) -> Array:
        out = np.zeros((len(self._panel.series), a.shape[2], b.shape[2]))
        if out.size:
            add_products(self._panel.series, np.arange(len(out)), self._tape.f, plain(a), plain(b), False, out)
        return out

    def _combined(self, base: Array, columns: Array, gamma: Array) -> Array:
        """`base` plus the further `columns` times their coefficients, which are by series."""
        if not gamma.shape[1]:
            return base
        return base + columns[..., 1:] @ (gamma[0] if len(gamma) == 1 else gamma[self.field.series])

    def _factorise(self, products: Array) -> None:
        (_, V, Z, _, prior), L = self.field.coefficients, self.field.n_linear
        S = products[:, :, 1:]
        self._F_diffuse, self._log_diffuse, self.unresolved = _inverse_root(S[:, L:, L:])
        self._G = -self._F_diffuse @ (self._F_diffuse.mT @ S[:, L:, :L])  # the diffuse states' response
        self._H = H = self.field.by_unit(S[:, :L, :L] + S[:, :L, L:] @ self._G)
        self._F_w, self._log_w, _ = _inverse_root(np.eye(V.shape[2]) + V.mT @ H @ V)
        self._K = -self._F_w @ (self._F_w.mT @ (V.mT @ H @ Z))  # w's response to beta
        self._T = Z + V @ self._K  # the linear parameters'
        root, log_det, singular = _inverse_root(((Z.mT @ H @ self._T).sum(axis=0) + np.diag(prior))[None])
        self.beta_root, self._log_beta = root[0], np.inf if singular[0] else log_det[0]

    def _with_diffuse(self, linear: Array, diffuse: Array | float = 0.0) -> Array:
        linear = linear[self.field.coefficients.units]
        return np.concatenate([linear, self._G @ linear + diffuse], axis=1)

    def _solve(self, cross: Array, prior_rhs: Array | float) -> tuple[Array, Array, Array]:
        """Gamma, w and beta, for columns of data whose errors have these products with the coefficients' columns."""
        (_, V, Z, *_), L = self.field.coefficients, self.field.n_linear
        diffuse = -self._F_diffuse @ (self._F_diffuse.mT @ cross[:, L:])
        slope = self.field.by_unit(cross[:, :L] + self._G.mT @ cross[:, L:])
        beta = self.beta_root @ (self.beta_root.T @ (prior_rhs - (self._T.mT @ slope).sum(axis=0)))
        w = -self._F_w @ (self._F_w.mT @ (V.mT @ slope)) + self._K @ beta
        return self._with_diffuse(Z @ beta + V @ w, diffuse), w, beta

    @cached_property
    def _linear_root(self) -> Array:
        return np.concatenate([self.field.coefficients.root @ self._F_w, self._T @ self.beta_root], axis=2)

    @cached_property
    def _root(self) -> Array:
        """(n_series, n_gamma, any) of the covariance of gamma."""
        diffuse = np.pad(self._F_diffuse, [(0, 0), (self.field.n_linear, 0), (0, 0)])
        return np.concatenate([self._with_diffuse(self._linear_root), diffuse], axis=2)

    @cached_property
    def precision(self) -> Array:
        D = np.zeros(self.alpha.shape)
        disturbances(self._panel.arrays, self._system, self._filtered._replace(v=plain(self._filtered.v[..., :1])), D)
        return D - (self._combined(0 * self._u[..., :1], self._u, self._root) ** 2).sum(axis=2)

    def _run(self, d: Array, c: Array | None = None, x0: Array | None = None) -> tuple[Observations, System, Filtered]:
        """The filter on data of zero, with other columns of means: by row, by row and by series."""
        panel, index, series = self._panel, self._panel.index.copy(), self._panel.series.copy()
        none = np.zeros((1, self._system.A.shape[1], d.shape[2]))
        index[:, 4], index[:, 1] = np.arange(len(index)), 0 if c is None else np.arange(len(index))
        series[:, 2] = 0 if x0 is None else np.arange(len(series))
        system = self._system._replace(
            d=plain(d), c=none if c is None else plain(c), x0=none if x0 is None else plain(x0)
        )
        panel = Panel(0 * panel.y, index, series)
        return panel.arrays, system, run_filter(panel, system).filtered

    def _solved(self, changed: Filtered) -> tuple[Array, Array, Array]:
        return self._solve(self._products(self._filtered.v[..., 1:], changed.v), 0.0)

    def respond(self, change: Array) -> tuple[Array, Array]:
        data, system, changed = self._run(-change)
        gamma, _, beta = self._solved(changed)
        return self._combined(disturbances(data, system, changed), self._u, gamma), beta

    @cached_property
    def _columns(self) -> tuple[Array, Array, Array, Array]:
        """The smoothed states and signals of each column, the states' covariance, and C by row."""
        x, cov = smoothed_states(self._panel.arrays, self._system, self._filtered)
        index, n = self._panel.index, self.field.n_state
        C = self._system.C[:, :, :n][index[:, 3] if len(self._system.C) > 1 else slice(None)]
        return x[:, :n], C @ x[:, :n] + self._system.d[index[:, 4]], cov[:, :n, :n], C

    def shift(self, change: Array) -> FieldParts:
        changed, (states, signals, _, C) = self._run(-change)[2], self._columns
        gamma, _, beta = self._solved(changed)
        x = smoothed_states(self._panel.arrays, self._system, changed)[0][:, : self.field.n_state]
        return FieldParts(self._combined(x, states, gamma), self._combined(C @ x, signals, gamma), beta)

    def moments(self) -> tuple[FieldParts, FieldParts]:
        states, signals, cov, C = self._columns
        means = [self._combined(part[..., :1], part, self._gamma)[..., 0] for part in (states, signals)]
        x, s = (self._combined(0 * part[..., :1], part, self._root) for part in (states, signals))
        variances = cov + x @ x.mT, (C @ cov * C).sum(axis=2) + (s * s).sum(axis=2), (self.beta_root**2).sum(axis=1)
        return FieldParts(means[0], means[1], self.beta), FieldParts(*variances)

    def beta_slopes(self) -> Array:
        return self._combined(np.zeros((*self.alpha.shape, len(self.beta))), self._u, self._with_diffuse(self._T))

    def mean_slopes(self) -> tuple[Array, Array]:
        """The derivatives of the states' and the signals' means in beta, if that were held."""
        gamma, (states, signals, *_) = self._with_diffuse(self._T), self._columns
        return tuple(self._combined(np.zeros((*x.shape[:2], len(self.beta))), x, gamma) for x in (states, signals))  # type: ignore[return-value]

    def effects(self) -> Array:
        _, V, Z, *_ = self.field.coefficients
        return np.concatenate([Z @ self.beta[:, None] + V @ self._w, self._linear_root], axis=2)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Durbin and Koopman's (2002) mean correction, at fixed coefficients; then a draw of those."""
        system, index, series = self._system, self._panel.index, self._panel.series
        Q, P0 = covariance_root(system.Q), covariance_root(system.P0)
        if Q is None or P0 is None:
            raise np.linalg.LinAlgError
        R = np.diagonal(system.R, axis1=1, axis2=2)[index[:, 5]][..., None]
        c = Q[index[:, 2]] @ rng.standard_normal((len(index), Q.shape[1], n)) * (index[:, :1, None] >= 0)
        errors = np.sqrt(R) * rng.standard_normal((*R.shape[:2], n))
        x0 = rng.standard_normal((len(series), Q.shape[1], n))
        u = disturbances(*self._run(errors, c, P0[series[:, 3]] @ x0))
        shared = rng.standard_normal((len(self._H), self._linear_root.shape[2], n))[self.field.coefficients.units]
        diffuse = rng.standard_normal((len(series), self._F_diffuse.shape[2], n))
        gamma = self._root @ np.concatenate([shared, diffuse], axis=1)
        return -errors - R * self._combined(u, self._u, gamma)

    def vjp(self, change: Array | None) -> tuple[Sequence[Array], Array]:
        field, panel, system, filtered, L = self.field, self._panel, self._system, self._filtered, self.field.n_linear
        t, root = np.insert(self._gamma, 0, 1.0, axis=1), np.insert(self._root, 0, 0.0, axis=1)
        w_root = np.concatenate([self._F_w, self._K @ self.beta_root], axis=2)
        slope = field.by_unit(self._products(filtered.v[..., 1 : 1 + L], filtered.v) @ t)
        root_bar = 2 * (slope @ self._w.mT + self._H @ self._linear_root @ w_root.mT)
        weights = t @ t.mT + root @ root.mT
        if change is not None:  # as one more column, whose product with the data's is change . alpha
            extra = self._run(-change[..., None])[2]
            gamma, w, _ = self._solved(extra)
            filtered = filtered._replace(
                x=np.concatenate([filtered.x, extra.x], axis=2), v=np.concatenate([filtered.v, extra.v], axis=2)
            )
            t, other = np.insert(t, t.shape[1], 0.0, axis=1), np.concatenate([0 * t[:, :1], gamma, t[:, :1]], axis=1)
            weights = np.pad(weights, [(0, 0), (0, 1), (0, 1)]) - 0.5 * (t @ other.mT + other @ t.mT)
            other_slope = field.by_unit(self._products(filtered.v[..., 1 : 1 + L], filtered.v) @ other)
            root_bar -= slope @ w.mT + other_slope @ self._w.mT
            system = widened(system, 1)
        bars = System(*(np.zeros(stack.shape) for stack in system))
        run_reverse(panel, system, self._tape._replace(filtered=filtered), bars, plain(weights))
        bars = bars._replace(**{role: getattr(bars, role)[..., : 1 + L] for role in ("c", "d", "x0")})
        if self._variance is not None:
            bars = bars._replace(R=add_slices.fun(bars.R, field.panel.index[:, 5], len(field.stacks.R)))
        if field.marginal:
            design_correction(field.source, field.stacks, bars)
        return bars, root_bar
