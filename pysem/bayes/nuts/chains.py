"""Run chains of NUTS side by side. Each is one task, so its draws do not depend on where it runs."""

import contextlib
import copy
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pysem.bayes.draws import WORTH_WORKERS, Chains, Draws, chain_seeds, is_enough
from pysem.bayes.joint import Joint, Portable
from pysem.bayes.nuts.sampler import Chain, Interrupted, Nuts, available
from pysem.errors import warn
from pysem.runtime.progress import interactive, progress_bar
from pysem.runtime.workers import in_workers

_STEPS = 20  # gradients for a draw, roughly


def _chain(
    sampler: Nuts | tuple[Portable, bool],
    number: int,
    counts: str | None,
    rng: np.random.Generator,
    sizes: tuple[int, int, float],
) -> tuple[int, Chain]:
    """`counts` is a file that holds each chain's draws so far. On another machine there is none."""
    done = np.memmap(counts, np.int64, "r+") if counts and Path(counts).exists() else np.zeros(number + 1, np.int64)

    def tick() -> None:
        done[number] += 1

    if not isinstance(sampler, Nuts):
        sampler = Nuts(sampler[0].joint(), sampler[1])
    return number, sampler.chain(copy.deepcopy(rng), *sizes, tick)


@contextlib.contextmanager
def _progress(chains: int, each: int, shown: bool) -> Iterator[str | None]:
    """A bar that follows a file of counts."""
    if not (shown and interactive()):
        yield None
        return
    over = threading.Event()
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        progress_bar(chains * each, "draw", True) as bar,
    ):
        np.zeros(chains, np.int64).tofile(counts := str(Path(folder, "counts")))

        def follow() -> None:
            while not over.wait(0.25):
                bar.update(int(np.fromfile(counts, np.int64).clip(max=each).sum()) - bar.n)

        (thread := threading.Thread(target=follow, daemon=True)).start()
        try:
            yield counts
        finally:
            over.set()
            thread.join()


def run_nuts(joint: Joint, options: Chains, accept: float, data: bool = True) -> Draws:
    """Without `data`, from the prior. The chains cannot be resumed, so to reach an `ess` they are run again, longer."""
    found = _run_chains(joint, options, accept, data)
    while options.ess and found.theta.shape[:2] == found.planned and not is_enough(found.theta, options.ess):
        if (draws := min(3 * found.planned[1], options.most)) == found.planned[1]:
            break
        try:
            longer = _run_chains(joint, options._replace(draws=draws), accept, data)
        except KeyboardInterrupt:
            warn("Sampling was interrupted before the ESS was reached. These are the draws so far.")
            break
        if longer.theta.shape[:2] != longer.planned and longer.theta.size < found.theta.size:
            break
        found = longer
    return found


def _run_chains(joint: Joint, options: Chains, accept: float, data: bool) -> Draws:
    """After Ctrl-C, the chains that have finished, or else the draws of the first."""
    from joblib import cpu_count

    chains, draws, warmup, seed, n_jobs, progress, _ = options
    if not available():
        raise ImportError('NUTS needs nutpie. Install it with: pip install "pysem-mx[bayes]"')
    sampler, seeds, done = Nuts(joint, data), chain_seeds(joint.likelihood, seed, chains), dict[int, Chain]()
    long = sampler.seconds() * _STEPS * chains * (warmup + draws) > 2 * WORTH_WORKERS
    workers = 1 if chains == 1 else n_jobs or (min(chains, cpu_count()) if long else 1)
    sent = sampler if workers == 1 else (joint.portable(), data)
    try:
        with _progress(chains, warmup + draws, progress) as counts:
            tasks = ((sent, number, counts, rng, (draws, warmup, accept)) for number, rng in enumerate(seeds))
            done.update(in_workers(_chain, tasks, workers))
    except KeyboardInterrupt as stop:
        if not done and not isinstance(stop, Interrupted):
            raise
        if done:
            warn(
                f"Sampling was interrupted after {len(done)} of {chains} chains. These are the ones that had finished."
            )
        else:
            warn("Sampling was interrupted in its first chain. These are the draws so far.")
        done = done or {0: stop.args[0]}
    theta, eta, stats = zip(*done.values(), strict=True)
    return Draws(
        method="nuts" if data else "prior",
        theta=np.array(theta),
        eta=np.array(eta),
        warmup=warmup,
        planned=(chains, draws),
        stats={name: np.array([chain[name] for chain in stats]) for name in stats[0]},
    )
