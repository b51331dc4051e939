"""The command's flags."""

import argparse
from importlib import metadata
from typing import Any, NoReturn

_MODEL = "a file of model text, or one written by save()"
_DATA = "a text, Excel, SPSS, Stata, SAS, R, Parquet or Feather file"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)  # an abbreviation would break when a flag is added

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pysem: error: {message}. See '{self.prog} --help'.\n")


def _number_or_text(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _pair(text: str) -> tuple[str, Any]:
    name, sign, value = text.rpartition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form COLUMN=VALUE")
    return name, _number_or_text(value)


def _list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _lines(text: str) -> list[int]:
    if not all(number.isdecimal() for number in _list(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of line numbers, such as 2,3")
    return list(map(int, _list(text)))


def _data_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("data").add_argument
    add("--subject", metavar="COLUMN", help="the subjects' ids")
    add("--time", metavar="COLUMN", help="numbers or dates that order the rows")
    add("--step", type=_number_or_text, help="the time between occasions, such as 1D")
    add("--restart", action="append", metavar="COLUMN", help="a change in it starts the series afresh; may be repeated")
    add("--snap", action="store_true", default=None, help="move each time to the nearest step")
    add("--duplicates", choices=["first", "last", "mean"], help="what to use of the rows on one occasion")
    add("--weights", metavar="COLUMN", help="sampling weights: of each row in an SEM, and else of each subject")
    add("--missing", type=_list, action="extend", metavar="CODES", help="as in --missing=-99,-999")
    add("--fill", type=_pair, action="append", metavar="COLUMN=VALUE", help="for a missing input: a number, or hold")
    add("--separator", type=lambda text: "\t" if text in ("tab", r"\t") else text, help="a character, or tab")
    add("--decimal", choices=[".", ","], metavar="MARK")
    add("--encoding")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04/2024 is in April")
    add("--names", type=_list, action="extend", metavar="A,B,...", help="of the columns of a file with no header")
    add("--skip", type=_lines, action="extend", metavar="1,2,...", help="lines to leave out")
    add("--blank-lines", choices=["skip", "missing"])
    add("--table", help="the sheet of a workbook, the object in an R file, or the file in an archive")


def _text_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model text").add_argument
    add("--group", metavar="COLUMN")
    add("--group-equal", type=_list, action="extend", default=[], metavar="KINDS", help="as in loadings,intercepts")
    add("--group-partial", action="append", default=[], metavar="PATH")
    add("--std-lv", action="store_true", help="fix the factors' variances, not their first loadings")
    add("--growth", action="store_true", help="the defaults of lavaan's growth()")
    add("--defaults", choices=["sem", "cfa", "growth", "lavaan"], help="which of lavaan's functions adds the paths")
    add("--orthogonal", action="store_true", help="factors do not correlate unless the text says so")
    add("--fixed-x", action="store_true", help="condition on the predictors")
    add("--rotation", choices=["geomin", "oblimin", "quartimin", "varimax"], help="of efa() factors")
    add("--inputs", type=_list, action="extend", default=[], metavar="COLUMNS", help="predictors to condition on")
    add("--ordered", type=_list, action="extend", default=[], metavar="COLUMNS", help="ordinal or binary columns")
    add("--parameterization", choices=["delta", "theta"], help="of ordered columns")
    add("--family", type=_pair, action="append", default=[], metavar="COLUMN=NAME")
    add("--random", action="append", default=[], metavar="PATH", help="as in --random 'y ~ 1'")
    add = parser.add_argument_group("classes and regimes").add_argument
    add("--classes", type=int, metavar="K", help="the number of latent classes; compare fits 1 to K of one model")
    add("--regimes", type=int, metavar="K", help="the number of regimes, likewise")
    add("--varying", action="append", default=[], metavar="PATH", help="what differs among them, as in --varying means")
    add("--predictors", type=_list, action="extend", default=[], metavar="COLUMNS", help="of the class, or the moves")
    add("--known", metavar="COLUMN", help="the class, where it is known")
    add("--first-regime", choices=["stationary", "free"], help="how it is distributed")


def _output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=["text", "json"], default="text")
    parser.add_argument("--output", "-o", metavar="FILE", help="write there, not to standard output")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="pysem", description="Structural equation and state-space models.")
    top.add_argument("--version", action="version", version=f"pysem {metadata.version('pysem-mx')}")
    commands = top.add_subparsers(dest="command", required=True)
    about = {
        "fit": "fit by maximum likelihood",
        "sample": "sample or approximate the posterior",
        "simulate": "draw data, as CSV",
        "compare": "fit models and test them against the first",
    }
    for name, text in about.items():
        command = commands.add_parser(name, help=text, description=text.capitalize() + ".")
        add = command.add_argument
        if name == "compare":
            add("files", nargs="+", metavar="FILE", help=f"the models (each {_MODEL}), and then the data")
            add("--sequential", action="store_true", help="test each against the one before, not against the first")
            add("--bootstrap", type=int, default=0, metavar="DRAWS", help="add a bootstrap likelihood-ratio test")
        else:
            add("model", help=_MODEL)
            add("data", nargs="?", help=_DATA)
        _output_flags(command)
        add("--seed", type=int)
        if name in ("fit", "sample"):
            add("--report", metavar="FILE", help="also write an HTML report")
            add("--probabilities", metavar="FILE", help="also write those of the classes or regimes, as CSV")
            add("--save", metavar="FILE", help="also save the result, for ps.load()")
        if name in ("fit", "compare"):
            add("--estimator", help="ml, mlr, mlm, gls, uls, wls, dwls, wlsmv or pml")
            add("--starts", type=int, default=1)
            add("--importance", type=int, default=0, metavar="DRAWS", help="correct the approximation by sampling")
            add("--approximation", choices=["quadrature", "ep", "laplace"], help="for columns that are not Gaussian")
        if name == "sample":
            add("--method", choices=["auto", "gibbs", "nuts", "inla"], default="auto")
            add("--prior", nargs=2, action="append", default=[], metavar=("TARGET", "DISTRIBUTION"))
            for flag, default in (("--chains", 4), ("--draws", 1000), ("--warmup", 1000), ("--jobs", None)):
                add(flag, type=int, default=default)
        if name == "simulate":
            add("--rows", "-n", type=int, help="for each subject")
            add("--subjects", type=int)
        _data_flags(command)
        _text_flags(command)
    command = commands.add_parser("describe", help="look at a data file first", description="Describe a data file.")
    command.add_argument("data", help=_DATA)
    command.add_argument("--columns", type=_list, action="extend", metavar="A,B,...", help="by default all")
    _output_flags(command)
    _data_flags(command)
    about_kernels = "compile the numerical kernels ahead of their use, as for a container or a class"
    _output_flags(commands.add_parser("compile", help=about_kernels, description=about_kernels.capitalize() + "."))
    return top
