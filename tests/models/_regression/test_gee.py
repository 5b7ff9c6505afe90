"""`GEE`, against R's geepack and the weighted equations by hand."""

import numpy as np
import pandas as pd
import pytest
from cohort_data import r_results, visits
from numpy.testing import assert_allclose

import eqsolve as eq
from eqsolve.models import GEE, GLM

pytestmark = pytest.mark.filterwarnings("ignore:.*few:eqsolve.EqsolveWarning")
R, DATA = r_results()["gee"], visits()
FAMILIES = {
    "level": ("level", "gaussian", None),
    "ill": ("ill", "binomial", None),
    "count": ("count", "poisson", None),
    "cost": ("cost", "gamma", "log"),
    "probit": ("ill", "binomial", "probit"),
    "cloglog": ("ill", "binomial", "cloglog"),
}
ORDER = ["Intercept", "arm", "week", "arm:week", "x"]


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1", "unstructured"])
@pytest.mark.parametrize("name", FAMILIES)
def test_it_equals_geepack(name, correlation):
    (outcome, family, link), expected = FAMILIES[name], R[name][correlation]
    fit = GEE(f"{outcome} ~ arm * week + x", family, "id", correlation, "week", link=link).fit(DATA)
    assert_allclose(fit.params[ORDER], expected["estimate"], rtol=1e-6)
    assert_allclose(fit.nuisance.params, expected["nuisance"], rtol=1e-6)
    if name == "level":
        # geepack takes the correlation as known, and the expected Jacobian, which here is the observed one.
        known = fit.refit(fixed=fit.nuisance.params.to_dict())
        assert_allclose(known.bse[ORDER], expected["se"], rtol=1e-6)
    assert fit.nobs == DATA.id.nunique()


@pytest.mark.parametrize(("family", "link"), [("gamma", "inverse"), ("poisson", "sqrt"), ("gaussian", "log")])
def test_independence_is_a_clustered_glm(family, link):
    found = GEE("cost ~ x", family, correlation="independence", link=link).fit(DATA)
    assert_allclose(
        found.tidy(), GLM("cost ~ x", family, link=link).fit(DATA, cluster="id").tidy(), rtol=1e-6
    )


def test_only_slopes_have_ratios_and_margins_are_over_records():
    fit = GEE("ill ~ arm + x", "binomial").fit(DATA)
    assert list(fit.odds_ratios().index) == ["arm", "x"] and "exchangeable" in fit.summary()
    expected = [fit.predict(DATA.assign(arm=arm)).estimate.mean() for arm in (0, 1)]
    assert_allclose(fit.margins("arm").params, expected)


@pytest.fixture(scope="module")
def planned():
    """With a row for every visit, and weights that are 0 for those that were missed."""
    grid = pd.MultiIndex.from_product([DATA.id.unique(), [0, 1, 2, 4]], names=["id", "week"])
    data = DATA.set_index(["id", "week"]).reindex(grid).reset_index().assign(arm=lambda each: each.id % 2)
    return data.assign(w=(1 + data.x).fillna(0)).sample(frac=1, random_state=0)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_missed_visits_stay_in_the_working_covariance(planned, correlation):
    model = GEE("level ~ arm * week", correlation=correlation, time="week")
    fit = model.weighted_by(lambda theta, row: row["w"]).fit(planned)
    rows, lags = planned.sort_values(["id", "week"]), np.abs(np.subtract.outer(range(4), range(4)))
    X = eq.Design("arm * week", rows).values(rows).reshape(-1, 4, 4)
    y, w = (rows[name].fillna(0).to_numpy().reshape(-1, 4) for name in ("level", "w"))
    inverse = np.linalg.inv(
        fit.nuisance.params["correlation"] ** (lags if correlation == "ar1" else lags > 0)
    )
    left = np.einsum("ujp,jk,uk->upk", X, inverse, w)
    assert_allclose(fit.params, np.linalg.solve((left @ X).sum(axis=0), np.einsum("upk,uk->p", left, y)))
    assert_allclose(fit.weights, planned.w)
    known = GEE("level ~ arm * week", correlation=correlation, time="week", record_weights="w").fit(planned)
    assert_allclose(known.tidy(), fit.tidy())
    assert "Working correlation" in known.summary()
    expected = np.average(fit.predict(planned.assign(arm=1)).estimate, weights=planned.w)
    assert_allclose(fit.margins({"arm": 1}).params, expected)
    assert_allclose(model.fit(planned, missing="drop").tidy(), model.fit(DATA).tidy())


def test_a_subset_of_records_leaves_the_working_covariance():
    model = GEE("level ~ arm + x", correlation="ar1", time="week")
    found = eq.stack(
        model.among("x > 0.3"), eq.Equations(lambda theta, row: row["x"] - theta["m"], {"m": 0.0})
    )
    assert_allclose(found.fit(DATA).tidy()[:3], model.fit(DATA.query("x > 0.3")).tidy(), rtol=1e-6)


def test_varying_weights_without_the_missed_visits_get_a_warning():
    with pytest.warns(eq.EqsolveWarning, match="add the missed visits"):
        GEE("level ~ arm", time="week", record_weights="x").fit(DATA)
    with pytest.raises(eq.DataError, match="record_weights="):
        GEE("level ~ arm").fit(DATA, weights="x")


def test_a_correlation_that_is_not_positive_definite_is_an_error():
    # Each pair of times is seen in its own units, with correlations that no three variables have.
    pairs = np.repeat([[0, 1, 1], [1, 2, 1], [0, 2, -1]], 30, axis=0)
    first = np.cos(np.arange(90.0))
    y = np.column_stack([first, pairs[:, 2] * first + 0.3 * np.sin(np.arange(90) * 2.7)])
    data = {"id": np.repeat(np.arange(90), 2), "time": pairs[:, :2].ravel(), "y": y.ravel()}
    with pytest.raises(eq.DataError, match="not positive definite"):
        GEE("y ~ 1", correlation="unstructured", time="time").fit(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "arm"}, "same time twice"),
        ({"time": "arm", "correlation": "unstructured"}, "same time twice"),
        ({"correlation": "ar1"}, "time="),
        ({"correlation": "ar1", "time": "x"}, "number of the visit"),
        ({"correlation": "ar1", "time": "text"}, "order is not known"),
        ({"correlation": "banded"}, "exchangeable"),
        ({"unit": "patient"}, "patient"),
        ({"unit": "x"}, "two records"),
        ({"family": "binomial", "formula": "I(level) ~ arm"}, "between 0 and 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(eq.DataError, match=message):
        GEE(**{"formula": "level ~ arm"} | options).fit(DATA.assign(text="w" + DATA.week.astype(str)))


def test_a_covariate_may_be_called_scale():
    data = DATA.assign(scale=np.cos(np.arange(len(DATA))))
    fit = GEE("level ~ scale", correlation="independence").fit(data)
    assert f"Scale: {np.mean((data.level - fit.predict().estimate) ** 2):.5g}." in fit.summary()
