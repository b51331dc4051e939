"""Run a study, or the rest of one."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pysem.errors import DataError, SpecificationError, listing, quietly, warn
from pysem.model import Model
from pysem.results import Fit
from pysem.runtime.arguments import count
from pysem.runtime.progress import progress_bar
from pysem.runtime.workers import checked_jobs, in_workers
from pysem.runtime.writing import as_path
from pysem.spec.parts import checked_level
from pysem.spec.tree import Tree
from pysem.storage.archive import Arrays
from pysem.storage.parts import encode_tree
from pysem.studies import journal
from pysem.studies.designs import Design, Source, designs_of, key_of
from pysem.studies.outcome import Study
from pysem.studies.replication import Plan, Record

_CHUNK = 5  # replications to a task


def _named(models: Any) -> dict[str, Model]:
    if isinstance(models, Mapping):
        listed = list(models.values())
    else:
        listed = list(models) if isinstance(models, list | tuple) else [models]
    if not listed or not all(isinstance(model, Model | Fit) for model in listed):
        raise SpecificationError(
            "A study takes a Model or a Fit to draw from, and `models` is one or several of those."
        )
    listed = [model if isinstance(model, Model) else model.model for model in listed]
    names = list(map(str, models)) if isinstance(models, Mapping) else [model.name for model in listed]
    if len(set(names)) < len(names):
        raise SpecificationError(
            f'The models are named {listing(names)}. Tell them apart, as in models={{"full": ...}}.'
        )
    return dict(zip(names, listed, strict=True))


def _true_values(source: Model | Fit, model: Model, params: Any, designs: Sequence[Design]) -> pd.Series:
    """None is left to an automatic start."""
    table = model._structure.table
    defaults = source._estimate.theta if isinstance(source, Fit) else table.given
    values = pd.Series(table.vector({} if params is None else params, defaults), table.names)
    if model._structure.levelled and params is not None:  # a median that is given stands for its intercept
        population = model._structure.in_levels
        given = [
            name for label in dict(params) if label in population.effect and (name := population.intercept_of(label))
        ]
        known = values.notna() | values.index.isin(given)
        values = pd.Series(population.with_medians(values.fillna(0.0).to_numpy(), dict(params)), table.names).where(
            known
        )
    values = values.iloc[: table.n_estimated]
    if absent := [label for label in values.index[values.isna()] if label not in designs[0]]:
        raise SpecificationError(
            f"The study needs true values of {listing(absent)}. Give them in `params` or in the designs, or draw "
            "from a Fit."
        )
    return values


def _bare(tree: Tree) -> Tree:
    effects = tuple(part._with(between=_bare(part._between)) if part._between else part for part in tree.effects)
    groups = {name: _bare(group) for name, group in tree.groups.items()}
    return replace(tree, data=None, text=None, groups=groups, effects=effects)


def _about(plan: Plan) -> dict[str, Any]:
    """What must be the same to resume. The data's own check covers how they are drawn."""
    arrays = Arrays()
    encoded = [encode_tree(_bare(model._tree), arrays) for model in plan.models.values()]
    digest = hashlib.sha256(json.dumps(encoded).encode())
    models = (plan.source.model, *plan.models.values())
    datas = [tree.data for model in models for tree in model._tree.walk() if tree.data]
    options = [(data.subject, data.time, str(data.step), data.restart, data._fill) for data in datas]
    options += [(data.snap, data.duplicates) for data in datas if data.snap or data.duplicates]  # type: ignore[misc]
    options += [(data.weights,) for data in datas if data.weights]  # type: ignore[misc]
    digest.update(repr(options).encode())
    for array in arrays.added:
        digest.update(array.tobytes())
    settings = {"targets": list(plan.targets), "level": plan.level, "method": plan.method, "seed": plan.source.seed}
    return {"models": list(plan.models), "specification": digest.hexdigest(), **settings}


def _try_out(plan: Plan, designs: Sequence[Design]) -> None:
    """Raise here, before any work, what would be wrong in every replication."""
    for frame in plan.source.try_out(designs):
        for model in plan.models.values():
            bound = plan.source.given(model, frame)
            for form in bound._structure.forms:
                if absent := [name for name in form.observed if name not in frame]:
                    raise DataError(
                        f"Model {model.name!r} needs {listing(map(repr, absent))}, which the study does not draw."
                    )
    first = next(iter(plan.models.values()))
    for target in plan.targets:
        if not any(target in plan.targets_of(model) for model in plan.models.values()):
            first._structure.resolver.text(target, "a target")


