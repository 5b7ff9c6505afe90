import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.special import expit, logit
from support import ROOT

import eqsolve as eq
from eqsolve.models import MissingCovariateLogit, MissingOutcomeLogit

FORMULA = "y ~ C(x) + C(z)"


def survey(n=3000, seed=0, false_negatives=0.15):
    """Three-level X and Z, as in the paper's survey. The surrogate's errors depend on X."""
    rng = np.random.default_rng(seed)
    x, z = rng.integers(3, size=(2, n))
    w = 1 * (x + rng.normal(size=n) > 1)
    y = rng.binomial(1, expit(-0.8 + 0.6 * (x == 1) + 1.1 * (x == 2) + 0.5 * (z == 1)))
    y0 = rng.binomial(1, np.where(y == 1, 1 - false_negatives, 0.1 + 0.1 * x))
    rate = expit(-0.6 + 1.2 * y0 - 0.5 * w + 0.3 * z)
    seen = rng.random(n) < rate
    full = pd.DataFrame({"y": y, "x": x, "z": z, "w": w, "y0": y0, "rate": rate})
    return full.assign(y=full["y"].where(seen), x=full["x"].where(seen), true_y=y, true_x=x)


def papers_score(beta, cells, counts, method):
    """The paper's estimating functions, from its own formulas for θ, φ, r and T, on a table of counts."""
    y, x, z, w, y0 = (cells[name].to_numpy() for name in ("y", "x", "z", "w", "y0"))
    seen = ~np.isnan(y)
    design = np.column_stack([np.ones(len(y)), x == 1, x == 2, z == 1, z == 2])
    score = np.zeros(5)
    for stratum in np.unique(2 * z + w):
        here = 2 * z + w == stratum
        pi = [counts[here & (y0 == k) & seen].sum() / counts[here & (y0 == k)].sum() for k in (0, 1)]

        def wrong(outcome, rows, here=here, pi=pi):
            """Equations (5), (6), (14) and (15), with the stratum standing in for an empty cell."""
            rows = rows if (rows & (y == outcome)).any() else here
            right, erred = (counts[rows & (y == outcome) & (y0 == k)].sum() for k in (outcome, 1 - outcome))
            return pi[outcome] * erred / (pi[outcome] * erred + pi[1 - outcome] * right)

        for i in np.flatnonzero(here & seen):
            theta, phi = wrong(1, here & (x == x[i])), wrong(0, here & (x == x[i]))
            offset = np.log((pi[1] * (1 - theta) + pi[0] * theta) / (pi[1] * phi + pi[0] * (1 - phi)))
            if method == "ipw":
                score += counts[i] / pi[y0[i]] * design[i] * (y[i] - expit(design[i] @ beta))
            else:
                score += counts[i] * design[i] * (y[i] - expit(design[i] @ beta + offset))
        if method == "jcl":
            theta, phi = wrong(1, here), wrong(0, here)
            odds, slope = 0.0, np.zeros(5)
            for k, share in enumerate((1 - phi, phi)):
                controls = here & (y == 0) & (y0 == k)
                terms = share * counts[controls] * np.exp(design[controls] @ beta) / counts[controls].sum()
                odds, slope = odds + terms.sum(), slope + terms @ design[controls]
            h1, h2 = (1 - theta) * odds / ((1 - theta) * odds + phi), theta * odds / (theta * odds + 1 - phi)
            ratio = (1 - theta + phi / odds) / (theta + (1 - phi) / odds)
            fitted = expit(np.log((1 - pi[1]) / (1 - pi[0]) * ratio))
            score += (h1 - h2) * slope / odds * (counts[here & ~seen] @ (y0[here & ~seen] - fitted))
    return score


def papers_fit(data, method):
    """Its root, and the infinitesimal jackknife by finite differences."""
    table = data.value_counts(["y", "x", "z", "w", "y0"], dropna=False)
    cells, counts = table.index.to_frame(index=False), table.to_numpy(float)
    beta = root(papers_score, np.zeros(5), (cells, counts, method), tol=1e-13).x

    def slopes(function, at):
        return (
            np.array([function(at + step) - function(at - step) for step in 1e-5 * np.eye(len(at))]).T / 2e-5
        )

    influence = np.linalg.solve(
        slopes(lambda other: papers_score(other, cells, counts, method), beta),
        slopes(lambda other: papers_score(beta, cells, other, method), counts),
    )
    return beta, np.sqrt(influence**2 @ counts)


def fit(data, method="jcl", formula=FORMULA, **options):
    return MissingOutcomeLogit(
        formula, outcome_surrogate="y0", surrogates=["w"], method=method, **options
    ).fit(data)


def assert_same(first, second, atol=1e-8):
    assert_allclose(first.params, second.params, rtol=0, atol=atol)
    assert_allclose(first.bse, second.bse, rtol=0, atol=atol)


