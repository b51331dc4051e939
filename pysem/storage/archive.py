"""The container: a ZIP file with one JSON document, and arrays in NumPy's format."""

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import metadata
from typing import Any

import numpy as np

from pysem.errors import DataError, PysemError
from pysem.runtime.writing import as_path, replacing

VERSION = 1
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}  # from a version's document to the next one's
_DOCUMENT, _LARGEST = "pysem.json", 2**34  # bytes, unpacked
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RuntimeError,
    MemoryError,
    OSError,
)


class Arrays:
    """The arrays of a file, which the document refers to by number."""

    def __init__(self, source: zipfile.ZipFile | None = None) -> None:
        self.added, self._source = list[np.ndarray](), source

    def add(self, array: np.ndarray) -> int:
        self.added.append(array)
        return len(self.added) - 1

    def get(self, number: int) -> np.ndarray:
        assert self._source is not None
        content = self._source.read(f"arrays/{number:d}.npy")  # whole, so that the checksum is tested first
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def write(path: Any, document: dict[str, Any], arrays: Arrays) -> None:
    head = {"format": "pysem", "version": VERSION, "written_by": metadata.version("pysem-mx")}
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, json.dumps(head | document, allow_nan=False))
        for number, array in enumerate(arrays.added):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


@contextmanager
def opened(path: Any) -> Iterator[tuple[dict[str, Any], Arrays]]:
    """The document, at the current version. Whatever goes wrong in reading it is put down to the file."""
    name = repr(str(path))
    try:
        file = as_path(path).open("rb")
    except OSError as error:
        raise DataError(f"Cannot read the file {name}: {error.strerror}.") from None
    with file:
        if not b"PK\x03\x04".startswith(head := file.read(4)) or not head:
            raise DataError(
                f"{name} was not written by save(). For data use ps.Data(), and for model text Model.from_syntax()."
            )
        try:
            with zipfile.ZipFile(file) as archive:
                if (
                    _DOCUMENT not in archive.namelist()
                    or sum(entry.file_size for entry in archive.infolist()) > _LARGEST
                ):
                    raise DataError(f"{name} was not written by save(), or is damaged. For data use ps.Data().")
                document = json.loads(archive.read(_DOCUMENT))
                if document["version"] > VERSION:
                    raise DataError(
                        f"{name} is in format {document['version']}, from pysem {document.get('written_by')}, but this "
                        f"pysem reads up to format {VERSION}. Install a newer one."
                    )
                for version in range(document["version"], VERSION):
                    document = MIGRATIONS[version](document)
                yield document, Arrays(archive)
        except PysemError:
            raise
        except _DAMAGE as error:
            raise DataError(
                f"{name} is cut short or damaged ({type(error).__name__}: {error}). Copy it, or save it, again."
            ) from None
