"""The two rules of reading a file."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import pysem as ps
from pysem.data.table import Table

MANY = settings(
    max_examples=300, deadline=None, phases=[Phase.generate], derandomize=True, suppress_health_check=list(HealthCheck)
)
N = 8
USED = {
    "id": [f"P{i // 4}" for i in range(N)],
    "Zo\u00eb's rt": [f"{1 + i / 4:.3f}" for i in range(N)],
    "mood": ["", *map(str, range(1, N))],
    "day": [f"{10 + i}/03/2024" for i in range(N)],
}
ODD = [
    "1,2",
    "3,5",
    "1.234,5",
    "1;2;3",
    "a|b",
    "a\tb",
    '"',
    '27" screen',
    "two\nlines",
    "03/14/2024",
    "NA",
    "",
    "\0",
    "\udce9",
]
FIELDS = st.sampled_from(ODD) | st.text(max_size=8) | st.integers().map(str)
JUNK = st.lists(FIELDS, min_size=N, max_size=N) | FIELDS.map(lambda field: [field] * N)
NAMES = st.sampled_from(["note", "my notes", "2019", "", "a;b", "Q1, Q2", "#", "StartDate"])


def written(path, columns, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(zip(*([name, *fields] for name, fields in columns), strict=True))
    path.write_bytes(text.getvalue().encode("utf-8", "surrogateescape"))
    return path


@MANY
@given(st.lists(st.tuples(NAMES, JUNK, st.integers(0, 4)), min_size=1, max_size=2), st.sampled_from(",;\t"))
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_an_unused_column_changes_no_other(tmp_path, junk, separator):
    columns = list(USED.items())
    alone = ps.Data(written(tmp_path / "d.csv", columns, separator))
    for name, fields, position in junk:
        columns.insert(position, (name, fields))
    beside = ps.Data(written(tmp_path / "d.csv", columns, separator))
    pd.testing.assert_frame_equal(beside.frame[list(USED)], alone.frame)
    assert beside._sheet.doubts.keys() & USED.keys() == alone._sheet.doubts.keys()


def test_a_very_long_note_is_no_obstacle(tmp_path):
    columns = [*USED.items(), ("note", ["line\n" * 50_000, *[""] * (N - 1)])]
    assert len(ps.Data(written(tmp_path / "d.csv", columns, ",")).frame) == N


NUMBERS = {
    "ratings": (
        lambda x: f"{x:.0f}",
        ["TRUE", "3e1", "2d1", "1,500", "1 500", "3 kg", "<5", "1-3", "2024-03-01", "3..5", "4?"],
    ),
    "points": (lambda x: f"{x:.2f}", ["3,25", "3,250", "1.234,5", "false", "3.2.5", "12%", "1 May 2024"]),
    "commas": (lambda x: f"{x:.2f}".replace(".", ","), ["3.25", "3.250", "1,234.5", "1,2,3"]),
    "milliseconds": (lambda x: f"{100 * x:.0f}", ["1.250", "1,250"]),
}
TIMES = {
    "%d/%m/%Y": ["03/28/2024", "45000", "31/02/2024", "soon"],
    "%m/%d/%Y": ["28/03/2024", "05.04.2024"],
    "%Y-%m-%d %H:%M": ["2024-04-01", "2024-04-01 10:00 CET", "04/05/2024 10:00", "10:00"],
    "%Y-%m-%d %I:%M %p": ["2024-04-01 9:30", "2024-04-01 15:00 AM"],
    "%Y-%m-%d %H:%M CET": ["2024-04-01 10:00", "2024-04-01 10:00 IST", "2024-04-01 10:00 XYZT"],
    "%I:%M %p": ["9:30", "9.30"],
}


def complaints(path, use):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            use(path)
        except ps.DataError as error:
            return [str(error)]
    return [str(warning.message) for warning in caught]


@MANY
@given(st.data(), st.sampled_from([*NUMBERS, *TIMES]), st.sampled_from(",;\t"), st.integers(0, 11))
def test_a_value_unlike_its_column_is_never_accepted_silently(tmp_path, data, form, separator, row):
    if form in NUMBERS:
        fields, odd = [NUMBERS[form][0](x) for x in np.linspace(1.1, 6.9, 12)], NUMBERS[form][1]
    else:
        fields, odd = pd.date_range("2024-03-09 01:10", periods=12, freq="26h").strftime(form).tolist(), TIMES[form]

    def use(path):
        if form in NUMBERS:
            return Table([ps.Data(path)], [""], False).numbers(["y"], "")
        return ps.Model.from_syntax("d(k) ~ k", ps.Data(path, time="y")).minus2ll()

    def file():
        return written(tmp_path / "d.csv", [("k", [str(k % 3) for k in range(12)]), ("y", fields)], separator)

    assert not complaints(file(), use)
    fields[row] = data.draw(st.sampled_from(odd))
    assert any("'y'" in text for text in complaints(file(), use))
