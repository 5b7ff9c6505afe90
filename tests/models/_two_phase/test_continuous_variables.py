"""The working regressions that the papers' models use when a complete variable is continuous."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import eqsolve as eq
from eqsolve import models


def continuous(n=2000):
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    x = 0.5 * z + np.abs(z) - 0.8 + rng.normal(size=n)
    noisy, latent = x + 0.7 * rng.normal(size=n), -1.5 + 0.7 * x + 0.5 * z + rng.logistic(size=n)
    data = pd.DataFrame({"z": z, "noisy": noisy, "w": 1 * (noisy > 0), "y": 1 * (latent > 0)})
    data["seen"] = 1 * (rng.random(n) < expit(-1.5 + 1.3 * data.y + 0.5 * data.w + 0.3 * z))
    return data.assign(x=np.where(data.seen, x, np.nan), grade=np.digitize(latent, [-1.5, 0]))


def test_jcl_solves_the_equations_of_its_working_regressions():
    data = continuous()
    fit = models.MissingCovariateLogit("y ~ x + z", "w").fit(data)
    intercept, slope, of_z = fit.params
    selection = smf.logit("seen ~ y + w + z", data).fit(disp=0, tol=1e-13)
    control, case = (selection.predict(data.assign(y=level)) for level in (0, 1))
    assert_allclose(fit.nuisance.params[:4], selection.params, rtol=1e-7)

    basis = eq.Design("C(w) + cr(z, df=3, constraints='center')", data).values(data)
    known, rest, seen = ((data.seen == 1) & (data.y == 0)).to_numpy(), data.seen == 0, data.seen == 1
    risks = np.exp(slope * data.x[known])
    working = sm.GLM(risks, basis[known], sm.families.Poisson()).fit(tol=1e-13)
    linear = sm.OLS(data.x[known], basis[known]).fit().params
    assert_allclose(fit.nuisance.params[4:7], linear[2:], rtol=1e-6)
    assert_allclose(fit.nuisance.params[7:], (working.params - slope * linear)[2:], rtol=1e-6)

    validated = (data.y - expit(intercept + slope * data.x + of_z * data.z + np.log(case / control)))[seen]
    odds = intercept + of_z * data.z + basis @ working.params + np.log((1 - case) / (1 - control))
    others = (data.y - expit(odds))[rest]
    curve, fitted = pd.Series(basis[:, 2:] @ linear.to_numpy()[2:]), working.fittedvalues
    tilted = (risks * data.x[known] - fitted * curve[known]).groupby(data.w).sum() / risks.groupby(
        data.w
    ).sum()
    scores = [
        validated.sum() + others.sum(),
        validated @ data.x[seen] + others @ (curve + data.w.map(tilted))[rest],
        validated @ data.z[seen] + others @ data.z[rest],
    ]
    assert_allclose(scores, 0, atol=1e-6)
    summary = " ".join(fit.summary().split())
    assert "logistic model ~ y + w + z" in summary
    assert "natural splines of z and the cells of w" in summary


def test_a_continuous_surrogate_adds_precision_and_its_units_do_not_matter():
    data = continuous()
    data["x"] = data.x.where(data.index % 2 == 0)
    jcl, vl = (
        models.MissingCovariateLogit("y ~ x + z", "noisy", method, selection="~ y + I(noisy > 0) + z")
        for method in ("jcl", "vl")
    )
    fit = jcl.fit(data)
    assert fit.bse["x"] < 0.75 * vl.fit(data).bse["x"]
    raw = jcl.fit(data.assign(noisy=1e4 * data.noisy, x=2000 + data.x, z=1e5 * data.z))
    assert_allclose(raw.tvalues[1:], fit.tvalues[1:], rtol=1e-6)


def test_named_strata_keep_their_cell_frequencies():
    data = continuous()
    data = data.assign(z=np.random.default_rng(1).normal(size=len(data)))
    fit = models.MissingCovariateLogit("y ~ x + z", strata="w").fit(data)
    assert all(label.startswith(("spline_slopes[x on z", "relative_risk[z")) for label in fit.nuisance.labels)
    assert "cell frequencies" in fit.summary()


@pytest.mark.parametrize("method", ["conditional", "ipw"])
def test_the_ordinal_default_is_a_selection_model_with_a_term_for_each_level(method):
    data = continuous()
    found, expected = (
        models.MissingCovariateOrdinal("grade ~ x + z", "w", method, selection=selection).fit(data)
        for selection in (None, "~ C(grade) + w + z")
    )
    assert_allclose(found.tidy(), expected.tidy(), rtol=1e-9)
    assert "logistic model ~ C(grade) + w + z" in found.summary()


def test_a_reference_level_that_is_all_validated_has_probability_one():
    data = continuous()
    data["x"] = data.x.fillna(data.noisy).where((data.seen == 1) | (data.grade == 0))
    fit = models.MissingCovariateOrdinal("grade ~ x + z", "w", "ipw").fit(data)
    rest = data[data.grade > 0]
    rates = smf.logit("seen ~ C(grade) + w + z", rest).fit(disp=0, tol=1e-13).predict(rest)
    weights = 1 / rates.reindex(data.index, fill_value=1)
    expected = models.Ordinal("grade ~ x + z").fit(data, weights=weights, missing="drop")
    assert_allclose(fit.params, expected.params, rtol=1e-7)


def test_a_default_that_misfits_is_warned_of():
    data = continuous()
    data["x"] = data.x.where((data.z.abs() > 0.7) | (data.index % 4 == 0))
    with pytest.warns(eq.EqsolveWarning, match="clearly misfits in 'z'"):
        models.MissingCovariateLogit("y ~ x + z", "w", "vl").fit(data)


@pytest.mark.parametrize(
    "model",
    [
        models.MissingCovariateLogit("y ~ x + z", "w", "npml"),
        models.MissingCovariateLogit("y ~ x + z", "w", strata=["w", "z"]),
        models.MissingCovariateOrdinal("grade ~ x + z", "w", "cumulative"),
    ],
    ids=repr,
)
def test_the_error_gives_a_call_that_works(model):
    with pytest.raises(eq.DataError, match="'z' looks continuous") as error:
        model.fit(data := continuous())
    fit = eval(re.search(r"use (models.*\))\. ", str(error.value))[1], {"models": models}).fit(data)
    assert abs(fit.params["x"] - 0.7) < 3 * fit.bse["x"]


def test_a_measurement_that_is_constant_within_strata_needs_no_spline():
    data = continuous().assign(
        site=lambda d: pd.Categorical(d.index % 25), size=lambda d: np.sqrt(d.index % 25 + 2)
    )
    model = models.MissingCovariateLogit("y ~ x", "site", selection="~ y + size", event=np.int64(1))
    assert all(label.startswith("selection") for label in model.fit(data).nuisance.labels)
