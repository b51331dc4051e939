"""Chi-squares that are corrected for non-normality, clusters and weights, and the indices that go with them.

As in lavaan, a *scaled* index puts the corrected chi-square into the usual formula. A *robust* one estimates what the
usual index would be in the population (Brosseau-Liard and Savalei 2014), and with missing cells what it would be for
complete data (Zhang and Savalei 2023).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from pysem.errors import SpecificationError, warn
from pysem.estimation.estimators import SHIFTED, as_quadratic, is_efficient, normal_weight
from pysem.inference.goodness.measures import Tested, cfi_and_tli, rmsea
from pysem.inference.solution import Solution
from pysem.moments.groups import MomentGroup
from pysem.moments.ordinal import OrdinalGroup
from pysem.moments.quadratic import Correction, QuadraticFit
from pysem.objectives.least_squares import LeastSquares

Array = np.ndarray


def spent(solution: Solution) -> float:
    """The trace of MLR's inv(Hessian) @ squared scores: its number of parameters, if the model is right in all ways."""
    if solution.estimate.estimator != "mlr":
        raise SpecificationError(f'Model {solution.name!r} must be fitted with estimator="mlr" too.')
    if solution.middle is None:
        return np.nan
    return float(np.trace(solution.middle)) + solution.n_free - len(solution.middle)  # one on a bound counts as 1


def reference_traces(groups: Sequence[MomentGroup]) -> tuple[float, float]:
    """`spent` for the saturated and the independence model."""
    best = worst = 0.0
    for group in groups:
        B, cov, free = group.baseline
        observed, first_order = (matrix[np.ix_(free, free)] for matrix in group.informations(B, cov))
        scale = np.outer(*[np.sqrt(np.diag(observed))] * 2)
        best, worst = (
            best + np.vdot(*group.saturated),
            worst + np.trace(np.linalg.solve(observed / scale, first_order / scale)),
        )
    return best, worst


def _baseline_slopes(groups: Sequence[MomentGroup]) -> list[Array]:
    free = [group.free_at_baseline for group in groups]
    everything = np.concatenate(free)
    slopes = np.zeros((len(everything), everything.sum()))
    slopes[everything] = np.eye(everything.sum())
    return np.split(slopes, np.cumsum(list(map(len, free)))[:-1])


def quadratic_of(solution: Solution) -> QuadraticFit | None:
    optimum = solution.estimate.optimum
    if optimum.curvature is None or not optimum.stationary:
        return None
    # A parameter on a bound still has its degree of freedom.
    root = np.hstack([optimum.curvature.root, np.diag(1 / optimum.curvature.scale)[:, optimum.curvature.at_bound]])
    return as_quadratic(solution.objective, solution.moment_groups, solution.theta, root)


def _baseline_fit(solution: Solution) -> QuadraticFit:
    objective, groups = solution.objective, solution.moment_groups
    if isinstance(objective, LeastSquares):
        weights, gammas = [t.weight for t in objective.targets], [t.gamma for t in objective.targets]
    else:
        weights, gammas = [normal_weight(g, g.baseline[1]) for g in groups], [g.saturated[1] for g in groups]
    return QuadraticFit(weights, gammas, _baseline_slopes(groups))


def unit_of(solution: Solution) -> float:
    """What turns the minimised value into the usual statistic."""
    return solution.objective.unit if isinstance(solution.objective, LeastSquares) else 1.0


def least_squares_tests(solution: Solution) -> tuple[float, float]:
    """The statistics of the model and of the independence model."""
    assert isinstance(solution.objective, LeastSquares)
    return unit_of(solution) * solution.estimate.value, unit_of(solution) * solution.objective.independence()


def _as_if_seen(solution: Solution, fit: QuadraticFit, model: Tested, base: Tested) -> list[Tested] | None:
    """The likelihood ratios of ordinal columns' normal variables (Savalei 2021), if their correlations are possible."""
    groups = [g for g in solution.moment_groups if isinstance(g, OrdinalGroup) and len(g.term.form.cut) == g.y.shape[1]]
    if len(groups) < len(fit.slopes) or any(g.X.shape[1] > 1 or not g.polychorics.together.all() for g in groups):
        return None
    implied, chi2 = [group.model_moments(solution.theta)[1] for group in groups], np.zeros(2)
    if min(np.linalg.eigvalsh(cov)[0] for cov in (*implied, *(g.sample.residual for g in groups))) <= 0:
        return None
    for group, cov in zip(groups, implied, strict=True):
        ratios = np.linalg.solve([cov, np.eye(len(cov))], group.sample.residual)
        chi2 += (group.n - 1) * (np.trace(ratios, axis1=1, axis2=2) - np.linalg.slogdet(ratios)[1] - len(cov))
    own = fit.expected([group.normal_metric(cov) for group, cov in zip(groups, implied, strict=True)])
    other = sum((g.n - 1) * np.diag(gamma)[g.in_cov].sum() for g, gamma in zip(groups, fit.gammas, strict=True))
    return [
        Tested(chi2[0], model.df, own / (model.df or np.nan)),
        Tested(chi2[1], base.df, other / (base.df or np.nan)),
    ]


