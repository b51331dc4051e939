"""The sampler for levels against posteriors by quadrature, and what every sampler promises."""

import re
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import pysem as ps
from pysem.bayes.levels import chains
from pysem.bayes.levels.density import LevelDensity
from pysem.bayes.posterior.diagnostics import effective_size
from pysem.bayes.posterior.signs import aligned
from pysem_tests.levels.panels import autocovariance, long, minus2ll, panel, same
from pysem_tests.levels.test_nonlinear import by_grid

QUIET = {"seed": 0, "n_jobs": 1, "progress": False}
SHORT = pytest.mark.filterwarnings("ignore::pysem.PysemWarning")  # whether a short run passes its diagnostics is chance


def check_moments(posterior, names, axes, log_density):
    """Means and sds on a grid, within four Monte Carlo errors."""
    points = np.array(np.meshgrid(*axes)).reshape(len(axes), -1)
    logs = np.array([log_density(*point) for point in points.T])
    weights, table = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum(), posterior.summary().loc[names]
    mean = points @ weights
    sd = np.sqrt((points - mean[:, None]) ** 2 @ weights)
    assert (table.ess_bulk > 500).all()
    assert_allclose((table["mean"] - mean) / sd * np.sqrt(table.ess_bulk), 0, atol=4)
    for name, values, centre in zip(names, points, mean, strict=True):  # a skewed one's sd rests on its tail
        exact, drawn = (values - centre) ** 2, (posterior.eval(f"`{name}`").reshape(4, -1) - centre) ** 2
        error = np.sqrt((exact - exact @ weights) ** 2 @ weights / effective_size(drawn))
        assert effective_size(drawn) > 300 and abs(drawn.mean() - exact @ weights) < 4 * error, name


@pytest.mark.slow
def test_a_random_lags_population_has_its_exact_posterior():
    frame = panel(10, 14, spread=0.18)
    text = "level: 1\ny ~ phi*lag(y); y ~~ q*y\nlevel: 2\ny ~ m*1; y ~~ v*y\n"
    text += "phi ~ a*1 + b*w; phi ~~ s*phi; z ~ c*1 + k*phi; z ~~ r*z"
    fixed = {"q": 1.0, "m": 3.0, "v": 2.0, "b": 0.1, "c": 1.5, "k": 2.0, "r": 1.0}
    model = ps.Model.from_syntax(text, long(frame), inputs=["w"]).fix(**fixed)
    posterior = model.update(ps.Prior("a", "normal(0.2, 0.2)"), ps.Prior("s", "gamma(4, 100)")).sample(
        ess=1500, **QUIET
    )
    grid, joint = by_grid(frame, pd.Series(fixed | {"a": 0.0, "s": 1.0}))
    w = frame.groupby("id").w.first().to_numpy()[:, None]
    rest = np.exp(joint - stats.norm.logpdf(grid, 0.1 * w))

    def log_density(a, s):
        likelihood = np.log((rest * stats.norm.pdf(grid, a + 0.1 * w, s**0.5)).sum(axis=1)).sum()
        return likelihood + stats.norm.logpdf(a, 0.2, 0.2) + stats.gamma.logpdf(s, 4, scale=0.01)

    check_moments(posterior, ["a", "s"], [np.linspace(-0.3, 0.9, 40), np.linspace(0.002, 0.2, 50)], log_density)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["team", "day"])
def test_further_levels_have_their_exact_posterior(by):
    frame = panel(12, 6).eval("day = (t + id) % 7")
    effects = [ps.RandomEffects("m"), ps.RandomEffects("m", by=by)]
    model = ps.Model.from_syntax("y ~ m*1 + 0.3*lag(y); y ~~ 1*y", long(frame), random=effects).fix(sd_m=1.0)
    posterior = model.update(ps.Prior("m", "normal(3, 1)"), ps.Prior(f"sd_m.{by}", "gamma(3, 5)")).sample(
        ess=1500, **QUIET
    )
    own, shared = autocovariance(frame, 0.3, 1 / 0.91) + same(frame.id), same(frame[by])

    def log_density(m, sd):
        priors = stats.norm.logpdf(m, 3, 1) + stats.gamma.logpdf(sd, 3, scale=0.2)
        return priors - minus2ll(frame.y, m, own + sd**2 * shared) / 2

    check_moments(posterior, ["m", f"sd_m.{by}"], [np.linspace(0, 6, 30), np.linspace(0.02, 3, 50)], log_density)


MEDIATION = "level: 1\ny ~ phi*lag(y); y ~~ v*y\nlevel: 2\ny + phi + v ~ w\nz ~ y + phi\nlevel: team\ny ~~ y"


def test_the_joint_density_has_its_gradient():
    frame = panel(24, 20, spread=0.15)
    frame.loc[frame.id < 5, "z"] = np.nan
    joint = ps.Model.from_syntax(MEDIATION, long(frame))._level_joint.check()
    density, rng = LevelDensity(joint, joint.mode()), np.random.default_rng(0)
    x = np.pad(density.mode.centre, (0, density.size - len(density.mode.centre))) + rng.normal(0, 0.003, density.size)
    z = rng.normal(0, 0.5, density.shape)
    for way in rng.normal(size=(4, density.size)):
        difference = density(x + 1e-6 * way, z).value - density(x - 1e-6 * way, z).value
        assert density(x, z).gradient @ way == pytest.approx(difference / 2e-6, rel=1e-4)