def without(data, rows):
    """The data with these rows no longer validated."""
    return data.assign(y=data["y"].mask(rows), x=data["x"].mask(rows))


def with_empty_cell():
    data = survey()
    return without(data, (data["y"] == 0) & (data["x"] == 2) & (data["z"] == 0) & (data["w"] == 0))


@pytest.mark.parametrize(
    ("method", "data"),
    [
        ("ipw", survey),
        ("vl", survey),
        ("jcl", survey),
        ("jcl", lambda: survey(false_negatives=0.0)),
        ("jcl", with_empty_cell),
    ],
    ids=["ipw", "vl", "jcl", "a rate of zero", "an empty cell"],
)
def test_matches_the_papers_equations(method, data):
    result, (beta, errors) = fit(data(), method), papers_fit(data(), method)
    assert_allclose(result.params, beta, atol=1e-8)
    assert_allclose(result.bse, errors, rtol=1e-6)


def test_complete_cases_and_complete_data_match_statsmodels():
    data = survey()
    full = data.assign(y=data["true_y"], x=data["true_x"])
    for result, rows in ((fit(data, "cc"), data.dropna()), (fit(full), full)):
        expected = smf.logit(FORMULA, rows).fit(disp=0, cov_type="HC0")
        assert_same(result, expected)
        assert result.loglik == pytest.approx(expected.llf)


@pytest.mark.parametrize("method", ["vl", "jcl", "ipw"])
def test_a_perfect_surrogate_gives_the_missing_covariate_estimators(method):
    data = survey()
    data = data.assign(y0=data["true_y"])
    expected = MissingCovariateLogit("y0 ~ C(x) + C(z)", surrogates=["w"], method=method).fit(data)
    result = fit(data, method)
    assert_same(result, expected)
    assert (result.misclassification()[["misclassified", "rate", "std_error"]] == 0).all(axis=None)


def test_a_perfect_surrogate_follows_the_same_rules_in_sparse_strata():
    data = survey()
    stratum = 2 * data["z"] + data["w"]
    data.loc[stratum == 5, "true_y"] = 0  # no cases at all
    data.loc[stratum == 2, "true_y"] = 1  # no controls at all
    data = data.assign(y0=data["true_y"], y=data["true_y"].where(data["y"].notna()))
    data = without(data, (stratum == 0) & (data["y0"] == 1))  # cases, but none validated
    with pytest.warns(eq.EqsolveWarning, match=r"nobody validated|no validated control"):
        expected = MissingCovariateLogit("y0 ~ C(x) + C(z)", surrogates=["w"]).fit(data)
    with pytest.warns(eq.EqsolveWarning, match=r"nobody validated|no validated control"):
        assert_same(fit(data), expected)


def test_a_stratum_with_an_unvalidated_cell_is_left_out_with_a_warning():
    data = survey()
    stratum = (data["z"] == 1) & (data["w"] == 0)
    data = without(data, stratum & (data["y0"] == 0))
    with pytest.warns(eq.EqsolveWarning, match=r"nobody validated.*z=1"):
        result = fit(data)
    assert_allclose(result.params, papers_fit(data[~stratum], "jcl")[0], atol=1e-8)
    assert result.misclassification()["validated"].sum() == data["y"][~stratum].count()
    with pytest.raises(eq.DataError, match=r"nobody validated.*z=1"):
        fit(data, "ipw")


def test_thin_cells_get_a_warning_unless_each_row_is_many_subjects():
    data = survey()
    data, model = without(data, data.index >= 600), MissingOutcomeLogit(FORMULA, "y0", ["w"], "vl")
    with pytest.warns(eq.EqsolveWarning, match=r"validated records a cell.*method='ipw'"):
        thin = model.fit(data)
    assert_allclose(model.fit(data, freq_weights=np.full(len(data), 4)).bse, thin.bse / 2)


def test_only_the_outcome_missing():
    """With a saturated model, the fit is each group's risk, standardised over the surrogate."""
    data = survey()
    cells = data.groupby(["z", "y0"])["y"].agg(["mean", "size"])
    risks = (cells["mean"] * cells["size"]).groupby("z").sum() / cells["size"].groupby("z").sum()
    result = MissingOutcomeLogit("y ~ 0 + C(z)", "y0").fit(data)
    assert_allclose(result.params, logit(risks), atol=1e-8)
    assert_allclose(result.predict(pd.DataFrame({"z": [0, 1, 2]}))["estimate"], risks)


def test_misclassification_rates_are_weighted_to_the_whole_sample():
    data = survey()
    result = fit(data, "ipw")
    seen = data.assign(
        weight=1 / data["y"].notna().groupby([data["y0"], data["z"], data["w"]]).transform("mean")
    )
    seen = seen.dropna().assign(wrong=lambda rows: rows["weight"] * (rows["y"] != rows["y0"]))
    sums = seen.groupby(["y", "x"])[["wrong", "weight"]].sum()
    table = result.misclassification("x")
    assert_allclose(table["rate"], sums["wrong"] / sums["weight"])
    truth = [0.1, 0.2, 0.3, 0.15, 0.15, 0.15]
    assert (abs(table["rate"] - truth) < 3 * table["std_error"]).all()
    assert "Misclassification by y0" in str(result.summary())


