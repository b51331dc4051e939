"""What the readers of other programs' files share."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.files.columns import ReadColumn
from pysem.data.files.header import column_name
from pysem.data.files.reading import Reading, Sheet
from pysem.data.time.dates import is_date
from pysem.errors import DataError, listing, suggest


@contextmanager
def reading_as(kind: str, path: Path) -> Iterator[None]:
    """The readers raise errors of many kinds on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"Cannot read {path.name} as a file of {kind}: {error}. It may be damaged; try it as CSV."
        ) from None


def chosen(tables: Mapping[str, Any], path: Path, wanted: str | None) -> Any:
    if wanted in tables or (wanted is None and len(tables) == 1):
        return tables[wanted or next(iter(tables))]
    if not tables:
        raise DataError(f"{path.name} holds no table of data.")
    problem = (
        "has several tables" if wanted is None else f"has no table {wanted!r}.{suggest(wanted, tables)}".rstrip(".")
    )
    raise DataError(f"{path.name} {problem}. Pass one of {listing(map(repr, tables))} as `table` to Data.")


def _tidy(values: pd.Series) -> pd.Series:
    """Text without its padding, as these programs write a missing one as empty; and whole numbers as integers."""
    if values.dtype.kind == "O" and values.dtype != "category":
        return values.map(lambda x: x.strip() or None if isinstance(x, str) else x)
    whole = values.dtype == float and (values.abs() < 2**53).all() and not (values % 1).any()
    return values.astype(np.int64) if whole else values


def typed_sheet(columns: Mapping[Any, Any], n_rows: int, path: Path, reading: Reading, **notes: Any) -> Sheet:
    """A column that cannot be used is given as the reason why, and is left empty. Dates may be text in the `time`."""
    found, doubts, cautions = {}, dict[str, str](), dict[str, str]()
    for name, values in zip(map(column_name, columns), columns.values(), strict=True):
        if isinstance(values, str):
            found[name], doubts[name] = pd.Series(np.full(n_rows, np.nan)), f"Column {name!r} of {path.name} {values}"
            continue
        found[name] = values = _tidy(pd.Series(values).reset_index(drop=True))
        if name.casefold() != str(reading.time).casefold() or values.dtype.kind != "O":
            continue
        if all(isinstance(text, str) and is_date(text) for text in values.dropna().unique()):
            dates = ReadColumn(values.astype(object).fillna("").tolist(), range(1, n_rows + 1), reading)
            found[name] = dates.values
            doubts |= {name: f"Column {name!r} of {path.name} {dates.doubt}"} if dates.doubt else {}
            cautions |= {name: f"Column {name!r} of {path.name} {dates.caution}"} if dates.caution else {}
    return Sheet(pd.DataFrame(found, pd.RangeIndex(n_rows)), doubts, cautions=cautions, **notes)
