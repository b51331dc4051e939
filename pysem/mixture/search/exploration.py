"""Many short runs from random starts, of which the best are finished, until the best optimum has been met again."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.estimation.marginal.starts import PopulationStarts
from pysem.estimation.multistart import StartOptions
from pysem.estimation.starts import Starts
from pysem.mixture.components import structure_of, terms_of
from pysem.mixture.search.degeneracy import NARROW, collapse, narrowness
from pysem.mixture.search.em import ShortRuns
from pysem.mixture.search.finishing import descended
from pysem.mixture.search.limits import LimitedLikelihood, Limits
from pysem.mixture.search.partitions import Partitions, pooled_start
from pysem.mixture.varying import of_keyword
from pysem.objectives.marginal import MarginalLikelihood
from pysem.objectives.ml import Likelihood
from pysem.optimize.descent import descend
from pysem.optimize.problem import Point
from pysem.runtime.workers import in_workers
from pysem.spec.tree import Tree

Array = np.ndarray
_RUNS, _FINISHED = 8, 5  # in each batch: for each component; in all
_AGREED = 3  # finished runs that must reach the best optimum
_RUGGED, _MOST = 160, 256  # runs: the least if the best optimum has rivals; and those after which no batch begins
_ENOUGH, _RIVAL = 1e-4, 15.0  # of -2LL


class Finish(NamedTuple):
    """`collapse` says why the point is no optimum, if it is on a spike."""

    point: Point
    settled: bool
    collapse: str | None


class Exploration(NamedTuple):
    """The finished runs, with the best first and any that collapsed last. Two within `tolerance` are at one optimum."""

    finishes: list[Finish]
    n_runs: int
    tolerance: float

    @property
    def proper(self) -> list[Finish]:
        return [finish for finish in self.finishes if finish.collapse is None]

    def n_reaching(self, value: float) -> int:
        return sum(abs(finish.point.value - value) < self.tolerance for finish in self.proper)

    def has_rivals(self, finishes: Sequence[Finish]) -> bool:
        """Whether any of these is another optimum that is nearly as good as the best."""
        return any(self.tolerance < abs(f.point.value - self.proper[0].point.value) < _RIVAL for f in finishes)


def _ranked(finishes: Sequence[Finish]) -> list[Finish]:
    found = (finish for finish in finishes if finish.point.value < np.inf)
    return sorted(found, key=lambda finish: (finish.collapse is not None, finish.point.value))


def roughest(likelihood: Likelihood) -> Likelihood:
    return Likelihood(likelihood.structure, [term.roughest for term in terms_of(likelihood)], likelihood.table)


class Explorer:
    """On a likelihood that is only as fine as the search needs. Any random effects outside it are left at 0."""

    def __init__(self, likelihood: Likelihood, pooled: Array | None = None) -> None:
        self.likelihood, self._limits = likelihood, Limits(likelihood)
        self.pooled, self._runs = (
            pooled_start(likelihood) if pooled is None else pooled,
            ShortRuns(likelihood, self._limits),
        )

    @cached_property
    def _partitions(self) -> Partitions:
        return Partitions(self.likelihood, self.pooled)

    @cached_property
    def _is_loading(self) -> Array:
        models = structure_of(self.likelihood).models
        names = [model.names.get(label, "") for model in models for label in of_keyword(model.structure, "loadings")]
        return np.isin(self.likelihood.table.names, names)

    def _base(self, rng: np.random.Generator) -> Array:
        """Within classes an item may load with another sign than over them, which no descent mends for a marker."""
        if not self._is_loading.any() or (kind := rng.random()) < 0.5:
            return self.pooled
        other = np.where(self._is_loading, np.abs(self.pooled) if kind < 0.8 else -self.pooled, self.pooled)
        return other.clip(self.likelihood.table.lower, self.likelihood.table.upper)

    def short_runs(self, seeds: Sequence[np.random.SeedSequence], solution: Array | None) -> list[tuple[float, Array]]:
        """From random partitions; or, if given, from changes to that of a `solution`."""
        rngs = map(np.random.default_rng, seeds)
        if solution is None:
            return [self._runs.run(self._base(rng), self._partitions.draw(rng)) for rng in rngs]
        posterior = np.vstack([term.probabilities(solution, "smoothed") for term in terms_of(self.likelihood)])
        return [self._runs.run(self._base(rng), self._partitions.split_and_merged(posterior, rng)) for rng in rngs]

    def one_start(self, rng: np.random.Generator) -> Array:
        is_single = self.likelihood.structure.k == 1 or not self.likelihood.table.names
        return self.pooled if is_single else self._runs.run(self.pooled, self._partitions.draw(rng))[1]

    def finish(self, theta: Array) -> Finish:
        point, settled = descended(LimitedLikelihood(self.likelihood, self._limits, theta), theta, _ENOUGH)
        return Finish(point, settled, collapse(self.likelihood, point.theta) if point.value < np.inf else None)

    def _shared_out(
        self, seeds: list[np.random.SeedSequence], solution: Array | None, n_jobs: int
    ) -> list[tuple[float, Array]]:
        if n_jobs == 1:
            return self.short_runs(seeds, solution)
        shared = self.likelihood.structure.tree, self.likelihood.method, self.pooled, solution
        tasks = [(*shared, seeds[i : i + _RUNS]) for i in range(0, len(seeds), _RUNS)]
        return [run for part in in_workers(_in_worker, tasks, n_jobs) for run in part]

    def _finished(self, runs: Sequence[tuple[float, Array]], count: int) -> list[Finish]:
        """The best runs, until so many have not collapsed. After twice as many, those already narrow are skipped."""
        ranked = [theta for value, theta in sorted(runs, key=lambda run: run[0]) if value < np.inf]
        found = list[Finish]()
        for theta in ranked:
            if sum(finish.collapse is None for finish in found) >= count:
                break
            if len(found) >= 2 * count and narrowness(self.likelihood, theta)[0].max() > NARROW:
                continue
            found.append(self.finish(theta))
        return found

    def _improved(self, found: Exploration, root: np.random.SeedSequence, n_jobs: int) -> tuple[Exploration, bool]:
        """By changes to the best solution; and whether any led elsewhere. One that does no better confirms nothing."""
        elsewhere = False
        while found.proper:
            best, seeds = found.proper[0].point, root.spawn(_RUNS * structure_of(self.likelihood).k)
            ends = [f for f in self._finished(self._shared_out(seeds, best.theta, n_jobs), 3) if f.collapse is None]
            better = [finish for finish in ends if finish.point.value < best.value - found.tolerance]
            elsewhere |= found.has_rivals(ends)
            found = Exploration(_ranked([*found.finishes, *better]), found.n_runs + len(seeds), found.tolerance)
            if not better:
                break
        return found, elsewhere

    def explore(self, options: StartOptions, stated: Array | None, batches: int) -> Exploration:
        """`stated` is a start of the user's own. Where optima are close to one another, it looks for longer."""
        structure, root = structure_of(self.likelihood), np.random.SeedSequence(options.seed.integers(2**63))
        tolerance, size = max(0.02, 100 * self.likelihood.noise), max(options.starts, _RUNS * structure.k)
        found, rugged = Exploration(_ranked([self.finish(stated)] if stated is not None else []), 0, tolerance), False
        for _ in range(batches):
            runs = self._shared_out(root.spawn(size), None, options.n_jobs)
            finishes = _ranked([*found.finishes, *self._finished(runs, max(_FINISHED, size // 5))])
            found = Exploration(finishes, found.n_runs + size, tolerance)
            if structure.k > 2 or structure.part.noun == "class":
                found, elsewhere = self._improved(found, root, options.n_jobs)
                rugged |= elsewhere
            rugged |= found.has_rivals(found.proper)
            is_agreed = found.proper and found.n_reaching(found.proper[0].point.value) >= _AGREED
            if found.n_runs >= _MOST or (is_agreed and (not rugged or found.n_runs >= _RUGGED)):
                break
        return found

    @np.errstate(all="ignore")
    def with_effects(self, found: Exploration, rng: np.random.Generator) -> Exploration:
        """On to the likelihood with the random effects: from the best optima, and from regimes within subjects."""
        marginal, within = MarginalLikelihood(self.likelihood), Partitions(self.likelihood, self.pooled, True)
        values = np.array([finish.point.value for finish in found.proper])
        distinct = [
            found.proper[j].point.theta for j in np.flatnonzero(np.diff(values, prepend=-np.inf) > found.tolerance)
        ]
        starts, finishes = [*distinct[:2], *(self._runs.fitted_to(self.pooled, within.draw(rng)) for _ in range(3))], []
        for start in starts:
            theta, end, settled = PopulationStarts(marginal, start).ready(start), None, False
            for _ in range(25):
                if (integral := marginal.around(theta, marginal.plain, 0, tolerance=1e-3)) is None:
                    break
                problem = integral.constrained()
                end = descend(problem, first := problem.evaluate(theta), rounds=1).point
                if settled := not first.value - end.value > 0.05:
                    break
                theta = end.theta
            finishes += [] if end is None else [Finish(end, settled, collapse(self.likelihood, end.theta))]
        return Exploration(_ranked(finishes), found.n_runs + 3, 0.5)


def _in_worker(
    tree: Tree, method: str, pooled: Array, solution: Array | None, seeds: list[Any]
) -> list[tuple[float, Array]]:
    return Explorer(roughest(Likelihood.of(tree).approximated(method)), pooled).short_runs(seeds, solution)


def own_start(likelihood: Likelihood) -> Array | None:
    """The model's start, if the user has made it tell the components apart."""
    structure, given = structure_of(likelihood), np.nan_to_num(likelihood.table.given)
    versions = [model.vector(given) for model in structure.models]
    differs = any(not np.array_equal(versions[0], own) for own in versions) or (not structure.varying and given.any())
    return Starts(likelihood.table, likelihood.terms).stated if differs else None
