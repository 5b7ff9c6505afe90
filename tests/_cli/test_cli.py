"""The command line gives the library's numbers, and one clear message for a mistake."""

import inspect
import io
import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import remedy_data

import eqsolve as eq
from eqsolve import models
from eqsolve._cli.arguments import FILE_OPTIONS, with_flags
from eqsolve._cli.catalog import MODELS

TWO_PHASE = (
    "fit wilms.csv --model missing-covariate-logit --formula 'relapse ~ unfavorable + C(stage)' "
    "--surrogates local_unfavorable"
)
GLM = "fit wilms.csv --model glm --family binomial"


def two_phase_fit(method):
    formula = "relapse ~ unfavorable + C(stage)"
    model = models.MissingCovariateLogit(formula, surrogates=["local_unfavorable"], method=method)
    return model.fit(eq.datasets.wilms())


def python(code, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    done = subprocess.run(
        [sys.executable, "-c", code], env=inherited | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_help_imports_neither_jax_nor_pandas():
    done = python(
        "import sys; from eqsolve._cli import main; assert main(['fit', '--help']) == 0\n"
        "assert not {'jax', 'pandas'} & set(sys.modules)"
    )
    assert all(name in done.stdout for name in MODELS)


def test_summary_goes_to_stdout_and_what_was_read_to_stderr(run):
    out, err = run(f"{TWO_PHASE} --method ipw --odds-ratios")
    assert out.strip() == two_phase_fit("ipw").summary(odds_ratios=True).strip()
    assert "4,028 rows" in err
    assert f"unfavorable {eq.datasets.wilms()['unfavorable'].isna().sum():,}" in err


def test_csv_has_the_librarys_numbers_and_the_plot_is_saved(run, tmp_path):
    out, _ = run(
        f"{TWO_PHASE} --method ipw cc --bootstrap 100 --seed 3 --interval basic --alpha 0.1 --odds-ratios "
        "--format csv --plot forest.png"
    )
    table = pd.read_csv(io.StringIO(out), index_col=["method", "parameter"])
    for method in ("ipw", "cc"):
        fit, shown = two_phase_fit(method), table.loc[method]
        expected = fit.tidy(alpha=0.1)
        np.testing.assert_allclose(shown[expected.columns], expected, rtol=1e-10)
        limits = fit.bootstrap(100, seed=3).conf_int(alpha=0.1, method="basic")
        np.testing.assert_allclose(shown[["bootstrap_lower", "bootstrap_upper"]], limits, rtol=1e-10)
        ratios = np.exp(limits["upper"]).mask(limits.index == "Intercept")
        np.testing.assert_allclose(shown["odds_ratio_bootstrap_upper"], ratios, rtol=1e-10)
    assert (tmp_path / "forest.png").read_bytes().startswith(b"\x89PNG")


def test_stratified_bootstrap_is_printed_with_its_odds_ratios(run):
    out, _ = run(f"{TWO_PHASE} --method ipw --bootstrap 100 --bootstrap-strata relapse --odds-ratios")
    resampled = two_phase_fit("ipw").bootstrap(100, seed=0, scheme="stratified", strata=["relapse"])
    assert resampled.summary().strip() in out
    assert f"{np.exp(resampled.conf_int().loc['unfavorable', 'upper']):.3f}" in out


def test_untidy_file_with_weights_clusters_and_an_event(run):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"y": rng.integers(1, 3, 80), "body mass": rng.normal(size=80), "âge": rng.random(80)}
    )
    data = data.assign(w=rng.random(80) + 0.5, site=np.arange(80) // 2, notes=["?", *range(79)])
    saved = data.assign(âge=[999, *data["âge"][1:]]).rename(columns={"site": "Site"})
    saved.to_csv("saved.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    formula = "y ~ `body mass` + np.sqrt(âge)"
    out, err = run(
        f"fit saved.csv --model glm --family binomial --formula '{formula}' --event 1 --weights w "
        "--cluster site --missing-codes -99 âge=999 --missing drop --format json"
    )
    expected = models.GLM(formula, family="binomial", event=1).fit(data[1:], weights="w", cluster="site")
    table = pd.DataFrame(json.loads(out)).set_index("parameter")
    np.testing.assert_allclose(table["estimate"], expected.params, rtol=1e-8)
    np.testing.assert_allclose(table["std_error"], expected.bse, rtol=1e-8)
    assert "5 of 6 columns" in err
    assert "'Site' for 'site'" in err


def test_text_in_a_file_stays_text(run, tmp_path):
    label = "<b>{open('ran','w')}"
    pd.DataFrame({"y": [1, 2, 3, 5], "g": ["0a", "0a", label, label]}).to_csv("text.csv", index=False)
    out, _ = run("fit text.csv --model glm --family gaussian --formula 'y ~ g' --format html")
    assert "&lt;b&gt;" in out
    assert not (tmp_path / "ran").exists()


def test_describe(run, tmp_path):
    gaps = eq.datasets.wilms()["unfavorable"].isna().sum()
    lines = [line.split() for line in run("describe wilms.csv --plot gaps.svg").out.splitlines()]
    assert ["unfavorable", "number", str(gaps), "2", "0,", "1"] in lines
    assert "<svg" in (tmp_path / "gaps.svg").read_text()
    patterns = json.loads(run("describe wilms.csv --format json").out)
    assert {row["missing"]: row["count"] for row in patterns} == {"unfavorable": gaps, "(none)": 4028 - gaps}


def test_advice_names_flags_and_following_it_works(run, tmp_path):
    (tmp_path / "a.csv").write_text("x,g\n1,a\nnot done,A\n3,a\n")
    assert '--missing-codes "not done"' in run("describe a.csv", status=1).err
    assert "eqsolve: warning: In column 'g'" in run("describe a.csv --missing-codes 'not done'").err


def test_only_advice_is_reworded():
    assert (
        with_flags('Pass strata=["a", "b c"] or header_row=.') == 'Pass --strata "a" "b c" or --header-row.'
    )
    labels = "In effect, incidence[status=1, time=1000] on 5, sex[T.m][status=1] on 2."
    for message in ['Call fit(data, missing="drop").', "The cell (strata=1) is empty.", labels]:
        assert with_flags(message) == message


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("describe absent.csv", 1, "absent.csv"),
        ("describe wilms.csv --plot absent/a.png", 1, "no folder absent"),
        ("describe wilms.csv --plot a.docx", 1, ".png"),
        (f"{GLM} --formula 'relapse ~ stag'", 1, "Did you mean 'stage'?"),
        (f"{GLM} --formula 'relapse ~ C(stag)'", 1, "stag"),
        (f"{GLM} --formula 'relapse ~ (stage'", 1, "formula"),
        (f"{GLM} --formula 'relapse ~ stage' --cluster site", 1, "no column 'site'"),
        (f"{GLM} --formula 'relapse ~ unfavorable'", 1, "unfavorable"),
        (f"{GLM} --formula 'relapse ~ stage' --surrogates stage", 2, "does not apply to glm"),
        (f"{GLM} --formula 'relapse ~ stage' --link probit --odds-ratios", 2, "logistic"),
        (f"{TWO_PHASE} --method el", 2, "jcl, vl"),
        (f"{TWO_PHASE} --interval bca", 2, "Add --bootstrap"),
        (f"{TWO_PHASE} --alpha 95", 2, "between 0 and 1"),
        ("fit wilms.csv --model missing-outcome-logit --formula 'y ~ x'", 2, "needs --outcome-surrogate"),
        (f"{GLM} --formula 'relapse ~ stage' --calibrate '~ stage'", 2, "Add --two-phase"),
        (f"{GLM} --formula 'relapse ~ stage' --two-phase --method ipw", 2, "--two-phase raking ipw"),
        (f"{GLM} --formula 'relapse ~ stage' --imputation stage", 1, "whole copies"),
        (f"{GLM} --formula 'relapse ~ stage' --imputation stage --bootstrap 9", 2, "Leave out --bootstrap"),
        (f"{GLM} --formula 'relapse ~ 1' --ids stage --cluster stage", 2, "clusters are --ids"),
        (f"{GLM} --formula 'relapse ~ 1' --ids stage --survey-strata stage", 1, "--lonely"),
        (f"{GLM} --formula 'relapse ~ 1' --replicate-weights 'rep*' --scale 1", 1, "matches 'rep*'"),
        ("fit a.csv --model cox --formula t~x --status s --two-phase --strata g", 2, "--baseline-strata"),
        ("reproduce wang2003", 2, "wang2002"),
    ],
)
def test_a_mistake_gets_one_message(run, command, status, message):
    out, err = run(command, status)
    assert out == ""
    assert err.count("eqsolve: error:") == 1
    assert message in err.partition("eqsolve: error:")[2]


