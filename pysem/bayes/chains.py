"""Run chains side by side, in stretches. A chain's draws do not depend on which process runs which stretch."""

import time
import uuid
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from pysem.bayes.gibbs import Gibbs
from pysem.bayes.state import State
from pysem.errors import SpecificationError, quietly, warn
from pysem.likelihood.problem import Problem
from pysem.likelihood.structure import Structure
from pysem.series.moments import StateMoments
from pysem.series.simulate import generator
from pysem.spec.tree import Tree

_STRETCH = 100  # sweeps
_SMOOTH_EVERY = 10  # a term whose states are not drawn is smoothed at every so many draws
_WORTH_WORKERS = 8.0  # seconds; a shorter run is over before they have started


class Running(NamedTuple):
    """The count, mean and sum of squared deviations of some arrays so far."""

    n: int = 0
    mean: Any = 0.0
    squares: Any = 0.0

    def joined(self, other: "Running") -> "Running":
        if not other.n:
            return self
        n, gap = self.n + other.n, other.mean - self.mean
        return Running(
            n, self.mean + gap * (other.n / n), self.squares + other.squares + gap * gap * (self.n * other.n / n)
        )


class Stretch(NamedTuple):
    """The kept draws of one chain's stretch, and where that leaves it."""

    state: State
    theta: np.ndarray
    eta: np.ndarray
    log_likelihood: np.ndarray
    states: list[Running]  # for each term


@dataclass(frozen=True, eq=False, kw_only=True)
class Draws:
    """Arrays start with (chain, draw)."""

    theta: np.ndarray
    eta: np.ndarray  # (..., n_subject, n_effect) on the link scale
    log_likelihood: np.ndarray  # (..., n_subject) given the subject's parameters
    states: list[Running]  # for each term, (n_row, n_shown)
    warmup: int
    planned: int  # draws for each chain


def _advance(sampler: Gibbs, state: State, sweeps: int) -> Stretch:
    from threadpoolctl import threadpool_limits

    terms, population = sampler.subjects.terms, sampler.population
    kept, running = [], [Running() for _ in terms]
    with threadpool_limits(1):  # BLAS rounds differently on more threads
        for _ in range(sweeps):
            draw = sampler.sweep(state)
            if (number := state.iteration - 1 - state.warmup) < 0:
                continue
            kept.append(draw[:3])
            for at, (term, x) in enumerate(zip(terms, draw.states, strict=True)):
                if x is not None:
                    running[at] = running[at].joined(Running(1, x[:, term.latent.shown]))
                elif (
                    number % _SMOOTH_EVERY == 0 and len(term.latent.shown) and term.rows.table.options._moments is None
                ):
                    moments = StateMoments(term, population.vector(draw.theta, draw.eta))
                    mean, cov = moments.shown(moments.smoothed)
                    running[at] = running[at].joined(Running(1, mean, np.diagonal(cov, axis1=1, axis2=2)))
    theta, eta, log_likelihood = (np.array([draw[at] for draw in kept]) for at in range(3))
    return Stretch(state, theta, eta, log_likelihood, running)


_in_worker: dict[str, Gibbs] = {}  # the sampler of the latest run, so that it is built once in each process


def _advance_in_worker(run: str, tree: Tree, state: State, sweeps: int) -> Stretch:
    if run not in _in_worker:
        _in_worker.clear()
        with quietly():
            _in_worker[run] = Gibbs(Problem(Structure(tree)))
    return _advance(_in_worker[run], state, sweeps)


def _rounds(sampler: Gibbs, states: list[State], total: int, n_jobs: int | None) -> Iterator[list[Stretch]]:
    """A stretch of every chain at a time. The first is run here, which compiles the kernels for the workers too."""
    from joblib import Parallel, cpu_count, delayed

    run, workers = uuid.uuid4().hex, 1
    for done in range(0, total, _STRETCH):
        sweeps = min(_STRETCH, total - done)
        if workers == 1:
            stretches = []
            for state in states:
                began = time.perf_counter()
                stretches.append(_advance(sampler, state, sweeps))
            remaining = (time.perf_counter() - began) * len(states) * (total - done - sweeps) / sweeps
            automatic = min(len(states), cpu_count()) if remaining > _WORTH_WORKERS else 1
            workers = automatic if n_jobs is None else n_jobs
        else:
            tasks = (
                delayed(_advance_in_worker)(run, sampler.problem.structure.tree, state, sweeps) for state in states
            )
            stretches = Parallel(n_jobs=workers, max_nbytes=None)(tasks)
        states = [stretch.state for stretch in stretches]
        yield stretches


def run_chains(
    sampler: Gibbs, chains: int, draws: int, warmup: int, seed: Any, n_jobs: int | None, progress: bool
) -> Draws:
    """After Ctrl-C, the draws so far."""
    from tqdm.auto import tqdm

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise SpecificationError(f"`n_jobs` must be a number of workers, or -1 for every core, not {n_jobs!r}.")
    # With the data in the seed, two groups sampled from one seed still have independent draws, and can be compared.
    data = [zlib.crc32(np.nan_to_num(term.rows.y).tobytes()) for term in sampler.problem.terms]
    seeds = np.random.default_rng([int(generator(seed).integers(2**63)), *data]).spawn(chains)
    states, n = [sampler.start(rng, warmup) for rng in seeds], sampler.subjects.n
    theta, log_likelihood = np.empty((chains, draws, sampler.population.n_free)), np.empty((chains, draws, n))
    eta = np.empty((chains, draws, *states[0].eta.shape))
    kept, running = 0, [Running() for _ in sampler.subjects.terms]
    try:
        with tqdm(total=chains * (warmup + draws), disable=not progress, leave=False, unit="draw") as bar:
            for stretches in _rounds(sampler, states, warmup + draws, n_jobs):
                new, merged = slice(kept, kept + len(stretches[0].theta)), running
                for chain, stretch in enumerate(stretches if new.stop > kept else ()):
                    theta[chain, new], eta[chain, new], log_likelihood[chain, new] = stretch[1:4]
                    merged = [total.joined(part) for total, part in zip(merged, stretch.states, strict=True)]
                kept, running = new.stop, merged
                bar.update(chains * stretches[0].state.iteration - bar.n)
    except KeyboardInterrupt:
        if not kept:
            raise
        warn(f"Sampling was interrupted after {kept} of {draws} draws in each chain. These are the draws so far.")
    return Draws(
        theta=theta[:, :kept],
        eta=eta[:, :kept],
        log_likelihood=log_likelihood[:, :kept],
        states=running,
        warmup=warmup,
        planned=draws,
    )
