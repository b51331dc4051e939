"""Levels whose effects are linear, against the joint normal density of every cell in the data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import pysem as ps
from pysem_tests.levels.panels import autocovariance, long, minus2ll, panel, same


def check(model, density):
    """The fit has the density's value, is at its optimum, and has its curvature."""
    fit = model.fit()
    assert fit.converged
    free = fit.params[model.start.index[: fit.n_params]]
    se = fit.se()[free.index]

    def at(steps):
        return density(free + steps * se)

    assert fit.minus2ll == pytest.approx(density(free), abs=1e-6)
    assert_allclose(approx_fprime(np.zeros(len(se)), at, 1e-4, centered=True), 0, atol=0.01)
    assert_allclose(np.diag(2 * np.linalg.inv(approx_hess(np.zeros(len(se)), at, 1e-3))), 1, rtol=0.02)
    return fit


def ar(frame, p):
    return autocovariance(frame, p.a, p.q / (1 - p.a**2))


def outcome_density(frame, p, within):
    first, rows = frame.groupby("id").first(), np.eye(frame.id.nunique())[frame.id]
    mean, each = p.m + p.b * first.w.to_numpy(), np.eye(len(first))
    cov = np.block(
        [[within + p.v * rows @ rows.T, p.k * p.v * rows], [p.k * p.v * rows.T, (p.k**2 * p.v + p.r) * each]]
    )
    return minus2ll([*frame.y, *first.z], [*rows @ mean, *p.c + p.k * mean], cov)


BETWEEN = "level: between\ny ~ m*1 + b*w; y ~~ v*y; z ~ c*1 + k*y; z ~~ r*z; indirect := b*k"


@pytest.mark.parametrize("seed", range(2))
def test_a_random_mean_mediates_between_a_trait_and_an_outcome_that_some_lack(seed):
    frame = panel(24, 7, seed)
    frame.loc[frame.id < 4, "z"] = np.nan
    frame.loc[frame.id == 5, "y"] = np.nan  # who then has only the outcome
    model = ps.Model.from_syntax(
        f"level: within\ny ~ a*lag(y); y ~~ q*y\n{BETWEEN}", long(frame), inputs=["w"], initial="stationary"
    )
    fit = check(model, lambda p: outcome_density(frame, p, ar(frame, p)))
    assert fit.estimates().estimate["indirect"] == pytest.approx(fit.params.b * fit.params.k)


def test_the_same_in_continuous_time():
    frame = panel(24, 9, holes=0)
    frame["t"] = frame.t + np.random.default_rng(0).uniform(0, 0.6, len(frame))
    model = ps.Model.from_syntax(
        f"level: within\nd(y) ~ a*y; y ~~ q*y\n{BETWEEN}", long(frame), inputs=["w"], initial="stationary"
    )
    check(model, lambda p: outcome_density(frame, p, autocovariance(frame, np.exp(p.a), p.q / (-2 * p.a))))


def test_a_between_level_from_matrices():
    frame = panel(24, 7)
    between = ps.Model.from_syntax("m ~ c*1 + b*w; m ~~ v*m; w ~ 0*1; w ~~ 1*w")
    parts = [ps.Matrix(name, cell) for name, cell in {"A": "a", "C": 1, "Q": "q", "R": 0, "intercept": "m"}.items()]
    model = ps.Model("own", parts, ps.StateSpace(["y"]), long(frame), ps.RandomEffects("m", between=between))
    of_trait = minus2ll(frame.groupby("id").w.first(), 0, np.eye(24))
    check(model, lambda p: of_trait + minus2ll(frame.y, p.c + p.b * frame.w, ar(frame, p) + p.v * same(frame.id)))


def with_means(text, frame, *more, **options):
    return ps.Model.from_syntax(f"{text}; y ~ m*1", long(frame), random=ps.RandomEffects("m"), **options).update(*more)


@pytest.mark.parametrize("by", ["team", "day"])
def test_nested_and_crossed_means(by):
    frame = panel(24, 8).eval("day = (t + id) % 10")
    frame["y"] += np.random.default_rng(1).normal(size=24)[frame[by]]
    model = with_means("y ~ a*lag(y); y ~~ q*y", frame, ps.RandomEffects("m", by=by))

    def density(p):
        return minus2ll(
            frame.y, p.m, ar(frame, p) + p.sd_m**2 * same(frame.id) + p[f"sd_m.{by}"] ** 2 * same(frame[by])
        )

    check(model, density)


def test_a_trend_and_a_weekday_outside_the_lags_leave_the_residuals_autoregressive():
    frame = panel(12, 9)
    frame["day"] = np.array(["Mon", "Tue", "Wed"])[frame.t % 3]
    model = with_means("e =~ y; e ~ a*lag(e); e ~~ q*e; y ~ b*t + day", frame)

    def density(p):
        mean = p.m + p.b * frame.t + sum(p[f"y~day[{day}]"] * (frame.day == day) for day in ("Tue", "Wed"))
        return minus2ll(frame.y, mean, ar(frame, p) + p.sd_m**2 * same(frame.id))

    check(model, density)


def test_a_moderated_lag_takes_the_moderator_of_the_later_row():
    frame = panel(12, 9)
    model = with_means("y ~ a*lag(y) + g*x:lag(y); y ~~ q*y", frame, initial="stationary")

    def density(p):
        slope, first = (p.a + p.g * frame.x).to_numpy(), (frame.t == 0).to_numpy()
        paths = np.linalg.inv(np.eye(len(frame)) - np.diag(np.where(first, 0, slope)[1:], -1))
        noise = p.q / np.where(first, 1 - slope**2, 1)
        return minus2ll(frame.y, p.m, paths * noise @ paths.T + p.sd_m**2 * same(frame.id))

    check(model, density)


@pytest.mark.parametrize("fixed", [{"m": 2.5}, {"sd_m": 0.8}])
def test_any_parameter_of_the_population_can_be_fixed(fixed):
    frame = panel()

    def density(p):
        return minus2ll(
            frame.y, fixed.get("m", p.get("m")), ar(frame, p) + fixed.get("sd_m", p.get("sd_m")) ** 2 * same(frame.id)
        )

    assert check(with_means("y ~ a*lag(y); y ~~ q*y", frame).fix(**fixed), density).n_params == 3


def test_blocks_of_effects_correlate_only_among_themselves():
    frame = panel(30, 8)
    rng = np.random.default_rng(2)
    frame["y"] += frame.x * rng.normal(size=30)[frame.id] + frame.t * rng.normal(0, 0.4, 30)[frame.id]
    effects = ps.RandomEffects(["m", "b", "c"], correlated=[["m", "b"]])
    model = ps.Model.from_syntax("y ~ m*1 + b*x + c*t; y ~~ q*y", long(frame), inputs=["x", "t"], random=effects)

    def density(p):
        Z, sd = np.column_stack([np.ones(len(frame)), frame.x, frame.t]), p[["sd_m", "sd_b", "sd_c"]].to_numpy()
        cov = np.outer(sd, sd) * [[1, p.cor_m_b, 0], [p.cor_m_b, 1, 0], [0, 0, 1]]
        return minus2ll(frame.y, Z @ p[["m", "b", "c"]], Z @ cov @ Z.T * same(frame.id) + p.q * np.eye(len(frame)))

    check(model, density)
