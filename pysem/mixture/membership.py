"""Who is in which component: probabilities, shares and entropy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from pysem.mixture.components import terms_of
from pysem.multilevel.subjects import Subjects
from pysem.objectives.ml import Likelihood
from pysem.prediction.layout import input_layout
from pysem.prediction.mixture import Mixture

Array = np.ndarray


def shares_of(likelihood: Likelihood, theta: Array) -> Array:
    """(k,) the probabilities that the model gives the units with data before it sees those, on average."""
    counts = sum(term.unit_weights @ term.expected_counts(theta) for term in terms_of(likelihood))
    return np.asarray(counts / np.sum(counts))


def _weighted(term: Any, mixture: Mixture) -> Iterator[tuple[Any, Array, Array]]:
    """The term with its subjects' effects, at each vector, with the weights (n_unit, 1) of its units."""
    own, first = mixture.subjects.attach(term), np.unique(term.units, return_index=True)[1]
    return ((own, vector, weight[first]) for vector, weight in mixture.by_row(term))


def mixed_probabilities(likelihood: Likelihood, mixture: Mixture, kind: str) -> list[Array]:
    """For each term (n_unit, k), over some values of the parameters."""
    return [
        np.sum([weight * own.probabilities(vector, kind) for own, vector, weight in _weighted(term, mixture)], axis=0)
        for term in likelihood.terms
    ]


def by_unit(likelihood: Likelihood, parts: list[Array], columns: list[str]) -> pd.DataFrame:
    """Each term's values (n_unit, any) as a table: by subject, or in the order of the input's rows."""
    terms = terms_of(likelihood)
    if not terms[0].form.joins_rows:
        return input_layout(likelihood, terms).frame(parts, [columns] * len(terms))
    subjects = Subjects(likelihood.structure.population, terms)
    shown = [group not in likelihood.hidden for group, _ in subjects.keys]
    return pd.DataFrame(np.vstack(parts), subjects.index, columns)[shown]


def entropy_of(likelihood: Likelihood, parts: list[Array]) -> float:
    """1 if every unit's component is certain, and 0 if all are equally likely."""
    terms = terms_of(likelihood)
    weights, p = np.concatenate([term.unit_weights for term in terms]), np.nan_to_num(np.vstack(parts))
    return (
        float(1 + weights @ xlogy(p, p).sum(axis=1) / (weights.sum() * np.log(p.shape[1])))
        if p.shape[1] > 1
        else np.nan
    )


def at_values(likelihood: Likelihood, thetas: Array) -> Mixture:
    """Equal weights on some values of the parameters, in a model with no random effects around its components."""
    subjects = Subjects(likelihood.structure.population, likelihood.terms)
    return Mixture(subjects, list(thetas), np.full((len(thetas), subjects.n), 1 / len(thetas)))
