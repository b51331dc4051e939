"""Ordered and censored time series, beside a filter on a grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import ndtr

import pysem as ps
from pysem.models.linear.series_field import SeriesField

NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)


def diary(seed, cuts, n=30, length=12, phi=0.5, sd=0.0):
    rng = np.random.default_rng(seed)
    x = np.zeros((n, length + 30))
    for t in range(1, x.shape[1]):
        x[:, t] = phi * x[:, t - 1] + rng.normal(size=n)
    x = x[:, 30:] + sd * rng.normal(size=(n, 1))
    return pd.DataFrame({"id": np.repeat(range(n), length), "x": x.ravel(), "y": np.digitize(x, cuts).ravel() * 1.0})


def on_a_grid(lower, upper, phi, variance=1.0):
    """(n_series,) the likelihood of autoregressions that lie between limits (n_series, length), or at equal ones."""
    sd = np.sqrt(variance / (1 - phi**2))
    lower, upper = lower.clip(-7 * sd, 7 * sd), upper.clip(-7 * sd, 7 * sd)
    x = (lower + upper)[..., None] / 2 + (upper - lower)[..., None] / 2 * NODES
    w = np.where(lower == upper, 1.0, upper - lower)[..., None] * WEIGHTS / 2
    density = w[:, 0] * stats.norm.pdf(x[:, 0], 0, sd)
    for t in range(1, x.shape[1]):
        steps = np.exp(-0.5 * (x[:, t, :, None] - phi * x[:, t - 1, None]) ** 2 / variance) / np.sqrt(
            2 * np.pi * variance
        )
        density = w[:, t] * (steps @ density[..., None])[..., 0]
    return density.sum(axis=1)


def limits(table, thresholds):
    y, ends = table["y"].to_numpy().reshape(table["id"].nunique(), -1), np.r_[-np.inf, thresholds, np.inf]
    return ends[np.nan_to_num(y, nan=0).astype(int)], ends[np.nan_to_num(y, nan=len(thresholds)).astype(int) + 1]


@pytest.mark.parametrize(("cuts", "phi"), [([0.3], 0.5), ([0.0], 0.85), ([-1, 0, 1.2], 0.6), ([-0.5, 0.5], -0.5)])
def test_the_default_is_within_a_quarter_of_a_standard_error_of_exact_ml(cuts, phi):
    table = diary(0, cuts, phi=phi)
    table.loc[::7, "y"] = np.nan
    fit = ps.Model.from_syntax("y ~ lag(y)", table, subject="id", ordered=["y"]).fit()
    best = optimize.minimize(
        lambda p: -2 * np.log(on_a_grid(*limits(table, p[1:]), p[0])).sum(), fit.params, method="Nelder-Mead", tol=1e-4
    )
    assert fit.converged and "expectation propagation" in str(fit.summary())
    assert_allclose((fit.params - best.x) / fit.se(), 0, atol=0.25)


def test_a_random_mean_beside_quadrature_over_it():
    table = diary(1, [-0.8, 0.9], sd=0.9)
    fit = ps.Model.from_syntax("y ~ lag(y)", table, subject="id", ordered=["y"], random=["y ~ 1"]).fit()
    p, (nodes, weights) = fit.params, np.polynomial.hermite_e.hermegauss(41)
    given = [on_a_grid(*limits(table, p[["y|t1", "y|t2"]].to_numpy() - p["sd_y~1"] * z), p["y~lag(y)"]) for z in nodes]
    assert "y~1" not in p
    assert_allclose(fit.minus2ll, -2 * np.log(weights @ given / weights.sum()).sum(), atol=0.1)


def test_a_censored_autoregression():
    table = diary(2, [0]).assign(y=lambda t: (2 * t["x"] + 1).clip(0, 4))
    family = ps.Family("censored", lower=0, upper=4)
    fit = ps.Model.from_syntax("y ~ lag(y)", table, subject="id", families={"y": family}).fit()
    y, p = table["y"].to_numpy().reshape(30, -1), fit.params
    ends = np.where(y == 0, -np.inf, y) - p["y~1"], np.where(y == 4, np.inf, y) - p["y~1"]
    assert_allclose(fit.minus2ll, -2 * np.log(on_a_grid(*ends, p["y~lag(y)"], p["y~~y"])).sum(), atol=0.05)


@pytest.mark.parametrize("options", [{"ordered": ["y", "z"]}, {"families": {"y": "ordinal", "z": "bernoulli"}}])
def test_sites_found_one_at_a_time_are_those_found_together(options, monkeypatch):
    table = diary(3, [-1, 0.5]).assign(z=diary(4, [0])["y"], x=diary(5, [0])["x"])
    table = table.mask((np.random.default_rng(0).random(table.shape) < 0.15) & (table.columns != "id"))
    text = "x + y + z ~ lag(x) + lag(y) + lag(z)"

    def value():
        model = ps.Model.from_syntax(text, table, subject="id", **options)
        params = model.start.where(model.start != 0, np.linspace(-0.2, 0.3, len(model.start)))
        return model._likelihood.approximated("ep").value_and_gradient(params.to_numpy())

    quick = value()
    monkeypatch.setattr(SeriesField, "interval_sites", lambda *_: None)
    for ours, plain in zip(quick, value(), strict=True):
        assert_allclose(ours, plain, atol=1e-4)


def test_a_forecast_is_of_the_categories():
    table = diary(6, [0.3], n=1, length=200)
    fit = ps.Model.from_syntax("y ~ lag(y)", table[["y"]], ordered=["y"]).fit()
    far = fit.forecast(40).mean["y"].iloc[-1]
    assert_allclose(far, ndtr(-fit.params["y|t1"] * np.sqrt(1 - fit.params["y~lag(y)"] ** 2)), atol=1e-4)
