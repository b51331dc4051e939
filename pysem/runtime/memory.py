"""Refusing work that the memory cannot hold, before the system ends the process for it."""

import os
from contextlib import suppress
from pathlib import Path

from pysem.errors import SpecificationError

_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"  # a container's
_SMALL = 1 << 28  # bytes that are not worth a look
_UNKNOWN = 1 << 37  # bytes, where the system does not say


def _memory() -> int:
    found = []
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _LIMITS:
        with suppress(OSError, ValueError):
            found.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        found.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((size for size in found if size > 0), default=_UNKNOWN)


def need_memory(size: int, what: str, advice: str) -> None:
    """`size` is about how many bytes `what` takes."""
    if size > _SMALL and size > (memory := _memory()):
        raise SpecificationError(
            f"{what} would need about {size // 10**8 / 10 if size < 1e300 else float('inf'):,.4g} GB of memory, but "
            f"there are {memory / 1e9:.3g}. {advice}"
        )
