import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import X, hunter, with_holes


@pytest.fixture
def frame():
    return ps.datasets.load("demo_one_factor").iloc[:40].assign(id=np.repeat(["ann", "bob"], 20))


def at(frame, column, row, value):
    return frame.assign(
        **{column: frame[column].astype(object if isinstance(value, str) else float).mask(frame.index == row, value)}
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.rename(columns={"x3": "X3 "}), "no column 'x3'.*Did you mean 'X3 '"),
        (lambda f: f.set_index("id"), "reset_index"),
        (lambda f: pd.concat([f, f.x1], axis=1), "more than one column named 'x1'"),
        (lambda f: at(f, "x2", 25, "n/a"), "'x2' is not numeric: row 25 of subject 'bob' holds 'n/a'"),
        (lambda f: f.astype({"x2": str}), "'x2' is not numeric"),
        (lambda f: f.astype({"x2": "category"}), "'x2' is not numeric"),
        (lambda f: f.assign(x2=pd.Timestamp("2024")), "'x2' is not numeric"),
        (lambda f: at(f, "x2", 25, -np.inf), "'x2' is infinite in row 25 of subject 'bob'"),
        (lambda f: f.assign(x4=3.0), "'x4' is constant"),
        (lambda f: f.assign(x4=np.nan), "'x4' has no values"),
        (lambda f: f.assign(id=f.id.mask(f.index == 3)), "subject column 'id' is missing in row 3"),
        (lambda f: f.iloc[:0], "no rows"),
        (lambda f: f.to_numpy(), "DataFrame"),
    ],
)
def test_bad_columns(frame, change, message):
    with pytest.raises(ps.DataError, match=message):
        hunter(change(frame), subject="id").fit()


def test_a_column_may_be_constant_within_a_subject_or_group(frame):
    frame = frame.assign(x1=np.where(frame.id == "ann", 1.0, 2.0))
    groups = ps.Model("all", *(hunter(rows).update(name=who) for who, rows in frame.groupby("id")))
    assert_allclose(groups.minus2ll(), hunter(frame, subject="id").minus2ll(), rtol=1e-13)


def test_types_codes_and_unused_columns(frame):
    clean = with_holes((10 * frame[X]).round())
    clean["x5"] = (frame.x5 > 0) * 1.0
    messy = clean.astype({"x1": "Int64", "x2": "Float32", "x5": bool}).assign(
        x3=clean.x3.fillna(-999), x4=clean.x4.astype(object).fillna("."), notes=[[1]] * 40, when=pd.Timestamp("2024")
    )
    messy[7] = np.inf
    messy.index = [0] * 40
    assert hunter(messy, missing=[-999, "."]).minus2ll() == hunter(clean).minus2ll()


def test_the_users_frame_is_neither_changed_nor_followed(frame):
    frame = at(frame, "x1", 3, -99)
    before = frame.copy()
    model = hunter(frame, subject="id", missing=-99)
    fit = model.fit()
    fit.scores(), fit.simulate(seed=0), fit.forecast()
    pd.testing.assert_frame_equal(frame, before)
    frame.iloc[:, 0] = 0.0
    assert model.update(name="again").fit().minus2ll == fit.minus2ll


def test_observed_columns_are_never_filled(frame):
    with pytest.raises(ps.DataError, match="never filled"):
        hunter(frame, fill={"x1": 0}).fit()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov": [[1, 0.5], [0, 1]]}, r"not symmetric: cell \['a', 'b'\]"),
        ({"cov": [[1, 2], [2, 1]]}, "not positive definite, mainly in a, b"),
        ({"cov": [[1, None], [0, 1]]}, "finite"),
        ({"n": 1}, "`n`"),
        ({"means": [1]}, "1 entries"),
        ({"names": ["a", "c"]}, "no variable 'b'"),
    ],
)
def test_bad_moments(arguments, message):
    with pytest.raises(ps.DataError, match=message):
        data = ps.Data.from_moments(
            **{"cov": np.eye(2), "n": 50, "names": ["a", "b"], "correlation": False} | arguments
        )
        ps.Model("m", ps.Matrix("cov", np.eye(2)), ps.Normal(["a", "b"]), data).fit()


@pytest.mark.parametrize("name", ps.datasets.names())
def test_datasets_load_fresh_and_have_credits(name):
    frame = ps.datasets.load(name)
    assert frame.notna().mean().min() > 0.8 and len(frame) > 50
    assert all(column in ps.datasets.describe(name) for column in frame if not column.startswith("x"))
    frame.iloc[0, 0] = -1
    assert ps.datasets.load(name).iloc[0, 0] != -1


def test_a_code_matches_however_it_is_written_or_stored(frame):
    single = frame.astype(dict.fromkeys(X, "float32"))
    want = hunter(single.mask((frame.index == 5)[:, None] & (frame.columns == "x1"))).minus2ll()
    for code, written in ((-999, "-999"), (-99.9, -99.9)):
        single.loc[5, "x1"] = np.float32(code)
        assert hunter(single, missing=[written]).minus2ll() == want
    with pytest.raises(ps.DataError, match="subject column 'id' is missing in row 0"):
        hunter(frame.assign(id=[-999] + [1] * 39), subject="id", missing=-999).minus2ll()
