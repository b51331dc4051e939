"""Optional dependencies."""

import importlib
from typing import Any


def optional(module: str, extra: str, purpose: str) -> Any:
    """A module, or an ImportError with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f'{purpose} needs {module.split(".")[0]}. Install it with: pip install "pysem-mx[{extra}]", or in a '
            f'clone of pysem: pip install ".[{extra}]"'
        ) from None
