"""Shares, transition probabilities and dwell times as functions of the parameters, with their uncertainty."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
from scipy.special import expit, logit, ndtri

from pysem.autodiff.finite_differences import differences
from pysem.errors import SpecificationError
from pysem.inference.solution import Solution
from pysem.objectives.ml import Likelihood
from pysem.spec.parts import checked_number

Array = np.ndarray
_EDGE = 1e-5  # a probability this near 0 or 1 has no standard error


class MixtureQuantity(NamedTuple):
    """Its intervals are symmetric on the scale of a logit if it `is_probability`, and else of a logarithm."""

    function: Callable[[Array], Array]  # to a vector
    index: pd.Index
    is_probability: bool = True

    def of_draws(self, thetas: Array) -> pd.DataFrame:
        """Medians, as in `Posterior.estimates`; but means of probabilities, which then add up."""
        values = np.array([self.function(theta) for theta in thetas])
        centre = values.mean(axis=0) if self.is_probability else np.median(values, axis=0)
        lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
        return pd.DataFrame({"estimate": centre, "se": values.std(axis=0), "lower": lower, "upper": upper}, self.index)

    @np.errstate(all="ignore")
    def of_fit(self, solution: Solution) -> pd.DataFrame:
        """By the delta method. A parameter that is held at a limit counts as fixed."""
        theta, curvature = solution.theta, solution.estimate.optimum.curvature
        value, se = self.function(theta), np.array(np.nan)
        if curvature is not None:
            steps = np.minimum(1e-4 / curvature.scale, 1e-4 * np.abs(theta).clip(1)) * ~curvature.at_bound
            jacobian = np.nan_to_num(differences(self.function, theta, np.diag(steps), value).first.T / steps)
            se = np.sqrt(np.diag(solution.covariance(jacobian)).clip(0))
        if self.is_probability:
            se = np.where(np.minimum(value, 1 - value) < _EDGE, np.nan, se)
            ends = [expit(logit(value) + z * se / (value * (1 - value))) for z in ndtri([0.025, 0.975])]
        else:
            ends = [value * np.exp(z * se / value) for z in ndtri([0.025, 0.975])]
        return pd.DataFrame({"estimate": value, "se": se, "lower": ends[0], "upper": ends[1]}, self.index)


def _generator(structure: Any, given: Any, likelihood: Callable[[], Likelihood]) -> Callable[[Array], Array]:
    """A predictor that is not `given` is at its mean."""
    node, values = structure.forms[0].chain.generator, dict(structure.checked_at(given))
    for name in node.columns - values.keys():
        values[name] = np.concatenate([t.rows.columns[name][t.has_data] for t in list[Any](likelihood().terms)]).mean()
    return structure.function(node, "The transitions", values)


def transitions(structure: Any, interval: Any, at: Mapping[str, float] | None, likelihood: Any) -> MixtureQuantity:
    generator, length, names = (
        _generator(structure, at, likelihood),
        checked_number(interval, "`interval`"),
        structure.names,
    )
    if length < 0 or (length % 1 and not structure.forms[0].continuous):
        raise SpecificationError(
            f"`interval` is a length of time, and in discrete time a whole number, not {interval!r}."
        )

    def function(theta: Array) -> Array:
        if structure.forms[0].continuous:
            return scipy.linalg.expm(length * generator(theta)).ravel()
        return np.linalg.matrix_power(np.eye(len(names)) + generator(theta), int(length)).ravel()

    return MixtureQuantity(function, pd.MultiIndex.from_product([names, names], names=["from", "to"]))


def dwell_times(structure: Any, at: Mapping[str, float] | None, likelihood: Any) -> MixtureQuantity:
    generator = _generator(structure, at, likelihood)
    return MixtureQuantity(
        lambda theta: 1 / np.abs(np.diag(generator(theta))), pd.Index(structure.names, name="regime"), False
    )
