"""What a Fit and a Posterior tell of their classes or regimes. Every method delegates."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pysem.errors import SpecificationError
from pysem.inference.new_data import on_new_rows
from pysem.mixture import quantities
from pysem.mixture.components import terms_of
from pysem.mixture.membership import at_values, by_unit, entropy_of, mixed_probabilities, shares_of
from pysem.mixture.quantities import MixtureQuantity
from pysem.mixture.structure import MixtureStructure
from pysem.objectives.ml import Likelihood
from pysem.prediction.mixture import Mixture
from pysem.runtime.arguments import one_of


class MixtureResults(ABC):
    _model: Any

    @property
    @abstractmethod
    def _bound(self) -> Likelihood:
        """The likelihood, as the result used it."""

    @abstractmethod
    def _values(self, n: int) -> np.ndarray:
        """(any, n_param) the estimates, or up to `n` draws."""

    @abstractmethod
    def _given_data(self) -> Mixture:
        """Values of the parameters and of any random effects, with each subject's weights on them."""

    @abstractmethod
    def _summarised(self, quantity: MixtureQuantity, subject: Any = None) -> pd.DataFrame: ...

    def _mixture(self, needed: str | None = None) -> Any:
        """Its structure. Some results are `needed` to be of "Classes", or of "Regimes"."""
        structure = self._model._structure
        if not isinstance(structure, MixtureStructure) or needed not in (None, structure.kind):
            raise SpecificationError(f"Model {self._model.name!r} has no {needed or 'Classes or Regimes'}.")
        return structure

    def _on(self, data: Any) -> tuple[Likelihood, Mixture]:
        if data is None:
            return self._bound, self._given_data()
        if self._model._structure.population.labels:
            raise SpecificationError("With random effects, regimes are found only in the data that were fitted.")
        return (new := on_new_rows(self._bound, data)), at_values(new, self._values(200))

    def class_probabilities(self, kind: str = "smoothed", *, data: Any = None) -> pd.DataFrame:
        """Compute the probability of each class for each subject or row, or of each regime in each row.

        Parameters
        ----------
        kind : str
            For regimes: "smoothed" is given the whole series, "filtered" is given the rows up to and including each,
            and "predicted" is given the earlier rows.
        data : Data, DataFrame, path or mapping, optional
            Other rows or people to classify without refitting, as in `scores`.

        Returns
        -------
        DataFrame
            A column for each class or regime. Classes of subjects have a row for each subject, and anything else has
            the rows of the data.

        Examples
        --------
        >>> profiles.class_probabilities().head(2).round(2)
             c1    c2
        0  0.06  0.94
        1  0.14  0.86
        """
        structure, kind = self._mixture(), one_of(kind, "kind", ("smoothed", "filtered", "predicted"))
        if structure.kind == "Classes" and kind != "smoothed":
            raise SpecificationError(f"A class holds for all of a subject's rows, so it has no {kind} probabilities.")
        likelihood, mixture = self._on(data)
        return by_unit(likelihood, mixed_probabilities(likelihood, mixture, kind), structure.names)

    def most_likely(self, *, data: Any = None) -> pd.Series:
        """Find each subject's or row's likeliest class, or each subject's likeliest whole path through the regimes.

        The path is Viterbi's, and can differ from the likeliest regime of each row taken alone.

        Parameters
        ----------
        data : Data, DataFrame, path or mapping, optional
            Other rows or people to classify without refitting, as in `scores`.

        Returns
        -------
        Series
            The number of the class or regime, counted from 1, for the rows of `class_probabilities`. Someone with no
            data has no class.

        Examples
        --------
        >>> profiles.most_likely().value_counts().tolist()
        [265, 235]
        """
        structure, (likelihood, mixture) = self._mixture(), self._on(data)
        if structure.kind == "Classes":
            pairs = zip(terms_of(likelihood), mixed_probabilities(likelihood, mixture, "smoothed"), strict=True)
            found = [np.where(np.isnan(p[:, 0]) | ~term.has_data, np.nan, p.argmax(axis=1)) for term, p in pairs]
        else:
            found = [mixture.subjects.attach(term).path(mixture.mean()) for term in terms_of(likelihood)]
        noun = structure.part.noun
        return by_unit(likelihood, [1.0 + x[:, None] for x in found], [noun])[noun].astype("Int64")

    def class_shares(self, *, errors: bool = False) -> Any:
        """Compute the share of each class among the subjects or rows, or of each regime among the rows.

        These are the model's probabilities, averaged over any predictors. With random transitions they are the median
        subject's.

        Parameters
        ----------
        errors : bool
            Whether to add standard errors and 95% intervals.

        Returns
        -------
        Series or DataFrame
            The shares; with `errors`, their `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> profiles.class_shares(errors=True).round(2)
               estimate    se  lower  upper
        class
        c1         0.53  0.03   0.46   0.59
        c2         0.47  0.03   0.41   0.54
        """
        structure, likelihood = self._mixture(), self._bound
        table = self._summarised(
            MixtureQuantity(
                lambda theta: shares_of(likelihood, theta), pd.Index(structure.names, name=structure.part.noun)
            )
        )
        return table if errors else table["estimate"].rename("share")

    def entropy(self) -> float:
        """Compute how clearly the classes or regimes are told apart; for classes this is Mplus's entropy.

        Returns
        -------
        float
            It is 1 if everyone's class is certain, and 0 if the data say nothing of it.

        Examples
        --------
        >>> round(profiles.entropy(), 2)
        0.72
        """
        self._mixture()
        return entropy_of(self._bound, mixed_probabilities(self._bound, self._given_data(), "smoothed"))

    def transitions(
        self, interval: float = 1, *, at: Mapping[str, float] | None = None, subject: Any = None, errors: bool = False
    ) -> pd.DataFrame:
        """Compute the probabilities of moving from each regime to each.

        Parameters
        ----------
        interval : float
            The time that passes, in the model's unit.
        at : mapping, optional
            The values of the predictors, by column. The default is their means.
        subject : id or (group, id), optional
            A subject whose own transitions are wanted, which then have no errors. The default is the median subject.
        errors : bool
            Whether to list the moves with their standard errors and 95% intervals.

        Returns
        -------
        DataFrame
            A square table, from the row's regime to the column's. With `errors` it has a row for each move, with its
            `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> moods.transitions().round(2)
        to      r1    r2
        from
        r1    0.97  0.03
        r2    0.08  0.92
        """
        structure = self._mixture("Regimes")
        table = self._summarised(quantities.transitions(structure, interval, at, lambda: self._bound), subject)
        sides = [pd.Index(structure.names, name=name) for name in ("from", "to")]
        return table if errors else pd.DataFrame(table["estimate"].to_numpy().reshape(structure.k, -1), *sides)

    def dwell_times(self, *, at: Mapping[str, float] | None = None, subject: Any = None) -> pd.DataFrame:
        """Compute how long a stay in each regime lasts on average, in the model's unit of time.

        Parameters
        ----------
        at : mapping, optional
            The values of the predictors, by column. The default is their means.
        subject : id or (group, id), optional
            A subject whose own times are wanted, which then have no errors. The default is the median subject.

        Returns
        -------
        DataFrame
            For each regime the `estimate`, its `se`, and the `lower` and `upper` ends of its 95% interval.

        Examples
        --------
        >>> moods.dwell_times().round(1)
                estimate    se  lower  upper
        regime
        r1          37.3  15.9   16.2   85.8
        r2          13.1   4.5    6.7   25.7
        """
        return self._summarised(quantities.dwell_times(self._mixture("Regimes"), at, lambda: self._bound), subject)
