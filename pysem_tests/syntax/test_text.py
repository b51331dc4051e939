"""Model text and paths against their matrix forms, and whatever else may be typed."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pysem as ps
from pysem.errors import quietly
from pysem_tests.examples import growth_ram, hunter

text_model = ps.Model.from_syntax


@pytest.fixture(scope="module")
def diary():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 4)), columns=["y", "x", "z", "dose"])
    frame = frame.assign(id=np.arange(60) // 15, t=np.tile(np.arange(15), 4), age=np.arange(60) // 15 * 0.5)
    frame.loc[[3, 20], "y"] = frame.loc[[20, 44], "z"] = np.nan
    return frame


def same(text, matrices, values):
    assert set(text.start.index) == set(values)
    assert text.minus2ll(values) == pytest.approx(matrices.minus2ll(), rel=1e-11)


def test_hunters_model_from_text():
    text = "f =~ x1 + x2 + x3 + x4 + x5\nf ~ a*lag(f)\nx1 + x2 + x3 + x4 + x5 ~ 0"
    fit, matrices = (
        text_model(text, ps.datasets.load("demo_one_factor"), std_lv=True).fit(),
        hunter().remove("x0", "P0").fit(),
    )
    assert fit.minus2ll == pytest.approx(matrices.minus2ll, abs=1e-6)
    assert fit.se()["a"] == pytest.approx(matrices.se()["a"], rel=1e-5)
    assert fit.model["A"].labels[0, 0] == "a" and "f=~x2" in repr(fit.model["C"])


def test_lags_inputs_and_effects_within_an_occasion(diary):
    text = text_model(
        "y ~ lag(y) + lag(x, 2) + x + dose\nx ~ lag(x)\nz ~ y + dose", diary, subject="id", time="t", inputs=["dose"]
    )
    values = {
        "y~lag(y)": 0.4,
        "y~lag(x,2)": 0.2,
        "y~x": 0.5,
        "y~dose": 0.3,
        "x~lag(x)": 0.6,
        "z~y": 0.7,
        "z~dose": -0.1,
    }
    values |= {"y~~y": 1.1, "x~~x": 0.9, "z~~z": 0.8, "y~1": 0.1, "x~1": 0.2, "z~1": 0.3}
    parts = {"A": [[0.4, 0.3, 0.2], [0, 0.6, 0], [0, 1, 0]], "Q": [[1.1 + 0.225, 0.45, 0], [0.45, 0.9, 0], [0, 0, 0]]}
    parts |= {"C": [[1, 0, 0], [0, 1, 0], [0.7, 0, 0]], "R": np.diag([0, 0, 0.8]), "intercept": [0.1, 0.2, 0.3]}
    parts |= {"B": [0.3, 0, 0], "D": [0, 0, -0.1], "u": "data.dose"}
    matrices = [ps.Matrix(*pair) for pair in parts.items()], ps.StateSpace(["y", "x", "z"])
    same(text, ps.Model("m", *matrices, ps.Data(diary, subject="id", time="t")), values)


def test_continuous_time(diary):
    data = ps.Data(diary.assign(t=diary["t"] ** 1.3), subject="id", time="t")
    text = text_model("f =~ y + z\nd(f) ~ f + x + impulse(dose)\nd(x) ~ x + age", data)
    values = {"f=~z": 0.7, "d(f)~f": -0.5, "d(f)~x": 0.2, "d(x)~x": -0.9, "d(f)~impulse(dose)": 0.3, "d(x)~age": 0.1}
    values |= {"f~~f": 1.0, "f~~x": 0.2, "x~~x": 0.8, "y~~y": 0.3, "z~~z": 0.4, "y~1": 0.1, "z~1": 0.2, "x~1": 0.3}
    parts = {
        "A": [[-0.5, 0.2], [0, -0.9]],
        "Q": [[1, 0.2], [0.2, 0.8]],
        "C": [[1, 0], [0.7, 0], [0, 1]],
        "R": np.diag([0.3, 0.4, 0]),
    }
    parts |= {
        "intercept": [0.1, 0.2, 0.3],
        "u": ["data.dose", "data.age"],
        "B": [[0, 0], [0, 0.1]],
        "impulse": [[0.3, 0], [0, 0]],
    }
    same(
        text,
        ps.Model("m", [ps.Matrix(*pair) for pair in parts.items()], ps.ContinuousStateSpace(["y", "z", "x"]), data),
        values,
    )


def test_a_partly_missing_predictor_drops_no_row_and_a_steady_one_is_an_input(diary):
    model = text_model("y ~ lag(y) + z + age", diary.drop(index=7), subject="id", time="t")
    assert {"z~~z", "z~1"} <= set(model.start.index) and "age~~age" not in model.start
    assert model.fit().df == 59 * 2 - 4 - len(model.start)
    with pytest.warns(ps.PysemWarning, match=r"'trend' is modelled as independent.*inputs=\['trend'\]"):
        text_model("y ~ lag(y) + trend", diary.assign(trend=diary["t"]), subject="id")


def test_random_effects_and_families(diary):
    counts = diary.assign(y=np.random.default_rng(1).poisson(3, 60))
    effects = ps.RandomEffects(["y ~ 1", "a"], predictors={"y ~ 1": ["age"]})
    text = text_model("y ~ a*lag(y)", counts, subject="id", families={"y": "poisson"}, random=effects)
    parts = (
        [ps.Matrix(*pair) for pair in (("A", "a"), ("Q", "q"), ("C", 1), ("intercept", "m"))],
        ps.Data(counts, subject="id"),
    )
    matrices = ps.Model(
        "m",
        *parts,
        ps.StateSpace(["y"], families={"y": "poisson"}),
        ps.RandomEffects(["m", "a"], predictors={"m": ["age"]}),
    )
    values = {"a": 0.3, "y~~y": 0.1, "y~1": 1.0, "sd_y~1": 0.2, "sd_a": 0.1, "beta_y~1_age": 0.1}
    renamed = {key.replace("y~~y", "q").replace("y~1", "m"): value for key, value in values.items()}
    assert text.minus2ll(values) == pytest.approx(matrices.minus2ll(renamed), abs=1e-7)


def test_a_factors_random_mean_is_a_stable_trait(diary):
    text = text_model("f =~ y + z\nf ~ lag(f)\nx ~ lag(f)", diary, subject="id", random=["f ~ 1"])
    values = {
        "f=~z": 0.7,
        "f~lag(f)": 0.4,
        "x~lag(f)": 0.3,
        "f~~f": 1.0,
        "f~~x": 0.1,
        "x~~x": 0.8,
        "y~~y": 0.3,
        "z~~z": 0.4,
    }
    values |= {"f~1": 0.5, "z~1": 0.2, "x~1": 0.1, "sd_f~1": 0.6}
    parts = {
        "A": [[0.4, 0, 0], [0.3, 0, 0], [0, 0, 1]],
        "Q": [[1, 0.1, 0], [0.1, 0.8, 0], [0, 0, 0]],
        "R": np.diag([0.3, 0.4, 0]),
    }
    parts |= {"C": [[1, 0, 1], [0.7, 0, 0.7], [0, 1, 0]], "intercept": [0.5, 0.55, 0.1], "P0": np.diag([0, 0, 0.36])}
    series = ps.StateSpace(["y", "z", "x"], initial=["stationary", "stationary", "given"], origin="first")
    same(
        text, ps.Model("m", [ps.Matrix(*pair) for pair in parts.items()], series, ps.Data(diary, subject="id")), values
    )
    ratings = text_model(
        "f =~ y + z; f ~ lag(f)", families={"y": ps.Family("ordinal", categories=[1, 2, 3])}, random="f ~ 1"
    )
    assert {"f~1", "threshold2_y"} <= set(ratings.start.index) and "threshold1_y" not in ratings.start


def test_a_factor_with_ordinal_indicators_in_two_groups():
    text, families = "f =~ a + b + c + d", dict.fromkeys("abcd", ps.Family("ordinal", categories=[1, 2, 3]))
    frame = text_model(text, families=families).simulate(
        600, seed=0, params={"f~~f": 1.5, "f=~b": 1, "f=~c": 1, "f=~d": 1}
    )
    equal = text_model(
        text,
        frame.assign(g=frame.index % 2),
        families=dict.fromkeys("abcd", "ordinal"),
        group="g",
        group_equal=["loadings", "thresholds"],
    )
    assert len(equal.start) == 3 + 8 + 2 + 1 and "f~1.g2" in equal.start
    fit = equal.fit()
    assert abs(fit.params["f~1.g2"]) < 3 * fit.se()["f~1.g2"] and abs(fit.params["f~~f"] - 1.5) < 3 * fit.se()["f~~f"]


def test_labels_may_be_the_names_of_matrices_and_names_may_be_anything(diary):
    odd = diary.rename(columns={"y": "my y", "x": "x.1"})
    fit = text_model("`my y` ~ A*x.1 + S*lag(`my y`)\nx.1 ~ lag(x.1)\nB := A*S", odd, subject="id").fit()
    plain = text_model("y ~ a*x + s*lag(y)\nx ~ lag(x)", diary, subject="id").fit()
    assert_allclose(
        fit.estimates().loc["B", ["estimate", "se"]], np.ravel([plain.eval("a * s"), plain.se("a * s")]), rtol=1e-5
    )
    assert fit.eval("2 * `my y~1`") == 2 * fit.params["my y~1"]


def test_moments_for_data():
    frame = ps.datasets.load("demo_one_factor")
    raw, moments = (
        text_model("f =~ x1 + x2 + x3 + x4", data).fit() for data in (frame, ps.Data.from_moments(frame.cov(), n=500))
    )
    assert_allclose(moments.params, raw.params[moments.params.index], rtol=1e-5)


def test_paths_give_the_ram_model():
    X, Path = [f"x{k}" for k in range(1, 6)], ps.Path
    paths = [
        Path(X, arrows=2, labels="resid"),
        Path(["I", "S"], arrows=2, connect="unique.pairs", values=[1, 0.5, 1], labels=["varI", "covIS", "varS"]),
        Path("I", X, free=False, values=1),
        Path("S", X, free=False, values=[0, 1, 2, 3, 4]),
        Path("one", ["I", "S"], labels=["meanI", "meanS"]),
    ]
    fit = ps.Model.from_paths("growth", paths, ps.Data(ps.datasets.load("growth")), observed=X, latent=["I", "S"]).fit()
    assert_allclose(fit.params, growth_ram().fit().params[fit.params.index], rtol=1e-6)
    with pytest.raises(ps.SpecificationError, match="'x6', which is neither"):
        ps.Model.from_paths("m", Path("I", "x6"), observed=X, latent=["I"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x\nf =~ y + + z", r"Expected a name or a number here.\nLine 2, column 10:\n  f =~ y \+ \+ z\n {11}\^$"),
        ("y ~ lag(y, 0)", "A lag is a whole number"),
        ("y ~ lag(x):lag(z)", "one column and one lag"),
        ("y ~ x z", "Expected \\+"),
        ("y ~ y", r"lag\(y\)"),
        ("y ~ lag(y); d(x) ~ x", "only one of them"),
        ("f =~ y + z; d(x) ~ x + f", r"f needs an equation, such as d\(f\)"),
        ("y ~ c(a, b)*x", "2 entries, but there are 1 groups"),
        ("y ~ slope*x\nh := slop / 2", "no label 'slop'. Did you mean 'slope'"),
        ("y ~ 1*x + 2*x", "given twice"),
        ("y ~ lag(y, 1000) + lag(x, 1000)", "more than 1000 states"),
        ("y ~ doze", "no column 'doze'. Did you mean 'dose'.*\nLine 1, column 5"),
    ],
)
def test_errors_show_the_line_and_the_place(diary, text, message):
    with pytest.raises(ps.PysemError, match=message):
        text_model(text, diary)


WORDS = [*"xyzf1 0()+*,\n;?^/-.`'\"#[]@", " =~ ", " ~ ", " ~~ ", " := ", " == ", " > ", "NA", "0.5", "1e999", "data."]
WORDS += ["lag(", "d(", "c(", "noise(", "start(", "impulse(", "exp(", "eye(", "lower(", "**", ".T"]
TERMS = st.sampled_from(
    [
        "x",
        "y",
        "z",
        "f",
        "1",
        "0",
        "a*x",
        "a*y",
        "0*z",
        "NA*y",
        "lag(x)",
        "lag(f, 2)",
        "noise(y)",
        "impulse(z)",
        "2*f",
        "data.w*z",
    ]
)
LINES = st.builds(
    "{} {} {}".format,
    st.sampled_from(["x", "y", "f", "d(x)", "d(f)", "a", "x + z"]),
    st.sampled_from(["~", "~", "=~", "~~", ":=", ">", "=="]),
    st.lists(TERMS, min_size=1, max_size=3).map(" + ".join),
)
TEXTS = (
    st.text() | st.lists(st.sampled_from(WORDS), max_size=14).map("".join) | st.lists(LINES, max_size=4).map("\n".join)
)


@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(TEXTS)
def test_any_text_gives_a_model_or_a_specification_error(text):
    with contextlib.suppress(ps.SpecificationError), quietly():
        assert text_model(text)._structure.forms
    with contextlib.suppress(ps.SpecificationError):
        algebra = ps.Algebra("a", text)
        assert str(ps.Algebra("a", str(algebra.expr)).expr) == str(algebra.expr)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ps.Algebra("a", "x + " * 10**6 + "x"),
        lambda: ps.Algebra("a", "-" * 5000 + "x"),
        lambda: ps.Algebra("a", "(" * 5000 + "x" + ")" * 5000),
        lambda: ps.Algebra("a", "eye(100000)"),
        lambda: ps.Matrix("a", shape=(10**5, 10**5)),
        lambda: ps.Model("m", ps.Algebra("a", "kron(eye(1000), eye(1000))")).start,
        lambda: text_model("y ~ x\n" * 10**6),
    ],
)
def test_sizes_past_the_limits_are_refused(make):
    with pytest.raises(ps.SpecificationError, match="too long|limit|up to|at most|too many nested"):
        make()
