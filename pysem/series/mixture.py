"""States and forecasts that are mixed over values of the parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pysem.likelihood.problem import Problem
from pysem.likelihood.subjects import Subjects
from pysem.likelihood.term import Term
from pysem.series.forecast import Forecast, future_rows, predictions
from pysem.series.moments import StateMoments, standard_deviation
from pysem.series.scores import Scores, scored_rows


class Mixture(NamedTuple):
    """Vectors as `Population.vector` gives them, and each subject's weights on them, which add up to 1."""

    subjects: Subjects
    vectors: Sequence[np.ndarray]
    weights: np.ndarray  # (n_vector, n_subject)

    def by_row(self, term: Term) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each vector with the weights (n_row, 1) of a term's rows."""
        numbers = self.subjects.numbers(term)
        return ((vector, weights[numbers, None]) for vector, weights in zip(self.vectors, self.weights, strict=True))


class _Mixed(NamedTuple):
    states: tuple[np.ndarray, np.ndarray]
    outputs: tuple[np.ndarray, np.ndarray]


def _mixed(kind: str) -> Any:
    @np.errstate(all="ignore")
    def compute(self: "MixedMoments") -> _Mixed:
        origin, sums = None, list[Any]([0.0] * 4)
        for vector, weight in self._mixtures[kind].by_row(self.term):
            moments = StateMoments(self.term, vector)
            (x, cov), (y, variance) = moments.shown(getattr(moments, kind)), moments.outputs(getattr(moments, kind))
            origin = origin or (x, y)  # squares are taken around the first means, so that they keep their digits
            x, y = x - origin[0], y - origin[1]
            parts = x, cov + x[:, :, None] * x[:, None, :], y, variance + y * y
            sums = [
                total + np.where(weight.T > 0, weight.T * part.T, 0.0).T
                for total, part in zip(sums, parts, strict=True)
            ]
        assert origin is not None
        x, squares, y, y_squares = map(np.asarray, sums)
        return _Mixed((origin[0] + x, squares - x[:, :, None] * x[:, None, :]), (origin[1] + y, y_squares - y * y))

    return cached_property(compute)


class MixedMoments:
    """What Scores needs of StateMoments, with each kind of moment over a mixture of its own."""

    def __init__(self, term: Term, mixtures: Mapping[str, Mixture]) -> None:
        self.term, self.latent, self._mixtures = term, term.latent, mixtures

    predicted, filtered, smoothed = _mixed("predicted"), _mixed("filtered"), _mixed("smoothed")

    def shown(self, mixed: _Mixed) -> tuple[np.ndarray, np.ndarray]:
        return mixed.states

    def outputs(self, mixed: _Mixed) -> tuple[np.ndarray, np.ndarray]:
        return mixed.outputs


def mixed_scores(problem: Problem, times: Any, smoothed: Mixture, others: Mixture) -> Scores:
    """For the input's rows or, if given, at `times`."""
    terms, layout = scored_rows(problem, times)
    mixtures = {"predicted": others, "filtered": others, "smoothed": smoothed}
    return Scores([MixedMoments(smoothed.subjects.attach(term), mixtures) for term in terms], layout)


@np.errstate(all="ignore")
def _quantile(means: np.ndarray, sds: np.ndarray, mean: Callable[[np.ndarray], np.ndarray], level: float) -> np.ndarray:
    """Of a mixture of normal distributions along the first axis. It lies between those of the components."""
    own = means + ndtri(level) * sds
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(45):
        middle = 0.5 * (low + high)
        below = mean(ndtr((middle - means) / sds)) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.where(np.isfinite(own).all(axis=0), high, own.mean(axis=0))


def mixed_forecast(problem: Problem, mixture: Mixture, request: tuple[Any, Any, Any], level: float) -> Forecast:
    """`request` is (steps, times, inputs)."""
    terms, layout = future_rows(problem, *request)
    numbers = layout.array([mixture.subjects.numbers(term)[:, None] for term in terms], [[""]] * len(terms))[0]
    terms, weights = [mixture.subjects.attach(term) for term in terms], mixture.weights[:, numbers.astype(int)]
    frames = [predictions(terms, layout, vector) for vector in mixture.vectors]
    y, y_variance, x, x_variance = (np.array(part) for part in zip(*frames, strict=True))
    outputs, states = (partial(pd.DataFrame, index=frame.index, columns=frame.columns) for frame in frames[0][::2])

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.where(weights > 0, values, 0.0) * weights).sum(axis=0)

    lower, upper = (_quantile(y, standard_deviation(y_variance), mean, 0.5 + side * level / 2) for side in (-1, 1))
    return Forecast(
        mean=outputs(mean(y)),
        sd=outputs(standard_deviation(mean(y_variance + (y - mean(y)) ** 2))),
        lower=outputs(lower),
        upper=outputs(upper),
        states=states(mean(x)),
        states_sd=states(standard_deviation(mean(x_variance + (x - mean(x)) ** 2))),
        level=level,
    )
