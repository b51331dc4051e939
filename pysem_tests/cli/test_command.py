import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import pysem as ps
from pysem.cli.main import main
from pysem_tests.storage.examples import diary

DATA = ["diary.csv", "--subject", "id"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    diary().to_csv("diary.csv", index=False, sep=";", decimal=",")
    for name, text in {
        "lag": "y ~ a*lag(y)",
        "none": "y ~ 0*lag(y)",
        "bad": "y ~ + x",
        "loose": "f =~ y\ny ~~ NA*y",
    }.items():
        (tmp_path / f"{name}.txt").write_text(text)


def test_fit_saves_reports_and_simulates(capsys):
    assert main(["fit", "lag.txt", *DATA, "--format", "json", "--save", "fit.pysem", "--report", "fit.html"]) == 0
    found, fit = json.loads(capsys.readouterr().out), ps.Model.from_syntax("y ~ a*lag(y)", diary(), subject="id").fit()
    assert found["minus2ll"] == pytest.approx(fit.minus2ll) and found["estimates"]["a"]["se"] == pytest.approx(
        fit.se()["a"]
    )
    assert main(["simulate", "fit.pysem", "-n", "5", "--subjects", "3", "--seed", "1", "-o", "new.csv"]) == 0
    assert pd.read_csv("new.csv")["y"].tolist() == pytest.approx(fit.simulate(5, subjects=3, seed=1)["y"].tolist())


def test_the_options_of_a_text_and_its_estimator(capsys):
    frame = ps.datasets.load("demo_one_factor").assign(w=[1, 2] * 250)
    frame.to_csv("items.csv", index=False)
    Path("f.txt").write_text(text := "f =~ x1 + x2 + x3 + x4\nf ~ x5")
    for flags, options, data, estimator in [
        (["--estimator", "mlm", "--fixed-x"], {"fixed_x": True}, frame, "mlm"),
        (["--weights", "w", "--defaults", "cfa"], {"defaults": "cfa"}, ps.Data(frame, weights="w"), None),
    ]:
        assert main(["fit", "f.txt", "items.csv", *flags, "--format", "json"]) == 0
        found = json.loads(capsys.readouterr().out)["estimates"]
        fit = ps.Model.from_syntax(text, data, **options).fit(estimator=estimator)
        assert {name: row["se"] for name, row in found.items()} == pytest.approx(fit.se().to_dict())


def test_compare_and_sample(capsys):
    assert main(["compare", "lag.txt", "none.txt", *DATA, "--format", "json"]) == 0
    first, second = json.loads(capsys.readouterr().out)["models"]
    assert second["chi2"] == pytest.approx(second["minus2ll"] - first["minus2ll"]) and first["chi2"] is None
    assert main(["sample", "lag.txt", *DATA, "--method", "inla", "--prior", "y ~ 1", "normal(3, 1)"]) == 0
    assert "normal(3, 1)" in capsys.readouterr().out
    assert (
        main(["sample", "lag.txt", *DATA, "--method", "gibbs", "--draws", "20", "--warmup", "5", "--format", "json"])
        == 0
    )
    assert any("ESS" in text for text in json.loads(capsys.readouterr().out)["warnings"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "bad.txt", *DATA], "Line 1, column 5"),
        (["fit", "absent.txt", *DATA], "Cannot read the file"),
        (["fit", "lag.txt"], "has no data"),
        (["fit", "lag.txt", *DATA, "--time", "day"], "--step"),
        (["fit", "lag.txt", *DATA, "--save", "diary.csv"], "a file that this command uses"),
        (["compare", "lag.txt", *DATA], "two models or more"),
    ],
)
def test_an_error_is_one_message(capsys, arguments, message):
    assert main(arguments) == 1
    out, error = capsys.readouterr()
    assert not out and error.startswith("pysem: error: ") and message in error


def test_a_fit_that_does_not_converge_has_a_status_of_its_own():
    run = subprocess.run(
        [sys.executable, "-m", "pysem", "fit", "loose.txt", "diary.csv"], capture_output=True, text=True
    )
    assert run.returncode == 3 and "Not converged" in run.stdout and "Traceback" not in run.stderr
