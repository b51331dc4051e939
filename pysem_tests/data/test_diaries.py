"""Diaries as they are recorded: waves, late and double answers, and rows that were never answered."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pysem as ps
from pysem.cli.main import main
from pysem_tests.examples import autoregression, noise

BEEPS = {"subject": "id", "time": "beep", "restart": ["wave", "day"]}


@pytest.fixture
def diary():
    index = pd.MultiIndex.from_product([range(4), [1, 2], [1, 2, 3], range(1, 6)], names=["id", "wave", "day", "beep"])
    frame = noise(len(index), ["y", "x"]).set_axis(index).reset_index()
    return frame.assign(trait=frame.id**2, key=frame.id * 100 + frame.wave * 10 + frame.day)


def value(frame, continuous=False, **options):
    return autoregression(frame, continuous, **options).minus2ll()


def fitted(text, frame, inputs=(), **options):
    return ps.Model.from_syntax(text, ps.Data(frame, **BEEPS | options), inputs=inputs).fit()


def test_each_combination_of_several_restart_columns_is_a_series(diary, tmp_path):
    assert_allclose(value(diary.sample(frac=1, random_state=0), **BEEPS), value(diary, subject="key"), rtol=1e-12)
    fit = fitted("y ~ lag(y)", diary)
    assert "restarted by 'wave' and 'day' into 24 series" in fit.summary()
    last = diary.query("id == 0 and wave == 1 and day == 2").y.iloc[-1]
    ahead = fit.forecast(times=pd.DataFrame({"id": [0], "wave": 1, "day": 2, "beep": 6})).mean
    assert ahead.index.names == ["id", "wave", "day", "beep"]
    assert_allclose(ahead.y, fit.params["y~1"] + fit.params["y~lag(y)"] * (last - fit.params["y~1"]))
    fit.save(tmp_path / "fit.pysem", data=False)
    assert ps.load(tmp_path / "fit.pysem", data=diary).model.minus2ll(fit.params) == pytest.approx(fit.minus2ll)


def test_a_forgotten_wave_is_named(diary):
    frame = diary.drop(columns="key")
    with pytest.raises(ps.DataError, match=r"Time 1 occurs twice on day 1, .*subject 0.*restart=\['wave', 'day'\]"):
        value(frame, subject="id", time="beep", restart="day")
    with pytest.warns(ps.PysemWarning, match="60 of 60 occasions have several rows"):
        value(frame, subject="id", time="beep", restart="day", duplicates="mean")


@pytest.mark.parametrize("how", ["first", "last", "mean"])
@pytest.mark.parametrize(
    "text", ["y ~ lag(y) + x", "d(y) ~ y + x", "y ~~ x", "y ~ x", "level: 1; y ~ x; level: 2; y ~~ y"]
)
@pytest.mark.filterwarnings("ignore::pysem.PysemWarning")
def test_duplicates_equal_the_table_without_them(diary, how, text, tmp_path):
    again = diary.iloc[[3, 3, 50, 77]].assign(y=[1.0, 2, -1, 0.5], x=[0.0, 1, 2, 3])
    doubled = pd.concat([diary, again, diary.iloc[[9]].assign(y=np.nan, x=np.nan)], ignore_index=True)
    clean = doubled.dropna().groupby(["id", "wave", "day", "beep"], as_index=False).agg(how)
    inputs = ["x"] * ("~~ x" not in text)
    fit = fitted(text, doubled, inputs, duplicates=how)
    assert_allclose(fit.minus2ll, fitted(text, clean, inputs).minus2ll, rtol=1e-8)
    assert "7 rows with data are duplicates on 3 occasions" in fit.summary()
    fit.save(tmp_path / "fit.pysem")
    assert ps.load(tmp_path / "fit.pysem").model.minus2ll(fit.params) == pytest.approx(fit.minus2ll)


def test_an_unanswered_duplicate_is_no_error_and_an_answered_one_is(diary):
    assert value(pd.concat([diary[:1].assign(y=np.nan), diary]), **BEEPS) == value(diary, **BEEPS)
    with pytest.raises(ps.DataError, match="occurs twice on wave 1 and day 1.*duplicates="):
        value(pd.concat([diary[:1], diary], ignore_index=True), **BEEPS)


def test_groups_that_reuse_ids_have_no_duplicates(diary):
    options = {"subject": "id", "time": "beep", "restart": "day"}
    models = (
        ps.Model.from_syntax("y ~ lag(y)", ps.Data(diary, **options, duplicates=how), group="wave")
        for how in (None, "last")
    )
    assert len({model.minus2ll() for model in models}) == 1


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.floats(0, 24), st.sampled_from([1.5, 3.0, 24.0]), st.sampled_from([None, "Europe/Berlin"]), st.integers(0, 99)
)
def test_snapping_recovers_a_grid_wherever_it_lies(start, hours, zone, seed):
    rng = np.random.default_rng(seed)
    steps = np.sort(rng.choice(40, 30, replace=False))
    late = pd.to_timedelta(start + hours * (steps + rng.uniform(-0.3, 0.3, 30)), "h").round("s")
    frame = noise(30, step=steps, when=(pd.Timestamp("2024-03-10", tz=zone) + late))
    step = pd.Timedelta(hours=hours)
    assert_allclose(value(frame, time="when", step=step, snap=True), value(frame, time="step", step=1), rtol=1e-12)


def test_snapping_says_how_far_and_forecasts_stay_on_the_grid():
    frame = noise(6, t=[0.1, 0.9, 2.0, 4.3, 5.0, 5.8])
    fit = autoregression(frame, time="t", snap=True).fix(a=0.5, q=1).fit()
    want = autoregression(frame.round({"t": 0}), time="t").fix(a=0.5, q=1).fit()
    assert "4 of 6 times were moved to the nearest step, by 0.117 steps on average and 0.3 at most" in " ".join(
        fit.summary().split()
    )
    pd.testing.assert_frame_equal(fit.forecast(2).mean, want.forecast(2).mean)
    assert_allclose(fit.forecast(times=[7.2]).mean, want.forecast(1).mean)
    with pytest.raises(ps.DataError, match="falls on a step that occurs twice.*shorter `step`"):
        value(frame, time="t", step=3, snap=True)


def test_daily_means_of_a_beeping_diary():
    when = pd.Timestamp("2024-01-01 09:00") + pd.to_timedelta(
        np.add.outer(24 * np.arange(8), [0, 4, 8, 12]).ravel(), "h"
    )
    frame = noise(32, when=when)
    daily = frame.groupby(when.day).y.mean().reset_index(drop=True).to_frame()
    assert_allclose(value(frame, time="when", step="1D", snap=True, duplicates="mean"), value(daily), rtol=1e-12)


@pytest.mark.parametrize("column", ["trait", "day"])
def test_what_is_constant_is_known_on_missed_and_absent_beeps(diary, column):
    missed = diary.assign(y=diary.y.mask(diary.index.isin([0, 7, 8, 33])))
    blank = missed.assign(trait=missed.trait.where(missed.y.notna())).drop(index=8)
    timeless = diary.iloc[[5]].assign(beep=np.nan, y=np.nan)
    fit = fitted(f"y ~ lag(y) + {column}", pd.concat([blank, timeless]), [column])
    assert_allclose(fit.minus2ll, fitted(f"y ~ lag(y) + {column}", missed, [column]).minus2ll, rtol=1e-9)
    assert "Left out: 1 row with no place in time and no observed value" in fit.summary()


def test_an_input_that_varies_is_never_guessed(diary):
    with pytest.raises(ps.DataError, match="'x'"):
        fitted("y ~ lag(y) + x", diary.drop(index=7), ["x"])
    with pytest.warns(ps.PysemWarning, match="'x' is 9 in row 120.*left out"):
        fitted(
            "y ~ lag(y) + x", pd.concat([diary, diary[:1].assign(beep=np.nan, y=np.nan, x=9)], ignore_index=True), ["x"]
        )


def test_a_few_answers_without_a_time_are_left_out_of_a_large_file_with_a_warning(tmp_path):
    frame = noise(1500, t=np.arange(1500.0))
    frame.assign(t=frame.t.mask(frame.index == 10)).to_csv(path := tmp_path / "d.csv", index=False)
    with pytest.warns(ps.PysemWarning, match=r"left out.*row 10 \(line 12\).*skip=\[12\]"):
        assert_allclose(value(path, time="t"), value(frame.drop(index=10), time="t"))
    assert_allclose(value(path, time="t", skip=[12]), value(frame.drop(index=10), time="t"))


def test_ids_that_are_only_written_where_they_change(diary):
    sparse = diary.assign(id=diary.id.mask(diary.id.duplicated()), day=diary.day.where(diary.beep == 1))
    with pytest.raises(ps.DataError, match="fill={'id': 'hold'}"):
        value(sparse, **BEEPS)
    assert value(sparse, **BEEPS, fill={"id": "hold", "day": "hold"}) == value(diary, **BEEPS)


def test_describe_counts_what_was_planted(diary, tmp_path, capsys):
    frame = diary.assign(y=np.where(diary.id == 2, 4.0, diary.y + diary.id)).drop(index=[6, 7], columns="key")
    frame.loc[[1, 31], ["y", "x"]] = np.nan
    frame = pd.concat([frame, frame.loc[[40]]], ignore_index=True)
    found = ps.Data(frame, **BEEPS).describe()
    assert found.counts.to_dict() == {
        **{"subjects": 4, "rows": 119, "answered": 117, "series": 24, "occasions": 120, "compliance": 116 / 120},
        **{"median_interval": 1, "ties": 1, "gaps": 3, "longest_gap": 2, "constant_responders": 1},
    }
    assert found.subjects.answered.tolist() == [27, 29, 30, 30]
    assert found.columns.constant[["y", "x"]].tolist() == [1, 0]
    assert "2 (y)" in repr(found)
    frame.to_csv(tmp_path / "d.csv", index=False)
    assert (
        main(["describe", str(tmp_path / "d.csv"), "--subject", "id", "--time", "beep", "--restart", "wave,day"]) == 0
    )
    assert "97% of 120 occasions" in capsys.readouterr().out


def test_the_intraclass_correlation_is_shrout_and_fleisss():
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]  # their table 2
    frame = pd.DataFrame({"target": np.arange(6).repeat(4), "y": np.ravel(ratings)})
    assert ps.Data(frame, subject="target").describe().columns.icc["y"].round(2) == 0.17


@pytest.mark.parametrize(
    "options",
    [{}, {"subject": "id"}, {"subject": "row"}, {"time": "when"}, {"subject": "id", "time": "when", "step": "1h"}],
)
def test_describe_takes_any_table_and_escapes_it(options):
    when = pd.to_datetime(["2024-01-01 10:00", "2024-01-01 10:00", None, "2024-01-02 11:20", "2024-01-01 09:00"])
    frame = pd.DataFrame(
        {"id": ["<b>", "<b>", None, "<b>", "c"], "when": when, "<i>": [1, 2, 3, -999, 5], "none": np.nan}
    )
    found = ps.Data(frame.assign(row=range(5)), **options).describe()
    assert found.counts["rows"] == 5
    assert "missing=[-999]" in " ".join(found.notes)
    assert "<i>" in repr(found) and "<i>" not in found._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snap": True}, "`snap` needs the `time`"),
        ({"time": "beep", "snap": "3h"}, "as `step`"),
        ({"time": "beep", "duplicates": "drop"}, '"first", "last" or "mean"'),
        ({"restart": ["wave", "dya"]}, "Did you mean 'day'"),
        ({"restart": [1]}, "name of a column"),
    ],
)
def test_bad_options(diary, options, message):
    with pytest.raises(ps.DataError, match=message):
        ps.Data(diary, **options)
