"""A missing input is an error just where it affects the likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import autoregression, noise

FRAME = noise(12, id=np.repeat(["a", "b"], 6), t=np.tile(np.arange(6), 2), dose=np.arange(12) / 5)
FRAME.loc[[2, 11], "y"] = np.nan


def model(role, missing_at=None, a=0.6, frame=FRAME, origin=None, **options):
    frame = frame.assign(dose=frame.dose.mask(frame.index == missing_at))
    parts = ps.Matrix(role, 0.7), ps.Matrix("u", "data.dose"), ps.Matrix("P0", 1), ps.StateSpace(["y"], origin=origin)
    return autoregression(frame, subject="id", time="t", **options).update(*parts).fix(a=a, q=1)


@pytest.mark.parametrize(
    ("role", "row", "settings"),
    [("D", 2, {}), ("B", 11, {}), ("impulse", 11, {}), ("B", 6, {"origin": "first"}), ("B", 2, {"a": 0})],
)
def test_not_needed(role, row, settings):
    assert_allclose(model(role, row, **settings).minus2ll(), model(role, **settings).minus2ll(), rtol=1e-14)


@pytest.mark.parametrize(
    ("role", "row", "settings"), [("D", 7, {}), ("B", 2, {}), ("B", 6, {}), ("impulse", 6, {"origin": "first"})]
)
def test_needed(role, row, settings):
    with pytest.raises(ps.DataError, match=f"'dose' is missing in row {row} of subject '{FRAME.id[row]}'.*fill="):
        model(role, row, **settings).minus2ll()


def test_a_skipped_occasion_needs_what_an_empty_row_needs():
    with pytest.raises(ps.DataError, match="skipped occasion before row 3"):
        model("B", frame=FRAME.drop(2)).minus2ll()
    assert_allclose(model("D", frame=FRAME.drop(2)).minus2ll(), model("D").minus2ll(), rtol=1e-14)
    for fill, value in ((0, 0.0), ("hold", 0.2)):
        want = model("B", frame=FRAME.assign(dose=FRAME.dose.mask(FRAME.index == 2, value))).minus2ll()
        assert_allclose(model("B", frame=FRAME.drop(2), fill={"dose": fill}).minus2ll(), want, rtol=1e-14)


def test_a_value_is_not_held_over_from_another_subject():
    with pytest.raises(ps.DataError, match="row 6"):
        model("D", 6, fill={"dose": "hold"}).minus2ll()


def test_the_time_of_a_skipped_occasion_is_known():
    full = noise(20, t=np.arange(20) * 2.0)
    full.loc[3:14, "y"] = np.nan
    values = [
        autoregression(frame, time="t", step=2).update(ps.Matrix("B", 0.1), ps.Matrix("u", "data.t")).minus2ll()
        for frame in (full, full.dropna())
    ]
    assert_allclose(*values, rtol=1e-13)


def test_scores_that_rest_on_a_missing_input_are_not_made_up():
    scores = model("B", 11).fit().scores()
    for table in (scores.smoothed, scores.predicted_sd, scores.smoothed_y):
        assert table.isna().iloc[:, 0].tolist() == [False] * 11 + [True]
