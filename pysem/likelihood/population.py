"""The population of random effects: its links, and where its parameters are."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import expit, logit

from pysem.errors import SpecificationError
from pysem.spec.hierarchy import RandomEffects
from pysem.spec.parameters import ParameterTable, random_effects
from pysem.spec.scope import Scope


@dataclass(frozen=True)
class Link:
    """From the whole real line to between two bounds: the identity, the exponential, or the logistic function."""

    lower: float
    upper: float

    @property
    def name(self) -> str:
        return ("identity", "log", "logit")[int(np.isfinite(self.lower)) + int(np.isfinite(self.upper))]

    def natural(self, u: Any) -> Any:
        if self.lower > -np.inf:
            return self.lower + ((self.upper - self.lower) * expit(u) if self.upper < np.inf else np.exp(u))
        return self.upper - np.exp(u) if self.upper < np.inf else u

    def linked(self, x: Any) -> Any:
        if self.lower > -np.inf:
            return (
                logit((x - self.lower) / (self.upper - self.lower)) if self.upper < np.inf else np.log(x - self.lower)
            )
        return np.log(self.upper - x) if self.upper < np.inf else x

    def log_slope(self, u: Any) -> Any:
        """log |d natural / du|, up to a constant."""
        if self.lower > -np.inf and self.upper < np.inf:
            return -np.logaddexp(0, u) - np.logaddexp(0, -u)
        return u if self.lower > -np.inf or self.upper < np.inf else 0.0


class Population:
    """Positions are in the *full* vector: the parameters, followed by the population's fixed values.

    There are n_effect effects; a model with no RandomEffects has none.
    """

    def __init__(self, scopes: Mapping[str, Scope], table: ParameterTable, variances: Collection[str]) -> None:
        self.parts: list[RandomEffects] = random_effects(scopes)
        self.labels = [label for part in self.parts for label in part.labels]
        self.n_free, self.added = len(table.names), [name for part in self.parts for name, *_ in part._added()]
        held = [name for name in self.added if name in table.fixed]
        self._held = np.array([table.fixed[name].value for name in held], float)
        position = table.position | {name: self.n_free + at for at, name in enumerate(held)}
        self.effect = effect = {label: at for at, label in enumerate(self.labels)}
        self.links = [
            Link(max(table.free[label].lower, 0.0 if label in variances else -np.inf), table.free[label].upper)
            for label in self.labels
        ]
        self.median = np.array([position[label] for label in self.labels], int)
        self.sd = np.array([position[f"sd_{label}"] for label in self.labels], int)
        self.blocks = [np.array([effect[label] for label in part.labels]) for part in self.parts]
        pairs = [pair for part in self.parts if part.correlated for pair in combinations(part.labels, 2)]
        self.cor = np.array([(position[f"cor_{a}_{b}"], effect[a], effect[b]) for a, b in pairs], int).reshape(-1, 3)
        slopes = [pair for part in self.parts for pair in part.predictors]
        self.beta = np.array([(position[f"beta_{a}_{c}"], effect[a]) for a, c in slopes], int).reshape(-1, 2)
        self.predictors = [column for _, column in slopes]  # one for each beta
        asked = {part.stationary for part in self.parts} - {None}
        if len(asked) > 1:
            raise SpecificationError(
                "The RandomEffects disagree on `stationary`, which holds for a subject as a whole."
            )
        self.stationary = asked.pop() if asked else None

    def full(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([theta, self._held])

    def means(self, full: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        """(n_subject, n_effect) on the link scale, from predictors (n_subject, n_beta)."""
        centre = np.array([link.linked(full[at]) for link, at in zip(self.links, self.median, strict=True)])
        slopes = np.zeros((len(self.beta), len(self.labels)))
        slopes[np.arange(len(slopes)), self.beta[:, 1]] = full[self.beta[:, 0]]
        return centre + predictors @ slopes

    def correlations(self, full: np.ndarray) -> np.ndarray:
        out, (at, i, j) = np.eye(len(self.labels)), self.cor.T
        out[i, j] = out[j, i] = full[at]
        return out

    def precision(self, full: np.ndarray) -> np.ndarray:
        """The inverse of the effects' covariance."""
        inverse = np.linalg.inv(self.correlations(full)) if len(self.cor) else np.eye(len(self.labels))
        return inverse / np.outer(full[self.sd], full[self.sd])

    def natural(self, eta: np.ndarray) -> np.ndarray:
        """Effects (..., n_effect) from the link scale to the natural one."""
        out = eta.copy()
        for at, link in enumerate(self.links):
            if link.lower > -np.inf or link.upper < np.inf:
                out[..., at] = link.natural(eta[..., at])
        return out

    def vector(self, full: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """What a term with effects takes: the parameters, then each subject's effects on the natural scale."""
        return np.concatenate([full[: self.n_free], self.natural(eta).ravel()])
