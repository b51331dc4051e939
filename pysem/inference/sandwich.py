"""The sandwich covariance, which does not rest on normality."""

import numpy as np

from pysem.autodiff.primitive import STEP
from pysem.errors import DataError, warn
from pysem.models.base import GroupLikelihood
from pysem.models.latent_gaussian.likelihood import LaplaceLikelihood
from pysem.multilevel.conditional import ConditionalLikelihood
from pysem.objectives.marginal import QuadratureLikelihood
from pysem.objectives.ml import Likelihood

MANY_GROUPS = 10  # this many groups of one series each are taken for subjects
_FEW_CLUSTERS = 30


def subjects_of(term: GroupLikelihood) -> np.ndarray | None:
    """(n_row,) each row's subject, counted from 0; None if fewer than two have data."""
    table, count = term.rows.table, len(term.rows.with_data)
    if count < 2 or (table.options.subject is None and (term.form.timing == "none" or count < MANY_GROUPS)):
        return None
    return np.unique(table.subject[term.rows.source], return_inverse=True)[1]


def _scores(likelihood: Likelihood, term: GroupLikelihood, theta: np.ndarray) -> np.ndarray:
    """(n_cluster, n_param) of the log-likelihood."""
    if term.rows.table.options._moments is not None:
        raise DataError(f"Sandwich standard errors need raw data, but model {term.roles.model!r} has only moments.")
    subjects, used = subjects_of(term), term.parameters_used
    cluster = np.arange(len(term.rows)) if subjects is None else subjects
    scores = np.zeros((cluster.max() + 1, len(theta)))
    if not isinstance(term, LaplaceLikelihood):
        for j, moved in zip(used, term.program.complex_steps(theta, used), strict=True):
            scores[:, j] = np.bincount(cluster, term.contributions(moved).imag) / (-2 * STEP)
    elif subjects is None or not term.independent_units().any():
        raise DataError(
            f"The sandwich of model {term.roles.model!r} needs independent subjects. Use "
            'bootstrap(method="parametric").'
        )
    else:
        conditional = ConditionalLikelihood(
            term, likelihood.structure.population, subjects, [likelihood.table.names[j] for j in used], [], 1
        )
        evaluation = conditional.evaluate(np.tile(theta[used], (len(scores), 1)), np.zeros((len(scores), 0, 0)), True)
        scores[:, used] = evaluation.values_bar / -2
    return scores[np.unique(cluster[term.rows.seen.any(axis=1)])]


def sandwich(likelihood: Likelihood, theta: np.ndarray, root: np.ndarray) -> np.ndarray:
    """root' (the sum of the clusters' squared scores) root. A cluster is a subject or, without subjects, a row."""
    if isinstance(likelihood, QuadratureLikelihood):
        scores = likelihood.by_subject(theta).scores[likelihood.marginal.subjects.has_data] / -2
    else:
        scores = np.vstack([_scores(likelihood, term, theta) for term in likelihood.terms])
    if len(scores) < max(_FEW_CLUSTERS, len(theta) + 1):
        warn(
            f"The sandwich rests on only {len(scores)} independent units for {len(theta)} parameters, so its standard "
            'errors are likely to be too small. Consider bootstrap(method="parametric").'
        )
    return (whitened := scores @ root).T @ whitened
