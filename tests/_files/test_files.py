"""Text files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

import eqsolve as eq

CLEAN = "y,dose,site\n0,1.5,Zürich\n1,,None\n1,1234.25,Zürich\n0,-2,\n"
EXPECTED = pd.DataFrame(
    {"y": [0, 1, 1, 0], "dose": [1.5, np.nan, 1234.25, -2], "site": ["Zürich", "None", "Zürich", np.nan]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return eq.read_table(tmp_path / name, **options)

    return read


SAVED_AS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.25", '"1,234.25"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "blank rows": CLEAN.replace("\n", "\n\n ,,\n"),
    "title": "Trial results\n\n" + CLEAN,
    "export details": "Trial results,,\nExported,2024,\nBy,the registry,\n" + CLEAN,
    "stray spaces": CLEAN.replace(",", " , ").replace("None", '"None" ').replace("Zürich", "Zürich\u00a0"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "typeset numbers": CLEAN.replace("-2", "−2").replace("1.5", "１.５"),
    "whole numbers with a point": CLEAN.replace("\n0", "\n0.0"),
    "aligned with spaces": "y  dose    site\n0  1.5     Zürich\n1  NA      None\n1 1234.25 Zürich \n0 -2 .\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_saved_forms_read_like_the_clean_file(read, form):
    pd.testing.assert_frame_equal(read(SAVED_AS[form]), EXPECTED)


def test_wilms_round_trip(read):
    wilms = eq.datasets.wilms()
    pd.testing.assert_frame_equal(read(wilms.to_csv(index=False, sep=";", decimal=",", na_rep=".")), wilms)


def test_floats_keep_every_bit(read):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)) * [1e-9, 1e20], columns=["a", "b"])
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False)), frame, check_exact=True)


def test_legacy_code_pages_are_never_guessed_quietly(read):
    with pytest.warns(eq.EqsolveWarning, match="Windows-1252: row 2 has 'Zürich'"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    with pytest.warns(eq.EqsolveWarning, match="row 2 has 'é'"):
        assert read(b"y,site\n1,\xe9\x1b.\n\x1a")["site"][0] == "é\x1b."
    russian = "y,site\n1,Москва\n".encode("cp1251")
    with pytest.raises(eq.DataError, match=r"Row 2 .*encoding="):
        read(russian)
    assert read(russian, encoding="cp1251")["site"][0] == "Москва"


@pytest.mark.parametrize("gap", ["", " ", "NA", "N/A", "n/a", "NaN", ".", ".a", ".Z", "._", "#N/A"])
def test_missing_markers(read, gap):
    frame = read(f"id,x,g\n1,2,None\n2,{gap},{gap}\n")
    assert frame.isna().to_numpy().tolist() == [[False] * 3, [False, True, True]]


def test_declared_codes(read):
    content = "age,score,g\n-99.0,99,a\n99,refused,-99\n30,5,b\n"
    frame = read(content, missing_codes={None: [-99, "Refused"], "age": 99})
    assert frame.isna().to_numpy().tolist() == [[True, False, False], [True, True, True], [False] * 3]
    assert frame["score"][0] == 99
    assert read("x;y\n-99,0;1\n1,5;2\n", missing_codes=[-99])["x"].isna().tolist() == [True, False]


def test_verbatim_keeps_case_and_na(read):
    frame = read("id,g\n1,AA\n2,Aa\n3,NA\n4,\n", verbatim=["g"])
    assert frame["g"].fillna("gap").tolist() == ["AA", "Aa", "NA", "gap"]


def test_text_keeps_labels_that_look_like_numbers(read):
    frame = read("id,stage\n1,01\n2,4S\n3,NA\n", text=["stage"])
    assert frame["stage"].fillna("gap").tolist() == ["01", "4S", "gap"]


def test_letter_case_is_merged_with_a_warning(read):
    with pytest.warns(eq.EqsolveWarning, match="'male' = 'Male'.*verbatim="):
        assert read("id,sex\n1,male\n2,Male\n3,Male\n")["sex"].tolist() == ["Male"] * 3


def test_booleans(read):
    frame = read("a,b\nTRUE,true\nFALSE,NA\n")
    assert frame["a"].dtype == bool
    assert frame["b"].tolist() == [True, pd.NA]


def test_long_identifiers_stay_distinct(read):
    with pytest.warns(eq.EqsolveWarning, match="too long"):
        assert read("id,y\n90071992547409921,1\n90071992547409922,0\n")["id"].nunique() == 2


@pytest.mark.parametrize(
    ("content", "options", "first"),
    [
        ("x,y\n1.234,1\n", {}, 1.234),
        ("x;y\n1,234;0,5\n", {}, 1.234),
        ("x;y\n1.234;0,5\n", {}, 1234),
        ("x;y\n1.234;0.5\n", {}, 1.234),
        ('x,y\n"1,234",0.5\n', {}, 1234),
        ('x,y\n"1,234",1\n"1,234,567",1\n', {}, 1234),
        ("x;y\n1,234;1\n0,125;1\n", {}, 1.234),
        ("x;y\n1,234;1\n", {"decimal": ","}, 1.234),
        ("x;y\n1,234;1\n", {"decimal": "."}, 1234),
    ],
)
def test_the_rest_of_the_file_settles_a_doubtful_mark(read, content, options, first):
    assert read(content, **options)["x"][0] == first
    assert read(content, columns=["x"], **options)["x"][0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\nx,y\n1,2\n\nabout 3,4\n5,6\n", "'x' has 'about 3' in row 6.*missing_codes=.*text="),
        ("x,y\n" + "not done,1\n" * 50 + "1.5,1\n", "'not done' in row 2, and text in 49 more"),
        ("x,y\n1,2\ninf,4\n", "'inf' in row 3"),
        ("x,y\n1,2\n1e999,4\n", "'1e999' in row 3"),
        ("x,y\n1,2\n1_000,4\n", "'1_000' in row 3"),
        ("x,y\nkg,cm\n1,2\n", r"skip_rows=\[2\]"),
        ("x;y\n1,234;1\n", "'1,234' in row 2.*decimal="),
        ("x\ty\n1.234\t1\n", "'1.234' in row 2.*decimal="),
        ('x,y\n"1,234",1\n', "'1,234' in row 2.*decimal="),
        ("x;y\n1.234;1\n2.345;1\n1,5;1\n", "'1.234' in row 2.*decimal="),
        ("x;y\n1.5;1\n2,5;1\n", "'1.5' in row 2, but .*'2,5' in row 3"),
        ("x,y\n1,2\n1,234,5\n3,4\n", "Row 3 has 3 field"),
        ("x,y\n1,2\n1,234,\n3,4\n", "Row 3 has 3 field"),
        ("x,y\n1,5,2\n2,5,3\n", "Row 2 has 3 field"),
        ("x,y,z\n1,2,3\n4,5,6\n7,8", "Row 4 has 2 field"),
        ('x,g\n1,"a\n2,b\n', "Row 2 has a quotation mark"),
        ("g,x\na,1\nb,2\nTotal,3\n", r"Row 4 .*skip_rows=\[4\]"),
        ("g,x,y\na,1,2\nb,2,3\nSource: the registry,,\n", r"Row 4 .*skip_rows=\[4\]"),
        ("x,x\n1,2\n", "2 columns are named 'x'"),
        ("1,2\n3,4\n", "numbers where the column names should be"),
        ("x,y\n", "no rows of data"),
        ("", "is empty"),
        ("\n \n", "no data"),
        ("x,g\n1,a\n2,b\0\n", "Row 3 has a NUL"),
        (CLEAN.encode() + b"1,2,\xe9\n", "Row 6 is not valid UTF-8"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(read, content, message):
    with pytest.raises(eq.DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n-99,1\n3,1\n", r"missing_codes=\[-99\]"),
        ("g,y\nNULL,1\na,1\n", "'NULL' in row 2"),
        ("x,y\n12%,1\n15%,1\n", "units"),
        ('x,y\n"1,2",1\n3,1\n', "Commas were read as decimal marks"),
        ("g,y\na,1\nb,1\nc,1\nd,1\n5,1\n", "'5' in row 6"),
        ('x,g\n1,"\n2,b\n3,"\n', "Rows 2 to 4 were read as one record"),
    ],
)
def test_what_is_suspicious_is_warned_of(read, content, message):
    with pytest.warns(eq.EqsolveWarning, match=message):
        read(content)


def test_a_blank_row_of_a_single_column_is_a_gap(read):
    with pytest.warns(eq.EqsolveWarning, match="1 blank row"):
        assert read("y\n1\n\n3\n")["y"].isna().tolist() == [False, True, False]


def test_layout_options(read):
    content = "a:a:b\nx:y:note\nkg:cm:\n1:2:5\n3:4:see chart\n4:6:\n"
    frame = read(content, separator=":", header_row=2, skip_rows=[3, 6], columns=["y", "x"])
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"y": [2, 4], "x": [1, 3]}))


def test_unnamed_row_names_do_not_displace_the_header(read):
    assert list(read('"","g"\n"first","a"\n"second","b"\n').columns) == ["column_1", "g"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"text": ["age"]}, "text= names 'age'.*y, dose, site"),
        ({"missing_codes": {"age": [9]}}, "missing_codes= names 'age'"),
        ({"sheet": 1}, "sheet= does not apply"),
        ({"decimal": ";"}, "decimal mark"),
        ({"decimal": ","}, "'1.5' in row 2"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"separator": ",,"}, "one character"),
        ({"header_row": 0}, "count from 1"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(eq.DataError, match=message):
        read(CLEAN, **options)


def test_absent_file(tmp_path):
    with pytest.raises(eq.DataError, match=r"absent\.csv"):
        eq.read_table(tmp_path / "absent.csv")
