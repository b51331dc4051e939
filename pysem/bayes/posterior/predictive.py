"""States and new data, with the uncertainty of the parameters in them."""

from typing import Any

import numpy as np
import pandas as pd

from pysem.bayes.posterior.sample import PosteriorSample
from pysem.multilevel.subjects import Subjects
from pysem.prediction.mixture import mixed_scores
from pysem.prediction.scores import Scores
from pysem.prediction.simulate import simulate


def scores(sample: PosteriorSample, times: Any, n: int) -> Scores:
    """Mixed over n draws. States that were drawn while sampling give the smoothed ones from all the draws."""
    out = mixed_scores(sample.likelihood, times, mixture := sample.mixture(n), mixture)
    if times is None and sample.draws.states is not None:
        out._set_smoothed(*sample.draws.states)
    return out


def replicate(
    sample: PosteriorSample,
    draw: int,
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
            return sample.eta[draw, numbers]
        fresh = subjects.draw(sample.population.full(sample.theta[draw]), rng)
        return np.where(numbers[:, None] >= 0, sample.eta[draw, numbers], fresh)

    return simulate(sample.structure, sample.theta[draw], shape, rng, states, keep_missing, effects)
