"""Run a hierarchy's chains side by side, in stretches. They start around the mode, and share their warm-up."""

import copy
import math
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pysem.bayes.draws import WORTH_WORKERS, Chains, Draws, chain_seeds, is_enough
from pysem.bayes.levels.density import LevelDensity, SampledDensity
from pysem.bayes.levels.trajectory import MAX_DEPTH, NutsStep
from pysem.errors import EstimationError, warn
from pysem.runtime.progress import progress_bar
from pysem.runtime.threads import one_thread
from pysem.runtime.workers import in_workers

Array = np.ndarray
_STRETCH = 25  # draws
_WINDOWS = 0.3, 0.65  # the shares of the warm-up after which the metric is estimated again
_REACH = 2.0  # posterior sds; in a normal posterior a trajectory this long already gives an independent draw
_UNBOUNDED = 0.15  # the share of trajectories that run on until they turn, for the tails
_STATS = "diverging", "tree_depth", "n_steps", "step_size", "energy"


@dataclass
class ChainState:
    """`root` and `scales` are the metric's root, for the parameters and for the further levels' units."""

    x: Array
    z: Array
    rng: np.random.Generator
    root: Array
    scales: Array
    angles: Array  # each subject's short step
    latent: list[tuple[Array, Array]]  # each augmentation's state
    log_step: float = math.log(0.3)
    tuned: int = 0  # steps since the metric changed
    mean_log_step: float = math.log(0.3)

    def spread(self, y: Array) -> Array:
        return np.concatenate([self.root @ y[: len(self.root)], self.scales * y[len(self.root) :]])

    def gathered(self, gradient: Array) -> Array:
        return np.concatenate([gradient[: len(self.root)] @ self.root, self.scales * gradient[len(self.root) :]])


class LevelStretch(NamedTuple):
    """One chain's draws, each with the gradient there, and where that leaves it."""

    state: ChainState
    x: Array
    gradient: Array
    theta: Array
    eta: Array
    stats: dict[str, Array]


def _advance(density: SampledDensity, state: ChainState, draws: int, target: float | None) -> LevelStretch:
    """While there is a `target` acceptance the steps are tuned."""
    rng, kept, stats = state.rng, [], []
    for augmentation, latent in zip(density.augmentations, state.latent, strict=True):
        augmentation.state = latent
    with one_thread():
        point = density(state.x, state.z)
        for _ in range(draws):
            moved = None
            if isinstance(density, LevelDensity) and density.own is not None:
                angles = np.array(
                    [np.full(len(state.z), 0.5 * np.pi), state.angles * rng.uniform(0.3, 1, len(state.z))]
                )
                z, chances = density.move_subjects(point, state.z, angles, rng)
                if len(density.mode.uneven):
                    z = density.resample_uneven(point, state.z, z, rng)
                if target is not None:
                    state.angles = np.minimum(state.angles * np.exp(0.3 * (chances[1] - 0.5)), 0.5 * np.pi)
                if (moved := density(state.x, z)).value > -np.inf:
                    state.z, point = z, moved
            if density.augmentations:
                if moved is not point:
                    density(state.x, state.z)
                for augmentation in density.augmentations:
                    augmentation.move(rng, target is not None)
                point = density(state.x, state.z)

            def whitened(y: Array, origin: Array = state.x) -> tuple[float, Array, Any]:
                there = density(origin + state.spread(y), state.z)
                return there.value, state.gathered(there.gradient), there

            # A step of varied length cannot resonate, and now and then gets through a narrow place.
            step = NutsStep(whitened, math.exp(state.log_step) * rng.uniform(0.7, 1.1), rng)
            depth = MAX_DEPTH if rng.random() < _UNBOUNDED else math.ceil(math.log2(1 + _REACH / step.step_size))
            end = step(np.zeros(density.size), point.value, state.gathered(point.gradient), point, depth)
            state.x, point = state.x + state.spread(end.position), end.found
            if target is not None:
                state.tuned += 1
                state.log_step += (step.acceptance - target) * 1.5 / (state.tuned + 3) ** 0.6
                state.mean_log_step += (state.log_step - state.mean_log_step) * 2 / (state.tuned + 1)
            kept.append((state.x, point.gradient, density.complete(point.theta), point.eta))
            stats.append([getattr(step, name) for name in _STATS])
    state.latent = [augmentation.state for augmentation in density.augmentations]
    by_name = {name: np.array(values) for name, values in zip(_STATS, zip(*stats, strict=True), strict=True)}
    x, gradient, theta, eta = map(np.array, zip(*kept, strict=True))
    return LevelStretch(state, x, gradient, theta, eta, by_name)


def _adapted(state: ChainState, x: Array, gradient: Array) -> tuple[Array, Array]:
    """The metric between the draws' covariance and the inverse of their gradients', both drawn towards the old one.

    For a normal posterior the two errors cancel (Seyboldt, Carlson and Carpenter 2026).
    """
    p, x = len(state.root), x - x.mean(axis=0)
    y, g = np.linalg.solve(state.root, x[:, :p].T), (gradient[:, :p] @ state.root).T
    g = g * np.minimum(1, 3 * np.median(length := np.linalg.norm(g, axis=0)) / length)  # a wall is no guide to the bulk
    draws, slopes = (part @ part.T + (5 + 0.2 * p) * np.eye(p) for part in (y, g))
    factor = np.linalg.cholesky(slopes)
    values, vectors = np.linalg.eigh(factor.T @ draws @ factor)
    squares = (
        (x[:, p:] ** 2).sum(axis=0) + 5 * state.scales**2,
        (gradient[:, p:] ** 2).sum(axis=0) + 5 / state.scales**2,
    )
    return state.root @ np.linalg.solve(factor.T, vectors * values**0.25), (squares[0] / squares[1]) ** 0.25


