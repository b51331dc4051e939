"""Absolute and incremental fit."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc, chndtr

from pysem.errors import SpecificationError, listing, warn
from pysem.inference.comparable import check_comparable
from pysem.inference.implied import residuals
from pysem.inference.paths.two_level import FromText, two_level_references
from pysem.inference.solution import Solution
from pysem.protocols import MomentStructure, Reference, SampleMoments

_ADVICE = "Fit the reference models yourself, and pass them as fit_indices(saturated=..., independence=...)."


def _check_standard(term: MomentStructure, theta: np.ndarray) -> None:
    """Refuse a model that is not nested in the usual saturated one, a regression on its definition variables."""
    if (spread := term.spread) is None:
        raise SpecificationError(
            f"Model {term.roles.model!r} is a time series, which has no one saturated model. {_ADVICE}"
        )
    if not term.rows.columns:
        return
    rows = term.rows.seen.any(axis=1)
    complete = not any(np.isnan(values[rows]).any() for values in term.rows.columns.values())
    linear = complete and not any(node.columns for node in spread)
    for group in range(len(term.rows.table.groups)) if linear else ():
        in_group = rows & (term.rows.group == group)
        parts = np.column_stack(list(term.rows.columns.values())), term.row_means(theta)
        X, means = (part[in_group] - part[in_group].mean(axis=0) for part in parts)
        X /= np.abs(X).max(axis=0).clip(1e-300)
        misfit = np.abs(means - X @ np.linalg.lstsq(X, means)[0]).max(axis=0)
        linear &= bool((misfit <= 1e-7 * np.abs(means).max(axis=0) + 1e-12).all())
    if not linear:
        raise SpecificationError(
            f"The definition variables of model {term.roles.model!r} ({listing(term.rows.columns)}) do more than shift "
            f"the means linearly, or have missing values, so there is no one saturated model. {_ADVICE}"
        )


def _with_inputs(term: MomentStructure, group: int, theta: np.ndarray, observed: SampleMoments) -> list[np.ndarray]:
    """The residuals that inputs add, as lavaan counts them: with the observed columns, and zeros among themselves."""
    rows = (term.rows.group == group) & term.rows.seen.any(axis=1)
    varying = [values[rows] for values in term.rows.columns.values() if np.ptp(values[rows])]
    X = np.column_stack(varying or [np.zeros((rows.sum(), 0))])
    assert observed.fitted is not None
    z, misfit = (X - X.mean(axis=0)) / X.std(axis=0), observed.fitted - term.row_means(theta)[rows]
    with_observed = z.T @ misfit / len(z) / np.sqrt(np.diag(observed.cov))
    return [with_observed.ravel(), np.zeros(z.shape[1] * (z.shape[1] + 3) // 2)]


def _srmr(term: MomentStructure, group: int, theta: np.ndarray, observed: SampleMoments) -> float:
    """Bentler's: the root mean square of the distinct standardised residuals, with the means if they are modelled."""
    mean, cov = residuals(observed, *term.implied(group, theta), standardized=True)
    cells = [cov[np.tril_indices(len(cov))], *([] if mean is None or term.form.added_parameters() else [mean])]
    if term.form.timing != "none" and term.rows.columns:
        cells += _with_inputs(term, group, theta, observed)
    return float(np.sqrt(np.nanmean(np.concatenate(cells) ** 2)))


def _among_predictors(term: MomentStructure, group: int) -> Reference:
    """What freeing the covariances of the exogenous columns adds to the independence model."""
    if len(names := term.roles.expectation._options.get("exogenous", ())) < 2:
        return Reference(0.0, 0)
    exogenous = term.sample(group, columns=names)
    saturated, independence = exogenous.saturated, exogenous.independence
    return Reference(saturated.minus2ll - independence.minus2ll, saturated.n_params - independence.n_params)


def _noncentrality(chi2: float, df: float, probability: float) -> float:
    """That at which chi2 is the given quantile; 0 if there is none."""
    if not chndtr(chi2, df, 0.0) > probability:
        return 0.0
    return brentq(lambda shift: chndtr(chi2, df, shift) - probability, 0.0, chi2 + 10 * np.sqrt(chi2) + 50)


