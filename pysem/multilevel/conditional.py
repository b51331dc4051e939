"""Some subjects' likelihoods at many values of their parameters at once, with linear effects integrated out.

The rows are laid end to end once for each *node*. Every parameter has a value for each node and subject, so one reverse
pass gives all their gradients.
"""

from typing import NamedTuple

import numpy as np

from pysem.graph.affine import reads
from pysem.kernels.gaussian import LOG_2PI
from pysem.kernels.kalman.linear_effects import absorbed
from pysem.laplace.field import Coefficients
from pysem.models.base import GroupLikelihood
from pysem.multilevel.population import Population
from pysem.multilevel.truncation import Truncation, doubtful_covariances, stability_truncation


class Evaluation(NamedTuple):
    """By unit: the subjects at the first node, then at the second. The rest hold only where `value` is finite."""

    value: np.ndarray  # -2LL
    moments: np.ndarray  # (..., L, 1 + L) given the data: the linear effects' shift, and a root of their covariance
    values_bar: np.ndarray  # zero unless gradients were asked for
    root_bar: np.ndarray


class ConditionalLikelihood:
    """`subject` numbers the term's rows from 0, or is -1 for those left out. `names` are all the parameters used."""

    def __init__(
        self,
        term: GroupLikelihood,
        population: Population,
        subject: np.ndarray,
        names: list[str],
        linear: list[str],
        n_node: int,
    ) -> None:
        starts, n = term.latent.starts, subject.max() + 1
        series = np.flatnonzero((whose := subject[starts[:-1]]) >= 0)
        self.n_node, self._units = n_node, (np.arange(n_node)[:, None] * n + whose[series]).ravel()
        series, effects = np.tile(series, n_node), {name: i for i, name in enumerate(names)}
        self._bound = bound = term.latent.copied(series, effects, self._units, linear)
        self._panel, self._marginal = term.copied_panel(bound, series), term.marginal
        self._solver = term.solver_on(bound) if term.form.distributions else None
        self._head, by_row = np.zeros(len(term.parameters.names)), np.repeat(self._units, np.diff(starts)[series])
        self._constant = LOG_2PI * np.bincount(by_row, (~np.isnan(self._panel.y)).sum(axis=1))

        doubtful, variants = doubtful_covariances(term, population.variances), term.form.groups.variants
        random = [node for node in doubtful if reads(node, population.labels, variants)]
        self._truncations = (
            stability_truncation(term, population, bound.first, self._units) if population.stationary else []
        )
        if random:
            self._truncations.append(Truncation(random, bound.batch, by_row))

    def evaluate(self, values: np.ndarray, root: np.ndarray, gradient: bool, truncate: bool = True) -> Evaluation:
        """`values` is (n_unit, len(names)). The linear effects vary around theirs by root (n_unit, L, L) @ w."""
        vector = np.concatenate([self._head, values.ravel()])
        if self._solver is None:
            run = self._bound.program.run(vector)
            out = absorbed(self._panel, self._marginal, run.stacks, self._units, root, gradient)
            value, moments, root_bar = out.value + self._constant, out.moments, out.root_bar
            bar = run.vjp(out.bars) if gradient else 0 * vector
        else:
            value, sites, vjp = self._solver.solve(vector, Coefficients.by_unit(self._units, root))
            moments, (bar, root_bar) = sites.given.effects(), vjp() if gradient else (0 * vector, 0 * root)
        if truncate and self._truncations:
            kept = np.ones(len(value), bool)
            for test in self._truncations:
                test.apply(vector, kept)
            value[~kept] = np.inf
        return Evaluation(value, moments, bar[len(self._head) :].reshape(values.shape), root_bar)
