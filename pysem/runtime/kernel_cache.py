"""Compiled kernels on disk. Whatever is wrong with the cache costs a compilation, and nothing more.

Numba's own cache trusts its files, and cannot be read where it cannot be written, as in a container. Here each
compilation is one file, named for all that it depends on, and checked before it is loaded.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.misc.appdirs import AppDirs

_PACKAGE = Path(__file__).parents[1]
_said: set[bool] = set()


def _hashed(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@cache
def _digest(source: Path | None = None) -> str:
    """Of one file or, by default, of all that a kernel may call or be built from."""
    shared = [_PACKAGE / "runtime" / "jit.py", _PACKAGE / "autodiff" / "dual.py"]
    paths = [source] if source else [*shared, *sorted((_PACKAGE / "kernels").rglob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def folders() -> list[Path]:
    """Each is read, and the first that can be is written. Installations do not share one."""
    own = f"pysem-{sys.implementation.cache_tag}-{_hashed(str(_PACKAGE))[:10]}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, own)]
    beside = _PACKAGE / "__pycache__" / f"kernels-{sys.implementation.cache_tag}"
    return [beside, Path(AppDirs("numba", appauthor=False).user_cache_dir, own)]


def writable_folder() -> Path | None:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def announce(kept: bool) -> None:
    """Say once why this process is slow, and once more if what it compiles turns out not to be kept."""
    if kept in _said or False in _said:
        return
    _said.add(kept)
    notice = (
        "compiling numerical kernels, which takes some seconds. They are kept for later runs, but other kinds of model "
        "may need more. `pysem compile` prepares them all."
        if kept
        else f"compiling numerical kernels, which cannot be kept in {folders()[0]}, so each run will do so again. Set "
        "NUMBA_CACHE_DIR to a folder that can be written, and has room."
    )
    with suppress(OSError, ValueError):
        print(f"pysem: {notice}", file=sys.stderr, flush=True)


def all_kept() -> bool:
    return False not in _said


class KernelCache(caching.NullCache):
    """For one function with these options. `on_miss` is called before a compilation, and may stop it by raising."""

    def __init__(self, function: Callable[..., Any], options: Any, on_miss: Callable[[], None]) -> None:
        self._function, self._options, self._on_miss = function, options, on_miss
        self._name = f"{function.__module__}.{function.__name__}"

    def _stem(self) -> str:
        """Raises OSError if there are no sources."""
        versions = numba.__version__, llvmlite.__version__, np.__version__
        return f"{self._name}-{_hashed(_digest(), _digest(Path(self._function.__code__.co_filename)), versions)}"

    def _file(self, signature: Any, codegen: Any) -> str:
        return f"{self._stem()}-{_hashed(str(signature), codegen.magic_tuple(), self._options)}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in folders():
            with suppress(Exception):
                content = (folder / (name := self._file(signature, context.codegen()))).read_bytes()
                if content[:32] == hashlib.sha256(name.encode() + content[32:]).digest():
                    payload = pickle.loads(content[32:])  # noqa: S301  (machine code of our own, as Numba keeps it)
                    return compiler.CompileResult._rebuild(context, *payload)
        self._on_miss()
        announce(writable_folder() is not None)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if (folder := writable_folder()) is None or result.library.has_dynamic_globals:
            return
        draft = folder / f"{self._name}.{os.getpid()}.part"
        try:
            name, content = self._file(signature, result.codegen), serialize.dumps(result._reduce())
            for old in folder.glob(f"{self._name}-*.nbc"):
                if not old.name.startswith(self._stem()):
                    old.unlink(missing_ok=True)
            draft.write_bytes(hashlib.sha256(name.encode() + content).digest() + content)
            draft.replace(folder / name)
        except OSError:
            announce(False)
            with suppress(OSError):
                draft.unlink()
