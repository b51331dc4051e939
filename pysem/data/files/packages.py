"""The files of Excel, SPSS, Stata, SAS and R."""

import datetime
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.files.grid import Line, column_name, sheet_of
from pysem.data.files.reading import Reading, Sheet
from pysem.errors import DataError, listing, suggest
from pysem.runtime.extras import optional


@contextmanager
def _as(kind: str, path: Path) -> Iterator[None]:
    """The readers raise errors of many kinds on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise DataError(
            f"Cannot read {path.name} as a file of {kind}: {error}. It may be damaged; try it as CSV."
        ) from None


def _chosen(tables: Mapping[str, Any], path: Path, wanted: str | None) -> Any:
    if wanted in tables or (wanted is None and len(tables) == 1):
        return tables[wanted or next(iter(tables))]
    if not tables:
        raise DataError(f"{path.name} holds no table of data.")
    problem = (
        "has several tables" if wanted is None else f"has no table {wanted!r}.{suggest(wanted, tables)}".rstrip(".")
    )
    raise DataError(f"{path.name} {problem}. Pass one of {listing(map(repr, tables))} as `table` to Data.")


def _field(cell: Any) -> Any:
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return str(cell).removesuffix(" 00:00:00")
    return cell if isinstance(cell, str) else "" if pd.isna(cell) else float(cell)


def _excel(path: Path, reading: Reading) -> Sheet:
    optional("python_calamine", "io", "Reading a spreadsheet")
    with _as("Excel", path), path.open("rb") as file:
        sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, engine="calamine", na_filter=False)
    rows = _chosen({name: sheet for name, sheet in sheets.items() if sheet.size}, path, reading.table).to_numpy()
    skip = () if reading.skip is None else list(reading.skip)
    lines = [Line(number, list(map(_field, row))) for number, row in enumerate(rows, 1) if number not in skip]
    used = [j for j in range(rows.shape[1]) if any(line.fields[j] != "" for line in lines)]
    lines = [Line(number, [row[j] for j in used] if any(x != "" for x in row) else []) for number, row in lines]
    return sheet_of(lines, path.name, reading)


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """Text without its padding; these programs write a missing one as empty."""
    for name in (name for name in frame if frame[name].dtype.kind == "O" and frame[name].dtype != "category"):
        frame[name] = frame[name].map(lambda x: x.strip() or None if isinstance(x, str) else x)
    for name in (name for name in frame if frame[name].dtype == float and (frame[name].abs() < 2**53).all()):
        frame[name] = frame[name] if (frame[name] % 1).any() else frame[name].astype(np.int64)
    return frame.rename(columns=column_name).reset_index(drop=True)


def _readstat(suffix: str, kind: str, path: Path, reading: Reading) -> Sheet:
    """The values that the file declares as missing are."""
    read = getattr(optional("pyreadstat", "io", f"Reading a file of {kind}"), f"read_{suffix}")
    with _as(kind, path):
        frame, about = read(str(path), **{"encoding": reading.encoding} if reading.encoding else {})
    labels = {name: label for name, label in about.column_names_to_labels.items() if label}
    return Sheet(_tidy(frame), labels=labels, value_labels=dict(about.variable_value_labels))


def _pairs(node: Any) -> Iterator[tuple[bytes, Any]]:
    """The names and values in one of R's linked lists."""
    while node is not None and node.info.type.name == "LIST":
        yield (node.tag.referenced_object or node.tag).value.value, node.value[0]
        node = node.value[1]


def _r(path: Path, reading: Reading) -> Sheet:
    rdata = optional("rdata", "io", "Reading a file of R")

    def moments(unit: str, values: Any, about: Mapping[str, Any]) -> Any:
        times, zone = pd.to_datetime(np.asarray(values, float), unit=unit), "".join(about.get("tzone", [])[:1])
        return times.tz_localize("UTC").tz_convert(zone or "UTC") if unit == "s" else times

    def labelled(values: Any, about: Mapping[str, Any]) -> Any:
        low, high = about.get("na_range", (np.inf, -np.inf))
        column = pd.Series(np.asarray(values))
        absent = column.isin(about.get("na_values", [])) | (column.between(low, high) if low <= high else False)
        return column.mask(absent).to_numpy()

    def table(columns: Mapping[str, Any], about: Mapping[str, Any]) -> Any:
        """A column may be a matrix, as scale() makes it. R writes those of a wider one as name.1, name.2, ..."""
        flat = {}
        for name, values in columns.items():
            if np.ndim(values) != 2:
                flat[name] = values
                continue
            parts = values.T if np.ma.isMaskedArray(values) else np.asarray(values).T
            flat |= {f"{name}.{j}" if len(parts) > 1 else name: part for j, part in enumerate(parts, 1)}
        return rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](flat, about)

    classes: dict[str, Any] = {"data.frame": table, "Date": partial(moments, "D"), "POSIXct": partial(moments, "s")}
    classes |= {"haven_labelled": labelled, "haven_labelled_spss": labelled}
    with _as("R", path):
        parsed, objects = rdata.parser.parse_file(path, extension=path.suffix.lower().replace("rdata", "rda")), {}
        converter = rdata.conversion.SimpleConverter(
            {**rdata.conversion.DEFAULT_CLASS_MAP, **classes}, default_encoding=reading.encoding or "utf-8"
        )
        if path.suffix.lower() == ".rds":
            objects[path.stem] = converter.convert(parsed)
        else:  # a workspace also holds functions and fitted models, which the converter may fail on
            for name, value in _pairs(parsed.object):
                class_names = getattr(dict(_pairs(value.attributes)).get(b"class"), "value", ())
                if b"data.frame" in [class_name.value for class_name in class_names]:
                    objects[name.decode(errors="replace")] = converter.convert(replace(parsed, object=value))
    return Sheet(_tidy(_chosen({k: x for k, x in objects.items() if isinstance(x, pd.DataFrame)}, path, reading.table)))


def reader_for(path: Path, head: bytes) -> Callable[[Path, Reading], Sheet] | None:
    """By the first bytes, or else the suffix; None for text, which an .xls file sometimes is."""
    suffix = path.suffix.lower()
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _excel
    if head.startswith((b"$FL2", b"$FL3")) or suffix in (".sav", ".zsav", ".por"):
        return partial(_readstat, "por" if suffix == ".por" else "sav", "SPSS")
    if head.startswith(b"<stata_dta>") or suffix == ".dta":
        return partial(_readstat, "dta", "Stata")
    if suffix == ".sas7bdat":
        return partial(_readstat, "sas7bdat", "SAS")
    return _r if suffix in (".rds", ".rda", ".rdata") else None
