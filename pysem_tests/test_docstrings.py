"""Everything public has a whole docstring in NumPy's style, whose examples run and print what they show.

The examples may use the objects that those of the package's own docstring make. Their output is compared as the
manual's is: the same words, and the same numbers to within two units of the last digit.
"""

import contextlib
import doctest
import inspect
import pkgutil
import re
import shutil
from functools import cached_property
from pathlib import Path

import griffe
import matplotlib.pyplot as plt
import pytest

import pysem as ps
from pysem_tests.manual import agrees

REFERENCE = re.findall(r"^::: (\S+)", (Path(__file__).parent.parent / "docs" / "api.md").read_text(), re.MULTILINE)
RESULTS = [name for name in REFERENCE if name.count(".") > 1]  # classes that are returned, and not exported
NOT_BUILT = {ps.Fit, ps.Posterior, *map(pkgutil.resolve_name, RESULTS)}
PROPERTY = property | cached_property

# Whether a short run passes its diagnostics is chance.
pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):pysem.PysemWarning")


def within(name, thing):
    """The thing itself or, of a module, what it exports; and the public methods and properties of any class."""
    if inspect.ismodule(thing):
        for export in thing.__all__:
            yield from within(f"{name}.{export}", getattr(thing, export))
        return
    yield name, thing
    for key, member in inspect.getmembers(thing) if inspect.isclass(thing) else ():
        ours = inspect.isroutine(member) and (getattr(member, "__module__", None) or "").startswith("pysem")
        if not key.startswith("_") and (ours or isinstance(member, PROPERTY)):
            yield f"{name}.{key}", member


def discovered():
    """By name. A member that several classes inherit is there once."""
    roots = [("pysem", ps), *((name, pkgutil.resolve_name(name)) for name in RESULTS)]
    return {name: thing for thing, name in {t: n for root in roots for n, t in within(*root)}.items()}


PUBLIC = discovered()
CALLABLES = [name for name, thing in PUBLIC.items() if not isinstance(thing, PROPERTY)]


def docstring(thing):
    """Its own, since one that a class inherits describes another."""
    return inspect.cleandoc(thing.__doc__ or "")


def arguments(thing):
    if inspect.isclass(thing) and (thing in NOT_BUILT or issubclass(thing, Exception)):
        return []
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [stars.get(p.kind, "") + p.name for p in inspect.signature(thing).parameters.values() if p.name != "self"]


def faults(thing):
    """What is wrong with the docstring of a function, a class or a property."""
    text = docstring(thing)
    if not re.fullmatch(r"\S+( \S+){2,}\.", text.partition("\n\n")[0]):
        yield "It needs a summary: a sentence on one line."
    if isinstance(thing, PROPERTY):
        return
    sections = {part.kind.value: part.value for part in griffe.Docstring(text).parse("numpy", warnings=False)}
    if (named := [entry.name for entry in sections.get("parameters", [])]) != arguments(thing):
        yield f"Parameters has {named}, but the signature has {arguments(thing)}."
    for kind in ("parameters", "returns", "attributes"):
        if not all(entry.description.strip().endswith(".") for entry in sections.get(kind, [])):
            yield f"Each entry of {kind.capitalize()} needs a sentence."
    if inspect.isclass(thing):
        members = {key: getattr(thing, key) for key in dir(thing) if not key.startswith("_")}
        has_values = not all(map(callable, members.values())) or inspect.get_annotations(thing)
        if thing in NOT_BUILT and has_values and "attributes" not in sections:
            yield "It needs Attributes."
    elif (inspect.signature(thing).return_annotation is None) == ("returns" in sections):
        yield "It needs Returns if it returns something, and only then."
    if "examples" not in sections or not doctest.DocTestParser().get_examples(text):
        yield "It needs Examples."


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return agrees(want, got)


def run_examples(name, text, variables):
    """Return the variables that they leave."""
    test, report = doctest.DocTestParser().get_doctest(text, variables, name, None, None), []
    failed = doctest.DocTestRunner(Checker(), verbose=False).run(test, out=report.append, clear_globs=False).failed
    plt.close("all")
    assert not failed, "".join(report)
    return test.globs


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("shared")):
        return run_examples("pysem", docstring(ps), {})


def test_every_kind_of_member_is_found():
    things = list(PUBLIC.values())
    plain = [ps.compare, ps.Model, ps.Model.from_syntax, ps.Data.from_wide, ps.Fit.params, ps.Fit.omega]
    assert all(thing in things for thing in [*plain, ps.plot.Diagram.save, ps.templates.varma, ps.datasets.load])
    assert {"Scores.smoothed", "Study.summary"} <= {".".join(name.split(".")[-2:]) for name in PUBLIC}


def test_the_reference_has_every_export():
    assert {f"pysem.{name}" for name in ps.__all__} <= set(REFERENCE)


def test_docstrings_are_whole():
    assert {name: found for name, thing in PUBLIC.items() if (found := list(faults(thing)))} == {}


def test_a_poor_docstring_is_noticed():
    def poor(a, b) -> int:
        """Poor.

        Parameters
        ----------
        a : int
        """

    assert len(list(faults(poor))) == 5


def test_a_wrong_example_is_noticed():
    run_examples("near", ">>> round(2 / 3, 3)\n0.666", {})
    for wrong in (">>> round(2 / 3, 3)\n0.660", ">>> 1 + 1", ">>> 1 / 0"):
        with pytest.raises(AssertionError, match="Failed example"):
            run_examples("wrong", wrong, {})


def test_examples(shared, tmp_path, monkeypatch):
    """They are one test so that the shared objects are made once, however many workers run the suite."""
    failures = []
    for name in CALLABLES:
        if ".render(" in (text := docstring(PUBLIC[name])) and not shutil.which("dot"):
            continue
        (folder := tmp_path / name).mkdir()
        monkeypatch.chdir(folder)
        try:
            run_examples(name, text, shared)
        except AssertionError as error:
            failures.append(str(error))
    assert not failures, "\n".join(failures)
