"""Workbooks, Parquet and the files of statistics packages."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import eqsolve as eq

FRAME = pd.DataFrame({"y": [0, 1, 1], "x": [1.234, np.nan, 0.0], "exer": ["None", "Some", np.nan]})
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


def workbook(path, merge=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


@pytest.mark.parametrize("extension", WRITERS)
def test_every_format_gives_the_same_frame(tmp_path, extension):
    path = tmp_path / f"données.{extension}"
    WRITERS[extension](FRAME, str(path))
    pd.testing.assert_frame_equal(eq.read_table(path), FRAME, check_exact=True)
    assert eq.read_table(path, missing_codes={"y": [1]})["y"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize("extension", [*WRITERS, "sas7bdat"])
def test_a_damaged_file_is_a_data_error(tmp_path, extension):
    (tmp_path / f"data.{extension}").write_bytes(b"x,y\n1,2\n" * 200)
    with pytest.raises(eq.DataError, match="damaged"):
        eq.read_table(tmp_path / f"data.{extension}")


@pytest.mark.parametrize(
    ("extension", "module", "extra"),
    [
        ("xlsx", "openpyxl", "excel"),
        ("parquet", "pyarrow.parquet", "parquet"),
        ("sav", "pyreadstat", "stats-files"),
    ],
)
def test_an_absent_library_names_its_extra(tmp_path, monkeypatch, extension, module, extra):
    (tmp_path / f"data.{extension}").write_bytes(b"anything")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(eq.EqsolveError, match=rf'pip install "\.\[{extra}\]"'):
        eq.read_table(tmp_path / f"data.{extension}")


def test_text_exported_under_the_name_of_a_workbook(tmp_path):
    FRAME.to_csv(tmp_path / "data.xls", index=False)
    pd.testing.assert_frame_equal(eq.read_table(tmp_path / "data.xls"), FRAME)


def test_untidy_sheet(tmp_path):
    rows = [
        ["Results"],
        [],
        [None, "site ", "x"],
        [None, "A", 1.234],
        [None, None, "2,5"],
        [],
        [None, "B", "#N/A"],
    ]
    frame = eq.read_table(workbook(tmp_path, merge="B4:B5", notes=[["Read me"]], data=rows))
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"site": ["A", "A", "B"], "x": [1.234, 2.5, np.nan]}))


def test_two_tables_need_a_choice(tmp_path):
    path = workbook(tmp_path, old=[["x", "y"], [1, 2]], new=[["x", "y"], [3, 4]])
    with pytest.raises(eq.DataError, match=r"old, new.*sheet="):
        eq.read_table(path)
    assert eq.read_table(path, sheet="new")["x"][0] == eq.read_table(path, sheet=2)["x"][0] == 3
    with pytest.raises(eq.DataError, match="no sheet 0"):
        eq.read_table(path, sheet=0)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("=A2*2", "A3 .* no saved result"),
        ("#DIV/0!", "'#DIV/0!' in row 3"),
        (pd.Timestamp("2024-05-01"), "'2024-05-01' in row 3"),
        (True, "'True' in row 3"),
    ],
)
def test_cells_that_are_not_numbers_do_not_become_gaps(tmp_path, cell, message):
    with pytest.raises(eq.DataError, match=message):
        eq.read_table(workbook(tmp_path, data=[["x", "y"], [1, 2], [cell, 3]]))


def test_stata_and_spss_missing_codes(tmp_path):
    stata = pd.DataFrame({"x": [1.0, "a", np.nan]})
    pyreadstat.write_dta(stata, str(tmp_path / "a.dta"), missing_user_values={"x": ["a"]})
    spss = pd.DataFrame({"x": [1.0, 9.0, 98.0], "g": ["a", "dk", ""]})
    ranges = {"x": [9.0, {"lo": 97.0, "hi": 99.0}], "g": ["dk"]}
    pyreadstat.write_sav(spss, str(tmp_path / "a.sav"), missing_ranges=ranges)
    for name in ("a.dta", "a.sav"):
        for _, column in eq.read_table(tmp_path / name).items():
            assert column.isna().tolist() == [False, True, True]


def test_value_labels_keep_the_order_of_their_codes(tmp_path):
    labels = {"pain": {1: "None", 2: "Mild", 3: "Bad", 9: "Refused"}}
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(pd.DataFrame({"pain": [3.0, 1, 2, 9]}), str(path), variable_value_labels=labels)
    assert eq.read_table(path)["pain"].tolist() == [3, 1, 2, 9]
    for code in (9, "Refused"):
        pain = eq.read_table(path, value_labels=True, missing_codes=[code])["pain"]
        assert pain.cat.ordered
        assert list(pain.cat.categories) == ["None", "Mild", "Bad"]
        assert pain.cat.codes.tolist() == [2, 0, 1, -1]


def test_parquet_types(tmp_path):
    pd.DataFrame(
        {
            "count": pd.array([1, None, 3], dtype="Int64"),
            "long": pd.array([2**60, 2**60 + 1, None], dtype="Int64"),
            "single": np.array([99.9, 1, 2], dtype="float32"),
            "money": [Decimal("1.5"), None, Decimal(2)],
            "zip": ["01", "02", ""],
            "grade": pd.Categorical(["low", "high", None], ["low", "unused", "high"], ordered=True),
        },
        index=pd.Index([7, 7, 2], name="id"),
    ).to_parquet(tmp_path / "a.parquet")
    frame = eq.read_table(tmp_path / "a.parquet", missing_codes=[99.9])
    assert frame["id"].tolist() == [7, 7, 2]
    numbers = [[1, np.nan, 1.5], [np.nan, 1, np.nan], [3, 2, 2]]
    np.testing.assert_array_equal(frame[["count", "single", "money"]], numbers)
    assert frame["long"].dropna().tolist() == [2**60, 2**60 + 1]
    assert frame["zip"].dropna().tolist() == ["01", "02"]
    assert list(frame["grade"].cat.categories) == ["low", "high"]


def test_reading_does_not_import_jax():
    code = "import sys, eqsolve; eqsolve.read_table; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
