"""Run the tests on each supported Python, with the oldest and with the newest versions that setup.cfg allows.

Each run has an environment of its own in a temporary folder. The oldest versions are tried on the oldest Python, since
some have no builds for later ones. Arguments that are not known here go to pytest. Exits with 1 if a run fails.
"""

import argparse
import configparser
import os
import re
import subprocess
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHOWN = "numba", "numpy", "scipy", "pandas", "nutpie"


def declared() -> tuple[list[str], list[str]]:
    """The versions of Python, and each requirement that has a lower bound, pinned to it."""
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    needs = config["options"]["install_requires"] + config["options.extras_require"]["test"]
    pins = {f"{name}=={version}" for name, version in re.findall(r"^([\w-]+)\S*?>=([\d.]+)", needs, re.MULTILINE)}
    return re.findall(r"Python :: (3\.\d+)", config["metadata"]["classifiers"]), sorted(pins)


def passes(python: str, pins: list[str], arguments: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        own = str(Path(folder, "bin", "python"))
        threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
        steps = [
            [f"python{python}", "-m", "venv", folder],
            [own, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}[test]", *pins],
            [own, "-c", f"from importlib.metadata import version; print({{n: version(n) for n in {SHOWN}}})"],
            [own, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-n", "auto", "--dist", "loadfile", *arguments],
        ]
        environment = os.environ | threads | {"NUMBA_CACHE_DIR": folder}
        try:
            return all(subprocess.run(step, cwd=ROOT, env=environment).returncode == 0 for step in steps)
        except FileNotFoundError:
            print(f"There is no python{python} on the PATH.")
            return False


def main() -> int:
    pythons, pins = declared()
    runs = {f"{pythons[0]}-oldest": pins} | {f"{python}-newest": [] for python in pythons}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=list(runs))
    options, arguments = parser.parse_known_args()
    results = {name: passes(name.partition("-")[0], runs[name], arguments) for name in options.only or runs}
    print(*(f"{name}: {'passed' if passed else 'FAILED'}" for name, passed in results.items()), sep="\n")
    return int(not all(results.values()))


if __name__ == "__main__":
    raise SystemExit(main())
