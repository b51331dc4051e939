"""Which areas are neighbours: from an edge list, an adjacency matrix or a GAL file."""

import contextlib
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.files import read_file
from pysem.data.files.delimited import read_text
from pysem.data.files.reading import Reading
from pysem.errors import DataError, listing, suggest, warn

Pairs = list[tuple[str, str]]


def area_names(ids: Iterable[Any]) -> list[str]:
    """As text, so that 7, 7.0 and "7" are one area."""
    texts = (f"{x:.15g}" if isinstance(x, Real) else str(x).strip() for x in ids)
    return [text.lstrip("0") or "0" if text.isascii() and text.isdigit() else text for text in texts]


def _both_ways(pairs: Pairs, source: str) -> Pairs:
    known = set(pairs)
    for a, b in pairs:
        if (b, a) not in known:
            raise DataError(
                f"In {source}, area {a!r} has the neighbour {b!r}, but not the other way round. Make them agree."
            )
    return pairs


def _gal(path: Path) -> tuple[list[str], Pairs]:
    """After a header with the number of areas, each area's id and count, and then its neighbours."""
    header, *lines = [line.split() for line in read_text(path).strip().splitlines()] or [[]]
    words, areas, pairs, start = area_names(word for line in lines for word in line), [], [], 0
    while start < len(words):
        area, count = words[start], words[start + 1] if start + 1 < len(words) else ""
        if not (count.isdigit() and count.isascii()) or (stop := start + 2 + int(count)) > len(words):
            raise DataError(f"{str(path)!r} is no whole GAL file: area {area!r} needs a count and so many neighbours.")
        areas.append(area)
        pairs += [(area, other) for other in words[start + 2 : stop]]
        start = stop
    stated = header[1] if len(header) > 1 else "".join(header)
    if stated != str(len(set(areas))) or len(set(areas)) < len(areas):
        raise DataError(
            f"{str(path)!r} is no whole GAL file: its first line says {stated!r} areas, but {len(areas)} follow."
        )
    return areas, _both_ways(pairs, repr(str(path)))


def _adjacency(matrix: np.ndarray, names: Sequence[str]) -> Pairs:
    if matrix.shape != (len(names),) * 2 or not np.isin(matrix, (0, 1)).all():
        raise DataError(f"An adjacency matrix has a row and a column of 0 and 1 for each of the {len(names)} areas.")
    return _both_ways([(names[i], names[j]) for i, j in np.argwhere(matrix == 1)], "the adjacency matrix")


def _table(path: Any, areas: list[str]) -> Any:
    """A file of pairs or an adjacency matrix, with or without names."""
    for width in (2, len(areas)):
        with contextlib.suppress(DataError):
            table = read_file(path, Reading(names=list(map(str, range(width))), blank_lines="skip", header=False)).frame
            if width == 2:
                rows = table.dropna(how="all").to_numpy(object)
                return rows[next((i for i, row in enumerate(rows) if set(area_names(row)) & set(areas)), 0) :]
            if len(table) == width:
                return table.to_numpy()
    table = read_file(path, Reading(blank_lines="skip", header=True)).frame
    return table.set_index(table.columns[0]) if len(table.columns) == len(table) + 1 else table


def _pairs(source: Any, areas: list[str]) -> tuple[list[str], Pairs]:
    """Any areas that the source lists by themselves, and the neighbours."""
    if isinstance(source, str | os.PathLike):
        if Path(source).suffix.lower() == ".gal":
            return _gal(Path(source))
        source = _table(source, areas)
    if isinstance(source, Mapping):
        pairs = [(a, b) for area in source for other in source[area] for a, b in [area_names([area, other])]]
        return area_names(source), _both_ways(pairs, "the neighbours")
    if isinstance(source, pd.DataFrame) and len(source) == len(source.columns) > 2:
        rows, columns = area_names(source.index), area_names(source.columns)
        unnamed = isinstance(source.index, pd.RangeIndex) and isinstance(source.columns, pd.RangeIndex)
        if unnamed and set(columns) != set(areas):
            columns = areas
        matrix = source.to_numpy()[[rows.index(c) for c in columns]] if set(rows) == set(columns) else source.to_numpy()
        return columns, _adjacency(matrix, columns)
    table = np.array(source.toarray() if hasattr(source, "toarray") else source, object)
    if table.ndim == 2 and table.shape[0] == table.shape[1] and (len(table) > 2 or table.tolist() == [[0, 1], [1, 0]]):
        return areas, _adjacency(table, areas)
    if table.ndim != 2 or table.shape[1] != 2 or pd.isna(table).any():
        raise DataError(
            "The neighbours must be two full columns of areas, an adjacency matrix, or the path of a .gal file."
        )
    return [], list(zip(area_names(table[:, 0]), area_names(table[:, 1]), strict=True))


def read_neighbours(source: Any, ids: pd.Series) -> tuple[list[str], list[tuple[int, int]]]:
    """The areas of a column in sorted order, which is that of a matrix with no names, and each border once."""
    distinct = ids.dropna().drop_duplicates()
    ordered = distinct.sort_values() if distinct.dtype.kind != "O" else sorted(map(str, distinct))
    areas = list(dict.fromkeys(area_names(ordered)))
    (listed, pairs), place = _pairs(source, areas), {name: i for i, name in enumerate(areas)}
    if unknown := [name for names in (listed, *pairs) for name in names if name not in place]:
        raise DataError(
            f"The map has the area {unknown[0]!r}, but column {ids.name!r} has not.{suggest(unknown[0], areas)} If it "
            "has no data, give it an empty row."
        )
    for name in areas:
        if listed and name not in listed:
            raise DataError(
                f"The area {name!r} in column {ids.name!r} is not on the map. Add it there, or drop its rows."
            )
    if loops := [a for a, b in pairs if a == b]:
        raise DataError(f"The area {loops[0]!r} is listed as its own neighbour. Remove that entry.")
    if not (edges := sorted({(min(place[a], place[b]), max(place[a], place[b])) for a, b in pairs})):
        raise DataError("The map has no neighbours at all.")
    if len(alone := np.setdiff1d(np.arange(len(areas)), edges)):
        warn(
            f"The area {listing(repr(areas[i]) for i in alone)} has no neighbour on the map, and borrows nothing "
            "from the others. If it is no island, check its spelling."
        )
    return areas, edges
