"""Regimes of a model whose rows are independent: hidden Markov and latent transition models. These are exact."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from pysem.families.predictive import Component
from pysem.kernels.switching.chain import MarkovChain
from pysem.kernels.switching.passes import ChainPass
from pysem.mixture.regimes.likelihood import Filtering, RegimeLikelihood
from pysem.protocols import Shares, StateEstimates

Array = np.ndarray


class HiddenMarkovLikelihood(RegimeLikelihood):
    is_exact = True

    @cached_property
    def _shares(self) -> Callable[[list[Array], bool], list[Shares]]:
        return self.term.by_components(self.units)

    def _filter(self, chain: MarkovChain, vectors: list[Array], offsets: Array, gradient: bool) -> Filtering:
        shares = self._shares(vectors, gradient)
        values = np.column_stack([own.value for own in shares])
        regimes = ChainPass.of(chain, (offsets - 0.5 * np.where(np.isfinite(values), values, np.nan))[:, None])

        def reverse(weights: Array) -> tuple[list[Array], Array, Array]:
            pairs, *of_chain = regimes.smoothed(weights)
            smoothed = np.nan_to_num(pairs.sum(axis=1)) * weights[self.rows.series, None]
            return [own.vjp(column) for own, column in zip(shares, smoothed.T, strict=True)], *of_chain  # type: ignore[return-value]

        return Filtering(regimes, reverse)

    def _parts(self, vector: Array, kind: str) -> Iterator[tuple[StateEstimates, Array]]:
        for own, weight in zip(
            self.vectors(vector), self._probabilities(self.filter(vector).regimes, kind).T, strict=True
        ):
            yield self.term.estimate_states(own), weight[:, None]

    def forecast(self, vector: Array, weight: Array | None = None) -> list[Component]:
        shares = self._probabilities(self.filter(vector).regimes, "smoothed") * (1.0 if weight is None else weight)
        pairs = zip(self.vectors(vector), shares.T, strict=True)
        return [part for own, share in pairs for part in self.term.forecast(own, share[:, None])]

    def check_estimable(self) -> None:
        if self.form.distributions and self.n_rows and self.row_plan is None:
            raise self.structure.refusal("more than four factors behind columns that are not Gaussian")
        super().check_estimable()
