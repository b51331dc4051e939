"""Every modifier takes effect, or is refused or warned of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps

text_model = ps.Model.from_syntax
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 4)), columns=list("xyzw")).assign(g=[0, 1] * 40)


def cell(model, matrix, row, column):
    return model[matrix].values[model[matrix].rows.index(row), model[matrix].cols.index(column)]


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([*columns, np.ones(len(y))]), y)[0][:-1]


@pytest.mark.parametrize(
    ("modifier", "value"), [("4*0.2", 0.8), ("-2*3", -6), ("2*-3", -6), ("1/2*4", 2), ("4*1/2", 2), ("2*a*3", 6)]
)
def test_numbers_multiply(modifier, value):
    assert cell(text_model(f"y ~ {modifier}*x"), "A", "y", "x") == value
    assert cell(text_model(f"y ~ x; y ~~ {modifier}*y"), "S", "y", "y") == value
    assert cell(text_model(f"y ~ {modifier}*lag(y)"), "A", "y", "y") == value
    assert cell(text_model(f"d(y) ~ y + {modifier}*impulse(x)"), "impulse", "y", "x") == value
    assert text_model(f"y ~ x + {modifier}*1")["M"].values[0, 0] == value


@pytest.mark.parametrize(
    ("modifier", "values"), [("c(1, 2)*2", [2, 4]), ("2*c(1, 2)", [2, 4]), ("c(1, 2)*c(3, 4)", [3, 8])]
)
def test_numbers_multiply_in_each_group(modifier, values):
    model = text_model(f"y ~ {modifier}*x", FRAME, group="g")
    assert [cell(model[group], "A", "y", "x") for group in "01"] == values


def test_a_number_multiplies_a_definition_variable():
    fit = text_model("y ~ 2*data.w*x + z", FRAME, inputs=["x", "z"]).fit()
    assert_allclose(fit.params["y~z"], least_squares(FRAME.y - 2 * FRAME.w * FRAME.x, FRAME.z), rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ('y ~ equal("y~z")*x + z + equal("y~z")*w', "y~z"),
        ('y ~ equal("y ~ z")*x + b*z + b*w', "b"),
        ('y ~ equal("y~z")*x + equal("y~w")*z + b*w', "b"),
        ('y ~ equal("y~z")*x + equal("y~w")*z + equal("y~x")*w', "y~z"),
    ],
)
def test_equal_ties_to_a_path_whatever_its_label(text, label):
    fit = text_model(text, FRAME).fit()
    assert_allclose(fit.params[label], least_squares(FRAME.y, FRAME.x + FRAME.z + FRAME.w), rtol=1e-5)


def test_equal_follows_a_fixed_path_and_a_covariance_written_the_other_way():
    assert cell(text_model('y ~ equal("y~z")*x + 2*z'), "A", "y", "x") == 2
    labels = text_model('x ~~ y; z ~~ equal("y~~x")*w')["S"].labels
    assert labels[0, 1] == labels[2, 3] == "x~~y"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ a*b*x", "one label or definition variable, but this has a and b"),
        ("y ~ a*data.w*x", "has a and data.w"),
        ("y ~ NA*2*x", "NA frees a path and a number fixes it"),
        ("y ~ 2*NA*x", "NA frees a path and a number fixes it"),
        ("y ~ start(1)*start(2)*x", r"start\(\) is given twice"),
        ("y ~ lower(1)*lower(2)*x", r"lower\(\) is given twice"),
        ("y ~ lower(1)?x", "follows a starting value"),
        ("y ~ c(1, 2)*c(1, 2, 3)*x", "3 entries, but the one before it has 2"),
        ("y ~ 1e200*1e200*x", "not a finite number"),
        ("y ~ 2/*x", "Expected a name or a number"),
        ("y ~ label(2)*x", "takes names"),
        ("y ~ x + a*0", "0 takes no modifier"),
        ("f =~ 2*0; y ~ f", "0 takes no modifier"),
        ("y ~ lower(3)*2*x", "fixed at 2, which is outside its bounds"),
        ("f =~ upper(0)*x + y + z", "fixed at 1, which is outside its bounds"),
        ("f =~ a*x + a*lower(2)*y + z", "shares the label a with f=~x, which is outside"),
        ("y ~ lower(0)*data.w*x", "takes its value from data.w"),
        ("y ~ NA*data.w*x", "takes its value from data.w"),
        ("y ~ 2*x + data.w*x", "takes its value from data.w"),
        ('y ~ equal("y~zz")*x + z', "no path or label. Did you mean 'y~z'"),
        ('y ~ equal("y~z")*x + data.w*z', "is a definition variable"),
    ],
)
def test_modifiers_that_cannot_hold_are_refused(text, message):
    with pytest.raises(ps.SpecificationError, match=message):
        text_model(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f =~ start(2)*x + y + z", r"start\(\) fixes it at 2"),
        ("y ~ start(1)*2*x", "its start of 1 is not used"),
        ("y ~ a*start(1)*x + a*start(2)*z", "with the starts 1 and 2"),
        ("f =~ NA*a*x + y; g =~ a*z + w", "NA does not free it"),
        ("y ~ a*x + 2*a*z", "does not multiply it"),
    ],
)
def test_modifiers_that_are_overruled_are_warned_of(text, message):
    with pytest.warns(ps.PysemWarning, match=message):
        text_model(text)


@pytest.mark.parametrize(
    "text", ["f =~ start(1)*lower(0)*x + y + z", "y ~ a*a*x + 0*0", "y ~ NA*NA*x", "y ~ a*x + 2*x + a*z", "y ~ 2*a*x"]
)
def test_modifiers_that_agree_pass(text):
    assert len(text_model(text).start)


@pytest.mark.parametrize(
    ("text", "partial", "message"),
    [
        ("f =~ x + a*y + z", "f =~ y", "its label a holds it equal"),
        ("f =~ x + c(a, b)*y + z", "f =~ w", "a path that the model lacks"),
        ("f =~ x + c(a, b)*y + z", "f =~ x", "fixed in every group"),
    ],
)
def test_a_partial_path_must_come_free(text, partial, message):
    with pytest.raises(ps.SpecificationError, match=message):
        text_model(text, FRAME, group="g", group_equal=["loadings"], group_partial=[partial])


def test_a_path_with_one_arrow_in_two_ways():
    with pytest.raises(ps.SpecificationError, match="twice, in different ways"):
        ps.Path(["a", "b"], arrows=2, connect="all.pairs", values=[1, 0.2, 0.3, 1])
    paths = ps.Path(["a", "b"], arrows=2, connect="all.pairs", values=[1, 0.2, 0.2, 1])
    assert ps.Model.from_paths("m", paths, observed=["a", "b"])["S"].values[0, 1] == 0.2
