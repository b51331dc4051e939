"""Time as people record it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem.data.time.reading import read_times
from pysem_tests.examples import autoregression, noise

STEPS = np.array([0, 1, 2, 4, 5, 12, 13, 15])
Y = noise(8)


def value(times, continuous=False, **options):
    shuffled = Y.assign(t=times).sample(frac=1, random_state=0)
    return autoregression(shuffled, continuous, time="t", **options).minus2ll()


def days(start, zone=None):
    return (pd.Timestamp(start) + pd.to_timedelta(STEPS, unit="D")).tz_localize(zone)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (STEPS + 1990, None),
        (STEPS * 0.1 + 0.05, 0.1),
        ((STEPS * 0.1 + 4).astype("float32"), 0.1),
        (days("2024-02-20"), "1D"),
        (days("2024-02-20"), pd.DateOffset(days=1)),
        (days("2024-03-25 20:00", "Europe/Berlin").astype(str), "1D"),
        (pd.to_timedelta(STEPS * 12, unit="h"), ".5D"),
        (days("2024-02-20").date, pd.Timedelta(days=1)),
        (days("2024-02-20").strftime("%Y-%m-%d"), "day"),
        (days("2024-03-25 20:00", "Europe/Berlin"), "1D"),  # across a clock change
        (pd.Timestamp("2024-03-30 20:00", tz="Europe/Berlin") + pd.to_timedelta(STEPS * 3, unit="h"), "3h"),
        (pd.date_range("2023-11-30", periods=16, freq="ME")[STEPS], "1 month"),
        (pd.period_range("2020Q1", periods=16, freq="Q")[STEPS], None),
        (pd.to_timedelta(STEPS * 90, unit="min"), "90min"),
    ],
)
def test_skipped_occasions_are_empty_rows(times, step):
    padded = Y.set_axis(STEPS).reindex(range(16))
    assert_allclose(value(times, step=step), autoregression(padded).minus2ll(), rtol=1e-12)


def test_a_very_long_gap_is_one_row():
    frame = Y.assign(t=[0, 1, 2, 3, *(10**12 + np.arange(4))], half=np.repeat([0, 1], 4))
    model = autoregression(frame, time="t")
    assert len(model._likelihood.terms[0].rows) == 9
    assert_allclose(model.minus2ll(), autoregression(frame, subject="half").minus2ll(), rtol=1e-12)


def test_continuous_time_is_elapsed_time_in_the_steps_unit():
    local = days("2024-03-28 20:00", "Europe/Berlin")
    hours = STEPS * 24.0 - (STEPS >= 3)
    assert_allclose(value(local, True, step="1h"), value(hours, True), rtol=1e-12)
    assert_allclose(value([stamp.isoformat() for stamp in local], True), value(hours, True, step=24), rtol=1e-12)
    assert (
        "the unit of time is 6 hours"
        in autoregression(Y.assign(t=local), True, time="t", step="6h").fix(a=-1).fit().summary()
    )


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (STEPS * 0.5, {}, "pass `step`"),
        (STEPS + 0.3 * (STEPS == 4), {"step": 1}, "Time 4.3 in row 3.*ContinuousStateSpace"),
        (STEPS // 2, {}, "occurs twice.*subject column forgotten"),
        (days("2024-01-01"), {}, 'step="1D"'),
        (days("2024-01-01"), {"step": 1}, "must be a duration"),
        (days("2024-01-01").strftime("%d/%m/%Y"), {"step": "1D"}, "pd.to_datetime"),
        (STEPS, {"step": "1D"}, "positive number"),
        (np.where(STEPS == 4, np.nan, STEPS), {}, "time column 't' is missing in row 3"),
    ],
)
def test_bad_times(times, options, message):
    with pytest.raises(ps.DataError, match=message):
        value(times, **options)


def test_evenly_skipped_times_ask_for_the_step():
    with pytest.warns(ps.PysemWarning, match="step=7"):
        value(7 * STEPS)


def test_an_empty_row_with_no_time_is_a_skipped_occasion():
    frame = Y.assign(t=STEPS).reindex([0, 1, -1, *range(2, 8)])
    fit = autoregression(frame, time="t").fix(a=0.6, q=1).fit()
    assert_allclose(fit.minus2ll, value(STEPS), rtol=1e-13)
    assert fit.scores().smoothed.isna().iloc[:, 0].tolist() == (frame.index == -1).tolist()


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("time", [None, "beep", "running", "clock"])
def test_restart_makes_each_day_a_series(time, continuous):
    frame = noise(24, id=np.repeat([1, 2], 12), day=np.tile(np.repeat([1, 2, 3], 4), 2), beep=np.tile([1, 2, 3, 4], 6))
    frame = frame.assign(
        running=10 * frame.day + frame.beep, clock=frame.beep + frame.day / 8, key=frame.id * 10 + frame.day
    )
    if continuous and time is None:
        with pytest.raises(ps.DataError, match="needs the time"):
            autoregression(frame, continuous).minus2ll()
        return
    want = autoregression(frame, continuous, subject="key", time="beep").minus2ll()
    shuffled = frame.sample(frac=1, random_state=1) if time else frame
    got = autoregression(shuffled, continuous, subject="id", time=time, step=time and 1, restart="day").minus2ll()
    assert_allclose(got, want, rtol=1e-12)


def test_restart_follows_changes_of_a_recurring_label():
    frame = noise(12, t=np.arange(12), part=np.repeat(["day", "night", "day"], 4), key=np.repeat([0, 1, 2], 4))
    assert_allclose(
        autoregression(frame, time="t", restart="part").minus2ll(), autoregression(frame, subject="key").minus2ll()
    )


def given(times, origin=None):
    model = autoregression(Y.assign(t=times), True, time="t")
    return model.update(ps.Matrix("x0", 3), ps.Matrix("P0", 2), ps.ContinuousStateSpace(["y"], origin=origin))


def test_origin():
    want = given(STEPS).minus2ll()
    assert_allclose([given(STEPS - 5, "first").minus2ll(), given(days("2024-01-01")).minus2ll()], want, rtol=1e-13)
    with pytest.raises(ps.DataError, match='origin="first"'):
        given(STEPS - 5).minus2ll()
    with pytest.warns(ps.PysemWarning, match='no longer matter.*origin="first"'):
        given(STEPS + 1990).minus2ll()


def test_tied_times_are_simultaneous_measurements():
    wide = noise(6, ["y", "z"], t=[0, 0.4, 1, 2.5, 3, 7])
    long = pd.concat([wide[["t", "y"]], wide[["t", "z"]].rename(columns={"z": "y"})])
    both = autoregression(wide, True, time="t").update(
        ps.Matrix("C", [1, 1]), ps.Matrix("R", [0.3, 0.3], kind="diag"), ps.ContinuousStateSpace(["y", "z"])
    )
    assert_allclose(autoregression(long, True, time="t").minus2ll(), both.minus2ll(), rtol=1e-12)


def test_tied_rows_that_disagree_on_an_input_are_warned_of():
    model = autoregression(Y.assign(t=STEPS // 2, dose=STEPS), True, time="t")
    with pytest.warns(ps.PysemWarning, match="depends on the order of row 0 and row 1"):
        model.update(ps.Matrix("B", 1), ps.Matrix("u", "data.dose")).minus2ll()


def test_days_follow_one_another_by_value_whoever_comes_first():
    frame = noise(6, id=list("aabbbb"), day=[2, 2, 1, 1, 2, 2], beep=[1, 2] * 3)
    fits = [
        autoregression(rows, subject="id", time="beep", restart="day").fix(a=0.5, q=1).fit()
        for rows in (frame, frame[4:])
    ]
    assert_allclose(*(fit.forecast().mean.loc["b"] for fit in fits))


def test_times_of_day_sorted_across_days_are_not_guessed_at():
    frame = Y.assign(day=[1, 2] * 4, t=["8:00", "8:10", "9:30", "9:45", "12:00", "12:20", "18:00", "18:05"])
    with pytest.raises(ps.DataError, match="sort the rows by that column"):
        autoregression(frame, True, time="t", restart="day").minus2ll()
    by_day = autoregression(frame.sort_values("day"), True, time="t", step="1h", restart="day")
    hours = frame.assign(t=[8, 8 + 1 / 6, 9.5, 9.75, 12, 12 + 1 / 3, 18, 18 + 1 / 12])
    assert_allclose(by_day.minus2ll(), autoregression(hours, True, time="t", subject="day").minus2ll(), rtol=1e-12)


def test_groups_may_keep_time_in_different_ways():
    times = [
        days("2024-03-25 09:00", "Europe/Berlin"),
        days("2024-03-05 09:00", "America/New_York"),
        days("2024-01-01"),
    ]
    groups = [autoregression(Y.assign(t=t), time="t", step="1D").update(name=f"g{k}") for k, t in enumerate(times)]
    assert_allclose(ps.Model("all", groups).minus2ll(), 3 * value(STEPS), rtol=1e-12)


def test_dates_written_as_numbers_are_warned_of():
    with pytest.warns(ps.PysemWarning, match="seems to hold dates"):
        value(days("2024-03-25").strftime("%Y%m%d").astype(int))


def test_days_that_begin_at_different_beeps_are_warned_of_under_a_given_start():
    frame = noise(12, day=np.repeat(range(4), 3), beep=[1, 2, 3] * 4).drop(3)
    with pytest.warns(ps.PysemWarning, match="add it as an empty row"):
        autoregression(frame, time="beep", restart="day").update(ps.Matrix("P0", 1)).minus2ll()


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("2024-03-14 09:15:00 CET", "2024-03-14 08:15Z"),
        ("2024/03/14 9:15:00 PM GMT+1", "2024-03-14 20:15Z"),
        ("2024-03-14 09:15:00 +03", "2024-03-14 06:15Z"),
        ("2024-07-14 09:15 Europe/Berlin", "2024-07-14 07:15Z"),
        ("Thu Mar 14 2024 09:15:00 GMT-0500 (Eastern Standard Time)", "2024-03-14 14:15Z"),
        ("Thu Mar 14 09:15:00 UTC 2024", "2024-03-14 09:15Z"),
        ("2024-03-14 09:15 CST", "2024-03-14 09:15"),
        ("14MAR2024:09:15:00", "2024-03-14 09:15"),
        ("14mar2024 09:15:00", "2024-03-14 09:15"),
        ("March 14, 2024 at 12:05 a.m.", "2024-03-14 00:05"),
        ("Donnerstag, 14. M\u00e4rz 2024", "2024-03-14"),
        ("14 de marzo de 2024", "2024-03-14"),
        ("1er ao\u00fbt 2024", "2024-08-01"),
        ("2024m3", "2024-03-01"),
        ("2024q2", "2024-04-01"),
        ("MAR2024", "2024-03-01"),
        ("9:30 PM", pd.Timedelta(hours=21.5)),
        ("12:30am", pd.Timedelta(hours=0.5)),
        ("101:30:00", pd.Timedelta(hours=101.5)),
        ("2 days 01:00:00", pd.Timedelta(hours=49)),
    ],
)
def test_spellings_of_a_time_in_a_table_and_in_a_file(tmp_path, written, meant):
    (frame := pd.DataFrame({"t": [written], "y": 1})).to_csv(tmp_path / "d.csv", index=False)
    for source in (frame, tmp_path / "d.csv"):
        found = read_times(ps.Data(source, time="t").frame.t, "t")[0]
        assert found == (pd.Timestamp(meant) if isinstance(meant, str) else meant)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Europe/London"])
def test_zone_names_across_a_clock_change(zone):
    local = days("2024-03-25 09:00" if "Europe" in zone else "2024-03-05 09:00", zone)
    texts = local.strftime("%Y-%m-%d %H:%M %Z")
    assert_allclose(value(texts, True), value(local, True), rtol=1e-12)
    assert_allclose([value(times, step="1D") for times in (texts, local.tz_convert("UTC"))], value(STEPS), rtol=1e-12)


def test_business_days():
    workdays = pd.bdate_range("2024-03-06", periods=17)
    assert_allclose(
        [value(workdays[STEPS], step=step) for step in ("B", "1 business day", pd.offsets.BDay())], value(STEPS)
    )
    model = autoregression(Y[:3].assign(t=workdays[:3]), time="t", step="B").fix(a=0.5, q=1)
    assert model.fit().forecast(1).mean.index[0] == pd.Timestamp("2024-03-11")
    with pytest.raises(ps.DataError, match="off the grid"):
        value(days("2024-03-06"), step="B")


def test_unix_time_takes_a_duration_as_its_step():
    for per_second in (1, 1000):
        assert_allclose(value((1713434141 + 7200 * STEPS) * per_second, step="2h"), value(STEPS), rtol=1e-12)
