"""Where a chain is."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(eq=False)
class State:
    """Plain values only, so that a chain can move between workers and go on exactly as it would have."""

    full: np.ndarray  # see Population
    eta: np.ndarray  # (n_subject, n_effect) on the link scale
    rng: np.random.Generator
    warmup: int
    iteration: int = 0
    tuning: dict[str, Any] = field(default_factory=dict)

    def scale(self, key: str, initial: Any = 1.0) -> Any:
        """A step size that `adapt` tunes."""
        return self.tuning.setdefault(key, initial)

    def adapt(self, key: str, accepted: Any, target: float, largest: float = 100.0) -> None:
        """Robbins-Monro, during warm-up only: after it the sampler is fixed, and so exact."""
        if self.iteration < self.warmup:
            factor = np.exp((accepted - target) / (1 + self.iteration) ** 0.5)
            self.tuning[key] = np.clip(self.tuning[key] * factor, 1e-6, largest)

    def accept(self, log_ratio: Any) -> Any:
        """Metropolis' decision, for one ratio or for an array of them. NaN is a rejection."""
        return -self.rng.standard_exponential(np.shape(log_ratio)) < log_ratio
