import dataclasses
import datetime
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pysem as ps
from pysem.storage import archive, records
from pysem_tests.examples import hunter
from pysem_tests.random_models import SETTINGS, random_case, setting_id
from pysem_tests.storage import examples


@pytest.fixture(scope="module")
def results():
    return examples.results()


def again(thing, folder, data=True):
    thing.save(folder / "saved.pysem", data=data)
    return ps.load(folder / "saved.pysem")


@pytest.mark.parametrize("version", range(1, archive.VERSION + 1))
def test_the_files_of_every_version_open(version):
    folder = Path(__file__).with_name(f"version{version}")
    for name, figures in json.loads((folder / "figures.json").read_text()).items():
        assert_allclose(examples.figures(ps.load(folder / f"{name}.pysem")), figures, rtol=1e-5, atol=1e-8)
    full = ps.load(folder / "hierarchy.pysem")
    assert ps.load(folder / "no_data.pysem").summary() == full.summary()
    assert ps.load(folder / "no_data.pysem", data=full.model._tree.data).subject_params().equals(full.subject_params())


@pytest.mark.parametrize("path", sorted(Path(__file__).with_name("version1").glob("*.pysem")), ids=lambda p: p.stem)
def test_a_result_of_format_1_is_written_again_with_the_same_keys_and_values(path, tmp_path):
    def document(file):
        with zipfile.ZipFile(file) as opened:
            return json.loads(opened.read("pysem.json"))["result"]

    ps.load(path).save(tmp_path / "again.pysem", data=path.stem != "no_data")
    assert document(tmp_path / "again.pysem") == document(path)


@pytest.mark.parametrize("record", [*records.RESULTS.values(), records.CELL, records.MOMENTS])
def test_every_attribute_of_a_saved_class_has_a_key(record):
    fields = getattr(record.kind, "_fields", None) or [field.name for field in dataclasses.fields(record.kind)]
    assert sorted(record.attributes.values()) == sorted(fields)


@pytest.mark.filterwarnings("ignore:The result depends on the order")
@pytest.mark.parametrize("setting", SETTINGS, ids=setting_id)
def test_random_models_come_back(setting, tmp_path):
    model = random_case(2, **setting).model
    loaded = again(model, tmp_path)
    assert repr(loaded) == repr(model) and loaded.minus2ll() == model.minus2ll()
    pd.testing.assert_frame_equal(loaded._tree.data.frame, model._tree.data.frame)


NAMES = st.text(
    st.characters(exclude_characters="`", exclude_categories=["Cs", "Cc", "Zl", "Zp"]), min_size=1, max_size=6
)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
EXPRESSIONS = st.recursive(
    NAMES.map("`{}`".format) | NAMES.map("data[{!r}]".format) | NUMBERS.map("({!r})".format),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "**", "@"]), inner)
        | st.builds(str.format, st.sampled_from(["(-{})", "exp({})", "{}.T", "{}[0, :1]"]), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(NUMBERS | EXPRESSIONS, min_size=1, max_size=4), NAMES, NUMBERS, st.booleans())
def test_any_parts_come_back(tmp_path_factory, cells, name, number, free):
    parts = (
        ps.Matrix("M", cells),
        ps.Algebra("G", str(cells[0])),
        ps.Matrix("N", number, labels=name, free=free, rows=[name]),
    )
    model = ps.Model(
        name,
        *parts,
        ps.Parameter(name + "p", number),
        ps.Prior(name, f"normal({number!r}, 1)"),
        ps.Model(name + "g", *parts),
    )
    loaded = again(model, tmp_path_factory.getbasetemp())
    assert repr(loaded) == repr(model) and repr(loaded["M"]._cells) == repr(model["M"]._cells)
    assert loaded._tree.priors[name]._key == model._tree.priors[name]._key


