"""What a Fit and a Posterior both do. Each says at which values of the parameters; the rest is the same."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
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
from pysem.mixture.results import MixtureResults
from pysem.mixture.views import by_component, check_one_solution, subjects_within, view
from pysem.prediction.bands import Bands, bands, named_matrices
from pysem.prediction.forecast import Forecast
from pysem.prediction.scores import Scores
from pysem.report.components import mixture_figures
from pysem.report.document import Document
from pysem.report.figures import Figures, path_figures
from pysem.runtime.arguments import count
from pysem.spec.parts import checked_level
from pysem.storage.saving import save

Record = TypeVar("Record")


class Fitted(MixtureResults, Generic[Record]):
    """A model with its estimates, or with its draws."""

    _is_component = False  # of a mixture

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
        levels = path_levels(self._model._likelihood, what, group, subject)
        if self._is_component:
            check_one_solution(self._model._structure, levels)
        return levels

    def _standardized(self, subject: Any, group: str | None, cov: Any = None) -> pd.DataFrame:
        return tables.path_table(self._levels("standardised solution", group, subject), self._uncertainty(cov))

    @by_component(together=True)
    def _standardized_estimates(self, *, group: str | None = None, cov: Any = None) -> pd.DataFrame:
        table = self._standardized(None, group, cov).set_index("name")
        columns = {"std": "estimate", "std_se": "se", "std_lower": "lower", "std_upper": "upper"}
        return table[[*columns, "path", "level"]].rename(columns=columns)

    @cached_property
    def _components(self) -> dict[str, Any]:
        return {model.name: view(self, model) for model in self._mixture().models}

    @property
    def _has_effects_within(self) -> bool:
        return bool(getattr(self._model._structure, "effects_within", ()))

    def _by_class(self, method: Any) -> pd.DataFrame:
        """A table of random effects, for each class that has some."""
        return pd.concat(
            {n: method(own) for n, own in self._components.items() if own.model._structure.population.labels},
            names=["class"],
        )

    def _path_figures(self) -> Figures:
        if self._model._tree.mixture:
            found = mixture_figures(self)
            for name, component in self._components.items():
                for kind, figures in component._path_figures().items():
                    keys = [f"{name}\n{key}" if kind == "std" else f"{key}.{name}" for key in figures]
                    found[kind] = found.get(kind, {}) | dict(zip(keys, figures.values(), strict=True))
            return found
        if not self._model._structure.from_text:
            return {}
        return path_figures(lambda: self._levels("standardised solution", None, None), self._uncertainty())

    @by_component(together=True)
    def omega(self, *, group: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Compute McDonald's omega, the share of a sum score's variance that is due to its factor.

        The score is the sum of a factor's observed indicators, after reversing those that load against the rest. In a
        model with levels, a factor's omega is that of its own level.

        Parameters
        ----------
        group : str, optional
            The name of one group to report. By default all are reported.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            A row for each factor with two or more indicators: the `estimate`, `se`, `lower` and `upper` of omega, the
            number of `items`, and the names of those that were `reversed`.

        Examples
        --------
        >>> fit.omega()[["estimate", "lower", "upper", "items"]].round(3)
                estimate  lower  upper  items
        factor
        f          0.978  0.975  0.981      5
        """
        return omega(self._levels("omega", group, None), self._uncertainty(), checked_level(level))

    @by_component(together=True)
    def r_squared(self, *, subject: Any = None, group: str | None = None) -> pd.Series:
        """Compute the share of each predicted variable's variance that is explained, at its own level.

        Parameters
        ----------
        subject : id or (group, id), optional
            A subject whose own values are wanted. With random slopes or variances, the default is the average of all
            the subjects' own.
        group : str, optional
            The name of one group to report. By default all are reported.

        Returns
        -------
        Series
            R-squared by variable. The between part of a column ends in `.l2`. In continuous time it is over one unit of
            time.

        Examples
        --------
        >>> var_fit.r_squared().round(2).to_dict()
        {'cheerful': 0.19, 'stress': 0.14}
        """
        return tables.r_squared(self._levels("R-squared", group, subject), self._uncertainty())

    @by_component()
    def networks(self, subject: Any = None, *, group: str | None = None, level: float = 0.95) -> Networks:
        """Compute the temporal, contemporaneous and between-person networks, which `ps.plot.network` draws.

        Parameters
        ----------
        subject : id or (group, id), optional
            A subject whose own networks are wanted. The default is the average of all the subjects' own.
        group : str, optional
            The name of the group, if the model has several.
        level : float
            The coverage of the intervals in `edges`.

        Returns
        -------
        Networks
            The three networks as square tables, and their edges with intervals.

        Examples
        --------
        >>> var_fit.networks().temporal.round(2)
        from      cheerful  stress
        to
        cheerful      0.28   -0.26
        stress        0.00    0.38
        """
        levels = self._levels("networks", group, subject)
        return networks(levels, self._uncertainty(), subject is not None, checked_level(level))

    @property
    def model(self) -> Any:
        """The Model that was fitted or sampled."""
        return self._model

    def eval(self, expr: Any, *, at: Mapping[str, float] | None = None, subject: Any = None) -> np.ndarray:
        """Evaluate an expression at the estimates or, for a posterior, at every draw.

        Parameters
        ----------
        expr : str or part
            An expression in labels, matrices and algebras, such as "a * b".
        at : mapping, optional
            The values of any definition variables, by column.
        subject : id or (group, id), optional
            A subject whose own parameters are used. The default is the median subject.

        Returns
        -------
        ndarray
            A 2-D array. A posterior gives one for each draw, chain after chain, with the axes (draw, row, column).

        Examples
        --------
        >>> fit.eval("b / a").round(2)
        array([[1.15]])
        >>> posterior.eval("phi ** 2").shape
        (2000, 1, 1)
        """
        node, what = self._model._structure.resolver.text(expr, "an expression"), repr(str(getattr(expr, "name", expr)))
        return self._evaluate(node, what, self._theta_of(subject)[0], {} if at is None else at)

    @by_component(together=True)
    def matrices(
        self, *, subject: Any = None, group: str | None = None, at: Mapping[str, float] | None = None
    ) -> dict[str, pd.DataFrame]:
        """Return every matrix and algebra at the estimates, like lavaan's `lavInspect(fit, "est")`.

        Parameters
        ----------
        subject : id or (group, id), optional
            A subject whose own parameters are used. The default is the median subject.
        group : str, optional
            The name of the group, if the model has several.
        at : mapping, optional
            The values of the definition variables, by column. Matrices that hold any are left out without it.

        Returns
        -------
        dict of DataFrame
            The matrices and algebras, by name.

        Examples
        --------
        >>> var_fit.matrices()["A"].round(2)
                  cheerful  stress
        cheerful      0.28   -0.28
        stress        0.00    0.38
        """
        return self._matrices(np.asarray, subject, group, at)

    def _matrices(self, reduce: Any, subject: Any, group: str | None, definitions: Any) -> dict[str, pd.DataFrame]:
        theta, group = self._theta_of(subject, group)

        def value(node: Node, what: str) -> np.ndarray:
            return reduce(self._evaluate(node, what, theta, definitions))

        return named_matrices(self._model._structure, group, definitions, value)

    def subject_params(self, statistic: str | float = "mean") -> pd.DataFrame:
        """Estimate each subject's own values of the parameters that vary over subjects.

        Parameters
        ----------
        statistic : str or float
            The "mean" or the "sd" of each value, given the data. A posterior also takes a quantile, such as 0.975.

        Returns
        -------
        DataFrame
            A row for each subject, and a column for each random effect.

        Examples
        --------
        >>> var_fit.subject_params().head(3).round(2)
            cheerful~1  stress~1
        id
        1         1.86      4.35
        2         3.93      3.20
        3         4.11      2.57
        """
        if self._has_effects_within:
            return subjects_within(self._bound, self._values(50), statistic)
        return self._subject_table(statistic)

    def scores(self, data: Any = None, *, times: Any = None) -> Scores:
        """Estimate the latent variables in each row: factor scores in an SEM, and the states of a time series.

        This is the counterpart of lavaan's `lavPredict()`.

        Parameters
        ----------
        data : Data, DataFrame, path or mapping, optional
            Other rows or people to score, without refitting. With groups it may be a mapping from their names to
            tables. The default is the model's own data.
        times : list or DataFrame, optional
            Times to use instead of the rows': a list for every subject, or a DataFrame with the subject and time
            columns.

        Returns
        -------
        Scores
            The predicted, filtered and smoothed states with their uncertainty, in the order of the input's rows.

        Examples
        --------
        >>> fit.scores().smoothed.head(2).round(2)
              f
        0 -0.07
        1 -0.04
        >>> fit.scores(items.tail(10)).smoothed.shape
        (10, 1)
        """
        return self._scores(times, data)

    def forecast(
        self, steps: int | None = None, *, times: Any = None, inputs: Any = None, level: float = 0.95
    ) -> Forecast:
        """Forecast every subject's series beyond its last row.

        Parameters
        ----------
        steps : int, optional
            The number of occasions ahead. The default is one.
        times : list, optional
            The times to forecast instead, which come after a subject's last row.
        inputs : mapping or DataFrame, optional
            The future values of the definition variables, with a row for each step. If it has the data's subject or
            time column, it also says for whom and when to forecast.
        level : float
            The coverage of the intervals.

        Returns
        -------
        Forecast
            The means, standard deviations and intervals of the observed columns, and the expected states.

        Examples
        --------
        >>> var_fit.forecast(2).mean.head(4).round(2)
                       cheerful  stress
        id day
        1  2024-03-31      2.00    4.18
           2024-04-01      1.95    4.29
        2  2024-03-31      3.50    4.00
           2024-04-01      3.59    3.50
        """
        return self._forecast((steps, times, inputs), checked_level(level))

    @by_component()
    def lagged_effects(
        self, intervals: Any = 10, *, standardized: bool = False, subject: Any = None, group: str | None = None,
        at: Mapping[str, float] | None = None, level: float = 0.95, draws: int = 1000,
    ) -> Bands:  # fmt: skip
        """Compute the auto- and cross-regressions over longer intervals, with pointwise credible bands.

        The effects are those of `Dynamics.lagged_effects`.

        Parameters
        ----------
        intervals : int or list of float
            The lengths of time, in the model's unit. A whole number stands for 1, 2 and so on up to that number.
        standardized : bool
            Whether to give the effects in the states' stationary standard deviations.
        subject : id or (group, id), optional
            A subject whose own parameters are used. The default is the median subject.
        group : str, optional
            The name of the group, if the model has several.
        at : mapping, optional
            The values of any definition variables, by column.
        level : float
            The coverage of the bands.
        draws : int
            The number of the posterior's draws that are used.

        Returns
        -------
        Bands
            Tables with a row for each interval and columns (from, to).

        Examples
        --------
        >>> posterior.lagged_effects(2, draws=200).median["stress", "stress"].round(2).to_dict()
        {1: 0.39, 2: 0.15}
        """
        read = methodcaller("lagged_effects", intervals, standardized=standardized)
        return self._bands(read, subject, group, at, level, draws)

    @by_component()
    def impulse_response(
        self, times: Any = 10, *, shock: str = "unit", observed: bool = False, subject: Any = None,
        group: str | None = None, at: Mapping[str, float] | None = None, level: float = 0.95, draws: int = 1000,
    ) -> Bands:  # fmt: skip
        """Compute the expected course of a series after a shock, with pointwise credible bands.

        The responses are those of `Dynamics.impulse_response`.

        Parameters
        ----------
        times : int or list of float
            The times since the shock, in the model's unit. A whole number stands for 0, 1 and so on up to that number.
        shock : str
            The kind of shock: "unit", "sd", "orthogonal" or "input", as in `Dynamics.impulse_response`.
        observed : bool
            Whether to follow the observed columns instead of the states.
        subject : id or (group, id), optional
            A subject whose own parameters are used. The default is the median subject.
        group : str, optional
            The name of the group, if the model has several.
        at : mapping, optional
            The values of any definition variables, by column.
        level : float
            The coverage of the bands.
        draws : int
            The number of the posterior's draws that are used.

        Returns
        -------
        Bands
            Tables with a row for each time and columns (from, to).

        Examples
        --------
        >>> posterior.impulse_response(2, draws=200).median["stress", "stress"].round(2).to_dict()
        {0: 1.0, 1: 0.39, 2: 0.15}
        """
        read = methodcaller("impulse_response", times, shock=shock, observed=observed)
        return self._bands(read, subject, group, at, level, draws)

    def _bands(
        self, read: Any, subject: Any, group: str | None, definitions: Any, level: float, draws: int, seed: Any = 0
    ) -> Bands:
        thetas, group = self._some_draws(subject, group, count(draws, "draws"), seed)
        return bands(self._model._structure, thetas, group, definitions, checked_level(level), read)

    def save(self, path: Any, *, data: bool = True) -> None:
        """Write the result to a file, which `ps.load` reads.

        Parameters
        ----------
        path : str or path
            The file to write.
        data : bool
            Whether the data are saved too. Without them, the result keeps its estimates or draws, and its summary.

        Examples
        --------
        >>> fit.save("fit.pysem", data=False)
        >>> ps.load("fit.pysem").params.equals(fit.params)
        True
        """
        save(path, self._model._tree, data, self._to_save(data), lambda: self._model._fingerprint)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
