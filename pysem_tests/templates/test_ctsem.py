import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.oracles.dense import discretise, joint

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 3)), columns=["Y1", "Y2", "TD1"]).assign(
    id=np.repeat([1, 2, 3], 4), time=np.tile([3, 4, 6, 7], 3), TI1=np.repeat([0.5, -1, 2], 4)
)


def vignette(**options):
    data = ps.Data(FRAME, subject="id", time="time")
    return ps.templates.ctsem(data, ["Y1", "Y2"], **{"impulses": "TD1", "predictors": "TI1"} | options)


def test_the_defaults_are_the_vignettes():
    table = vignette(sd_scale={"DRIFT": 0.5, "drift_eta1_eta2": 0.2}).parameter_table()
    assert len(table) == 18 and table["varies"].all() and (table["predictors"] == "TI1").all()
    labels = ["drift_eta1_eta1", "drift_eta1_eta2", "mean_Y1", "t0_sd_eta2", "t0_cor_eta2_eta1"]
    assert table.loc[labels, "link"].tolist() == [
        "-softplus(-1.5 * raw) - 1e-05", "0.5 * raw", "10 * raw", "exp(2 * raw) + 1e-05", "2 * logistic(raw) - 1",
    ]  # fmt: skip
    assert table["sd_prior"][2:7].tolist() == [f"half_normal({sd})" for sd in (0.5, 0.2, 0.5, 0.5, 1)]
    some = vignette(varying=["DRIFT", "mean_Y1"], predictors={"MANIFESTMEANS": [], "mean_Y1": "TI1"}).parameter_table()
    assert some["varies"].sum() == 5 and some.index[some["predictors"] != ""].tolist() == ["mean_Y1"]


@pytest.mark.parametrize("continuous", [True, False])
def test_the_likelihood_is_the_vignettes(continuous):
    A, b, M = np.array([[-0.5, 0.3], [-0.1, -0.8]]), np.array([0.4, -0.2]), np.array([1.0, 0.5])
    C, Q, P0 = np.array([[1, 0], [0.3, 1]]), np.array([[4, -0.6], [-0.6, 1]]), np.array([[1, 1.5], [1.5, 9]])
    model = vignette(
        DRIFT=A, CINT=b, LAMBDA=C, DIFFUSION=[[2, 0], [-0.3, 1]], T0VAR=[[1, 0], ["rho", 3]], MANIFESTVAR=[0.5, 0.7],
        T0MEANS=[1, 2], MANIFESTMEANS=[3, 4], TDPREDEFFECT=M, varying=False, predictors=(), continuous=continuous,
    )  # fmt: skip
    model, expected = model.update(ps.Data(FRAME, subject="id", time="time" if continuous else None)), 0.0
    for _, rows in FRAME.groupby("id"):
        steps = [discretise(A, Q, dt) if continuous or not dt else (A, np.eye(2), Q) for dt in (0, 1, 2, 1)]
        steps = [(Phi, Gamma @ b + M * x, W) for (Phi, Gamma, W), x in zip(steps, rows["TD1"], strict=True)]
        outputs = [(C, [3, 4], np.diag([0.25, 0.49]))] * 4
        expected += joint(steps, outputs, [1, 2], P0).minus2ll(rows[["Y1", "Y2"]].to_numpy())
    assert_allclose(model.minus2ll({"rho": 0.5}), expected)


