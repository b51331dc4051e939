"""A data file inside a zip archive, or compressed by gzip, bzip2 or xz."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from pysem.data.files.reading import Reading
from pysem.data.files.typed import chosen, reading_as
from pysem.errors import DataError
from pysem.runtime.limits import UNPACKED_BYTES

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_WORKBOOKS = {"[Content_Types].xml", "mimetype"}
_NOT_DATA = (".pdf", ".md", ".docx", ".html", ".json", ".r", ".sps", ".do", ".py", ".png")


def is_compressed(path: Path, head: bytes) -> bool:
    """A workbook is a zip archive too, but does not count."""
    if not head.startswith(b"PK\x03\x04"):
        return head.startswith(tuple(_STREAMS)) or (head.startswith(b"BZh") and head[4:7] == b"1AY")
    with reading_as("Excel or zip", path), zipfile.ZipFile(path) as archive:
        if "pysem.json" in archive.namelist():
            raise DataError(f"{path.name} is a saved model or result, and no data file. Open it with ps.load().")
        return _WORKBOOKS.isdisjoint(archive.namelist())


def _copy(source: IO[bytes], target: Path, name: str) -> None:
    with target.open("wb") as file:
        while block := source.read(1 << 24):
            if file.tell() + len(block) > UNPACKED_BYTES:
                raise DataError(f"{name} unpacks to over {UNPACKED_BYTES >> 30} GB. Keep only the rows that you need.")
            file.write(block)


@contextmanager
def unpacked(path: Path, head: bytes, reading: Reading) -> Iterator[tuple[Path, Reading]]:
    """The inner file, under its own name in a temporary folder, and the options that are left for it."""
    with tempfile.TemporaryDirectory() as folder:
        with reading_as("compressed data", path):
            if not head.startswith(b"PK"):
                opener = next((how for mark, how in _STREAMS.items() if head.startswith(mark)), bz2.open)
                with opener(path) as source:
                    name = path.stem if path.suffix.lower() in (".gz", ".gzip", ".bz2", ".xz") else path.name
                    _copy(source, inner := Path(folder, name), path.name)
            else:
                with zipfile.ZipFile(path) as archive:
                    names = [PurePosixPath(entry.filename) for entry in archive.infolist() if not entry.is_dir()]
                    files = {
                        str(name): str(name)
                        for name in names
                        if not name.name.lower().startswith((".", "readme")) and name.suffix.lower() not in _NOT_DATA
                    }
                    member = chosen(files, path, None if len(files) == 1 else reading.table)
                    reading = replace(reading, table=None) if reading.table in files else reading
                    with archive.open(member) as source:
                        _copy(source, inner := Path(folder, PurePosixPath(member.replace("\\", "/")).name), path.name)
        yield inner, reading
