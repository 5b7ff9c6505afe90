"""The reproduction framework's verdicts, the papers' designs, and a reduced study."""

from math import hypot, sqrt

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import median_abs_deviation

import eqsolve as eq
from eqsolve import models
from eqsolve._cli import main
from eqsolve._replicates.store import Store
from eqsolve.models._studies import STUDIES, _file_name, fang2018, liu2022, load_study, wang2002
from eqsolve.models._studies._design import Cause, Run, Table
from eqsolve.models._studies._judge import judge, published_cells
from eqsolve.models._studies._measure import measure

CELL = {"table": "1", "scenario": "s", "estimator": "e", "parameter": "x"}


def verdict_on(statistic, published, value, mcse, replicates=250, causes=()):
    """Against a paper with 1,000 replicates and an SD of 0.2."""
    figures = {"sd": 0.2, statistic: published}
    printed = pd.DataFrame(
        [CELL | {"statistic": key, "published": figures[key], "decimals": 3} for key in figures]
    )
    found = {"statistic": statistic, "value": value, "mcse": mcse, "median": np.nan, "truth": -2.0}
    measured = pd.DataFrame([CELL | found | {"replicates": replicates, "failed": 0}])
    return tuple(judge(measured, printed, Table("", [], [], 1000), causes).iloc[-1][["verdict", "cause"]])


@pytest.mark.slow
def test_a_reduced_study_agrees_with_the_paper(monkeypatch):
    study = load_study("wang2002")
    (run,) = study.tables["2"].runs
    # Compilation takes most of the time, so one sample size and three estimators are left.
    monkeypatch.delitem(run.scenarios, "n=200")
    for name in ("cc", "ipw", "npml"):
        monkeypatch.delitem(run.estimators, name)
    result = models.reproduce("wang2002", table=2, replicates=600)
    cells = result.cells.set_index(["scenario", "estimator", "parameter", "statistic"]).sort_index()

    assert cells.loc[("n=500", "jul", "x", "bias"), "published"] == 0.254
    measured = cells.loc["n=500"].loc[["vl", "jcl", "jul"]]
    assert (measured["replicates"] == 600).all()
    differing = measured.query("verdict != 'agrees'")
    assert set(differing.index.droplevel("parameter")) <= {("jul", "ase"), ("jul", "coverage")}
    assert "smaller than the printed SD" in differing.loc[("jul", "x", "ase"), "cause"]
    assert (cells.loc["n=200", "verdict"] == "differs").all(), "a cell that was not measured cannot agree"
    shown = f"{cells.loc[('n=500', 'jul', 'x', 'ase'), 'value']:.3f} (0.171) !"
    assert shown in str(result)
    assert shown in result.to_markdown()


@pytest.mark.parametrize(
    ("statistic", "published", "tolerance"),
    [
        ("bias", 0.01, 4 * hypot(0.002, 0.2 / sqrt(1000)) + 0.0005),
        ("sd", 0.2, 4 * hypot(0.002, 0.2 / sqrt(2000)) + 0.0005),
        ("coverage", 0.9, 4 * hypot(0.002, sqrt(0.09 / 1000)) + 0.0005),
        ("relative_bias_percent", 5.0, 4 * hypot(0.002, 100 * 0.2 / 2 / sqrt(1000)) + 0.0005),
        ("mse_x100", 1.0, 4 * hypot(0.002, 0.001) + 0.0005),
        ("ase", 0.2, 0.012),
    ],
)
def test_a_cell_agrees_up_to_its_tolerance_and_no_further(statistic, published, tolerance):
    def judged(share, *causes):
        return verdict_on(statistic, published, published - share * tolerance, 0.002, causes=causes)

    assert judged(0.999, Cause("known")) == ("agrees", "")
    assert judged(1.001, Cause("another's", estimator="ee")) == ("differs", "cause not found")
    assert judged(-1.001, Cause("known", estimator="d|e")) == ("differs", "known")


@pytest.mark.parametrize(
    ("statistic", "published", "value", "mcse", "replicates", "verdict"),
    [
        ("coverage", 0.95, 1.0, 0.0, 4, "inconclusive"),
        ("coverage", 0.95, 0.95, 0.014, 249, "inconclusive"),
        ("coverage", 0.95, 0.95, 0.014, 250, "agrees"),
        ("coverage", 0.995, 0.99, 0.005, 1000, "agrees"),
        ("coverage", 0.995, 0.71, 0.014, 1000, "differs"),
        ("sd", 0.2, 0.01, 0.001, 4, "inconclusive"),
        ("bias", 0.01, 0.01, 1.99 * 0.2 / sqrt(1000), 1000, "agrees"),
        ("bias", 0.01, 0.01, 2.01 * 0.2 / sqrt(1000), 1000, "inconclusive"),
        ("relative_bias_percent", -1.7, 3017.0, 3000.0, 1000, "inconclusive"),
        ("mse_x100", 1.0, 50.0, 48.0, 1000, "inconclusive"),
        ("ase", 0.2, 190.0, 186.0, 1000, "inconclusive"),
        ("ase", 0.2, 0.6, 0.02, 1000, "differs"),
        ("sd", 0.2, 0.6, 0.014, 1000, "differs"),
    ],
)
def test_noise_never_makes_a_cell_agree(statistic, published, value, mcse, replicates, verdict):
    assert verdict_on(statistic, published, value, mcse, replicates)[0] == verdict


@pytest.mark.slow
def test_a_short_run_is_counted_apart():
    result = models.reproduce("liu2022", table=1, replicates=4)
    assert set(result.cells["verdict"]) == {"inconclusive"}
    assert "0 of 12 cells agree; inconclusive: 12; differing: 0." in str(result)


