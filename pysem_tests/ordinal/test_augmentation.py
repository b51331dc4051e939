"""The sampler for columns that are not Gaussian: its density, Geweke's test of its moves, and whole posteriors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import pysem as ps
from pysem.bayes.levels.density import LevelDensity
from pysem.bayes.levels.plain import PlainDensity
from pysem.bayes.posterior.diagnostics import diagnostics
from pysem_tests.ordinal.test_series import diary, limits, on_a_grid

pytestmark = pytest.mark.filterwarnings("ignore:There are fewer than|The chains disagree|.* transitions diverged")
RUN = {"seed": 0, "n_jobs": 1, "progress": False, "chains": 2, "warmup": 300}


def columns(seed):
    rng, table = np.random.default_rng(seed), diary(seed, [-1, 0.5], n=8, sd=0.5)
    noisy = table["x"] + rng.normal(size=len(table))
    table = table.assign(
        n=rng.poisson(np.exp(0.5 * table["x"])), u=noisy > 0, w=noisy.clip(0), t=np.cumsum(rng.random(96) + 0.2)
    )
    table = table.assign(s=(0.5 + 0.2 * noisy).clip(0, 1), u=table["u"] * 1.0)
    return table.mask((rng.random(table.shape) < 0.1) & ~table.columns.isin(["id", "t"]))


MODELS = {
    "mixed": ("x + y + n ~ lag(x) + lag(y); n ~ lag(n)", {"ordered": ["y"], "families": {"n": "negative_binomial"}}),
    "factor": (
        "f =~ u + y + n + s; f ~ lag(f)",
        {"families": {"u": "bernoulli", "y": "ordinal", "n": "poisson", "s": "beta"}},
    ),
    "continuous": ("d(w) ~ w", {"families": {"w": ps.Family("censored", lower=0)}, "time": "t"}),
    "delta": ("f =~ y + u + x", {"ordered": ["y", "u"]}),
    "random": (
        "y ~ lag(y); w ~ lag(w) + y",
        {"ordered": ["y"], "families": {"w": "two_part"}, "random": ["y ~ 1", "y ~ lag(y)"]},
    ),
}


def density_of(model):
    if model._structure.population.labels:
        return LevelDensity(joint := model._level_joint, joint.mode())
    return PlainDensity(model._augmented_joint)


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient(name):
    text, options = MODELS[name]
    density, rng = density_of(ps.Model.from_syntax(text, columns(0), subject="id", **options)), np.random.default_rng(0)
    for augmentation in density.augmentations:
        augmentation.state = rng.normal(size=augmentation.state[0].shape), augmentation.state[1]
    z, moves = 0.3 * rng.normal(size=density.shape), 1e-5 * density.root.T
    changes = [
        (density(density.centre + move, z).value - density(density.centre - move, z).value) / 2 for move in moves
    ]
    assert_allclose(moves @ density(density.centre, z).gradient, changes, rtol=1e-4, atol=1e-9)


def test_the_weights_average_to_the_likelihood():
    table = diary(0, [-0.5, 0.8], n=6, length=8, phi=0.7)
    model = ps.Model.from_syntax("y ~ lag(y)", table, subject="id", ordered=["y"])
    term, theta, rng = model._likelihood.terms[0].augmented(), np.array([0.7, -0.6, 0.9]), np.random.default_rng(0)
    evaluate, logs = term.copies(np.arange(6), np.arange(6)[None], {}, []), []
    for _ in range(3000):
        term.augmentation.state = rng.normal(size=(48, 1)), np.ones(6)
        logs.append(-0.5 * evaluate(theta, np.zeros((6, 0, 0)), False).value)
    assert_allclose(
        logsumexp(logs, axis=0) - np.log(3000), np.log(on_a_grid(*limits(table, theta[1:]), 0.7)), atol=0.02
    )
    assert np.std(logs, axis=0).max() < 0.5


@pytest.mark.parametrize("options", [{"ordered": ["y"]}, {"families": {"y": "poisson"}}])
def test_geweke_for_the_move_of_the_noises(options):
    """Each series is drawn with its signals, which are then an exact draw given it. Moves must keep the joint law."""
    rng, n, table = np.random.default_rng(0), 4000, diary(0, [0.2], n=4000, length=4, phi=0.8)
    is_cut, x = "ordered" in options, table["x"].to_numpy()
    table = table if is_cut else table.assign(y=rng.poisson(np.exp(x)))
    model = ps.Model.from_syntax("y ~ lag(y)", table, subject="id", **options)
    theta = model._vector({"y~lag(y)": 0.8} | ({"y|t1": 0.2} if is_cut else {"y~~y": 1.0, "y~1": 0.0}))
    term = model._likelihood.terms[0].augmented()
    evaluate, noises = term.copies(np.arange(n), np.arange(n)[None], {}, []), term.augmentation

    def signals(values):
        noises.state = values, np.full(n, 0.7)
        evaluate(theta, np.zeros((n, 0, 0)), False)
        return evaluate.placements.signals.ravel().copy()

    found = np.zeros((len(x), 1))
    for t in range(4):  # the noises that give the true signals, by bisection
        low, high = np.full(n, -8.0), np.full(n, 8.0)
        for _ in range(30):
            found[t::4, 0] = middle = (low + high) / 2
            above = signals(found)[t::4] > x[t::4]
            low, high = np.where(above, low, middle), np.where(above, middle, high)
    assert_allclose(signals(found), x, atol=1e-4)
    for _ in range(10):
        noises.move(rng, False)
    new, old, y = signals(noises.state[0]).reshape(n, 4), x.reshape(n, 4), table["y"].to_numpy().reshape(n, 4)

    def statistics(x):
        return np.hstack([x, x * x, x[:, 1:] * x[:, :-1], x * np.log1p(y), x[:, :-1] * np.log1p(y[:, 1:])])

    changes = statistics(new) - statistics(old)
    assert np.abs(changes.mean(axis=0) / changes.std(axis=0) * n**0.5).max() < 3.7
    assert np.mean(new != old) > 0.99 and np.std(new - old) > 0.5


def check_against_a_grid(posterior, names, axes, log_density):
    weights = np.exp(log_density - logsumexp(log_density))
    for name, values in zip(names, np.meshgrid(*axes, indexing="ij"), strict=True):
        draws, mean = posterior.eval(name).ravel(), (weights * values).sum()
        sd, ess = np.sqrt((weights * (values - mean) ** 2).sum()), diagnostics(draws.reshape(2, -1))[0]
        assert ess > 0.15 * len(draws) and abs(draws.mean() - mean) < 3.7 * sd / ess**0.5
        assert_allclose(draws.std(), sd, rtol=0.12)


@pytest.mark.slow
def test_the_posterior_of_a_binary_autoregression():
    table = diary(1, [0.3], n=8, length=10)
    posterior = (
        ps.Model.from_syntax("y ~ phi*lag(y); y | a*t1", table, subject="id")
        .update(ps.Prior("phi", "uniform(-0.9, 0.9)"), ps.Prior("a", "normal(0, 2)"))
        .sample(draws=1000, **RUN)
    )
    axes = np.arange(-0.875, 0.9, 0.05), np.linspace(-1.5, 2, 36)
    logs = np.array(
        [[np.log(on_a_grid(*limits(table, [a]), phi)).sum() - a * a / 8 for a in axes[1]] for phi in axes[0]]
    )
    check_against_a_grid(posterior, ["phi", "a"], axes, logs)


@pytest.mark.slow
def test_the_posterior_with_a_random_mean():
    table = diary(2, [0.3], n=12, length=6, sd=1.0)
    model = ps.Model.from_syntax("y ~ 0.5*lag(y); y | a*t1; y ~ 0*mu*1", table, subject="id", random=["mu"])
    posterior = model.update(ps.Prior("a", "normal(0, 2)"), ps.Prior("sd_mu", "normal(0, 1)")).sample(draws=1000, **RUN)
    shifts, axes = np.linspace(-9, 9, 181), (np.linspace(-2, 2.5, 46), np.arange(0.1, 3.5, 0.1) - 0.05)
    given = np.array([on_a_grid(*limits(table, [shift]), 0.5) for shift in shifts])
    a, sd = np.meshgrid(*axes, indexing="ij")
    shares = np.exp(-0.5 * ((shifts - a[..., None]) / sd[..., None]) ** 2)
    logs = np.log(shares @ given / shares.sum(axis=2, keepdims=True)).sum(axis=2) - a * a / 8 - sd * sd / 2
    check_against_a_grid(posterior, ["a", "sd_mu"], axes, logs)


def test_workers_give_the_same_draws():
    model = ps.Model.from_syntax("n ~ lag(n)", columns(1), subject="id", families={"n": "poisson"})
    first, second = (model.sample(**RUN | {"n_jobs": jobs, "warmup": 100}, draws=100).summary() for jobs in (1, 2))
    pd.testing.assert_frame_equal(first, second)
