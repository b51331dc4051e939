"""R's files. rdata parses them. Each column is then converted by itself, so that none spoils the rest."""

import codecs
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.files.reading import Reading, Sheet
from pysem.data.files.typed import chosen, reading_as, typed_sheet
from pysem.runtime.extras import optional

_LATIN1, _UTF8 = 1 << 2, 1 << 3  # flags of a string
_CALENDAR = "year", "mon", "mday", "hour", "min", "sec"


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The names and values in one of R's linked lists."""
    while node is not None and node.info.type.name == "LIST":
        yield (node.tag.referenced_object or node.tag).value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


class _Object:
    """A parsed one. `encoding` is that of the strings that do not state their own."""

    def __init__(self, node: Any, encoding: str) -> None:
        self._node, self._encoding = node.referenced_object or node, encoding
        self.type, self._attributes = self._node.info.type.name, dict(_pairs(self._node.attributes))

    def attribute(self, name: str) -> list[Any]:
        """Empty if it has none."""
        return _Object(self._attributes[name], self._encoding).plain().tolist() if name in self._attributes else []

    @property
    def is_frame(self) -> bool:
        return self.type == "VEC" and "data.frame" in self.attribute("class")

    def elements(self) -> list["_Object"]:
        return [_Object(node, self._encoding) for node in self._node.value]

    def _text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        try:
            flags = node.info.gp
            return node.value.decode("cp1252" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else self._encoding)
        except UnicodeError:
            return node.value.decode("latin-1")

    def plain(self) -> pd.Series:
        """An atomic vector, whatever its class."""
        if self.type == "STR":
            return pd.Series([self._text(node) for node in self._node.value], dtype=object).infer_objects()
        if self.type not in ("LGL", "INT", "REAL"):
            raise ValueError("it is a list, or has no numbers or text")
        values, absent = np.ma.getdata(self._node.value), np.ma.getmaskarray(self._node.value)
        if self.type == "REAL":
            return pd.Series(np.where(absent | np.isnan(values), np.nan, values))
        kinds = ("boolean", bool) if self.type == "LGL" else ("Int64", np.int64)
        return pd.Series(values).astype(kinds[0]).mask(absent) if absent.any() else pd.Series(values, dtype=kinds[1])

    def _zone(self) -> str:
        """With none of its own, a time is shown in the local one, as R would."""
        return (
            next(iter(self.attribute("tzone")), "")
            or optional("tzlocal", "io", "R's local time").get_localzone_name()
            or "UTC"
        )

    def _broken_down(self) -> pd.Series:
        """POSIXlt is a list of the parts of local times."""
        parts = {name: part.plain() for name, part in zip(self.attribute("names"), self.elements(), strict=True)}
        n = max(len(parts[name]) for name in _CALENDAR)
        year, month, day, *clock = (np.resize(parts[name].to_numpy(float, na_value=np.nan), n) for name in _CALENDAR)
        local = pd.to_datetime(pd.DataFrame({"year": year + 1900, "month": month + 1, "day": day}), errors="coerce")
        local += pd.to_timedelta(np.dot([3600, 60, 1], clock), "s")
        summer = np.resize(parts["isdst"].fillna(0).to_numpy(int), n) > 0
        return local.dt.tz_localize(self._zone(), ambiguous=summer, nonexistent="shift_forward")

    def column(self) -> pd.Series:
        classes = self.attribute("class")
        if "POSIXlt" in classes:
            return self._broken_down()
        values = self.plain()
        if "integer64" in classes:  # the bits of a double
            whole = pd.Series(np.asarray(np.ma.getdata(self._node.value), float).view(np.int64))
            absent = whole == np.iinfo(np.int64).min
            return whole.astype("Int64").mask(absent) if absent.any() else whole
        if "factor" in classes:
            levels = self.attribute("levels")
            named = pd.Series(levels, dtype=object).reindex(values.fillna(0).to_numpy(int) - 1)
            known = pd.Series(levels, dtype=object).dropna().unique().tolist()
            return pd.Series(pd.Categorical(named.tolist(), known, "ordered" in classes))
        if "Date" in classes or "POSIXct" in classes:
            numbers = values.astype(float).replace([np.inf, -np.inf], np.nan)
            times = pd.to_datetime(numbers, unit="D" if "Date" in classes else "s")
            return (
                times if "Date" in classes else times.dt.round("us").dt.tz_localize("UTC").dt.tz_convert(self._zone())
            )
        absent = values.isin(self.attribute("na_values"))
        if limits := self.attribute("na_range"):
            absent |= values.between(*limits).fillna(False).astype(bool)
        return values.mask(absent) if absent.any() else values

    def columns(self, prefix: str = "") -> Iterator[tuple[str, Any]]:
        """Of a data frame. R names the parts of a matrix name.1, name.2, ..., and of an inner frame name.part.

        A column that cannot be used comes as the reason why, and a list of data frames as that list.
        """
        for name, part in zip(self.attribute("names"), self.elements(), strict=True):
            if part.is_frame:
                yield from part.columns(f"{prefix}{name}.")
            elif part.type == "VEC" and any(inner.is_frame for inner in part.elements()):
                yield f"{prefix}{name}", part.elements()
            else:
                try:
                    values, shape = part.column(), part.attribute("dim")
                except (ValueError, KeyError, TypeError, OverflowError) as error:
                    yield f"{prefix}{name}", f"cannot be used: {error}."
                    continue
                width = len(values) // shape[0] if shape and shape[0] else 1
                for j, rows in enumerate(np.split(np.arange(len(values)), width), 1):
                    yield (
                        f"{prefix}{name}.{j}" if width > 1 else f"{prefix}{name}",
                        values.iloc[rows].reset_index(drop=True),
                    )