def test_medians_are_given_only_where_tails_are_heavy():
    def generate(key, n):
        return dict(zip("xy", jax.random.normal(key, (2, n)) + np.array([[0.2], [1.0]]), strict=True))

    estimators = {
        "mean": eq.Equations(lambda theta, row: row["y"] - theta["t"], {"t": 0.0}),
        "ratio": eq.Equations(lambda theta, row: 0.2 * row["y"] - theta["t"] * row["x"], {"t": 0.0}),
    }
    run = Run(generate, estimators, {"t": 1.0}, {"s": {"n": 50}}, 1000)
    cells = measure(run, ["bias", "sd", "ase", "coverage"], replicates=1000, seed=1)
    medians = cells.set_index(["estimator", "statistic"])["median"].dropna()
    assert set(medians.index) == {("ratio", "bias"), ("ratio", "sd"), ("ratio", "ase")}
    x, y = np.random.default_rng(0).normal([[0.2], [1.0]], 50**-0.5, (2, 200_000))
    expected = np.median(0.2 * y / x) - 1, median_abs_deviation(0.2 * y / x, scale="normal")
    np.testing.assert_allclose(medians["ratio"][["bias", "sd"]], expected, atol=0.1)


@pytest.mark.parametrize("name", ["wang2002", "fang2018", "liu2022"])
def test_every_printed_cell_has_one_simulation(name):
    tables = load_study(name).tables
    planned = [
        (table, scenario, estimator)
        for table, layout in tables.items()
        for run in layout.runs
        for scenario in run.scenarios
        for estimator in run.estimators
        if not table.startswith("figure")
    ]
    printed = published_cells(name)
    assert sorted(planned) == sorted(
        set(zip(printed["table"], printed["scenario"], printed["estimator"], strict=True))
    )
    assert all(cell.statistic in tables[cell.table].statistics for cell in printed.itertuples())


@pytest.mark.parametrize("name", STUDIES)
def test_each_simulation_has_its_own_checkpoint(name):
    tables = load_study(name).tables
    files = [_file_name(name, table, 1, run) for table in tables for run in tables[table].runs]
    assert len(set(files)) == len(files)


@pytest.mark.parametrize("name", STUDIES)
def test_only_two_comparators_stop_short_of_the_papers_replicates(name):
    for table in load_study(name).tables.values():
        for run in table.runs:
            is_comparator = set(run.estimators) <= {"pseudo", "adaptive_kernel"}
            assert run.replicates >= (500 if is_comparator else table.published_replicates or 0)


@pytest.mark.slow
def test_a_study_begun_on_dask_resumes_from_its_checkpoint(tmp_path, monkeypatch, capsys):
    runs, folder = load_study("liu2022").tables["1"].runs, str(tmp_path / "kept")
    monkeypatch.setitem(load_study("liu2022").tables, "1", Table("", runs[:1], ["average"], None))
    expected = models.reproduce("liu2022", table=1, replicates=96).cells
    command = f"reproduce liu2022 --table 1 --replicates 64 --dask local --checkpoint {folder}"
    assert main(command.split()) == 0
    computed, put = [], Store.put
    monkeypatch.setattr(Store, "put", lambda *each: computed.extend(each[2]) or put(*each))
    resumed = models.reproduce("liu2022", table=1, replicates=96, checkpoint=folder).cells
    assert set(computed) == set(range(64, 96))
    pd.testing.assert_frame_equal(resumed, expected)
    assert main(["reproduce", "liu2022", "--dask", "elsewhere"]) == 1
    assert "--dask local" in capsys.readouterr().err


def test_liu2022_true_values_are_those_of_its_first_table():
    printed = (
        published_cells("liu2022").query("table == '1'").set_index(["scenario", "parameter"])["published"]
    )
    for number, example in liu2022.EXAMPLES.items():
        for name, variance in example.variances.items():
            expected = printed[f"Example {number} s2={name}"].to_dict()
            assert example.truth({"variance": variance}) == pytest.approx(expected, abs=0.0025)


@pytest.mark.parametrize(("baseline", "gives_the_table"), [(-1.0, True), (1.0, False)])
def test_fang2018_a4_needs_the_other_sign_than_is_printed(baseline, gives_the_table):
    with jax.enable_x64(True):
        data = fang2018.case_a(jax.random.key(0), 200_000, **fang2018.CASES["A4"] | {"baseline": baseline})
    seen = np.asarray(data["u"].observed)
    design = np.column_stack([np.ones(len(seen)), data["u"].values, data["z"]])
    slope = np.linalg.lstsq(design[seen], np.asarray(data["y"])[seen])[0][1]
    # Table 1 has the complete cases' slope 10.2% too large.
    assert slope == pytest.approx(1.102 if gives_the_table else 1.0, abs=0.02)


def test_wang2002_figure_has_the_correlations_that_label_it():
    with jax.enable_x64(True):
        data = wang2002.case_control_covariate(jax.random.key(0), 100_000, separation=2.0)
        correlation = np.corrcoef(data["x"].values, data["w"])[0, 1]
    assert correlation == pytest.approx(wang2002.case_control_correlation(2.0), abs=0.005)


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        ("wang", {}, "Choose from wang2002"),
        ("wang2002", {"table": 4}, "1, 2, 3, figure1"),
        ("wang2002", {"replicates": 1}, "at least 2"),
        ("wang2002", {"checkpoint": __file__}, "name a folder"),
    ],
)
def test_bad_arguments_list_the_choices(study, options, message):
    with pytest.raises(eq.DataError, match=message):
        models.reproduce(study, **options)
