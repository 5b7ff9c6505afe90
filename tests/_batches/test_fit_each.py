"""`Estimator.fit_each` beside loops of statsmodels and of plain fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests
from support import every_fit_batched, mean_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.filterwarnings("ignore:.*have a warning")
LOGIT = models.GLM("y ~ x", "binomial")


def sites(rng, sizes):
    x = rng.normal(size=sum(sizes))
    site = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return pd.DataFrame({"x": x, "y": 1.0 * (rng.logistic(size=len(x)) < x / 2), "site": site})


def test_unequal_groups_are_statsmodels_fits_and_a_failure_stops_nothing(rng):
    data = sites(rng, [*rng.integers(60, 90, 40), 900, 1])
    data.loc[data.site == 3, "y"] = 1.0 * (data.x > 0)
    data.loc[data.index[data.site == 5][0], "x"] = np.nan
    with pytest.warns(eq.EqsolveWarning, match="3 of the 42 fits failed"):
        fits = LOGIT.fit_each(data, by="site")
    assert fits.problems().failure.dropna().index.tolist() == [3, 5, 41] and fits.failures.sum() == 3
    assert "no finite estimate" in fits.problems().failure[3]
    assert fits.tidy().loc[[3, 5, 41]].isna().all(axis=None)
    for site in set(fits) - {3, 5, 41}:
        expected = smf.logit("y ~ x", data[data.site == site]).fit(cov_type="HC0", disp=0)
        assert_allclose(fits.params.loc[site], expected.params, atol=1e-7)
        assert_allclose(fits.bse.loc[site], expected.bse, rtol=1e-6)
    assert_allclose(fits[7].tidy(), fits.tidy().loc[7], rtol=1e-5)
    assert_allclose(fits[7].ratios(), fits.ratios().loc[7], rtol=1e-5)
    with pytest.raises(eq.DataError, match="'x'"):
        fits[5]
    with pytest.raises(eq.EqsolveError, match="key"):
        fits["north"]


@pytest.mark.parametrize(("adjust", "method"), [("holm", "holm"), ("fdr", "fdr_bh")])
def test_p_values_are_adjusted_for_each_parameter_over_the_fits_that_succeeded(rng, adjust, method):
    x = rng.normal(size=200)
    outcomes = {f"y{at}": 1.0 * (rng.logistic(size=200) < x * at / 60) for at in range(50)}
    data = pd.DataFrame({"x": x, **outcomes, "never": 0.0})
    with pytest.warns(eq.EqsolveWarning, match="1 of the 51 fits failed"):
        fits = LOGIT.fit_each(data, columns={"y": ["never", *outcomes]})
    table = fits.tidy(adjust=adjust).xs("x", level="parameter").drop("never")
    own = [smf.logit(f"{name} ~ x", data).fit(cov_type="HC0", disp=0).pvalues["x"] for name in outcomes]
    assert_allclose(table.p_unadjusted, own, rtol=1e-5)
    assert_allclose(table.p_value, multipletests(own, method=method)[1], rtol=1e-5)
    assert pickle.loads(pickle.dumps(fits)).summary() == fits.summary()


def test_a_group_that_lacks_a_level_has_its_own_terms(rng):
    data = sites(rng, [90] * 4).assign(arm=rng.choice(list("abc"), 360))
    data.loc[(data.site == 2) & (data.arm == "a"), "arm"] = "c"
    with every_fit_batched():
        fits = models.GLM("x ~ C(arm)").fit_each(data, by="site")
    for site in fits:
        expected = smf.ols("x ~ C(arm)", data[data.site == site]).fit().params
        assert_allclose(fits.params.loc[site].dropna(), expected, atol=1e-9)
        assert len(fits.tidy().loc[site]) == len(expected)


def test_groups_and_columns_cross(rng):
    data = sites(rng, [70, 80, 75]).assign(other=lambda frame: frame.x**2, third=rng.normal(size=225))
    with every_fit_batched() as alone:
        fits = LOGIT.fit_each(data, by="site", columns={"x": ["other", "third"]})
    assert not alone and list(fits) == [(site, name) for site in range(3) for name in ("other", "third")]
    expected = smf.logit("y ~ third", data[data.site == 1]).fit(disp=0)
    assert_allclose(fits.params.loc[1, "third"], expected.params, atol=1e-7)


def test_a_surveys_groups_are_domains(rng):
    data = sites(rng, [150, 150]).assign(village=np.arange(300) // 3, weight=rng.uniform(1, 3, 300))
    survey = eq.Survey(weights="weight", ids="village")
    found = LOGIT.fit_each(data, by="site", survey=survey).tidy().loc[1]
    assert_allclose(found, LOGIT.fit(data, survey=survey, domain="site == 1").tidy())
    assert not np.allclose(found, LOGIT.fit(data[data.site == 1], survey=survey).tidy(), rtol=1e-4)


def test_many_plain_fits_are_mentioned_once_with_their_reason(rng):
    with eq.collected_warnings() as caught:
        mean_of("x").fit_each(sites(rng, [40] * 100), by="site", at={"mean": 0.0})
    said = [str(each) for each in caught if "one at a time" in str(each)]
    assert len(said) == 1 and "at= gives" in said[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Say what to fit apart"),
        ({"by": "place"}, "'place'"),
        ({"columns": {"y": "x"}}, "list of names"),
        ({"columns": {"y": ["x", "z"]}}, "'z'"),
        ({"columns": {"y": ["x", "x"]}}, "no fit may come twice"),
        ({"by": "site", "cluster": "family"}, "'family'"),
    ],
)
def test_a_mistake_that_all_fits_share_is_raised(rng, arguments, message):
    with pytest.raises(eq.DataError, match=message):
        LOGIT.fit_each(sites(rng, [30, 30]), **arguments)
