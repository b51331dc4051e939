"""What a Fit and a Posterior both do. Each says at which values of the parameters; the rest is the same."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from operator import methodcaller
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from pysem.graph.nodes import Node
from pysem.inference.paths import tables
from pysem.inference.paths.level import PathLevel, path_levels
from pysem.inference.paths.networks import Networks, networks
from pysem.inference.paths.omega import omega
from pysem.inference.paths.uncertainty import Uncertainty
from pysem.prediction.bands import Bands, bands, named_matrices
from pysem.prediction.forecast import Forecast
from pysem.prediction.scores import Scores
from pysem.report.document import Document
from pysem.report.figures import Figures, path_figures
from pysem.runtime.arguments import count
from pysem.spec.parts import checked_level
from pysem.storage.saving import save

Record = TypeVar("Record")


class Fitted(ABC, Generic[Record]):
    """A model with its estimates, or with its draws."""

    def __init__(self, model: Any, record: Record) -> None:
        self._model, self._record = model, record

    def __getstate__(self) -> dict[str, Any]:
        return {"_model": self._model, "_record": self._record}

    @abstractmethod
    def summary(self) -> Any: ...

    @abstractmethod
    def _document(self) -> Document:
        """The summary, for a report or a table."""

    @abstractmethod
    def _theta_of(self, subject: Any, group: str | None = None) -> tuple[np.ndarray, str | None]:
        """The parameters, with a subject's own in place of the medians if one is named; and the group."""

    @abstractmethod
    def _evaluate(self, node: Node, what: str, theta: np.ndarray, definitions: Any) -> np.ndarray: ...

    @abstractmethod
    def _subject_table(self, statistic: Any) -> pd.DataFrame: ...

    @abstractmethod
    def _scores(self, times: Any, data: Any = None) -> Scores: ...

    @abstractmethod
    def _forecast(self, request: tuple[Any, Any, Any], level: float) -> Forecast: ...

    @abstractmethod
    def _some_draws(self, subject: Any, group: str | None, n: int, seed: Any) -> tuple[np.ndarray, str | None]:
        """As `_theta_of`, with their uncertainty."""

    @abstractmethod
    def _to_save(self, data: bool) -> Record:
        """The record, with all that the summary would take from the data."""

    @abstractmethod
    def _uncertainty(self, cov: Any = None) -> Uncertainty: ...

    def _levels(self, what: str, group: str | None, subject: Any) -> list[PathLevel]:
        return path_levels(self._model._likelihood, what, group, subject)

    def _standardized(self, subject: Any, group: str | None, cov: Any = None) -> pd.DataFrame:
        return tables.path_table(self._levels("standardised solution", group, subject), self._uncertainty(cov))

    def _standardized_estimates(self, cov: Any = None) -> pd.DataFrame:
        table = self._standardized(None, None, cov).set_index("name")
        columns = {"std": "estimate", "std_se": "se", "std_lower": "lower", "std_upper": "upper"}
        return table[[*columns, "path", "level"]].rename(columns=columns)

    def _path_figures(self) -> Figures:
        if not self._model._structure.from_text:
            return {}
        return path_figures(lambda: self._levels("standardised solution", None, None), self._uncertainty())

    def omega(self, *, group: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Omega."""
        return omega(self._levels("omega", group, None), self._uncertainty(), checked_level(level))

    def r_squared(self, *, subject: Any = None, group: str | None = None) -> pd.Series:
        """The share of each predicted variable's variance that is explained, at its own level.

        Parameters
        ----------
        subject : optional
            An id, for that subject's own. With random slopes or variances the default is the average of all theirs.
        group : str, optional
            One group alone.

        Returns
        -------
        Series
            By variable. The between part of a column ends in ``.l2``. In continuous time it is over one unit of time.
        """
        return tables.r_squared(self._levels("R-squared", group, subject), self._uncertainty())

    def networks(self, subject: Any = None, *, group: str | None = None, level: float = 0.95) -> Networks:
        """The temporal, contemporaneous and between-person networks, for `ps.plot.network`.

        Parameters
        ----------
        subject : optional
            An id, for that subject's own. The default is the average of all the subjects' own.
        group : str, optional
            Which group, if there are several.
        level : float
            Of the intervals in `edges`.

        Returns
        -------
        Networks
        """
        levels = self._levels("networks", group, subject)
        return networks(levels, self._uncertainty(), subject is not None, checked_level(level))

    @property
    def model(self) -> Any:
        """The Model that was fitted or sampled."""
        return self._model

    def eval(self, expr: Any, *, at: Mapping[str, float] | None = None, subject: Any = None) -> np.ndarray:
        """An expression as a 2-D array; of a posterior, one for each draw, chain after chain: (draw, row, column).

        `at` gives the values of any definition variables.
        """
        node, what = self._model._structure.resolver.text(expr, "an expression"), repr(str(getattr(expr, "name", expr)))
        return self._evaluate(node, what, self._theta_of(subject)[0], {} if at is None else at)

    def matrices(
        self, *, subject: Any = None, group: str | None = None, at: Mapping[str, float] | None = None
    ) -> dict[str, pd.DataFrame]:
        """Every matrix and algebra at the estimates, by name. Those of definition variables are there if `at` is."""
        return self._matrices(np.asarray, subject, group, at)

    def _matrices(self, reduce: Any, subject: Any, group: str | None, definitions: Any) -> dict[str, pd.DataFrame]:
        theta, group = self._theta_of(subject, group)

        def value(node: Node, what: str) -> np.ndarray:
            return reduce(self._evaluate(node, what, theta, definitions))

        return named_matrices(self._model._structure, group, definitions, value)

    def subject_params(self, statistic: str | float = "mean") -> pd.DataFrame:
        """A row per subject, a column per random effect: its "mean" or "sd" given the data.

        A posterior also takes a quantile, such as 0.975.
        """
        return self._subject_table(statistic)

    def scores(self, data: Any = None, *, times: Any = None) -> Scores:
        """Predicted, filtered and smoothed states for the input's rows; factor scores in an SEM.

        `times` asks for other times instead: a list for every subject, or a DataFrame with subject and time columns.
        """
        return self._scores(times, data)

    def forecast(
        self, steps: int | None = None, *, times: Any = None, inputs: Any = None, level: float = 0.95
    ) -> Forecast:
        """For every subject, the next `steps` occasions (one by default), or given `times` after its last row.

        `inputs` holds the future definition variables: a mapping or a DataFrame with a row per step. With the data's
        subject or time column, it also says for whom and when.
        """
        return self._forecast((steps, times, inputs), checked_level(level))

    def lagged_effects(
        self, intervals: Any = 10, *, standardized: bool = False, subject: Any = None, group: str | None = None,
        at: Mapping[str, float] | None = None, level: float = 0.95, draws: int = 1000,
    ) -> Bands:  # fmt: skip
        """As `Dynamics.lagged_effects` at this many `draws`, with pointwise bands."""
        read = methodcaller("lagged_effects", intervals, standardized=standardized)
        return self._bands(read, subject, group, at, level, draws)

    def impulse_response(
        self, times: Any = 10, *, shock: str = "unit", observed: bool = False, subject: Any = None,
        group: str | None = None, at: Mapping[str, float] | None = None, level: float = 0.95, draws: int = 1000,
    ) -> Bands:  # fmt: skip
        """As `Dynamics.impulse_response` at this many `draws`, with pointwise bands."""
        read = methodcaller("impulse_response", times, shock=shock, observed=observed)
        return self._bands(read, subject, group, at, level, draws)

    def _bands(
        self, read: Any, subject: Any, group: str | None, definitions: Any, level: float, draws: int, seed: Any = 0
    ) -> Bands:
        thetas, group = self._some_draws(subject, group, count(draws, "draws"), seed)
        return bands(self._model._structure, thetas, group, definitions, checked_level(level), read)

    def save(self, path: Any, *, data: bool = True) -> None:
        """Write it to a file, for `ps.load`. Without its `data` it keeps its estimates or draws, and its summary."""
        save(path, self._model._tree, data, self._to_save(data), lambda: self._model._fingerprint)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
