"""DIC and WAIC with the subjects as units, so that they judge how a model would predict a new subject."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pysem.bayes.posterior.sample import PosteriorSample
from pysem.errors import SpecificationError, warn
from pysem.objectives.levels import AFFORDABLE, LevelledLikelihood

Array = np.ndarray
_DRAWS, _FEWEST_DRAWS, _FEWEST_UNITS = 1000, 100, 10
_TROUBLED = 0.4  # the variance of a unit's log-likelihood, beyond which WAIC is known to be too low


def _by_unit(sample: PosteriorSample, centre: Array) -> tuple[Callable[[Array], Array], int]:
    """From the parameters to each independent unit's -2LL; and how many draws that can be had for."""
    subjects = sample.subjects
    if not sample.population.labels:
        return (
            lambda theta: (
                -2 * sum(subjects.log_likelihood(i, theta) for i in range(len(subjects.terms)))[subjects.has_data]
            ),
            _DRAWS,
        )  # type: ignore[index]
    likelihood = LevelledLikelihood(sample.likelihood, improper=False)
    hierarchy = likelihood.hierarchy
    stand_in, components = likelihood.near(centre[: hierarchy.size]).stand_in, hierarchy.integral.components
    kept = np.bincount(components, subjects.has_data) > 0

    def values(theta: Array, level: int = -1) -> Array:
        u = theta[: hierarchy.size]
        if hierarchy.exact:
            return np.bincount(components, hierarchy.evaluate(u, hierarchy.matched(u, stand_in, 0)).integrated.values)[
                kept
            ]
        return np.bincount(components, hierarchy.nodes(u, stand_in, level)[1])[kept]

    missed = values(centre, likelihood.level + 1) - values(
        centre
    )  # by the coarsest rule, which is much alike in all draws
    return lambda theta: values(theta) + missed, int(
        np.clip(2 * AFFORDABLE // hierarchy.matcher.cost(-1), _FEWEST_DRAWS, _DRAWS)
    )


def criteria(sample: PosteriorSample) -> pd.Series:
    """See Posterior.criteria."""
    if sample.draws.method == "prior":
        raise SpecificationError("Draws from the prior have no DIC or WAIC. Use sample() or inla().")
    centre = sample.theta.mean(axis=0)
    with np.errstate(all="ignore"):
        by_unit, n = _by_unit(sample, centre)
        deviances = np.array([by_unit(theta) for theta in sample.theta[sample.thinned(n)]])
        mean, plugged = deviances.sum(axis=1).mean(), by_unit(centre).sum()
    found = {"dic": 2 * mean - plugged, "p_dic": mean - plugged, "waic": np.nan, "p_waic": np.nan, "waic_se": np.nan}
    if (n_units := deviances.shape[1]) < _FEWEST_UNITS:
        warn(
            f"There is no WAIC, as the data have only {n_units} independent subject{'s' * (n_units > 1)} or cluster{'s' * (n_units > 1)}."
        )
        return pd.Series(found)
    penalty = 0.25 * deviances.var(axis=0, ddof=1)
    shares = 2 * (penalty - logsumexp(-0.5 * deviances, axis=0) + np.log(len(deviances)))
    if (troubled := int((penalty > max(_TROUBLED, 5 * np.median(penalty))).sum())) > 0:
        warn(
            f"{troubled} of {n_units} subjects sway the estimates so much that WAIC may be too low. Look at them with subject_params()."
        )
    return pd.Series(
        found | {"waic": shares.sum(), "p_waic": penalty.sum(), "waic_se": np.sqrt(n_units) * shares.std()}
    )