def _given(solution: Solution, reference: Solution) -> Reference:
    check_comparable(solution, reference)
    if reference.estimate.failure is not None:
        warn(f"The reference model {reference.name!r} did not converge, so the fit indices may be wrong.")
    return Reference(reference.estimate.value, reference.n_free)


def fit_indices(
    solution: Solution, saturated: Solution | None, independence: Solution | None, build: FromText
) -> pd.Series:
    """See Fit.fit_indices. `build` makes the reference models of a two-level SEM."""
    likelihood, theta = solution.likelihood, solution.theta
    if solution.estimate.failure is not None:
        warn(f"Model {likelihood.name!r} did not converge, so its fit indices may be wrong.")
    srmr, worst, by_level = np.nan, Reference(np.nan, 0), dict[str, float]()
    terms: list[MomentStructure] = []
    try:
        if solution.structure.levelled:
            best, worst, both = two_level_references(solution, build)
            srmr, by_level = sum(both), {"srmr_within": both[0], "srmr_between": both[1]}
        else:
            terms = solution.moment_terms("fit indices, unless you pass a `saturated` fit")
        for term in terms:
            _check_standard(term, likelihood.table.probes[0])
    except SpecificationError:
        if saturated is None:
            raise
        terms = []
    if terms:
        groups = [(term, group) for term in terms for group in range(len(term.rows.table.groups))]
        samples = [term.sample(group, covariates=True) for term, group in groups]
        best, worst = (
            Reference(*map(sum, zip(*(getattr(s, kind) for s in samples), strict=True)))
            for kind in ("saturated", "independence")
        )
        worst = Reference(*map(sum, zip(worst, *(_among_predictors(*where) for where in groups), strict=True)))
        srmr = sum(s.n * _srmr(*where, theta, s) for where, s in zip(groups, samples, strict=True)) / likelihood.n_rows
    best = best if saturated is None else _given(solution, saturated)
    worst = worst if independence is None else _given(solution, independence)

    chi2, df = solution.estimate.value - best.minus2ll, best.n_params - solution.n_free
    base_chi2 = worst.minus2ll - best.minus2ll
    base_df = best.n_params - worst.n_params if np.isfinite(worst.minus2ll) else np.nan
    if df < 0 or (chi2 < -1e-3 and not by_level):  # a negative between variance can outdo the saturated model
        raise SpecificationError(
            f"Model {likelihood.name!r} has {solution.n_free} parameters and -2LL {solution.estimate.value:.4f}, "
            f"against the saturated model's {best.n_params} and {best.minus2ll:.4f}, so it is not nested in that."
        )
    chi2, n = max(chi2, 0.0), likelihood.n_rows
    excess = max(chi2 - df, 0.0) if df else 0.0
    with np.errstate(all="ignore"):
        base_ratio = np.float64(base_chi2) / base_df
        tli = (base_ratio - chi2 / df) / (base_ratio - 1) if df else 1.0 + 0 * base_chi2
    shifts = [excess, *(_noncentrality(chi2, df, p) if df else 0.0 for p in (0.95, 0.05))]
    roots = np.sqrt(np.array(shifts) / (n * max(df, 1)))
    rmsea = dict(zip(("rmsea", "rmsea_lower", "rmsea_upper"), roots, strict=True))
    indices = {
        "chi2": chi2, "df": df, "p": chdtrc(df, chi2) if df else np.nan,
        "cfi": 1 - excess / max(base_chi2 - base_df, excess, 1e-300), "tli": tli, **rmsea,
        "rmsea_p": 1 - chndtr(chi2, df, 0.05**2 * n * df) if df else np.nan, "srmr": srmr, **by_level,
    }  # fmt: skip
    if (n_groups := sum(len(term.rows.table.groups) for term in likelihood.terms)) > 1:
        for name, value in rmsea.items():
            indices[name.replace("rmsea", "rmsea_lavaan")] = value * np.sqrt(n_groups)
    indices |= {"baseline_chi2": base_chi2, "baseline_df": base_df, "saturated_minus2ll": best.minus2ll, "n": n}
    return pd.Series(indices, dtype=float)
