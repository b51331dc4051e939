"""States, forecasts, new data and impulse responses, with the uncertainty of the parameters in them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pysem.bayes.sample import Sample
from pysem.display import Tabular
from pysem.likelihood.subjects import Subjects
from pysem.series.dynamics import Dynamics
from pysem.series.forecast import Forecast, future_rows, predictions
from pysem.series.layout import input_layout
from pysem.series.moments import standard_deviation
from pysem.series.scores import need_raw_data
from pysem.series.simulate import simulate


@dataclass(frozen=True, slots=True, kw_only=True, eq=False, repr=False)
class PosteriorScores(Tabular):
    """The states of the input's rows, given all the data."""

    smoothed: pd.DataFrame
    smoothed_sd: pd.DataFrame

    def _title(self) -> str:
        return "Posterior means of the states:"

    def _table(self) -> pd.DataFrame:
        return self.smoothed


@dataclass(frozen=True, slots=True, kw_only=True, eq=False, repr=False)
class Bands(Tabular):
    """Tables by time, with columns (from, to). `draws` is (draw, time, column)."""

    mean: pd.DataFrame
    median: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    draws: np.ndarray
    level: float

    def _title(self) -> str:
        return f"Impulse responses with {100 * self.level:g}% bands"

    def _table(self) -> pd.DataFrame:
        parts = {
            (*pair, part): getattr(self, part)[pair] for pair in self.mean for part in ("median", "lower", "upper")
        }
        return pd.DataFrame(parts).rename_axis(columns=["from", "to", None])


def scores(sample: Sample) -> PosteriorScores:
    need_raw_data(sample.problem)
    terms = sample.subjects.terms
    layout, names = input_layout(sample.problem, terms), [term.latent.names for term in terms]
    means, sds = [], []
    for term, running in zip(terms, sample.draws.states, strict=True):
        blank = np.where(term.latent.unknown_states[:, term.latent.shown], np.nan, 0.0)
        means.append(blank + running.mean)
        sds.append(blank + standard_deviation(running.squares / max(running.n, 1)))
    return PosteriorScores(smoothed=layout.frame(means, names), smoothed_sd=layout.frame(sds, names))


@np.errstate(all="ignore")
def _mixture_quantile(means: np.ndarray, sds: np.ndarray, level: float) -> np.ndarray:
    """Of an even mixture of normal distributions along the first axis. It lies between those of the components."""
    own = means + ndtri(level) * sds
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(40):
        middle = 0.5 * (low + high)
        below = ndtr((middle - means) / sds).mean(axis=0) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.where(np.isfinite(own).all(axis=0), high, own.mean(axis=0))


def forecast(sample: Sample, request: tuple[Any, Any, Any], level: float, n: int) -> Forecast:
    """The mixture of the forecasts at n draws. `request` is (steps, times, inputs)."""
    terms, layout = future_rows(sample.problem, *request)
    terms, kept = [sample.subjects.attach(term) for term in terms], []
    for at in sample.thinned(n):
        frames = predictions(terms, layout, sample.population.vector(sample.theta[at], sample.eta[at]))
        kept.append([frame.to_numpy() for frame in frames])
    y, y_variance, x, x_variance = (np.array(part) for part in zip(*kept, strict=True))
    outputs, states = (partial(pd.DataFrame, index=frame.index, columns=frame.columns) for frame in frames[::2])
    lower, upper = (_mixture_quantile(y, standard_deviation(y_variance), 0.5 + side * level / 2) for side in (-1, 1))
    return Forecast(
        mean=outputs(y.mean(axis=0)),
        sd=outputs(standard_deviation(y_variance.mean(axis=0) + y.var(axis=0))),
        lower=outputs(lower),
        upper=outputs(upper),
        states=states(x.mean(axis=0)),
        states_sd=states(standard_deviation(x_variance.mean(axis=0) + x.var(axis=0))),
        level=level,
    )


def replicate(
    sample: Sample,
    at: int,
    shape: tuple[Any, ...],
    rng: np.random.Generator,
    states: bool,
    keep_missing: bool,
    new_subjects: bool,
) -> pd.DataFrame:
    """Data at one draw. Subjects of the real data keep their own parameters, unless `new_subjects`."""
    known = {} if new_subjects else {key: number for number, key in enumerate(sample.subjects.keys)}

    def effects(subjects: Subjects) -> np.ndarray:
        numbers = np.array([known.get(key, -1) for key in subjects.keys])
        if (numbers >= 0).all():
            return sample.eta[at, numbers]
        fresh = subjects.draw(sample.population.full(sample.theta[at]), rng)
        return np.where(numbers[:, None] >= 0, sample.eta[at, numbers], fresh)

    return simulate(sample.structure, sample.theta[at], shape, rng, states, keep_missing, effects)


def impulse_response(
    sample: Sample, subject: Any, group: str | None, at: Any, level: float, n: int, **options: Any
) -> Bands:
    """`options` are those of Dynamics.impulse_response."""
    if subject is not None:
        number = sample.number_of(subject if group is None or isinstance(subject, tuple) else (group, subject))
        subject = sample.subjects.keys[number]
        group = subject[0]
    thetas = sample.theta_of(subject)[sample.thinned(n)]
    frames = [Dynamics(sample.structure, theta, group, at).impulse_response(**options) for theta in thetas]
    draws = np.array([frame.to_numpy() for frame in frames])
    parts = draws.mean(axis=0), *np.quantile(draws, [0.5, 0.5 - level / 2, 0.5 + level / 2], axis=0)
    mean, median, lower, upper = (pd.DataFrame(part, frames[0].index, frames[0].columns) for part in parts)
    return Bands(mean=mean, median=median, lower=lower, upper=upper, draws=draws, level=level)
