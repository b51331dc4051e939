"""Starting values for a model with random effects."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pysem.estimation.starts import Starts
from pysem.objectives.marginal import MarginalLikelihood
from pysem.optimize.descent import centred, descend
from pysem.optimize.problem import ConstrainedProblem, Point


class PopulationStarts(Starts):
    """An sd that the user did not start is twice the standard error of its effect in one subject."""

    def __init__(self, marginal: MarginalLikelihood, given: np.ndarray | None = None) -> None:
        likelihood, population = marginal.pooled, marginal.population
        super().__init__(likelihood.table, likelihood.terms, given)
        self._marginal, self._pooled = marginal, ConstrainedProblem(likelihood)
        scopes = likelihood.structure.scopes.values()
        declared = {name for scope in scopes for name, p in scope.tree.parameters.items() if p.start is not None}
        self._added = np.isin(self.table.names, population.added)
        self._open = self._added & ~np.isin(self.table.names, list(declared)) & (given is None)
        self.stated, self.automatic = self.ready(self.stated, self._open), self.ready(self.automatic, self._added)

    @np.errstate(all="ignore")
    def ready(self, theta: np.ndarray, open_: np.ndarray | None = None) -> np.ndarray:
        """With the means at the data's, the medians within their bounds, and the population's parameters started."""
        marginal, population = self._marginal, self._marginal.population
        if not (open_ := self._added if open_ is None else open_).any():
            return theta
        theta = np.where(open_, self.table.given, theta).clip(self.table.lower, self.table.upper)
        theta = centred(self._pooled, self._pooled.evaluate(theta), marginal.structure.mean_parameters()).theta.copy()
        for j, link in zip(population.median, population.links, strict=True):
            if not link.lower < theta[j] < link.upper:
                theta[j] = link.natural(0.0) if link.lower != 0 or link.upper < np.inf else abs(self._direct.value[j])
        size = np.linalg.norm(marginal.pooled.information_root(theta, population.median), axis=0)[population.median]
        slopes = population.slopes(population.linked(population.full(theta))[population.median])
        sds = 2 * np.sqrt(2 * marginal.subjects.members[marginal.subjects.has_data].sum(axis=0)) / np.abs(size * slopes)
        for effect, (j, link) in enumerate(zip(population.sd, population.links, strict=True)):
            if j < len(theta) and open_[j] and 0 < sds[effect] < np.inf:
                theta[j] = sds[effect] if effect in marginal.linear else 0.5 * sds[effect]
                theta[j] = theta[j] if link.linear else min(theta[j], 0.5)
        return np.where(open_, self.table.inside(theta), theta)

    @cached_property
    def pooled_fit(self) -> Point:
        """The fit without random effects."""
        start = self._pooled.evaluate(self.automatic)
        return descend(self._pooled, start, rounds=10).point if start.value < np.inf else start

    def pooled(self) -> np.ndarray:
        """Part of the way to the fit without random effects, which takes differences in level for persistence."""
        return self.ready(0.7 * self.pooled_fit.theta + 0.3 * self.automatic)

    def without_effects(self) -> np.ndarray:
        """The fit without random effects, with the population's parameters as near 0 as their bounds allow."""
        return np.where(self._added, 0.0, self.pooled_fit.theta).clip(self.table.lower, self.table.upper)

    def scattered(self, seed: Any) -> Iterator[np.ndarray]:
        population, rng = self._marginal.population, np.random.default_rng(seed)
        sds, cors = (places[places < population.n_free] for places in (population.sd, population.cor[:, 0]))
        for theta in map(self.ready, super().scattered(rng)):
            theta[sds] *= rng.uniform(0.4, 1.5, len(sds))
            theta[cors] = rng.uniform(-0.8, 0.8, len(cors)) / len(population.labels)
            yield self.table.inside(theta)
