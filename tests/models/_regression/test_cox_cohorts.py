"""Cohorts as they are really recorded. The expected values are from R's survival package."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import eqsolve as eq
from eqsolve.models import Cox

pytestmark = pytest.mark.filterwarnings("ignore:A standard error rests on few:eqsolve.EqsolveWarning")


def from_two_ages(rng, n):
    x, first = rng.normal(size=n), rng.integers(400, 800, n) / 10
    last = (first + np.ceil(2 * rng.exponential(np.exp(-0.7 * x))) / 10).round(1)
    return pd.DataFrame({"x": x, "t": last - first, "dead": 1 * (rng.random(n) < 0.8)})


def test_times_that_differ_only_by_rounding_are_tied():
    # coxph(Surv(t, dead) ~ x, ties = "breslow", robust = TRUE)
    model = Cox("t ~ x", "dead", ties="breslow")
    fit = model.fit(from_two_ages(np.random.default_rng(12), 200))
    assert_allclose([fit.params["x"], fit.bse["x"]], [0.541902208, 0.0772488184], rtol=1e-6)
    study = eq.simulate(from_two_ages, {"m": model}, None, n=200, replicates=2, seed=1)
    assert_allclose(study.estimates().estimate.iloc[1], model.fit(study.data(1).round({"t": 6})).params, 1e-6)


def test_an_event_chosen_by_the_alphabet_is_warned_of():
    rng = np.random.default_rng(13)
    x = rng.normal(size=200)
    death, end = rng.exponential(np.exp(-0.8 * x)), rng.uniform(0.2, 3, 200)
    data = {"x": x, "t": np.minimum(death, end), "vital": np.where(death < end, "DECEASED", "LIVING")}
    with pytest.warns(eq.EqsolveWarning, match="vital = LIVING, only because.*event='DECEASED'"):
        Cox("t ~ x", "vital").fit(data)
    # coxph(Surv(t, vital == "DECEASED") ~ x)
    assert_allclose(Cox("t ~ x", "vital", event="DECEASED").fit(data).params, 0.754792247, rtol=1e-6)


def test_one_cause_of_several(rng):
    data = pd.DataFrame(
        {"x": rng.normal(size=200), "t": rng.exponential(size=200), "end": rng.integers(0, 3, 200)}
    )
    expected = Cox("t ~ x", "died").fit(data.assign(died=data.end == 1)).params
    assert_allclose(Cox("t ~ x", "end", event=1).fit(data).params, expected)


@pytest.mark.parametrize("drift", [4, -4])
def test_a_covariate_that_drifts_with_time(drift):
    rng, rows = np.random.default_rng(18), []
    for subject in range(80):
        for visit in range(12):
            own = rng.normal()
            failed = rng.random() < 0.07 * np.exp(0.9 * own)
            rows.append((subject, visit, visit + 1, own + drift * visit, int(failed)))
            if failed:
                break
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "x", "failed"])
    # coxph(Surv(start, stop, failed) ~ x, cluster = id)
    fit = Cox("stop ~ x", "failed", entry="start").fit(data, cluster="id")
    assert_allclose([fit.params["x"], fit.bse["x"]], [1.1843313, 0.103192919], rtol=1e-6)


@pytest.fixture
def cohort():
    rng = np.random.default_rng(20)
    data = pd.DataFrame({"age": rng.normal(60, 10, 200), "sex": rng.integers(0, 2, 200)})
    return data.assign(t=rng.exponential(np.exp(-0.04 * (data.age - 60))), dead=1 * (rng.random(200) < 0.7))


def test_a_lone_carrier_who_dies_first_is_monotone_likelihood(cohort):
    data = cohort.assign(carrier=1 * (cohort.index == cohort.t[cohort.dead == 1].idxmin()))
    with pytest.raises(eq.ConvergenceError, match=r"no finite estimate of carrier:.*monotone likelihood"):
        Cox("t ~ age + carrier", "dead").fit(data)


def test_a_covariate_that_is_constant_within_strata(cohort):
    with pytest.raises(eq.EqsolveError, match=r"sex.*constant within.*strat"):
        Cox("t ~ age * sex", "dead", strata="sex").fit(cohort)
    # coxph(Surv(t, dead) ~ age * strata(sex))
    fit = Cox("t ~ age + age:sex", "dead", strata="sex").fit(cohort)
    assert_allclose(fit.params, [0.0489102394, -0.00833773037], rtol=1e-6)
