"""What model text makes of levels and keywords, and what a user is told when the design cannot carry them."""

import numpy as np
import pandas as pd
import pytest

import pysem as ps
from pysem_tests.levels.panels import long, panel

VAR = "x + y ~ lag(x) + lag(y)"
MEANS, VARIANCES = {"x~1", "y~1"}, {"x~~x", "y~~y"}
LAGS = {f"{a}~lag({b})" for a in "xy" for b in "xy"}
OUTCOME = "level: within\ny ~ phi*lag(y)\nlevel: between\nz ~ y + phi"


@pytest.mark.parametrize(
    ("word", "labels"), [("means", MEANS), ("lags", LAGS), ("variances", VARIANCES), ("all", MEANS | LAGS | VARIANCES)]
)
def test_a_keyword_stands_for_its_paths(word, labels):
    names = ps.Model.from_syntax(VAR, long(panel()), random=word).start.index
    assert {name.removeprefix("sd_") for name in names if name.startswith("sd_")} == labels


def test_a_between_column_that_varies_within_a_subject_is_named_with_the_subject():
    frame = panel()
    frame.loc[30, "z"] += 1
    with pytest.raises(ps.DataError, match=r"'z'.*\b3\b"):
        ps.Model.from_syntax(OUTCOME, long(frame)).fit()


def test_a_by_column_with_too_few_values_is_named():
    model = ps.Model.from_syntax("y ~ m*1 + lag(y)", long(panel().assign(site=1)), random="m")
    with pytest.raises(ps.PysemError, match="'site'"):
        model.update(ps.RandomEffects("m", by="site")).fit()


def test_a_slope_whose_predictor_never_changes_within_a_subject_is_named():
    model = ps.Model.from_syntax("level: 1\ny ~ s*w\nlevel: 2\ny ~~ s", long(panel()), inputs=["w"])
    with pytest.raises(ps.PysemError, match=r"'s'.*'w'"):
        model.fit()


def test_a_constant_responder_is_named_where_variances_are_random():
    frame = panel(12, 20)
    frame["y"] = np.where(frame.id == 7, 4.0, frame.y)
    with pytest.raises(ps.PysemError, match=r"'y'.*7"):
        ps.Model.from_syntax("level: 1\ny ~~ v*y; y ~ lag(y)\nlevel: 2\ny ~~ v", long(frame)).fit()


def test_levels_need_a_subject():
    with pytest.raises(ps.PysemError, match="subject"):
        ps.Model.from_syntax(OUTCOME, panel()).fit()


def test_slopes_that_do_not_vary_end_at_a_variance_of_zero_and_never_below():
    frame = panel(15, 6).join(pd.DataFrame(np.random.default_rng(1).normal(size=(90, 2)), columns=["u", "v"]))
    text = "level: 1\ny ~ a*x + b*u + c*v\nlevel: 2\ny ~~ a + b + c; a ~~ b + c; b ~~ c"
    with pytest.warns(ps.PysemWarning, match="edge|singular"):
        fit = ps.Model.from_syntax(text, long(frame)).fit()
    assert fit.converged
    assert fit.params[["a~~a.l2", "b~~b.l2", "c~~c.l2"]].min() >= 0


def test_a_negative_between_variance_is_reported_beside_an_input():
    frame = panel(15, 6, holes=0)
    frame["y"] -= 0.9 * frame.groupby("id").y.transform("mean")
    with pytest.warns(ps.PysemWarning, match="Negative variance at the between level"):
        assert ps.Model.from_syntax("level: 1\ny ~ x\nlevel: 2\ny ~~ y", long(frame), inputs=["x"]).fit().converged
