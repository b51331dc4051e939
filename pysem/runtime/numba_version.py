"""The versions of Numba that pysem is tested with. It builds on parts of Numba that change between them."""

import re
import warnings

import numba

from pysem.errors import PysemWarning

OLDEST, UNTESTED = (0, 61), (0, 69)  # as in setup.cfg


def check_numba() -> None:
    """An older one is refused. A newer one may work, so it is only warned of."""
    found = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
    wanted = f"numba>={OLDEST[0]}.{OLDEST[1]},<{UNTESTED[0]}.{UNTESTED[1]}"
    message = f'pysem needs {wanted}, but Numba {numba.__version__} is installed. Run: pip install "{wanted}"'
    if found < OLDEST:
        raise ImportError(message)
    if found >= UNTESTED:
        warnings.warn(f"{message}. Until then it may fail in compiling its kernels.", PysemWarning, stacklevel=2)
