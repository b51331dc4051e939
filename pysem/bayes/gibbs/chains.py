"""Run Gibbs chains side by side, in stretches. Their draws do not depend on which process runs which stretch."""

import copy
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pysem.bayes.draws import WORTH_WORKERS, Chains, Draws, chain_seeds, is_enough
from pysem.bayes.gibbs.sampler import Gibbs
from pysem.bayes.gibbs.state import State
from pysem.bayes.joint import Portable
from pysem.errors import warn
from pysem.prediction.layout import input_layout
from pysem.protocols import LinearSeries, offering
from pysem.runtime.progress import progress_bar
from pysem.runtime.threads import one_thread
from pysem.runtime.workers import in_workers

_STRETCH = 100  # sweeps


class Running(NamedTuple):
    """The count, mean and sum of squared deviations of some arrays so far."""

    n: int = 0
    mean: Any = 0.0
    squares: Any = 0.0

    def joined(self, other: "Running") -> "Running":
        if not other.n:
            return self
        n, gap = self.n + other.n, other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * (self.n * other.n / n)
        return Running(n, self.mean + gap * (other.n / n), squares)


class Stretch(NamedTuple):
    """The kept draws of one chain's stretch, and where that leaves it."""

    state: State
    theta: np.ndarray
    eta: np.ndarray
    states: list[Running]  # for each term


def _advance(sampler: Gibbs, state: State, sweeps: int) -> Stretch:
    kept, running = [], [Running() for _ in sampler.subjects.terms]
    with one_thread():
        for _ in range(sweeps):
            draw = sampler.sweep(state)
            if state.iteration <= state.warmup:
                continue
            kept.append(draw[:2])
            for i, x in enumerate(draw.states):
                if x is not None:
                    running[i] = running[i].joined(Running(1, x))
    theta, eta = (np.array([draw[i] for draw in kept]) for i in range(2))
    return Stretch(state, theta, eta, running)


_in_worker = threading.local()  # the sampler of the latest run, so that each worker builds it once


def _advance_in_worker(run: str, model: Portable, state: State, sweeps: int) -> Stretch:
    if getattr(_in_worker, "run", None) != run:
        _in_worker.sampler, _in_worker.run = Gibbs(model.joint()), run
    return _advance(_in_worker.sampler, copy.deepcopy(state), sweeps)


def _rounds(sampler: Gibbs, states: list[State], total: int, n_jobs: int | None) -> Iterator[list[Stretch]]:
    """A stretch of every chain at a time. The first is run here, which compiles the kernels for the workers too."""
    from joblib import cpu_count

    run, workers = uuid.uuid4().hex, 1
    for done in range(0, total, _STRETCH):
        sweeps = min(_STRETCH, total - done)
        if workers == 1:
            stretches = []
            for state in states:
                began = time.perf_counter()
                stretches.append(_advance(sampler, state, sweeps))
            remaining = (time.perf_counter() - began) * len(states) * (total - done - sweeps) / sweeps
            automatic = min(len(states), cpu_count()) if remaining > WORTH_WORKERS else 1
            workers = automatic if n_jobs is None else n_jobs
        else:
            tasks = ((run, sampler.joint.portable(), state, sweeps) for state in states)
            stretches = list(in_workers(_advance_in_worker, tasks, workers))
        states = [stretch.state for stretch in stretches]
        yield stretches


def _in_input_rows(sampler: Gibbs, running: list[Running]) -> np.ndarray | None:
    """The states' means and sds, if those of every term were drawn."""
    terms = offering(sampler.subjects.terms, LinearSeries)
    if not all(total.n for total in running):
        return None
    layout, names = input_layout(sampler.likelihood, terms), [term.state_names for term in terms]
    blanks = [np.where(term.unknown.states[:, term.shown], np.nan, 0.0) for term in terms]
    parts = [
        (blank + total.mean, blank + np.sqrt(total.squares / total.n))
        for blank, total in zip(blanks, running, strict=True)
    ]
    return np.array([layout.array(part, names)[0] for part in zip(*parts, strict=True)])


def run_gibbs(sampler: Gibbs, options: Chains) -> Draws:
    """After Ctrl-C, the draws so far."""
    chains, warmup, planned = options.chains, options.warmup, options.most
    states = [sampler.start(rng, warmup) for rng in chain_seeds(sampler.likelihood, options.seed, chains)]
    kept, running = list[tuple[np.ndarray, np.ndarray]](), [Running() for _ in sampler.subjects.terms]
    try:
        with progress_bar(chains * (warmup + options.draws), "draw", options.progress) as bar:
            for stretches in _rounds(sampler, states, warmup + planned, options.n_jobs):
                if len(stretches[0].theta):
                    merged = running
                    for stretch in stretches:
                        merged = [total.joined(part) for total, part in zip(merged, stretch.states, strict=True)]
                    new = (
                        np.array([stretch.theta for stretch in stretches]),
                        np.array([stretch.eta for stretch in stretches]),
                    )
                    kept, running = [*kept, new], merged
                bar.update(chains * stretches[0].state.iteration - bar.n)
                if options.ess and kept and is_enough(theta := np.hstack([theta for theta, _ in kept]), options.ess):
                    planned = theta.shape[1]
                    break
    except KeyboardInterrupt:
        if not kept:
            raise
        done = sum(theta.shape[1] for theta, _ in kept)
        warn(f"Sampling was interrupted after {done} of {planned} draws in each chain. These are the draws so far.")
    theta, eta = map(np.hstack, zip(*kept, strict=True))
    drawn = _in_input_rows(sampler, running)
    return Draws(method="gibbs", theta=theta, eta=eta, warmup=warmup, planned=(chains, planned), states=drawn)
