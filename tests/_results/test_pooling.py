"""Rubin's rules against R's mice 3.15, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import mean_of

import eqsolve as eq
from eqsolve.models import GLM, Cox

Z, GUESSES = [3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8], [[2, 7, 4], [5, 3, 9], [1, 8, 6], [4, 4, 12]]
COPIES = [pd.DataFrame({"x": range(1, 13), "z": Z, "y": [1, 3, 2, 5, 4, 8, 6, 9, 7, *g]}) for g in GUESSES]


def fits(formula="y ~ x + z", **options):
    return [GLM(formula).fit(each, **options) for each in COPIES]


def test_against_mice():
    # lm divides the residual sum of squares by n - 3, and the likelihood by n.
    held = [{"dispersion": fit.nuisance.params.iloc[0] * 12 / 9} for fit in fits()]
    pooled = eq.pool(
        GLM("y ~ x + z").fit(each, cov_type="model", fixed=fixed)
        for each, fixed in zip(COPIES, held, strict=True)
    )
    table = pooled.tidy()
    assert_allclose(table.estimate, [1.335291023843, 0.292470196353, 0.431035238429], rtol=1e-9)
    assert_allclose(table.std_error**2, [2.9446140525919, 0.0570470144762, 0.1091523400015], rtol=1e-8)
    assert_allclose(table.df, [5.78435934943, 6.18127516237, 6.68896337540], rtol=1e-8)
    assert_allclose(table.fraction_missing, [0.365425979158, 0.327928169696, 0.278844520749], rtol=1e-8)
    assert_allclose(table.p_value, [0.467107365394, 0.265366171529, 0.235099628271], rtol=1e-8)
    assert_allclose(table.lower, [-2.901817485830, -0.287833282065, -0.357619161640], rtol=1e-8)
    assert "Pooled over 4 imputations" in pooled.summary()
    assert_allclose(pooled.wald_test("x").pvalue, table.p_value["x"])


def test_the_joint_test_is_d1():
    each = fits()
    estimates = np.array([fit.params[1:] for fit in each])
    within = np.mean([fit.cov_params().iloc[1:, 1:] for fit in each], axis=0)
    increase = 1.25 * np.trace(np.cov(estimates.T) @ np.linalg.inv(within)) / 2
    statistic = estimates.mean(0) @ np.linalg.inv(within) @ estimates.mean(0) / 2 / (1 + increase)
    degrees = 4 + 2 * (1 + (1 - 2 / 6) / increase) ** 2
    test = eq.pool(each, df_complete=np.inf).wald_test(["x", "z"])
    assert_allclose([test.statistic, test.pvalue], [statistic, stats.f.sf(statistic, 2, degrees)])
    assert eq.pool(each).wald_test(["x", "z"]).df_denom < 9


def test_labels_are_matched_and_a_fixed_value_stays_exact():
    mixed = [*fits(fixed={"z": 0.1})[:2], *fits("y ~ z + x", fixed={"z": 0.1})[2:]]
    pooled = eq.pool(dict(enumerate(mixed)))
    assert_allclose(pooled.tidy(), eq.pool(fits(fixed={"z": 0.1})).tidy())
    assert pooled.tidy().loc["z", ["estimate", "std_error", "fraction_missing"]].tolist() == [0.1, 0, 0]


def test_degrees_of_freedom_follow_clusters_and_surveys():
    copies = [
        pd.concat([each] * 4).assign(site=np.arange(48) % 23, half=np.arange(48) % 23 % 2) for each in COPIES
    ]
    assert eq.pool(mean_of("y").fit(each, cluster="site") for each in copies).df_complete == 22
    design = eq.Survey(strata="half", ids="site")
    assert eq.pool(mean_of("y").fit(each, survey=design) for each in copies).df_complete == 21


def test_ratios_are_those_that_the_fits_have():
    pooled = eq.pool(Cox("y ~ z", "dead").fit(each.assign(dead=each.x % 4 > 0)) for each in COPIES)
    assert_allclose(pooled.hazard_ratios(), np.exp(pooled.tidy()[["estimate", "lower", "upper"]]))
    with pytest.raises(eq.DataError, match="not odds ratios"):
        pooled.odds_ratios()


def test_what_would_pool_wrongly_is_refused_or_warned_of():
    for given in (fits()[:1], fits()[0], COPIES):
        with pytest.raises(eq.DataError, match="two or more results"):
            eq.pool(given)
    with pytest.raises(eq.DataError, match="differ in the parameters z"):
        eq.pool([*fits(), *fits("y ~ x")])
    with pytest.warns(eq.EqsolveWarning, match="same estimates"):
        eq.pool(fits("x ~ z"))
    with pytest.warns(eq.EqsolveWarning, match=r"'scale\(y\)' learns"):
        eq.pool(fits("x ~ scale(y) + scale(z)"))
    original = GLM("y ~ x + z").fit(COPIES[0].assign(y=COPIES[0].y[:9]), missing="drop")
    with pytest.warns(eq.EqsolveWarning, match="not wholly imputed"):
        eq.pool([original, *fits()])