def _unnested(columns: dict[str, Any], reading: Reading) -> dict[str, Any]:
    """With the rows of the frames in a column, as tidyr's nest() leaves them, if they are the data that are wanted."""
    nests = {name: frames for name, frames in columns.items() if isinstance(frames, list)}
    outer = columns | {
        name: f"holds a data frame in each row. To read those, pass table={name!r} to Data." for name in nests
    }
    for name, frames in nests.items():
        inner = [
            {key: x for key, x in frame.columns() if isinstance(x, pd.Series)} if frame.is_frame else {}
            for frame in frames
        ]
        timed = reading.time not in columns and any(reading.time in parts for parts in inner)
        if name == reading.table or (reading.table not in nests and (name == "data" or timed)):
            tables = [pd.DataFrame(parts) for parts in inner]
            rows = np.repeat(np.arange(len(tables)), list(map(len, tables)))
            repeated = {key: x if isinstance(x, str) else x.iloc[rows] for key, x in outer.items() if key != name}
            joined = pd.concat([table for table in tables if len(table)])
            return repeated | {f"{name}.{key}" if key in repeated else key: x for key, x in joined.items()}
    return outer


def read_r(path: Path, reading: Reading) -> Sheet:
    rdata = optional("rdata", "io", "Reading a file of R")
    with reading_as("R", path):
        parsed = rdata.parser.parse_file(path, extension=path.suffix.lower().replace("rdata", "rda"))
        encoding = codecs.lookup(reading.encoding or "utf-8").name
        nodes = {path.stem: parsed.object} if path.suffix.lower() == ".rds" else dict(_pairs(parsed.object))
        objects = {name: _Object(node, encoding) for name, node in nodes.items()}
        frames = {name: part for name, part in objects.items() if part.is_frame}
        for whole in (part for part in objects.values() if not frames and part.type == "VEC"):  # a list of them
            frames = {
                name: part
                for name, part in zip(whole.attribute("names"), whole.elements(), strict=False)
                if part.is_frame
            }
        holders = [name for name, frame in frames.items() if reading.table in frame.attribute("names")]
        frame = chosen(frames, path, holders[0] if len(holders) == 1 and reading.table not in frames else reading.table)
        columns = _unnested(dict(frame.columns()), reading)
        titles = zip(frame.attribute("names"), frame.elements(), strict=True)
        labels = {
            name: str(label[0]) for name, part in titles if part.type != "VEC" and (label := part.attribute("label"))
        }
    n_rows = max((len(values) for values in columns.values() if not isinstance(values, str)), default=0)
    return typed_sheet(columns, n_rows, path, reading, labels=labels)
