"""The reference cases, for the scripts beside this one. They are a folder of their own, outside the project."""

import argparse
import importlib.util
import json
from pathlib import Path
from types import ModuleType
from typing import Any


def add_argument(parser: argparse.ArgumentParser) -> None:
    default = Path(__file__).resolve().parents[2] / "shared" / "reference"
    parser.add_argument("--reference", type=Path, default=default, help="the folder with check.py and cases/")


def checker(reference: Path) -> ModuleType:
    """The folder's check.py, whose `build` makes a case's model."""
    spec = importlib.util.spec_from_file_location("check", reference / "check.py")
    if not (reference / "check.py").exists() or spec is None or spec.loader is None:
        raise SystemExit(f"There are no reference cases in {reference}. Pass their folder as --reference.")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def read_case(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "case.json").read_text())
