"""The draws as ArviZ data."""

from typing import Any

import numpy as np

from pysem.bayes.posterior.sample import PosteriorSample
from pysem.runtime.extras import optional


def to_arviz(sample: PosteriorSample) -> Any:
    """An InferenceData under ArviZ 0.x, a DataTree under 1.x."""
    arviz = optional("arviz", "bayes", "to_arviz()")
    draws, population, index = sample.draws, sample.population, sample.subjects.index
    posterior = {name: draws.theta[:, :, i].copy() for i, name in enumerate(sample.names)}
    effects = np.where(sample.subjects.members, population.natural(draws.eta), np.nan)
    by_subject = {f"{label}[subject]": effects[..., j] for j, label in enumerate(population.labels)}
    groups: dict[str, Any] = {"prior" if draws.method == "prior" else "posterior": posterior | by_subject}
    if draws.method in ("gibbs", "nuts", "levels", "augmented"):
        vectors, terms = map(sample.subjects.vector, sample.theta, sample.eta), range(len(sample.subjects.terms))
        shares = [sum(sample.subjects.log_likelihood(term, vector) for term in terms) for vector in vectors]
        groups["log_likelihood"] = {"data": np.array(shares).reshape(*draws.theta.shape[:2], -1)}
        groups |= {"sample_stats": draws.stats} if draws.stats else {}
    ids = [f"{group}: {name}" for group, name in index] if index.nlevels > 1 else list(index)
    names: dict[str, Any] = {"coords": {"subject": ids}, "dims": {name: ["subject"] for name in (*by_subject, "data")}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **names)
    return arviz.from_dict(groups, **names)
