"""The sandwich covariance, which does not rest on normality."""

import numpy as np

from pysem.errors import DataError, warn
from pysem.kernels.primitive import STEP
from pysem.likelihood.problem import Problem
from pysem.likelihood.term import Term

MANY_GROUPS = 10  # this many groups of one series each are taken for subjects
_FEW_CLUSTERS = 30


def subjects_of(term: Term) -> np.ndarray | None:
    """(n_row,) each row's subject, counted from 0; None if the term has fewer than two."""
    table = term.rows.table
    if table.options.subject is None and (term.form.timing == "none" or len(table.groups) < MANY_GROUPS):
        return None
    subjects = np.unique(table.subject[term.rows.source], return_inverse=True)[1]
    return subjects if subjects.any() else None


def warn_of_few(n_clusters: int, n_params: int) -> None:
    if n_clusters < max(_FEW_CLUSTERS, n_params + 1):
        warn(
            f"The sandwich rests on only {n_clusters} independent units for {n_params} parameters, so its standard "
            'errors are likely to be too small. Consider bootstrap(method="parametric").'
        )


def sandwich(problem: Problem, theta: np.ndarray, root: np.ndarray) -> np.ndarray:
    """root' (the sum of the clusters' squared scores) root. A cluster is a subject or, without subjects, a row."""
    meat, n_clusters = np.zeros((root.shape[1],) * 2), 0
    for term in problem.terms:
        if term.rows.table.options._moments is not None:
            raise DataError(f"Sandwich standard errors need raw data, but model {term.roles.model!r} has only moments.")
        subjects, used = subjects_of(term), term.program.parameters
        cluster = np.arange(len(term.rows)) if subjects is None else subjects
        scores = np.zeros((len(used), cluster.max() + 1))  # of the log-likelihood
        for score, moved in zip(scores, term.program.nudged(theta, used), strict=True):
            score[:] = np.bincount(cluster, term.contributions(moved).imag) / (-2 * STEP)
        meat += (whitened := root[used].T @ scores) @ whitened.T
        n_clusters += len(np.unique(cluster[term.rows.seen.any(axis=1)]))
    warn_of_few(n_clusters, len(theta))
    return meat
