"""Files as survey platforms and other programs write them."""

import bz2
import datetime
import gzip
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import autoregression, noise
from pysem_tests.oracles.r import rscript

TEXT = "id,y\n1,0.5\n1,-1.25\n2,2\n"
QUALTRICS = [
    ["StartDate", "Duration (in seconds)", "pid", "Q1"],
    ["Start Date", "Duration (in seconds)", "Your id", "How happy,\nright now?"],
    [f'{{"ImportId":"{name}"}}' for name in ("startDate", "duration", "QID2", "QID1")],
    *([f"2024-03-1{i} 09:15:00", 30, 1, i] for i in range(5)),
]


@pytest.fixture
def read(tmp_path):
    def data(content, name="d.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ps.Data(tmp_path / name, **options)

    return data


@pytest.mark.parametrize("form", ["csv", "tsv", "xlsx", "only questions"])
def test_qualtrics(tmp_path, form):
    table, path = pd.DataFrame(QUALTRICS), tmp_path / f"survey.{form}"
    if form == "xlsx":
        table.drop(index=2).to_excel(path, header=False, index=False)
    else:
        how = {"sep": "\t", "encoding": "utf-16"} if form == "tsv" else {}
        table.iloc[:, 2 * (form == "only questions") :].to_csv(path, header=False, index=False, **how)
    data = ps.Data(path)
    assert data.frame.Q1.tolist() == [0, 1, 2, 3, 4]
    assert data.labels["Q1"] == "How happy,\nright now?"


def test_previews_of_a_survey_are_pointed_out(read):
    with pytest.warns(ps.PysemWarning, match=r"previews.*skip=\[2\]"):
        read("DistributionChannel,Q1\npreview,1\nanonymous,2\n")


@pytest.mark.parametrize(
    "text",
    [
        "Participant ID,Condition,Mood\nP01,control,NA\nP01,control,3\nP01,control,4\n",
        "Participant ID,Condition,Mood\nP00,waiting,\nP01,control,3\nP01,control,4\n",
        '"Record ID","Event '
        'Name",Sex,Mood,Complete?\nA01,Baseline,Female,,Complete\nA01,Diary,,3,Complete\nA01,Diary,,4,Complete\n',
        "connectionId;alias;age;Mood\n7;abc;29\n7;abc;;3\n7;abc;;4\n",
        "who,age,Mood,note\n7,29\n7,,3\n7,,4,tired\n",
    ],
)
def test_a_first_row_without_answers_is_data_and_short_rows_end_in_blanks(read, text):
    assert_allclose(read(text).frame.Mood, [np.nan, 3, 4])


def test_a_few_short_rows_among_many_draw_a_warning(read):
    with pytest.warns(ps.PysemWarning, match="Lines 32, 33 .* too few fields"):
        read("a,b,c\n" + "1,2,3\n" * 30 + "1,3\n2,3\n")


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize("last", [True, False])
def test_a_stray_quotation_mark_swallows_no_row(read, separator, last):
    def table(notes):
        rows = [["day", "mood", "note"], *([str(day), str(day % 3), note] for day, note in enumerate(notes))]
        return "".join(separator.join(row if last else [row[0], row[2], row[1]]) + "\n" for row in rows)

    for notes in (
        ["ok", '"so tired', "fine", 'a 27" screen', "ok"],
        ['"so tired', "", "", "", "x"],
        ["", '"two\nlines"', "", "", ""],
    ):
        assert read(table(notes)).frame.mood.tolist() == [0, 1, 2, 0, 1]
    with pytest.warns(ps.PysemWarning, match="quotation mark in line 3"):
        assert len(read(table(["ok", '"so tired', "fine", 'it is 27"', "ok"])).frame) == 5


def test_totals_under_the_data(read):
    frame = pd.DataFrame({"id": range(1, 41), "x": np.arange(40) % 7 + 1, "y": np.arange(40) % 4 + 0.5})
    text, sums, means = (
        frame.to_csv(index=False),
        "{},{}\n".format(*frame.sum()[1:]),
        "{:.2f},{:.2f}\n".format(*frame.mean()[1:]),
    )
    for lines in ("Total," + sums, "\nMean," + means + "SD,2,1.1\n"):
        with pytest.warns(ps.PysemWarning, match="totals or means of the rows above, and was left out"):
            pd.testing.assert_frame_equal(read(text + lines).frame, frame)
    for lines in ("," + sums, "," + means, "Total,3,1\n"):
        with pytest.warns(ps.PysemWarning, match=r"counts as data.*skip=\[42\]"):
            assert len(read(text + lines).frame) == 41


@pytest.mark.parametrize(
    "codes", [[98, 99], [97, 98, 99], [-99, -98], [998, 999], [-9, -8, -7], [77, 88], [99, 999], [-(2**31)]]
)
def test_undeclared_codes_draw_a_warning_together(codes):
    frame = pd.DataFrame({"y": np.append(np.resize([1.0, 2, 3, 4, 5], 60), np.resize(codes, 6))})
    with pytest.warns(ps.PysemWarning, match=rf"missing=\[{', '.join(map(str, sorted(codes)))}\]"):
        autoregression(frame).minus2ll()


@pytest.mark.parametrize("values", [range(100), range(90, 102), range(55, 100), range(-9, 10), [*range(20), 92]])
def test_ordinary_numbers_are_not_taken_for_codes(values):
    assert np.isfinite(
        autoregression(pd.DataFrame({"y": np.resize(values, 110 if len(values) != 21 else 21) * 1.0})).minus2ll()
    )


def test_group_codes_may_mix_numbers_and_text(tmp_path):
    frame = noise(40, ["x", "y"], form=np.repeat(["1", "2", "3a", "3b"], 10))
    frame.to_csv(tmp_path / "d.csv", index=False)
    fits = [ps.Model.from_syntax("y ~ x", source, group="form").fit() for source in (tmp_path / "d.csv", frame)]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)