def test_demo_and_reproduce_pass_their_options_on(run, monkeypatch):
    calls = []

    def record(*study, **options):
        calls.append((*study, options))
        return SimpleNamespace(cells=pd.DataFrame({"bias": [0.25]}), to_markdown=lambda: "| bias |")

    monkeypatch.setitem(sys.modules, "eqsolve._cli.demo", SimpleNamespace(run=record))
    monkeypatch.setitem(sys.modules, "eqsolve.models", SimpleNamespace(reproduce=record))
    run("demo --replicates 50")
    assert run("reproduce wang2002 --table figure1 --seed 0 --format csv").out == "bias\n0.25\n"
    assert run("reproduce liu2022 --replicates 20 --format markdown").out == "| bias |\n"
    assert calls == [
        ({"replicates": 50, "seed": 0},),
        ("wang2002", {"table": "figure1", "replicates": None, "progress": True, "seed": 0}),
        ("liu2022", {"table": None, "replicates": 20, "progress": True}),
    ]


def test_every_file_option_has_a_flag():
    assert set(inspect.signature(eq.read_table).parameters) == {"path", "columns", *FILE_OPTIONS}


def test_the_catalog_matches_the_models():
    exported = {name: getattr(models, name) for name in models.__all__}
    estimators = {name for name, value in exported.items() if hasattr(value, "fit")} - {
        "TwoPhase",
        "MissingData",
    }
    offered = {model.class_name: model for model in MODELS.values()}
    assert estimators
    assert estimators <= set(offered)
    for name in estimators:
        assert set(offered[name].options) <= set(inspect.signature(exported[name]).parameters)


