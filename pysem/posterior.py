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
from pysem.prediction.forecast import Forecast
from pysem.prediction.mixture import mixed_forecast
from pysem.prediction.scores import Scores
from pysem.report.document import Document
from pysem.report.figures import Figures
from pysem.report.posterior import posterior_document
from pysem.runtime.arguments import count, generator
from pysem.spec.parts import checked_level


class Posterior(Fitted[Draws]):
    """What `Model.sample()`, `Model.inla()` and `Model.sample_prior()` return.

    The label of a random effect stands for the median subject. Where a method takes `subject`, that is an id, or
    (group, id), whose own parameters are used instead.
    """

    @property
    def _draws(self) -> Draws:
        return self._record

    @cached_property
    def _sample(self) -> PosteriorSample:
        model, by_levels = self._model, self._draws.method == "levels"
        return PosteriorSample(model._structure, lambda: model._level_joint if by_levels else model._joint, self._draws)

    @cached_property
    def _nested(self) -> Approximation:
        return Approximation(self._sample)

    def summary(self) -> pd.DataFrame:
        """By label: mean, sd, quantiles and, if sampled, ESS and R-hat. It prints with the priors and any warnings."""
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

    def matrices(
        self,
        statistic: str | float = "mean",
        *,
        subject: Any = None,
        group: str | None = None,
        at: Mapping[str, float] | None = None,
    ) -> dict[str, pd.DataFrame]:
        """As `Fit.matrices`: cell by cell the "mean", the "sd", or a quantile such as 0.975."""
        return self._matrices(partial(statistic_of, statistic=statistic), subject, group, at)

    def estimates(self, standardized: bool = False) -> pd.DataFrame:
        """The parameters and the defined quantities, by name.

        Parameters
        ----------
        standardized : bool
            For a row for each path as it was written, as in `standardized()`.

        Returns
        -------
        DataFrame
            `estimate` is the median and `se` the sd; `lower` and `upper` hold 95% between them.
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

    def standardized(self, subject: Any = None, *, group: str | None = None) -> pd.DataFrame:
        """The paths as they were written, with all variances at 1.

        Parameters
        ----------
        subject : optional
            An id, for that subject's own. Where slopes or variances are random, the default is to standardise within
            each subject and draw, and to average over the subjects.
        group : str, optional
            One group alone.

        Returns
        -------
        DataFrame
            As from `Fit.standardized`, with medians, sds and quantiles.
        """
        return self._standardized(subject, group)

    def _uncertainty(self, cov: Any = None) -> OfDraws:
        return OfDraws(self._sample.theta, self._sample.eta)

    def population(self) -> pd.DataFrame:
        """As `Fit.population`, with the posterior mean, sd and quantiles of each quantity."""
        return self._sample.population_table()

    def scores(self, data: Any = None, *, times: Any = None, draws: int = 200) -> Scores:
        """As `Fit.scores`, with each subject's own parameters, mixed over this many `draws`."""
        return self._scores(times, data, count(draws, "draws"))

    def marginals(self, of: str = "states", *, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """After `inla()`: the mean, sd, lower, median and upper of the "states", "signals" or "fitted" values.

        A column's signal is C x + D u + intercept, and its fitted value is its expected value given that.
        """
        return self._nested.marginals(of, times, checked_level(level))

    def criteria(self) -> pd.Series:
        """DIC and WAIC with their effective parameters.

        After `sample()` the subjects are the units, with their effects integrated out. After `inla()` the observations
        are, and there are also the log marginal likelihood and log CPO.
        """
        return self._nested.criteria() if self._draws.nested else criteria(self._sample)

    def cpo(self) -> pd.DataFrame:
        """After `inla()`: the probability, or density, of each observation given all the others."""
        return self._nested.by_cell("cpo")

    def pit(self) -> pd.DataFrame:
        """After `inla()`: the probability, given all the others, of a value at most as large as each observation."""
        return self._nested.by_cell("pit")

    def forecast(
        self, steps: int | None = None, *, times: Any = None, inputs: Any = None, level: float = 0.95, draws: int = 500
    ) -> Forecast:
        """As `Fit.forecast`, with each subject's own parameters, mixed over this many `draws`."""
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
        """Posterior predictive data: as `Model.simulate`, at a random draw.

        draws: this many data sets, each at its own draw, under a first index level `draw`.
        new_subjects: draw them from the population, as when `subjects` is given. Otherwise each keeps its parameters.
        """
        sample, rng, size = self._sample, generator(seed), 1 if draws is None else count(draws, "draws")
        shape, new = (n, subjects, times, inputs), new_subjects or subjects is not None
        chosen = rng.choice(sample.n, size, replace=size > sample.n).tolist()
        frames = [predictive.replicate(sample, draw, shape, rng, states, keep_missing, new) for draw in chosen]
        return frames[0] if draws is None else pd.concat(frames, keys=range(size), names=["draw"])

    def bayes_factor(
        self, *hypotheses: str, other: "Posterior | None" = None, prior_draws: int = 20_000, seed: Any = 0
    ) -> pd.Series:
        """The evidence that inequalities such as "a > b" all hold: their posterior odds over their prior odds.

        With `other`, a posterior from independent data, write "a > other.a". Also gives `against_unconstrained`,
        both probabilities, and the Monte Carlo `relative_error`.
        """
        if other is not None and (not isinstance(other, Posterior) or other is self):
            raise SpecificationError("`other` must be another Posterior, from data of its own.")
        samples = [self._sample] if other is None else [self._sample, other._sample]
        return bayes_factor(samples, hypotheses, count(prior_draws, "prior_draws"), generator(seed))

    def to_arviz(self) -> Any:
        """The draws for ArviZ, with each subject's parameters, and its log-likelihood given those."""
        return to_arviz(self._sample)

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
