"""From arguments to output and an exit status: 1 for an error, 2 for wrong usage, 3 if a fit did not converge."""

import json
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from pysem.cli.arguments import parser
from pysem.cli.commands import COMMANDS, READING
from pysem.errors import DataError, PysemError, PysemWarning
from pysem.publish.contents import versions
from pysem.publish.page import page
from pysem.publish.tables import csv_text
from pysem.runtime.writing import write_text

_OPTIONS = "|".join([*READING, "fill", "inputs", "group", "random", "importance"])


def _for_the_shell(message: str) -> str:
    """With the flags of the options that it names."""
    named = dict.fromkeys(re.findall(rf"\b({_OPTIONS})(?:=|`)", message))
    flags = ", ".join(f"--{name.replace('_', '-')}" for name in named)
    return f"{message} (On the command line: {flags}.)" if flags and "\n" not in message else message


def _check_targets(options: Namespace) -> None:
    """Before any work is done."""
    sources = [getattr(options, "model", None), getattr(options, "data", None), *getattr(options, "files", ())]
    taken = {Path(path).expanduser().resolve() for path in sources if path}
    for flag in ("output", "report", "save", "probabilities"):
        if (path := getattr(options, flag, None)) is not None:
            if (target := Path(path).expanduser().resolve()) in taken or target.is_dir() or not target.parent.is_dir():
                raise DataError(
                    f"--{flag} {path} is a folder, is in none, or is a file that this command uses. Choose another."
                )
            taken.add(target)


def _run(options: Namespace) -> int:
    _check_targets(options)
    raised: dict[str, None] = {}

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in raised:
            raised[str(message)] = None
            print(f"pysem: warning: {_for_the_shell(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", PysemWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        output = COMMANDS[options.command](options)
    if getattr(options, "save", None):
        output.result.save(options.save)
    if getattr(options, "report", None):
        write_text(options.report, page(output.result, list(raised)))
    if getattr(options, "probabilities", None):
        table = output.result.class_probabilities().join(output.result.most_likely())
        write_text(
            options.probabilities,
            csv_text(table.rename_axis([name or "row" for name in table.index.names]).reset_index()),
        )
    document = output.document | {"warnings": list(raised), "versions": versions()}
    text = (json.dumps(document, indent=1) if options.format == "json" else output.text) + "\n"
    if options.output:
        write_text(options.output, text)
    else:
        encoding = sys.stdout.encoding or "utf-8"
        try:
            print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # else Python tries again as it exits
            if isinstance(error, BrokenPipeError):  # as into `head`
                return 1
            raise DataError(f"Cannot write the output: {error.strerror}.") from None
    return 0 if output.converged else 3


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        return _run(options)
    except (PysemError, ImportError, MemoryError, OSError) as error:
        print(f"pysem: error: {_for_the_shell(str(error) or 'There is not enough memory.')}", file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    return 1
