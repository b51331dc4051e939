"""Data as JSON and arrays, with the types of their columns."""

from typing import Any

import numpy as np
import pandas as pd

from pysem.data.files.reading import Sheet
from pysem.data.moments import SummaryData
from pysem.data.source import Data
from pysem.errors import DataError
from pysem.storage.archive import Arrays
from pysem.storage.records import DATA_OPTIONS, FILE_NOTES, MOMENTS, Record
from pysem.storage.values import decode, encode


def _zone(zone: Any) -> Any:
    """Its name, or its fixed offset in seconds."""
    name = (
        getattr(zone, "key", None)
        or getattr(zone, "zone", None)
        or getattr(zone, "_filename", "").partition("zoneinfo/")[2]
    )
    return name or int(zone.utcoffset(None).total_seconds())


def _column(values: pd.Series | pd.Index, arrays: Arrays) -> dict[str, Any]:
    dtype, array = values.dtype, values.array
    if isinstance(dtype, np.dtype) and dtype.kind in "biufcMm":
        return {"values": arrays.add(values.to_numpy())}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"values": arrays.add(array.tz_convert(None).to_numpy()), "zone": _zone(dtype.tz)}
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "codes": arrays.add(array.codes),
            "categories": _column(dtype.categories, arrays),
            "ordered": bool(dtype.ordered),
        }
    items = values.tolist()
    name = "object" if isinstance(dtype, pd.IntervalDtype) or "pyarrow" in str(dtype) else str(dtype)
    codes, _ = pd.factorize(np.array(list(map(repr, items)), object))  # unlike equality, this tells 1 from True
    return {
        "codes": arrays.add(codes),
        "distinct": [encode(items[row], arrays) for row in np.unique(codes, return_index=True)[1]],
        "dtype": name,
    }


def _series(entry: dict[str, Any], arrays: Arrays) -> pd.Series:
    if "values" in entry:
        values = pd.Series(arrays.get(entry["values"]))
        return values.dt.tz_localize("UTC").dt.tz_convert(entry["zone"]) if "zone" in entry else values
    codes = arrays.get(entry["codes"])
    if "categories" in entry:
        return pd.Series(pd.Categorical.from_codes(codes, _series(entry["categories"], arrays), entry["ordered"]))
    return pd.Series(decode(entry["distinct"], arrays), dtype=entry["dtype"]).iloc[codes].reset_index(drop=True)


def _frame(frame: pd.DataFrame, arrays: Arrays) -> dict[str, Any]:
    def named(name: Any, values: Any) -> dict[str, Any]:
        try:
            return {"name": encode(name, arrays), **_column(values, arrays)}
        except (TypeError, AttributeError) as error:
            raise DataError(
                f"Column {name!r} cannot be saved, as it holds values of type {error}. Drop it, or make it text."
            ) from None

    index = [named(name, frame.index.get_level_values(i)) for i, name in enumerate(frame.index.names)]
    return {"index": index, "columns": [named(name, frame.iloc[:, j]) for j, name in enumerate(frame.columns)]}


def _table(entry: dict[str, Any], arrays: Arrays) -> pd.DataFrame:
    levels = [_series(level, arrays).rename(decode(level["name"], arrays)) for level in entry["index"]]
    frame = pd.DataFrame({j: _series(column, arrays) for j, column in enumerate(entry["columns"])}, levels[0].index)
    frame.columns = pd.Index([decode(column["name"], arrays) for column in entry["columns"]], tupleize_cols=False)
    return frame.set_axis(pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0]))


def encode_data(data: Data, arrays: Arrays) -> dict[str, Any]:
    def entries(record: Record, value: Any) -> dict[str, Any]:
        return {key: encode(entry, arrays) for key, entry in record.entries(value).items()}

    options = entries(DATA_OPTIONS, data)
    moments = list(entries(MOMENTS, data._moments).values()) if data._moments else None
    notes = entries(FILE_NOTES, data._sheet) if data._sheet else None
    return options | {"table": _frame(data._frame, arrays), "moments": moments, "file": notes}


def decode_data(entry: dict[str, Any], arrays: Arrays) -> Data:
    def arguments(record: Record, entries: dict[str, Any]) -> dict[str, Any]:
        return record.arguments({key: decode(entries[key], arrays) for key in record.attributes if key in entries})

    moments = sheet = None
    if entry["moments"]:
        moments = SummaryData(**arguments(MOMENTS, dict(zip(MOMENTS.attributes, entry["moments"], strict=False))))
    if entry["file"]:
        sheet = Sheet(pd.DataFrame(), **arguments(FILE_NOTES, entry["file"]))
    frame = _table(entry["table"], arrays)
    options = {"snap": False, "duplicates": None, "weights": None, "_set_aside": None} | arguments(DATA_OPTIONS, entry)
    return Data._of(_frame=frame, _moments=moments, _sheet=sheet, **options)