def test_every_type_of_column_comes_back(tmp_path):
    columns = {"text": ["a", None, "\u00e9"], "mixed": [1, "x", True], 7: np.float32([0.1, np.nan, np.inf])}
    columns |= {
        "nullable": pd.array([1, None, 3], "Int64"),
        "category": pd.Categorical(["b", "a", None], ["b", "a"], True),
    }
    columns |= {
        "zoned": pd.date_range("2024-03-30", periods=3, tz="America/New_York"),
        "period": pd.period_range("2020-01", periods=3, freq="M"),
    }
    columns |= {
        "duration": pd.to_timedelta([1, 2, None], "h"),
        "date": [datetime.date(2020, 1, 1), datetime.time(9, 30), pd.NaT],
    }
    frame = pd.DataFrame(columns | {"offset": pd.to_datetime(["2024-01-01 10:00+02:00"] * 3)})
    frame.index = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["p", None])
    data = again(ps.Model("m", ps.Data(frame, time="zoned", step=pd.DateOffset(months=2))), tmp_path)._tree.data
    pd.testing.assert_frame_equal(data.frame, frame)
    assert data.step == pd.DateOffset(months=2)
    with pytest.raises(ps.DataError, match="Column 'odd' cannot be saved"):
        ps.Model("m", ps.Data(frame.assign(odd=[print] * 3))).save(tmp_path / "saved.pysem")


@pytest.mark.filterwarnings("ignore::pysem.PysemWarning")
def test_a_loaded_result_does_what_the_original_does(results, tmp_path):
    asks = {
        "groups": [
            lambda r: r.confint("gap").iloc[:, :3],
            lambda r: r.fit_indices(),
            lambda r: r.modification_indices()["mi"],
            lambda r: r.bootstrap(3, seed=0, progress=False).params,
        ],
        "hierarchy": [lambda r: r.subject_params(), lambda r: r.forecast(2).upper, lambda r: r.simulate(seed=0)["y"]],
        "counts": [lambda r: r.se(cov="sandwich"), lambda r: r.optima()["minus2ll"]],
        "areas": [lambda r: r.forecast().sd],
        "inla": [lambda r: r.criteria(), lambda r: r.marginals()],
        "draws": [lambda r: r.subject_params(), lambda r: r.to_arviz().posterior["a"]],
    }
    for name, own in asks.items():
        loaded = again(results[name], tmp_path)
        assert repr(loaded) == repr(results[name]) == repr(again(results[name], tmp_path, data=False))
        for ask in own:
            assert_array_equal(ask(loaded), ask(results[name]))


@pytest.mark.parametrize("name", ["hierarchy", "inla"])
def test_the_data_may_stay_out_and_be_given_back(results, name, tmp_path):
    result, path = results[name], tmp_path / "saved.pysem"
    loaded = again(again(result, tmp_path, data=False), tmp_path)
    assert repr(loaded) == repr(result) and (loaded.eval("A + Q") == result.eval("A + Q")).all()
    with zipfile.ZipFile(path) as file:
        assert all(examples.diary()["y"].iloc[5].tobytes() not in file.read(entry) for entry in file.namelist())
    for ask in (loaded.scores, loaded.simulate):
        with pytest.raises(ps.DataError, match=r"ps.load\(path, data="):
            ask()
    assert_array_equal(examples.figures(ps.load(path, data=examples.diary())), examples.figures(result))
    with pytest.raises(ps.DataError, match="came from other data"):
        ps.load(path, data=examples.diary()[1:])


def test_a_damaged_or_newer_file_gets_a_clear_error(tmp_path, monkeypatch):
    (fit := hunter().fit()).save(path := tmp_path / "fit.pysem")
    content, rng = path.read_bytes(), np.random.default_rng(0)
    for size in (0, 3, 100, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(ps.DataError, match="cut short|not written by save"):
            ps.load(path)
    for at in rng.integers(len(content), size=60):
        path.write_bytes(content[:at] + bytes([content[at] ^ 16]) + content[at + 1 :])
        try:
            loaded = ps.load(path)
        except ps.DataError:
            continue
        assert loaded.summary() == fit.summary() and loaded.model.minus2ll() == fit.model.minus2ll()
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 99)
        fit.save(path)
    with pytest.raises(ps.DataError, match="format 99.*Install a newer"):
        ps.load(path)


def test_a_damaged_array_is_not_parsed(tmp_path):
    hunter().save(path := tmp_path / "model.pysem")
    with zipfile.ZipFile(path) as packed, zipfile.ZipFile(plain := io.BytesIO(), "w") as unpacked:
        for name in packed.namelist():
            unpacked.writestr(name, packed.read(name))
    path.write_bytes(plain.getvalue().replace(b"{'descr'", b"{'''scr'"))
    with pytest.raises(ps.DataError, match="damaged.*CRC"):
        ps.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.pysem").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(ps.DataError, match="No space left"):
        hunter().save(path)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["old"]