def test_cox_and_quantile(run, rng):
    x, entry = rng.normal(size=80), rng.uniform(0, 0.1, 80)
    data = pd.DataFrame(
        {"x": x, "entry": entry, "time": entry + rng.exponential(np.exp(-x)), "site": np.arange(80) % 2}
    )
    data.assign(end=np.where(x < 1, "died", "left")).to_csv("trial.csv", index=False)
    cox = "cox --status end --event died --entry entry --strata site --ties breslow"
    table = pd.read_csv(
        io.StringIO(run(f"fit trial.csv --formula 'time ~ x' --format csv --model {cox}").out)
    )
    fit = models.Cox("time ~ x", "dead", "entry", "site", "breslow").fit(data.assign(dead=x < 1))
    np.testing.assert_allclose(
        table[["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]], fit.hazard_ratios()
    )
    assert (
        "Hazard ratios with bootstrap"
        in run(f"fit trial.csv --formula 'time ~ x' --bootstrap 50 --model {cox}").out
    )
    found = run("fit trial.csv --formula 'time ~ x' --format csv --model quantile --quantile 0.25 0.5").out
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(found)).estimate, models.Quantile("time ~ x", [0.25, 0.5]).fit(data).params
    )


def assert_prints(run, command, fit, method=None):
    table = pd.read_csv(io.StringIO(run(f"{command} --format csv").out))
    table = table.query("method == @method") if method else table
    np.testing.assert_allclose(table[list(fit.tidy())], fit.tidy(), rtol=1e-7)


