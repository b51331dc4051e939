"""What works with what. `python -m pysem_tests.capabilities.table` writes the manual's page from this."""

from pathlib import Path

import pysem as ps
from pysem_tests.capabilities.kinds import HIERARCHIES, KINDS

PAGE = Path(__file__).parents[2] / "docs" / "capabilities.md"
RESULTS = {"fit": ps.Fit, "sample": ps.Posterior, "inla": ps.Posterior}

# By method and then by kind of model, the words in which a refusal gives its reason. Every other cell has a value.
NO_DYNAMICS = {"SEM": "no dynamics"}
NO_EFFECTS = {kind: "no RandomEffects" for kind in KINDS if kind not in HIERARCHIES}
NOT_MOMENTS = {"counts and ratings": "not Gaussian", "areas": "has areas"}
NOT_ROWS = NOT_MOMENTS | dict.fromkeys(HIERARCHIES, "has RandomEffects")
SHARED = dict.fromkeys(["forecast", "lagged_effects", "impulse_response"], NO_DYNAMICS)
SHARED |= dict.fromkeys(["population", "subject_params"], NO_EFFECTS)
SHARED |= dict.fromkeys(["standardized", "r_squared"], NOT_MOMENTS) | {"networks": NOT_MOMENTS | {"SEM": "no lags"}}
SHARED["omega"] = {kind: "no factor" for kind in KINDS if kind != "SEM"} | NOT_MOMENTS
OF_MIXTURES = ["class_probabilities", "most_likely", "class_shares", "entropy", "transitions", "dwell_times"]
OF_MIXTURES += ["class_outcomes"]  # pysem_tests/mixture has their values
SHARED |= {name: dict.fromkeys(KINDS, "has no (Classes|Regimes)") for name in OF_MIXTURES}
REFUSED = {
    "fit": SHARED
    | dict.fromkeys(["modification_indices", "implied_moments", "residuals"], NOT_ROWS)
    | {"dynamics": NO_DYNAMICS}
    | {
        "fit_indices": NOT_ROWS
        | dict.fromkeys(["discrete time", "continuous time", "levels"], "no one saturated model")
    },
    "sample": SHARED | {name: dict.fromkeys(KINDS, "posterior by inla") for name in ("marginals", "cpo", "pit")},
    "inla": SHARED,
}
NO_RESULT = {("inla", "levels"): "between level"}


def members(result):
    return [name for name in dir(result) if not name.startswith("_")]


def refusal(estimator, kind, method):
    return NO_RESULT.get((estimator, kind)) or REFUSED[estimator].get(method, {}).get(kind)


def page():
    lines = [
        "# What works with what",
        "",
        "These tables show which results each kind of model has, and the tests check every cell. Where a cell says",
        "no, the call raises a `SpecificationError` that gives the reason. Counts with random effects have what both",
        "of those columns have, and also `population` and `subject_params`. For ordered columns, see",
        "[Likert and binary items](ordinal.md#results). A model with [classes](classes.md) or [regimes](regimes.md)",
        "has further results, which those pages list.",
        "",
        "A model in levels has fit indices if it has no lags and no random slopes.",
        "A model with no fit indices of its own still has them against a saturated model that you fit and pass in.",
    ]
    for estimator, result in RESULTS.items():
        rows = {}
        for method in (name for name in members(result) if name not in OF_MIXTURES):
            cells = tuple("no" if refusal(estimator, kind, method) else "yes" for kind in KINDS)
            rows.setdefault(cells, []).append(f"`{method}`")
        lines += ["", f"## After `{estimator}()`", "", f"| | {' | '.join(KINDS)} |", "|---" * (len(KINDS) + 1) + "|"]
        lines += [f"| {', '.join(rows[cells])} | {' | '.join(cells)} |" for cells in sorted(rows, reverse=True)]
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    PAGE.write_text(page())
