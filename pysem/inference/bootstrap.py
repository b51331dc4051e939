"""The bootstrap."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pysem.display import Tabular
from pysem.errors import EstimationError, warn
from pysem.estimation.estimate import Settings
from pysem.inference.intervals import interval_table, quantities
from pysem.inference.replicates import replicate
from pysem.inference.resampling import choose_scheme, refit, resampled
from pysem.inference.solution import Solution
from pysem.objectives.ml import Likelihood
from pysem.runtime.arguments import count
from pysem.spec.parts import checked_level
from pysem.spec.tree import Tree


def _prepare(
    tree: Tree, theta: np.ndarray, method: str, settings: Settings
) -> Callable[[np.random.Generator], np.ndarray]:
    likelihood = Likelihood.of(tree)

    def once(rng: np.random.Generator) -> np.ndarray:
        result = refit(likelihood, theta, resampled(likelihood, theta, method, rng), settings)
        return np.full(len(theta), np.nan) if result is None else result.theta

    return once


class Bootstrap(Tabular):
    """Estimates from resampled data, as `Fit.bootstrap` returns them.

    Replications that did not converge are NaN in `params`, and are not used. The examples have few replications, to be
    quick. Use 1000 or more for intervals.

    Attributes
    ----------
    params : DataFrame
        The estimates, with a row for each replication.
    n_failed : int
        The number of replications that did not converge.
    method : str
        How the data sets were made: "rows", "subjects" or "parametric".

    Examples
    --------
    >>> draws = fit.bootstrap(20, seed=1, progress=False)
    >>> draws.method, draws.n_failed
    ('rows', 0)
    """

    def __init__(self, solution: Solution, draws: np.ndarray, method: str) -> None:
        self._solution, self._draws, self.method = solution, draws, method
        self._good = draws[~np.isnan(draws).any(axis=1)]

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each replication."""
        return pd.DataFrame(self._draws.copy(), columns=self._solution.table.names)

    @property
    def n_failed(self) -> int:
        """The number of replications that did not converge."""
        return len(self._draws) - len(self._good)

    def cov_params(self) -> pd.DataFrame:
        """Compute the covariance of the estimates over the replications.

        Returns
        -------
        DataFrame
            A square table by label, which the methods of a `Fit` take as `cov`.

        Examples
        --------
        >>> fit.bootstrap(20, seed=1, progress=False).cov_params().shape
        (15, 15)
        """
        return self.params.cov()

    def se(self, expr: Any = None) -> Any:
        """Compute standard errors, as standard deviations over the replications.

        Parameters
        ----------
        expr : str, optional
            An expression in labels, matrices and algebras, such as "a * b".

        Returns
        -------
        Series or ndarray
            A Series by label, or a 2-D array for an expression.

        Examples
        --------
        >>> fit.bootstrap(20, seed=1, progress=False).se()[["a", "b"]].round(2).to_dict()
        {'a': 0.04, 'b': 0.04}
        """
        if expr is None:
            return self.params.std()
        function = self._solution.function(expr)
        return np.std([function(theta) for theta in self._good], axis=0, ddof=1)

    def confint(self, *targets: Any, level: float = 0.95) -> pd.DataFrame:
        """Compute percentile intervals.

        Parameters
        ----------
        *targets : str
            Labels or expressions. The default is every label.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            The `lower` end, the `estimate`, the `upper` end and a `note`, as from `Fit.confint`.

        Examples
        --------
        >>> draws = fit.bootstrap(20, seed=1, progress=False)
        >>> draws.confint("a", level=0.5).drop(columns="note").round(2)
           lower  estimate  upper
        a   1.24      1.27   1.29
        """
        tail, rows = (1 - checked_level(level)) / 2, []
        for name, function, _ in quantities(self._solution, targets):
            values = np.array([function(theta)[0] for theta in self._good])
            values = values[~np.isnan(values)]
            lower, upper = np.quantile(values, [tail, 1 - tail]) if len(values) else (np.nan, np.nan)
            notes = []
            if len(values) < len(self._draws):
                notes.append(f"from {len(values)} of {len(self._draws)} replications")
            if tail * len(values) < 2:
                notes.append("too few replications for this level")
            rows.append((name, lower, function(self._solution.theta)[0], upper, "; ".join(notes)))
        return interval_table(rows)

    def _title(self) -> str:
        counts = f"{len(self._draws)} replications, {self.n_failed} failed"
        return f"Bootstrap ({self.method}): {counts}; 95% percentile intervals"

    def _table(self) -> pd.DataFrame:
        return self.confint().assign(se=self.se())[["estimate", "se", "lower", "upper"]]


def bootstrap(solution: Solution, n: int, method: str | None, seed: Any, n_jobs: int, progress: bool) -> Bootstrap:
    """See Fit.bootstrap."""
    likelihood, n = solution.likelihood, count(n, "n")
    if solution.estimate.failure is not None:
        raise EstimationError(
            f"Model {solution.name!r} cannot be bootstrapped, as its fit did not converge: {solution.estimate.failure}."
        )
    method = choose_scheme(likelihood, method)
    args = likelihood.structure.tree, solution.theta, method, solution.estimate.settings
    result = Bootstrap(solution, np.array(replicate(_prepare, args, n, seed, n_jobs, progress)), method)
    if (n_good := n - result.n_failed) < 2:
        raise EstimationError(f"Only {n_good} of {n} bootstrap replications converged; at least 2 are needed.")
    if result.n_failed:
        warn(
            f"{result.n_failed} of {n} bootstrap replications did not converge. Results use the others, and may be "
            "too narrow."
        )
    return result
