"""The mean structure, drawn with the states integrated out. Given the states a mean can hardly move."""

import numpy as np

from pysem.bayes.gibbs.gaussian import GaussianBlock
from pysem.bayes.gibbs.likelihood import SubjectLikelihoods
from pysem.bayes.gibbs.simulation_smoother import FilterPass
from pysem.bayes.gibbs.state import State
from pysem.bayes.priors.defaults import Priors
from pysem.graph.program import Program


class MeanStep:
    """The prediction errors are linear in these parameters, and the gains do not depend on them."""

    def __init__(self, likelihoods: SubjectLikelihoods, positions: list[int], priors: Priors) -> None:
        self._subjects, self._population = likelihoods.subjects, likelihoods.population
        self._block, self._units = GaussianBlock("mean", positions, likelihoods.subjects, priors), priors.unit
        self._programs: dict[int, Program] = {}
        for number, layout in enumerate(likelihoods.filters):
            if layout is not None:
                bound = layout.term.filter_system
                self._programs[number] = Program([bound.nodes.c, bound.nodes.d], bound.batch)
                self._programs[number].extend([bound.nodes.x0], bound.first)

    def _moved(self, vector: np.ndarray, position: int) -> np.ndarray:
        """The vector with a parameter, or everyone's version of it, one unit higher."""
        population, out = self._population, vector.copy()
        out[position] += self._units[position]
        for effect in np.flatnonzero(population.median == position):
            out[population.n_free + effect :: len(population.labels)] += self._units[position]
        return out

    def update(self, state: State, passes: list[FilterPass | None]) -> None:
        """`passes` are at the present values, and are brought up to the new ones."""
        positions, n = self._block.positions, self._subjects.n
        vector = self._population.vector(state.full, state.eta)
        moved = [self._moved(vector, position) for position in positions]
        curvature, slope = np.zeros((n, len(positions), len(positions))), np.zeros((n, len(positions)))
        active = [(self._programs[i], run, self._subjects.of_rows[i]) for i, run in enumerate(passes) if run]
        for program, run, subject in active:
            base = run.system.c, run.system.d, run.system.x0
            directions = [
                [(new - old) / self._units[position] for new, old in zip(program(other), base, strict=True)]
                for position, other in zip(positions, moved, strict=True)
            ]
            for total, part in zip((curvature, slope), run.quadratic(directions), strict=True):
                np.add.at(total, subject[run.layout.term.heads], part)
        self._block.update(state, curvature, slope)
        for program, run, _ in active:
            c, d, x0 = program(self._population.vector(state.full, state.eta))
            run.system = run.system._replace(c=c, d=d, x0=x0)
