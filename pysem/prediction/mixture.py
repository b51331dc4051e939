"""States and forecasts that are mixed over values of the parameters."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pysem.families.predictive import Component
from pysem.multilevel.subjects import Subjects
from pysem.objectives.ml import Likelihood
from pysem.prediction.forecast import Forecast, forecast_from, future_rows
from pysem.prediction.scores import Scores, scored_rows
from pysem.protocols import StateEstimates, StateInference


class Mixture(NamedTuple):
    """Vectors as `Population.vector` gives them, and each subject's weights on them, which add up to 1."""

    subjects: Subjects
    vectors: Sequence[np.ndarray]
    weights: np.ndarray  # (n_vector, n_subject)

    def mean(self) -> np.ndarray:
        """A vector with each subject's mean effects, and the mean of the other parameters."""
        vectors, n = np.array(self.vectors), self.subjects.population.n_free
        effects = np.einsum("vn,vne->ne", self.weights, vectors[:, n:].reshape(*self.weights.shape, -1))
        return np.append(self.weights.mean(axis=1) @ vectors[:, :n], effects)

    def by_row(self, term: StateInference) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each vector with the weights (n_row, 1) of a term's rows."""
        numbers = self.subjects.numbers(term)
        return ((vector, weights[numbers, None]) for vector, weights in zip(self.vectors, self.weights, strict=True))


class Mixed(NamedTuple):
    states: tuple[np.ndarray, np.ndarray]
    outputs: tuple[np.ndarray, np.ndarray]


@np.errstate(all="ignore")
def _mix(parts: Iterable[tuple[StateEstimates, np.ndarray]], kind: str) -> Mixed:
    origin, sums = None, list[Any]([0.0] * 4)
    for estimates, weight in parts:
        (x, cov), (y, variance) = estimates.states(kind), estimates.outputs(kind)
        origin = origin or (x, y)  # squares are taken around the first means, so that they keep their digits
        x, y = x - origin[0], y - origin[1]
        moments = x, cov + x[:, :, None] * x[:, None, :], y, variance + y * y
        weighted = (np.where(weight.T > 0, weight.T * part.T, 0.0).T for part in moments)
        sums = [so_far + part for so_far, part in zip(sums, weighted, strict=True)]
    assert origin is not None
    x, squares, y, y_squares = map(np.asarray, sums)
    return Mixed((origin[0] + x, squares - x[:, :, None] * x[:, None, :]), (origin[1] + y, y_squares - y * y))


class MixedEstimates(StateEstimates):
    """`parts` gives a kind's components, each with the weights (n_row, 1) of the rows."""

    def __init__(self, parts: Callable[[str], Iterable[tuple[StateEstimates, np.ndarray]]]) -> None:
        self._parts, self._found = parts, dict[str, Mixed]()

    @staticmethod
    def over(term: StateInference, mixtures: Mapping[str, Mixture]) -> "MixedEstimates":
        """Each kind is over a mixture of its own. `term` has the subjects' effects."""
        return MixedEstimates(lambda kind: ((term.estimate_states(x), w) for x, w in mixtures[kind].by_row(term)))

    def mix(self, kind: str) -> Mixed:
        if kind not in self._found:
            self._found[kind] = _mix(self._parts(kind), kind)
        return self._found[kind]

    def states(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        return self.mix(kind).states

    def outputs(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        return self.mix(kind).outputs


def mixed_scores(likelihood: Likelihood, times: Any, smoothed: Mixture, others: Mixture) -> Scores:
    """For the input's rows or, if given, at `times`."""
    terms, layout = scored_rows(likelihood, times)
    mixtures = {"predicted": others, "filtered": others, "smoothed": smoothed}
    return Scores(terms, [MixedEstimates.over(smoothed.subjects.attach(term), mixtures) for term in terms], layout)


def mixed_forecast(likelihood: Likelihood, mixture: Mixture, request: tuple[Any, Any, Any], level: float) -> Forecast:
    """`request` is (steps, times, inputs)."""

    def components(term: StateInference) -> Iterator[Component]:
        for vector, weight in mixture.by_row(term):
            yield from term.forecast(vector, weight)

    terms, layout = future_rows(likelihood, *request)
    return forecast_from(terms, layout, [components(mixture.subjects.attach(term)) for term in terms], level)