@pytest.mark.slow
def test_two_phase_wraps_any_model(run):
    data = eq.datasets.wilms()
    command = f"{GLM} --formula 'relapse ~ unfavorable' --strata relapse local_unfavorable --two-phase"
    glm, cells = models.GLM("relapse ~ unfavorable", "binomial"), ["relapse", "local_unfavorable"]
    assert_prints(run, f"{command} --surrogates stage", models.TwoPhase(glm, "stage", strata=cells).fit(data))
    raked = models.TwoPhase(glm, strata=cells, calibrate="~ stage").fit(data)
    assert_prints(run, f"{command} ipw raking --calibrate '~ stage'", raked, "raking")
    cox = models.Cox("stage ~ unfavorable", "relapse", strata="local_unfavorable")
    command = (
        "fit wilms.csv --model cox --formula 'stage ~ unfavorable' --status relapse --two-phase ipw "
        "--baseline-strata local_unfavorable --sampling-strata"
    )
    assert_prints(run, f"{command} {' '.join(cells)}", models.TwoPhase(cox, (), "ipw", cells).fit(data))
    assert "Add it to --sampling-strata" in run(f"{command} local_unfavorable").err


def test_any_pattern_of_gaps_and_pooling(run, rng):
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["y", "x", "a"]).cumsum(axis=1)
    gappy = data.mask(rng.random(data.shape) < [0.1, 0.2, 0])
    gappy.to_csv("gaps.csv", index=False)
    advice = run("describe gaps.csv").out.partition("Models that suit this")
    assert "scattered" in advice[0] and advice[2].split()[4:6] == ["--model", "missing-data-glm"]
    assert "--two-phase" in run("describe wilms.csv").out
    command = "fit gaps.csv --model missing-data-glm --formula 'y ~ x' --auxiliary a"
    assert_prints(run, command, models.MissingDataGLM("y ~ x", auxiliary="a").fit(gappy))
    copies = [gappy.fillna(data + rng.normal(size=data.shape)) for _ in range(3)]
    pd.concat([gappy, *copies], keys=range(4), names=[".imp"]).to_csv("long.csv")
    pooled = eq.pool(map(models.GLM("y ~ x").fit, copies))
    assert_prints(run, "fit long.csv --model glm --formula 'y ~ x' --imputation .imp", pooled)


def test_surveys(run, rng):
    data = pd.DataFrame({"y": rng.normal(size=60), "psu": np.arange(60) % 12, "rep": rng.uniform(1, 2, 60)})
    data = data.assign(area=data.psu % 3, size=10, adult=data.index < 50)
    data = data.assign(**{f"rep{at}": data.rep * (data.psu != at) * 12 / 11 for at in range(12)})
    data.to_csv("survey.csv", index=False)
    command, mean = "fit survey.csv --model glm --formula 'y ~ 1' --weights rep", models.GLM("y ~ 1")
    design = eq.Survey(weights="rep", strata="area", ids="psu", fpc="size")
    flags = "--survey-strata area --ids psu --fpc size --domain adult"
    assert_prints(run, f"{command} {flags}", fit := mean.fit(data, survey=design, domain="adult"))
    assert fit.bootstrap(50, seed=0).summary().strip() in run(f"{command} {flags} --bootstrap 50").out
    assert_prints(run, f"{command} --survey", mean.fit(data, survey=eq.Survey(weights="rep")))
    columns = [f"rep{at}" for at in range(12)]
    design = eq.Survey(weights="rep", replicate_weights=columns, scale=0.9, mse=False, df=7)
    flags = "--replicate-weights 'rep*' --scale 0.9 --no-mse --survey-df 7"
    assert_prints(run, f"{command} {flags}", mean.fit(data, survey=design))


def table_of(captured):
    return pd.read_csv(io.StringIO(captured.out), index_col=0)


def test_the_covariance_and_the_ratios_are_the_librarys(run):
    command = "fit wilms.csv --model glm --family poisson --formula 'relapse ~ C(stage)'"
    model, data = models.GLM("relapse ~ C(stage)", "poisson"), eq.datasets.wilms()
    found = table_of(run(f"{command} --cov-type HC3 --use-t --ratios --format csv"))
    expected = model.fit(data, cov_type="HC3", use_t=True)
    np.testing.assert_allclose(found[expected.tidy().columns], expected.tidy())
    np.testing.assert_allclose(found.filter(like="ratio")[1:], expected.ratios().drop(columns="p_value"))
    assert (
        "Ratios with bootstrap intervals" in run(f"{command} --ratios --bootstrap 99 --plot ratios.png").out
    )
    assert "use --ratios" in run(f"{command} --odds-ratios", 2).err
    assert "Leave out --ratios" in run("fit wilms.csv --model glm --formula 'relapse ~ 1' --ratios", 1).err


