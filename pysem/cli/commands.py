"""What each command does. Each gives its output as text, and as a document for JSON."""

import json
import re
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pysem.cli.warming import warm_kernels
from pysem.data.files.delimited import read_text
from pysem.data.files.reading import file_bytes
from pysem.data.source import Data
from pysem.enumeration import compare_classes
from pysem.errors import DataError, SpecificationError
from pysem.loading import load
from pysem.model import Model
from pysem.posterior import Posterior
from pysem.publish.contents import contents
from pysem.publish.tables import csv_text
from pysem.results import Fit, compare
from pysem.runtime.arguments import generator
from pysem.spec.hierarchy import Prior
from pysem.spec.mixture import Classes, Regimes

_FILE_FORMAT = ("separator", "decimal", "encoding", "dayfirst", "names", "skip", "blank_lines", "table")
READING = ("subject", "time", "step", "restart", "missing", "snap", "duplicates", "weights", *_FILE_FORMAT)
_TEXT = (
    "ordered",
    "parameterization",
    "group",
    "group_equal",
    "group_partial",
    "std_lv",
    "growth",
    "inputs",
    "random",
    "defaults",
    "orthogonal",
    "fixed_x",
    "rotation",
)


class Output(NamedTuple):
    text: str
    document: dict[str, Any]
    result: Any = None
    converged: bool = True


def _plain(table: pd.DataFrame | pd.Series, orient: str = "index") -> Any:
    """With null for what is not a finite number."""
    return json.loads(table.to_json(orient=orient, double_precision=15, date_format="iso"))


def _is_saved(path: str) -> bool:
    head = file_bytes(Path(path), 64)
    return head.startswith(b"PK\x03\x04") and b"pysem.json" in head


def _data(options: Namespace, path: str | None) -> Data | None:
    reading = {key: getattr(options, key) for key in READING if getattr(options, key) is not None}
    if len(restarts := reading.get("restart", ())) == 1 and path is not None and "," in restarts[0]:
        with suppress(DataError):  # unless a column has that name, it is a list
            return Data(path, **reading, fill=dict(options.fill or ()))
        reading["restart"] = restarts[0].split(",")
    if path is None and (reading or options.fill):
        raise SpecificationError(f"--{next(iter(reading), 'fill').replace('_', '-')} needs a data file.")
    return None if path is None else Data(path, **reading, fill=dict(options.fill or ()))


def _like(data: Data, saved: Data | None) -> Data:
    """With the options of a saved model's data, where no flag sets them and the file has their columns."""
    if saved is None:
        return data
    data = data._spelt([*saved._keys, *saved._fill, saved.weights])
    columns = {key: getattr(saved, key) for key in ("subject", "time", "weights") if getattr(data, key) is None}
    kept: dict[str, Any] = {key: column for key, column in columns.items() if column in data._frame}
    if data.restart is None and set(saved._restarts) <= set(data._frame):
        kept["restart"] = saved.restart
    if kept.get("time", data.time) == saved.time:
        kept |= {"snap": data.snap or saved.snap, "duplicates": data.duplicates or saved.duplicates}
    if data.step is None and kept.get("time", data.time) == saved.time:
        kept["step"] = saved.step
    fill = {column: value for column, value in saved._fill.items() if column in data._frame} | data._fill
    return data._with_frame(data._frame, **kept, _missing=data._missing or saved._missing, _fill=fill)


def _mixture(options: Namespace) -> list[Classes | Regimes]:
    """The part that the flags ask for, if any."""
    either = "classes", "regimes"
    needs = {"known": either[:1], "first_regime": either[1:], "varying": either, "predictors": either}
    for flag, kinds in needs.items():
        if getattr(options, flag) and all(getattr(options, kind) is None for kind in kinds):
            raise SpecificationError(f"--{flag.replace('_', '-')} needs --{' or --'.join(kinds)}.")
    if not options.varying and (options.classes, options.regimes) != (None, None):
        raise SpecificationError("Say what differs among the classes or regimes, as with --varying means.")
    parts: list[Classes | Regimes] = []
    if options.classes is not None:
        parts.append(Classes(options.classes, options.varying, predictors=options.predictors, known=options.known))
    if options.regimes is not None:
        initial = options.first_regime or "stationary"
        parts.append(Regimes(options.regimes, options.varying, predictors=options.predictors, initial=initial))
    return parts


def _source(options: Namespace, path: str, data: Data | None) -> Any:
    """A model; or a saved result, if nothing in it is replaced."""
    source, parts = _written(options, path, data), _mixture(options)
    return getattr(source, "model", source).update(parts) if parts else source


def _written(options: Namespace, path: str, data: Data | None) -> Any:
    """A model; or a saved result, if no other data are given."""
    given = {key: value for key in _TEXT if (value := getattr(options, key)) is not None}
    if not _is_saved(path):
        return Model.from_syntax(
            read_text(Path(path)), data, families=dict(options.family), name=Path(path).stem, **given
        )
    if used := [key for key, value in (given | {"family": options.family}).items() if value]:
        raise SpecificationError(f"--{used[0].replace('_', '-')} is for model text, but {path} is a saved model.")
    saved = load(path)
    if data is None:
        return saved
    model = getattr(saved, "model", saved)
    return model.update(_like(data, model._tree.data))


def _true_values(options: Namespace) -> pd.Series | None:
    """A saved result's parameters, to simulate at in the shape of other data: its estimates, or one of its draws."""
    saved = load(options.model) if _is_saved(options.model) else None
    if isinstance(saved, Posterior):
        sample = saved._sample
        return pd.Series(generator(options.seed).spawn(1)[0].choice(sample.theta), sample.names)
    return saved.params if isinstance(saved, Fit) else None


