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
from pysem.inference.effects import Effects, normal_draws
from pysem.inference.goodness.implied import Moments, moments_of
from pysem.inference.goodness.indices import fit_indices
from pysem.inference.intervals import profile_intervals, wald_intervals
from pysem.inference.modification import modification_indices
from pysem.inference.new_data import new_scores
from pysem.inference.paths import tables
from pysem.inference.paths.uncertainty import OfFit
from pysem.inference.solution import Solution
from pysem.inference.standardized import standardized_solution
from pysem.prediction.bands import Bands
from pysem.prediction.dynamics import Dynamics
from pysem.prediction.forecast import Forecast, forecast
from pysem.prediction.mixture import mixed_forecast, mixed_scores
from pysem.prediction.scores import Scores, scores
from pysem.prediction.simulate import simulate
from pysem.report.document import Document, Summary
from pysem.report.figures import Figures, available
from pysem.report.summary import document, estimates, with_tests
from pysem.runtime.arguments import generator
from pysem.runtime.keywords import knowing_lavaan
from pysem.spec.parts import checked_level

_METHODS = ("profile", "wald", "bootstrap")


class Fit(Fitted[Estimate]):
    """What `Model.fit()` returns.

    Where a method takes `cov`, that is the parameters' covariance: "hessian" (the default), "sandwich" (clustered by
    subject where there are subjects), or a matrix of your own. A standard error that would not be valid is NaN.

    The label of a random effect stands for the median subject. Where a method takes `subject`, that is an id, or
    (group, id), whose `subject_params` are used instead.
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
        """The estimates, by label."""
        table = self._solution.table
        return pd.Series(self._estimate.theta.copy(), table.names, float, name="estimate").drop(table.held)

    @property
    def minus2ll(self) -> float:
        """-2 log-likelihood at the estimates."""
        return self._solution.minus2ll

    @property
    def estimator(self) -> str:
        """The estimator."""
        return self._estimate.estimator

    @property
    def n_params(self) -> int:
        """The number of free parameters."""
        return self._solution.table.n_estimated

    @property
    def df(self) -> int:
        """Observed statistics, less parameters, plus equality constraints."""
        return self._solution.df

    @property
    def aic(self) -> float:
        """-2LL + 2 k, where k is the parameters less any equality constraints."""
        return self._solution.criterion(2.0)

    @property
    def bic(self) -> float:
        """-2LL + k log(n), where n is the number of rows with data."""
        return self._solution.criterion(float(np.log(self._solution.counts.n_rows)))

    @property
    def converged(self) -> bool:
        """Whether the estimates are a strict local optimum. If not, the summary says why."""
        return self._estimate.failure is None

    @knowing_lavaan
    def summary(self, *, cov: Any = None) -> Summary:
        """Estimates with their cells and standard errors, measures of fit, conventions in force, and warnings."""
        return self._document(cov).summary()

    def _document(self, cov: Any = None) -> Document:
        return document(self._solution, self._figures, cov)

    def estimates(self, standardized: bool = False, *, cov: Any = None) -> pd.DataFrame:
        """By label: estimate, se, Wald's z and p, and the lower and upper ends of his 95% interval.

        Scalar algebras that the expectation does not use come last. If `standardized`, there is instead a row for each
        path as it was written, as in `standardized()`.
        """
        return with_tests(self._standardized_estimates(cov)) if standardized else estimates(self._solution, cov)

    def optima(self) -> pd.DataFrame:
        """Where the starts that were tried ended, best first: minus2ll, converged, n_starts, and the estimates."""
        return distinct_optima(self._estimate, self._solution.table.names)

    def cov_params(self, cov: Any = None) -> pd.DataFrame:
        """The covariance of the estimates, by label."""
        names, held = self._solution.table.names, self._solution.table.held
        return pd.DataFrame(self._solution.covariance(np.eye(len(names)), cov), names, names).drop(
            index=held, columns=held
        )

    def population(self, *, cov: Any = None) -> pd.DataFrame:
        """The random effects on the natural scale: means, sds, correlations, and predictors' effects on the means."""
        return self._effects.population_table(cov)

    def se(self, expr: Any = None, *, cov: Any = None, at: Mapping[str, float] | None = None) -> Any:
        """Standard errors: a Series by label or, by the delta method, a 2-D array for an expression."""
        if expr is None:
            names = self._solution.table.names
            variances = np.diag(self._solution.covariance(np.eye(len(names)), cov))
            return pd.Series(np.sqrt(variances.clip(0)), names, name="se").drop(self._solution.table.held)
        function = self._solution.function(expr, at)
        return self._solution.standard_errors(function, cov).reshape(function(self._estimate.theta).shape)

    def confint(self, *targets: Any, level: float = 0.95, method: str = "profile", **options: Any) -> pd.DataFrame:
        """lower, estimate, upper and note for each scalar in the targets: labels or expressions, by default all labels.

        method: "profile"; "wald", which takes `cov`; or "bootstrap", which takes `n`, `seed`, `n_jobs` and `progress`.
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
        """The joint test of equalities such as "a == 0": chi2, df, p."""
        return self._solution.wald_test(hypotheses, cov)

    def bootstrap(
        self, n: int = 1000, *, method: str | None = None, seed: Any = None, n_jobs: int = 1, progress: bool = True
    ) -> Bootstrap:
        """Refit to `n` new data sets: resampled "rows" (SEM) or "subjects", or "parametric" draws from the fit.

        The default is subjects if there are ten or more, else an SEM's rows, else parametric. For a seed, the result
        is the same with any `n_jobs`.
        """
        return bootstrap(self._solution, n, method, seed, n_jobs, progress)

    def modification_indices(self) -> pd.DataFrame:
        """For each fixed cell, and each cell that a label holds equal to others, what freeing it would bring.

        `mi` is the expected fall in -2LL and `epc` the cell's expected change; largest first. A cell that would not
        be identified has NaN, and a `note`.
        """
        return modification_indices(self._solution)

    def fit_indices(self, *, saturated: "Fit | None" = None, independence: "Fit | None" = None) -> pd.Series:
        """chi2, df, p, cfi, tli, rmsea with its 90% interval, srmr and more. A time series needs reference fits."""
        references = [None if fit is None else _solution_of(fit, "fit_indices") for fit in (saturated, independence)]
        return fit_indices(self._solution, references[0], references[1], self._model.from_syntax)

    def standardized(self, subject: Any = None, *, group: str | None = None, cov: Any = None) -> pd.DataFrame:
        """A row per cell that is free or not zero: its `estimate`, and `std` and `std_se` with all variances at 1.

        Each level is standardised by its own variances. Where slopes or variances are random, that is done within each
        subject and then averaged, or for one `subject`; the rows are then the paths as they were written.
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

    def implied_moments(self, *, group: str | None = None) -> Moments:
        """The `cov` and `means` that the model implies for the rows taken together."""
        return moments_of(self._solution, group, residual=False)

    def residuals(self, *, group: str | None = None, standardized: bool = False) -> Moments:
        """The sample's moments less the implied ones; if `standardized`, in the sample's standard deviations."""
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
        """As `Model.simulate`, at the estimates."""
        structure = self._solution.structure
        return simulate(structure, self._estimate.theta, (n, subjects, times, inputs), seed, states, keep_missing)

    def dynamics(
        self, *, group: str | None = None, at: Mapping[str, float] | None = None, subject: Any = None
    ) -> Dynamics:
        """Eigenvalues, stationary moments, lagged effects and impulse responses. `at` sets definition variables."""
        return Dynamics(self._solution.structure, *self._theta_of(subject, group), at)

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
        """As `Dynamics.lagged_effects`, with pointwise bands from this many `draws` of the estimates' distribution."""
        read = methodcaller("lagged_effects", intervals, standardized=standardized)
        return self._bands(read, subject, group, at, level, draws, seed)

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
        """As `Dynamics.impulse_response`, with bands as in `lagged_effects`."""
        read = methodcaller("impulse_response", times, shock=shock, observed=observed)
        return self._bands(read, subject, group, at, level, draws, seed)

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
    """A row per fit, with the likelihood-ratio test of each against the first, whichever of the two is larger.

    The test assumes that one model is nested in the other. With `bootstrap` replications under the smaller model there
    is also `p_bootstrap`, which holds on a boundary too.
    """
    listed = [fit for item in fits for fit in (item if isinstance(item, list | tuple) else [item])]
    if not listed:
        raise SpecificationError("compare() needs at least one fit.")
    return _compare.compare(
        [_solution_of(fit, "compare") for fit in listed], bootstrap, (seed, n_jobs, progress), bool(sequential)
    )
