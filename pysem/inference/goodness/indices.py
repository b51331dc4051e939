"""Absolute and incremental fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chndtr

from pysem.errors import SpecificationError, warn
from pysem.estimation.estimators import SHIFTED
from pysem.inference.comparable import check_comparable
from pysem.inference.goodness.implied import residuals
from pysem.inference.goodness.measures import Tested, cfi_and_tli, rmsea
from pysem.inference.goodness.scaled import corrected_indices, least_squares_tests, reference_traces, spent
from pysem.inference.goodness.two_level import FromText, two_level_references
from pysem.inference.solution import Solution
from pysem.moments.groups import check_standard
from pysem.protocols import MomentStructure, Reference, SampleMoments

_ADVICE = "Fit the reference models yourself, and pass them as fit_indices(saturated=..., independence=...)."


def _with_inputs(term: MomentStructure, group: int, theta: np.ndarray, observed: SampleMoments) -> list[np.ndarray]:
    """The residuals that inputs add, as lavaan counts them: with the observed columns, and zeros among themselves."""
    rows = (term.rows.group == group) & term.rows.seen.any(axis=1)
    varying = [values[rows] for values in term.rows.columns.values() if np.ptp(values[rows])]
    X = np.column_stack(varying or [np.zeros((rows.sum(), 0))])
    assert observed.fitted is not None
    shares, misfit = (w := term.rows.row_weights[rows]) / w.sum(), observed.fitted - term.row_means(theta)[rows]
    z = (X - shares @ X) / np.sqrt(shares @ (X - shares @ X) ** 2)
    with_observed = shares * z.T @ misfit / np.sqrt(np.diag(observed.cov))
    return [with_observed.ravel(), np.zeros(z.shape[1] * (z.shape[1] + 3) // 2)]


def _srmr(term: MomentStructure, group: int, theta: np.ndarray, observed: SampleMoments) -> float:
    """Bentler's: the root mean square of the distinct standardised residuals, with the means if they are modelled."""
    mean, cov = residuals(observed, *term.implied(group, theta), standardized=True)
    mean = None if term.form.cut else mean
    cells = [cov[np.tril_indices(len(cov))], *([] if mean is None or term.form.added_parameters() else [mean])]
    cells += [np.zeros(len(term.rows.columns))] if term.form.cut else []  # lavaan counts a zero for each covariate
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


def _given(solution: Solution, reference: Solution) -> Reference:
    check_comparable(solution, reference)
    if reference.estimate.failure is not None:
        warn(f"The reference model {reference.name!r} did not converge, so the fit indices may be wrong.")
    return Reference(reference.estimate.value, reference.n_free)


class _References(NamedTuple):
    """`traces` are `spent` of the two models, if those are no plain SEMs."""

    saturated: Reference
    independence: Reference
    srmr: dict[str, float]
    traces: tuple[float, float] | None = None


def _of_sem(solution: Solution) -> _References:
    terms = solution.moment_terms("fit indices, unless you pass a `saturated` fit")
    for term in terms:
        check_standard(term, _ADVICE)
    if solution.likelihood.cut and solution.estimate.is_likelihood:
        raise SpecificationError(
            f"Model {solution.name!r} has ordered columns, whose saturated model is not fitted by full-information ML. "
            f'Use estimator="wlsmv" for fit indices. {_ADVICE.replace("Fit the", "Or fit the")}'
        )
    groups = [(term, group) for term in terms for group in range(len(term.rows.table.groups))]
    samples = [term.sample(group, covariates=True) for term, group in groups]
    if not solution.estimate.is_likelihood and not solution.likelihood.cut:
        samples = [s._replace(cov=s.cov + s.residual / (s.n - 1)) for s in samples]
    best, worst = (
        Reference(*map(sum, zip(*(getattr(s, kind) for s in samples), strict=True)))
        for kind in ("saturated", "independence")
    )
    worst = Reference(*map(sum, zip(worst, *(_among_predictors(*where) for where in groups), strict=True)))
    srmr = sum(s.n * _srmr(*where, solution.theta, s) for where, s in zip(groups, samples, strict=True))
    return _References(best, worst, {"srmr": srmr / solution.likelihood.n_rows})


