"""A model with its estimate, and the delta method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pysem.autodiff.primitive import value_and_jacobian
from pysem.errors import EstimationError, SpecificationError, listing, warn
from pysem.estimation.approximation import searched_likelihood
from pysem.estimation.estimate import Counts, Estimate
from pysem.estimation.estimators import moment_groups_of, objective_of
from pysem.estimation.sandwich import sandwich
from pysem.moments.groups import MomentGroup
from pysem.multilevel.clusters import Clusters
from pysem.objectives.ml import Likelihood, ModelLikelihood
from pysem.protocols import MomentStructure, all_offering
from pysem.spec.parameters import ParameterTable
from pysem.spec.parser import parse_relation
from pysem.structure import Structure

_ADVICE = " Use ps.compare() to weigh it against another model, and scores().residual_checks() to check it."


@dataclass(frozen=True, eq=False)
class Solution:
    """What every method of inference starts from. `bind` gives the likelihood, which needs the data."""

    structure: Structure
    estimate: Estimate
    bind: Callable[[], Likelihood]

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.bind().approximated(self.estimate.method) if self.estimate.is_likelihood else self.bind()

    @cached_property
    def objective(self) -> Likelihood:
        """The likelihood, or the sum of squares that stood in its place."""
        return objective_of(self.likelihood, self.estimate.estimator)

    @cached_property
    def moment_groups(self) -> list[MomentGroup]:
        return moment_groups_of(self.objective, self.estimate.estimator)

    @property
    def minus2ll(self) -> float:
        return self.estimate.value if self.estimate.is_likelihood else np.nan

    @property
    def middle(self) -> np.ndarray | None:
        """See `Estimate.propagate`."""
        return None if self.estimate.robust is None else self.estimate.robust.middle

    @cached_property
    def counts(self) -> Counts:
        """They are saved with a fit whose data are not."""
        return self.estimate.counts or Counts(
            self.likelihood.n_rows, self.likelihood.n_statistics + self._between_values, self.likelihood.notes()
        )

    @property
    def _between_values(self) -> int:
        return (
            Clusters(self.structure.in_levels, self.likelihood.terms).n_between_values if self.structure.levelled else 0
        )

    @property
    def table(self) -> ParameterTable:
        return self.structure.table

    @property
    def name(self) -> str:
        return self.structure.tree.name

    @property
    def theta(self) -> np.ndarray:
        return self.estimate.theta

    @property
    def n_free(self) -> int:
        """Parameters less equality constraints, and less those of columns that are never observed together."""
        return self.table.n_estimated - self.estimate.n_equalities - self.estimate.n_redundant

    @property
    def df(self) -> int:
        return self.counts.n_statistics - self.n_free

    def criterion(self, penalty: float) -> float:
        """-2LL plus a penalty for each parameter."""
        return self.minus2ll + penalty * self.n_free

    def function(self, expr: Any, covariates: Mapping[str, float] | None = None) -> Callable[[Any], Any]:
        """An expression as a function from the parameters to a 2-D array."""
        structure = self.structure
        node = structure.resolver.text(expr, "an expression")
        given = structure.checked_at(covariates, node.columns)
        return structure.function(node, repr(str(getattr(expr, "name", expr))), given)

    @cached_property
    def searched(self) -> ModelLikelihood:
        """The function that was minimised, of the vector of `Estimate.searched`."""
        return searched_likelihood(self.likelihood, self.estimate)

    def moment_terms(self, what: str, median_subject: bool = False) -> list[MomentStructure]:
        """The terms, for `what` needs their moments. With random effects those are only the `median_subject`'s."""
        terms = all_offering(self.likelihood.terms, MomentStructure, what, _ADVICE)
        if self.estimate.integration is not None and not median_subject:
            raise SpecificationError(f"Model {self.name!r} has RandomEffects, so it has no {what}.{_ADVICE}")
        return terms

    @cached_property
    def _sandwich(self) -> np.ndarray | None:
        optimum = self.estimate.searched or self.estimate.optimum
        if optimum.curvature is None:
            return None
        return sandwich(self.searched, optimum.point.theta, optimum.curvature.root)

    def covariance(self, jacobian: np.ndarray, cov: Any = None) -> np.ndarray:
        """Of quantities with this Jacobian. See Fit for `cov`."""
        if cov is None or isinstance(cov, str):
            if cov not in (None, "hessian", "sandwich"):
                raise SpecificationError(f'The covariance must be "hessian", "sandwich" or a matrix, not {cov!r}.')
            if cov is not None and not self.estimate.is_likelihood:
                raise SpecificationError(
                    f"A fit by {self.estimate.estimator!r} has its own covariance. Leave `cov` out."
                )
            if cov == "hessian" and self.estimate.robust and self.likelihood.weighted:
                raise SpecificationError("With sampling weights the Hessian gives no valid errors. Leave `cov` out.")
            middle = self.middle if cov is None else self._sandwich if cov == "sandwich" else None
            return self.estimate.propagate(jacobian, middle)
        matrix = self._checked_cov(cov)
        out = jacobian @ np.nan_to_num(matrix) @ jacobian.T
        void = (jacobian[:, np.isnan(np.diag(matrix))] != 0).any(axis=1)
        out[void], out[:, void] = np.nan, np.nan
        return out

    def _checked_cov(self, cov: Any) -> np.ndarray:
        names = self.table.names
        if isinstance(cov, pd.DataFrame):
            if absent := [name for name in names if name not in cov.index or name not in cov.columns]:
                raise SpecificationError(f"`cov` needs a row and a column for {listing(absent)}.")
            cov = cov.loc[names, names]
        try:
            matrix = np.array(cov, float)
        except (TypeError, ValueError):
            matrix = np.zeros(0)
        if matrix.shape != (len(names),) * 2:
            raise SpecificationError(f"`cov` must be a {len(names)} x {len(names)} matrix, ordered as Fit.params.")
        known = np.flatnonzero(np.diag(matrix) > 0)
        unit = matrix[np.ix_(known, known)] / np.sqrt(np.outer(*[np.diag(matrix)[known]] * 2))
        proper = np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit).min(initial=0.0) > -1e-6
        if not proper or (np.diag(matrix) < 0).any():
            raise SpecificationError(
                "`cov` is not a covariance matrix: it must be symmetric, with no negative eigenvalue."
            )
        return matrix

    def standard_errors(self, function: Callable[[Any], Any], cov: Any = None) -> np.ndarray:
        """Of the cells of a function of the parameters, in a row."""
        jacobian = value_and_jacobian(function, self.theta)[1]
        pieces = np.array_split(jacobian, 1 + len(jacobian) // 500)  # only the diagonal is wanted
        se = np.sqrt(np.concatenate([np.diag(self.covariance(piece, cov)) for piece in pieces]).clip(0))
        if (turning := self._at_turning_point(function, jacobian) & ~np.isnan(se)).any():
            warn(
                "The expression is at a turning point, as a square is at 0, where the delta method does not hold and "
                "the standard error is NaN. Use confint()."
            )
        return np.where(turning, np.nan, se)

    @np.errstate(all="ignore")
    def _at_turning_point(self, function: Callable[[Any], Any], jacobian: np.ndarray) -> np.ndarray:
        """Flags the cells that a standard error's move changes far more than their gradient says."""
        curvature = self.estimate.optimum.curvature
        if curvature is None or curvature.binding.any():  # a straight move would leave the constraints
            return np.zeros(len(jacobian), bool)
        centre, linear = np.ravel(function(self.theta)), np.linalg.norm(jacobian @ curvature.root, axis=1)
        moves = curvature.root @ np.random.default_rng(0).normal(0, 0.1, (curvature.root.shape[1], 5))
        inwards = np.where(self.theta == self.table.upper, -0.1, 0.1) / curvature.scale
        moves += (curvature.at_bound * inwards)[:, None]
        changes = [np.abs(np.ravel(function(self.theta + move)) - centre) for move in moves.T]
        change = np.median(np.nan_to_num(changes), axis=0)
        return change > 10 * np.sqrt(len(self.theta)) * linear + 1e-12 * np.abs(centre)

    def wald_test(self, hypotheses: Sequence[Any], cov: Any) -> pd.Series:
        """The joint test of some equalities. Cells that repeat others do not count towards df."""
        hypotheses = [text for item in hypotheses for text in (item if isinstance(item, list | tuple) else [item])]
        if not hypotheses or not all(isinstance(text, str) for text in hypotheses):
            raise SpecificationError('Give each hypothesis as text, as in wald_test("a == 0", "b == c").')
        parts = []
        for text in hypotheses:
            left, relation, right = parse_relation(text, "a hypothesis")
            if relation != "==":
                raise SpecificationError(f"A Wald test is of equalities, but {text!r} is not one. Use ==.")
            parts.append(value_and_jacobian(self.function(left - right), self.theta))
        value, jacobian = (np.concatenate(part) for part in zip(*parts, strict=True))
        V = self.covariance(jacobian, cov)
        if not np.isfinite(V).all():
            raise EstimationError(
                "The hypothesis involves something that has no valid standard error; see the summary. Use ps.compare()."
            )
        scale = self.estimate.optimum.curvature.scale if self.estimate.optimum.curvature else 1.0
        live = np.diag(V) > 1e-14 * ((jacobian / scale) ** 2).sum(axis=1)
        sd = np.sqrt(np.diag(V)[live])
        values, vectors = np.linalg.eigh(V[np.ix_(live, live)] / np.outer(sd, sd))
        z, kept = (value[live] / sd) @ vectors, values > 1e-10
        if not kept.any() or (np.abs(value[~live]) > 1e-8).any() or (np.abs(z[~kept]) > 1e-3).any():
            raise SpecificationError(
                "The hypothesis contradicts itself, or concerns something that the model holds fixed."
            )
        chi2 = float(z[kept] ** 2 @ (1 / values[kept]))
        return pd.Series({"chi2": chi2, "df": int(kept.sum()), "p": chdtrc(kept.sum(), chi2)})
