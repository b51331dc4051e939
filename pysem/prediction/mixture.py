"""States and forecasts that are mixed over values of the parameters."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.families.predictive import Component
from pysem.models.base import GroupLikelihood
from pysem.models.latent_gaussian.states import moments_of
from pysem.models.linear.conditioning import future_component
from pysem.multilevel.subjects import Subjects
from pysem.objectives.ml import Likelihood
from pysem.prediction.forecast import Forecast, forecast_from, future_rows
from pysem.prediction.scores import Scores, scored_rows


class Mixture(NamedTuple):
    """Vectors as `Population.vector` gives them, and each subject's weights on them, which add up to 1."""

    subjects: Subjects
    vectors: Sequence[np.ndarray]
    weights: np.ndarray  # (n_vector, n_subject)

    def by_row(self, term: GroupLikelihood) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each vector with the weights (n_row, 1) of a term's rows."""
        numbers = self.subjects.numbers(term)
        return ((vector, weights[numbers, None]) for vector, weights in zip(self.vectors, self.weights, strict=True))


class Mixed(NamedTuple):
    states: tuple[np.ndarray, np.ndarray]
    outputs: tuple[np.ndarray, np.ndarray]


def _mixed(kind: str) -> Any:
    @np.errstate(all="ignore")
    def compute(self: "MixedMoments") -> Mixed:
        origin, sums = None, list[Any]([0.0] * 4)
        for vector, weight in self._mixtures[kind].by_row(self.term):
            moments = moments_of(self.term, vector)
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
        return Mixed((origin[0] + x, squares - x[:, :, None] * x[:, None, :]), (origin[1] + y, y_squares - y * y))

    return cached_property(compute)


class MixedMoments:
    """What Scores needs of StateMoments, with each kind of moment over a mixture of its own."""

    def __init__(self, term: GroupLikelihood, mixtures: Mapping[str, Mixture]) -> None:
        self.term, self.latent, self._mixtures = term, term.latent, mixtures

    predicted, filtered, smoothed = _mixed("predicted"), _mixed("filtered"), _mixed("smoothed")

    def shown(self, mixed: Mixed) -> tuple[np.ndarray, np.ndarray]:
        return mixed.states

    def outputs(self, mixed: Mixed) -> tuple[np.ndarray, np.ndarray]:
        return mixed.outputs


def mixed_scores(likelihood: Likelihood, times: Any, smoothed: Mixture, others: Mixture) -> Scores:
    """For the input's rows or, if given, at `times`."""
    terms, layout = scored_rows(likelihood, times)
    mixtures = {"predicted": others, "filtered": others, "smoothed": smoothed}
    return Scores([MixedMoments(smoothed.subjects.attach(term), mixtures) for term in terms], layout)


def mixed_forecast(likelihood: Likelihood, mixture: Mixture, request: tuple[Any, Any, Any], level: float) -> Forecast:
    """`request` is (steps, times, inputs)."""

    def components(term: GroupLikelihood) -> Iterator[Component]:
        for vector, weight in mixture.by_row(term):
            yield future_component(term, vector, weight)

    terms, layout = future_rows(likelihood, *request)
    return forecast_from(terms, layout, [components(mixture.subjects.attach(term)) for term in terms], level)
