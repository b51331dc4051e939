"""Models over areas, against the dense joint density."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pysem as ps
from pysem_tests.models.test_laplace import check_gradient
from pysem_tests.oracles import field

EDGES, NAMES, T = [("a", "b"), ("b", "c"), ("c", "d"), ("b", "d")], list("abcd"), 6
W = np.array([[(a, b) in EDGES or (b, a) in EDGES for b in NAMES] for a in NAMES]) * 1.0
VALUES = {
    "tau_level": 3.0,
    "tau_slope": 9.0,
    "tau_error": 2.0,
    "rho_level": 0.7,
    "rho_slope": 0.4,
    "intercept": 0.8,
    "x": 0.3,
}
SHARES = {"level": 0.6, "slope": 0.2, "error": 0.8}


def table(missing=False, counts=False):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"time": np.arange(T).repeat(4), "area": NAMES * T, "x": rng.normal(size=4 * T)})
    frame["y"] = rng.poisson(3, 4 * T) * 1.0 if counts else rng.normal(size=4 * T)
    frame.loc[[0, 9, 10, 23] if missing else [], "y"] = np.nan
    return frame


def model_of(frame, neighbours=EDGES, **options):
    data = ps.Data(frame.sample(frac=1, random_state=0), subject="area", time="time")
    return ps.templates.spatiotemporal(
        data, "y", neighbours, **{"order": 2, "covariates": ["x"], "stationary": True} | options
    )


def dense(frame, kind):
    """The mean of the signals, their covariance, and that of the errors."""
    laplacian = np.diag(W.sum(axis=0)) - W

    def cov(name):
        share, largest = SHARES[name], np.linalg.eigvalsh(laplacian)[-1]
        own = (
            (1 - share) * np.eye(4) + share * laplacian if kind == "leroux" else np.eye(4) - share * laplacian / largest
        )
        return np.linalg.inv(VALUES[f"tau_{name}"] * own)

    A, Q = np.kron([[0.7, 0.7], [0, 0.4]], np.eye(4)), linalg.block_diag(cov("level"), cov("slope"))
    _, signals = field.moments(A, Q, np.eye(4, 8), np.zeros(8), linalg.solve_discrete_lyapunov(A, Q), T)
    return 0.8 + 0.3 * frame["x"].to_numpy(), signals, np.kron(np.eye(T), cov("error"))


def values_for(model):
    known = VALUES | {f"{stem}_{name}": share for name, share in SHARES.items() for stem in ("lambda", "phi")}
    return pd.Series(known)[model.start.index]


@pytest.mark.parametrize("kind", ["leroux", "paper"])
@pytest.mark.parametrize("missing", [False, True])
def test_gaussian_areas_equal_the_dense_density(kind, missing):
    model, y = model_of(frame := table(missing), field=kind), frame["y"].to_numpy()
    (mean, signals, errors), seen, values = dense(frame, kind), ~np.isnan(y), values_for(model)
    cov = (signals + errors)[np.ix_(seen, seen)]
    assert model.minus2ll(values) == pytest.approx(-2 * stats.multivariate_normal(mean[seen], cov).logpdf(y[seen]))
    check_gradient(model.objective(), values.to_numpy())
    gain, fit = signals[:, seen] @ np.linalg.inv(cov), model.fix(**values).fit()
    assert_allclose(fit.scores().smoothed["level"].sort_index(), gain @ (y - mean)[seen], atol=1e-9)
    assert_allclose(fit.scores().smoothed_sd["level"].sort_index() ** 2, np.diag(signals - gain @ signals[seen]))

    # With a coefficient in the field, and each cell left out in turn.
    posterior = model.fix(**values.drop("x")).update(ps.Prior("x", "normal(0.3, 2)"))
    posterior, x = posterior.inla(), frame["x"].to_numpy()
    signals = signals + 4 * np.outer(x, x)
    precision = np.linalg.inv((signals + errors)[np.ix_(seen, seen)])
    found = posterior.marginals("signals")["y"].sort_index()
    assert_allclose(found["mean"], mean + signals[:, seen] @ precision @ (y - mean)[seen], atol=1e-9)
    assert_allclose(found["sd"] ** 2, np.diag(signals - signals[:, seen] @ precision @ signals[seen]))
    z = precision @ (y - mean)[seen] / np.sqrt(np.diag(precision))
    assert_allclose(posterior.pit()["y"].sort_index()[seen], stats.norm.cdf(z))


def test_counts_over_areas_equal_the_dense_laplace_approximation():
    model, y = model_of(frame := table(True, True), family="poisson"), frame["y"].to_numpy()
    expected = field.laplace(*dense(frame, "leroux")[:2], lambda s: np.nan_to_num(stats.poisson.logpmf(y, np.exp(s))))
    assert model.minus2ll(values_for(model)) == pytest.approx(expected[0], abs=1e-6)
    check_gradient(model.objective(), values_for(model).to_numpy())


def test_both_routes_agree_on_diffuse_states_and_forecasts():
    options = {"stationary": False, "covariates": [], "varying": ["z"]}
    frame = table().assign(z=lambda d: np.cos(d["time"]))
    shared, own = model_of(frame, **options), model_of(frame.assign(z=frame["z"] + 1e-11 * frame["x"]), **options)
    assert shared._likelihood.terms[0].separable and not own._likelihood.terms[0].separable
    assert own.minus2ll(shared.start) == pytest.approx(shared.minus2ll(), abs=1e-6)
    check_gradient(own.objective(), own.start.to_numpy())
    a, b = (model.fix(**shared.start).fit().forecast(2, inputs={"z": [1, 0]}) for model in (shared, own))
    assert_allclose(a.mean, b.mean, atol=1e-7)
    assert_allclose(a.sd, b.sd, atol=1e-7)


def test_simulated_areas_have_the_models_covariance():
    model, frame = model_of(table()), table()
    fit, (_, signals, errors) = model.fix(**values_for(model)).fit(), dense(frame, "leroux")
    draws = np.array([fit.simulate(seed=seed)["y"].sort_index() for seed in range(150)])
    white = np.linalg.solve(np.linalg.cholesky(signals + errors), (draws - dense(frame, "leroux")[0]).T)
    assert (white**2).mean() == pytest.approx(1, abs=0.07)


def test_every_form_of_a_map_gives_the_same_model(tmp_path):
    (tmp_path / "map.gal").write_text("0 4 map id\nb 3\na c d\na 1\nb\nc 2\nb d\nd 2\nc b\n")
    (tmp_path / "edges.csv").write_text("from,to\n" + "\n".join(map(",".join, EDGES)))
    (tmp_path / "bare.csv").write_text("\n".join(map(",".join, EDGES)))
    (named := pd.DataFrame(W, NAMES, NAMES).iloc[::-1, [1, 0, 3, 2]]).to_csv(tmp_path / "matrix.csv")
    forms = [W, named, {a: [b for b in NAMES if named.loc[a, b]] for a in NAMES}, *tmp_path.iterdir()]
    assert_allclose([model_of(table(), form).minus2ll() for form in forms], model_of(table()).minus2ll())
    absent = model_of(table(True).dropna())
    assert absent.minus2ll(values_for(absent)) == pytest.approx(model_of(table(True)).minus2ll(values_for(absent)))


def test_an_unknown_or_isolated_area_is_named():
    with pytest.raises(ps.DataError, match="The map has the area 'e', but column 'area' has not"):
        model_of(table(), [*EDGES, ("a", "e")])
    with pytest.warns(ps.PysemWarning, match="The area 'a' has no neighbour"):
        model_of(table(), EDGES[1:])
    with pytest.raises(ps.DataError, match="'a' has the neighbour 'b', but not the other way round"):
        model_of(table(), np.triu(W))
    with pytest.raises(ps.DataError, match="The area 'z' in column 'area' is not on the map"):
        model_of(table()).update(ps.Data(table().replace({"a": "z"}), subject="area", time="time")).fit()
