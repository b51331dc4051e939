import re

import pysem as ps
from pysem_tests.examples import autoregression, hunter, noise


def test_summary():
    text = hunter().fit().summary()
    for line in (
        r"a +A +0 +0 +0.0753 +0.0455",
        r"load3 +C +2 +F +0.5777 +0.0204",
        r"-2LL +936.7202",
        r"BIC's n\) +500",
    ):
        assert re.search(line, text)
    assert "Converged" in text and "given one step before the first row" in text
    assert repr(text) == str(text)


def test_tiny_estimates_keep_their_digits():
    assert re.search(
        r"resid1 .* 4.076e-14 +2.807e-15", hunter(1e-6 * ps.datasets.load("demo_one_factor")).fit().summary()
    )


def test_everything_prints_and_names_stay_text():
    name = "<b>x</b>"
    parts = ps.Matrix("A", 0.3, free=True, labels=name), ps.Matrix("C", 1, cols=[name]), ps.StateSpace([name])
    model = autoregression(noise(60, [name])).update(*parts, name=name)
    fit = model.fit()
    results = [
        fit.summary(),
        fit.scores(),
        fit.forecast(2),
        fit.implied_moments(),
        fit.bootstrap(3, seed=0, progress=False),
    ]
    for shown in (model, ps.Model("all", model), model["A"], fit, *results):
        assert name in repr(shown)
        assert "&lt;b&gt;x" in shown._repr_html_() and name not in shown._repr_html_()
    assert "half_life" in repr(fit.dynamics())


def test_a_table_of_paths_prints_them_and_keeps_its_columns():
    fit = ps.Model.from_syntax("f =~ x1 + x2 + x3 + x4 + x5", ps.datasets.load("demo_one_factor")).fit()
    for table, figure in ((fit.modification_indices(), "mi"), (fit.standardized(), "std")):
        assert table.columns[:5].tolist() == ["model", "matrix", "row", "col", "name"]
        top = table.nlargest(3, figure)
        header, first, *_ = repr(top).splitlines()
        assert header.split()[0] == "path" and figure in header.split() and first.split()[1] == top["path"].iloc[0]
        assert repr(top[["matrix", figure]]).split()[:2] == ["matrix", figure]
        assert "<th>path</th>" in top._repr_html_()
