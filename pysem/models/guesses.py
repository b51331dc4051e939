"""What each of an expectation's matrices might roughly hold, judging by the data's scales and correlations."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pysem.graph.bound import BoundMatrices
from pysem.protocols import Guess

_COMMON = 0.5  # the share of an indicator's variance that is put down to the latent variables


class ColumnMoments(NamedTuple):
    """The observed columns, pooled over subjects and groups."""

    counts: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    cor: np.ndarray
    persistence: np.ndarray  # the correlation of successive values
    spacing: float  # the typical time between them
    signals: np.ndarray  # (n_row, n_obs) the data on their scale


def describe(term: BoundMatrices, signals: np.ndarray) -> ColumnMoments:
    """Rough moments from whatever cells there are; no row need be complete."""
    size = len(term.form.observed)
    if (moments := term.moments) is not None:
        sd = np.sqrt(np.diag(moments.cov))
        mean = np.zeros(size) if moments.means is None else moments.means
        cor = moments.cov / np.outer(sd, sd)
        return ColumnMoments(np.full(size, moments.n), mean, sd, cor, np.zeros(size), 1.0, signals)
    rows = term.rows
    count = rows.seen.sum(axis=0)
    mean = np.nansum(signals, axis=0) / np.maximum(count, 1)
    z = np.nan_to_num(signals - mean)
    sd = np.sqrt((z * z).sum(axis=0) / np.maximum(count, 1))
    sd[sd == 0] = sd[sd > 0].mean() if sd.any() else 1.0
    z /= sd
    persistence, gaps = np.zeros(size), []
    for column in range(size if term.form.timing != "none" else 0):
        seen = np.flatnonzero(rows.seen[:, column])
        paired = (np.diff(rows.series[seen]) == 0) & (np.diff(rows.time[seen]) > 0)
        persistence[column] = 1 - 0.5 * np.mean(np.diff(z[seen, column])[paired] ** 2) if paired.any() else 0.5
        if paired.any():
            gaps.append(np.median(np.diff(rows.time[seen])[paired]))
    cor = z.T @ z / np.maximum(rows.seen.T.astype(float) @ rows.seen, 1)
    return ColumnMoments(count, mean, sd, cor, persistence, float(np.median(gaps)) if gaps else 1.0, signals)


def _frequency(term: BoundMatrices, data: ColumnMoments, column: int) -> float:
    """In radians, from where a column's autocorrelation first crosses zero, which noise does not move; else inf."""
    seen = np.flatnonzero(term.rows.seen[:, column])
    z = (data.signals[seen, column] - data.mean[column]) / data.sd[column]
    series, time, before, then, lag = term.rows.series[seen], term.rows.time[seen], 1.0, 0.0, 1
    while lag < len(z) / 2 and (paired := series[lag:] == series[:-lag]).any():
        cor, when = np.array([z[lag:] * z[:-lag], time[lag:] - time[:-lag]]) @ paired / paired.sum()
        if cor <= 0 < when:
            return 0.5 * np.pi / (then + (when - then) * before / (before - cor))
        before, then, lag = max(cor, 1e-9), when, lag + 1 + lag // 2
    return np.inf


