"""The result of a maximum-likelihood fit. Every method delegates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from pysem.errors import SpecificationError, suggest
from pysem.estimation.estimate import Estimate, distinct_optima
from pysem.fitted import Fitted
from pysem.graph.nodes import Node
from pysem.inference import compare as _compare
from pysem.inference.bootstrap import Bootstrap, bootstrap
from pysem.inference.effects import Effects, normal_draws, population_table
from pysem.inference.goodness.implied import Moments, moments_of
from pysem.inference.goodness.indices import fit_indices
from pysem.inference.intervals import profile_intervals, wald_intervals
from pysem.inference.modification import modification_indices
from pysem.inference.new_data import new_scores
from pysem.inference.paths import tables
from pysem.inference.paths.uncertainty import OfFit
from pysem.inference.solution import Solution
from pysem.inference.standardized import standardized_solution
from pysem.mixture.membership import at_values
from pysem.mixture.outcomes import ClassOutcomes, class_outcomes
from pysem.mixture.quantities import MixtureQuantity
from pysem.mixture.views import by_component
from pysem.objectives.ml import Likelihood
from pysem.prediction.bands import Bands
from pysem.prediction.dynamics import Dynamics
from pysem.prediction.forecast import Forecast, forecast
from pysem.prediction.mixture import Mixture, mixed_forecast, mixed_scores
from pysem.prediction.scores import Scores, scores
from pysem.prediction.simulate import simulate
from pysem.report.document import Document, Summary
from pysem.report.figures import Figures, available
from pysem.report.summary import document, estimates, with_tests
from pysem.runtime.arguments import generator, one_of
from pysem.runtime.keywords import knowing_lavaan
from pysem.spec.hierarchy import distinct_names
from pysem.spec.parts import checked_level

_METHODS = ("profile", "wald", "bootstrap")


class Fit(Fitted[Estimate]):
    """A fitted model, as `Model.fit` returns it. Print it for a summary.

    Where a method takes `cov`, that is the covariance of the estimates: "hessian", "sandwich" (clustered by subject
    where there are subjects), or a matrix of your own. The default follows the estimator, and for "ml" is "hessian". A
    standard error that would not be valid is NaN.

    The label of a random effect stands for the median subject. Where a method takes `subject`, that is an id, or
    (group, id), whose `subject_params` are used instead. With classes or regimes, `group` names one of those, as in
    `dynamics(group="c1")`.

    Attributes
    ----------
    params : Series
        The estimates, by label.
    converged : bool
        Whether the estimates are a strict local optimum.
    minus2ll : float
        The value of -2 times the log-likelihood, from which `aic` and `bic` follow.
    model : Model
        The model that was fitted.

    Examples
    --------
    >>> fit.converged, fit.n_params, round(fit.minus2ll, 1)
    (True, 15, 934.1)
    """

    @property
    def _estimate(self) -> Estimate:
        return self._record

    @cached_property
    def _solution(self) -> Solution:
        model = self._model
        return Solution(model._structure, self._estimate, lambda: model._likelihood)

    @cached_property
    def _effects(self) -> Effects:
        return Effects(self._solution)

    @property
    def params(self) -> pd.Series:
        """The estimates, as a Series by label, like lavaan's `coef()`."""
        table = self._solution.table
        return pd.Series(self._estimate.theta.copy(), table.names, float, name="estimate").drop(table.held)

    @property
    def minus2ll(self) -> float:
        """The value of -2 times the log-likelihood (-2LL) at the estimates."""
        return self._solution.minus2ll

    @property
    def estimator(self) -> str:
        """The name of the estimator that was used, such as "ml" or "mlr"."""
        return self._estimate.estimator

    @property
    def n_params(self) -> int:
        """The number of free parameters."""
        return self._solution.table.n_estimated

    @property
    def df(self) -> int:
        """The number of observed statistics, less the parameters, plus any equality constraints.

        With raw data every observed value counts, as in OpenMx. The degrees of freedom of the chi-square test, which
        lavaan prints, are in `fit_indices()`.
        """
        return self._solution.df

    @property
    def aic(self) -> float:
        """The AIC, which is -2LL + 2 k, where k is the parameters less any equality constraints."""
        return self._solution.criterion(2.0)

    @property
    def bic(self) -> float:
        """The BIC, which is -2LL + k log(n), where k is as in `aic` and n is the number of rows with data."""
        return self._solution.criterion(float(np.log(self._solution.counts.n_rows)))

    @property
    def converged(self) -> bool:
        """Whether the estimates are a strict local optimum. If not, the summary says why."""
        return self._estimate.failure is None

    @knowing_lavaan
    def summary(self, *, cov: Any = None) -> Summary:
        """Report the estimates and their standard errors, measures of fit, the conventions in force, and warnings.

        For a model from text the paths are in sections, with z, p, intervals, standardised values and R-squared. For a
        model from matrices each estimate is shown with its cell.

        Parameters
        ----------
        cov : str or matrix, optional
            The covariance of the estimates: "hessian", "sandwich" or a matrix of your own. See `Fit` for the default.

        Returns
        -------
        str
            The text, which a notebook shows as tables.

        Examples
        --------
        >>> print(fit.summary().splitlines()[0])
        Model 'cfa', fitted by maximum likelihood
        """
        return self._document(cov).summary()

    def _document(self, cov: Any = None) -> Document:
        return document(self._solution, self._figures, cov)

    def estimates(self, standardized: bool = False, *, cov: Any = None) -> pd.DataFrame:
        """Tabulate the estimates with their tests and intervals, like lavaan's `parameterEstimates()`.

        Parameters
        ----------
        standardized : bool
            Whether to give standardised values instead, with a row for each path as it was written, as in
            `standardized()`.
        cov : str or matrix, optional
            The covariance of the estimates: "hessian", "sandwich" or a matrix of your own. See `Fit` for the default.

        Returns
        -------
        DataFrame
            For each label, the `estimate`, its `se`, Wald's `z` and `p`, and the `lower` and `upper` ends of the 95%
            Wald interval. Defined quantities, and other scalar algebras that the expectation does not use, come last.

        Examples
        --------
        >>> fit.estimates().loc[["a", "b"], ["estimate", "se", "lower", "upper"]].round(3)
              estimate     se  lower  upper
        name
        a        1.268  0.037  1.196  1.340
        b        1.453  0.041  1.374  1.533
        """
        return with_tests(self._standardized_estimates(cov=cov)) if standardized else estimates(self._solution, cov)

    def optima(self) -> pd.DataFrame:
        """List where the starts that were tried ended, to show whether there are several optima.

        Returns
        -------
        DataFrame
            A row for each optimum, best first, with `minus2ll`, `converged`, `n_starts` and the estimates.

        Examples
        --------
        >>> fit.optima()[["minus2ll", "converged", "n_starts"]].round(1)
           minus2ll  converged  n_starts
        0     934.1       True         1
        """
        return distinct_optima(self._estimate, self._solution.table.names)

    def cov_params(self, cov: Any = None) -> pd.DataFrame:
        """Return the covariance matrix of the estimates, like lavaan's `vcov()`.

        Parameters
        ----------
        cov : str or matrix, optional
            The covariance of the estimates: "hessian", "sandwich" or a matrix of your own. See `Fit` for the default.

        Returns
        -------
        DataFrame
            A square table, by label.

        Examples
        --------
        >>> fit.cov_params().loc[["a", "b"], ["a", "b"]].round(4)
                a       b
        a  0.0013  0.0010
        b  0.0010  0.0017
        """
        names, held = self._solution.table.names, self._solution.table.held
        return pd.DataFrame(self._solution.covariance(np.eye(len(names)), cov), names, names).drop(
            index=held, columns=held
        )

    def population(self, *, cov: Any = None) -> pd.DataFrame:
        """Describe how the random effects vary over subjects, on the parameters' natural scale.

        Parameters
        ----------
        cov : str or matrix, optional
            The covariance of the estimates: "hessian", "sandwich" or a matrix of your own. See `Fit` for the default.

        Returns
        -------
        DataFrame
            The `estimate` and `se` of the means, the standard deviations, the correlations, and the predictors' effects
            on the means.

        Examples
        --------
        >>> var_fit.population().round(2)
                                       estimate    se
        quantity label
        mean     cheerful~1                3.96  0.17
                 stress~1                  3.01  0.13
        sd       cheerful~1                0.88  0.13
                 stress~1                  0.69  0.10
        cor      cheerful~1, stress~1     -0.20  0.20
        """
        if self._has_effects_within:
            whole, models = self._solution, {model.name: model for model in self._mixture().models}
            given = {
                own: cov is not None and whole.covariance(models[name].jacobian, cov)
                for name, own in self._components.items()
            }
            return self._by_class(lambda own: population_table(own._solution, None if cov is None else given[own]))
        return population_table(self._solution, cov)

    def class_outcomes(self, columns: Any, *, method: str = "bch") -> ClassOutcomes:
        """Compare the classes on distal outcomes, which take no part in forming them, like Mplus's AUXILIARY.

        Both methods correct for errors of classification, and take the fitted classes as known. Those who lack an
        outcome are left out of its means.

        Parameters
        ----------
        columns : str or list of str
            The outcomes, which are numbers. The mean of a binary one is a proportion.
        method : str
            With "bch" nothing is assumed of the outcome's distribution. With "three_step" it is normal within each
            class, or binary, which is more precise if that holds.

        Returns
        -------
        ClassOutcomes
            The `means` of each class, and `tests` of their equality.

        Examples
        --------
        >>> profiles.class_outcomes("x5").means.round(2)
                       estimate    se  lower  upper
        outcome class
        x5      c1         0.64  0.04   0.56   0.71
                c2        -0.87  0.04  -0.95  -0.79
        """
        names, method = distinct_names(columns, "`columns`"), one_of(method, "method", ("bch", "three_step"))
        if self._mixture("Classes").k < 2 or not names:
            raise SpecificationError("class_outcomes() needs at least two classes, and one column.")
        return class_outcomes(self._bound, self._estimate.theta, names, method)

    def se(self, expr: Any = None, *, cov: Any = None, at: Mapping[str, float] | None = None) -> Any:
        """Compute the standard errors of the estimates or, by the delta method, of an expression.

        Parameters
        ----------
        expr : str, optional
            An expression in labels, matrices and algebras, such as "a * b".
        cov : str or matrix, optional
            The covariance of the estimates: "hessian", "sandwich" or a matrix of your own. See `Fit` for the default.
        at : mapping, optional
            The values of any definition variables, by column.

        Returns
        -------
        Series or ndarray
            A Series by label, or a 2-D array for an expression.

        Examples
        --------
        >>> fit.se()[["a", "b"]].round(3).to_dict()
        {'a': 0.037, 'b': 0.041}
        >>> fit.se("b - a").round(3)
        array([[0.032]])
        """
        if expr is None:
            names = self._solution.table.names
            variances = np.diag(self._solution.covariance(np.eye(len(names)), cov))
            return pd.Series(np.sqrt(variances.clip(0)), names, name="se").drop(self._solution.table.held)
        function = self._solution.function(expr, at)
        return self._solution.standard_errors(function, cov).reshape(function(self._estimate.theta).shape)

    def confint(self, *targets: Any, level: float = 0.95, method: str = "profile", **options: Any) -> pd.DataFrame:
        """Compute confidence intervals, by default from the profile likelihood.

        Parameters
        ----------
        *targets : str
            Labels or expressions. The default is every label.
        level : float
            The coverage of the intervals.
        method : str
            One of "profile", "wald" and "bootstrap". With an estimator other than "ml", "profile" gives Wald intervals
            from that estimator's errors, and notes it.
        **options
            For "wald", `cov`. For "bootstrap", `n`, `seed`, `n_jobs` and `progress`, as in `bootstrap()`.

        Returns
        -------
        DataFrame
            The `lower` end, the `estimate`, the `upper` end and a `note`, for each scalar in the targets.

        Examples
        --------
        >>> fit.confint("a", "b - a").drop(columns="note").round(2)
               lower  estimate  upper
        a       1.20      1.27   1.34
        b - a   0.12      0.19   0.25
        """
        if method not in _METHODS:
            raise SpecificationError(
                f"There is no method {method!r}.{suggest(method, _METHODS)} There are: {', '.join(_METHODS)}."
            )
        allowed = {"profile": (), "wald": ("cov",), "bootstrap": ("n", "seed", "n_jobs", "progress")}[method]
        if unknown := [name for name in options if name not in allowed]:
            raise SpecificationError(
                f"{method.capitalize()} intervals take no option {unknown[0]!r}.{suggest(unknown[0], allowed)}"
            )
        level = checked_level(level)
        if method == "profile" and self._estimate.robust is not None:
            wald = wald_intervals(self._solution, targets, level, None)
            return wald.assign(note=wald["note"].replace("", f"Wald's, with the errors of {self.estimator.upper()}"))
        if method == "profile":
            return profile_intervals(self._solution, targets, level)
        # This also checks the targets, before any refit.
        wald = wald_intervals(self._solution, targets, level, options.get("cov"))
        return wald if method == "wald" else self.bootstrap(**options).confint(*targets, level=level)

    def wald_test(self, *hypotheses: str, cov: Any = None) -> pd.Series:
        """Test equalities jointly without refitting, like lavaan's `lavTestWald()`.

        Parameters
        ----------
        *hypotheses : str
            Equalities in labels or expressions, such as "a == 0".
        cov : str or matrix, optional
            The covariance of the estimates: "hessian", "sandwich" or a matrix of your own. See `Fit` for the default.

        Returns
        -------
        Series
            The test's `chi2`, `df` and `p`.

        Examples
        --------
        >>> fit.wald_test("a == 1.25", "b == 1.5").round(2).to_dict()
        {'chi2': 4.03, 'df': 2.0, 'p': 0.13}
        """
        return self._solution.wald_test(hypotheses, cov)

    def bootstrap(
        self, n: int = 1000, *, method: str | None = None, seed: Any = None, n_jobs: int = 1, progress: bool = True
    ) -> Bootstrap:
        """Refit the model to many resampled or simulated data sets.

        Parameters
        ----------
        n : int
            The number of data sets. Use 1000 or more for intervals.
        method : str, optional
            Whether to resample the "rows" of an SEM or the "subjects", or to make "parametric" draws from the fit. The
            default is subjects if there are ten or more, else an SEM's rows, else parametric.
        seed : int or numpy.random.Generator, optional
            The seed of the random draws. Give one to make the result repeatable.
        n_jobs : int
            The number of worker processes. A seed gives the same result with any number.
        progress : bool
            Whether to show the progress of a long run.

        Returns
        -------
        Bootstrap
            The estimates from each data set, with their standard errors and intervals.

        Examples
        --------
        >>> fit.bootstrap(20, seed=1, progress=False).params.shape
        (20, 15)
        """
        return bootstrap(self._solution, n, method, seed, n_jobs, progress)

    def modification_indices(self) -> pd.DataFrame:
        """Estimate what freeing each fixed cell would bring, like lavaan's `modindices()`.

        Cells that a label holds equal to others are tested too.

        Returns
        -------
        DataFrame
            A row for each cell, largest first. `mi` is the expected fall in -2LL, with its `p`, and `epc` is the cell's
            expected change. `mi_expected` uses the expected information. A cell that would not be identified has NaN,
            and a `note`. A model from text also has the `path` as you would write it, and `usual`, which says whether
            lavaan would list it. With an estimator other than "ml", `mi_robust` is the corrected test, and `p` belongs
            to that.

        Examples
        --------
        >>> fit.modification_indices().query("usual")[["path", "mi", "epc"]].head(2).round(3)
             path     mi    epc
        0  x3~~x5  6.372 -0.008
        4  x2~~x4  4.535 -0.006
        """
        return modification_indices(self._solution)

    def fit_indices(self, *, saturated: "Fit | None" = None, independence: "Fit | None" = None) -> pd.Series:
        """Compute the chi-square test and the indices of fit, like lavaan's `fitMeasures()`.

        An SEM needs no arguments. A time series has no standard reference models, so it needs fits of your own.

        Parameters
        ----------
        saturated : Fit, optional
            The fit of the unrestricted model that the chi-square tests against.
        independence : Fit, optional
            The fit of the baseline model of CFI and TLI.

        Returns
        -------
        Series
            `chi2`, `df`, `p`, `cfi`, `tli`, `rmsea` with its 90% interval, `srmr` and more. A robust estimator adds
            lavaan's scaled and robust versions, such as `chi2_scaled` and `cfi_robust`.

        Examples
        --------
        >>> fit.fit_indices()[["chi2", "df", "p", "cfi", "rmsea"]].round(3).to_dict()
        {'chi2': 7.399, 'df': 5.0, 'p': 0.193, 'cfi': 0.999, 'rmsea': 0.031}
        """
        references = [None if fit is None else _solution_of(fit, "fit_indices") for fit in (saturated, independence)]
        return fit_indices(self._solution, references[0], references[1], self._model.from_syntax)

    @by_component(together=True)
    def standardized(self, subject: Any = None, *, group: str | None = None, cov: Any = None) -> pd.DataFrame:
        """Compute the solution with all variances at 1, like lavaan's `standardizedSolution()`.

        Each level is standardised by its own variances. Where slopes or variances are random, that is done within each
        subject and then averaged.

        Parameters
        ----------
        subject : id or (group, id), optional
            A subject whose own solution is wanted instead of the average.
        group : str, optional
            The name of one group to report. By default all are reported.
        cov : str or matrix, optional
            The covariance of the estimates: "hessian", "sandwich" or a matrix of your own. See `Fit` for the default.

        Returns
        -------
        DataFrame
            A row for each cell that is free or not zero, with its `estimate`, its standardised value `std`, and
            `std_se`. For a model from text, or with random slopes or variances, the rows are the paths as they were
            written and the defined quantities, with intervals from `std_lower` to `std_upper`.

        Examples
        --------
        >>> fit.standardized()[["path", "estimate", "std", "std_se"]].head(3).round(3)
            path  estimate    std  std_se
        0  f=~x1     1.000  0.891   0.010
        1  f=~x2     1.268  0.933   0.006
        2  f=~x3     1.453  0.944   0.006
        """
        structure = self._solution.structure
        levels = (
            self._levels("standardised solution", group, subject)
            if structure.from_text or self._estimate.integration
            else []
        )
        if structure.from_text or structure.levelled or any(len(level.subjects) for level in levels):
            return tables.path_table(levels, self._uncertainty(cov))
        if subject is not None:
            self._solution.structure.need_effects()
        return standardized_solution(self._solution, group, cov)

    def _uncertainty(self, cov: Any = None) -> OfFit:
        return OfFit(self._solution, cov)

    @by_component()
    def implied_moments(self, *, group: str | None = None) -> Moments:
        """Return the covariances and means that an SEM implies for the rows taken together, like lavaan's `fitted()`.

        Parameters
        ----------
        group : str, optional
            The name of the group, if the model has several.

        Returns
        -------
        Moments
            The `cov` and `means` of the observed columns.

        Examples
        --------
        >>> fit.implied_moments().cov.iloc[:2, :2].round(3)
               x1     x2
        x1  0.198  0.200
        x2  0.200  0.291
        """
        return moments_of(self._solution, group, residual=False)

    def residuals(self, *, group: str | None = None, standardized: bool = False) -> Moments:
        """Return the sample's covariances and means less those that an SEM implies.

        Parameters
        ----------
        group : str, optional
            The name of the group, if the model has several.
        standardized : bool
            Whether to give them in the sample's standard deviations. They are not divided by their standard errors.

        Returns
        -------
        Moments
            The residual `cov` and `means`.

        Examples
        --------
        >>> print(fit.residuals(standardized=True).cov.loc["x3", "x5"].round(4))
        -0.0045
        """
        return moments_of(self._solution, group, residual=True, standardized=standardized)

    def simulate(
        self,
        n: int | None = None,
        *,
        subjects: Any = None,
        times: Any = None,
        seed: Any = None,
        inputs: Any = None,
        states: bool = False,
        keep_missing: bool = False,
    ) -> pd.DataFrame:
        """Draw a data set at the estimates, as `Model.simulate` does. By default it is shaped like the model's data.

        Parameters
        ----------
        n : int, optional
            The number of rows for each subject or, in an SEM, for each group.
        subjects : int or list, optional
            The number of subjects, or their ids.
        times : list or mapping, optional
            The times of the rows: one list for all subjects, a list for each, or a mapping by subject.
        seed : int or numpy.random.Generator, optional
            The seed of the random draws. Give one to make the result repeatable.
        inputs : mapping or DataFrame, optional
            The values of the definition variables, for each row or for each of a subject's rows.
        states : bool
            Whether to add columns with the true states and any random effects.
        keep_missing : bool
            Whether the cells that are missing in the data stay missing.

        Returns
        -------
        DataFrame
            The simulated rows, in long form. Any random effects are drawn from their population.

        Examples
        --------
        >>> fit.simulate(200, seed=1).shape
        (200, 5)
        """
        structure = self._solution.structure
        return simulate(structure, self._estimate.theta, (n, subjects, times, inputs), seed, states, keep_missing)

    @by_component()
    def dynamics(
        self, *, group: str | None = None, at: Mapping[str, float] | None = None, subject: Any = None
    ) -> Dynamics:
        """Describe how a time series behaves over time, at the estimates.

        Parameters
        ----------
        group : str, optional
            The name of the group, if the model has several.
        at : mapping, optional
            The values of any definition variables, by column.
        subject : id or (group, id), optional
            A subject whose own parameters are used. The default is the median subject.

        Returns
        -------
        Dynamics
            The eigenvalues, stationary moments, lagged effects and impulse responses.

        Examples
        --------
        >>> var_fit.dynamics().eigenvalues[["modulus", "half_life"]].round(2)
           modulus  half_life
        0     0.38       0.72
        1     0.28       0.54
        """
        return Dynamics(self._solution.structure, *self._theta_of(subject, group), at)

    @by_component()
    def lagged_effects(
        self,
        intervals: Any = 10,
        *,
        standardized: bool = False,
        subject: Any = None,
        group: str | None = None,
        at: Mapping[str, float] | None = None,
        level: float = 0.95,
        draws: int = 1000,
        seed: Any = 0,
    ) -> Bands:
        """Compute the auto- and cross-regressions over longer intervals, with pointwise confidence bands.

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
            The number of draws from the estimates' distribution that the bands come from.
        seed : int or numpy.random.Generator
            The seed of those draws.

        Returns
        -------
        Bands
            Tables with a row for each interval and columns (from, to).

        Examples
        --------
        >>> var_fit.lagged_effects(3, draws=200).median["stress", "cheerful"].round(2).to_dict()
        {1: -0.28, 2: -0.18, 3: -0.09}
        """
        read = methodcaller("lagged_effects", intervals, standardized=standardized)
        return self._bands(read, subject, group, at, level, draws, seed)

    @by_component()
    def impulse_response(
        self,
        times: Any = 10,
        *,
        shock: str = "unit",
        observed: bool = False,
        subject: Any = None,
        group: str | None = None,
        at: Mapping[str, float] | None = None,
        level: float = 0.95,
        draws: int = 1000,
        seed: Any = 0,
    ) -> Bands:
        """Compute the expected course of a series after a shock, with pointwise confidence bands.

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
            The number of draws from the estimates' distribution that the bands come from.
        seed : int or numpy.random.Generator
            The seed of those draws.

        Returns
        -------
        Bands
            Tables with a row for each time and columns (from, to).

        Examples
        --------
        >>> var_fit.impulse_response(2, shock="sd", draws=200).median["stress", "cheerful"].round(2).to_dict()
        {0: 0.0, 1: -0.26, 2: -0.17}
        """
        read = methodcaller("impulse_response", times, shock=shock, observed=observed)
        return self._bands(read, subject, group, at, level, draws, seed)

    @property
    def _bound(self) -> Likelihood:
        return self._solution.likelihood

    def _values(self, n: int) -> np.ndarray:
        return self._estimate.theta[None]

    def _given_data(self) -> Mixture:
        return at_values(self._bound, self._values(1)) if self._estimate.integration is None else self._effects.mixture

    def _summarised(self, quantity: MixtureQuantity, subject: Any = None) -> pd.DataFrame:
        if subject is None:
            return quantity.of_fit(self._solution)
        return quantity.of_draws(self._theta_of(subject)[0][None]).assign(se=np.nan, lower=np.nan, upper=np.nan)

    def _theta_of(self, subject: Any, group: str | None = None) -> tuple[np.ndarray, str | None]:
        if subject is None:
            return self._estimate.theta, group
        number, group = self._effects.subjects.named(subject, group)
        return self._effects.theta_of(number), group

    def _evaluate(self, node: Node, what: str, theta: np.ndarray, definitions: Any) -> np.ndarray:
        structure = self._solution.structure
        return np.array(structure.function(node, what, structure.checked_at(definitions, node.columns))(theta))

    def _subject_table(self, statistic: Any) -> pd.DataFrame:
        return self._effects.table(statistic)

    def _scores(self, times: Any, data: Any = None) -> Scores:
        if data is not None:
            return new_scores(self._solution.likelihood, self._estimate.theta[None], data, times)
        if self._estimate.integration is None:
            return scores(self._solution.likelihood, self._estimate.theta, times)
        return mixed_scores(self._solution.likelihood, times, self._effects.mixture, self._effects.at_means)

    def _forecast(self, request: tuple[Any, Any, Any], level: float) -> Forecast:
        if self._estimate.integration is None:
            return forecast(self._solution.likelihood, self._estimate.theta, *request, level)
        return mixed_forecast(self._solution.likelihood, self._effects.mixture, request, level)

    def _some_draws(self, subject: Any, group: str | None, n: int, seed: Any) -> tuple[np.ndarray, str | None]:
        thetas = normal_draws(self._solution, n, rng := generator(seed))
        if subject is None:
            return thetas, group
        number, group = self._effects.subjects.named(subject, group)
        return self._effects.draws_of(number, thetas, rng), group

    def _to_save(self, data: bool) -> Estimate:
        return (
            self._estimate
            if data
            else replace(self._estimate, counts=self._solution.counts._replace(figures=self._figures))
        )

    @cached_property
    def _figures(self) -> Figures:
        if self._estimate.counts is not None:
            return self._estimate.counts.figures or {}
        found = self._path_figures()
        return found | available(indices=lambda: self.fit_indices().to_dict()) if self.converged else found


