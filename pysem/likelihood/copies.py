"""Some subjects' likelihoods at many values of their parameters at once, with linear effects integrated out.

The rows are laid end to end once for each *node* and *point*. Every parameter has a value for each node and subject,
so one reverse pass gives all their gradients. The prediction errors are affine in the L linear effects, so L + 1 points
give their integral exactly, and L + 1 more, a simplex over their posterior, give its gradient.
"""

from typing import NamedTuple

import numpy as np

from pysem.kernels.gaussian import LOG_2PI
from pysem.kernels.series_loss import whitened_errors
from pysem.likelihood.batch import SUBJECT, Own
from pysem.likelihood.cuts import Cut, doubtful_covariances, stability_cut
from pysem.likelihood.population import Population
from pysem.likelihood.term import Term

_POINT = ("point",)


class Evaluation(NamedTuple):
    """Arrays start with (node, subject). The last three are zero unless gradients were asked for."""

    value: np.ndarray  # -2LL; inf where there is none
    mean: np.ndarray  # (..., L) of the linear effects given the data
    root: np.ndarray  # (..., L, L) of their covariance
    values_bar: np.ndarray
    mean_bar: np.ndarray
    root_bar: np.ndarray


def simplex(size: int) -> np.ndarray:
    """(size + 1, size) points with mean 0 and covariance I, whose average is exact for any quadratic."""
    k = np.arange(1.0, size + 1)
    return (np.triu(np.ones((size + 1, size))) - np.eye(size + 1, size, -1) * k) * np.sqrt((size + 1) / (k * (k + 1)))


class Copies:
    """`subject` numbers the term's rows from 0, or is -1 for those left out. `names` are all other parameters used."""

    def __init__(
        self, term: Term, population: Population, subject: np.ndarray, names: list[str], linear: list[str], n_node: int
    ) -> None:
        self.n_node, self._n, self._n_point = n_node, subject.max() + 1, len(linear) + 1
        starts = term.latent.starts
        series = np.flatnonzero((whose := subject[starts[:-1]]) >= 0)
        series, n_copy = series[np.argsort(whose[series], kind="stable")], n_node * self._n_point
        lengths, n_unit = np.diff(starts)[series], n_node * self._n
        point = (np.arange(n_copy)[:, None] * self._n + whose[series]).ravel()  # by series
        self._head = len(term.parameters.names)
        own = {name: Own(SUBJECT, self._head + at, len(names)) for at, name in enumerate(names)}
        own |= {name: Own(_POINT, self._head + n_unit * len(names) + at, len(linear)) for at, name in enumerate(linear)}
        self._bound = term.latent.copied(np.tile(series, n_copy), {SUBJECT: point % n_unit, _POINT: point}, own)
        self._panel, self._marginal = term.copied_panel(self._bound, np.tile(series, n_copy)), term.marginal
        self._moving = np.arange(self._head + n_unit * (len(names) + len(linear) * self._n_point))
        self._moving = self._moving >= self._head + n_unit * len(names)
        by_row = np.repeat(point[: len(series) * n_node], np.tile(lengths, n_node))
        self._firsts = np.flatnonzero(np.diff(by_row, prepend=-1))  # of each node and subject, at the first point

        self._cuts = stability_cut(term, population, self._bound.first, point % n_unit) if population.stationary else []
        random = [
            node for node in doubtful_covariances(term, population.variances) if term.reads(node, population.labels)
        ]
        self._cuts += [Cut(random, self._bound.batch, self._bound.batch.columns[SUBJECT])] if random else []
        seen = ~np.isnan(self._panel.y[: len(by_row)])
        self._constant = LOG_2PI * self._sums(seen.sum(axis=1))

    def _sums(self, by_row: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_row, self._firsts, axis=0)

    def _vector(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros(self._head), values.ravel(), points.ravel()])

    def _integral(self, z: np.ndarray, log_f: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the errors at w = 0 and at the unit vectors: -2LL over w ~ N(0, I), and w's posterior mean and root."""
        size = self._n_point - 1
        z = z.reshape(self._n_point, -1, z.shape[1])
        z[1:] -= z[0]
        products = np.empty((len(self._firsts), size + 1, size + 1))
        for i, j in zip(*np.tril_indices(size + 1), strict=True):
            products[:, i, j] = products[:, j, i] = self._sums(np.einsum("rc,rc->r", z[i], z[j]))
        value = self._constant + self._sums(log_f[: z.shape[1]]) + products[:, 0, 0]
        if not size:
            return value, products[:, 1:, 0], products[:, 1:, 1:]
        usable = np.abs(products).max(axis=(1, 2)) < 1e150
        values, vectors = np.linalg.eigh(np.where(usable[:, None, None], products[:, 1:, 1:], 0.0))
        root = vectors / np.sqrt(1 + values.clip(0))[:, None, :]
        along = root.mT @ products[:, 1:, :1]
        value += np.log1p(values.clip(0)).sum(axis=1) - (along**2).sum(axis=(1, 2))
        return np.where(usable, value, np.inf), -(root @ along)[:, :, 0], root

    def evaluate(self, values: np.ndarray, mean: np.ndarray, root: np.ndarray, gradient: bool) -> Evaluation:
        """`values` (n_node, n, len(names)). The linear effects are mean (n_node, n, L) + root (n, L, L) @ w."""
        shape, size, program = values.shape[:2], self._n_point - 1, self._bound.program
        mean, root = mean.reshape(shape[0] * shape[1], size), np.tile(root, (shape[0], 1, 1))
        vector = self._vector(values, np.concatenate([mean[None], mean + root.transpose(2, 0, 1)]))
        run = program.run(vector)
        z, log_f, bars = whitened_errors(self._panel, self._marginal, run.stacks, gradient and not size)
        value, centre, spread = self._integral(z, log_f)
        kept = np.isfinite(value)
        for cut in self._cuts:
            cut.apply(vector, kept)
        w = centre + (spread @ simplex(size).T).transpose(2, 0, 1)  # (point, unit, L)
        if gradient and size:
            run = program.run(self._vector(values, mean + (root @ w[..., None])[..., 0]), run, self._moving)
            bars = whitened_errors(self._panel, self._marginal, run.stacks, True)[2]
        pulled = (run.pull(bars) if gradient else np.zeros(len(vector)))[self._head :] / self._n_point
        values_bar, points_bar = pulled[: values.size].reshape(len(kept), -1), pulled[values.size :].reshape(w.shape)
        kept &= np.isfinite(values_bar.sum(axis=1) + points_bar.sum(axis=(0, 2)))
        parts = (
            mean + (root @ centre[..., None])[..., 0],
            root @ spread,
            values_bar,
            points_bar.sum(axis=0),
            np.einsum("pui,puj->uij", points_bar, w),
        )
        masked = (np.where(kept, part.T, 0.0).T.reshape(*shape, *part.shape[1:]) for part in parts)
        return Evaluation(np.where(kept, value, np.inf).reshape(shape), *masked)
