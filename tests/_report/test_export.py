import csv
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import eqsolve as eq
from eqsolve._report.text import Summary

LABELS = ["C(stage)[T.2]", "1|2", "beta_1", "[0]"]
TABLE = pd.DataFrame(
    {"estimate": [1 / 3, -2.5, 2.1e-7, np.nan], "failed": [0, 1, 2, 3]},
    index=pd.Index(LABELS, name="parameter"),
)
GROUPED = pd.DataFrame(
    {"bias": [0.1, 0.2, 0.3]},
    index=pd.MultiIndex.from_tuples([("jcl", "a"), ("jcl", "b"), ("vl", "a")], names=["method", "parameter"]),
)


def test_csv_keeps_every_digit():
    text = eq.export_table(TABLE, "csv")
    back = pd.read_csv(io.StringIO(text), index_col=0, dtype=str).map(float).astype(TABLE.dtypes)
    pd.testing.assert_frame_equal(back, TABLE, check_exact=True)


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@SUM(A1)", "\t=1", "\rx", " =1", "-1+2"])
def test_csv_guards_text_but_not_numbers(text):
    frame = pd.DataFrame({text: [text], "number": [-1.5]}, index=[text])
    rows = list(csv.reader(io.StringIO(eq.export_table(frame, "csv"), newline="")))
    assert rows == [["", "'" + text, "number"], ["'" + text, "'" + text, "-1.5"]]


def test_json_is_strict_and_exact():
    records = json.loads(eq.export_table(TABLE.assign(upper=np.inf), "json"))
    assert records[0] == {"parameter": LABELS[0], "estimate": 1 / 3, "failed": 0, "upper": "inf"}
    assert records[3]["estimate"] is None


def test_markdown_escapes_labels():
    lines = eq.export_table(TABLE, "markdown").splitlines()
    assert lines[1] == "| --------------- | --------: | -----: |"
    assert [line.split()[1] for line in lines[2:]] == [r"C(stage)\[T.2\]", r"1\|2", "beta_1", r"\[0\]"]


def test_latex_escapes_labels_and_protects_the_start_of_a_row():
    lines = [" ".join(line.split()) for line in eq.export_table(TABLE, "latex").splitlines()]
    assert lines == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"parameter & estimate & failed \\",
        r"\midrule",
        r"C(stage){[}T.2{]} & 3.33e-01 & 0 \\",
        r"1\textbar{}2 & $-$2.50e+00 & 1 \\",
        r"beta\_1 & 2.10e-07 & 2 \\",
        r"{[}0{]} & & 3 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


def test_html_escapes_headers_labels_and_cells():
    text = eq.export_table(pd.DataFrame({"<b>": ["<b>"]}, index=["<b>"]), "html")
    assert "<b>" not in text
    assert text.count("&lt;b&gt;") == 3


def test_groups_are_named_once_for_readers_and_on_every_row_for_programs():
    assert eq.export_table(GROUPED, "text", digits=1).splitlines() == [
        "method  parameter  bias",
        "jcl     a           0.1",
        "        b           0.2",
        "vl      a           0.3",
    ]
    assert eq.export_table(GROUPED, "csv").splitlines()[2] == "jcl,b,0.2"
    assert eq.export_table(GROUPED, "csv", index=False) == "bias\n0.1\n0.2\n0.3\n"


def test_row_labels_are_not_rounded():
    assert "0.125" in eq.export_table(pd.DataFrame({"x": [1.0]}, index=[0.125]), "text", digits=1)


def test_bad_arguments_name_the_remedy():
    with pytest.raises(eq.DataError, match="markdown, latex"):
        eq.export_table(TABLE, "word")
    with pytest.raises(eq.DataError, match="tidy"):
        eq.export_table(object(), "csv")


COLUMNS = {"x": [1.0, np.nan, np.nan, np.nan, 2.0, 3.0], "g": ["a", None, "b", "b", "None", "a"]}


@pytest.mark.parametrize(
    "data",
    [
        COLUMNS,
        pl.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS, index=[3, 3, 1, 0, 9, 9]),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
        pd.DataFrame(COLUMNS).astype({"g": pd.CategoricalDtype(["unused", "a", "b", "None"])}),
        {"x": np.column_stack([np.ones(6), COLUMNS["x"]]), "g": np.ma.masked_equal([0, 1, 0, 0, 0, 0], 1)},
    ],
)
def test_missing_patterns(data):
    patterns = eq.missing_patterns(data)
    assert list(patterns["count"].items()) == [("(none)", 3), ("x", 2), ("x, g", 1)]
    assert patterns["share"].tolist() == [3 / 6, 2 / 6, 1 / 6]


def test_missing_patterns_refuses_ragged_or_empty_data():
    with pytest.raises(eq.DataError, match="differ in length"):
        eq.missing_patterns({"x": [1], "y": [1, 2]})
    with pytest.raises(eq.DataError, match="no rows"):
        eq.missing_patterns(pd.DataFrame({"x": []}))


@pytest.mark.parametrize(
    ("values", "exported", "summarised"),
    [
        ([1.5, 0.25], ["1.500", "0.250"], ["1.5000", "0.2500"]),
        ([1.5, 0.00023], ["1.5000", "0.0002"], ["1.50000", "0.00023"]),
        ([1.5, 2e-9], ["1.50e+00", "2.00e-09"], ["1.500e+00", "2.000e-09"]),
    ],
)
def test_a_column_has_one_number_format(values, exported, summarised):
    table = pd.DataFrame({"estimate": values, "p_value": [0.5, 1e-9]})
    assert eq.export_table(table, "text", index=False).split()[2:] == [
        exported[0],
        "0.500",
        exported[1],
        "<0.001",
    ]
    assert Summary.of([table]).split()[3::3] == summarised
