"""Robust tests, sampling weights, least squares and exploratory factors, beside a live lavaan."""

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from autograd import grad
from numpy.testing import assert_allclose
from scipy import optimize

import pysem as ps
from pysem_tests.oracles import lavaan
from pysem_tests.oracles.lavaan import DEMOCRACY, GROWTH, HS, Case

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Negative variance")]  # lavaan takes a minute

WHOLE, SCHOOLS, METRIC = (
    'missing = "listwise", meanstructure = TRUE',
    {"group": "school"},
    {"group": "school", "group_equal": ["loadings"]},
)
MIMIC, PATHS = HS + "\nvisual + textual + speed ~ ageyr + sex", "x4 ~ a*x1 + x2; x5 ~ b*x4 + x3; ab := a*b"
LEVELS = "level: 1\nfw =~ y1 + y2 + y3 + y4\nlevel: 2\nfb =~ y1 + y2 + y3 + y4"
SCALED = [
    "chi2",
    "df",
    "chi2_scaled",
    "p_scaled",
    "chi2_scaling_factor",
    "baseline_chi2_scaled",
    "cfi_scaled",
    "tli_scaled",
]
SCALED += ["rmsea_scaled", "rmsea_scaled_lower", "rmsea_scaled_upper"]
ROBUST = ["cfi_robust", "tli_robust", "rmsea_robust", "rmsea_robust_lower", "rmsea_robust_upper", "srmr"]
MODELS = {
    "cfa": ("hs", HS, {}), "sem": ("democracy", DEMOCRACY, {}), "growth": ("growth", GROWTH, {"defaults": "growth"}),
    "paths": ("hs", PATHS, {}), "fixed predictors": ("hs", MIMIC, {"fixed_x": True}), "groups": ("hs", HS, SCHOOLS),
    "metric": ("hs", HS, METRIC), "clusters": ("hs", HS, {"subject": "class"}), "holes": ("holes", MIMIC, {}),
    "groups with holes": ("holes", HS, METRIC), "clusters with holes": ("holes", HS, {"subject": "class"}),
}  # fmt: skip


def cases(word, options, names=MODELS):
    for name in names:
        table, text, own = MODELS[name]
        yield f"{word} {name}", Case(table, text, own | options, "" if table == "holes" else WHOLE)


def exploratory(n_factors, items, block="a", stem="f"):
    return " + ".join(f'efa("{block}")*{stem}{k + 1}' for k in range(n_factors)) + " =~ " + " + ".join(items)


COMPLETE = ["cfa", "sem", "growth", "paths", "groups", "metric"]
MLR = dict(cases("mlr", {"estimator": "mlr"}))
MLM = dict(cases("mlm", {"estimator": "mlm"}, COMPLETE))
WEIGHTED = dict(cases("weights", {"estimator": "mlr", "weights": "w"}))
SQUARES = {
    name: case
    for estimator in ("gls", "wls", "uls", "dwls")
    for name, case in cases(estimator, {"estimator": estimator}, ["cfa", "growth", "paths", "metric"])
}
ADJUSTED = 'se = "robust.sem", test = "scaled.shifted"'
SQUARES |= {
    name: case._replace(more=f"{WHOLE}, {ADJUSTED}") for name, case in SQUARES.items() if name[:3] in ("uls", "dwl")
}
for name in ("wls cfa", "wls paths", "wls metric"):  # with free means, lavaan's search fails
    SQUARES[name] = SQUARES[name]._replace(more='missing = "listwise", meanstructure = FALSE')
X, Y = [f"x{k}" for k in range(1, 10)], [f"y{k}" for k in range(1, 9)]
PRECISE = "rotation.args = list(gpa.tol = 1e-6, rstarts = 10, max.iter = 2000)"
EFA = {
    name: case._replace(more=PRECISE)
    for name, case in {
        "geomin": Case("hs", exploratory(3, X)),
        "oblimin": Case("hs", exploratory(3, X), {"rotation": "oblimin"}),
        "varimax": Case("hs", exploratory(3, X), {"rotation": "varimax"}),
        "two of three": Case("hs", exploratory(2, X)),
        "varimax with holes": Case("holes", exploratory(2, X[:6]), {"rotation": "varimax"}),
        "robust": Case("holes", exploratory(3, X), {"estimator": "mlr"}),
        "democracy": Case("democracy", exploratory(2, [*X[:3], *Y]), {"rotation": "oblimin"}),
        "one factor": Case("hs", exploratory(1, X[:4])),
        "esem": Case("hs", exploratory(2, X[:6]) + "\nspeed =~ x7 + x8 + x9; speed ~ f1 + f2"),
        "covariates": Case("hs", exploratory(2, X[:6]) + "\nf1 + f2 ~ ageyr + sex"),
        "beside another": Case("hs", exploratory(2, X[:6]) + "\ng =~ x7 + x8 + x9"),
        "in groups": Case("hs", exploratory(2, X[:6]), SCHOOLS),
        "equal in groups": Case("hs", exploratory(3, X), METRIC),
    }.items()
}
EFA["by the delta method"] = Case(
    "hs", exploratory(2, X[:6]), {"rotation": "oblimin"}, f'rotation.se = "delta", {PRECISE}'
)
CASES = MLR | MLM | WEIGHTED | SQUARES | EFA
CASES["levels"] = Case("twolevel", LEVELS, {"subject": "cluster", "estimator": "mlr"}, 'missing = "listwise"')
TESTS = {
    "mlr": ("mlr groups", "mlr metric"),
    "mlm": ("mlm groups", "mlm metric"),
    "weights": ("weights groups", "weights metric"),
    "dwls": ("dwls cfa", "dwls orthogonal"),
    "gls": ("gls cfa", "gls orthogonal"),
}
for estimator in ("dwls", "gls"):
    free = CASES[f"{estimator} cfa"]
    CASES[f"{estimator} orthogonal"] = free._replace(options=free.options | {"orthogonal": True})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    script = "\n".join(f"keep('{name}', lavTestLRT(`{a}`, `{b}`))" for name, (a, b) in TESTS.items())
    return lavaan.run(tmp_path_factory.mktemp("lavaan"), CASES, script)


