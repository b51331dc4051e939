"""Model text beside a live lavaan: its tutorial's models, and the other forms of its syntax."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.oracles import lavaan
from pysem_tests.oracles.lavaan import DEMOCRACY, GROWTH, HS, Case

SCHOOLS = {"group": "school"}
LABELLED = """
    # measurement
    ind60 =~ x1 + x2 + x3
    dem60 =~ y1 + a*y2 + b*y3 + c*y4
    dem65 =~ y5 + a*y6 +
             b*y7 + c*y8   ! the same loadings
    dem60 ~ p.1*ind60; dem65 ~ ind60 + q*dem60
    y1 ~~ y5; y2 ~~ y4 + y6; y3 ~~ y7; y4 ~~ y8; y6 ~~ y8
    indirect := p.1*q
    twice := 2 * indirect^2
"""
WHEATON = """
    ses =~ education + sei; alien67 =~ anomia67 + powerless67; alien71 =~ anomia71 + powerless71
    alien71 ~ alien67 + ses; alien67 ~ ses
    anomia67 ~~ anomia71; powerless67 ~~ powerless71
"""
# Wheaton, Muthen, Alwin and Summers (1977).
WHEATON_NAMES = ["anomia67", "powerless67", "anomia71", "powerless71", "education", "sei"]
WHEATON_LOWER = """11.834  6.947 9.364  6.819 5.091 12.532  4.783 5.028 7.495 9.986  -3.839 -3.889 -3.841 -3.625 9.610
    -21.899 -18.831 -21.748 -18.775 35.522 450.288"""
EVERYTHING = "visual =~ 1*x1 + x2 + x3; textual =~ 1*x4 + x5 + x6; visual ~~ visual + textual; textual ~~ textual\n"
EVERYTHING += "\n".join(f"x{k} ~~ x{k}" for k in range(1, 7))
FUNCTIONS = """x1 ~ a*x2 + b*x3 + c*x4
    q1 := qnorm(a) + qlogis(b) + dnorm(c) + atanh(a) + log10(b) + log2(c) + log(a, 3) + log1p(a) * expm1(b)
    q2 := max(a, b, c) - min(c(a, b)) + mean(c(a, b, c)) + sum(c(a, b)^2) + prod(a, b) + sd(c(a, b, c))
    q3 := tan(a) + atan(b) + asin(c) + acos(a) + sinh(b) + cosh(c) - a^2 / 2^-b + abs(-c) * sign(a)"""
CASES = {
    # The tutorial.
    "cfa": Case("hs", HS, {"defaults": "cfa"}),
    "sem": Case("democracy", DEMOCRACY),
    "orthogonal": Case("hs", HS, {"orthogonal": True}),
    "standardized": Case("hs", HS, {"std_lv": True}),
    "freed marker": Case("hs", HS.replace("x7", "NA*x7") + "\nvisual ~~ 0*speed; textual ~~ 0*speed; speed ~~ 1*speed"),
    "starts": Case("hs", 'visual =~ x1 + start(0.8)*x2 + equal("visual=~x2")*x3; textual =~ x4 + start(0.5)*x5 + x6'),
    "constraints": Case("hs", "x1 ~ b1*x2 + b2*x3 + b3*x4; b1 == (b2 + b3)^2; b1 > exp(b2 + b3) - 2"),
    "intercepts": Case("hs", HS + "\nx1 + x2 + x3 + x4 ~ 0.5*1", more="optim.attempts = 1"),
    "groups": Case("hs", HS, SCHOOLS),
    "fixed in groups": Case(
        "hs", "visual =~ x1 + 0.5*x2 + c(0.6, 0.8)*x3; textual =~ x4 + start(c(1.2, 0.6))*x5 + c(a1, a2)*x6", SCHOOLS
    ),
    "invariance": Case("hs", HS, SCHOOLS | {"group_equal": ["loadings", "intercepts"]}),
    "linear growth": Case("growth", GROWTH, {"defaults": "growth"}),
    "growth with covariates": Case(
        "growth",
        GROWTH + "\ni ~ x1 + x2; s ~ x1 + x2; t1 ~ c1; t2 ~ c2; t3 ~ c3; t4 ~ c4",
        {"defaults": "growth", "fixed_x": True},
        'missing = "listwise", information = "observed"',
    ),
    "mediation": Case("hs", "x3 ~ c*x1; x2 ~ a*x1; x3 ~ b*x2; ab := a*b; total := c + (a*b)", {"fixed_x": True}),
    "two levels": Case(
        "twolevel",
        "level: 1\nfw =~ y1 + y2 + y3; fw ~ x1 + x2 + x3\nlevel: 2\nfb =~ y1 + y2 + y3; fb ~ w1 + w2",
        {"subject": "cluster"},
        'missing = "listwise"',
    ),
    # Other forms.
    "labelled": Case("democracy", LABELLED),
    "partial": Case(
        "hs",
        HS,
        SCHOOLS
        | {
            "group_equal": ["loadings", "intercepts", "residuals", "lv.covariances"],
            "group_partial": ["visual=~x2", "x3~1"],
            "std_lv": True,
        },
    ),
    "vectors": Case(
        "hs",
        "f =~ x1 + c(a, b)*x2 + c(0.8, NA)*x3 + same*x9\nf ~ ageyr\nx1 ~ c(m, m)*1\ngap := a - b",
        SCHOOLS | {"group_equal": ["regressions"]},
    ),
    "covariate": Case("holes", HS + "\nvisual + textual ~ ageyr + sex\nagemo ~ speed"),
    "modifiers": Case(
        "hs",
        "f =~ NA*x1 + start(0.5)*x2 + l*x2 + 0.7?x3 + x9\nf ~~ 1*f\ng =~ a*x4 + a*x5 + x6\nx1 ~ 5*1\nx2 ~~ v*x2\nx3 "
        "~~ w*x3\nv == 2*w\nl > 0",
    ),
    "defaults": Case(
        "hs", HS + "\ng =~ visual + textual + speed\none =~ ageyr\ng ~ sex\none ~ sex\nagemo ~ sex + half\nhalf ~~ x1"
    ),
    "no defaults": Case("hs", EVERYTHING, {"defaults": "lavaan"}, "int.ov.free = TRUE"),
    "holes in indicators": Case("holes", HS),
    "bifactor": Case(
        "hs",
        "g =~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9; t =~ x4 + x5 + x6; s =~ x7 + x8 + x9",
        {"orthogonal": True, "std_lv": True},
    ),
    "composite": Case("hs", "c <~ 1*x1 + x2 + x3; x4 + x9 ~ c"),
    "interaction": Case("hs", "x1 ~ x2 + x3 + b*x2:x3; at := 2*b", theirs="x1 ~ x2 + x3 + b*x2x3; at := 2*b"),
    "arithmetic": Case(
        "hs",
        "f =~ x1 + (1/3)*x2 + sqrt(0.8)*x3 + c(rep(0.5, 1), NA)*x9 + rep('a', 2)*x4 + c(1, 2)/2^2*x8",
        SCHOOLS,
        theirs="f =~ x1 + 0.33333333333*x2 + 0.894427191*x3 + c(0.5, NA)*x9 + c(a, a)*x4 + c(0.25, 0.5)*x8",
    ),
    "positions": Case("hs", "f =~ x1 + x2 + x3; f ~ x4 + x7\n.p2. == .p3.; .p6. == .p22.; .p11. == .p27.", SCHOOLS),
    "blocks": Case("hs", "group: 1\nf =~ x1 + a*x2 + x3\ngroup: 2\nf =~ x1 + a*x2 + 0.8*x3", SCHOOLS),
    "other blocks": Case(
        "hs",
        "group: 1\nf =~ x1 + x2 + x3; g =~ x4 + x5\ngroup: 2\nf =~ x1 + x2 + x3 + x9; g =~ x4 + x5",
        SCHOOLS | {"group_equal": ["loadings"]},
    ),
    "functions": Case("hs", FUNCTIONS),
}
SCRIPT = f"""
wheaton <- getCov("{" ".join(WHEATON_LOWER.split())}", names = c({str(WHEATON_NAMES)[1:-1]}))
writeLines("{" ".join(WHEATON.strip().replace(chr(10), ";").split())}", "wheaton.txt")
run("wheaton", "sem", NULL, sample.cov = wheaton, sample.nobs = 932, missing = "listwise", information = "observed")
for (x in c("cfa", "sem", "invariance")) keep(paste(x, "indices"), modindices(get(x), information = "expected"))
keep("bartlett", lavPredict(cfa, method = "Bartlett"))
keep("bartlett with holes", lavPredict(`holes in indicators`, method = "Bartlett"))
keep("new", lavPredict(cfa, newdata = hs[c(5, 200), ]))
keep("sequence", anova(groups, update(groups, group.equal = "loadings"), invariance))
keep("r_squared", t(unclass(lavInspect(sem, "r2"))))
"""


pytestmark = pytest.mark.slow  # lavaan takes a minute


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return lavaan.run(tmp_path_factory.mktemp("lavaan"), CASES, SCRIPT)


@pytest.mark.filterwarnings("ignore:Negative variance")
@pytest.mark.parametrize("name", CASES)
def test_text_equals_lavaan(folder, name):
    fit, levels = CASES[name].fit(folder), name == "two levels"
    # Under a curved constraint lavaan's errors leave out the curvature.
    lavaan.check_estimates(fit, folder, name, errors=name != "constraints", renamed={"x2x3": "x2:x3"})
    lavaan.check_indices(
        fit, folder, name, ["chi2", "df", "cfi", "tli", "srmr", "rmsea", "aic", "bic"], 5e-3 if levels else 2e-4
    )


def test_a_lower_triangle_of_covariances(folder):
    fit = ps.Model.from_syntax(WHEATON, ps.Data.from_moments(WHEATON_LOWER, n=932, names=WHEATON_NAMES)).fit()
    lavaan.check_estimates(fit, folder, "wheaton")
    lavaan.check_indices(fit, folder, "wheaton", ["chi2", "df", "cfi", "tli", "srmr", "rmsea"])


@pytest.mark.parametrize("name", ["cfa", "sem", "invariance"])
def test_modification_indices_have_lavaans_paths(folder, name):
    theirs, ours = lavaan.kept(folder, f"{name} indices"), CASES[name].fit(folder).modification_indices()
    ours = ours[(ours["kind"] == "fixed") & ours["mi"].notna() & ours["usual"]]
    groups = ours["model"].map({"model": 1, "Pasteur": 1, "Grant-White": 2})

    def key(group, path):
        return group, "~~".join(sorted(path.split("~~")))

    found = dict(zip(map(key, groups, ours["path"]), ours["mi_expected"], strict=True))
    paths = theirs["lhs"] + theirs["op"] + theirs["rhs"].where(theirs["op"] != "~1", "")
    wanted = dict(zip(map(key, theirs.get("group", [1] * len(paths)), paths), theirs["mi"], strict=True))
    assert {path for path in found if not path[1].endswith("~1")} <= {path for path in wanted}
    common = [path for path in wanted if wanted[path] > 0.01]
    assert_allclose([found[path] for path in common], [wanted[path] for path in common], rtol=5e-3)


def test_scores_and_r_squared(folder):
    fit, frame = CASES["cfa"].fit(folder), pd.read_csv(folder / "hs.csv")
    assert_allclose(fit.scores().bartlett, lavaan.kept(folder, "bartlett"), atol=1e-4)
    assert_allclose(fit.scores(frame.iloc[[4, 199]]).smoothed, lavaan.kept(folder, "new"), atol=1e-4)
    theirs = lavaan.kept(folder, "r_squared").iloc[0]
    assert_allclose(CASES["sem"].fit(folder).r_squared()[theirs.index], theirs, atol=1e-4)
    ours = CASES["holes in indicators"].fit(folder).scores().bartlett
    assert_allclose(ours, lavaan.kept(folder, "bartlett with holes"), atol=1e-3)


def test_measurement_invariance(folder):
    found = ps.measurement_invariance(HS, folder / "hs.csv", group="school", steps=["configural", "metric", "scalar"])
    theirs = lavaan.kept(folder, "sequence")[["Chisq", "Df", "AIC", "Chisq diff", "Df diff", "Pr(>Chisq)"]]
    assert_allclose(found.table[["chi2", "df", "aic", "chi2_diff", "df_diff", "p"]], theirs, rtol=2e-4)
    assert "scalar" in repr(found) and np.isnan(found.table["cfi_diff"].iloc[0])
