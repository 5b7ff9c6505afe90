"""`results_table`, and tables as Word and Excel files."""

import io

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from survey_data import sample

import eqsolve as eq
from eqsolve.models import GLM

DATA = sample().assign(area=lambda each: each.block.map({0: "=1+1", 1: "<b>&", 2: "007"}))


def shown(row):
    return f"{row.iloc[0]:.2f} ({row.lower:.2f}, {row.upper:.2f})"


def test_fits_are_side_by_side_with_reference_rows_and_sizes():
    crude = GLM("y ~ C(block, Treatment(1))", "binomial").fit(DATA)
    adjusted = GLM("y ~ gappy + C(block, Treatment(1)) * b", "binomial").fit(DATA, missing="drop")
    table = eq.results_table(
        {"Crude": crude, "Adjusted": adjusted}, labels={"block": "Area", "block=2": "Rural"}
    )
    assert list(table.loc["Area"].index) == ["1", "0", "Rural"]
    assert table.loc["Area", "1"].tolist() == ["1.00 (reference)"] * 2
    assert table.loc["Area", "Rural"]["Crude"] == shown(crude.ratios().iloc[1])
    assert table.loc["Area × b", "Rural"].tolist() == ["", shown(adjusted.ratios().iloc[-1])]
    assert table.iloc[-1].tolist() == ["361", str(DATA.gappy.count())]
    assert table.attrs["note"].startswith("Odds ratio (95%")
    assert f"interval). Adjusted: {DATA.gappy.isna().sum()} rows were dropped" in table.attrs["note"]


def test_each_kind_of_result_shows_its_own_interval():
    fit = GLM("y ~ x", "binomial").fit(DATA)
    pooled = eq.pool([fit, fit.refit(data=DATA.assign(x=DATA.x + np.cos(DATA.index)))])
    results = {
        "Pooled": pooled,
        "Bootstrap": fit.bootstrap(200, seed=1),
        "Firth": fit.estimator.firth().fit(DATA),
    }
    table = eq.results_table(results, ratios=False, alpha=0.2)
    assert table.loc["x", ""].tolist() == [shown(each.tidy(0.2).loc["x"]) for each in results.values()]


def test_a_spline_and_margins_keep_their_labels_and_differences_have_no_ratios():
    fit = GLM("level ~ bs(x, df=3) + b").fit(DATA)
    with pytest.raises(eq.DataError, match="ratios=False"):
        eq.results_table({"Linear": fit})
    table = eq.results_table(
        {"Linear": fit, "Means": fit.margins("b")}, False, {"b[1]": "Exposed"}, p_values=True
    )
    assert set(fit.labels) < set(table.index.get_level_values(0))
    assert table.loc["Exposed", ""]["Means"] == shown(fit.margins("b").tidy().loc["b[1]"])
    with pytest.raises(eq.DataError, match="same text"):
        eq.results_table(fit, False, {"b": "Intercept"})


def test_word_keeps_text_as_it_is(tmp_path):
    table = eq.results_table({"Odds ratio": GLM("y ~ area", "binomial").fit(DATA)})
    eq.export_table(table, "docx", path=tmp_path / "table.docx", title="Table 2 <draft>")
    document = docx.Document(tmp_path / "table.docx")
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert [row[1] for row in rows[1:4]] == ["007", "<b>&", "=1+1"]
    assert [row[2] for row in rows] == ["Odds ratio", *table["Odds ratio"]]
    assert [each.text for each in document.paragraphs] == ["Table 2 <draft>", table.attrs["note"]]


def test_excel_keeps_text_as_text_and_numbers_whole():
    frame = pd.DataFrame({"=name": ["=1+1", "#N/A", "007"], "value": [1 / 3, np.nan, np.inf], "n": [1, 2, 3]})
    sheet = openpyxl.load_workbook(io.BytesIO(eq.export_table(frame, "xlsx", index=False))).active
    assert [(cell.value, cell.data_type) for cell in sheet["A"]] == [
        (each, "s") for each in ["=name", "=1+1", "#N/A", "007"]
    ]
    assert [cell.value for cell in sheet["B"]] == ["value", 1 / 3, None, "inf"]
    assert [cell.value for cell in sheet["C"]] == ["n", 1, 2, 3]


@pytest.mark.parametrize("format", ["docx", "xlsx"])
def test_text_that_cannot_be_stored_is_refused_and_no_file_is_lost(format, tmp_path):
    (path := tmp_path / "table").write_text("before")
    with pytest.raises(eq.DataError, match="control character"):
        eq.export_table(pd.DataFrame({"name": ["a\x01b"]}), format, path=path)
    assert path.read_text() == "before"


def test_an_unknown_scale_is_not_exponentiated_quietly():
    fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
    doubled = fit.transform(lambda theta: {"two stages": 2 * theta["stage"]})
    with pytest.warns(eq.EqsolveWarning, match="scale is not known"):
        table = eq.results_table(doubled)
    assert table.equals(eq.results_table(doubled, ratios=True))


def test_nominal_outcomes_margins_and_means_get_readable_rows():
    data = DATA.assign(kind=np.array(["a", "x=4", "[5, 9]"])[DATA.index % 3])
    labels = {"kind": "Kind", "kind=a": "A", "area": "Area", "b=1": "yes"}
    nominal = eq.models.Multinomial("area ~ kind", base="007").fit(data)
    column = eq.results_table({"": nominal}, labels=labels)[""]
    assert column["Kind, Area = <b>&", "[5, 9]"] == "1.00 (reference)"
    assert column["Kind, Area = <b>&", "A"] == shown(nominal.ratios().loc["kind[T.a][area=<b>&]"])
    fit = GLM("level ~ kind + x").fit(data)
    for result, key, label in [
        (fit.margins("kind"), ("Kind", "x=4"), "kind[x=4]"),
        (fit.margins("kind", "b", "difference"), ("Kind, b = yes", "A vs [5, 9]"), "kind[a vs [5, 9]][b=1]"),
        (eq.models.Means("kind", by="b").fit(data), ("Kind, b = yes", "A"), "kind[a][b=1]"),
    ]:
        assert eq.results_table({"": result}, False, labels)[""][key] == shown(result.tidy().loc[label])


def test_a_variable_is_not_lost_under_the_row_of_sizes():
    with pytest.raises(eq.DataError, match="same text"):
        eq.results_table(GLM("level ~ x").fit(DATA), False, {"x": "Subjects"})
