"""Fits with ordered and censored columns, which keep their approximation. Run this once to write their fixtures."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.ordinal.test_input import TEXT, survey
from pysem_tests.ordinal.test_series import diary

FOLDER = Path(__file__).with_name("ordinal_fits")
FITS = {
    "wlsmv": lambda: ps.Model.from_syntax(TEXT + "; f ~ x", survey(150), ordered=True).fit(),
    "quadrature": lambda: ps.Model.from_syntax(TEXT, survey(150), families=dict.fromkeys("abcd", "ordinal")).fit(),
    "series": lambda: ps.Model.from_syntax("y ~ lag(y)", diary(0, [0, 1], n=10), subject="id", ordered=True).fit(),
    "censored": lambda: ps.Model.from_syntax(
        "y ~ lag(y)", diary(0, [0, 1, 2], n=10), subject="id", families={"y": ps.Family("censored", lower=0)}
    ).fit(),
}


def figures(fit):
    return [*fit.params, *fit.se(), *fit.scores().smoothed.iloc[:5, 0], *fit.confint(fit.params.index[0]).iloc[0, :3]]


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_gives_its_figures(name):
    expected = json.loads((FOLDER / "figures.json").read_text())[name]
    assert_allclose(figures(ps.load(FOLDER / f"{name}.pysem")), expected, rtol=1e-3, atol=1e-5)


if __name__ == "__main__":
    FOLDER.mkdir()
    for name, fit in (fits := {name: fit() for name, fit in FITS.items()}).items():
        fit.save(FOLDER / f"{name}.pysem")
    (FOLDER / "figures.json").write_text(json.dumps({name: figures(fit) for name, fit in fits.items()}))
