"""The examples of the README and the manual run, page by page. A comment on a print() is part of its output."""

import ast
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pysem.bayes.posterior.diagnostics import effective_size

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


# The pages with a long run, and the sizes that replace theirs. scripts/sampling_study.py runs them as they stand.
FEW_DRAWS = {"chains": 1, "draws": 30, "warmup": 10}
BRIEF = {"ctsem.md": FEW_DRAWS, "two_groups.md": FEW_DRAWS | {"n_healthy": 8, "n_depressed": 8}}
UNSETTLED = pytest.mark.filterwarnings("ignore::pysem.PysemWarning")


def resized(code, sizes):
    """With other values for some names, each of which the code must set once: as a variable or a keyword argument."""
    tree, places = ast.parse(code), {name: [] for name in sizes}
    for node in ast.walk(tree):
        name = ast.unparse(node.targets[0]) if isinstance(node, ast.Assign) else None
        places.get(node.arg if isinstance(node, ast.keyword) else name, []).append(node)
    for name, nodes in places.items():
        assert len(nodes) == 1, f"The page sets {name} {len(nodes)} times, but must do so once for it to be replaced."
        nodes[0].value = ast.Constant(sizes[name])
    return ast.unparse(tree)


def run_page(page, folder, **sizes):
    """Check what the page prints, and return its variables."""
    code, printed = code_of(page), []
    (script := folder / "page.py").write_text(resized(code, sizes) if sizes else code)
    variables = runpy.run_path(str(script), {"print": lambda *values: printed.append(" ".join(map(str, values)))})
    promised = re.findall(r"^print\(.*?(?:  # (.*))?$", code, re.MULTILINE)
    for output, comment in zip(printed, promised, strict=True):
        assert comment in " ".join(output.split())
    return variables


def cases():
    for name, sizes in BRIEF.items():
        yield pytest.param(ROOT / "docs" / name, sizes, id=f"{name}, briefly", marks=UNSETTLED)
    for page in filter(code_of, PAGES):
        if page.name not in BRIEF:  # whether a short run passes its diagnostics is chance
            chance = pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):pysem.PysemWarning")
            yield pytest.param(page, {}, id=page.name, marks=chance)


@pytest.mark.parametrize(("page", "sizes"), list(cases()))
def test_examples(page, sizes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page, tmp_path, **sizes)


def test_a_size_must_be_set_once_to_be_replaced():
    assert resized("n = 66\nrun(n, draws=5000)", {"n": 8, "draws": 30}) == "n = 8\nrun(n, draws=30)"
    for code, times in (("run(66)", 0), ("n = 66\nrun(n=n)", 2)):
        with pytest.raises(AssertionError, match=f"sets n {times} times"):
            resized(code, {"n": 8})


def check_two_groups(folder, **sizes):
    """The page's true values are found again, and the figures in its text hold within 4.5 Monte Carlo errors."""
    page = run_page(ROOT / "docs" / "two_groups.md", folder, **sizes)
    healthy, depressed = page["healthy"], page["depressed"]
    for group, posterior in page["posteriors"].items():
        truth, table = pd.Series(page["common"] | page["groups"][group][1]), posterior.summary()
        z = ((table["mean"] - truth) / table["sd"]).abs()
        assert z[~z.index.str.startswith("sd_phi")].max(skipna=False) < 5, z.nlargest(3)  # those mix too slowly
    for label, found, factor in (
        ("mu1", depressed.bayes_factor("mu1 > other.mu1", other=healthy), 40),
        ("mu2", depressed.bayes_factor("mu2 > other.mu2", other=healthy), None),
        ("delta2", depressed.bayes_factor("delta2 > 0"), 15),
    ):
        ess = min(own.summary().loc[label, "ess_bulk"] for own in (healthy, depressed))
        share = found["posterior_probability"]
        assert ess > 100 and found["prior_probability"] == pytest.approx(0.5, abs=0.01), label
        if factor is None:  # in the thousands, so a handful of draws at most are against it
            assert share > 0.999 - 5 / ess, label
        else:
            expected = factor / (1 + factor)
            assert abs(share - expected) < 0.003 + 4.5 * np.sqrt(expected * (1 - expected) / ess), label
    gap = page["left"]["depressed"] - page["left"]["healthy"]
    error = 2.67 * gap.std() / np.sqrt(effective_size(gap[None]))  # of a normal sample's 2.5% quantile
    assert np.abs(np.quantile(gap, [0.025, 0.975]) - [1.0, 2.4]).max() < 0.05 + 4.5 * error < 1


@pytest.mark.slow
@UNSETTLED
def test_two_groups_give_the_pages_figures(tmp_path):
    check_two_groups(tmp_path, chains=1, draws=800, warmup=200)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([\w/.]+)\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_demo_prints_the_papers_table(capsys):
    runpy.run_path(str(ROOT / "scripts" / "demo.py"))
    assert re.search(r"a +A +0 +0 +0.0753 +0.0455.*936.7202", capsys.readouterr().out, re.DOTALL)
