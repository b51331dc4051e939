"""Text and keywords that cannot be taken get an error that says what to write."""

import numpy as np
import pytest

import pysem as ps

FACTOR = "f =~ x1 + x2 + x3 + x4"


@pytest.fixture(scope="module")
def frame():
    frame = ps.datasets.load("demo_one_factor")
    return frame.assign(
        g=np.resize(["a", "b"], 500), kind=np.resize(["p", "q", "r"], 500), code=frame.index.map("n{}".format)
    )


@pytest.mark.parametrize(
    ("keyword", "ours"),
    [
        ("std.lv", "std_lv"),
        ("group.equal", "group_equal"),
        ("fixed.x", "fixed_x"),
        ("sample.cov", "from_moments"),
        ("sampling.weights", "weights"),
        ("cluster", "subject"),
        ("estimator", r"fit\("),
        ("auto.var", "defaults"),
    ],
)
def test_a_keyword_of_lavaans_gets_ours(frame, keyword, ours):
    for spelling in {keyword, keyword.replace(".", "_")} - {ours}:
        with pytest.raises(ps.SpecificationError, match=ours):
            ps.Model.from_syntax(FACTOR, frame, **{spelling: True})


def test_any_other_keyword_is_a_type_error(frame):
    with pytest.raises(TypeError, match="colour"):
        ps.Model.from_syntax(FACTOR, frame, colour=1)
    with pytest.raises(ps.SpecificationError, match="mlr"):
        ps.Model.from_syntax(FACTOR, frame).fit(se="robust")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (FACTOR + "\nx5 ~ f:x1", {}, "f is latent"),
        ("x5 ~ x1:x9", {}, "no column 'x9'"),
        ("x5 ~ x1:b*x2", {}, "comes before it"),
        ("x5 ~ b*kind", {}, "takes no one label"),
        ("x5 ~ code", {}, "500 categories"),
        ("x5 ~ rep(1, 3)*x1", {"group": "g"}, "3 entries"),
        ("x5 ~ (1/0)*x1", {}, "finite"),
        ("x5 ~ sqr(2)*x1", {}, "no sqr"),
        ("x5 ~ a*x1\nb := nosuch(a)", {}, "nosuch"),
        ("x5 ~ a*x1\na == .p9.", {}, r"\.p9\."),
        ("x5 ~ x1\ngroup: a\nx5 ~ x2", {"group": "g"}, "every path belongs in a block"),
        (FACTOR, {"defaults": "lavan"}, "lavaan"),
        ('efa("e")*f + efa("e")*h =~ x1 + x2 + x3 + x4 + x5', {"rotation": "promax"}, "geomin"),
    ],
)
def test_text_that_cannot_be_taken(frame, text, options, message):
    with pytest.raises(ps.PysemError, match=message):
        ps.Model.from_syntax(text, frame, **options)
