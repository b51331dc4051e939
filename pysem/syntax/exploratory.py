"""Exploratory factors: all their loadings are free, and a constraint says that the rotation's criterion is least.

With Z the standardised loadings and G the criterion's gradient in them, that is where Z'G inv(cor) is diagonal or,
for an orthogonal rotation, where Z'G is symmetric (Jennrich 1973; Archer and Jennrich 1973). The standard errors are
then those of any constrained fit.
"""

from collections.abc import Collection, Sequence
from typing import Any

from pysem.errors import SpecificationError, listing
from pysem.spec.families import word
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Algebra, Constraint
from pysem.spec.text import GEOMIN_EPSILON, Rotation
from pysem.syntax.cells import Filled
from pysem.syntax.matrices import Sheets
from pysem.syntax.outline import Defaults, Outline


def _sets(outline: Outline) -> dict[str, tuple[list[str], list[str]]]:
    """The factors and the indicators of each set that has something to rotate."""
    found = {}
    for name in dict.fromkeys(outline.exploratory.values()):
        factors = [factor for factor, own in outline.exploratory.items() if own == name]
        loadings = [path for path in outline.loadings if path.left.name in factors]
        items = list(dict.fromkeys(path.right.name for path in loadings))
        if len(loadings) < len(factors) * len(items) or not set(items) <= set(outline.observed):
            raise loadings[0].error(
                f"The factors of {name!r} ({listing(factors)}) must all have the same indicators, which are columns. "
                f'Write efa("{name}")*f1 + efa("{name}")*f2 =~ x1 + x2 + x3.'
            )
        if len(items) <= len(factors):
            raise loadings[0].error(f"{len(items)} indicators are too few for the {len(factors)} factors of {name!r}.")
        if len(factors) > 1:
            found[name] = factors, items
    return found


def _condition(name: str, defaults: Defaults, scaled: Sequence[bool], n_factors: int) -> list[Any]:
    """For the items that are `scaled`, the matrix of errors has scales."""
    n_items = len(scaled)
    L, cov, errors, Z = (f"{name}_{part}" for part in ("loadings", "cov", "errors", "standardized"))
    across = f"(0 * eye({n_factors}) + 1)"  # sums each row, into every column
    variances = f"diag({L} @ {cov} @ {L}.T)"
    if defaults.rotation == "geomin":
        squares = f"({Z} ** 2 + {GEOMIN_EPSILON})"
        G = f"{Z} / {squares} * exp(log({squares}) @ {across} / {n_factors})"
    elif defaults.rotation == "varimax":
        G = f"{Z} * ({Z} ** 2 - diag({Z}.T @ {Z}).T / {n_items})"
    else:
        G = f"{Z} * ({Z} ** 2 @ ({across} - eye({n_factors})))"
    scale = variances if defaults.rotation == "varimax" else f"{variances} + {errors}"  # Kaiser's, or the sds
    if any(scaled) and defaults.rotation != "varimax":
        flags = f"{name}_scaled"
        scale = f"(1 - {flags}) * ({scale}) + {flags} / ({errors} * {flags} + 1 - {flags}) ** 2"
    slopes = f"{name}_slopes"
    balance = f"({slopes} - {slopes}.T)" if defaults.orthogonal_rotation else f"({slopes} @ inv({cov}))"
    return [
        *([Matrix(f"{name}_scaled", [[float(flag)] for flag in scaled])] if any(scaled) else []),
        Algebra(Z, f"{L} / sqrt({scale})"),
        Algebra(slopes, f"{Z}.T @ ({G})"),
        Constraint(f"{balance} * (1 - eye({n_factors})) == 0", name=name),
    ]


def rotations_of(
    outlines: Sequence[Outline],
    groups: Sequence[Filled],
    names: Sequence[str],
    defaults: Defaults,
    taken: Collection[str],
) -> tuple[list[Any], tuple[Rotation, ...]]:
    """The parts that the model needs, and the rotations. Groups that share their loadings share the first's."""
    parts, rotations, seen = list[Any](), list[Rotation](), set[frozenset[Any]]()
    for number, (outline, filled) in enumerate(zip(outlines, groups, strict=True)):
        for title, (factors, items) in _sets(outline).items():
            name = f"rotation_{word(title)}" + (f"_g{number + 1}" if number else "")
            sides = {"loadings": (items, factors), "cov": (factors, factors), "errors": (items, ["1"])}
            sheets = Sheets(sides, ["cov"], taken)
            scaled = [item in outline.ordered and outline.delta for item in items]
            for path, cell in filled:
                left, right = path.left.name, path.right.name
                if path.operator == "=~" and left in factors:
                    sheets.put("loadings", right, left, cell)
                elif path.operator == "~~" and left in factors and right in factors:
                    sheets.put("cov", left, right, cell)
                elif path.operator in ("~~", "~*~") and left == right and left in items:
                    sheets.put("errors", left, "1", cell)
            labels = frozenset(cell.label for cell in sheets.cells["loadings"].values() if cell.free)
            if len(labels) < len(items) * len(factors):
                raise SpecificationError(
                    f"The loadings of the exploratory factors {listing(factors)} are set by their rotation, so none "
                    "can be fixed, or equal to another. Drop those modifiers, or write a confirmatory model."
                )
            if all(labels.isdisjoint(earlier) for earlier in seen):
                _check_scales(sheets, factors, defaults)
                parts += [sheets.matrix(part, f"{name}_{part}") for part in sides]
                parts += _condition(name, defaults, scaled, len(factors))
                rotations.append(Rotation(name, defaults.rotation, defaults.orthogonal_rotation, names[number]))
                seen.add(labels)
    return parts, tuple(rotations)


def _check_scales(sheets: Sheets, factors: list[str], defaults: Defaults) -> None:
    cells = sheets.cells["cov"]
    unit = all((a, a) in cells and not cells[a, a].free and cells[a, a].value == 1 for a in factors)
    n_free = sum(cell.free for cell in cells.values())
    if not unit or n_free != (0 if defaults.orthogonal_rotation else len(factors) * (len(factors) - 1)):
        raise SpecificationError(
            f"The exploratory factors {listing(factors)} have variances of 1, and their rotation sets their "
            "correlations. Leave those out of the text; for uncorrelated factors pass orthogonal=True."
        )