def test_only_the_models_own_columns_can_show_the_decimal_mark(read):
    data = read("a;b;c\n1,250;0,5;1\n2,500;1,5;2\n3,125;0,25;4\n")
    assert_allclose(ps.Model.from_syntax("a ~~ b", data).fit().params["a~1"], np.mean([1.25, 2.5, 3.125]), rtol=1e-6)
    with pytest.raises(ps.DataError, match="'1,250' in line 2.*decimal="):
        ps.Model.from_syntax("a ~~ c", data).fit()
    with pytest.warns(ps.PysemWarning, match="read with a decimal point"):
        ps.Model.from_syntax("y ~ 1", read("y\tb\n1.250\t0,5\n2.500\t1,5\n")).minus2ll()


@pytest.mark.parametrize(("suffix", "pack"), [(".gz", gzip.compress), (".bz2", bz2.compress), (".xz", lzma.compress)])
def test_compressed_text(read, suffix, pack):
    pd.testing.assert_frame_equal(read(pack(TEXT.encode()), "d.csv" + suffix).frame, read(TEXT).frame)
    with pytest.raises(ps.DataError, match="may be damaged"):
        read(pack(TEXT.encode())[:-12], "d.csv" + suffix)


def test_a_zip_archive(read, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "export.zip", "w") as archive:
        for name in ("../study/d.csv", "__MACOSX/._d.csv", "README.txt"):
            archive.writestr(name, TEXT)
    pd.testing.assert_frame_equal(ps.Data(path).frame, read(TEXT).frame)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", "z\n1\n")
    with pytest.raises(ps.DataError, match="'other.csv' as `table`"):
        ps.Data(path)
    assert list(ps.Data(path, table="other.csv").frame) == ["z"]


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_arrow_files_equal_the_frame(tmp_path, kind):
    frame = noise(6, when=pd.date_range("2024-03-29 09:00", periods=6, tz="Europe/Berlin"), tags=[[1], [], [2, 3]] * 2)
    getattr(frame.set_index("when") if kind == "parquet" else frame, f"to_{kind}")(path := tmp_path / f"d.{kind}")
    model = autoregression(path, time="when", step="1D")
    assert model.minus2ll() == autoregression(frame[["y"]]).minus2ll()
    model.save(tmp_path / "model.pysem")
    with pytest.raises(ps.DataError, match="'tags'.*not one number"):
        ps.Model.from_syntax("tags ~ 1", path).fit()


@pytest.mark.parametrize("kind", ["TIME8", "DTIME11", "[h]:mm:ss", "h:mm"])
def test_durations_keep_their_days(tmp_path, kind):
    frame = noise(8, hours=[1.5, 9, 20, 26, 31.25, 47, 49, 101])
    if "TIME" in kind:
        pyreadstat.write_sav(
            frame.assign(t=frame.hours * 3600), str(path := tmp_path / "d.sav"), variable_format={"t": kind}
        )
    else:
        book = openpyxl.Workbook()
        book.active.append(["t", "y"])
        for row, (y, hours) in enumerate(frame[["y", "hours"]].to_numpy(), 2):
            book.active.append([hours / 24, y])
            book.active.cell(row, 1).number_format = kind
        book.save(path := tmp_path / "d.xlsx")
    assert_allclose(
        autoregression(path, True, time="t", step="1h").minus2ll(), autoregression(frame, True, time="hours").minus2ll()
    )


def test_an_unreadable_column_of_spss_spoils_no_other(tmp_path):
    frame = noise(3, day=[1e10, 1e17, 1e10])
    pyreadstat.write_sav(frame, str(tmp_path / "d.sav"), variable_format={"day": "DATE11"})
    assert ps.Data(tmp_path / "d.sav").frame.y.tolist() == frame.y.tolist()


