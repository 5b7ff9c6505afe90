"""Margins, descriptions, calibration and a paper's tables on the command line."""

import io
from pathlib import Path

import docx
import pandas as pd
import pytest
from cohort_data import cohort, visits
from numpy.testing import assert_allclose
from survey_data import ONE_STAGE, sample

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.filterwarnings("ignore:.*(few|degrees of freedom):eqsolve.EqsolveWarning")
DESIGN = "--weights w --survey-strata region --ids psu"
RISK = "fit s.csv --model glm --family binomial --formula 'y ~ x + C(block)'"
SURVEY, MODEL = eq.Survey(**ONE_STAGE), models.GLM("y ~ x + C(block)", "binomial")


@pytest.fixture
def data(run):
    sample().rename(columns={"level": "body mass"}).to_csv("s.csv", index=False)
    Path("labels.csv").write_text("name,label\nblock,Area\nblock=1,=NA\n")
    return pd.read_csv("s.csv")


def table(captured):
    return pd.read_csv(io.StringIO(captured.out), index_col="parameter")


def test_margins_and_their_ratios(run, data):
    found = table(
        run(f"{RISK} {DESIGN} --margins block x=-1,0.5 --margins-by b --contrast ratio --format csv")
    )
    expected = MODEL.fit(data, survey=SURVEY).margins({"block": None, "x": [-1, 0.5]}, "b", "ratio")
    assert tuple(found.index) == expected.labels
    assert_allclose(found[["ratio", "ratio_lower", "ratio_upper"]], expected.ratios().iloc[:, :3])
    assert "Ratios with bootstrap" in run(f"{RISK} --margins block --contrast ratio --bootstrap 20").out


def test_calibrated_means_by_group_with_design_effects(run, data):
    cells = {(b, block): 600 + 50 * b + 20 * block for b in (0, 1) for block in range(3)}
    lines = [f"b:block,{b}:{block},{count}" for (b, block), count in cells.items()]
    Path("totals.csv").write_text("\n".join(["variable,level,total", *lines, "x,,50"]))
    means = "fit s.csv --model means --formula y --by b --design-effects --format csv"
    found = table(run(f"{means} {DESIGN} --population totals.csv --calibration linear"))
    survey = eq.Survey(**ONE_STAGE, population={("b", "block"): cells, "x": 50}, calibration="linear")
    expected = models.Means("y", by="b").fit(data, survey=survey)
    assert_allclose(found, expected.tidy().join(expected.design_effects()))


def test_table_one(run, data):
    out = run(f"table-one s.csv --variables 'body mass' 'C(block)' --by b {DESIGN} --labels labels.csv").out
    labels = {"block": "Area", "block=1": "=NA"}
    assert out.rstrip() == repr(
        eq.table_one(data, ["body mass", "C(block)"], "b", survey=SURVEY, labels=labels)
    )


def test_a_results_table_goes_to_word(run, data):
    columns = "--results-table 'Crude=y ~ C(block)' Adjusted --labels labels.csv"
    out = run(f"{RISK} --odds-ratios {columns} --output table.docx --title 'Table 2'").out
    fits = {"Crude": models.GLM("y ~ C(block)", "binomial").fit(data), "Adjusted": MODEL.fit(data)}
    expected = eq.results_table(fits, labels={"block": "Area", "block=1": "=NA"})
    assert out.startswith(eq.export_table(expected, "text"))
    cells = docx.Document("table.docx").tables[0].rows[2].cells
    assert [each.text for each in cells] == ["", "=NA", *expected.iloc[1]]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--contrast ratio", 2, "applies to --margins"),
        ("--margins block --by b", 2, "--margins-by"),
        ("--margins x", 1, "--margins x=40,60"),
        ("--margins x=low", 1, "takes numbers"),
        ("--design-effects", 2, "means and totals"),
        ("--results-table 'y ~ x'", 2, "own heading"),
        ("--results-table 'Crude=y ~ x'", 2, "no column for --formula"),
        ("--output s.csv", 1, "would overwrite"),
        ("--output table.doc", 1, "format"),
        ("--title One", 1, "--output"),
        ("--calibration linear", 1, "--population"),
        ("--population labels.csv", 1, "variable"),
    ],
)
def test_mistakes(run, data, flags, status, message):
    assert message in run(f"{RISK} {flags}", status).err


def test_survival_curves_and_their_differences(run):
    cohort().to_csv("c.csv", index=False)
    command = "fit c.csv --model survival --formula time --status cause --censored 0 --by arm --times 2 5"
    expected = models.Survival("time", "cause", "arm", times=[2, 5], censored=0).fit(cohort())
    assert_allclose(table(run(f"{command} --format csv")), expected.tidy())
    assert_allclose(
        table(run(f"{command} --contrast difference --format csv")), expected.differences().tidy()
    )
    assert "Ratios" in run(f"{command} --contrast ratio").out
    assert "Medians" in run(f"{command} --event 1 --plot curves.png").out and Path("curves.png").exists()


def test_cox_margins_and_its_test_and_a_multinomial(run):
    cohort().to_csv("c.csv", index=False)
    cox, expected = (
        "fit c.csv --model cox --formula 'time ~ arm + x' --status dead",
        models.Cox("time ~ arm + x", "dead").fit(cohort()),
    )
    assert eq.export_table(expected.ph_test(), "text") in run(f"{cox} --ph-test").out
    found = table(run(f"{cox} --margins arm --margins-times 2 5 --format csv --plot curves.png"))
    assert_allclose(found, expected.margins("arm", times=[2, 5]).tidy())
    out = run("fit c.csv --model multinomial --formula 'cause ~ x' --base 2").out
    assert "x[cause=0]" in out and "Tests of whole terms" in out


def test_gee(run):
    visits().to_csv("v.csv", index=False)
    found = table(
        run(
            "fit v.csv --model gee --formula 'level ~ x' --unit id --correlation ar1 --time week --format csv"
        )
    )
    assert_allclose(found, models.GEE("level ~ x", correlation="ar1", time="week").fit(visits()).tidy())


def test_any_likelihood_with_gaps(run):
    data = cohort().assign(x=lambda each: each.x.mask(each.index % 5 == 0))
    data.to_csv("c.csv", index=False)
    cox = "fit c.csv --model cox --formula 'time ~ arm + x' --status dead"
    expected = models.MissingData(models.Cox("time ~ arm + x", "dead"), pieces=3).fit(data)
    assert_allclose(table(run(f"{cox} --missing-data --pieces 3 --format csv")).iloc[:, :6], expected.tidy())
    assert "with --missing-data" in run(f"{cox} --pieces 3", 2).err
    assert "cannot be combined" in run(f"{cox} --missing-data --two-phase", 2).err
    assert "--two-phase or" in run("fit c.csv --model quantile --formula 'time ~ x' --missing-data", 2).err
