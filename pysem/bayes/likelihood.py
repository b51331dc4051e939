"""Each subject's log-likelihood, with the states integrated out."""

from collections.abc import Callable

import numpy as np

from pysem.bayes.lanes import Lanes, Pass
from pysem.kernels.gaussian import LOG_2PI
from pysem.kernels.kalman import System
from pysem.likelihood.program import Program
from pysem.likelihood.state_space import StateSpaceTerm
from pysem.likelihood.structure import Structure, variance_labels
from pysem.likelihood.subjects import Subjects
from pysem.likelihood.term import Term


def _proper(stack: np.ndarray) -> np.ndarray:
    """(n_slice,) whether each is a covariance matrix."""
    variances = np.diagonal(stack, axis1=1, axis2=2)
    sd = np.sqrt(np.where(variances > 0, variances, 1.0))
    smallest = np.linalg.eigvalsh(np.nan_to_num(stack / sd[:, :, None] / sd[:, None, :], posinf=0.0, neginf=0.0))[:, 0]
    return (variances >= 0).all(axis=1) & (smallest > -1e-12)


def _always_proper(term: Term, role: str, variances: set[str]) -> bool:
    """Whether a covariance matrix is diagonal, with only positive parameters and numbers on that."""
    versions = term.form.plain_cells(role)
    plain = bool(versions) and not term.roles[role].args
    return (
        plain
        and all(
            set(c.names.values()) <= variances and (c.values == np.diag(np.diag(c.values).clip(0))).all()
            for c in versions
        )
        and not np.tril(term.nonzero(role), -1).any()
    )


class Likelihood:
    """`lanes` has an entry for each term: None for an SEM or a diffuse start, which use the ordinary kernels."""

    def __init__(self, structure: Structure, subjects: Subjects) -> None:
        self.subjects, self.population = subjects, structure.population
        self.lanes: list[Lanes | None] = []
        self.covariances: list[tuple[Program, np.ndarray]] = []
        variances = set(variance_labels(structure))
        for shared, term, numbers in zip(subjects.shared, subjects.terms, subjects.of_rows, strict=True):
            if isinstance(term, StateSpaceTerm) and "diffuse" not in term.kinds:
                probes = [System(*shared.latent.for_filter.program(theta)) for theta in structure.table.probes]
                self.lanes.append(Lanes(term, probes))
            else:
                self.lanes.append(None)
            used = [role for role in term.form.anatomy.covariances if term.roles.get(role)]
            used = [role for role in used if role != "P0" or "given" in getattr(term, "kinds", ())]
            if doubtful := [term.roles[role] for role in used if not _always_proper(shared, role, variances)]:
                self.covariances.append((Program(doubtful, term.batch), numbers))

    def permitted(self, vector: np.ndarray, stability: bool = True) -> np.ndarray:
        """(n_subject,) whether the covariance matrices are such, and the dynamics stable where they must be."""
        out = self.subjects.stable(vector) if stability else np.ones(self.subjects.n, bool)
        for program, numbers in self.covariances:
            for stack, axis in zip(program(vector), program.axes, strict=True):
                if not (proper := _proper(stack)).all():
                    out[numbers[~proper[axis.index]]] = False
        return out

    def passes(self, vector: np.ndarray) -> list[Pass | None]:
        return [None if layout is None else Pass(layout, layout.program(vector)) for layout in self.lanes]

    def around(self, vector: np.ndarray, positions: np.ndarray) -> Callable[[np.ndarray], list[Pass | None]]:
        """`passes`, for vectors that differ from this one only at `positions`."""
        pairs = [
            None if layout is None else (layout, layout.program.around(vector, positions)) for layout in self.lanes
        ]
        return lambda other: [None if pair is None else Pass(pair[0], pair[1](other)) for pair in pairs]

    def by_subject(self, vector: np.ndarray, passes: list[Pass | None] | None = None) -> np.ndarray:
        """(n_subject,); -inf where there is none."""
        out = np.zeros(self.subjects.n)
        for term, numbers, own in zip(
            self.subjects.terms, self.subjects.of_rows, passes or self.passes(vector), strict=True
        ):
            if own is not None:
                out += np.bincount(numbers[own.layout.term.heads], own.log_likelihood(), len(out))
            elif not self.population.labels and (numbers == numbers[0]).all():  # sufficient statistics will do
                out[numbers[0]] -= 0.5 * term.minus2ll(vector)
            else:
                shares = term.contributions(term.program(vector))
                constant = LOG_2PI * term.rows.seen.sum(axis=1)
                out -= 0.5 * np.bincount(numbers, shares + constant, len(out))
        return np.where(np.isfinite(out), out, -np.inf)

    def cut(self, vector: np.ndarray) -> np.ndarray:
        """`by_subject`, and -inf for a subject that is not `permitted`."""
        permitted = self.permitted(vector)
        return (
            np.where(permitted, self.by_subject(vector), -np.inf)
            if permitted.any()
            else np.full(len(permitted), -np.inf)
        )
