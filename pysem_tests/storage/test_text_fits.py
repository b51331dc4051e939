"""Fits with a text, an estimator, weights or a rotation. Run this file once to write their fixtures."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps

FOLDER = Path(__file__).with_name("text_fits")
NAMES = ["mlr", "weights", "uls", "efa", "correlations"]


def fitted(name):
    rng = np.random.default_rng(0)
    noise = rng.standard_t(8, (150, 6))
    factors = rng.normal(size=(150, 2)) @ [[1, 0.3], [0, 1]]
    frame = pd.DataFrame({f"x{k}": factors[:, k // 3] + 0.6 * noise[:, k] for k in range(6)})
    frame = frame.assign(w=rng.uniform(0.5, 2, 150), kind=rng.choice(["a", "b", "c"], 150))
    cfa = "f =~ x0 + a*x1 + b*x2\ng =~ x3 + x4 + x5\ngap := a - b"
    text, data, estimator = {
        "mlr": (cfa + "\nf + g ~ kind", frame, "mlr"),
        "weights": (cfa, ps.Data(frame, weights="w"), None),
        "uls": (cfa, frame, "uls"),
        "efa": ('efa("e")*f + efa("e")*g =~ x0 + x1 + x2 + x3 + x4 + x5', frame, None),
        "correlations": (cfa, ps.Data.from_moments(frame.iloc[:, :6].corr(), n=150, correlation=True), None),
    }[name]
    return ps.Model.from_syntax(text, data).fit(estimator=estimator)


def figures(fit):
    return [*fit.params, *fit.se(), *fit.fit_indices()[["chi2", "df", "cfi"]], *fit.standardized()["std"]]


@pytest.mark.parametrize("name", NAMES)
def test_a_fit_comes_back_with_or_without_its_data(name, tmp_path):
    fit = fitted(name)
    for data in (True, False):
        fit.save(tmp_path / "fit.pysem", data=data)
        loaded = ps.load(tmp_path / "fit.pysem")
        assert (loaded.summary(), loaded.estimator) == (fit.summary(), fit.estimator)
        assert loaded.se().equals(fit.se())


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_fit_gives_its_figures(name):
    expected = json.loads((FOLDER / "figures.json").read_text())[name]
    assert_allclose(figures(ps.load(FOLDER / f"{name}.pysem")), expected, rtol=1e-5, atol=1e-7)


if __name__ == "__main__":
    FOLDER.mkdir()
    for name, fit in (fits := {name: fitted(name) for name in NAMES}).items():
        fit.save(FOLDER / f"{name}.pysem")
    (FOLDER / "figures.json").write_text(json.dumps({name: figures(fit) for name, fit in fits.items()}))