@pytest.mark.parametrize("name", [*MLR, *MLM, *WEIGHTED])
def test_robust_maximum_likelihood(folder, name):
    fit = CASES[name].fit(folder)
    lavaan.check_estimates(fit, folder, name)
    lavaan.check_indices(fit, folder, name, SCALED, 1e-3)
    # For "as if complete", lavaan 0.6-14 leaves out the missing predictors' moments, and a group's total weight.
    differs = name in ("mlr holes", "weights holes", "weights groups with holes")
    lavaan.check_indices(fit, folder, name, ROBUST, 1e-2 if differs else 1e-3)


def test_robust_errors_in_two_levels(folder):
    fit = CASES["levels"].fit(folder)
    lavaan.check_estimates(fit, folder, "levels", 5e-3)
    lavaan.check_indices(
        fit, folder, "levels", ["chi2_scaled", "chi2_scaling_factor", "cfi_robust", "rmsea_robust"], 1e-2
    )


@pytest.mark.parametrize("name", SQUARES)
def test_least_squares(folder, name):
    fit = CASES[name].fit(folder)
    lavaan.check_estimates(fit, folder, name, 5e-3)
    names = ["chi2", "df", "cfi", "tli", "rmsea", *["srmr"] * ("FALSE" not in CASES[name].more)]
    lavaan.check_indices(fit, folder, name, names + (SCALED if ADJUSTED in CASES[name].more else []), 2e-3)


@pytest.mark.parametrize("name", TESTS)
def test_difference_tests(folder, name):
    ours, theirs = ps.compare(*(CASES[case].fit(folder) for case in TESTS[name])), lavaan.kept(folder, name)
    assert_allclose(
        ours[["chi2", "chi2_df", "p"]].iloc[1], theirs[["Chisq diff", "Df diff", "Pr(>Chisq)"]].iloc[1], 2e-3, 1e-6
    )


@pytest.mark.parametrize("name", EFA)
def test_exploratory_factors(folder, name):
    fit = CASES[name].fit(folder)
    if name != "equal in groups":  # where lavaan 0.6-14 rotates each group by itself, so that the loadings differ again
        # Its default errors also standardise as if the factors were uncorrelated; the next test has the oblique ones.
        lavaan.check_estimates(fit, folder, name, 5e-3, errors="varimax" in name or name == "one factor")
    if "delta" in name:  # which lavaan takes by one-sided differences, good to about 1%
        theirs = pd.read_csv(folder / f"{name}.estimates").query("op == '=~'")
        assert_allclose(fit.se()[theirs["lhs"] + "=~" + theirs["rhs"]], theirs["se"], rtol=1e-2)
    lavaan.check_indices(fit, folder, name, ["chi2", "df", "cfi", "rmsea", "aic"])


@pytest.mark.parametrize(("rotation", "estimator"), [("geomin", "ml"), ("oblimin", "mlr")])
def test_oblique_errors_are_those_of_the_unrotated_fit_carried_through_the_rotation(folder, rotation, estimator):
    fit = ps.Model.from_syntax(exploratory(3, X), folder / "holes.csv", rotation=rotation).fit(estimator=estimator)
    text = "\n".join(f"f{k + 1} =~ " + " + ".join(X[k:]) for k in range(3))
    plain = ps.Model.from_syntax(text, folder / "holes.csv", std_lv=True, orthogonal=True).fit(estimator=estimator)
    names = [f"f{k}=~{x}" for x in X for k in (1, 2, 3)]

    def turned(params, start):
        A = params.reindex(names).fillna(0).to_numpy().reshape(9, 3)
        sd = np.sqrt((A**2).sum(axis=1) + params[[f"{x}~~{x}" for x in X]].to_numpy())[:, None]

        def loadings(flat):
            T = flat.reshape(3, 3)
            return A @ anp.linalg.inv(T / anp.sqrt((T**2).sum(axis=0))).T

        def criterion(flat):
            squares, lengths = (loadings(flat) / sd) ** 2, (flat.reshape(3, 3) ** 2).sum(axis=0)
            geomin, oblimin = (
                anp.prod(squares + 1e-3, axis=1) ** (1 / 3),
                squares.sum(axis=1) ** 2 - (squares**2).sum(axis=1),
            )
            return (geomin if rotation == "geomin" else oblimin).sum() + ((lengths - 1) ** 2).sum()

        found = loadings(optimize.root(grad(criterion), start, tol=1e-13).x)
        return np.append(found, found / sd)

    A = plain.params.reindex(names).fillna(0).to_numpy().reshape(9, 3)
    start = np.linalg.lstsq(fit.params[names].to_numpy().reshape(9, 3), A)[0].T.ravel()
    standard = fit.standardized().set_index("path").loc[names]
    assert_allclose(centre := turned(plain.params, start), [*fit.params[names], *standard["std"]], atol=1e-5)
    steps = 1e-6 * np.eye(len(plain.params))
    J = (
        np.array(
            [
                0 * centre if "~1" in name else turned(plain.params + step, start) - centre
                for name, step in zip(plain.params.index, steps, strict=True)
            ]
        ).T
        / 1e-6
    )
    errors = [*fit.se()[names], *standard["std_se"]]
    assert_allclose(errors, np.sqrt(np.diag(J @ plain.cov_params().to_numpy() @ J.T)), rtol=2e-3)
