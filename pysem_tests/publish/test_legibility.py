"""A plot says what it leaves out, shows the data, and can be read."""

import itertools
import json
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def noise(names, n=120):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(n, len(names))), columns=names)


def words(axes):
    return " ".join(" ".join(text.get_text().split()) for text in axes[0].figure.findobj(plt.Text))


def test_a_plot_names_the_variables_that_it_has_no_room_for():
    names = [f"item{letter}" for letter in "ABCDEFGHIJKLMNOPQRST"]
    text = "\n".join(f"{x} ~ lag({x}); {x} ~~ {x}" for x in names)
    fit = ps.Model.from_syntax(text, noise(names), defaults="lavaan").fit()
    for plot in (ps.plot.states, ps.plot.residuals):
        assert "of 20" in words(plot(fit)) and "leaves out" not in words(plot(fit, names[:2]))


def test_states_are_drawn_with_their_data_and_broken_between_days():
    frame = noise(["y"], 60).assign(day=np.arange(60) // 10, beep=np.arange(60) % 10)
    fit = ps.Model.from_syntax("y ~ lag(y)", ps.Data(frame, time="beep", restart="day")).fit()
    (panel,) = ps.plot.states(fit)
    curve, points, *breaks = panel.lines
    assert len(breaks) == np.isnan(curve.get_ydata()).sum() == 5
    assert_allclose(points.get_ydata(), frame["y"] - fit.params["y~1"], atol=1e-8)


def test_a_name_in_another_script_is_drawn_or_draws_a_warning(recwarn):
    fit = ps.Model.from_syntax("気分 ~ lag(気分)", noise(["気分"])).fit()
    figure = ps.plot.states(fit)[0].figure
    if not [w for w in recwarn if "No installed font" in str(w.message)]:
        figure.canvas.draw()
        assert not [w for w in recwarn if "missing from" in str(w.message)]
        assert len(figure.axes[0].yaxis.label.get_fontfamily()) > 1


def label_boxes(diagram):
    """Left, right, bottom and top of each piece of text, as Graphviz lays it out."""
    laid = subprocess.run(["dot", "-Tjson"], input=str(diagram), capture_output=True, text=True, check=True)
    graph, boxes, size = json.loads(laid.stdout), [], 10.0
    for item in [*graph["objects"], *graph["edges"]]:
        for step in (step for key in ("_ldraw_", "_hldraw_", "_tldraw_") for step in item.get(key, ())):
            size = step.get("size", size)
            if step["op"] == "T":
                left = step["pt"][0] - step["width"] * {"l": 0, "c": 0.5, "r": 1}[step["align"]]
                boxes.append((left, left + step["width"], step["pt"][1], step["pt"][1] + 0.7 * size))
    return boxes


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
@pytest.mark.parametrize("size", [2, 3, 6])
def test_no_label_of_a_var_crosses_another(size):
    names = ["cheerful", "relaxed", "down", "irritated", "tired", "lonely"][:size]
    text = " + ".join(names) + " ~ " + " + ".join(f"lag({x})" for x in names)
    boxes = label_boxes(ps.plot.diagram(ps.Model.from_syntax(text, noise(names)).fit()))
    assert len(boxes) >= size * size + size
    for a, b in itertools.combinations(boxes, 2):
        assert a[1] <= b[0] or b[1] <= a[0] or a[3] <= b[2] or b[3] <= a[2]
