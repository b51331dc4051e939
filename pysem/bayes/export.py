"""The draws as ArviZ data."""

from typing import Any

import numpy as np

from pysem.bayes.sample import Sample


def to_arviz(sample: Sample) -> Any:
    """An InferenceData under ArviZ 0.x, a DataTree under 1.x."""
    try:
        import arviz
    except ImportError:
        raise ImportError('to_arviz() needs ArviZ. Install it with: pip install "pysem-mx[bayes]"') from None
    draws, population, index = sample.draws, sample.population, sample.subjects.index
    posterior = {name: draws.theta[:, :, at].copy() for at, name in enumerate(sample.names)}
    effects = np.where(sample.subjects.members, population.natural(draws.eta), np.nan)
    own = {f"{label}[subject]": effects[..., at] for at, label in enumerate(population.labels)}
    groups: dict[str, Any] = {"posterior": posterior | own, "log_likelihood": {"data": draws.log_likelihood.copy()}}
    ids = [f"{group}: {name}" for group, name in index] if index.nlevels > 1 else list(index)
    names: dict[str, Any] = {"coords": {"subject": ids}, "dims": {name: ["subject"] for name in (*own, "data")}}
    return (
        arviz.from_dict(**groups, **names) if arviz.__version__.startswith("0.") else arviz.from_dict(groups, **names)
    )