def _solution_of(fit: Any, caller: str) -> Solution:
    if not isinstance(fit, Fit):
        raise SpecificationError(f"{caller}() takes fits, such as model.fit(), not a {type(fit).__name__}.")
    return fit._solution


def compare(
    *fits: Fit, bootstrap: int = 0, seed: Any = None, n_jobs: int = 1, progress: bool = True, sequential: bool = False
) -> pd.DataFrame:
    """Compare fits by likelihood-ratio tests and information criteria, like lavaan's `anova()`.

    Each fit is tested against the first, whichever of the two is larger. The test assumes that one model is nested in
    the other. With a robust estimator it is the matching scaled difference test.

    Parameters
    ----------
    *fits : Fit
        The fits, or a list of them. They must be of the same data.
    bootstrap : int
        The number of data sets to simulate under the smaller model. This adds `p_bootstrap`, which also holds on a
        boundary, as in the test of a variance of 0.
    seed : int or numpy.random.Generator, optional
        The seed of the random draws. Give one to make the result repeatable.
    n_jobs : int
        The number of worker processes. A seed gives the same result with any number.
    progress : bool
        Whether to show the progress of a long run.
    sequential : bool
        Whether to test each fit against the one before it instead of the first.

    Returns
    -------
    DataFrame
        A row for each fit, with `n_params`, `minus2ll`, `df`, `aic` and `bic`, and the test's `chi2`, `chi2_df` and
        `p`. A scaled test also has `chi2_unscaled`. `df` counts observed values, as OpenMx does; SEMs from text also
        have `model_chi2` and `model_df`, each model's own test against the saturated model.

    Examples
    --------
    >>> fixed = cfa.fix(a=1.2).update(name="fixed").fit()
    >>> ps.compare(fit, fixed)[["n_params", "aic", "chi2", "chi2_df", "p"]].round(2)
           n_params     aic  chi2  chi2_df     p
    cfa          15  964.10   NaN      NaN   NaN
    fixed        14  965.78  3.69      1.0  0.05
    """
    listed = [fit for item in fits for fit in (item if isinstance(item, list | tuple) else [item])]
    if not listed:
        raise SpecificationError("compare() needs at least one fit.")
    solutions = [_solution_of(fit, "compare") for fit in listed]
    table = _compare.compare(solutions, bootstrap, (seed, n_jobs, progress), bool(sequential))
    if all(solution.structure.from_text and solution.estimate.integration is None for solution in solutions):
        own = [fit._figures.get("indices", {}) for fit in listed]
        if all(own):
            table["model_chi2"] = [indices.get("chi2_scaled", indices["chi2"]) for indices in own]
            table["model_df"] = [int(indices["df"]) for indices in own]
    return table