def _model(options: Namespace, path: str, data: Data | None) -> Model:
    model = getattr(source := _source(options, path, data), "model", source)
    if all(tree.data is None or tree.data._withheld for tree in model._tree.walk()):
        raise SpecificationError(f"{path} has no data. Give a data file after it.")
    if getattr(options, "probabilities", None) and not model._tree.mixture:
        raise SpecificationError("--probabilities needs --classes or --regimes.")
    return model


def _fitted(options: Namespace, path: str, data: Data | None) -> Fit:
    settings = {key: getattr(options, key) for key in ("starts", "importance", "estimator", "approximation")}
    return _model(options, path, data).fit(seed=options.seed or 0, **settings)


def _described(result: Any) -> Output:
    shown = contents(result)
    tables = {name: _plain(table) for name, table in shown.tables.items()}
    status = (
        {"converged": result.converged, "minus2ll": result.minus2ll if result._estimate.is_likelihood else None}
        if isinstance(result, Fit)
        else {}
    )
    if result.model._tree.mixture:
        tables |= {
            "shares": _plain(result.class_shares(errors=True)),
            "entropy": _plain(pd.Series([result.entropy()]), "records")[0],
        }
    if isinstance(result.model._tree.mixture, Regimes):
        tables |= {"transitions": _plain(result.transitions()), "dwell_times": _plain(result.dwell_times())}
    estimates = _plain(shown.estimates)
    document = {"model": result.model.name, **status, "estimates": estimates, **tables, "notes": shown.notes}
    if "path" in shown.document.rows:
        document |= {
            "paths": _plain(shown.document.rows, "records"),
            "r_squared": _plain(pd.Series(result._figures.get("r_squared"), dtype=float)),
        }
    more = [table.to_string(float_format="{:.4f}".format) for name, table in shown.tables.items() if name == "criteria"]
    return Output("\n\n".join([repr(result), *more]), document, result, bool(status.get("converged", True)))


def fit(options: Namespace) -> Output:
    return _described(_fitted(options, options.model, _data(options, options.data)))


def sample(options: Namespace) -> Output:
    model = _model(options, options.model, _data(options, options.data))
    model = model.update([Prior(re.sub(" ", "", a) if "~" in a and "`" not in a else a, b) for a, b in options.prior])
    if options.method == "inla":
        return _described(model.inla())
    sizes = {key: getattr(options, key) for key in ("chains", "draws", "warmup", "seed")}
    return _described(model.sample(options.method, **sizes, n_jobs=options.jobs, progress=sys.stderr.isatty()))


def _unread(model: Model) -> list[Any]:
    """The data's other columns. They hold what real people answered, and must not pass for simulated."""
    structure = model._structure
    datas = [scope.tree.data for scope in structure.scopes.values() if scope.tree.data is not None]
    read: set[Any] = {column for form in structure.forms for column in (*form.observed, *form.columns())}
    read |= {*structure.population.predictors, *(column for data in datas for column in (*data._keys, data.weights))}
    if len(datas) > 1:
        read.add("group")
    return [column for data in datas for column in data._frame if column not in read]


def simulate(options: Namespace) -> Output:
    source = _source(options, options.model, _data(options, options.data))
    given = {} if options.data is None else {"params": _true_values(options)}
    frame = source.simulate(options.rows, subjects=options.subjects, seed=options.seed, **given)
    frame = frame.drop(columns=_unread(source if isinstance(source, Model) else source.model), errors="ignore")
    return Output(csv_text(frame).rstrip("\n"), {"data": _plain(frame, "records")} if options.format == "json" else {})


def _compare_classes(options: Namespace, model: Model) -> Output:
    settings = {key: getattr(options, key) for key in ("bootstrap", "estimator", "starts")}
    found = compare_classes(model, seed=options.seed or 0, progress=sys.stderr.isatty(), **settings)
    return Output(
        repr(found),
        {"models": _plain(found.table.reset_index(), "records")},
        None,
        bool(found.table["converged"].all()),
    )


def compare_models(options: Namespace) -> Output:
    *paths, last = options.files
    paths, data = (options.files, _data(options, None)) if _is_saved(last) else (paths, _data(options, last))
    if len(paths) == 1 and _mixture(options):
        return _compare_classes(options, _model(options, paths[0], data))
    if len(paths) < 2:
        raise SpecificationError(
            "compare takes two models or more, and then the data file, unless they were saved with data."
        )
    refit = data is not None or options.starts != 1 or options.importance or options.estimator or options.approximation
    saved = [_source(options, path, None) if not refit and _is_saved(path) else None for path in paths]
    fits = [
        result if isinstance(result, Fit) else _fitted(options, path, data)
        for result, path in zip(saved, paths, strict=True)
    ]
    table = compare(*fits, sequential=options.sequential, bootstrap=options.bootstrap, seed=options.seed).set_axis(
        paths
    )
    document = {"models": _plain(table.reset_index(names="model"), "records")}
    return Output(table.to_string(na_rep=""), document, None, all(result.converged for result in fits))


def describe(options: Namespace) -> Output:
    data = _data(options, options.data)
    assert data is not None
    found = data.describe(options.columns)
    tables = {"counts": _plain(found.counts), "columns": _plain(found.columns)}
    subjects = _plain(found.subjects.reset_index(drop=data.subject is None), "records")
    return Output(repr(found), tables | {"subjects": subjects, "notes": list(found.notes)})


def compile_kernels(options: Namespace) -> Output:
    folder = warm_kernels()
    return Output(f"The kernels are compiled, and kept in {folder}.", {"folder": str(folder)})


COMMANDS = {
    "describe": describe,
    "compile": compile_kernels,
    "fit": fit,
    "sample": sample,
    "simulate": simulate,
    "compare": compare_models,
}
