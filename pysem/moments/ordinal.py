"""A group with ordinal columns, whose statistics are its thresholds, slopes and polychoric correlations."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pysem.errors import SpecificationError, listing
from pysem.graph.nodes import Cells, Node, call
from pysem.moments.groups import MomentGroup
from pysem.moments.polychoric import polychorics
from pysem.moments.regression import complete_information
from pysem.protocols import MomentStructure

Array = np.ndarray


class OrdinalGroup(MomentGroup):
    """Its statistics are those of `Polychorics`. Only least squares and pairwise ML take it."""

    def __init__(self, term: MomentStructure, group: int, clusters: Array | None) -> None:
        if columns := {str(name) for node in term.form.values.values() for name in node.columns}:
            raise SpecificationError(
                f"The thresholds of model {term.roles.model!r} depend on {listing(sorted(columns))}, so there is no "
                'one saturated model. Use estimator="ml", or let those columns shift the means.'
            )
        super().__init__(term, group, clusters)
        self.polychorics, size, n_x = polychorics(term, group), self.y.shape[1], self.X.shape[1]
        cells, kept, first = np.zeros((size, size), int), list[int](), 0
        cells[np.tril_indices(size)] = n_x * self._width + np.arange(size * (size + 1) // 2)
        for j, margin in enumerate(self.polychorics.margins):
            kept += [*range(first, first + margin.n_intercepts), *(first + self._width * np.arange(1, n_x))]
            kept, first = kept + [cells[j, j]] * (not margin.is_ordinal), first + margin.n_intercepts
        self.kept = np.append(kept, cells[self.polychorics.places])
        self.in_cov = self.kept >= n_x * self._width

    def _design(self, inputs: Array) -> Array:
        """Diagonal weights depend on the inputs' origin, which lavaan and Mplus leave as it is."""
        return np.column_stack([np.ones(len(inputs)), inputs])

    def _outputs(self) -> list[Node]:
        """With each ordinal column's variable standardised, and its thresholds less its mean in the mean's place."""
        (cov, mean), form, size = super()._outputs(), self.term.form, self.y.shape[1]
        ordinal, one = np.isin(np.arange(size), form.cut)[:, None] * 1.0, Cells(np.zeros((1, 1)))
        units = call(
            "/", Cells(np.ones((size, 1))), call("sqrt", call("diag", cov) * Cells(ordinal) + Cells(1 - ordinal))
        )
        own = [form.values.get(column, one) for column in range(size)]
        spread = np.repeat(np.eye(size), [node.shape[0] for node in own], axis=0)
        limits = (own[0] if size == 1 else call("vstack", *own)) + Cells(spread * (1 - 2 * ordinal.T)) @ mean
        return [cov * (units @ units.T), limits * (Cells(spread) @ units)]

    @cached_property
    def statistics(self) -> Array:
        return self.polychorics.statistics(self.polychorics.point)

    def covariance_of(self, influences: Array) -> Array:
        """From each row's (n_statistic, n_row). Clusters take the factor G / (G - 1)."""
        if not self.clustered:
            return influences @ influences.T
        members = np.unique(self._clusters, return_inverse=True)[1]
        sums = csr_array((np.ones(self.n), (members, np.arange(self.n)))) @ influences.T
        return sums.T @ sums * self.n_clusters / max(self.n_clusters - 1, 1)

    def unbiased(self) -> tuple[Array, Array]:
        if (found := self.polychorics).gamma is None:
            found.gamma = self.covariance_of(found.influences())
        return self.statistics, found.gamma * self.n / (self.n - 1)

    @property
    def free_at_baseline(self) -> Array:
        """As in lavaan, all but the correlations."""
        return np.arange(len(self.kept)) < self.polychorics.n_own

    def normal_metric(self, cov: Array) -> Array:
        """The information about the correlations, if the variables themselves had been seen and had this `cov`."""
        whole, cells = complete_information(cov, np.zeros((0, 0)), self.n - 1), self.kept[self.in_cov] - self._width
        metric = np.zeros((len(self.kept),) * 2)
        metric[np.ix_(self.in_cov, self.in_cov)] = whole[np.ix_(cells, cells)]
        return metric

    @cached_property
    def _names(self) -> list[tuple[Any, ...]]:
        columns, found = self.term.form.observed, self.polychorics
        names: list[tuple[Any, ...]]
        names = [(k, name) for name, margin in zip(columns, found.margins, strict=True) for k in range(margin.size)]
        return names + [tuple(sorted(columns[j] for j in pair.columns)) for pair in found.pairs]
