"""Plots, diagrams, tables and the report."""

import csv
import io
import re
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import hunter
from pysem_tests.storage import examples

ODD = ["<b>x</b>", 'a"b', "=1+1", r"$\frac{ & |"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def results():
    return examples.results()


@pytest.fixture(scope="module")
def odd():
    frame = ps.datasets.load("demo_one_factor").iloc[:100, :4].set_axis(ODD, axis=1)
    return ps.templates.dynamic_factor(ps.Data(frame), ODD, name="<script>alert(1)</script>").fit()


def drawn(axes):
    axes[0].figure.canvas.draw()
    return axes


def test_series_plots_show_the_subjects_own_numbers(results):
    fit, rows = results["hierarchy"], examples.diary()["id"] == "c"
    (states,), (ahead,) = drawn(ps.plot.states(fit, subject="c")), drawn(ps.plot.forecast(fit, 3, subject="c"))
    assert_allclose(states.lines[0].get_ydata(), fit.scores().smoothed["y"][rows])
    assert_allclose(ahead.lines[1].get_ydata(), fit.forecast(3).mean.loc["c", "y"])
    assert (np.diff([ahead.lines[0].get_xdata()[-1], *ahead.lines[1].get_xdata()]) == np.timedelta64(1, "D")).all()
    assert_allclose(drawn(ps.plot.subjects(fit))[0].lines[1].get_ydata(), np.sort(fit.subject_params()["y~1"]))
    assert_allclose(
        drawn(ps.plot.lagged_effects(fit, 3))[0].lines[0].get_ydata(), fit.params["a"] ** np.arange(1, 4), atol=0.03
    )
    assert drawn(ps.plot.impulse_response(results["draws"]))[0].lines[0].get_ydata()[0] == 1
    image = drawn(ps.plot.field(results["areas"]))[0].collections[0].get_array()
    assert_allclose(image.ravel(), results["areas"].scores().smoothed["level"])
    with pytest.raises(ps.SpecificationError, match="no state 'z'"):
        ps.plot.states(fit, "z")


def test_plots_of_parameters(results):
    fit, (_, own) = hunter().fit(), plt.subplots()
    curve = drawn(ps.plot.profile(fit, "resid1", ax=own))[0].lines[0]
    assert curve.get_ydata()[3] == pytest.approx(
        hunter().fix(resid1=curve.get_xdata()[3]).fit().minus2ll - fit.minus2ll, abs=1e-4
    )
    z = fit.scores().standardized_innovations["x1"]
    assert drawn(ps.plot.residuals(fit, "x1"))[1].patches[0].get_height() == pytest.approx(z.autocorr(), abs=0.002)
    x, density = drawn(ps.plot.prior_posterior(results["draws"], "a"))[0].lines[0].get_data()
    assert_allclose(density, np.exp(-0.5 * (x / 0.123456789) ** 2) / 0.123456789 / np.sqrt(2 * np.pi), rtol=1e-6)
    assert_allclose(
        drawn(ps.plot.traces(results["draws"], "a"))[0].lines[1].get_ydata(), results["draws"].eval("a")[15:, 0, 0]
    )


def arrows(diagram):
    names = dict(re.findall(r'(n\d+) \[label="(.*?)", shape', diagram.dot))
    return {
        (names[a], names[b]): label.strip()
        for a, b, label in re.findall(r'(n\d+) -> (n\d+) \[label="(.*?)"', diagram.dot)
    }


def test_diagrams_have_the_models_paths():
    text = "f =~ y + l*z\nf ~ a*lag(f) + b*lag(f, 2) + c*x + e*w\nx ~ h*lag(x)"
    found = arrows(ps.plot.diagram(ps.Model.from_syntax(text, inputs=["w"]), variances=False))
    assert found == {
        ("f", "y"): "1",
        ("f", "z"): "l",
        ("f (t-1)", "f"): "a",
        ("f (t-2)", "f"): "b",
        ("x", "f"): "c",
        ("w", "f"): "e",
        ("x (t-1)", "x"): "h",
    }
    assert arrows(ps.plot.diagram(hunter().fit()))["F (t-1)", "F"] == "0.08"
    assert arrows(ps.plot.diagram(ps.Model.from_syntax("y ~ 2*x; y ~ m*1"), means=True))["1", "y"] == "m"


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
def test_odd_names_stay_text_in_a_diagram(odd):
    texts = {
        node.text for node in ElementTree.fromstring(ps.plot.diagram(odd).render()).iter() if node.tag.endswith("text")
    }
    assert set(ODD) <= texts


def test_without_graphviz_there_is_the_text(odd, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", "")
    (diagram := ps.plot.diagram(odd)).save(tmp_path / "model.dot")
    assert diagram._repr_svg_() is None and (tmp_path / "model.dot").read_text() == repr(diagram)
    ps.write_report(odd, tmp_path / "report.html")
    assert "<pre>digraph" in (tmp_path / "report.html").read_text()


def test_odd_names_stay_text_in_tables(odd, tmp_path):
    rows = {row[0]: row for row in csv.reader(io.StringIO(ps.export_table(odd, tmp_path / "table.csv")))}
    assert float(rows["'=1+1~1"][1]) == odd.params["=1+1~1"] and 'a"b~1' in rows
    markdown, latex = ps.export_table(odd), ps.export_table(odd, "latex")
    assert r"| &lt;b&gt;x&lt;/b&gt;\~1 |" in markdown
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines()} == {8}
    assert r"\$\textbackslash{}frac\{ \& \textbar{}\textasciitilde{}1 & " in latex
    assert ps.export_table(odd.forecast(1), digits=1).startswith("| step | &lt;b&gt;x&lt;/b&gt; mean |")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def test_a_report_is_whole_and_odd_names_stay_text(odd, tmp_path):
    ps.write_report(odd, path := tmp_path / "report.html")
    page = Page(path)
    assert {f"{name} ~ 1" for name in ODD} | {
        "Warnings",
        "Estimates",
        "Likelihood",
        "Diagram",
        "Residuals",
        "Versions",
    } <= set(page.texts)
    assert not {"b", "script", "link"} & {tag for tag, _ in page.tags}
    assert all(own["src"].startswith("data:") for tag, own in page.tags if tag == "img") and not plt.get_fignums()


@pytest.mark.parametrize(
    ("name", "heading"), [("groups", "Fit indices"), ("draws", "Traces"), ("inla", "Criteria"), ("areas", "Areas")]
)
def test_every_kind_of_result_has_a_report(results, name, heading, tmp_path):
    ps.write_report(results[name], tmp_path / "report.html")
    assert heading in Page(tmp_path / "report.html").texts
