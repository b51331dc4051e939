"""The examples of the README and the manual run, page by page, and print what the page shows."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pysem.bayes.posterior.diagnostics import effective_size
from pysem_tests.manual import agrees, code_of, differences, resized, run

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


# The pages with a long run, and the sizes that replace theirs. scripts/sampling_study.py runs them as they stand.
FEW_DRAWS = {"chains": 1, "draws": 30, "warmup": 10}
BRIEF = {"ctsem.md": FEW_DRAWS, "two_groups.md": FEW_DRAWS | {"n_healthy": 8, "n_depressed": 8}}
SLOW = "classes.md", "regimes.md"
UNSETTLED = pytest.mark.filterwarnings("ignore::pysem.PysemWarning")


def run_page(page, folder, **sizes):
    """Check what the page prints, unless it runs at other sizes, and return its variables."""
    variables, printed = run(page, folder, **sizes)
    for block, output in () if sizes else differences(page, printed):
        pytest.fail(f"{page.name}:\n{block[0]}\nprints\n{output}")
    return variables


def cases():
    for name, sizes in BRIEF.items():
        yield pytest.param(ROOT / "docs" / name, sizes, id=f"{name}, briefly", marks=UNSETTLED)
    for page in filter(code_of, PAGES):
        if page.name not in BRIEF:  # whether a short run passes its diagnostics is chance
            chance = pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):pysem.PysemWarning")
            yield pytest.param(page, {}, id=page.name, marks=[chance, *[pytest.mark.slow] * (page.name in SLOW)])


@pytest.mark.parametrize(("page", "sizes"), list(cases()))
def test_examples(page, sizes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page, tmp_path, **sizes)


def test_an_output_that_differs_is_noticed():
    printed = "chi2  85.306\ndf 24\np <.001\nx1 1.0e-03"
    assert agrees("chi2 85.307\n...\nx1 1.1e-03", printed) and agrees("...\ndf 24\n...", printed)
    for wrong in (
        "chi2 85.309\n...",
        "...\ndf 25\n...",
        "chi2 85.306",
        "...\nx2 1.0e-03",
        "...\ndf 24\nchi2 85.306\n...",
    ):
        assert not agrees(wrong, printed)
    assert agrees("chi2 80.0\n...", printed, random=True) and not agrees("chi2 70.0\n...", printed, random=True)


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
