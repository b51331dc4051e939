"""What a run leaves, and what every sampler's run shares."""

import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pysem.bayes.posterior.diagnostics import diagnostics
from pysem.objectives.ml import Likelihood
from pysem.runtime.arguments import generator

R_HAT_LIMIT = 1.01
_LONGEST = 20  # times the draws or the ESS that were asked for
WORTH_WORKERS = 8.0  # seconds; a shorter run is over before they have started


class LinearPriors(NamedTuple):
    """The parameters that belong to the latent field, and their normal priors; a flat one has no precision."""

    positions: np.ndarray
    mean: np.ndarray
    precision: np.ndarray


class HyperIntegral(NamedTuple):
    """INLA's integral over the hyperparameters."""

    linear: LinearPriors
    points: np.ndarray  # (n_point, n_free), the heaviest first; the field holds `linear` as changes from these
    weights: np.ndarray
    log_evidence: float  # NaN if a prior cannot be normalised
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


class Remarks(NamedTuple):
    """The words of a summary."""

    priors: list[str]  # one for each parameter
    notes: list[str]
    cautions: list[str]
    figures: dict[str, dict[str, float]] | None = None  # standardised values and the like, in a file that has no data


@dataclass(frozen=True, eq=False, kw_only=True)
class Draws:
    """Arrays start with (chain, draw)."""

    method: str  # "gibbs", "nuts", "levels", "augmented", "inla" or "prior"
    theta: np.ndarray
    eta: np.ndarray  # (..., n_subject, n_effect) on the link scale
    warmup: int
    planned: tuple[int, int]  # chains, and draws for each
    stats: dict[str, np.ndarray] = field(default_factory=dict)  # of NUTS
    states: np.ndarray | None = None  # (2, n_row, n_state) their means and sds in the input's rows, if they were drawn
    nested: HyperIntegral | None = None
    remarks: Remarks | None = None  # as they were when it was saved


class Chains(NamedTuple):
    """See Model.sample."""

    chains: int
    draws: int
    warmup: int
    seed: Any
    n_jobs: int | None
    progress: bool
    ess: int | None = None

    @property
    def most(self) -> int:
        """The draws that a chain may come to."""
        return self.draws if self.ess is None else _LONGEST * max(self.draws, self.ess)


def is_enough(theta: np.ndarray, ess: int) -> bool:
    """Whether each parameter that moves has this many effective draws, in bulk and tails, and its chains agree."""
    if theta.shape[0] * theta.shape[1] < ess:
        return False
    moving = (theta[..., j] for j in range(theta.shape[2]) if np.ptp(theta[..., j]) > 0)
    return all(min(bulk, tail) >= ess and r_hat <= R_HAT_LIMIT for bulk, tail, r_hat in map(diagnostics, moving))


def chain_seeds(likelihood: Likelihood, seed: Any, chains: int) -> list[np.random.Generator]:
    """With the data in the seed, two groups sampled from one seed still have independent draws, and can be compared."""
    data = [zlib.crc32(np.nan_to_num(term.rows.y).tobytes()) for term in likelihood.terms]
    return np.random.default_rng([int(generator(seed).integers(2**63)), *data]).spawn(chains)