def _as_if_complete(solution: Solution, fit: QuadraticFit, model: Tested, base: Tested) -> list[Tested]:
    groups, found = solution.moment_groups, []
    observed, complete = [g.saturated[0] for g in groups], [g.complete_information(g.sample.residual) for g in groups]
    points = [g.model_moments(solution.theta) for g in groups], [g.baseline[:2] for g in groups]
    for test, slopes, point in zip((model, base), (fit.slopes, _baseline_slopes(groups)), points, strict=True):
        chi2 = sum(group.discrepancy(*own) for group, own in zip(groups, point, strict=True))
        found.append(
            Tested(chi2, test.df, QuadraticFit(observed, fit.gammas, slopes).expected(complete) / (test.df or np.nan))
        )
    return found


def _suffixed(model: Tested, base: Tested, n: float, suffix: str) -> dict[str, float]:
    indices = cfi_and_tli(model, base) | rmsea(model, n)
    return {f"{name.partition('_')[0]}_{suffix}{''.join(name.partition('_')[1:])}": x for name, x in indices.items()}


def corrected_indices(
    solution: Solution, model: Tested, base: Tested, n: float, traces: tuple[float, float] | None
) -> dict[str, float]:
    """`n` is for the RMSEA. `traces` are those of reference models that are no plain SEMs."""
    estimator, fit = solution.estimate.estimator, None if traces else quadratic_of(solution)
    if traces is None and (fit is None or is_efficient(estimator, solution.moment_groups)):
        return {}
    if estimator == "mlr":
        best, worst = traces or reference_traces(solution.moment_groups)
        own, other = Correction.of(best - spent(solution), None, model.df), Correction.of(best - worst, None, base.df)
    else:
        assert fit is not None
        own, other = (
            (found := one.correction(test.df, estimator in SHIFTED))._replace(factor=found.factor * unit_of(solution))
            for one, test in ((fit, model), (_baseline_fit(solution), base))
        )
    if model.df and np.isnan(own.factor):
        warn(f"The chi-square of {solution.name!r} cannot be corrected: its scaling factor is not positive.")
    chi2 = own(model.chi2) if model.df else model.chi2
    indices = {"chi2_scaled": chi2, "p_scaled": chdtrc(model.df, chi2) if model.df else np.nan}
    indices |= {"chi2_scaling_factor": own.factor, "baseline_chi2_scaled": other(base.chi2)}
    indices |= _suffixed(Tested(chi2, model.df), Tested(other(base.chi2), base.df), n, "scaled")
    if estimator in SHIFTED:
        seen = None if fit is None or estimator == "pml" else _as_if_seen(solution, fit, model, base)
        return indices | {"chi2_shift": own.shift} | ({} if seen is None else _suffixed(seen[0], seen[1], n, "robust"))
    ends = rmsea(Tested(model.chi2, model.df and own.factor * model.df), n)  # lavaan's, on the corrected df
    indices |= {name.replace("rmsea", "rmsea_scaled"): value for name, value in ends.items()}
    tests = [model._replace(factor=own.factor), base._replace(factor=other.factor)]
    if fit is not None and solution.estimate.is_likelihood and not all(g.complete for g in solution.moment_groups):
        tests = (
            _as_if_complete(solution, fit, model, base) if all(g.kept.all() for g in solution.moment_groups) else tests
        )
    return indices | _suffixed(tests[0], tests[1], n, "robust")


def difference_correction(small: Solution, large: Solution, df: int) -> Correction:
    """Satorra and Bentler's (2001) where that is positive; else, and for shifted tests, Satorra's (2000)."""
    estimator = large.estimate.estimator
    if estimator == "mlr" and (trace := spent(large) - spent(small)) > 0:
        return Correction.of(trace, None, df)
    try:
        narrow, wide = (None, None) if large.estimate.integration else map(quadratic_of, (small, large))
    except SpecificationError:  # a time series
        narrow = wide = None
    if narrow is None or wide is None:
        return Correction(np.nan)
    if is_efficient(estimator, large.moment_groups):
        return Correction(1.0)
    if estimator in ("mlm", "gls") and (trace := narrow.expected(narrow.weights) - wide.expected(wide.weights)) > 0:
        return Correction.of(trace, None, df)
    if [g.name for g in small.moment_groups[1:]] != [g.name for g in large.moment_groups[1:]]:
        return Correction(np.nan)
    slopes = [
        D[g.order_for(other)]
        for D, g, other in zip(narrow.slopes, small.moment_groups, large.moment_groups, strict=True)
    ]
    found = wide.difference(slopes, estimator in SHIFTED)
    return found._replace(factor=found.factor * unit_of(large))
