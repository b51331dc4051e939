"""Fits with classes and regimes. Run this once to write their fixtures."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.mixture.examples import diaries, episodes, profile_model, profiles, regime_model
from pysem_tests.mixture.test_classes import submodels

FOLDER = Path(__file__).with_name("mixture_fits")
MODELS = {
    "classes": lambda: profile_model(profiles(100), predictors=["x"]),
    "submodels": lambda: submodels(profiles(100)),
    "subjects": lambda: ps.Model.from_syntax("y ~ m*1 + lag(y)", diaries(), subject="id", random=["m"]).update(
        ps.Classes(2, ["lags", "variances"])
    ),
    "uneven": lambda: regime_model(episodes(4).eval("t = t ** 0.9")),
    "kim": lambda: regime_model(episodes(6, lag=0.5).drop(range(3, 240, 7)), "y ~ m*1 + lag(y)"),
}


def figures(fit):
    return [fit.model.minus2ll(fit.params), *fit.params, *fit.se(), *fit.class_probabilities().iloc[:9, 0]]


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_fit_gives_its_figures_and_can_be_saved_again(name, tmp_path):
    expected = json.loads((FOLDER / "figures.json").read_text())[name]
    ps.load(FOLDER / f"{name}.pysem").save(tmp_path / "again.pysem")
    assert_allclose(figures(ps.load(tmp_path / "again.pysem")), expected, rtol=1e-6, atol=1e-8)


if __name__ == "__main__":
    FOLDER.mkdir()
    for name, fit in (fits := {name: model().fit() for name, model in MODELS.items()}).items():
        fit.save(FOLDER / f"{name}.pysem")
    (FOLDER / "figures.json").write_text(json.dumps({name: figures(fit) for name, fit in fits.items()}))
