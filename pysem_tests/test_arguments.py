"""An argument takes effect, or is refused or warned of, unless ignoring it can mislead nobody."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem.cli.main import main

text_model = ps.Model.from_syntax
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["y", "x", "dose"]).assign(
    id=np.arange(60) // 10, t=np.arange(60) % 10, age=np.arange(60) // 10 * 1.0, arm=["a"] * 30 + ["b"] * 30
)


@pytest.fixture(scope="module")
def fit():
    return text_model("y ~ a*lag(y) + x + b*dose", FRAME, subject="id", time="t", inputs=["dose"]).fit()


@pytest.fixture(scope="module")
def hierarchy():
    effects = ps.RandomEffects(["y ~ 1"], predictors={"y ~ 1": ["age"]})
    frame = FRAME.assign(y=FRAME["y"] + 3 * (FRAME["id"] % 2))
    return text_model("y ~ lag(y)", frame, subject="id", time="t", random=effects).fit()


def test_at_is_for_definition_variables(fit, hierarchy):
    for call in (fit.dynamics, fit.matrices, fit.lagged_effects, lambda at: fit.eval("a", at=at)):
        with pytest.raises(ps.SpecificationError, match="'x', which is modelled"):
            call(at={"dose": 1, "x": 3})
        with pytest.raises(ps.SpecificationError, match="'a', which is a parameter"):
            call(at={"dose": 1, "a": 0.9})
        with pytest.warns(ps.PysemWarning, match="no effect.*Did you mean 'dose'") as warned:
            call(at={"dose": 1, "doze": 2})
        assert len(warned) == 1
    with pytest.raises(ps.SpecificationError, match="'age', which predicts random effects"):
        hierarchy.dynamics(at={"age": 30})


def test_at_may_be_a_row_of_the_data(fit):
    a, b = fit.params[["a", "b"]]
    for at in (FRAME.iloc[0], {"dose": FRAME["dose"][0], "age": 3}):
        assert fit.dynamics(at=at).stationary_mean["y"] == pytest.approx(b * FRAME["dose"][0] / (1 - a))
    assert fit.eval("a * data.x", at={"x": 2}).item() == pytest.approx(2 * a)


def test_simulate_cannot_set_a_modelled_column(fit):
    with pytest.raises(ps.DataError, match=r"'x' is modelled, so it is drawn.*inputs=\['x'\]"):
        fit.simulate(inputs={"x": 1.0})


def test_scores_do_not_take_other_values(fit):
    assert_allclose(fit.scores(times=FRAME[:4]).smoothed, fit.scores().smoothed[:4])
    for column in ("y", "dose"):
        with pytest.warns(ps.PysemWarning, match=f"values given for '{column}' differ"):
            fit.scores(times=FRAME[:4].assign(**{column: 9.0}))


def test_a_forecast_keeps_the_predictors_of_random_effects(hierarchy):
    same = hierarchy.forecast(inputs=pd.DataFrame({"id": [2], "age": [2.0]}))
    with pytest.warns(ps.PysemWarning, match="keeps each subject's value"):
        assert_allclose(hierarchy.forecast(inputs={"age": [70]}).mean.loc[[2]], same.mean)


@pytest.mark.parametrize("column", ["arm", "group"])
def test_the_column_of_the_groups_says_for_whom(column):
    frame = FRAME.rename(columns={"arm": column})
    fit = text_model("y ~ 0*lag(y) + 2*dose + 0", frame, group=column, inputs=["dose"]).fit()
    got = fit.forecast(inputs={column: ["b", "a"], "dose": [1, 5]}).mean["y"]
    assert got.to_dict() == pytest.approx({("a", 1): 10, ("b", 1): 2})
    with pytest.raises(ps.DataError, match=f"No group has {column} 'c'"):
        fit.forecast(inputs={column: ["c"], "dose": [1]})


def test_matrices():
    table = pd.DataFrame([[1, 2], [3, 4]], ["a", "b"], ["a", "b"])
    with pytest.raises(ps.SpecificationError, match="`values` of matrix 'A' is in the order a, b"):
        ps.Matrix("A", table, rows=["b", "a"])
    with pytest.raises(ps.SpecificationError, match="`free` of matrix 'A' is in the order b, a"):
        ps.Matrix("A", table, free=table[["b", "a"]] > 2)
    with pytest.warns(ps.PysemWarning, match="no effect on the expression"):
        ps.Matrix("Q", "a - b", lower=0)
    assert ps.Matrix("Q", ["q", "2 * q"], kind="diag", lower=0).free.sum() == 1


def test_ctsem():
    with pytest.raises(ps.SpecificationError, match="CINT is one column"):
        ps.templates.ctsem(None, ["y", "x"], CINT="diag")
    model = ps.templates.ctsem(None, ["y"], varying=["mean_y"], transforms={"mean_y": None}, sd_scale={"mean_y": 0.25})
    draws = model.update(ps.Data(FRAME, subject="id", time="t")).sample_prior(1000, seed=0).eval("sd_mean_y")
    assert draws.mean() == pytest.approx(0.25 * np.sqrt(2 / np.pi), abs=0.025)  # five standard errors


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("data.csv", index=False)
    (tmp_path / "model.txt").write_text("y ~ lag(y) + x + dose")
    flags = ["--subject", "id", "--inputs", "x", "--inputs", "dose", "--save", "fit.pysem"]
    assert main(["fit", "model.txt", "data.csv", *flags]) == 0
    saved = ps.load("fit.pysem")
    assert set(saved.params.index) == {"y~lag(y)", "y~x", "y~dose", "y~~y", "y~1"}
    assert main(["fit", "fit.pysem", "data.csv", "--save", "again.pysem"]) == 0
    assert ps.load("again.pysem").minus2ll == pytest.approx(saved.minus2ll)

    assert main(["simulate", "fit.pysem", "data.csv", "--seed", "1", "-o", "new.csv"]) == 0
    assert_allclose(pd.read_csv("new.csv")["y"], saved.simulate(seed=1)["y"])
    prior = saved.model.sample_prior(1, seed=0)
    prior.save("prior.pysem")
    assert main(["simulate", "prior.pysem", "data.csv", "--seed", "1", "-o", "new.csv"]) == 0
    assert_allclose(pd.read_csv("new.csv")["y"], saved.model.simulate(seed=1, params=prior.summary()["mean"])["y"])

    for flags, message in ((["--std-lv"], "is for model text"), (["--importance", "10"], "only Gaussian columns")):
        assert main(["compare", "fit.pysem", "fit.pysem", *flags]) == 1
        assert message in capsys.readouterr().err


def test_options_of_model_text():
    with pytest.raises(ps.DataError, match="no `time` was given"):
        text_model("y ~ lag(y)", ps.Data(FRAME, subject="id"), step=2)
    with pytest.warns(ps.PysemWarning, match="does not keep `subject`, `time`"):
        text_model("y ~ lag(y)", subject="id", time="t")
    moments = dict.fromkeys("ab", ps.Data.from_moments(FRAME[["y", "x"]].cov(), n=60))
    with pytest.raises(ps.SpecificationError, match="no means for `group_equal`"):
        text_model("y ~ x", moments, group_equal=["intercepts"])


def test_a_column_as_a_label_is_no_interaction():
    for text in ("y ~ dose*x", "y ~ dose + x + dose*x"):
        with pytest.warns(ps.PysemWarning, match="dose is a column of the data, but here it is only the label of y~x"):
            text_model(text, FRAME)
    for text in ("y ~ dose*dose", "y ~ dose*x; twice := 2*dose", "y ~ dose*x + dose*age"):
        assert "dose" in text_model(text, FRAME).start


@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):pysem.PysemWarning")
def test_a_subject_of_another_group():
    prior = text_model("y ~ lag(y)", FRAME, subject="id", group="arm", random=["y ~ 1"]).sample_prior(5, seed=0)
    with pytest.raises(ps.SpecificationError, match="is not in group 'b'"):
        prior.matrices(subject=("a", 0), group="b")


def test_wide_data_have_one_source_of_times():
    with pytest.raises(ps.DataError, match="`times` would not be used"):
        ps.Data.from_wide(FRAME, {"v": ["y", "x"], "time": ["t", "age"]}, subject="k", times=[0, 9])
    columns = {"v": ["y", "x"], "time": [None, "age"]}
    with pytest.warns(ps.PysemWarning, match="number counts as its time"):
        ps.Data.from_wide(FRAME, columns, subject="k")
    assert ps.Data.from_wide(FRAME, columns, subject="k", times=[-1, 9]).frame["time"][-2:].tolist() == [-1, 5]
