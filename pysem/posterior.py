"""The result of sampling. Every method delegates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pysem.bayes.draws import Draws
from pysem.bayes.inla.approximation import Approximation
from pysem.bayes.posterior import predictive
from pysem.bayes.posterior.criteria import criteria
from pysem.bayes.posterior.evidence import bayes_factor
from pysem.bayes.posterior.export import to_arviz
from pysem.bayes.posterior.sample import PosteriorSample, statistic_of
from pysem.bayes.posterior.summary import remarks, summary
from pysem.errors import SpecificationError
from pysem.fitted import Fitted
from pysem.graph.nodes import Node
from pysem.inference.new_data import new_scores
from pysem.inference.paths.uncertainty import OfDraws
from pysem.mixture.quantities import MixtureQuantity
from pysem.mixture.views import by_component
from pysem.objectives.ml import Likelihood
from pysem.prediction.forecast import Forecast
from pysem.prediction.mixture import Mixture, mixed_forecast
from pysem.prediction.scores import Scores
from pysem.report.document import Document
from pysem.report.figures import Figures
from pysem.report.posterior import posterior_document
from pysem.runtime.arguments import count, generator
from pysem.spec.parts import checked_level


class Posterior(Fitted[Draws]):
    """The draws of a model's parameters, as `Model.sample`, `Model.inla` and `Model.sample_prior` return them.

    The label of a random effect stands for the median subject. Where a method takes `subject`, that is an id, or
    (group, id), whose own parameters are used instead.

    Attributes
    ----------
    model : Model
        The model that was sampled.

    Examples
    --------
    >>> posterior.model.name
    'ar'
    >>> print(posterior.eval("phi").mean().round(2))
    0.39
    """

    @property
    def _draws(self) -> Draws:
        return self._record

    @cached_property
    def _sample(self) -> PosteriorSample:
        model, method = self._model, self._draws.method

        def joint() -> Any:
            if method == "levels":
                return model._level_joint
            return model._augmented_joint if method == "augmented" else model._joint

        return PosteriorSample(model._structure, joint, self._draws)

    @cached_property
    def _nested(self) -> Approximation:
        return Approximation(self._sample)

    def summary(self) -> pd.DataFrame:
        """Summarise the posterior of each parameter.

        Returns
        -------
        DataFrame
            For each label the mean, sd and quantiles and, if sampled, the effective sample size (ESS) and R-hat. It
            prints with the priors and any warnings.

        Examples
        --------
        >>> posterior.summary().loc["phi", ["mean", "sd", "q2.5", "q97.5"]].round(2).to_dict()
        {'mean': 0.39, 'sd': 0.04, 'q2.5': 0.31, 'q97.5': 0.46}
        """
        table = summary(self._sample)
        table._document = self._document if self._sample.structure.from_text else None
        return table

    @cached_property
    def _figures(self) -> Figures:
        if self._draws.remarks is not None and self._draws.remarks.figures:
            return self._draws.remarks.figures
        return self._path_figures()

    def _document(self) -> Document:
        return posterior_document(self._sample, self._figures)

    @by_component(together=True)
    def matrices(
        self,
        statistic: str | float = "mean",
        *,
        subject: Any = None,
        group: str | None = None,
        at: Mapping[str, float] | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Summarise every matrix and algebra, cell by cell, as `Fit.matrices` gives them.

        Parameters
        ----------
        statistic : str or float
            The "mean", the "sd", or a quantile such as 0.975.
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
        >>> posterior.matrices()["A"].round(2)
                stress
        stress    0.39
        """
        return self._matrices(partial(statistic_of, statistic=statistic), subject, group, at)

    def estimates(self, standardized: bool = False) -> pd.DataFrame:
        """Tabulate the parameters and the defined quantities, by name.

        Parameters
        ----------
        standardized : bool
            Whether to give standardised values instead, with a row for each path as it was written, as in
            `standardized()`.

        Returns
        -------
        DataFrame
            `estimate` is the posterior median and `se` the posterior sd. `lower` and `upper` hold 95% between them.

        Examples
        --------
        >>> posterior.estimates().loc[["phi"]].round(2)
              estimate    se  lower  upper
        name
        phi       0.39  0.04   0.31   0.46
        """
        if standardized:
            return self._standardized_estimates()
        sample = self._sample
        values = (
            pd.DataFrame(sample.theta, columns=sample.names)
            .drop(columns=sample.structure.table.held)
            .assign(**sample.derived)
        )
        table = OfDraws(values.to_numpy(), sample.eta).table(lambda thetas, _: thetas, False)
        return table.set_axis(pd.Index(values.columns, object, name="name"))

    @by_component(together=True)
    def standardized(self, subject: Any = None, *, group: str | None = None) -> pd.DataFrame:
        """Summarise the paths as they were written, with all variances at 1.

        Parameters
        ----------
        subject : id or (group, id), optional
            A subject whose own solution is wanted. Where slopes or variances are random, the default is to standardise
            within each subject and draw, and to average over the subjects.
        group : str, optional
            The name of one group to report. By default all are reported.

        Returns
        -------
        DataFrame
            The table of `Fit.standardized`, with posterior medians, sds and quantiles.

        Examples
        --------
        >>> posterior.standardized()[["path", "std", "std_se"]].head(1).round(2)
                         path   std  std_se
        0  stress~lag(stress)  0.39    0.04
        """
        return self._standardized(subject, group)

    def _uncertainty(self, cov: Any = None) -> OfDraws:
        return OfDraws(self._sample.theta, self._sample.eta)

    def population(self) -> pd.DataFrame:
        """Describe how the random effects vary over subjects, on the parameters' natural scale.

        Returns
        -------
        DataFrame
            The quantities of `Fit.population`, with the posterior mean, sd and quantiles of each.

        Examples
        --------
        >>> posterior.population()[["mean", "sd"]].round(1)
                        mean   sd
        quantity label
        mean     mu      3.0  0.1
        sd       mu      0.7  0.1
        """
        if self._has_effects_within:
            return self._by_class(Posterior.population)
        return self._sample.population_table()

    def scores(self, data: Any = None, *, times: Any = None, draws: int = 200) -> Scores:
        """Estimate the latent variables in each row, as `Fit.scores` does, allowing for the parameters' uncertainty.

        Each subject's own parameters are used.

        Parameters
        ----------
        data : Data, DataFrame, path or mapping, optional
            Other rows or people to score, without refitting. With groups it may be a mapping from their names to
            tables. The default is the model's own data.
        times : list or DataFrame, optional
            Times to use instead of the rows': a list for every subject, or a DataFrame with the subject and time
            columns.
        draws : int
            The number of the posterior's draws that the scores are mixed over.

        Returns
        -------
        Scores
            The predicted, filtered and smoothed states with their uncertainty.

        Examples
        --------
        >>> posterior.scores(draws=50).smoothed.shape
        (810, 1)
        """
        return self._scores(times, data, count(draws, "draws"))

    def marginals(self, of: str = "states", *, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Summarise the posterior of the states, signals or fitted values in each row. It needs `Model.inla`.

        Parameters
        ----------
        of : str
            One of "states", "signals" and "fitted". A column's signal is C x + D u + intercept, and its fitted value is
            its expected value given that.
        times : list or DataFrame, optional
            Times to use instead of the rows': a list for every subject, or a DataFrame with the subject and time
            columns.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            The `mean`, `sd`, `lower`, `median` and `upper` of each state or column.

        Examples
        --------
        >>> nile_posterior.marginals()["level"][["mean", "sd"]].head(2).round()
             mean    sd
        0  1111.0  66.0
        1  1110.0  59.0
        """
        return self._nested.marginals(of, times, checked_level(level))

    def criteria(self) -> pd.Series:
        """Compute DIC and WAIC with their effective numbers of parameters, for comparing models. Lower is better.

        After `sample()` the units are the subjects, with their effects integrated out. After `inla()` they are the
        observations.

        Returns
        -------
        Series
            `dic`, `p_dic`, `waic` and `p_waic`. After `inla()` there are also `log_marginal_likelihood` and `log_cpo`,
            for which higher is better.

        Examples
        --------
        >>> nile_posterior.criteria()[["dic", "waic"]].round(1).to_dict()
        {'dic': 1262.5, 'waic': 1263.7}
        """
        return self._nested.criteria() if self._draws.nested else criteria(self._sample)

    def cpo(self) -> pd.DataFrame:
        """Compute the probability, or density, of each observation given all the others. It needs `Model.inla`.

        Returns
        -------
        DataFrame
            These conditional predictive ordinates, by row and observed column. A small one marks a surprise.

        Examples
        --------
        >>> nile_posterior.cpo().head(2).round(4)
             flow
        0  0.0027
        1  0.0026
        """
        return self._nested.by_cell("cpo")

    def pit(self) -> pd.DataFrame:
        """Compute the probability, given all the others, of a value at most as large as each observation.

        It needs `Model.inla`.

        Returns
        -------
        DataFrame
            These probability integral transforms, by row and observed column. For a continuous column they are about
            uniform if the model holds.

        Examples
        --------
        >>> nile_posterior.pit().head(2).round(2)
           flow
        0  0.53
        1  0.68
        """
        return self._nested.by_cell("pit")

    def forecast(
        self, steps: int | None = None, *, times: Any = None, inputs: Any = None, level: float = 0.95, draws: int = 500
    ) -> Forecast:
        """Forecast every subject's series, as `Fit.forecast` does, allowing for the parameters' uncertainty.

        Each subject's own parameters are used.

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
        draws : int
            The number of the posterior's draws that the forecast is mixed over.

        Returns
        -------
        Forecast
            The means, standard deviations and intervals of the observed columns, and the expected states.

        Examples
        --------
        >>> posterior.forecast(draws=100).mean.head(2).round(1)
                       stress
        id day
        1  2024-03-31     4.2
        2  2024-03-31     4.0
        """
        return self._forecast((steps, times, inputs), checked_level(level), count(draws, "draws"))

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
        draws: int | None = None,
        new_subjects: bool = False,
    ) -> pd.DataFrame:
        """Draw posterior predictive data: a data set as from `Model.simulate`, at a random draw of the parameters.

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
        draws : int, optional
            The number of data sets, each at its own draw. They are stacked under a first index level, `draw`.
        new_subjects : bool
            Whether to draw the subjects from the population, as when `subjects` is given. Otherwise each keeps its own
            parameters.

        Returns
        -------
        DataFrame
            The simulated rows, in long form.

        Examples
        --------
        >>> posterior.simulate(draws=3, seed=1).groupby("draw").size().to_dict()
        {0: 810, 1: 810, 2: 810}
        """
        sample, rng, size = self._sample, generator(seed), 1 if draws is None else count(draws, "draws")
        shape, new = (n, subjects, times, inputs), new_subjects or subjects is not None
        chosen = rng.choice(sample.n, size, replace=size > sample.n).tolist()
        frames = [predictive.replicate(sample, draw, shape, rng, states, keep_missing, new) for draw in chosen]
        return frames[0] if draws is None else pd.concat(frames, keys=range(size), names=["draw"])

    def bayes_factor(
        self, *hypotheses: str, other: "Posterior | None" = None, prior_draws: int = 20_000, seed: Any = 0
    ) -> pd.Series:
        """Weigh the evidence that some inequalities all hold: their posterior odds over their prior odds.

        Parameters
        ----------
        *hypotheses : str
            Inequalities in labels or expressions, such as "a > b".
        other : Posterior, optional
            A posterior from independent data, whose parameters are written as in "a > other.a".
        prior_draws : int
            The number of draws that estimate the prior probability.
        seed : int or numpy.random.Generator
            The seed of those draws.

        Returns
        -------
        Series
            The `bayes_factor`, the factor `against_unconstrained`, the `posterior_probability` and `prior_probability`,
            and the Monte Carlo `relative_error`.

        Examples
        --------
        >>> evidence = posterior.bayes_factor("mu > 3", prior_draws=2000)
        >>> evidence[["posterior_probability", "prior_probability"]].round(1).to_dict()
        {'posterior_probability': 0.6, 'prior_probability': 0.5}
        """
        if other is not None and (not isinstance(other, Posterior) or other is self):
            raise SpecificationError("`other` must be another Posterior, from data of its own.")
        samples = [self._sample] if other is None else [self._sample, other._sample]
        return bayes_factor(samples, hypotheses, count(prior_draws, "prior_draws"), generator(seed))

    def to_arviz(self) -> Any:
        """Convert the draws for ArviZ, which must be installed.

        Returns
        -------
        arviz.InferenceData
            The draws, with each subject's parameters, and each subject's log-likelihood given those.

        Examples
        --------
        >>> posterior.to_arviz().posterior["phi"].shape
        (2, 1000)
        """
        return to_arviz(self._sample)

    @property
    def _bound(self) -> Likelihood:
        return self._sample.likelihood

    def _values(self, n: int) -> np.ndarray:
        return self._sample.theta[self._sample.thinned(n)]

    def _given_data(self) -> Mixture:
        return self._sample.mixture(200)

    def _summarised(self, quantity: MixtureQuantity, subject: Any = None) -> pd.DataFrame:
        return quantity.of_draws(self._theta_of(subject)[0][self._sample.thinned(1000)])

    def _theta_of(self, subject: Any, group: str | None = None) -> tuple[np.ndarray, str | None]:
        return self._sample.theta_of(subject, group)

    def _evaluate(self, node: Node, what: str, theta: np.ndarray, definitions: Any) -> np.ndarray:
        return self._sample.evaluate(node, what, theta, definitions)

    def _subject_table(self, statistic: Any) -> pd.DataFrame:
        return self._sample.subject_params(statistic)

    def _scores(self, times: Any, data: Any = None, n: int = 200) -> Scores:
        if data is not None:
            return new_scores(self._sample.likelihood, self._sample.theta[self._sample.thinned(n)], data, times)
        return self._nested.scores(times, n) if self._draws.nested else predictive.scores(self._sample, times, n)

    def _forecast(self, request: tuple[Any, Any, Any], level: float, n: int = 500) -> Forecast:
        if self._draws.nested:
            return self._nested.forecast(request, level)
        return mixed_forecast(self._sample.likelihood, self._sample.mixture(n), request, level)

    def _some_draws(self, subject: Any, group: str | None, n: int, seed: Any) -> tuple[np.ndarray, str | None]:
        theta, group = self._theta_of(subject, group)
        return theta[self._sample.thinned(n)], group

    def _to_save(self, data: bool) -> Draws:
        return replace(self._draws, remarks=remarks(self._sample)._replace(figures=None if data else self._figures))
