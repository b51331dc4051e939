"""The parts of a summary that are about classes or regimes."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pysem.mixture.components import WrappedModel
from pysem.report.document import shares
from pysem.report.figures import Figures, available
from pysem.report.sections import Row, path_rows, population_rows, with_numbers


def _of_component(
    structure: Any, model: WrappedModel, theta: np.ndarray, numbers: pd.DataFrame, figures: Figures
) -> pd.DataFrame:
    """All its rows, under the names that the mixture has."""
    defined = {
        name: own if (own := f"{name}.{model.name}") in numbers.index else name for name in model.structure.defined()
    }
    names, prefix = model.names | defined, f"{model.name}\n"
    own = numbers.reindex(list(names.values())).set_axis(list(names))
    std = {key.removeprefix(prefix): x for key, x in figures.get("std", {}).items() if key.startswith(prefix)}
    rows = path_rows(model.structure, model.vector(theta), own, {"std": std} if "std" in figures else {})
    rows["name"] = rows["name"].map(names).fillna("")
    held = rows["name"].isin(list(structure.table.fixed))
    rows.loc[held, rows.columns[4]] = [structure.table.fixed[name].value for name in rows["name"][held]]
    rows.loc[rows["name"].isin(structure.population.labels), "note"] = "varies"
    is_own = rows["name"].str.endswith(f".{model.name}") if structure.varying else rows["section"] != "Other parameters"
    return rows.assign(name=rows["name"].where(~held, ""), is_own=is_own)


def _added(structure: Any) -> Iterator[Row]:
    names, predictors = structure.names, ("1", *structure.part.predictors)
    for (predictor, i, j), name in getattr(structure, "moves", {}).items():
        heading = "Log rates of moves" if structure.forms[0].continuous else "Log odds of moves"
        yield (
            "Transitions",
            heading,
            f"{names[i]} to {names[j]} ~ {predictor or 1}",
            name,
            np.nan,
            "",
            "varies" * (name in structure.population.labels),
        )
    block = "Class membership" if structure.part.noun == "class" else "First regime"
    for predictor, row in zip(predictors, getattr(structure, "logits", getattr(structure, "starts", ())), strict=False):
        for component, name in zip(names, row, strict=False):
            yield block, f"Log odds against {names[-1]}", f"{component} ~ {predictor}", name, np.nan, "", ""
    for part in structure.population.parts:
        yield from population_rows(structure, part, "Between subjects")


def component_rows(structure: Any, theta: np.ndarray, numbers: pd.DataFrame, figures: Figures) -> pd.DataFrame:
    """As `path_rows`: what differs in each component, then what they share, and then how the rows are sorted."""
    noun, blocks = structure.part.noun.capitalize(), []
    for model in structure.models:
        rows, share = (
            _of_component(structure, model, theta, numbers, figures),
            figures.get("shares", {}).get(model.name),
        )
        title = f"{noun} {model.name}" + ("" if share is None else f" ({share:.1%})")
        blocks.append(_titled(rows[rows["is_own"]], title))
    if structure.varying:
        blocks.append(
            _titled(
                rows[~rows["is_own"]].assign(**{"std": np.nan} if "std" in rows else {}), f"All {structure.part.name}"
            )
        )
    added = [
        row if row[3] in structure.table.free else (*row[:3], "", structure.table.fixed[row[3]].value, "", "")
        for row in _added(structure)
    ]
    listed = {*pd.concat(blocks)["name"], *(row[3] for row in added)}
    added += [
        ("Other quantities", "Defined", name, name, np.nan, "", "") for name in numbers.index if name not in listed
    ]
    table = pd.concat([*blocks, *([with_numbers(added, numbers, figures)] if added else [])], ignore_index=True)
    return table.drop(columns="is_own")


def rows_of_paths(structure: Any, theta: np.ndarray, numbers: pd.DataFrame, figures: Figures) -> pd.DataFrame:
    """Of any model from text."""
    return (component_rows if structure.tree.mixture else path_rows)(structure, theta, numbers, figures)


def _titled(rows: pd.DataFrame, title: str) -> pd.DataFrame:
    return rows.assign(block=[f"{title}, {block[0].lower()}{block[1:]}" if block else title for block in rows["block"]])


def mixture_figures(result: Any) -> Figures:
    """Those that need the data."""
    sources: dict[str, Callable[[], Any]] = {
        "shares": lambda: result.class_shares().to_dict(),
        "entropy": lambda: {"Entropy": result.entropy()},
        "stay": lambda: dict(zip(result.transitions().index, np.diag(result.transitions()).tolist(), strict=True)),
        "dwell": lambda: result.dwell_times()["estimate"].to_dict(),
    }
    return available(**sources)


def mixture_tables(figures: Figures) -> dict[str, Mapping[str, str]]:
    if len(figures.get("shares", ())) < 2:
        return {}
    lines = shares(
        {f"Share of {name}": value for name, value in figures["shares"].items()} | figures.get("entropy", {})
    )
    lines |= shares(
        {f"P({name} one unit of time after {name})": value for name, value in figures.get("stay", {}).items()}
    )
    lines |= {f"Mean length of a stay in {name}": f"{value:.4g}" for name, value in figures.get("dwell", {}).items()}
    return {"Regimes" if "stay" in figures else "Classes": lines}
