"""The result of sampling. Every method delegates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from pysem.bayes.draws import Draws
from pysem.bayes.inla.approximation import Approximation
from pysem.bayes.posterior import predictive
from pysem.bayes.posterior.evidence import bayes_factor
from pysem.bayes.posterior.export import to_arviz
from pysem.bayes.posterior.sample import PosteriorSample, statistic_of
from pysem.bayes.posterior.summary import remarks, summary
from pysem.errors import SpecificationError
from pysem.prediction.bands import Bands, bands, named_matrices
from pysem.prediction.forecast import Forecast
from pysem.prediction.mixture import mixed_forecast
from pysem.prediction.requests import count
from pysem.prediction.scores import Scores
from pysem.prediction.simulate import generator
from pysem.spec.parts import checked_level
from pysem.storage.saving import save


class Posterior:
    """What `Model.sample()`, `Model.inla()` and `Model.sample_prior()` return.

    The label of a random effect stands for the median subject. Where a method takes `subject`, that is an id, or
    (group, id), whose own parameters are used instead.
    """

    def __init__(self, model: Any, draws: Draws) -> None:
        self._model, self._draws = model, draws

    def __getstate__(self) -> dict[str, Any]:
        return {"_model": self._model, "_draws": self._draws}

    @cached_property
    def _sample(self) -> PosteriorSample:
        return PosteriorSample(self._model._structure, lambda: self._model._joint, self._draws)

    @cached_property
    def _nested(self) -> Approximation:
        return Approximation(self._sample)

    @property
    def model(self) -> Any:
        """The Model that was sampled."""
        return self._model

    def summary(self) -> pd.DataFrame:
        """By label: mean, sd, quantiles and, if sampled, ESS and R-hat. It prints with the priors and any warnings."""
        return summary(self._sample)

    def eval(self, expr: Any, *, subject: Any = None, at: Mapping[str, float] | None = None) -> np.ndarray:
        """An expression at every draw, chain after chain: (draw, row, column). `at` sets definition variables."""
        sample = self._sample
        node, what = sample.structure.resolver.text(expr, "an expression"), repr(str(getattr(expr, "name", expr)))
        return sample.evaluate(node, what, sample.theta_of(subject)[0], {} if at is None else at)

    def matrices(
        self,
        statistic: str | float = "mean",
        *,
        subject: Any = None,
        group: str | None = None,
        at: Mapping[str, float] | None = None,
    ) -> dict[str, pd.DataFrame]:
        """As `Fit.matrices`: cell by cell the "mean", the "sd", or a quantile such as 0.975."""
        sample, (theta, group) = self._sample, self._sample.theta_of(subject, group)
        return named_matrices(
            sample.structure,
            group,
            at,
            lambda node, what: statistic_of(sample.evaluate(node, what, theta, at), statistic),
        )

    def subject_params(self, statistic: str | float = "mean") -> pd.DataFrame:
        """A row per subject, a column per random effect: the "mean", the "sd", or a quantile such as 0.975."""
        return self._sample.subject_params(statistic)

    def population(self) -> pd.DataFrame:
        """As `Fit.population`, with the posterior mean, sd and quantiles of each quantity."""
        return self._sample.population_table()

    def scores(self, *, times: Any = None, draws: int = 200) -> Scores:
        """As `Fit.scores`, with each subject's own parameters, mixed over this many `draws`."""
        n = count(draws, "draws")
        return self._nested.scores(times, n) if self._draws.nested else predictive.scores(self._sample, times, n)

    def marginals(self, of: str = "states", *, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """After `inla()`: the mean, sd, lower, median and upper of the "states", "signals" or "fitted" values.

        A column's signal is C x + D u + intercept, and its fitted value is its expected value given that.
        """
        return self._nested.marginals(of, times, checked_level(level))

    def criteria(self) -> pd.Series:
        """After `inla()`: the log marginal likelihood, DIC and WAIC with their effective parameters, and log CPO."""
        return self._nested.criteria()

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
        if self._draws.nested:
            return self._nested.forecast((steps, times, inputs), checked_level(level))
        mixture = self._sample.mixture(count(draws, "draws"))
        return mixed_forecast(self._sample.likelihood, mixture, (steps, times, inputs), checked_level(level))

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
    ) -> Bands:
        """As `Dynamics.impulse_response` at this many `draws`, with pointwise bands."""
        read = methodcaller("impulse_response", times, shock=shock, observed=observed)
        return self._bands(read, subject, group, at, level, draws)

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
    ) -> Bands:
        """As `Dynamics.lagged_effects` at this many `draws`, with pointwise bands."""
        read = methodcaller("lagged_effects", intervals, standardized=standardized)
        return self._bands(read, subject, group, at, level, draws)

    def _bands(self, read: Any, subject: Any, group: str | None, definitions: Any, level: float, draws: int) -> Bands:
        sample, (theta, group) = self._sample, self._sample.theta_of(subject, group)
        thetas = theta[sample.thinned(count(draws, "draws"))]
        return bands(sample.structure, thetas, group, definitions, checked_level(level), read)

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

    def save(self, path: Any, *, data: bool = True) -> None:
        """Write the posterior to a file, for `ps.load`. Without its `data` it keeps its draws and its summary."""
        draws = replace(self._draws, remarks=remarks(self._sample))
        save(path, self._model._tree, data, draws, lambda: self._model._fingerprint)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return summary(self._sample)._repr_html_()