def test_a_domain_and_an_offset_may_be_expressions(run):
    command = "fit wilms.csv --model glm --family poisson --formula 'relapse ~ 1' --format csv"
    found = table_of(run(f"{command} --domain 'stage > 2 & local_unfavorable' --offset 'log(stage)'"))
    rows = eq.datasets.wilms().query("stage > 2 and local_unfavorable == 1")
    np.testing.assert_allclose(found.estimate, np.log(rows.relapse.sum() / rows.stage.sum()))


def test_a_warning_is_printed_once_and_its_remedy_is_a_flag(run):
    data = eq.datasets.wilms()
    data.assign(relapse=data.relapse.map({0: "well", 1: "relapsed"})).to_csv("wilms.csv", index=False)
    said = run(f"{TWO_PHASE} --method ipw vl jcl").err
    assert said.count("only because") == 1
    assert "--event 'relapsed'" in said
    assert with_flags('Use cov_type="HC3" with use_t=True.') == 'Use --cov-type "HC3" with --use-t.'


def test_value_labels_are_mentioned(run):
    data = eq.datasets.wilms()[["relapse", "stage"]]
    data.to_stata("wilms.dta", write_index=False, value_labels={"stage": dict(enumerate("ABCD", 1))})
    command = "fit wilms.dta --model glm --formula 'relapse ~ stage'"
    for each in command, "describe wilms.dta":
        assert "stage has value labels (1 = A, 2 = B, 3 = C, 4 = D)" in run(each).err
    assert "has value labels" not in run(f"{command} --value-labels").err


def test_by_fits_each_group_and_adjusts_its_p_values(run):
    command = f"{GLM} --formula 'relapse ~ local_unfavorable' --by stage"
    found = pd.read_csv(
        io.StringIO(run(f"{command} --adjust holm --ratios --format csv").out), index_col=[0, 1]
    )
    fits = models.GLM("relapse ~ local_unfavorable", "binomial").fit_each(eq.datasets.wilms(), by="stage")
    expected = fits.tidy(adjust="holm")
    np.testing.assert_allclose(found[expected.columns], expected)
    np.testing.assert_allclose(found["ratio"].dropna(), fits.ratios().ratio)
    assert "4 fits of" in run(f"{command} --plot stages.png").out and os.path.getsize("stages.png")
    assert "--by" in run(f"{command} --bootstrap 10", status=2).err


@pytest.mark.parametrize(
    ("flags", "firth", "options"),
    [
        ("--small-sample --cluster site", False, {"small_sample": True, "cluster": "site"}),
        ("--interval score --interval basic --bootstrap 50", False, {"interval": "score"}),
        ("--firth", True, {}),
        ("--cov-type HAC --lags 2 --bootstrap 50 --length 6", False, {"cov_type": "HAC", "lags": 2}),
    ],
)
def test_the_remedies_for_small_samples_and_series(run, flags, firth, options):
    (data := remedy_data()).to_csv("sites.csv", index=False)
    output = run(
        f"fit sites.csv --model glm --family binomial --formula 'event ~ z' --format csv {flags}"
    ).out
    found, model = pd.read_csv(io.StringIO(output), index_col=0), models.GLM("event ~ z", "binomial")
    fit = (model.firth() if firth else model).fit(data, **options)
    pd.testing.assert_frame_equal(found[fit.tidy().columns], fit.tidy(), rtol=1e-6)
    if "bootstrap" in flags:
        boot = fit.bootstrap(50, seed=0, length=6 if "length" in flags else None)
        limits = boot.conf_int(method="basic" if "basic" in flags else None)
        assert found.bootstrap_lower.tolist() == pytest.approx(limits.lower.tolist(), rel=1e-5)


def test_advice_on_those_remedies_names_the_flags(run):
    remedy_data().to_csv("sites.csv", index=False)
    command = "fit sites.csv --model glm --family binomial --formula"
    assert "or use --firth." in run(f"{command} 'event ~ rare'", 1).err
    assert "Use --small-sample." in run(f"{command} 'event ~ z' --cluster site").err