def test_stationarity_priors_are_on_the_gaps_to_the_long_run():
    model = vignette(
        CINT="free", stationary_mean_prior=[1, 2], stationary_var_prior=3, varying=["T0MEANS"], predictors=()
    )
    joint_model, values = model._joint, model.start
    vector = np.concatenate([values, [1, 2, 3, 4, 5, 6]])
    dynamics, P0 = model.dynamics(), np.square(values[["t0_sd_eta1", "t0_sd_eta2"]].to_numpy())
    means = (np.arange(1, 7).reshape(3, 2) - dynamics.stationary_mean.to_numpy()) / [1, 2]
    expected = (means**2).sum() + (((P0 - np.diag(dynamics.stationary_cov)) / 3) ** 2).sum()
    assert_allclose(sum(penalty(vector) for penalty in joint_model.penalties), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": ["DRFT"]}, "Did you mean 'DRIFT'"),
        ({"varying": ["DRIFT"], "predictors": {"mean_Y1": ["TI1"]}}, "'mean_Y1' has predictors"),
        ({"DIFFUSION": [[1, 0], [2, 1]]}, "partial correlations"),
        ({"MANIFESTVAR": [0.5, -0.5]}, r"MANIFESTVAR\[1,1\] is -0.5"),
        ({"DIFFUSION": [[1, "c"], ["c", 1]]}, "lower"),
        ({"DRIFT": "a"}, "needs 2 rows of 2 cells"),
        ({"latent": ["one"]}, "give LAMBDA"),
        ({"impulses": (), "TDPREDEFFECT": "free"}, "as `impulses`"),
        ({"transforms": {"mean_Y1": "param * 5"}}, "Mention 'raw' once"),
        ({"stationary_mean_prior": [1, 2, 3]}, "each of the 2 processes"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ps.SpecificationError, match=message):
        vignette(**options)


# A long Metropolis run on a separately written filter: the mean and its Monte Carlo error, or three quantiles.
SUNSPOT_MEANS = {
    "t0_mean_level": (12.8051, 0.095), "t0_mean_velocity": (8.24823, 0.075), "ma1": (0.63618, 0.0052),
    "a21": (-0.353665, 0.00054), "a22": (-0.330891, 0.0011), "diffusion": (15.776, 0.034),
    "error_sd_sunspots": (1.23254, 0.038), "mean_sunspots": (45.4239, 0.029),
    "t0_cor_velocity_level": (0.02615, 0.0031),
}  # fmt: skip
SUNSPOT_QUANTILES = {"t0_sd_level": (0.0355175, 8.53528, 88.3977), "t0_sd_velocity": (0.0210306, 1.29684, 54.6865)}


def check_sunspots(limit, **sizes):
    """Means and quantiles are within `limit` joint Monte Carlo errors of the long run's."""
    frame = ps.datasets.load("sunspots").query("1749 <= year <= 1924")
    model = ps.templates.ctsem(
        ps.Data(frame, time="year"), ["sunspots"], latent=["level", "velocity"], LAMBDA=[[1, "ma1"]],
        DRIFT=[[0, 1], ["a21", "a22"]], DIFFUSION=[0, "diffusion"],
        transforms={"ma1": "exp(raw)", "mean_sunspots": "44 + 5 * raw"},
    )  # fmt: skip
    posterior = model.sample("nuts", seed=1, target_accept=0.95, progress=False, **sizes)
    table, levels = posterior.summary(), np.array([0.025, 0.5, 0.975])
    print(table)
    assert table["ess_bulk"].min() > 100  # or the errors are too wide to say anything
    for label, (mean, error) in SUNSPOT_MEANS.items():
        own = table.loc[label]
        assert abs(own["mean"] - mean) < limit * np.hypot(error, own["sd"] / np.sqrt(own["ess_bulk"])), label
    for label, quantiles in SUNSPOT_QUANTILES.items():
        shares, ess = (
            (posterior.eval(label)[:, 0] < quantiles).mean(axis=0),
            table.loc[label, ["ess_bulk", "ess_tail"]].min(),
        )
        assert (np.abs(shares - levels) < limit * np.sqrt(levels * (1 - levels) * (1 / ess + 1 / 12_000))).all(), label


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(diverged|R-hat|ESS):pysem.PysemWarning")
def test_sunspots_match_a_long_run():
    """Few draws lie beyond an outer quantile, so their count is skewed, and the 15 checks need more than 4 errors."""
    check_sunspots(4.5, draws=750, warmup=300, n_jobs=1)