def _resumed(path: Path, plan: Plan, designs: Sequence[Design]) -> list[Record]:
    about = _about(plan)
    if not path.exists():
        journal.begin(path, about)
    found = journal.read(path)
    differing = [key for key, value in about.items() if found.about.get(key) != value]
    firsts = {key_of(record["design"]): record for record in found.records if record["check"] is not None}
    checked = [firsts[key] for design in designs if (key := key_of(design)) in firsts] or list(firsts.values())[:1]
    for record in checked:
        if not differing and not math.isclose(
            plan.check(record["design"], record["replication"]), record["check"], rel_tol=1e-9
        ):
            differing.append("simulated data")
    if differing:
        raise DataError(
            f"{str(path)!r} holds a study with other {listing(differing)}. Choose another file, or delete it."
        )
    journal.append(path, [], found.whole)
    return found.records


def _by_key(records: Sequence[Record]) -> dict[tuple[str, int], Record]:
    return {(key_of(record["design"]), record["replication"]): record for record in records}


def study(
    source: Model | Fit,
    designs: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    *,
    models: Any = None,
    params: Mapping[str, float] | pd.Series | None = None,
    replications: int = 500,
    times: Any = None,
    inputs: Any = None,
    targets: Sequence[str] = (),
    level: float = 0.95,
    method: str = "wald",
    seed: int = 0,
    file: Any = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> Study:
    """Run a simulation study: draw many data sets, fit models to them, and tally bias, coverage, power and convergence.

    Parameters
    ----------
    source : Model or Fit
        What the data are drawn from: a `Fit` at its estimates, or a `Model` at its starting values.
    designs : mapping or list of mappings, optional
        A grid of lists, or a list of designs. The keys are `n` and `subjects` as in `Model.simulate`; `missing` and
        `missed`, the shares of cells and of whole rows that are missing at random; and the labels of free parameters.
    models : Model, list or mapping, optional
        The models to fit: one, a list, or a mapping by name. The default is the source's own. Their data are replaced.
    params : mapping or Series, optional
        True values by label, which set or change those of the source.
    replications : int
        The number of data sets for each design.
    times, inputs : list, mapping or callable, optional
        The times and the definition variables as in `Model.simulate`, or functions of a NumPy generator and the design
        that give them. A design may then have further keys, for the functions to read.
    targets : list of str
        Expressions to follow besides the free parameters.
    level : float
        The coverage of the intervals.
    method : str
        The kind of interval, "wald" or "profile".
    seed : int
        The seed of the random draws.
    file : str or path, optional
        A file that gets each replication as it finishes. The same call then runs only what the file lacks, also with
        more designs or replications. `load` reads it.
    n_jobs : int
        The number of worker processes.
    progress : bool
        Whether to show the progress of a long run.

    Returns
    -------
    Study
        The replications, with tables that summarise them.

    Examples
    --------
    >>> result = ps.study(fit, {"n": [100, 200]}, replications=5, progress=False)
    >>> result.summary().xs("a", level="name")[["true", "power"]].round(2)
               true  power
    n   model
    100 cfa    1.27    1.0
    200 cfa    1.27    1.0
    """
    (drawn,), total, n_jobs = _named([source]).values(), count(replications, "replications"), checked_jobs(n_jobs)
    if method not in ("wald", "profile"):
        raise SpecificationError(f'`method` is "wald" or "profile", not {method!r}.')
    listed = designs_of(designs, drawn._structure.table.names)
    origin = Source(drawn, _true_values(source, drawn, params, listed), times, inputs, count(seed, "seed", least=0))
    wanted = tuple(map(str, [targets] if isinstance(targets, str) else () if targets is None else targets))
    plan = Plan(origin, _named(drawn if models is None else models), wanted, checked_level(level), method)
    with quietly() as heard:
        _try_out(plan, listed)
        path = None if file is None else as_path(file)
        done = _by_key(_resumed(path, plan, listed)) if path else {}
    for message in dict.fromkeys(heard):
        warn(message)
    keys = [(key_of(design), i) for design in listed for i in range(total)]
    lacking = [(design, [i for i in range(total) if (key_of(design), i) not in done]) for design in listed]
    tasks = [
        (plan, design, todo[i : i + _CHUNK]) for i in range(0, total, _CHUNK) for design, todo in lacking if todo[i:]
    ]
    try:
        with progress_bar(len(keys), "rep", progress, len(done.keys() & keys)) as bar:
            for records in in_workers(Plan.run, tasks, n_jobs, ordered=False) if tasks else ():
                if path:
                    journal.append(path, records)
                done |= _by_key(records)
                bar.update(len(records))
    except KeyboardInterrupt:
        if not done.keys() & keys:
            raise
        warn(
            f"The study was interrupted after {len(done.keys() & keys)} of {len(keys)} replications. Its results are "
            "from the finished ones."
        )
    result = Study([done[key] for key in keys if key in done], list(plan.models), plan.level, method)
    if failed := (fits := result.fits())["message"][~fits["converged"]].tolist():
        warn(
            f"{len(failed)} of {len(fits)} fits failed, and the other figures leave them out; see convergence() and "
            f"fits(). The first: {failed[0]}"
        )
    return result


def load_study(path: Path) -> Study:
    about, records, _ = journal.read(path)
    return Study(records, about["models"], about["level"], about.get("method", ""))
