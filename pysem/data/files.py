"""Reading a comma-separated file. Whatever could be misread is refused, with the way round it."""

import csv
import io
import os
from pathlib import Path

import pandas as pd

from pysem.errors import DataError

_OR_PANDAS = "Or read it with pandas, and pass the DataFrame."


def read_text(path: Path) -> str:
    try:
        raw = path.expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read the file {str(path)!r}: {error.strerror}.") from None
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise DataError(f"{path.name} is not a CSV file in UTF-8. Save it as 'CSV UTF-8'. {_OR_PANDAS}")
    return text


def _records(path: Path, timed: bool) -> list[list[str]]:
    """The header and the rows, all of one length, with padding trimmed."""
    reader = csv.reader(io.StringIO(read_text(path), newline=None), skipinitialspace=True)
    try:
        lines = [(reader.line_num, [field.strip() for field in record]) for record in reader]
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} of {path.name} is not valid CSV: {error}. {_OR_PANDAS}") from None
    filled = [at for at, (_, record) in enumerate(lines) if record not in ([], [""])]
    if not filled:
        raise DataError(f"{path.name} is empty.")
    lines = lines[filled[0] : filled[-1] + 1]
    header = lines[0][1]
    for separator, called in ((";", "semicolons"), ("\t", "tabs"), ("|", "bars")):
        if len(header) == 1 and separator in header[0]:
            raise DataError(f"{path.name} seems to be separated by {called}. Save it with commas. {_OR_PANDAS}")
    for number, record in lines:
        if record in ([], [""]) and (timed or len(header) == 1):
            record[:] = [""] * len(header)
        if record in ([], [""]) and len(header) > 1:
            raise DataError(
                f"Line {number} of {path.name} is blank, which may or may not be a skipped occasion. Delete it, or "
                f"write an empty row as {len(header) - 1} commas."
            )
        if len(record) != len(header):
            raise DataError(
                f"Line {number} of {path.name} has {len(record)} fields, but the header on line {lines[0][0]} has "
                f"{len(header)}. The first line must name every column. {_OR_PANDAS}"
            )
    return [record for _, record in lines]


def read_csv(source: str | os.PathLike[str], missing: list[str], subject: str | None, timed: bool) -> pd.DataFrame:
    """The file's table. A blank line is an empty row if there is just one column, or if times place the rows."""
    header, *rows = _records(Path(source).expanduser(), timed)
    if not rows:
        return pd.DataFrame(columns=header)
    clean = io.StringIO()
    csv.writer(clean).writerows(rows)
    clean.seek(0)
    frame = pd.read_csv(clean, header=None, na_values=missing, skip_blank_lines=False, low_memory=False)
    if subject in header:  # ids such as 1.1 and 1.10 are different text but the same number
        at = header.index(subject)
        written = pd.Series([row[at] for row in rows]).where(frame[at].notna())
        if written.nunique() != frame[at].nunique():
            frame[at] = written
    frame.columns = pd.Index(header)
    return frame
