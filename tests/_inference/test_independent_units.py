"""The variance is that of the independent units, which matched sets and families are."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import plain_fits

import eqsolve as eq
from eqsolve.models import Cox

CONDITIONAL = Cox("t ~ x", "case", strata="pair")


def pairs(rng, n):
    data = pd.DataFrame({"pair": np.arange(n) // 2, "x": rng.normal(size=n), "t": 1.0})
    pull = 0.2 * data.x + rng.gumbel(size=n)
    return data.assign(case=1 * (pull == pull.groupby(data.pair).transform("max")))


def test_matched_pairs_are_the_units_of_a_conditional_logit():
    data = pairs(np.random.default_rng(11), 600)
    fit = CONDITIONAL.fit(data)
    # R: clogit(case ~ x + strata(pair), data)
    assert_allclose([fit.params, fit.with_covariance("model").bse], [[0.280492585], [0.0874811078]], 1e-6)
    gaps = (data.x * (2 * data.case - 1)).groupby(data.pair).sum()
    chance = expit(fit.params["x"] * gaps)
    assert_allclose(fit.bse, np.linalg.norm(gaps * (1 - chance)) / (gaps**2 @ (chance * (1 - chance))))
    assert_allclose(CONDITIONAL.fit(data, cluster="pair").bse, fit.bse)
    assert_allclose(fit.with_covariance("jackknife").bse, fit.bse, 0.02)
    assert_allclose(fit.bootstrap(1000, seed=1).bse, fit.bse, 0.1)


def test_a_pair_that_is_drawn_twice_is_two_pairs(rng):
    data = pairs(rng, 200)
    boot = CONDITIONAL.fit(data).bootstrap(4, seed=1)
    counts = boot.weights(1).to_numpy()[::2]
    rows = 2 * np.repeat(np.arange(100), counts)[:, None] + [0, 1]
    copies = data.iloc[rows.ravel()].assign(pair=np.arange(200) // 2)
    assert_allclose(boot.draws.loc[1], CONDITIONAL.fit(copies).params, atol=1e-6)


def test_matched_pairs_cover_in_a_simulation():
    estimators = {"sandwich": CONDITIONAL, "model": CONDITIONAL.using(cov_type="model")}
    with plain_fits() as redone:
        study = eq.simulate(pairs, estimators, {"x": 0.2}, n=100, replicates=600, seed=1)
    assert not redone
    assert study.summary().coverage.between(0.925, 0.975).all()
    for name, errors in study.estimates().query("replicate == 3").set_index("estimator").std_error.items():
        assert_allclose(errors, estimators[name].fit(study.data(3)).bse, 1e-6)


def within(theta, row, sample):
    x, y = (row[name] - sample.mean(lambda other, name=name: other[name], by="pair") for name in "xy")
    return x * (y - theta * x)


def within_by_a_weight(theta, row, sample):
    def partner(other):
        return 1.0 * (other["pair"] == row["pair"])

    x, y = (row[name] - sample.mean(lambda other, name=name: other[name], weight=partner) for name in "xy")
    return x * (y - theta * x)


def twins(rng, n):
    x = rng.normal(size=n)
    return {
        "pair": np.arange(n) // 2,
        "x": x,
        "y": rng.normal(size=n // 2).repeat(2) + x + rng.normal(size=n),
    }


@pytest.mark.parametrize("psi", [within, within_by_a_weight])
def test_an_average_within_pairs_asks_for_clusters(rng, psi):
    data, model = twins(rng, 300), eq.Equations(psi, 0.0)
    with pytest.warns(eq.EqsolveWarning, match="not independent.*cluster="):
        assert "not independent" in model.fit(data).summary()
    with pytest.warns(eq.EqsolveWarning, match="not independent"):
        eq.simulate(twins, {"m": model}, None, n=300, replicates=2, seed=1)
    fit, (x, y) = model.fit(data, cluster="pair"), (np.diff(data[name])[::2] for name in "xy")
    assert_allclose(fit.bse, np.linalg.norm(x * (y - fit.params.iloc[0] * x)) / (x @ x))


class Centred(eq.Column):
    variables = ("y",)

    def values(self, data):
        return (data.y - data.y.median()).to_numpy()


class CentredOnTheDevice(Centred):
    def traced(self, data):
        return data["y"] - data["y"].mean()

    def values(self, data):
        return (data.y - data.y.mean()).to_numpy()


@pytest.mark.filterwarnings("ignore:A standard error rests on few:eqsolve.EqsolveWarning")
@pytest.mark.parametrize("column", [Centred(), CentredOnTheDevice()])
def test_a_column_that_looks_at_other_rows_stays_within_its_replicate(column):
    model = eq.Equations(lambda theta, row: row["c"] ** 3 - theta, 0.0, columns={"c": column})
    for generate in (
        lambda rng, n: {"y": rng.exponential(size=n)},
        lambda key, n: {"y": jax.random.exponential(key, (n,))},
    ):
        study = eq.simulate(generate, {"m": model}, None, n=50, replicates=20, seed=1)
        assert_allclose(study.estimates().estimate.iloc[13], model.fit(study.data(13)).params, 1e-6)


def test_a_column_that_looks_at_other_rows_is_named_in_a_prediction(rng):
    model = eq.Equations(
        lambda theta, row: row["y"] - theta,
        0.0,
        columns={"c": Centred()},
        predict=lambda theta, row: theta * row["c"],
    )
    fit = model.fit({"y": rng.normal(size=200)})
    assert len(fit.predict()) == 200
    with pytest.warns(eq.EqsolveWarning, match="looks at other rows"):
        fit.predict({"y": [1.0, 2.0]})