def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path):
    days = [datetime.datetime(2024, 11, 3), datetime.datetime(2024, 12, 3), "13/03/2024", "14/03/2024"]
    pd.DataFrame({"day": days, "y": range(4)}).to_excel(tmp_path / "d.xlsx", index=False)
    with pytest.raises(ps.DataError, match="swapped some days and months"):
        ps.Data(tmp_path / "d.xlsx", time="day")


R_COLUMNS = {
    'structure(c(1L, NA, 3L), labels=c(low=1L), class=c("haven_labelled", "vctrs_vctr", "integer"))': [1, None, 3],
    'structure(c(1, 99, 3), na_values=99, class=c("haven_labelled_spss", "haven_labelled"))': [1, None, 3],
    'structure(c("a", NA, "b"), labels=c(A="a"), class=c("haven_labelled", "character"))': ["a", None, "b"],
    'structure(c(19793L, NA, 19794L), class=c("IDate", "Date"))': ["2024-03-11", None, "2024-03-12"],
    'structure(c(0L, NA, 60L), class=c("POSIXct", "POSIXt"), tzone="UTC")': [
        "1970-01-01 00:00:00+00:00",
        None,
        "1970-01-01 00:01:00+00:00",
    ],
    'as.POSIXlt(c("2024-03-30 09:00", NA, "2024-03-31 09:00"), tz="Europe/Berlin")': [
        "2024-03-30 09:00:00+01:00",
        None,
        "2024-03-31 09:00:00+02:00",
    ],
    'structure(readBin(writeBin(c(1L, 0L, 0L, NA, 1L, 4194304L), raw()), "double", 3), class="integer64")': [
        1,
        None,
        2**54 + 1,
    ],
    'addNA(factor(c("a", NA, "b")))': ["a", None, "b"],
    "c(TRUE, NA, FALSE)": [True, None, False],
    "list(1, 2:3, NULL)": [None] * 3,
    "c(1i, 2i, 3i)": [None] * 3,
}


def test_each_kind_of_r_column(tmp_path):
    code = "".join(f"d[['x{i}']] <- {column};" for i, column in enumerate(R_COLUMNS))
    groups = 'structure(list(id=1, .rows=structure(list(1:3), class=c("vctrs_list_of", "list"))),'
    groups += 'row.names=1L, class="data.frame")'
    ending = "d$inner <- data.frame(a=4:6);"
    ending += f'saveRDS(structure(d, groups={groups}, class=c("grouped_df", "data.frame")), "d.rds")'
    rscript("-e", f"d <- data.frame(y=c(1, 3, 2)); {code} {ending}", cwd=tmp_path)
    frame = ps.Data(tmp_path / "d.rds").frame
    assert frame[["y", "inner.a"]].to_numpy().tolist() == [[1, 4], [3, 5], [2, 6]]
    for i, wanted in enumerate(R_COLUMNS.values()):
        column = frame[f"x{i}"].astype(str) if frame[f"x{i}"].dtype.kind == "M" else frame[f"x{i}"]
        assert [None if gone else x for x, gone in zip(column, frame[f"x{i}"].isna(), strict=True)] == wanted


def test_nested_r_frames_are_unnested(tmp_path):
    code = "d <- data.frame(id=1:2); d$data <- list(data.frame(t=1:2, y=c(5, 6)), data.frame(t=1L, y=7));"
    code += "saveRDS(d, 'd.rds')"
    rscript("-e", code, cwd=tmp_path)
    assert ps.Data(tmp_path / "d.rds").frame.to_dict("list") == {"id": [1, 1, 2], "t": [1, 2, 1], "y": [5, 6, 7]}


def test_rs_local_times_stay_daily_across_a_clock_change(tmp_path):
    code = 'Sys.setenv(TZ="Europe/Berlin");'
    code += 'saveRDS(data.frame(t=as.POSIXct(paste0("2024-03-", 28:31, " 09:00")), y=c(1, 3, 2, 5)), "d.rds")'
    rscript("-e", code, cwd=tmp_path)
    want = autoregression(pd.DataFrame({"y": [1.0, 3, 2, 5]})).minus2ll()
    assert autoregression(tmp_path / "d.rds", time="t", step="1D").minus2ll() == want


def test_a_sheet_of_notes_is_passed_over_but_one_of_numbers_is_not(tmp_path):
    frame, path = pd.DataFrame({"day": [1, 2], "y": [0.5, 1.5]}), tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Exported for the mood study"]}).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Data", index=False)
    assert ps.Data(path).frame.equals(frame)
    with pd.ExcelWriter(path, mode="a") as book:
        frame.to_excel(book, sheet_name="Wave 2", index=False)
    with pytest.raises(ps.DataError, match="one of 'Data', 'Wave 2' as `table`"):
        ps.Data(path)
