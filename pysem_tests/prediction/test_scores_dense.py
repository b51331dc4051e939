"""Scores against direct conditioning of the joint normal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pysem_tests.random_models import SETTINGS, random_case, setting_id


@pytest.mark.filterwarnings("ignore:The result depends on the order")
@pytest.mark.parametrize("setting", SETTINGS, ids=setting_id)
@pytest.mark.parametrize("seed", range(2))
def test_scores_equal_conditioning(setting, seed):
    case = random_case(seed, **setting)
    scores = case.model.fix(**case.model.start).fit().scores()
    assert scores.smoothed.index.equals(case.frame.index)
    compared = 0
    for labels, rows, y, dense in case.series:
        for label, row in zip(labels, rows, strict=True):
            at = case.frame.index.get_loc(label)
            for kind, upto in (("predicted", row), ("filtered", row + 1), ("smoothed", None)):
                cov = getattr(scores, f"{kind}_cov")[at]
                resolved = (
                    np.linalg.matrix_rank(dense.X[dense._seen(y, upto)[0]])
                    if dense.X[dense._seen(y, upto)[0]].size
                    else 0
                )
                assert np.isfinite(cov).all() == (resolved == dense.X.shape[1])
                if not np.isfinite(cov).all():
                    continue
                moments = dense.conditional(y, upto)
                want_mean, want_cov = dense.state(moments, row)
                tolerance = {"rtol": 1e-6, "atol": 1e-7 * (1 + np.abs(want_cov).max())}
                assert_allclose(getattr(scores, kind).loc[label], want_mean, **tolerance)
                assert_allclose(cov, want_cov, **tolerance)
                assert_allclose(getattr(scores, f"{kind}_sd").loc[label] ** 2, np.diag(want_cov), **tolerance)
                compared += 1
                if kind == "predicted":
                    mean, cov = dense.observation(moments, row)
                    assert_allclose(scores.predicted_y.loc[label], mean, **tolerance)
                    assert_allclose(
                        scores.standardized_innovations.loc[label], (y[row] - mean) / np.sqrt(np.diag(cov)), rtol=1e-5
                    )
    assert compared > 35
