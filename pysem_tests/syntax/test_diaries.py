"""Person-level predictors and groups in diary data, where a slip changes estimates without any sign."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps

text = ps.Model.from_syntax


@pytest.fixture(scope="module")
def diary():
    rng, who = np.random.default_rng(0), np.arange(240) // 10
    frame = pd.DataFrame({"id": who, "day": np.arange(240) % 10, "sex": who % 2 * 1.0, "arm": who // 12})
    return frame.assign(x=rng.normal(size=240), y=2 * frame.sex + rng.normal(size=24)[who] + rng.normal(size=240))


def test_a_random_path_is_random_in_every_group_however_it_is_spaced(diary):
    tight, spaced = (
        text("y ~ lag(y)", diary, subject="id", time="day", group="arm", random=path).fit() for path in ("y~1", "y ~ 1")
    )
    assert tight.minus2ll == spaced.minus2ll
    assert tight.subject_params().count().tolist() == [12, 12]


@pytest.mark.parametrize("model", ["y ~ lag(y) + sex", "y ~ sex"])
def test_a_predictor_recorded_at_baseline_is_refused_until_it_is_carried_forward(diary, model):
    def fit(frame, **options):
        return text(model, ps.Data(frame, subject="id", time="day", **options), random="y ~ 1").fit()

    baseline = diary.assign(sex=diary.sex.where(diary.day == 0))
    with pytest.raises(ps.DataError, match=r"'sex' has one value for each subject.*'hold'"):
        fit(baseline)
    assert_allclose(fit(baseline, fill={"sex": "hold"}).params["y~sex"], fit(diary).params["y~sex"], rtol=1e-4)
    with pytest.raises(ps.DataError, match="That subject has none"):
        fit(diary.assign(sex=diary.sex.mask(diary.id == 3)))


def test_missed_days_may_lack_a_person_level_predictor(diary):
    missed = diary.day == 4
    blank = diary.assign(y=diary.y.mask(missed), sex=diary.sex.mask(missed))
    a, b = (text("y ~ lag(y) + sex", own, subject="id", time="day").fit() for own in (blank, diary[~missed]))
    assert_allclose(a.minus2ll, b.minus2ll)


def test_growth_refuses_a_covariate_that_changes(diary):
    with pytest.raises(ps.DataError, match="'x' changes in the rows"):
        ps.templates.growth(ps.Data(diary, subject="id", time="day"), "y", covariates=["sex", "x"])


def test_a_standardized_factor_stays_so_when_its_variance_is_written():
    frame = ps.datasets.load("demo_one_factor")
    sizes = [len(text(f"f =~ x1 + x2 + x3; {own}", frame, std_lv=True).start) for own in ("", "f ~~ f", "f ~~ NA*f")]
    assert sizes == [9, 9, 10]
