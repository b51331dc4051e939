"""Writing a file whole, or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from pysem.errors import DataError


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the path of a file, not {path!r}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: Any) -> Iterator[BinaryIO]:
    """A new file beside the target, which takes its place once it is complete and on the disk."""
    target = Path(os.path.realpath(as_path(path)))
    draft = target.parent / f".{target.name[:100]}.{secrets.token_hex(4)}.part"
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(0, "it is a folder, or is protected")
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write the file {str(path)!r}: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Any, text: str, encoding: str = "utf-8") -> None:
    with replacing(path) as file:
        file.write(text.encode(encoding, "backslashreplace"))
