"""Some subjects' likelihoods at many values of their parameters at once, with linear effects integrated out.

The rows are laid end to end once for each *node*. Every parameter has a value for each node and subject, so one reverse
pass gives all their gradients.
"""

import numpy as np

from pysem.graph.affine import reads
from pysem.graph.system import rows_of
from pysem.multilevel.truncation import Truncation, doubtful_covariances, stability_truncation
from pysem.protocols import Evaluation, Population, UnitLikelihood


class ConditionalLikelihood:
    """`subject` numbers the term's rows from 0, or is -1 for those left out. `names` are all the parameters used.

    Its units are the subjects at the first node, then those at the second. Where values differ among a subject's
    rows, `cells` numbers the rows by their values, which are then given for each cell and not for each unit.
    """

    def __init__(
        self, term: UnitLikelihood, population: Population, subject: np.ndarray, names: list[str], linear: list[str],
        n_node: int, cells: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        series, effects = np.flatnonzero(subject[term.heads] >= 0), {name: i for i, name in enumerate(names)}
        units = np.arange(n_node)[:, None] * (subject.max() + 1) + subject[term.heads[series]]
        self.n_node, self._head = n_node, np.zeros(len(term.parameters.names))
        if cells is not None:
            cells = np.arange(n_node)[:, None] * (cells.max() + 1) + cells[subject >= 0]
        self._evaluate, self._truncations = term.copies(series, units, effects, linear, cells), list[Truncation]()
        doubtful = doubtful_covariances(term, population.variances)
        random = [node for node in doubtful if reads(node, population.labels, term.form.groups.variants)]
        if random or population.stationary:
            rows, starts = rows_of(term.rows.starts, np.tile(series, n_node))
            by_row = np.repeat(units, np.diff(starts))
            batch = term.batch.subset(rows).with_effects(effects, by_row if cells is None else cells.ravel())
            if population.stationary:
                self._truncations += stability_truncation(term, population, batch, starts[:-1], units.ravel())
            if random:
                self._truncations.append(Truncation(random, batch, by_row))

    def evaluate(self, values: np.ndarray, root: np.ndarray, gradient: bool, truncate: bool = True) -> Evaluation:
        """`values` is (n_unit, len(names)). The linear effects vary around theirs by root (n_unit, L, L) @ w."""
        vector = np.concatenate([self._head, values.ravel()])
        value, moments, bar, root_bar = self._evaluate(vector, root, gradient)
        if truncate and self._truncations:
            kept = np.ones(len(value), bool)
            for truncation in self._truncations:
                truncation.apply(vector, kept)
            value[~kept] = np.inf
        return Evaluation(value, moments, bar[len(self._head) :].reshape(values.shape), root_bar)