class _PathModel:
    """All the variables, observed and latent, with the paths among them and a scale for each."""

    def __init__(self, term: BoundMatrices, data: ColumnMoments) -> None:
        matrix_roles, n = term.form.matrix_roles, len(term.form.matrix_roles.names)
        self.data, self.continuous = data, term.form.timing == "continuous"
        # Each holds the value where it is fixed or the user gave a start, and which cells are fixed.
        self.path, self.lag, self.variance = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
        self.path_fixed, self.lag_fixed = np.ones((n, n), bool), np.ones((n, n), bool)
        probe = {role: np.nan_to_num(stack).mean(axis=0) for role, stack in term.probed[0].items()}
        for role in matrix_roles.paths.keys() & probe.keys():
            block = np.ix_(*matrix_roles.paths[role])
            size = np.sqrt((np.nan_to_num(term.probed[0][role]) ** 2).mean(axis=0))  # a covariate may average zero
            self.path[block], self.path_fixed[block] = np.copysign(size, probe[role]), term.fixed(role)
        for role, states in matrix_roles.lags.items():
            block = np.ix_(states, states)
            self.lag[block], self.lag_fixed[block] = probe[role], term.fixed(role)
        for role, variables in matrix_roles.covariances.items():
            if role in probe and role != "P0":
                self.variance[variables] = np.diag(probe[role]) * np.diag(term.fixed(role))
        self.latent = ~np.isin(np.arange(n), matrix_roles.observed)
        self.dynamic = np.isin(np.arange(n), [i for states in matrix_roles.lags.values() for i in states])
        self.scale, self.marker, self.sign = np.ones(n), np.full(n, -1), np.ones(n)
        self.scale[matrix_roles.observed], self.marker[matrix_roles.observed] = data.sd, np.arange(len(data.sd))
        # Pairs of a position and its velocity.
        driven = self.lag_fixed & (self.lag != 0) & ~self.lag_fixed.T
        self._swings = np.argwhere(driven & (np.diag(self.lag) == 0)[:, None])
        self._frequency = cache(partial(_frequency, term, data))
        self._spread_scales()

    def persistence(self, variable: int) -> float:
        marker = self.marker[variable]
        return float(np.clip(self.data.persistence[marker] if marker >= 0 else 0.5, 0.1, 0.9999))

    def rate(self, variable: int) -> float:
        """Per unit of time."""
        rate, marker = -np.log(self.persistence(variable)) / self.data.spacing, self.marker[variable]
        if self.continuous and marker >= 0 and variable in self._swings:
            return min(rate, self._frequency(marker) ** 2 * self.data.spacing)
        return rate

    def renewal(self, variable: int) -> float:
        """A variable's noise variance as a share of its own."""
        if not self.dynamic[variable]:
            return 1.0
        return 2 * self.rate(variable) if self.continuous else 1 - self.persistence(variable) ** 2

    def _spread_scales(self) -> None:
        """A latent variable takes its scale from a fixed path to one that has a scale, or else from its variance."""
        for _ in range(int(self.latent.sum())):
            known, progress = self.marker >= 0, False
            for j in np.flatnonzero(~known).tolist():
                direct, lagged = (self.path[:, j] != 0) & known, (self.lag[:, j] != 0) & known
                anchors = [direct & self.path_fixed[:, j], direct, lagged & self.lag_fixed[:, j], lagged]
                kind = next((kind for kind, anchor in enumerate(anchors) if anchor.any()), None)
                if kind is None:
                    continue
                i, progress = np.flatnonzero(anchors[kind])[0], True
                weight = (self.path if kind < 2 else self.lag)[i, j]
                self.marker[j], self.sign[j] = self.marker[i], self.sign[i] * np.sign(weight)
                if kind == 0:
                    self.scale[j] = self.scale[i] * np.sqrt(_COMMON) / abs(weight)
                elif self.variance[j] > 0:
                    self.scale[j] = np.sqrt(self.variance[j] / self.renewal(j))
                else:
                    speed = np.sqrt(self.rate(i) / self.data.spacing) if self.continuous and kind > 1 else 1.0
                    self.scale[j] = self.scale[i] * speed / (abs(weight) if kind == 2 else 1.0)
            if not progress:
                break

    def paths(self) -> Guess:
        """Loadings share out the common variance, signed by the correlation with the marker; regressions are 0."""
        present = self.path != 0
        measured = self.latent & present[~self.latent].any(axis=0)
        loading = present & self.latent & (~self.latent[:, None] | ~measured)
        cor = self.data.cor[np.ix_(self.marker, self.marker)]
        agree = np.where(cor < 0, -1.0, 1.0) * np.outer(self.sign, self.sign)
        shared = loading.sum(axis=1, keepdims=True).clip(1)
        uneven = np.where(shared > 1, np.random.default_rng(0).uniform(0.5, 1.3, present.shape), 1.0)  # breaks ties
        unit = self.scale[:, None] / self.scale
        return Guess(loading * agree * uneven * np.sqrt(_COMMON / shared) * unit, 0.3 * unit)

    def lags(self) -> Guess:
        n = len(self.scale)
        unit, rates = self.scale[:, None] / self.scale, np.array([self.rate(j) for j in range(n)])
        if not self.continuous:
            return Guess(np.diag([min(self.persistence(j), 0.9) for j in range(n)]), 0.3 * unit)
        value = np.diag(-rates)
        for j, i in self._swings:
            value[i, j] = -rates[j] / self.data.spacing / self.lag[j, i]  # i is j's velocity: a restoring force
        return Guess(value, 0.5 * unit * rates[:, None])

    def covariances(self, initial: bool) -> Guess:
        explained = (self.path != 0).any(axis=1)
        share = np.where(explained, 1 - _COMMON, 1.0)
        if self.dynamic.any() and not initial:
            rough = [self.renewal(j) if self.dynamic[j] else 1 - self.persistence(j) ** 2 for j in range(len(share))]
            share = share * rough
        sd = self.scale * np.sqrt(share)
        cor = np.eye(len(sd))
        if not self.latent.any() and not explained.any():  # the covariance of the data itself, made definite
            values, vectors = np.linalg.eigh(self.data.cor[np.ix_(self.marker, self.marker)])
            cor = (vectors * values.clip(0.1)) @ vectors.T
        return Guess(cor * np.outer(sd, sd), 0.3 * np.outer(sd, sd))


