"""The population of random effects: their links, and where its parameters are."""

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from pysem.errors import EstimationError, SpecificationError
from pysem.protocols import Population
from pysem.spec.hierarchy import RandomEffects
from pysem.spec.links import Link
from pysem.spec.parameters import ParameterTable
from pysem.spec.scope import Scope, random_effects


def links_of(labels: Sequence[str], table: ParameterTable, variances: Collection[str]) -> list[Link]:
    """Each label's own transform, or the link that its bounds imply."""
    entries = [(table.free[label], 0.0 if label in variances else -np.inf) for label in labels]
    return [entry.transform or Link(max(entry.lower, least), entry.upper) for entry, least in entries]


def asked_stationary(parts: Sequence[RandomEffects]) -> bool | None:
    if len(asked := {part.stationary for part in parts} - {None}) > 1:
        raise SpecificationError("The RandomEffects disagree on `stationary`, which holds for a subject as a whole.")
    return asked.pop() if asked else None


class NormalPopulation(Population):
    """Positions are in the *full* vector: the parameters, followed by the population's fixed values.

    There are n_effect effects; a model with no RandomEffects has none.
    """

    def __init__(self, scopes: Mapping[str, Scope], table: ParameterTable, variances: Collection[str]) -> None:
        self.parts: list[RandomEffects] = random_effects(scopes)
        self.variances = variances
        self.labels = [label for part in self.parts for label in part.labels]
        self.n_free, self.added = len(table.names), [name for part in self.parts for name, *_ in part._added()]
        held = [name for name in self.added if name in table.fixed]
        self._held = np.array([table.fixed[name].value for name in held], float)
        position = table.position | {name: self.n_free + i for i, name in enumerate(held)}
        self.effect = effect = {label: i for i, label in enumerate(self.labels)}
        self.links = links_of(self.labels, table, variances)
        self.median = np.array([position[label] for label in self.labels], int)
        self.sd = np.array([position[f"sd_{label}"] for label in self.labels], int)
        self.blocks = [np.array([effect[label] for label in part.labels]) for part in self.parts]
        pairs = [pair for part in self.parts if part.correlated for pair in combinations(part.labels, 2)]
        self.cor = np.array([(position[f"cor_{a}_{b}"], effect[a], effect[b]) for a, b in pairs], int).reshape(-1, 3)
        slopes = [pair for part in self.parts for pair in part.predictors]
        self.beta = np.array([(position[f"beta_{a}_{c}"], effect[a]) for a, c in slopes], int).reshape(-1, 2)
        self.predictors = [column for _, column in slopes]  # one for each beta
        self.stationary = asked_stationary(self.parts)

    def full(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([theta, self._held])

    def means(self, full: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        """(n_subject, n_effect) on the link scale, from predictors (n_subject, n_beta)."""
        slopes = np.zeros((len(self.beta), len(self.labels)))
        slopes[np.arange(len(slopes)), self.beta[:, 1]] = full[self.beta[:, 0]]
        return self.linked(full)[self.median] + predictors @ slopes

    def correlations(self, full: np.ndarray) -> np.ndarray:
        out, (positions, i, j) = np.eye(len(self.labels)), self.cor.T
        out[i, j] = out[j, i] = full[positions]
        return out

    def covariance(self, full: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.linked(full)[self.median], self.correlations(full) * np.outer(full[self.sd], full[self.sd])

    def correlation_cells(self) -> list[list[list[Any]]]:
        place = {(j, i): position for position, i, j in self.cor.tolist()}
        blocks = [block.tolist() for block in self.blocks if (block[-1], block[0]) in place]
        return [[[*(place[i, j] for j in block if j < i), 1.0] for i in block] for block in blocks]

    def root(self, full: np.ndarray) -> np.ndarray:
        return full[self.sd, None] * np.linalg.cholesky(self.correlations(full))

    def draw(self, full: np.ndarray, predictors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.correlations(full))
        with np.errstate(all="ignore"):
            means = self.means(full, predictors)
        if values.min(initial=0.0) < -1e-10 or (full[self.sd] < 0).any() or not np.isfinite(means).all():
            raise EstimationError(
                "No subjects can be drawn at these values: each random effect must lie strictly within its bounds, "
                "with an sd of at least 0, and their correlations must be possible together."
            )
        return (
            means + rng.standard_normal(means.shape) @ (vectors * np.sqrt(values.clip(0))) @ vectors.T * full[self.sd]
        )

    def precision(self, full: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(self.correlations(full)) if len(self.cor) else np.eye(len(self.labels))
        return inverse / np.outer(full[self.sd], full[self.sd])
