"""The models of openmx.R, by matrices with the same labels."""

from pathlib import Path

import pandas as pd

import pysem as ps

SCRIPT = Path(__file__).with_suffix(".R")


def _one_factor(table, ordinal):
    columns, plain = list(table), [column for column in table if column not in ordinal]
    counts = table[ordinal].nunique() - 1
    cells = [[f"{c}_t{k + 1}" if k < counts[c] else 0 for c in ordinal] for k in range(counts.max())]
    return ps.Model(
        "factor",
        ps.Matrix("Lambda", [[f"load_{c}"] for c in columns]),
        ps.Matrix("Psi", 1),
        ps.Matrix("Theta", [f"error_{c}" if c in plain else 1 for c in columns], kind="diag"),
        ps.Matrix("nu", [f"mean_{c}" if c in plain else 0 for c in columns]),
        ps.Matrix("limits", cells, cols=ordinal),
        ps.LISREL(columns, thresholds="limits"),
        ps.Data(table),
    )


def _twins(table, aged):
    def group(name, zyg, kinship):
        return ps.Model(
            name,
            ps.Matrix("cov", [[1, f"{kinship} * a + c"], [f"{kinship} * a + c", 1]], kind="symm"),
            ps.Matrix("base", [["t1", "t1"], ["t2", "t2"]]),
            ps.Algebra("limits", "base + b * data.age" if aged else "base"),
            ps.Normal(["y1", "y2"], thresholds="limits"),
            ps.Data(table[table["zyg"] == zyg]),
        )

    parameters = [ps.Parameter(name) for name in ("a", "c", "b")[: 2 + aged]]
    return ps.Model("twins", parameters, group("mz", 1, 1), group("dz", 3, 0.5))


MODELS = {
    "ordinal": lambda table: _one_factor(table, ["z1", "z2", "z3"]),
    "joint": lambda table: _one_factor(table, ["z2", "z4", "z5"]),
    "five_items": lambda table: _one_factor(table, list(table)),
    "twin": lambda table: _twins(table, False),
    "twin_age": lambda table: _twins(table, True),
}


def results(folder, name):
    """The data, and OpenMx's estimates."""
    return pd.read_csv(folder / f"{name}.csv"), pd.read_csv(folder / f"{name}.estimates", index_col=0)
