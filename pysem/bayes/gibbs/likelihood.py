"""Each subject's log-likelihood, with the states integrated out."""

from collections.abc import Callable

import numpy as np

from pysem.bayes.gibbs.simulation_smoother import FilterPass, SubjectParallelFilter
from pysem.multilevel.subjects import Subjects
from pysem.protocols import LinearSeries
from pysem.structure import Structure


class SubjectLikelihoods:
    """`filters` has an entry for each term: None unless it is a linear series with a proper start."""

    def __init__(self, structure: Structure, subjects: Subjects) -> None:
        self.subjects, self.population = subjects, structure.population
        self.filters: list[SubjectParallelFilter | None] = []
        for shared, term in zip(subjects.shared, subjects.terms, strict=True):
            if isinstance(term, LinearSeries) and isinstance(shared, LinearSeries) and "diffuse" not in term.kinds:
                probes = list(map(shared.filter_system.stacks, structure.table.probes))
                self.filters.append(SubjectParallelFilter(term, probes))
            else:
                self.filters.append(None)

    def passes(self, vector: np.ndarray) -> list[FilterPass | None]:
        return [None if layout is None else FilterPass(layout, layout.program(vector)) for layout in self.filters]

    def around(self, vector: np.ndarray, positions: np.ndarray) -> Callable[[np.ndarray], list[FilterPass | None]]:
        """`passes`, for vectors that differ from this one only at `positions`."""
        pairs = [
            None if layout is None else (layout, layout.program.holding(vector, positions)) for layout in self.filters
        ]
        return lambda other: [None if pair is None else FilterPass(pair[0], pair[1](other)) for pair in pairs]

    def by_subject(self, vector: np.ndarray, passes: list[FilterPass | None] | None = None) -> np.ndarray:
        """(n_subject,); -inf where there is none."""
        out = np.zeros(self.subjects.n)
        for number, run in enumerate(passes or self.passes(vector)):
            if run is None:
                out += self.subjects.log_likelihood(number, vector)
            else:
                subject = self.subjects.of_rows[number][run.layout.term.heads]
                out += np.bincount(subject, run.log_likelihood(), len(out))
        return np.where(np.isfinite(out), out, -np.inf)

    def truncated(self, vector: np.ndarray) -> np.ndarray:
        """`by_subject`, and -inf for a subject that is not `permitted`."""
        permitted = self.subjects.permitted(vector)
        if not permitted.any():
            return np.full(len(permitted), -np.inf)
        return np.where(permitted, self.by_subject(vector), -np.inf)
