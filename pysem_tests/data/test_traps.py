"""Files that read without an error, but not as their owners meant."""

import numpy as np
import pandas as pd
import pytest

import pysem as ps
from pysem.cli.main import main
from pysem_tests.oracles.r import rscript


def test_days_with_a_short_year_first_are_not_read_as_years(tmp_path):
    (path := tmp_path / "d.csv").write_text("day,y\n" + "".join(f"24-03-{10 + t},{t % 3}\n" for t in range(8)))
    with pytest.raises(ps.DataError, match="the year may come first"):
        ps.Model.from_syntax("d(y) ~ y", path, time="day").fit()
    path.write_text("day,y\n" + "".join(f"{13 + t}-03-24,{t % 3}\n" for t in range(8)))
    assert ps.Data(path, time="day").frame.day[1] == "2024-03-14"


def test_a_code_in_single_precision_draws_the_warning():
    frame = pd.DataFrame({"y": np.append(np.arange(30.0), -99.9).astype(np.float32)})
    with pytest.warns(ps.PysemWarning, match="-99.9"):
        ps.Model.from_syntax("y ~~ y", frame).fit()


def test_means_under_the_data_draw_a_warning(tmp_path):
    (path := tmp_path / "d.csv").write_text("id,a,b\n1,3,4\n2,4,5\n3,5,9\n,,\n,4,6\n")
    with pytest.warns(ps.PysemWarning, match=r"skip=\[6\]"):
        ps.Data(path)
    assert ps.Data(path, skip=[6]).frame.a.count() == ps.Data(path, skip=np.array([6, 7])).frame.a.count() == 3


def test_a_workspace_may_hold_scaled_columns_functions_and_models(tmp_path):
    code = "d <- data.frame(a=c(1,2,4), b=c(2,4,6)); m <- lm(a~b, d); d$z <- scale(d$b); f <- function(x) x"
    rscript("-e", f"{code}; save(m, f, d, file='w.RData')", cwd=tmp_path)
    assert ps.Data(tmp_path / "w.RData").frame.to_dict("list") == {"a": [1, 2, 4], "b": [2, 4, 6], "z": [-1, 0, 1]}


def test_wide_times_are_not_text():
    with pytest.raises(ps.DataError, match="numbers or dates"):
        ps.Data.from_wide(pd.DataFrame({"pre": [1], "post": [2]}), {"m": ["pre", "post"]}, times=["pre", "post"])


def test_a_simulated_file_holds_no_real_answers(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40, 3)), columns=["y", "x", "secret"]).assign(day=range(40))
    ps.Model.from_syntax("y ~ lag(y) + x", frame, time="day", inputs=["x"]).fit().save(tmp_path / "f.pysem")
    assert main(["simulate", str(tmp_path / "f.pysem"), "--output", str(tmp_path / "new.csv")]) == 0
    assert set(pd.read_csv(tmp_path / "new.csv")) == {"y", "x", "day"}
