"""How often fit(), with default settings, reaches the optimum of each reference case.

Rescaled: columns are multiplied by powers of ten from 1e-4 to 1e4 while the starts stay as they were.
Poor starts: every start is multiplied by up to 100 either way, and one in four changes sign.
Exits with 1 if under 95% reach the optimum, or if any fit is called converged away from a local optimum.
"""

import argparse
import copy
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import reference

import pysem as ps

# These are invariant to each column's own units. The rest tie columns together, and so share one factor.
BY_COLUMN = {"cov_input", "hs_cfa_missing", "hunter_lag0", "hunter_lag1", "hunter_log_residuals", "multi_subject"}
BY_COLUMN |= {"nonlinear_equality", "two_group"}


def rescaled(spec: dict[str, Any], folder: Path, out: Path, factors: dict[str, float], common: float) -> float:
    """Rescale a model's data in place, writing its files to `out`. Returns the change in -2LL."""
    shift = sum(rescaled(group, folder, out, factors, common) for group in spec["groups"])
    for matrix in spec["matrices"]:  # whatever is fixed or bounded in the data's units changes with them
        power = {"P0": 2, "R": 2, "x0": 1}.get(matrix["name"], 0)
        keys = ["lower", "upper"] + ["values"] * (matrix["name"] == "P0" and not np.any(matrix["free"]))
        for key in keys:
            matrix[key] = [[None if cell is None else cell * common**power for cell in row] for row in matrix[key]]
    if not (data := spec["data"]):
        return shift
    scale = np.array([factors[column] for column in spec["expectation"]["observed"]])
    if "cov" in data:
        data["cov"] = np.array(data["cov"]) * np.outer(scale, scale)
        data["means"] = None if data["means"] is None else np.array(data["means"]) * scale
        return shift + 2 * data["n"] * np.log(scale).sum()
    frame, observed = pd.read_csv(folder / data["file"], skip_blank_lines=False), spec["expectation"]["observed"]
    frame[observed] = frame[observed] * scale
    frame.to_csv(out / data["file"], index=False)
    return shift + 2 * frame[observed].count().to_numpy() @ np.log(scale)


def trials(check: Any, folder: Path, n_starts: int, seed: int) -> Iterator[tuple[str, ps.Model, float]]:
    """Each trial's kind, model and optimum."""
    case, rng = reference.read_case(folder), np.random.default_rng(seed)
    spec, optimum = case["model"], case["expected"]["minus2ll"]
    observed = (spec["groups"] or [spec])[0]["expectation"]["observed"]
    for power in (-4, -3, -2, -1, 1, 2, 3, 4):
        own = folder.name in BY_COLUMN
        powers = [power, *rng.integers(-4, 5, len(observed) - 1)] if own else [power] * len(observed)
        changed, factors = copy.deepcopy(spec), dict(zip(observed, 10.0 ** np.array(powers), strict=True))
        with tempfile.TemporaryDirectory() as out:
            shift = rescaled(changed, folder, Path(out), factors, 1.0 if own else 10.0**power)
            yield "rescaled", check.build(changed, Path(out)), optimum + shift
    naive = check.build(spec, folder).start
    for _ in range(n_starts):
        decades = rng.choice([0.5, 1.0, 2.0])
        start = naive.where(naive != 0, 0.3) * 10 ** rng.uniform(-decades, decades, len(naive))
        signs = rng.choice([1, 1, 1, -1], len(naive))
        signs[naive.index.str.contains("var|resid|psi|theta|^[qre]\\d")] *= signs[0] if rng.random() < 0.25 else 0
        yield "poor starts", check.build(spec, folder, dict(start * np.where(signs == 0, 1, signs))), optimum


def is_local_optimum(fit: ps.Fit) -> bool:
    """By values alone: no permitted point within a twentieth of a standard error is lower."""
    table, rng = fit.model._structure.table, np.random.default_rng(0)
    values, vectors = np.linalg.eigh(np.nan_to_num(fit.cov_params().to_numpy() / np.outer(fit.se(), fit.se())))
    f, root = fit.model.objective(), np.nan_to_num(fit.se().to_numpy())[:, None] * vectors * np.sqrt(values.clip(0))
    limits = [(c._relation, fit.model._structure.function(node, "")) for c, node in fit.model._structure.constraints]
    inwards = np.where(fit.se().isna(), 1e-5 * (np.abs(fit.params) + 1e-3), 0.0)
    for _ in range(200):
        z = rng.standard_normal((2, len(values)))
        theta = (fit.params.to_numpy() + 0.05 * root @ z[0] / np.linalg.norm(z[0]) + inwards * z[1]).clip(
            table.lower, table.upper
        )
        allowed = all((g(theta) >= 0).all() if sign != "==" else np.abs(g(theta)).max() < 1e-6 for sign, g in limits)
        if allowed and f(theta) < fit.minus2ll - 1e-6:
            return False
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    reference.add_argument(parser)
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("cases", nargs="*", help="by default all")
    args = parser.parse_args()
    check, rows = reference.checker(args.reference), []
    warnings.simplefilter("ignore", ps.PysemWarning)
    for folder in sorted(path.parent for path in args.reference.glob("cases/*/case.json")):
        for kind, model, optimum in (
            trials(check, folder, args.starts, args.seed) if folder.name in (args.cases or [folder.name]) else ()
        ):
            began, fit = time.process_time(), model.fit()
            reached = fit.converged and abs(fit.minus2ll - optimum) < 1e-3
            elsewhere = fit.converged and not reached
            false = elsewhere and not is_local_optimum(fit)
            rows.append(
                (
                    folder.name,
                    kind,
                    1,
                    reached,
                    elsewhere and not false,
                    not fit.converged,
                    false,
                    time.process_time() - began,
                )
            )
            if not reached:
                print(f"{folder.name}, {kind}: -2LL {fit.minus2ll:.4f} for {optimum:.4f}, converged {fit.converged}")
    table = pd.DataFrame(
        rows,
        columns=[
            "case",
            "kind",
            "fits",
            "optimum",
            "other local optimum",
            "not converged",
            "falsely converged",
            "seconds",
        ],
    )
    print(table.drop(columns="kind").groupby("case").sum().round(1).to_string())
    print(table.drop(columns="case").groupby("kind").sum().to_string())
    print(f"{table['optimum'].mean():.1%} reached the optimum.")
    return int(table["optimum"].mean() < 0.95 or table["falsely converged"].any())


if __name__ == "__main__":
    raise SystemExit(main())
