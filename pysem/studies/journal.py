"""A study's file: a line of JSON that describes it, and then one for each replication, appended as they finish."""

import codecs
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pysem.errors import DataError
from pysem.runtime.writing import write_text
from pysem.studies.replication import Record

VERSION = 1
_OPENING = b'{"format": "pysem-study"'


class Journal(NamedTuple):
    about: dict[str, Any]
    records: list[Record]
    whole: int  # bytes, without a last line that was cut short


def is_journal(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(3 + len(_OPENING)).removeprefix(codecs.BOM_UTF8).startswith(_OPENING)
    except OSError:
        return False


def _is_record(record: Any, models: Sequence[str]) -> bool:
    shaped = isinstance(record["design"], dict) and isinstance(record["replication"], int) and "check" in record
    rows = (row for name in models for row in record["fits"][name].get("estimates", {}).values())
    return (
        shaped
        and all(isinstance(record["fits"][name]["converged"], bool) for name in models)
        and all(isinstance(record["fits"][name]["messages"], list) for name in models)
        and all(len(row) == 4 and all(isinstance(x, float | None) for x in row) for row in rows)
    )


def _is_torn(last: bytes) -> bool:
    """No part of a JSON object is JSON, so a last line that is has only lost its line break, as in an editor."""
    try:
        json.loads(last)
    except (ValueError, RecursionError):
        return True
    return False


def read(path: Path) -> Journal:
    if not is_journal(path):
        raise DataError(f"{str(path)!r} is not the file of a study, and is left as it is. Choose another name.")
    content, found = path.read_bytes(), list[Any]()
    lines = content.split(b"\n")
    torn = lines.pop() if len(lines) > 1 and _is_torn(lines[-1]) else b""
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            found.append(entry := json.loads(line))
            if number == 1 and entry["version"] > VERSION:
                raise DataError(
                    f"{str(path)!r} is from a newer pysem, in format {entry['version']}. Upgrade to read it."
                )
            sound = _is_record(entry, found[0]["models"]) if number > 1 else entry["models"] and 0 < entry["level"] < 1
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            sound = False
        if not sound:
            advice = "Delete that line, and its replication is run again." if number > 1 else "Start a new file."
            raise DataError(f"Line {number} of {str(path)!r} is damaged. {advice}")
    return Journal(found[0], found[1:], len(content) - len(torn))


def begin(path: Path, about: dict[str, Any]) -> None:
    write_text(path, json.dumps({"format": "pysem-study", "version": VERSION} | about) + "\n")


def append(path: Path, records: Sequence[Record], after: int | None = None) -> None:
    """With `after`, whatever follows that many bytes is first removed, and the last line is ended."""
    try:
        with path.open("a+b") as file:
            if after is not None:
                file.truncate(after)
                file.seek(after - 1)
                file.write(b"" if file.read(1) == b"\n" else b"\n")
            file.write("".join(json.dumps(record, allow_nan=False) + "\n" for record in records).encode())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise DataError(f"Cannot write the file {str(path)!r}: {error.strerror}.") from None
