from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pysem as ps
from pysem_tests.examples import autoregression, noise

TEXT = "id,y\n1,0.5\n1,\n1,-1.25\n2,2\n2,0.1\n"


def minus2ll(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return autoregression(path, **options).minus2ll()


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace(",", ";").replace(".", ","),
        "sep=|\n" + TEXT.replace(",", "|"),
        TEXT.replace(",", "\t").replace("-", "\u2212"),
        TEXT.replace("1,\n", "1,.\n").replace(",", "   "),
        "Study 1, first wave\n\n" + TEXT,
        "Study 1,\n,\n" + TEXT + ",\n",
        TEXT.replace("id,y", " ID , Y "),
        TEXT.replace("\n", ",\n"),
        TEXT.replace("\n2,2", "\n\n2,2"),
        TEXT.replace("1,\n", "1,#N/A\n"),
        '"id" "y"\n"1" 1 0.5\n"2" 1 NA\n"3" 1 -1.25\n"4" 2 2\n"5" 2 0.1\n',
        TEXT.replace("\n", "\r\n"),
        "\n" + TEXT + "\n\n",
        TEXT.replace(",", " , "),
        TEXT.replace("1,\n", "1,NA\n"),
        TEXT.replace("\n1,", "\n1.1,").replace("\n2,", "\n1.10,"),
    ],
)
def test_files_equal_the_frame(tmp_path, content):
    frame = noise(5).assign(y=[0.5, np.nan, -1.25, 2, 0.1], id=[1, 1, 1, 2, 2])
    assert minus2ll(tmp_path, content, subject="id") == autoregression(frame, subject="id").minus2ll()


def test_a_blank_line_never_silently_adds_or_removes_an_occasion(tmp_path):
    for text, options in (("y\n1\n\n2\n", {}), ("id,y\n1,1\n\n1,2\n", {"subject": "id"})):
        with pytest.raises(ps.DataError, match="Line 3 .* is blank.*blank_lines="):
            minus2ll(tmp_path, text, **options)
        assert minus2ll(tmp_path, text, blank_lines="missing", **options) == minus2ll(tmp_path, 'y\n1\n""\n2\n')
        assert minus2ll(tmp_path, text, blank_lines="skip", **options) == minus2ll(tmp_path, "y\n1\n2\n")
    assert minus2ll(tmp_path, "y\n1\n.\n2\n") != minus2ll(tmp_path, "y\n1\n2\n")
    (tmp_path / "sem.csv").write_text("x,y\n1,2\n\n2,1\n3,5\n")  # independent rows have no occasions
    assert "Rows with data (BIC's n) 3" in " ".join(
        ps.Model.from_syntax("y ~ 1", tmp_path / "sem.csv").fit().summary().split()
    )


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        (TEXT.replace("0.5", "0,5"), "Line 2 .* has 3 fields", None),
        (TEXT + "Source: our study\n", r"Line 7 .* skip=\[7\]", {"skip": [7]}),
        (TEXT.replace("id,y\n", "id,y\n,mg\n"), "'mg' in line 2", {"skip": [2]}),
        (TEXT.replace("id,y\n", ""), "names its columns.*names=", {"names": ["id", "y"]}),
        (TEXT.replace("1,\n", "1,refused\n"), "'refused' in line 3", {"missing": ["refused"]}),
        (TEXT.replace("0.5", '"0,5"'), "lacks the decimal mark", None),
        (TEXT.replace("0.5", '"0.5'), "quotation mark", None),
        (TEXT.replace("id", "y"), "more than one column", None),
        (bytes(range(256)), "not text|not a text", None),
        ("", "empty", None),
        ("id,y\n", "no rows", None),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, content, message, option):
    with pytest.raises(ps.DataError, match=message):
        minus2ll(tmp_path, content)
    if option:
        assert minus2ll(tmp_path, content, **option) == minus2ll(tmp_path, TEXT)


def read(tmp_path, text, **options):
    (path := tmp_path / "data.txt").write_text(text, encoding="utf-8")
    return ps.Data(path, **options)


def test_an_ambiguous_number_or_date_names_its_option_once_it_is_used(tmp_path):
    text = "day\ty\tz\n03/04/2024\t1,234\t1\n04/04/2024\t2,500\t3\n"
    assert np.isfinite(ps.Model.from_syntax("z ~ 1", read(tmp_path, text)).minus2ll())
    with pytest.raises(ps.DataError, match="'1,234' in line 2.*decimal="):
        minus2ll(tmp_path, text)
    with pytest.raises(ps.DataError, match="'03/04/2024' in line 2.*dayfirst="):
        read(tmp_path, text, time="day")
    assert read(tmp_path, text, decimal=",", dayfirst=True).frame.iloc[0].tolist() == ["2024-04-03", 1.234, 1]
    assert read(tmp_path, text, decimal=".", dayfirst=False).frame.iloc[0].tolist() == ["2024-03-04", 1234, 1]
    assert read(tmp_path, text + "13/04/2024\t0,5\t1\n").frame.iloc[0].tolist() == ["2024-04-03", 1.234, 1]


