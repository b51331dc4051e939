"""Checks that the templates share."""

from typing import Any

from pysem.data.source import Data
from pysem.errors import SpecificationError, listing
from pysem.model import Model
from pysem.spec.families import matrix_name, word
from pysem.spec.matrix import Matrix

_MATRICES = {"A", "C", "D", "Q", "R", "u", "intercept", "spatial", "data"}


def choice(value: Any, name: str, *options: Any) -> None:
    if not any(value is option or (isinstance(value, str) and value == option) for option in options):
        raise SpecificationError(f"`{name}` must be one of {', '.join(map(repr, options))}, not {value!r}.")


def checked_data(data: Any, template: str) -> None:
    if not isinstance(data, Data | None):
        raise SpecificationError(f'{template} takes ps.Data, such as ps.Data(frame, subject="id"), or None.')


def names_of(value: Any, argument: str) -> list[str]:
    """One name or several, as a list."""
    names = list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise SpecificationError(f"`{argument}` must list names, as text, not {value!r}.")
    return names


def one_name(value: Any, argument: str) -> str:
    if len(names := names_of(value, argument)) != 1:
        raise SpecificationError(f"`{argument}` must be one name, not {value!r}.")
    return names[0]


def column_cell(column: str) -> str:
    """A definition variable, whatever its name."""
    return f"data[{column!r}]"


def coefficient(column: str) -> str:
    """A label for it, which is the column's name wherever that will do."""
    return word(column) if word(column).isidentifier() and column not in _MATRICES else f"b_{word(column)}"


def varying_state(column: str) -> str:
    return f"{coefficient(column)}_effect"


def regression(columns: list[str], sources: dict[str, str] | None = None) -> list[Matrix]:
    """D and u for one observed column, with each coefficient labelled as its column. Some have other `sources`."""
    if not columns:
        return []
    if len(set(columns)) < len(columns):
        raise SpecificationError(f"A column is named twice among {listing(columns)}. Name each once.")
    return [
        Matrix("D", [list(map(coefficient, columns))], cols=columns),
        Matrix("u", [column_cell((sources or {}).get(c, c)) for c in columns], rows=columns),
    ]


def anchored(model: Model, column: str) -> Model:
    """With an ordinal column's first threshold at 0, since a diffuse level would trade off against them all."""
    first, matrix = f"threshold1_{word(column)}", model._tree.named.get(matrix_name(column))
    return model.fix(**{first: 0.0}) if isinstance(matrix, Matrix) and first in matrix.labels else model


def quoted_names(value: Any, argument: str) -> list[str]:
    if any("`" in name or len(name.splitlines()) != 1 for name in names_of(value, argument)):
        raise SpecificationError(f"A name in `{argument}` is empty, or has a backtick or a line break. Rename it.")
    return [f"`{name}`" for name in names_of(value, argument)]
