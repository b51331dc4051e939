"""Data that defeat a model are named before the search, and ordinary data are left alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pysem as ps
from pysem.estimation.fitting import MaximumLikelihood

AR, DRIFT = "y ~ lag(y)", "d(y) ~ y"


class Searched(Exception):
    pass


@pytest.fixture
def screened(monkeypatch):
    """Runs fit() as far as its search, and returns what was warned of by then."""

    def search(*args, **options):
        raise Searched

    def run(text, frame, **options):
        with pytest.raises(Searched), ps.errors.quietly() as heard:
            ps.Model.from_syntax(text, frame, **options).fit()
        return " | ".join(heard)

    monkeypatch.setattr(MaximumLikelihood, "run", search)
    return run


def panel(n=6, rows=30, seed=0):
    rng = np.random.default_rng(seed)
    y, z = lfilter([1], [1, -0.5], rng.normal(size=(2, n, rows))).reshape(2, -1)
    return pd.DataFrame({"who": np.arange(n).repeat(rows), "t": np.tile(np.arange(rows), n), "y": y, "z": z})


def test_constant_responders(screened):
    frame = panel()
    frame.loc[frame["who"].isin([1, 4]), "y"] = 1.0
    with pytest.raises(ps.DataError, match="'y' is the same in every row of subjects 1, 4.*no maximum.*y~~y"):
        screened(AR, frame, subject="who", random=["y ~ 1", "y ~~ y"])
    assert "subjects 1, 4. With a random variance" in screened(AR, frame, subject="who", random=["y ~~ y"])
    with_error = "f =~ y; y ~~ NA*y; f ~ lag(f)"
    assert "subjects 1, 4" in screened(with_error, frame, subject="who", random=["y ~ 1", "f ~~ f"])
    assert not screened(AR, frame, subject="who", random=["y ~ 1", "y ~ lag(y)"])
    assert not screened(f"{AR}; z ~ lag(z)", frame, subject="who", random=["y ~ 1", "z ~~ z"])


def test_rows_at_the_same_or_nearly_the_same_time(screened):
    frame, options = panel(), {"subject": "who", "time": "t"}

    def with_row(later, change):
        return pd.concat([frame, frame.loc[[40]].assign(t=10 + later, y=frame["y"][40] + change)], ignore_index=True)

    assert "by 2 between row 40 of subject 1 and row 180 of" in screened(DRIFT, with_row(0.005, 2), **options)
    with pytest.raises(ps.EstimationError, match="twice at the same time, in row 40 of subject 1 and row 180"):
        screened(DRIFT, with_row(0, 2), **options)
    assert not screened(DRIFT, with_row(0.005, 0.05), **options)
    assert not screened("f =~ y; y ~~ NA*y; d(f) ~ f", with_row(0, 2), **options)
    assert not screened(f"{DRIFT} + impulse(dose)", with_row(0.005, 2).assign(dose=np.arange(181) // 180), **options)


def test_short_gaps_in_a_true_diffusion_are_no_alarm(screened):
    times = np.random.default_rng(0).exponential(size=(20, 200)).cumsum(axis=1)
    model = ps.Model.from_syntax("d(y) ~ -0.7*y; y ~~ 1*y; y ~ 0*1")
    assert not screened(DRIFT, model.simulate(times=times, seed=0), subject="id", time="time")


def test_stacked_subjects(screened):
    frame, noisy = panel(), "f =~ y; y ~~ NA*y; d(f) ~ f"
    assert "pass subject='Participant ID'" in screened(AR, frame.rename(columns={"who": "Participant ID"}))
    assert "starts again in row 30, and covers the same times 6" in screened(noisy, frame, time="t")
    jittered = frame.assign(t=frame["t"] + np.random.default_rng(0).random(180))
    assert "starts again in row 30" in screened(DRIFT, jittered, time="t")
    assert "Most times in column 't' are repeated" in screened(noisy, frame.sort_values("t"), time="t")
    one = frame.assign(t=np.arange(180), id=7)
    for rows in (one, one[::-1], one.sample(frac=1, random_state=0), pd.concat([one[90:], one[:90]])):
        assert not screened(DRIFT, rows, time="t")
    assert not screened(DRIFT, ps.Data(frame, time="t", restart="who"))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=180, freq="D", tz="Europe/Berlin"),
        pd.date_range("2020-01-01", periods=180, freq="ME"),
        pd.date_range("2020-01-01", periods=180, freq="B"),
        pd.period_range("2000Q1", periods=180, freq="Q"),
        pd.Index(np.arange(1800, 1980), name="year"),
    ],
    ids=lambda index: str(getattr(index, "freqstr", "years")),
)
def test_an_index_of_times(screened, index):
    frame = panel()[["y"]].set_axis(index)
    assert not screened(AR, frame)
    assert "index is out of order" in screened(AR, frame[::-1])
    assert f"index has gaps: {index[45]} follows {index[43]}" in screened(AR, frame.drop(index[44]))


def test_row_numbers_show_dropped_rows_but_not_dropped_subjects(screened):
    frame = panel()
    assert "has gaps: 36 follows 34 of subject 1" in screened(AR, frame.drop(35), subject="who")
    assert not screened(AR, frame.drop(35), subject="who", time="t")
    for rows in (frame[frame["who"] != 2], frame.sort_values(["t", "who"]), frame.set_index(["who", "t"], drop=False)):
        assert not screened(AR, rows, subject="who")


@pytest.mark.parametrize("text", [AR, DRIFT])
def test_dates_written_as_one_number(screened, text):
    frame, months, days = panel(1, 60), pd.date_range("2019", periods=60, freq="MS"), pd.date_range("2019", periods=60)
    packed = {
        "months": 100 * months.year + months.month,
        "quarters": 20001 + np.arange(60) % 4 + np.arange(60) // 4 * 10,
        "dates": days.strftime("%Y%m%d").astype(int),
    }
    for kind, times in packed.items():
        assert f"seems to hold {kind}" in screened(text, frame.assign(t=times), time="t")
    for times in (np.arange(1950, 2010), np.arange(201901, 201961), np.arange(19001, 19061)):
        assert not screened(text, frame.assign(t=times), time="t")


def test_nearly_collinear_columns(screened):
    frame = panel().assign(w=np.random.default_rng(1).normal(size=180))
    scored = frame.assign(score=((frame["y"] + frame["z"]) / 2).round(2))
    assert "columns y, z, score are nearly collinear" in screened("f =~ y + z + w + score", scored)
    assert "are collinear" in screened("f =~ y + z + w + score", frame.assign(score=frame["y"] - frame["z"]))
    twins = frame.assign(z=frame["w"] + 1e-4 * frame["z"])
    assert "inputs w, z are nearly collinear" in screened("y ~ z + w", twins, inputs=["z", "w"])
    trending = frame.assign(y=frame["y"] + 10 * frame["t"], z=frame["z"] + 10 * frame["t"])
    assert not screened("y + z ~ lag(y) + lag(z)", trending.assign(y=trending["y"]), subject="who")


def test_a_subjects_own_column_modelled_in_every_row(screened):
    frame = panel(12).assign(age=lambda rows: 20 + 3 * rows["who"])
    assert "age has one value for each subject" in screened("y ~ lag(y) + lag(age)", frame, subject="who")
    assert "age has one value for each subject" in screened("age ~ y", frame, subject="who", random=["y ~ 1"])
    assert not screened("y ~ lag(y) + age", frame, subject="who")


def test_the_cautions_are_in_the_summary_and_are_warned_of_once():
    with pytest.warns(ps.PysemWarning) as heard:
        fit = ps.Model.from_syntax(AR, panel().drop(35), subject="who").fit()
    assert len(heard) == 1 and "Warning: The data's index has gaps" in fit.summary()
