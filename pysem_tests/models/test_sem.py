import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import X, growth_ram, hunter, noise, one_factor, with_holes
from pysem_tests.oracles.dense import normal_minus2ll
from pysem_tests.oracles.numeric import assert_derivatives
from pysem_tests.random_models import covariance

Y = ["y1", "y2", "y3", "y4"]


def random_sem(seed, n_rows):
    """One LISREL model with covariates and a moderated loading, its matrices, and its data."""
    rng = np.random.default_rng(seed)
    m = {
        name: rng.normal(size=shape)
        for name, shape in {"L": (4, 2), "alpha": (2, 1), "nu": (4, 1), "Gamma": (2, 1), "K": (4, 1)}.items()
    }
    m |= {"B": np.array([[0, 0.2], [0.5, 0]]), "Psi": covariance(rng, 2), "Theta": covariance(rng, 4)}
    frame = with_holes(noise(n_rows, Y, seed), 0.2, seed).assign(
        z=rng.choice([0, 1.5], n_rows), w=rng.choice([-1, 1], n_rows)
    )
    parts = [
        ps.Matrix(name, value, kind="symm" if name in ("Psi", "Theta") else "full", free=value != 0)
        for name, value in m.items()
    ]
    parts += [ps.Algebra("Lambda", "L * (1 + data.w / 4)"), ps.Matrix("u", "data.z"), ps.Data(frame)]
    return ps.Model("sem", *parts, ps.LISREL(Y)), m, frame


@pytest.mark.parametrize("n_rows", [12, 400])  # the larger has patterns that are reduced to their sums of squares
@pytest.mark.parametrize("seed", range(3))
def test_every_expectation_equals_the_rowwise_density(seed, n_rows):
    lisrel, m, frame = random_sem(seed, n_rows)

    def reach(row):
        return m["L"] * (1 + frame.w[row] / 4) @ np.linalg.inv(np.eye(2) - m["B"])

    want = normal_minus2ll(
        frame[Y].to_numpy(),
        lambda row: m["nu"] + m["K"] * frame.z[row] + reach(row) @ (m["alpha"] + m["Gamma"] * frame.z[row]),
        lambda row: reach(row) @ m["Psi"] @ reach(row).T + m["Theta"],
    )
    algebras = {
        "G": "inv(eye(2) - B)", "cov": "Lambda @ G @ Psi @ (Lambda @ G).T + Theta",
        "means": "(nu + K @ u + Lambda @ G @ (alpha + Gamma @ u)).T",
        "paths": "hstack(0 * eye(6)[:, :4], vstack(Lambda, B))", "S": "block_diag(Theta, Psi)", "F": "eye(6)[:4, :]",
        "M": "vstack(nu + K @ u, alpha + Gamma @ u).T",
        "A": "0 * eye(2)", "Q": "G @ Psi @ G.T", "effects": "G @ Gamma", "state_intercept": "G @ alpha",
    }  # fmt: skip
    zero_dynamics = ps.StateSpace(Y, B="effects", C="Lambda", D="K", R="Theta", intercept="nu")
    for expectation in (ps.LISREL(Y), ps.Normal(Y), ps.RAM(Y, A="paths"), zero_dynamics):
        model = lisrel.update(*(ps.Algebra(*item) for item in algebras.items()), expectation)
        assert_allclose(model.minus2ll(), want, rtol=1e-11)


def test_derivatives():
    for model in (random_sem(0, 200)[0], growth_ram(with_holes(ps.datasets.load("growth")))):
        assert_derivatives(model.objective(), model.start.to_numpy() + 0.01, 1e-4)


def test_a_factor_model_is_a_state_space_with_no_dynamics():
    frame = with_holes(ps.datasets.load("demo_one_factor"), 0.3)
    sem, series = one_factor(frame).update(ps.Matrix("nu", np.zeros(5))).fit(), hunter(frame).fix(a=0).fit()
    assert_allclose(sem.minus2ll, series.minus2ll, rtol=1e-12)
    assert_allclose(sem.se(), series.se(), rtol=1e-5)
    assert (sem.df, sem.bic) == (series.df, pytest.approx(series.bic))
    L, cov = sem.eval("Lambda")[:, 0], sem.eval("Lambda @ Lambda.T + Theta")
    for scores in (sem.scores(), series.scores()):
        for row, y in enumerate(frame.to_numpy()[:30]):  # the regression method
            seen = ~np.isnan(y)
            weights = np.linalg.solve(cov[np.ix_(seen, seen)], L[seen])
            assert_allclose(scores.smoothed.F[row], weights @ y[seen], atol=1e-6)
            assert_allclose(scores.smoothed_sd.F[row], np.sqrt(1 - weights @ L[seen]), atol=1e-6)


def test_means_are_saturated_when_the_model_has_none():
    frame = with_holes(ps.datasets.load("demo_one_factor") + 50)
    explicit, saturated = one_factor(frame).fit(), one_factor(frame).remove("nu").fit()
    assert (saturated.n_params, saturated.df) == (explicit.n_params, explicit.df)
    assert_allclose([saturated.minus2ll, saturated.params["mean[x2]"]], [explicit.minus2ll, explicit.params["nu2"]])
    assert abs(saturated.params["mean[x2]"] - frame.x2.mean()) > 1e-4
    assert_allclose(saturated.scores().smoothed, explicit.scores().smoothed, atol=1e-6)


def test_moments_give_the_estimates_of_their_rows():
    frame = ps.datasets.load("demo_one_factor")
    raw, backwards = one_factor().fit(), frame[X[::-1]]
    with_means = one_factor().update(ps.Data.from_moments(backwards.cov(), n=500, means=frame.mean())).fit()
    without = one_factor().remove("nu").update(ps.Data.from_moments(np.cov(frame.T), n=500)).fit()
    for fit in (with_means, without):
        assert_allclose(fit.minus2ll, raw.minus2ll - 2500 * np.log(2 * np.pi), rtol=1e-10)
        assert_allclose(fit.se(), raw.se()[fit.params.index], rtol=1e-5)
        assert fit.df == 5
    with pytest.raises(ps.SpecificationError, match="the data have none"):
        one_factor().update(ps.Data.from_moments(frame.cov(), n=500)).fit()
    with pytest.raises(ps.DataError, match="raw data"):
        hunter().update(ps.Data.from_moments(frame.cov(), n=500)).fit()


def test_a_definition_variable_is_needed_only_for_the_cells_that_it_affects():
    frame = noise(6, ["y1", "y2"], t1=0.5, t2=np.arange(6.0))
    frame.loc[4, "y2"] = np.nan
    parts = (
        ps.Matrix("Lambda", [[1, "data.t1"], [1, "data.t2"]]),
        ps.Matrix("Psi", np.eye(2)),
        ps.Matrix("Theta", np.eye(2)),
    )
    model = ps.Model("m", *parts, ps.Matrix("alpha", [1, 2]), ps.LISREL(["y1", "y2"]), ps.Data(frame))
    unknown = model.update(ps.Data(frame.assign(t2=frame.t2.mask(frame.index == 4))))
    assert_allclose(unknown.minus2ll(), model.minus2ll(), rtol=1e-14)
    pd.testing.assert_frame_equal(unknown.fit().scores().smoothed, model.fit().scores().smoothed)
    with pytest.raises(ps.DataError, match="'t2' is missing in row 3"):
        model.update(ps.Data(frame.assign(t2=frame.t2.mask(frame.index == 3)))).minus2ll()