@pytest.mark.slow
def test_a_saturated_selection_model_reproduces_the_cell_frequencies():
    data = survey()
    assert_same(fit(data, "vl", selection="~ y0 * w * C(z)"), fit(data, "vl"))


def test_the_coding_of_outcome_and_surrogate_does_not_matter():
    data = survey()
    expected, words = fit(data), {0: "well", 1: "ill"}
    worded = fit(data.assign(y=data["y"].map(words), y0=data["y0"].map(words)), event="ill")
    assert_same(worded, expected)
    assert "The event is y = ill, and its surrogate is y0 = ill." in worded.notes()
    assert_same(fit(data.assign(y0=1 - data["y0"])), expected)


def test_the_bootstrap_survives_empty_cells_and_agrees_with_the_sandwich():
    result = fit(survey())
    bootstrap = result.bootstrap(400, seed=1)
    assert bootstrap.failed == 0
    assert_allclose(bootstrap.bse, result.bse, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vl", "jcl"])
@pytest.mark.parametrize("incomplete", [True, False])
def test_with_a_continuous_covariate_of_noise_it_finds_the_truth(method, incomplete):
    data = survey(10_000)
    age = pd.Series(np.random.default_rng(1).normal(50, 10, len(data)))
    data["age"] = age.where(data["y"].notna()) if incomplete else age
    found = fit(data, method, "y ~ age + C(x) + C(z)")
    assert ((found.params - [-0.8, 0, 0.6, 1.1, 0.5, 0]).abs() < 3 * found.bse).all()


def test_ipw_takes_a_continuous_covariate():
    data = survey().assign(age=np.random.default_rng(1).normal(50, 10, 3000))
    seen = data.dropna()
    expected = smf.glm("y ~ age + x", seen, family=sm.families.Binomial(), var_weights=1 / seen["rate"])
    assert_same(fit(data, "ipw", "y ~ age + x", selection="rate"), expected.fit(cov_type="HC0"), atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "y ~ x + y0"}, "'y0' cannot also be a covariate"),
        ({"outcome_surrogate": "z"}, "'z' must take exactly two values"),
        ({"outcome_surrogate": "y"}, "outcome's surrogate. is missing"),
        ({"outcome_surrogate": "yo"}, "Unknown column 'yo'"),
        ({"outcome_surrogate": ["y0"]}, "name of one column"),
        ({"surrogates": ["y"]}, "outcome 'y' cannot define strata"),
        ({"strata": ["w"]}, "needs 'z' to be constant within strata"),
        ({"method": "vl", "strata": ["z"], "selection": "~ y0 + w"}, "needs 'w' to be constant"),
        ({"method": "npml"}, "Choose from: jcl, vl, ipw, cc"),
    ],
)
def test_bad_input_is_explained(change, message):
    with pytest.raises(eq.DataError, match=message):
        MissingOutcomeLogit(**{"formula": FORMULA, "outcome_surrogate": "y0", **change}).fit(survey())


def test_the_nhanes_example_stays_near_the_full_data_fit(shared_csv, tmp_path, monkeypatch, capsys):
    people = shared_csv("nhanes_2017_total_fat.csv")
    people.to_csv(tmp_path / "nhanes.csv", index=False)
    monkeypatch.setattr(sys, "argv", ["nhanes_hypertension.py", str(tmp_path / "nhanes.csv")])
    example = runpy.run_path(str(ROOT / "examples" / "nhanes_hypertension.py"))
    fits = example["main"]()
    assert "misclassified" in capsys.readouterr().out
    full = fits["full"].params
    for method in ("ipw", "vl", "jcl"):
        assert (abs(fits[method].params - full) < 2 * fits[method].bse).all()
    assert fits["cc"].params["Intercept"] - full["Intercept"] > fits["full"].bse["Intercept"]


@pytest.mark.slow
def test_simulated_and_bootstrapped_replicates_equal_plain_fits():
    model = MissingOutcomeLogit(
        FORMULA, outcome_surrogate="y0", surrogates=["w"], method="vl", selection="rate"
    )
    result = eq.simulate(
        lambda rng, n: survey(n, rng), {"vl": model}, None, n=2000, replicates=2, seed=0, chunk_size=2
    )
    fit = model.fit(result.data(1))
    assert_allclose(
        result.estimates().query("replicate == 1")[["estimate", "std_error"]].T,
        [fit.params, fit.bse],
        rtol=1e-7,
    )
    boot = fit.bootstrap(2, seed=0)
    assert_allclose(boot.draws.loc[1], fit.refit(freq_weights=boot.weights(1)).params, atol=1e-7)
