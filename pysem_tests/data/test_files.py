import numpy as np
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


def test_a_blank_line_in_one_column_is_a_missing_value(tmp_path):
    assert (
        minus2ll(tmp_path, "y\n1\n\n2\n")
        == minus2ll(tmp_path, "y\n1\n.\n2\n", missing=".")
        != minus2ll(tmp_path, "y\n1\n2\n")
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace(",", ";"), "semicolons"),
        (TEXT.replace("1,\n", "\n"), "Line 3 .* is blank"),
        (TEXT.replace("0.5", "0,5"), "Line 2 .* has 3 fields"),
        ("Study 1\n" + TEXT, "first line must name"),
        (TEXT.replace("id", "y"), "more than one column"),
        (TEXT.replace("id", "né").encode("latin-1"), "UTF-8"),
        ("", "empty"),
        ("id,y\n", "no rows"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, content, message):
    with pytest.raises(ps.DataError, match=message):
        minus2ll(tmp_path, content)


def test_no_such_file(tmp_path):
    with pytest.raises(ps.DataError, match="Cannot read"):
        ps.Data(tmp_path / "absent.csv")


def test_a_blank_line_is_harmless_where_times_place_the_rows(tmp_path):
    assert minus2ll(tmp_path, "t,y\n1,1\n\n2,2\n", time="t") == minus2ll(tmp_path, "y\n1\n2\n")


@pytest.mark.parametrize("other", ["Zo\u00eb", "zo\u00eb.", "zoe\u0308"])
def test_an_id_spelt_in_two_ways_is_warned_of(tmp_path, other):
    with pytest.warns(ps.PysemWarning, match="count as two subjects"):
        minus2ll(tmp_path, f"id,y\nzo\u00eb,1\n{other},2\n", subject="id")
