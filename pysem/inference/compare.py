"""Likelihood-ratio tests."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pysem.data.source import Data
from pysem.errors import SpecificationError, listing, warn
from pysem.estimation.estimate import Settings
from pysem.inference.comparable import check_comparable, on_boundary
from pysem.inference.goodness.scaled import difference_correction, unit_of
from pysem.inference.replicates import replicate
from pysem.inference.resampling import least_minus2ll, resampled
from pysem.inference.solution import Solution
from pysem.objectives.ml import Likelihood
from pysem.prediction.layout import group_order
from pysem.runtime.arguments import count
from pysem.spec.tree import Tree

_TIE = 1e-4  # a smaller model may fit better by this much through rounding


def _paired(small: Likelihood, large: Likelihood) -> dict[str, str]:
    """For each group of the larger model, the smaller one's group that has the same rows."""
    theirs, ours = list(group_order(small)), list(group_order(large))
    pairs = dict(zip(ours, ours if set(ours) == set(theirs) else theirs, strict=False))

    def observations(likelihood: Likelihood, name: str) -> Any:
        tree = likelihood.structure.scopes[name].tree
        assert tree.data is not None and tree.expectation is not None
        return tree.data._frame.reindex(columns=sorted(tree.expectation.observed)).reset_index(drop=True)

    alike = (observations(large, a).equals(observations(small, b)) for a, b in pairs.items())
    if len(ours) != len(theirs) or not all(alike):
        raise SpecificationError(
            f"A bootstrap test needs {small.name!r} and {large.name!r} to have the same groups, with the same rows "
            "and observed columns in each."
        )
    return pairs


def _prepare(
    trees: Sequence[Tree], thetas: Sequence[np.ndarray], settings: Settings
) -> Callable[[np.random.Generator], float]:
    small, large = (Likelihood.of(tree) for tree in trees)
    pairs = _paired(small, large)

    def transplanted(name: str, drawn: Data) -> Data:
        tree = large.structure.scopes[name].tree
        assert tree.data is not None and tree.expectation is not None
        if drawn._moments is not None:
            return drawn
        columns = {name: drawn._frame[name].to_numpy() for name in tree.expectation.observed}
        return tree.data._with_frame(tree.data._frame.assign(**columns))

    def once(rng: np.random.Generator) -> float:
        datas = resampled(small, thetas[0], "parametric", rng)
        null = least_minus2ll(small, thetas[0], datas, settings, rng)
        large_datas = {name: transplanted(name, datas[theirs]) for name, theirs in pairs.items()}
        return null - least_minus2ll(large, thetas[1], large_datas, settings, rng)

    return once


def bootstrap_p(small: Solution, large: Solution, n: int, options: tuple[Any, int, bool], enough: int = 0) -> float:
    """It stops once `enough` draws are beyond the observed statistic (Besag and Clifford 1991)."""
    _paired(small.likelihood, large.likelihood)
    args = [s.likelihood.structure.tree for s in (small, large)], [small.theta, large.theta], large.estimate.settings
    least = small.estimate.value - large.estimate.value - _TIE
    draws = np.array(
        replicate(_prepare, args, n, *options, lambda so_far: 0 < enough <= sum(x >= least for x in so_far))
    )
    good = draws[~np.isnan(draws)]
    if len(good) < len(draws):
        warn(
            f"{len(draws) - len(good)} of {len(draws)} bootstrap replications for {small.name!r} did not converge, and "
            "are not counted."
        )
    if 0 < enough <= len(beyond := np.flatnonzero(good >= least)):
        return enough / (beyond[enough - 1] + 1)
    return (1 + np.count_nonzero(good >= least)) / (1 + len(good)) if len(good) else np.nan


def _test(base: Solution, other: Solution, n: int, options: tuple[Any, int, bool]) -> dict[str, float]:
    small, large = sorted((base, other), key=lambda solution: solution.n_free)
    chi2, df = small.estimate.value - large.estimate.value, large.n_free - small.n_free
    names = repr(small.name), repr(large.name)
    if df == 0:  # not nested: only the information criteria apply
        return {"chi2_df": 0}
    if chi2 < -_TIE:
        warn(
            f"The smaller model {names[0]} fits better than the larger {names[1]}, by {-chi2:.4g}. Either they are not "
            "nested, or the larger is at a local optimum: refit it with fit(starts=20)."
        )
        return {"chi2": chi2, "chi2_df": df}
    if small.structure.k != large.structure.k:
        if n:
            return {"chi2": max(chi2, 0.0), "p_bootstrap": bootstrap_p(small, large, n, options)}
        warn(
            f"{names[0]} and {names[1]} differ in their number of classes or regimes, so the chi-square test does not "
            "hold, and is not given. Go by BIC, or use compare(..., bootstrap=99) or compare_classes()."
        )
        return {}
    row = {"chi2": (chi2 := max(chi2, 0.0) * unit_of(large)), "chi2_df": df, "p": chdtrc(df, chi2)}
    if large.estimate.robust is not None:
        correction = difference_correction(small, large, df)
        row = {
            "chi2": correction(chi2),
            "chi2_df": df,
            "p": chdtrc(df, max(correction(chi2), 0.0)),
            "chi2_unscaled": chi2,
        }
        if np.isnan(correction.factor):
            warn(
                f"The test of {names[0]} against {names[1]} cannot be corrected, as its scaling factor is not "
                "positive. Test the restrictions in the larger fit with wald_test()."
            )
    if n:
        row["p_bootstrap"] = bootstrap_p(small, large, n, options)
    elif tested := on_boundary(small, large):
        warn(
            f"The test of {listing(tested)} is on a boundary, where the chi-square distribution does not hold and p is "
            "usually too large. Use compare(..., bootstrap=999)."
        )
    return row


def compare(
    solutions: Sequence[Solution], bootstrap: int, options: tuple[Any, int, bool], sequential: bool
) -> pd.DataFrame:
    """See pysem.compare. `options` are the seed, the workers and the progress of a bootstrap."""
    n, base = count(bootstrap, "bootstrap") if bootstrap else 0, solutions[0]
    for solution in solutions[1:]:
        check_comparable(base, solution)
    if failed := [s.likelihood.name for s in solutions if s.estimate.failure is not None]:
        warn(f"{listing(map(repr, failed))} did not converge, so the comparison may be wrong. See the summary.")
    if len({any(term.roles.get("first_shift") for term in s.likelihood.terms) for s in solutions}) > 1:
        warn(
            "Only some of these fits have an estimated first state, so the comparison tests that too. To test a path "
            "alone, fix it in the fitted model, as in fit.model.fix(b=0).fit()."
        )
    rows, index = [], []
    for i, solution in enumerate(solutions):
        name = solution.name
        index.append(name if name not in index else f"{name} ({i + 1})")
        rows.append({
            "n_params": solution.table.n_estimated, "minus2ll": solution.minus2ll, "df": solution.df,
            "aic": solution.criterion(2), "bic": solution.criterion(np.log(base.likelihood.n_rows)),
            **(_test(solutions[i - 1] if sequential else base, solution, n, options) if i else {}),
        })  # fmt: skip
    if len({solution.likelihood.n_rows for solution in solutions}) > 1:
        warn(
            "The models lay the data out in different numbers of rows. Here every BIC uses the first's, "
            f"{base.likelihood.n_rows}."
        )
    columns = ["n_params", "minus2ll", "df", "aic", "bic", "chi2", "chi2_df", "p"] + (["p_bootstrap"] if n else [])
    return pd.DataFrame(rows, index, columns + (["chi2_unscaled"] if base.estimate.robust else []))