@pytest.mark.parametrize(
    "written",
    [
        "2024/3/14 18:30",
        "14.03.2024 18:30",
        "3/14/24 6:30 PM",
        "14 Mar 2024 18:30:00",
        "March 14, 2024 6:30pm",
        "14-Mar-24 18:30",
    ],
)
def test_the_usual_spellings_of_dates(tmp_path, written):
    assert read(tmp_path, f"when;y\n{written};1\n", time="when").frame["when"][0] == "2024-03-14 18:30:00"


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(ps.PysemWarning, match="Windows-1252.*'né'"):
        assert minus2ll(tmp_path, TEXT.replace("id", "né").encode("latin-1"), subject="né") == minus2ll(
            tmp_path, TEXT, subject="id"
        )


def test_a_headerless_mplus_file_may_wrap_its_rows(tmp_path):
    data = read(tmp_path, " 1  0.5\n  .25\n 2 *\n -1.0D+00\n", names=["id", "a", "b"])
    np.testing.assert_array_equal(data.frame, [[1, 0.5, 0.25], [2, np.nan, -1]])


@pytest.fixture
def diary():
    days = pd.date_range("2024-03-01", periods=3)
    return pd.DataFrame({"id": [1, 1, 1, 2, 2], "day": [*days, *days[:2]], "y": [0.5, np.nan, -1.25, 2, 0.1]})


@pytest.mark.parametrize("suffix", ["sav", "dta", "xlsx", "rds", "RData"])
def test_other_programs_files_equal_the_frame(tmp_path, diary, suffix):
    path, coded = tmp_path / f"diary.{suffix}", diary.fillna(-99).rename(columns=str.upper)
    if suffix == "sav":
        about = {
            "column_labels": {"Y": "Mood"},
            "variable_value_labels": {"ID": {1: "Ann"}},
            "missing_ranges": {"Y": [-99]},
        }
        pyreadstat.write_sav(coded, str(path), **about)
        assert (ps.Data(path).labels, ps.Data(path).value_labels) == ({"Y": "Mood"}, {"ID": {1: "Ann"}})
    elif suffix == "dta":
        diary.fillna(12345.0).to_stata(path, write_index=False, convert_dates={"day": "td"})
        path.write_bytes(
            path.read_bytes().replace(np.float64(12345).tobytes(), bytes.fromhex("000000000001e07f"))
        )  # .a
    elif suffix == "xlsx":
        with pd.ExcelWriter(path) as book:
            diary.to_excel(book, sheet_name="diary", index=False, startrow=2, startcol=1)
            book.sheets["diary"]["B1"] = "Our study"
    else:
        path = Path(__file__).with_name(f"diary.{suffix}")  # by R 4.2, with a Date column
    options = {"subject": "id", "time": "day", "step": "1D"}
    assert autoregression(path, **options).minus2ll() == autoregression(diary, **options).minus2ll()
    (broken := tmp_path / f"broken.{suffix}").write_bytes(path.read_bytes()[:120])
    with pytest.raises(ps.DataError, match="may be damaged"):
        ps.Data(broken)


def test_a_workbook_of_several_sheets_asks_which(tmp_path, diary):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        diary.to_excel(book, sheet_name="first", index=False)
        diary[:2].to_excel(book, sheet_name="second", index=False)
    with pytest.raises(ps.DataError, match="'first', 'second' as `table`"):
        ps.Data(path)
    assert len(ps.Data(path, table="second").frame) == 2


def test_wide_data_become_long():
    wide = pd.DataFrame({"age": [30, 40], "y_10": [3.0, 6], "Y_1": [1, 4], "y_2": [2, np.nan], "x1": [7, 8]})
    long = ps.Data.from_wide(wide, ["y", "x"]).frame
    np.testing.assert_array_equal(
        long[["id", "time", "age", "y", "x"]][2:5],
        [[1, 10, 30, 3, np.nan], [2, 1, 40, 4, 8], [2, 2, 40, np.nan, np.nan]],
    )
    listed = ps.Data.from_wide(wide, {"y": ["Y_1", "y_2", "y_10"], "x": ["x1", None, None]}, times=[1, 2, 10])
    pd.testing.assert_frame_equal(listed.frame, long)
    with pytest.raises(ps.DataError, match="'mood' needs columns such as mood1"):
        ps.Data.from_wide(wide, ["mood"])


@pytest.mark.parametrize("code", [-999, -99, 999])
def test_an_undeclared_code_draws_a_warning(code):
    frame = noise(40).assign(y=lambda table: table["y"].mask(table.index % 9 == 0, code))
    with pytest.warns(ps.PysemWarning, match=rf"'y' is {code} in 5 rows.*missing=\[{code}\]"):
        autoregression(frame).minus2ll()
    assert np.isfinite(autoregression(frame, missing=[code]).minus2ll())
    assert np.isfinite(autoregression(frame.assign(y=np.linspace(code, 0, 40))).minus2ll())


def test_no_such_file(tmp_path):
    with pytest.raises(ps.DataError, match="Cannot read"):
        ps.Data(tmp_path / "absent.csv")


def test_a_blank_line_is_harmless_where_times_place_the_rows(tmp_path):
    assert minus2ll(tmp_path, "t,y\n1,1\n\n2,2\n", time="t") == minus2ll(tmp_path, "y\n1\n2\n")


@pytest.mark.parametrize("other", ["Zo\u00eb", "zo\u00eb.", "zoe\u0308"])
def test_an_id_spelt_in_two_ways_is_warned_of(tmp_path, other):
    with pytest.warns(ps.PysemWarning, match="count as two subjects"):
        minus2ll(tmp_path, f"id,y\nzo\u00eb,1\n{other},2\n", subject="id")
