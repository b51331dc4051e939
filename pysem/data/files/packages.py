"""The files of Excel, SPSS, Stata, SAS and Arrow."""

import datetime
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pysem.data.files.columns import is_value
from pysem.data.files.grid import sheet_of
from pysem.data.files.header import Line
from pysem.data.files.reading import Reading, Sheet, file_bytes
from pysem.data.files.typed import chosen, reading_as, typed_sheet
from pysem.runtime.extras import optional

_EXCEL_ZERO = datetime.datetime(1899, 12, 31)


def _hours(duration: datetime.timedelta) -> str:
    """As in 26:00:00."""
    minutes, seconds = divmod(round(abs(duration.total_seconds()), 3), 60)
    return f"{'-' if duration.days < 0 else ''}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(
        ".000"
    )


def _field(cell: Any, with_time: bool) -> Any:
    if isinstance(cell, datetime.date):
        moment = pd.Timestamp(cell).to_pydatetime()
        if moment - _EXCEL_ZERO < datetime.timedelta(60) and with_time:  # a duration, in a cell that shows hours
            return _hours(moment - _EXCEL_ZERO)
        return str(moment if with_time else moment.date())
    if isinstance(cell, datetime.timedelta | datetime.time | bool):
        return _hours(cell) if isinstance(cell, datetime.timedelta) else str(cell)
    return cell if isinstance(cell, str) else "" if pd.isna(cell) else float(cell)


def _has_time(cell: Any) -> bool:
    return isinstance(cell, datetime.time) or (isinstance(cell, datetime.datetime) and cell.time() != datetime.time())


def read_excel(path: Path, reading: Reading) -> Sheet:
    calamine = optional("python_calamine", "io", "Reading a spreadsheet")
    with reading_as("Excel", path), path.open("rb") as file:
        book = calamine.load_workbook(file)
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    sheets = {name: rows for name, rows in sheets.items() if rows}
    if reading.table is None:  # a sheet with no number or date is one of notes
        data = {name: rows for name, rows in sheets.items() if any(is_value(x) for row in rows for x in row)}
        sheets = data or sheets
    rows = chosen(sheets, path, reading.table)
    timed, skip = (
        [any(map(_has_time, cells)) for cells in zip(*rows, strict=True)],
        () if reading.skip is None else list(reading.skip),
    )
    lines = [Line(number, list(map(_field, row, timed))) for number, row in enumerate(rows, 1) if number not in skip]
    used = [j for j in range(len(timed)) if any(line.fields[j] != "" for line in lines)]
    lines = [Line(number, [row[j] for j in used] if any(x != "" for x in row) else []) for number, row in lines]
    return sheet_of(lines, path.name, reading)


def read_statistical(suffix: str, kind: str, path: Path, reading: Reading) -> Sheet:
    """The values that the file declares as missing are. If one column cannot be read, each is read by itself."""
    reader = getattr(optional("pyreadstat", "io", f"Reading a file of {kind}"), f"read_{suffix}")
    read = partial(reader, str(path), **{"encoding": reading.encoding} if reading.encoding else {})
    with reading_as(kind, path):
        try:
            frame, about = read()
            columns: dict[str, Any] = dict(frame.items())
        except Exception:
            about, columns = read(metadataonly=True)[1], {}
            for name in about.column_names:
                try:
                    columns[name] = read(usecols=[name])[0][name]
                except Exception as error:
                    columns[name] = f"cannot be read: {error}. Check its values, or pass the right `encoding` to Data."
            if all(isinstance(values, str) for values in columns.values()):
                raise
        usable = {name: values for name, values in columns.items() if not isinstance(values, str)}
        # A duration comes as a time of day, which has lost its days; or, from older readers, as plain seconds.
        if durations := [
            name
            for name, values in usable.items()
            if isinstance(next(iter(values.dropna()), None), datetime.time)
            or str(about.original_variable_types.get(name)).startswith("DTIME")
        ]:
            counts = read(usecols=durations, disable_datetime_conversion=True)[0]
            columns |= {name: pd.to_timedelta(counts[name], "ms" if suffix == "dta" else "s") for name in durations}
    labels = {name: label for name, label in about.column_names_to_labels.items() if label}
    n_rows = max(map(len, usable.values()), default=0)
    return typed_sheet(columns, n_rows, path, reading, labels=labels, value_labels=dict(about.variable_value_labels))


def read_arrow(path: Path, reading: Reading) -> Sheet:
    """Parquet or Feather. An index that pandas saved becomes a column, if it has a name."""
    kind = "Parquet" if file_bytes(path, 4) == b"PAR1" or path.suffix.lower() == ".parquet" else "Feather"
    module, arrow = (optional(name, "io", f"Reading a {kind} file") for name in (f"pyarrow.{kind.lower()}", "pyarrow"))
    columns: dict[str, Any] = {}
    with reading_as(kind, path), path.open("rb") as file:
        table = module.ParquetFile(file).read() if kind == "Parquet" else module.read_table(file)
        for name, values in zip(table.column_names, table.columns, strict=True):
            if arrow.types.is_nested(values.type) or "binary" in str(values.type):
                columns[name] = f"holds values of the type {values.type}, and not one number or text in each row."
            elif not name.startswith("__index_level_"):
                try:
                    columns[name] = _from_arrow(arrow, table.select([name]))
                except (ValueError, OverflowError, arrow.ArrowException) as error:
                    columns[name] = f"cannot be read: {error}."
    return typed_sheet(columns, table.num_rows, path, reading)


def _from_arrow(arrow: Any, table: Any) -> pd.Series:
    """Its one column. Integers stay so beside missing values, since ids may be too long for a float."""
    kind = table.column(0).type
    if arrow.types.is_decimal(kind):
        return table.column(0).cast(arrow.float64()).to_pandas()
    nullable = {arrow.int64(): pd.Int64Dtype(), arrow.bool_(): pd.BooleanDtype()} if table.column(0).null_count else {}
    return table.to_pandas(types_mapper=nullable.get, ignore_metadata=True).iloc[:, 0]