def _references(
    solution: Solution, saturated: Solution | None, independence: Solution | None, build: FromText
) -> _References:
    try:
        if solution.structure.levelled:
            best, worst, (within, between), traces = two_level_references(solution, build)
            found = _References(
                best, worst, {"srmr": within + between, "srmr_within": within, "srmr_between": between}, traces
            )
        else:
            found = _of_sem(solution)
    except SpecificationError:
        if saturated is None:
            raise
        found = _References(Reference(np.nan, 0), Reference(np.nan, 0), {"srmr": np.nan}, (np.nan, np.nan))
    if saturated is None and independence is None:
        return found
    if solution.estimate.estimator not in ("ml", "mlr"):
        raise SpecificationError('Only a fit by "ml" or "mlr" takes reference fits of your own.')
    best = found.saturated if saturated is None else _given(solution, saturated)
    worst = found.independence if independence is None else _given(solution, independence)
    if solution.estimate.robust is None:
        return _References(best, worst, found.srmr)
    usual = found.traces or reference_traces(solution.moment_groups)
    given = [trace if fit is None else spent(fit) for trace, fit in zip(usual, (saturated, independence), strict=True)]
    return _References(best, worst, found.srmr, (given[0], given[1]))


def fit_indices(
    solution: Solution, saturated: Solution | None, independence: Solution | None, build: FromText
) -> pd.Series:
    """See Fit.fit_indices. `build` makes the reference models of a two-level SEM."""
    likelihood, estimate = solution.likelihood, solution.estimate
    if estimate.failure is not None:
        warn(f"Model {likelihood.name!r} did not converge, so its fit indices may be wrong.")
    best, worst, srmr, traces = _references(solution, saturated, independence, build)
    n, n_groups = likelihood.n_rows, sum(len(term.rows.table.groups) for term in likelihood.terms)
    chi2, df = estimate.value - best.minus2ll, best.n_params - solution.n_free
    base = Tested(
        worst.minus2ll - best.minus2ll,
        best.n_params - worst.n_params if np.isfinite(worst.minus2ll) or not estimate.is_likelihood else np.nan,
    )
    if not estimate.is_likelihood:
        chi2, base_chi2 = least_squares_tests(solution)
        base, best = base._replace(chi2=base_chi2), best._replace(minus2ll=np.nan)
    if df < 0 or (chi2 < -1e-3 and len(srmr) == 1):  # a negative between variance can outdo the saturated model
        raise SpecificationError(
            f"Model {likelihood.name!r} has {solution.n_free} parameters and -2LL {solution.minus2ll:.4f}, "
            f"against the saturated model's {best.n_params} and {best.minus2ll:.4f}, so it is not nested in that."
        )
    model, size = Tested(max(chi2, 0.0), df), n - n_groups * (not estimate.is_likelihood)
    valid, errors = bool(df) and estimate.estimator not in SHIFTED, rmsea(model, size)
    indices = {
        "chi2": model.chi2,
        "df": df,
        "p": chdtrc(df, model.chi2) if valid else np.nan,
        **cfi_and_tli(model, base),
    }
    indices |= errors | {"rmsea_p": 1 - chndtr(model.chi2, df, 0.05**2 * size * df) if valid else np.nan} | srmr
    if n_groups > 1:
        indices |= {name.replace("rmsea", "rmsea_lavaan"): x * np.sqrt(n_groups) for name, x in errors.items()}
    indices |= {"baseline_chi2": base.chi2, "baseline_df": base.df, "saturated_minus2ll": best.minus2ll, "n": n}
    if estimate.robust is not None:
        indices |= corrected_indices(solution, model, base, size / n_groups, traces)
    return pd.Series(indices, dtype=float)
