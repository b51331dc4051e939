"""Tables for Word and Excel."""

import docx
import openpyxl
import pandas as pd
import pytest

import pysem as ps


@pytest.fixture(scope="module")
def fit():
    return ps.Model.from_syntax("f =~ x1 + x2 + x3 + x4 + x5", ps.datasets.load("demo_one_factor")).fit()


def test_word_has_the_paths_the_title_and_the_fit(fit, tmp_path):
    ps.export_table(fit, tmp_path / "t.docx", title="One factor", digits=2)
    document = docx.Document(tmp_path / "t.docx")
    rows = {row.cells[0].text: [cell.text for cell in row.cells[1:]] for row in document.tables[0].rows}
    assert rows["Parameter"][:4] == ["Estimate", "SE", "z", "p"]
    assert float(rows["f =~ x2"][0]) == pytest.approx(fit.params["f=~x2"], abs=0.005) and rows["f =~ x2"][3] == "<.001"
    texts = [paragraph.text for paragraph in document.paragraphs]
    assert texts[:2] == ["Table 1", "One factor"] and f"{fit.fit_indices()['chi2']:.3f}" in texts[-1]


def test_excel_keeps_every_digit(fit, tmp_path):
    ps.export_table(fit, tmp_path / "t.xlsx", note="Simulated data.")
    rows = {row[0]: row[1:] for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active.values}
    assert rows["f =~ x2"][:2] == pytest.approx((fit.params["f=~x2"], fit.se()["f=~x2"]), rel=1e-14)
    assert any(str(first).startswith("Note. Simulated data.") for first in rows)


def test_text_stays_text(tmp_path):
    odd = ["=1+1", "<w:b/>&", "bell\x07", "气分"]
    frame = pd.DataFrame({"=SUM(A1)": odd, "p": [0.0004, 0.25, None, 1.0]})
    ps.export_table(frame, tmp_path / "t.xlsx", title="=2+2")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active for cell in row]
    assert {"=1+1", "=2+2", "=SUM(A1)"} <= {cell.value for cell in cells if cell.data_type == "s"}
    ps.export_table(frame, tmp_path / "t.docx")
    rows = [[cell.text for cell in row.cells] for row in docx.Document(tmp_path / "t.docx").tables[0].rows]
    assert rows[1:] == [["=1+1", "<.001"], ["<w:b/>&", ".250"], ["bell\ufffd", ""], ["气分", "1.000"]]


def test_other_formats_take_no_title(fit):
    with pytest.raises(ps.SpecificationError, match="Word"):
        ps.export_table(fit, "latex", title="One factor")