def guess_roles(term: BoundMatrices, data: ColumnMoments) -> dict[str, Guess]:
    """By role. The mean structure is guessed only where it is plain; estimation settles the rest in one step."""
    matrix_roles, picture = term.form.matrix_roles, _PathModel(term, data)
    found: dict[str, Guess] = {}

    def put(role: str, guess: Guess, rows: np.ndarray, cols: np.ndarray) -> None:
        if term.roles.get(role):
            found[role] = Guess(*(part[np.ix_(rows, cols)].reshape(term.roles[role].shape) for part in guess))

    for role, (rows, cols) in matrix_roles.paths.items():
        put(role, picture.paths(), rows, cols)
    for role, states in matrix_roles.lags.items():
        put(role, picture.lags(), states, states)
    for role, variables in matrix_roles.covariances.items():
        put(role, picture.covariances(initial=role == "P0"), variables, variables)
    level = np.zeros((len(matrix_roles.names), 1))
    level[matrix_roles.observed, 0] = data.mean
    for role, variables in matrix_roles.means.items():
        put(role, Guess(level, 0.1 * picture.scale[:, None]), variables, np.zeros(1, int))
    for role in matrix_roles.effects.keys() & term.roles.nodes.keys():
        found[role] = Guess(np.zeros(term.roles[role].shape), np.zeros(term.roles[role].shape))
    for role in term.roles.nodes.keys() & {"first_shift", "first_scale"}:
        neutral = np.eye(*term.roles[role].shape) * (role == "first_scale")
        found[role] = Guess(neutral, 0.1 * neutral)
    return found


def guess_families(term: BoundMatrices) -> dict[str, Guess]:
    """For the matrix of each family's values."""
    found = {}
    for column, role in term.form.family_roles.items():
        distribution, y = term.form.distributions[column], term.rows.y[term.rows.seen[:, column], column]
        value = np.nan_to_num(np.array(distribution.starts(y if len(y) > 1 else np.array([1.0, 3.0]))))[:, None]
        if len(distribution.categories):  # free thresholds keep their distances from a fixed one
            value += np.append((term.probed[0][role][0] - value)[term.fixed(role)], 0.0)[0]
        found[role] = Guess(value, 0.2 * np.abs(value) + 0.01 * np.abs(value).max())
    return found


def variable_scales(term: BoundMatrices, data: ColumnMoments) -> np.ndarray:
    return _PathModel(term, data).scale
