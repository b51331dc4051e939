"""The ten examples of Ruiz-Cardenas, Krainski and Rue (2010), by inla().

Examples 1 to 6 are simulated, as in the paper. The data of 9 (mumps) and 10 (market share) are SIMULATED STAND-INS of
the same size and model, since the real ones may not be distributed. Each function gives a posterior and, where the data
are simulated, a table with the true states.
"""

import time

import numpy as np
import pandas as pd

import pysem as ps

structural, spatiotemporal = ps.templates.structural, ps.templates.spatiotemporal
Result = tuple[ps.Posterior, pd.DataFrame | None]


def _walks(n: int, seed: int, **sds: float) -> tuple[pd.DataFrame, np.random.Generator]:
    rng = np.random.default_rng(seed)
    return pd.DataFrame({name: rng.normal(0, sd, n).cumsum() for name, sd in sds.items()}), rng


def dynamic_seasonal() -> Result:
    """1: a cosine whose amplitude is a random walk."""
    truth, rng = _walks(120, 1, cosine=0.3)
    frame = pd.DataFrame({"cosine": np.cos(np.pi * truth.index / 6)})
    frame["y"] = truth["cosine"] * frame["cosine"] + rng.normal(0, 0.4, 120)
    return structural(ps.Data(frame), "y", level=False, varying=["cosine"]).fix(intercept=0).inla(), truth