def _started(density: SampledDensity, rng: np.random.Generator) -> ChainState:
    """Apart from the other chains, so that R-hat can tell whether they meet."""
    extra = density.size - len(density.centre)
    for reach in 0.7 ** np.arange(30):
        state = ChainState(
            np.pad(density.centre, (0, extra)),
            0.5 * reach * rng.standard_normal(density.shape),
            rng,
            density.root,
            np.ones(extra),
            np.ones(density.shape[0]),
            [augmentation.state for augmentation in density.augmentations],
        )
        state.x = state.x + reach * state.spread(rng.standard_normal(density.size))
        if density(state.x, state.z).value > -np.inf:
            return state
    raise EstimationError(f"Model {density.likelihood.name!r} has no start at which the posterior has a gradient.")


_in_worker = threading.local()  # the density of the latest run, so that each worker builds it once


def _advance_in_worker(run: str, build: Callable[[], SampledDensity], state: ChainState, *rest: Any) -> LevelStretch:
    if getattr(_in_worker, "run", None) != run:
        _in_worker.density, _in_worker.run = build(), run
    return _advance(_in_worker.density, copy.deepcopy(state), *rest)


class _Runner:
    """A stretch of every chain at a time. The first is run here, which compiles the kernels for the workers too."""

    def __init__(self, density: SampledDensity, options: Chains, total: int) -> None:
        self.states = [_started(density, rng) for rng in chain_seeds(density.likelihood, options.seed, options.chains)]
        self._density, self._options, self._left, self._workers, self._run = (
            density,
            options,
            total,
            1,
            uuid.uuid4().hex,
        )

    def stretches(self, draws: int, target: float | None, size: int = _STRETCH) -> Iterator[list[LevelStretch]]:
        from joblib import cpu_count

        n_jobs = self._options.n_jobs
        for length in (min(size, draws - done) for done in range(0, draws, size)):
            if self._workers == 1:
                found, self._left = [], self._left - length
                for state in self.states:
                    began = time.perf_counter()
                    found.append(_advance(self._density, state, length, target))
                remaining = (time.perf_counter() - began) * len(found) * self._left / length
                self._workers = n_jobs or (min(len(found), cpu_count()) if remaining > 2 * WORTH_WORKERS else 1)
            else:
                tasks = ((self._run, self._density.portable(), state, length, target) for state in self.states)
                found = list(in_workers(_advance_in_worker, tasks, self._workers))
            self.states = [stretch.state for stretch in found]
            yield found

    def warm_up(self, draws: int, target: float, bar: Any) -> None:
        ends = [round(share * draws) for share in _WINDOWS if draws >= 2 * _STRETCH]
        for first, last in zip([0, *ends], [*ends, draws], strict=True):
            seen = []
            for stretches in self.stretches(last - first, target):
                seen += stretches
                bar.update(len(stretches) * len(stretches[0].x))
            log_step = float(np.mean([state.mean_log_step for state in self.states]))
            metric = self.states[0].root, self.states[0].scales
            if last < draws:
                metric = _adapted(
                    self.states[0], np.vstack([one.x for one in seen]), np.vstack([one.gradient for one in seen])
                )
            for state in self.states:
                (state.root, state.scales), state.log_step, state.tuned = metric, log_step, 0


def run_levels(density: SampledDensity, options: Chains, target: float) -> Draws:
    """Each chain does its share of the warm-up. After Ctrl-C, the draws so far."""
    warmup, kept = -(-options.warmup // options.chains), list[list[LevelStretch]]()
    runner = _Runner(density, options, warmup + options.draws)
    planned = options.draws

    def joined(part: Any) -> Array:
        return np.concatenate([[part(stretch) for stretch in stretches] for stretches in kept], axis=1)

    try:
        with progress_bar(options.chains * (warmup + options.draws), "draw", options.progress) as bar:
            runner.warm_up(warmup, target, bar)
            for stretches in runner.stretches(options.most, None, 2 * _STRETCH):
                kept.append(stretches)
                bar.update(len(stretches) * len(stretches[0].x))
                if options.ess and is_enough(theta := joined(lambda stretch: stretch.theta), options.ess):
                    planned = theta.shape[1]
                    break
            else:
                planned = options.most
    except KeyboardInterrupt:
        if not kept:
            raise
        done, planned = sum(len(stretches[0].x) for stretches in kept), options.most
        warn(f"Sampling was interrupted after {done} draws in each chain. These are the draws so far.")
    return Draws(
        method=density.method,
        theta=joined(lambda stretch: stretch.theta),
        eta=joined(lambda stretch: stretch.eta),
        warmup=warmup,
        planned=(options.chains, planned),
        stats={name: joined(lambda stretch, name=name: stretch.stats[name]) for name in _STATS},
    )
