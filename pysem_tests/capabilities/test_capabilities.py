"""Every kind of model against every public member of its results: each has a value, or is refused with a reason."""

import warnings
from functools import cache
from types import SimpleNamespace

import pytest

import pysem as ps
from pysem_tests.capabilities import of_fits, of_posteriors
from pysem_tests.capabilities.kinds import KINDS
from pysem_tests.capabilities.table import NO_RESULT, PAGE, RESULTS, members, page, refusal


@cache
def example(kind):
    return KINDS[kind]()


@cache
def result(estimator, kind):
    model, method = (
        example(kind).model,
        {"areas": "nuts", "levels": "auto", "counts and ratings": "auto"}.get(kind, "gibbs"),
    )
    if estimator == "fit":
        return model.fit()
    with warnings.catch_warnings(action="ignore"):  # runs and data this small may fail their own diagnostics
        if estimator == "inla":
            return model.inla()
        return model.sample(method, chains=1, draws=300, warmup=150, seed=0, progress=False)


def cells():
    for estimator, kind in ((estimator, kind) for estimator in RESULTS for kind in KINDS):
        marks = [] if estimator == "fit" else [pytest.mark.slow]
        if (estimator, kind) not in NO_RESULT:
            yield from (pytest.param(estimator, kind, name, marks=marks) for name in members(RESULTS[estimator]))


@pytest.mark.filterwarnings(
    "ignore:(There is no (DIC|WAIC)|.* WAIC may be too low|This Bayes factor has a Monte Carlo):pysem.PysemWarning"
)
@pytest.mark.parametrize(("estimator", "kind", "member"), list(cells()))
def test_a_member_has_the_right_value_or_says_why_it_has_none(estimator, kind, member, tmp_path):
    found = result(estimator, kind)
    if reason := refusal(estimator, kind, member):
        with pytest.raises(ps.SpecificationError, match=reason):
            getattr(found, member)(*["y"] * (member == "class_outcomes"))
    else:
        case = SimpleNamespace(**example(kind)._asdict(), kind=kind, fit=result("fit", kind), folder=tmp_path)
        getattr(of_fits if estimator == "fit" else of_posteriors, member)(found, case)


@pytest.mark.parametrize(("estimator", "kind"), list(NO_RESULT))
def test_an_estimator_says_why_it_cannot_take_a_model(estimator, kind):
    with pytest.raises(ps.SpecificationError, match=NO_RESULT[estimator, kind]):
        result(estimator, kind)


def test_the_manual_has_this_table():
    assert PAGE.read_text() == page(), "Run python -m pysem_tests.capabilities.table"