def dynamic_regression_data(seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data, and the true states."""
    truth, rng = _walks(150, seed, level=0.08, z1=0.06, z2=0.06)
    truth["level"] += 2.5
    frame = pd.DataFrame(rng.normal(size=(150, 2)), columns=["z1", "z2"])
    frame["y"] = rng.poisson(np.exp(truth["level"] + (truth * frame).sum(axis=1)))
    return frame, truth


def dynamic_regression(seed: int = 1) -> Result:
    """2: counts, with an intercept and two coefficients that are random walks."""
    frame, truth = dynamic_regression_data(seed)
    return structural(ps.Data(frame), "y", varying=["z1", "z2"], family="poisson").inla(), truth


def polynomial() -> Result:
    """3: a level with a slope."""
    truth, rng = _walks(100, 3, level=0.3, slope=0.1)
    truth["level"] += truth["slope"].shift(fill_value=0).cumsum()
    frame = pd.DataFrame({"y": truth["level"] + rng.normal(0, 0.5, 100)})
    return structural(ps.Data(frame), "y", slope=True).inla(), truth


def harmonic() -> Result:
    """4: one harmonic, with a variance for each of its two states."""
    model = structural(None, "y", level=False, seasonal=12, harmonics=1).fix(intercept=0)
    model = model.update(ps.Matrix("Q", ["seasonal_variance", "sine_variance"], kind="diag", lower=0))
    values = {"seasonal_variance": 0.1, "sine_variance": 0.05, "irregular_variance": 0.25}
    start = ps.Matrix("P0", np.eye(2)), ps.StateSpace(["y"])
    frame = model.update(*start).simulate(150, params=values, seed=4, states=True)
    return model.update(ps.Data(frame)).inla(), frame[["seasonal", "seasonal_sin1"]]


def first_order_areas() -> Result:
    """5: the counties of Ireland at 100 times, with a covariate whose coefficient varies over areas and times."""
    rng, borders = np.random.default_rng(5), ps.datasets.load("eire_borders")
    frame = pd.DataFrame({"area": np.arange(1, 27).repeat(100), "time": np.tile(np.arange(100), 26)})
    frame[["z", "y"]] = rng.normal(size=(2600, 2))

    def model(table: pd.DataFrame) -> ps.Model:
        return spatiotemporal(ps.Data(table, subject="area", time="time"), "y", borders, varying=["z"], field="paper")

    values = {
        "tau_error": 30,
        "tau_level": 50,
        "tau_z_effect": 50,
        "phi_error": 0.8,
        "phi_level": 0.9,
        "phi_z_effect": 0.9,
    }
    blank = model(frame).update(ps.Matrix("P0", np.eye(2)))
    drawn = blank.simulate(params=values, seed=5, states=True)
    return model(frame.assign(y=drawn["y"])).inla(), drawn[["level", "z_effect"]]


def second_order_model() -> ps.Model:
    data = ps.Data(ps.datasets.load("north_carolina_growth"), subject="area", time="time")
    return spatiotemporal(data, "y", ps.datasets.load("north_carolina_borders"), order=2, field="paper")


def second_order_areas() -> Result:
    """6: the counties of North Carolina at 30 times, each with a level and a slope."""
    return second_order_model().inla(), None


def uk_gas() -> Result:
    """7: a trend and a changing seasonal."""
    frame = ps.datasets.load("uk_gas").assign(y=lambda table: np.log10(table["gas"]))
    model = structural(ps.Data(frame), "y", slope=True, seasonal=4)
    return model.update([ps.Prior(f"1 / {label}", "gamma(1, 5e-5)") for label in model.start.index]).inla(), None


def van_drivers() -> Result:
    """8: the effect of the seat belt law on deaths."""
    data = ps.Data(ps.datasets.load("van_drivers"))
    model = structural(data, "killed", seasonal=12, regressors=["law"], family="poisson").fix(seasonal_variance=0)
    priors = ps.Prior("1 / level_variance", "gamma(1, 0.0005)"), ps.Prior("law", "normal(0, 31.6228)")
    return model.update(*priors).inla(), None


def mumps_model(cases: pd.Series) -> ps.Model:
    angle = 2 * np.pi * np.arange(1, len(cases) + 1) / 12
    frame = pd.DataFrame({"cases": cases.to_numpy(), "a": np.cos(angle), "b": np.sin(angle)})
    return structural(ps.Data(frame), "cases", slope=True, varying=["a", "b"], family="poisson")


def mumps_stand_in() -> Result:
    """9: 534 SIMULATED monthly counts, with a trend and a harmonic whose coefficients drift."""
    truth, rng = _walks(534, 9, level=0.06, a=0.02, b=0.02)
    truth, angle = truth + np.array([6.0, -0.3, 0.8]), 2 * np.pi * np.arange(1, 535) / 12
    signal = truth["level"] + truth["a"] * np.cos(angle) + truth["b"] * np.sin(angle)
    return mumps_model(pd.Series(rng.poisson(np.exp(signal)))).inla(), truth


def market_share_stand_in() -> Result:
    """10: 104 SIMULATED weeks, one left out, with a fixed level and three coefficients that drift."""
    truth, rng = _walks(104, 10, price=0.05, prom=0.02, cprom=0.02)
    truth += np.array([-1.0, 0.2, -0.2])
    frame = pd.DataFrame(rng.normal(size=(104, 3)), columns=truth.columns)
    frame["share"] = (41.5 + (truth * frame).sum(axis=1) + rng.normal(0, 0.2, 104)).mask(frame.index == 33)
    return structural(ps.Data(frame), "share", varying=list(truth)).fix(level_variance=0).inla(), truth


EXAMPLES = [
    dynamic_seasonal, dynamic_regression, polynomial, harmonic, first_order_areas, second_order_areas, uk_gas,
    van_drivers, mumps_stand_in, market_share_stand_in,
]  # fmt: skip

if __name__ == "__main__":
    for example in EXAMPLES:
        began = time.process_time()
        posterior = example()[0]
        print(f"{example.__doc__}\n{posterior}\n({time.process_time() - began:.1f} s)\n", flush=True)
    for prom in (0.0, 1.0):
        print(
            "Scenario: prom = "
            f"{prom}\n{posterior.forecast(5, inputs={'price': 0.2, 'prom': prom, 'cprom': 0}, level=0.9)}"
        )
