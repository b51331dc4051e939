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

    def by_subject(theta: Array) -> Array:
        shares = -2 * np.sum([subjects.log_likelihood(i, theta) for i in range(len(subjects.terms))], axis=0)
        return shares.sum(keepdims=True) if any(t.dependent for t in subjects.terms) else shares[subjects.has_data]

    if not sample.population.labels:
        return by_subject, _DRAWS
    likelihood = LevelledLikelihood(sample.likelihood, improper=False)
    hierarchy = likelihood.hierarchy
    stand_in, components = likelihood.near(centre[: hierarchy.size]).stand_in, hierarchy.integral.components
    kept = np.bincount(components, subjects.has_data) > 0

    def values(theta: Array, level: int = -1) -> Array:
        u = theta[: hierarchy.size]
        if hierarchy.exact:
            shares = hierarchy.evaluate(u, hierarchy.matched(u, stand_in, 0)).integrated.values
        else:
            shares = hierarchy.nodes(u, stand_in, level)[1]
        return np.bincount(components, shares)[kept]

    # What the coarsest rule misses is much alike in all draws.
    missed = values(centre, likelihood.level + 1) - values(centre)
    n = int(np.clip(2 * AFFORDABLE // hierarchy.matcher.cost(-1), _FEWEST_DRAWS, _DRAWS))
    return lambda theta: values(theta) + missed, n


def criteria(sample: PosteriorSample) -> pd.Series:
    """See Posterior.criteria."""
    if sample.draws.method == "prior":
        raise SpecificationError("Draws from the prior have no DIC or WAIC. Use sample() or inla().")
    centre = sample.theta.mean(axis=0)
    with np.errstate(all="ignore"):
        by_unit, n = _by_unit(sample, centre)
        deviances = np.array([by_unit(theta) for theta in sample.theta[sample.thinned(n)]])
        # A skewed posterior's mean may lie where no draw does, and the medians of a covariance matrix may not be one.
        plugged = np.nanmin([by_unit(point).sum() for point in (centre, np.median(sample.theta, axis=0))])
        mean = deviances.sum(axis=1).mean()
    found = {"dic": 2 * mean - plugged, "p_dic": mean - plugged, "waic": np.nan, "p_waic": np.nan, "waic_se": np.nan}
    if (n_units := deviances.shape[1]) < _FEWEST_UNITS:
        warn(
            f"There is no WAIC, which needs {_FEWEST_UNITS} independent subjects or clusters; these data have "
            f"{n_units}. If the rows are independent, give a column that numbers them as `subject`."
        )
        return pd.Series(found)
    penalty = 0.25 * deviances.var(axis=0, ddof=1)
    shares = 2 * (penalty - logsumexp(-0.5 * deviances, axis=0) + np.log(len(deviances)))
    if (troubled := int((penalty > max(_TROUBLED, 5 * np.median(penalty))).sum())) > 0:
        warn(
            f"{troubled} of {n_units} subjects sway the estimates so much that WAIC may be too low. "
            "Look at them with subject_params()."
        )
    return pd.Series(
        found | {"waic": shares.sum(), "p_waic": penalty.sum(), "waic_se": np.sqrt(n_units) * shares.std()}
    )
