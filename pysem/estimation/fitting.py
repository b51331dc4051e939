"""Fit any model: where some columns are not Gaussian, by the cheapest approximation that a better one confirms."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from pysem.errors import listing
from pysem.estimation.approximation import (
    LARGE_SHIFT,
    as_asked,
    check,
    compared,
    corrected,
    gap,
    noted,
    paired,
    refuted,
)
from pysem.estimation.estimate import Estimate
from pysem.estimation.levels.search import LevelSearch
from pysem.estimation.marginal.search import MarginalSearch
from pysem.estimation.multistart import Search, StartOptions, maximize
from pysem.estimation.search import DirectSearch
from pysem.estimation.starts import Starts
from pysem.laplace.solver import QUADRATURES
from pysem.objectives.levels import by_matching
from pysem.objectives.ml import Likelihood
from pysem.protocols import Estimator

APPROXIMATIONS = "quadrature", "ep", "laplace"
_BETTER = {"laplace": "ep", "ep": "pairs", **dict(pairwise(QUADRATURES))}
_FINE_SHIFT, _FINE_CHANGE = 0.03, 0.02  # that a finer rule may make: in standard errors; in -2LL
_LARGE_CHANGE = 0.5  # of -2LL, which would mislead a comparison
_CORRECTABLE = 1.0  # standard errors


@dataclass(frozen=True, eq=False)
class MaximumLikelihood(Estimator[Estimate]):
    """From the model's start. A refit from `given` gives up sooner, as does one that is not `patient`.

    If it is told its `approximation`, it does not check that again, unless it `rechecks`.
    """

    likelihood: Likelihood
    given: np.ndarray | None = None
    options: StartOptions = field(default_factory=StartOptions)
    quadrature: int | None = None
    importance: int = 0
    approximation: str | None = None
    patient: bool = True
    rechecks: bool = False

    def objection(self) -> str | None:
        likelihood, name = self.likelihood, f"Model {self.likelihood.name!r}"
        if self.importance and not likelihood.approximate:
            return f"{name} has only Gaussian columns, so it needs no `importance` sampling."
        if self.approximation and not likelihood.approximate:
            return f"{name} has only Gaussian columns, so its likelihood is exact. Leave `approximation` out."
        if self.approximation == "laplace" and likelihood.cut:
            return (
                f"{name} has no Laplace approximation, as {listing(dict.fromkeys(likelihood.cut), 4)} is cut from a "
                "normal variable. Leave `approximation` out."
            )
        if self.approximation in QUADRATURES and likelihood.n_integrated is None:
            return (
                f"{name} cannot be fitted by quadrature, which needs independent rows and at most four factors. Leave "
                "`approximation` out."
            )
        return None

    def _search(self, method: str, start: np.ndarray | None, n_starts: int) -> Estimate:
        likelihood, seed = self.likelihood.approximated(method), self.options.seed
        search: Search
        if by_matching(likelihood):
            search = LevelSearch(likelihood, start, seed, self.quadrature)
        elif likelihood.structure.population.labels:
            search = MarginalSearch(likelihood, start, seed, self.quadrature)
        else:
            specialist = likelihood.structure.specialist
            search = (specialist.search if specialist else DirectSearch)(likelihood, start, seed)
        result = maximize(search, self.options._replace(starts=n_starts), self.patient and start is None)
        return replace(result, approximation=method) if likelihood.approximate and method != "laplace" else result

    def _sampled(self) -> Estimate:
        likelihood, starts = self.likelihood, self.options.starts
        if likelihood.first_method != "laplace":  # Laplace's optimum may be far off
            return corrected(likelihood, self._search("ep", self.given, starts), self.importance)
        first = self._search("laplace", self.given, starts)
        return corrected(likelihood, self._search("ep", first.theta, 1), self.importance)

    def _refined(self, result: Estimate) -> Estimate:
        """By ever finer rules, until one confirms the last."""
        likelihood = self.likelihood
        if all(term.row_plan is None or term.row_plan.is_exact for term in likelihood.terms):
            return noted(likelihood, result, result.method, None)
        while True:
            found, is_last = check(likelihood, result, finer := _BETTER[result.method]), finer not in _BETTER
            if found is None and (is_last or not abs(gap(likelihood, result, finer)) > _LARGE_CHANGE):
                return noted(likelihood, result, finer, None)
            if found is not None and (is_last or (found.shift < _FINE_SHIFT and abs(found.change) < _FINE_CHANGE)):
                return (noted if found.shift <= LARGE_SHIFT else refuted)(likelihood, result, finer, found)
            result = self._search(finer, result.theta, 1)

    def _confirmed(self, result: Estimate) -> Estimate:
        likelihood = self.likelihood
        if result.method == "laplace":
            found = check(likelihood, result, "ep")
            if found is not None and found.shift <= LARGE_SHIFT and abs(found.change) < _LARGE_CHANGE:
                return noted(likelihood, result, "ep", found)
            is_near = found is not None and result.failure is None
            result = self._search("ep", result.theta if is_near else None, 1)
        if (found := check(likelihood, result, "pairs")) is None:
            return noted(likelihood, result, "pairs", None)
        if found.shift > LARGE_SHIFT and self.approximation is None and likelihood.n_integrated is not None:
            return self._refined(self._search(QUADRATURES[0], result.theta, 1))
        return (
            paired(likelihood, result, found)
            if found.shift < _CORRECTABLE
            else refuted(likelihood, result, "pairs", found)
        )

    @np.errstate(all="ignore")
    def _run(self) -> Estimate:
        likelihood, starts = self.likelihood, self.options.starts
        if not likelihood.approximate:
            return self._search("laplace", self.given, starts)
        method = self.approximation or likelihood.first_method
        if self.importance and (method not in QUADRATURES or likelihood.structure.population.labels):
            return self._sampled()
        result = self._search(method, self.given, starts)
        if self.given is not None and self.approximation and not self.rechecks:
            return result
        if self.approximation != "laplace":
            return self._refined(result) if method in QUADRATURES else self._confirmed(result)
        if likelihood.first_method in QUADRATURES and not likelihood.structure.population.labels:
            return as_asked(likelihood, result, QUADRATURES[0])
        if likelihood.concave:
            return as_asked(likelihood, result, "ep")
        return compared(result, self._search("ep", Starts(likelihood.table, likelihood.terms).automatic, 1), likelihood)