@SHORT
def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    model, advance, left = (
        ps.Model.from_syntax("level: 1\ny ~ lag(y)\nlevel: 2\nz ~ y", long(panel())),
        chains._advance,
        [2],
    )
    options = QUIET | {"chains": 1, "draws": 200, "warmup": 50}
    whole = model.sample(**options)

    def interrupted(density, state, draws, target):
        left[0] -= target is None
        if left[0] < 0:
            raise KeyboardInterrupt
        return advance(density, state, draws, target)

    monkeypatch.setattr(chains, "_advance", interrupted)
    with pytest.warns(ps.PysemWarning, match="interrupted after 100 draws"):
        part = model.sample(**options)
    assert_allclose(part.eval("`y~lag(y)`"), whole.eval("`y~lag(y)`")[:100])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "nuts", "levels"])
def test_a_run_goes_on_until_its_ess_is_reached(method):
    model = ps.Model.from_syntax("y ~ m*1 + lag(y)", long(panel(20, 15)), random="m")
    table = model.sample(method, chains=2, warmup=300, ess=700, **QUIET).summary()
    assert table[["ess_bulk", "ess_tail"]].min(axis=None) >= 700 and table.r_hat.max() <= 1.01


@SHORT
@pytest.mark.slow
def test_chains_that_mirror_a_factor_are_given_one_sign():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 1)) * [1, 0.8, -0.9] + rng.normal(0, 0.6, (300, 3)), columns=list("xyz"))
    model = ps.Model.from_syntax("f =~ x + y + z", frame, std_lv=True)
    draws = model.sample("nuts", chains=2, draws=100, warmup=150, **QUIET)._draws
    places = [model.start.index.get_loc(f"f=~{name}") for name in "xyz"]
    mirrored = draws.theta.copy()
    mirrored[1][:, places] *= -1
    found = aligned(model._structure, replace(draws, theta=mirrored)).theta
    assert_allclose(np.abs(found), np.abs(draws.theta))
    assert (np.sign(found[..., places]) == [1, 1, -1]).all()


@SHORT
@pytest.mark.slow
def test_nuts_takes_no_longer_with_a_predictor_far_from_zero():
    steps, slopes = [], []
    for shift in (0, 500):
        frame = panel(1, 150).eval(f"x = x + {shift}")
        model = ps.Model.from_syntax("e =~ y; e ~ lag(e); y ~ b*x", long(frame), inputs=["x"])
        posterior = model.sample("nuts", chains=1, draws=400, warmup=300, **QUIET)
        steps.append(posterior._draws.stats["n_steps"].mean())
        slopes.append(posterior.summary().loc["b"])
    assert steps[1] < 2 * steps[0]
    assert slopes[1]["mean"] == pytest.approx(slopes[0]["mean"], abs=0.4 * slopes[0].sd)


@pytest.mark.slow
def test_a_between_factors_default_prior_is_on_its_standardised_loading_as_printed():
    frame = panel(16, 5)
    text = "level: 1\ny ~~ 1*y\nlevel: 2\nf =~ y + a*z; f ~~ v*f; y ~~ 0.5*y; z ~~ 0.5*z; y ~ 3*1; z ~ 2*1"
    model = ps.Model.from_syntax(text, long(frame)).update(ps.Prior("v", "gamma(4, 3)"))
    posterior = model.sample(ess=1500, **QUIET)
    width = float(re.search(r"a \* sqrt\(v\) ~ normal\(0, ([\d.]+)\)", repr(posterior))[1])
    rows, z = np.eye(16)[frame.id], frame.groupby("id").z.first()
    errors = block_diag(np.eye(len(frame)) + 0.5 * same(frame.id), 0.5 * np.eye(16))

    def log_density(a, v):
        loadings = np.vstack([rows, a * np.eye(16)])
        priors = stats.norm.logpdf(a, 0, width / v**0.5) + stats.gamma.logpdf(v, 4, scale=1 / 3)
        return priors - minus2ll([*frame.y - 3, *z - 2], 0, errors + v * loadings @ loadings.T) / 2

    check_moments(posterior, ["a", "v"], [np.linspace(-0.6, 2.2, 40), np.linspace(0.1, 5, 40)], log_density)
    assert model.sample_prior(2000, seed=0).eval("a * sqrt(v)").std() == pytest.approx(width, rel=0.05)


@SHORT
@pytest.mark.slow
def test_ctrl_c_keeps_what_a_chain_of_nuts_has_drawn(monkeypatch):
    import nutpie

    model, sample = ps.Model.from_syntax("y ~ a*lag(y)", long(panel(1, 60))), nutpie.sample
    options = QUIET | {"chains": 1, "draws": 80, "warmup": 100}
    whole = model.sample("nuts", **options)

    def interrupted(*arguments, **keywords):
        trace = sample(*arguments, **keywords).wait()
        return Mock(wait=Mock(side_effect=KeyboardInterrupt), abort=lambda: trace.isel(draw=slice(30)))

    monkeypatch.setattr(nutpie, "sample", interrupted)
    with pytest.warns(ps.PysemWarning, match="interrupted"):
        part = model.sample("nuts", **options)
    assert_allclose(part.eval("a"), whole.eval("a")[:30])
