"""`Survey(population=...)`, against R's `calibrate` and `postStratify`."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from survey_data import DESIGNS, LOGIT, ONE_STAGE, assert_equals_r, sample

import eqsolve as eq
from eqsolve.models import Means, Totals

pytestmark = pytest.mark.filterwarnings("ignore:.*(few|degrees of freedom):eqsolve.EqsolveWarning")
MARGINS = {"b": {0: 2100, 1: 1900}, "block": {0: 1300, 1: 1500, 2: 1200}, "x": 100}
CELLS = {("b", "block"): {(0, 0): 700, (1, 0): 600, (0, 1): 800, (1, 1): 700, (0, 2): 600, (1, 2): 600}}
RAKED = eq.Survey(**ONE_STAGE, population=MARGINS)
KNOWN = Totals("C(b) + C(block) + x")


def times(population, factor):
    return {
        key: {level: factor * count for level, count in each.items()}
        if isinstance(each, dict)
        else factor * each
        for key, each in population.items()
    }


@pytest.mark.parametrize("kind", ["raking", "linear", "post"])
@pytest.mark.parametrize("design", DESIGNS)
def test_estimates_and_errors_equal_r(design, kind, r_tables):
    population = times(CELLS if kind == "post" else MARGINS, 3 if design == "three" else 1)
    survey = eq.Survey(**DESIGNS[design], population=population, calibration=kind.replace("post", "raking"))
    expected, data = r_tables[design][kind], sample()
    assert_equals_r(Means("level").fit(data, survey=survey), expected["mean"])
    assert_equals_r(Totals("level").fit(data, survey=survey, domain="part"), expected["total"])
    assert_equals_r(LOGIT.fit(data, survey=survey, domain="part"), expected["glm"])


@pytest.mark.filterwarnings("ignore:The standard error of .* is zero")
def test_every_resample_has_the_populations_totals():
    fit, totals = KNOWN.fit(sample(), survey=RAKED), [2100, 1900, 1300, 1500, 1200, 100]
    assert_allclose(fit.params, totals)
    assert_allclose(fit.bse, 0, atol=1e-6)
    assert_allclose(fit.bootstrap(20, seed=1).draws, np.tile(totals, (20, 1)))
    assert_allclose(fit.with_covariance("jackknife").bse, 0, atol=1e-6)
    assert "calibrated to b, block, x (raking)" in " ".join(fit.summary().split())


def test_a_domains_resamples_are_calibrated_as_a_whole():
    data, total = sample(), Totals("level")
    inside = total.fit(data, survey=RAKED, domain="part")
    whole = total.fit(data.assign(level=data.level * data.part), survey=RAKED)
    assert_allclose(inside.bootstrap(20, seed=1).draws, whole.bootstrap(20, seed=1).draws)
    assert_allclose(*(each.with_covariance("jackknife").bse for each in (inside, whole)))
    assert_allclose(inside.bootstrap(2000, seed=1).bse, inside.bse, rtol=0.15)


def test_counts_are_repeated_rows_and_categories_match_by_text():
    data = sample().assign(copies=lambda each: 1 + each.row % 2, w=lambda each: each.w / 1.5)
    as_text = eq.Survey(**ONE_STAGE, population=MARGINS | {"b": pd.Series({"0": 2100, "1": 1900})})
    found = LOGIT.fit(data.astype({"b": float}), survey=as_text, freq_weights="copies")
    expected = LOGIT.fit(data.loc[data.index.repeat(data.copies)], survey=RAKED)
    assert_allclose(found.tidy(), expected.tidy(), rtol=1e-6)
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()


def test_a_simulation_calibrates_each_data_set():
    def generate(rng, n):
        return sample().assign(x=lambda each: each.x + rng.normal(0, 0.2, n), level=rng.normal(size=n))

    estimator = Means("level + y").using(survey=RAKED)
    study = eq.simulate(generate, {"raked": estimator}, None, n=361, replicates=3, seed=1)
    columns = ["estimate", "std_error", "lower", "upper"]
    found = study.estimates().query("replicate == 2")[columns]
    assert_allclose(found, estimator.fit(study.data(2)).tidy()[columns], rtol=1e-6)


def test_raking_written_as_a_stack_refuses_a_domain():
    def factor(theta, row):
        return jnp.exp(theta["rake"] @ jnp.array([1, row["b"]]))

    def shortfall(theta, row, sample):
        reached = sample.total(lambda other: factor(theta, other) * jnp.array([1, other["b"]]))
        return reached - jnp.array([4000, 1900])

    data, plain = sample(), eq.Survey(**ONE_STAGE)
    raking, total = eq.Equations(shortfall, {"rake": np.zeros(2)}), Totals("level").weighted_by(factor)
    with pytest.raises(eq.EqsolveError, match=r"Survey\(population=...\)"):
        eq.stack(raking, total).fit(data, survey=plain, domain="part")
    found = eq.stack(raking, total.among(lambda row: row["part"])).fit(data, survey=plain)
    expected = Totals("level").fit(
        data, survey=eq.Survey(**ONE_STAGE, population={"b": MARGINS["b"]}), domain="part"
    )
    assert_allclose(found.tidy().iloc[-1, :2], expected.tidy().iloc[0, :2], rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b": {0: 2100, 1: 2000}}, "disagree on the size"),
        ({"b": {0: 2100, 1: 1800, 2: 100}}, "empty in the sample: b=2"),
        ({"b": {0: 4000}}, "b=1.* no count"),
        ({"x": 7000}, "out of reach"),
        ({"b": {0: -1, 1: 4001}}, "not negative"),
        ({"b": {0: 1000, 1: 2000, "1": 1000}}, "twice"),
        ({"gappy": 9000}, "gappy"),
        ({"sex": {"f": 4000}}, "sex"),
        ({("b", "block"): {0: 4000}}, "needs 2 value"),
        (CELLS | {"b": {0: 2000, 1: 2000}}, "disagree on b=0"),
    ],
)
def test_bad_totals_get_a_named_error(changes, message):
    with pytest.raises(eq.DataError, match=message):
        Means("level").fit(sample(), survey=eq.Survey(**ONE_STAGE, population=MARGINS | changes))


def test_linear_calibration_refuses_negative_weights():
    survey = eq.Survey(**ONE_STAGE, population=MARGINS | {"x": 3500}, calibration="linear")
    with pytest.raises(eq.DataError, match="weight of 0 or less"):
        Means("level").fit(sample(), survey=survey)
