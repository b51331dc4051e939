"""The examples of the README and the manual run, page by page. A comment on a print() is part of its output."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


LONG, BRIEF = "chains=3, draws=5000, warmup=1000", "chains=1, draws=30, warmup=10"


def cases():
    """A page with a long run is tried briefly, and in full among the slow tests."""
    for page in filter(code_of, PAGES):
        if LONG in (code := code_of(page)):
            unsettled = pytest.mark.filterwarnings("ignore::pysem.PysemWarning")
            brief = re.sub(r'": \(\d\d, \{', '": (8, {', code.replace(LONG, BRIEF))  # and with few subjects in a group
            yield pytest.param(brief, id=f"{page.name}, briefly", marks=unsettled)
            yield pytest.param(code, id=page.name, marks=[pytest.mark.slow, unsettled])
        else:  # whether a short run passes its diagnostics is chance
            chance = pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):pysem.PysemWarning")
            yield pytest.param(code, id=page.name, marks=chance)


@pytest.mark.parametrize("code", list(cases()))
def test_examples(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (script := tmp_path / "page.py").write_text(code)
    printed = []
    runpy.run_path(str(script), {"print": lambda *values: printed.append(" ".join(map(str, values)))})
    promised = re.findall(r"^print\(.*?(?:  # (.*))?$", code, re.MULTILINE)
    for output, comment in zip(printed, promised, strict=True):
        assert comment in " ".join(output.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([\w/.]+)\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_demo_prints_the_papers_table(capsys):
    runpy.run_path(str(ROOT / "scripts" / "demo.py"))
    assert re.search(r"a +A +0 +0 +0.0753 +0.0455.*936.7202", capsys.readouterr().out, re.DOTALL)
