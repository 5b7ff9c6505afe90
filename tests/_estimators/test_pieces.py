"""`weighted_by`, `among`, `with_values` and shared columns, against the same estimators written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import lowering_for_cuda, mean_of, plain_fits

import eqsolve as eq
from eqsolve.models import GLM


@pytest.fixture
def data(rng):
    x, a, n = rng.uniform(1, 4, 400), rng.integers(0, 2, 400), 400
    cost, seen = x + a * x + rng.normal(size=n), rng.random(n) < 0.3 + x / 8
    site = np.where(a == 1, rng.choice(["n", "s"], n), rng.choice(["n", "s", "w"], n))
    return pd.DataFrame(
        {"x": x, "a": a, "site": site, "seen": seen, "cost": cost, "y": np.where(seen, cost, np.nan)}
    )


def assert_same(found, expected):
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-7)


def inverse_chance(theta, row):
    return row["seen"] / jax.nn.sigmoid(row["seen.X"] @ theta["seen"])


def test_estimated_weights_act_on_the_terms_and_inside_the_averages(data):
    def spread(theta, row, sample):
        return (row["y"] - sample.mean(lambda other: other["y"], by="a")) ** 2 - theta["spread"]

    def by_hand(theta, row, sample):
        centre = sample.mean(
            lambda other: other["y"], by="a", weight=lambda other: inverse_chance(theta, other)
        )
        return inverse_chance(theta, row) * ((row["y"] - centre) ** 2 - theta["spread"])

    parts = (
        eq.Equations(spread, {"spread": 0.0}).weighted_by(inverse_chance),
        eq.Equations(by_hand, {"spread": 0.0}),
    )
    assert_same(*(eq.stack({"seen": GLM("seen ~ x", "binomial")}, part).fit(data) for part in parts))


def test_weights_from_the_sample_give_the_two_phase_estimator():
    def weight(theta, row, sample):
        seen = sample.mean(lambda other: other.observed("unfavorable"), by=["relapse", "local_unfavorable"])
        return row.observed("unfavorable") / seen

    wilms, formula = eq.datasets.wilms(), "relapse ~ unfavorable"
    built_in = eq.models.MissingCovariateLogit(formula, ["local_unfavorable"], "ipw")
    assert_same(GLM(formula, "binomial").weighted_by(weight).fit(wilms), built_in.fit(wilms))


def test_an_equation_may_be_weighted_by_its_own_parameters(data):
    def weight(theta, row):
        return 1 / (1 + (row["cost"] - theta["mean"]) ** 2)

    by_hand = eq.Equations(lambda theta, row: weight(theta, row) * (row["cost"] - theta["mean"]), {"mean": 3})
    mean = eq.Equations(lambda theta, row: row["cost"] - theta["mean"], {"mean": 3})
    assert_same(mean.weighted_by(weight).fit(data), by_hand.fit(data))


@pytest.mark.parametrize("subset", [lambda row: row["a"] == 1, "a", "a > 0", "(a == 1) & (site != 'w')"])
def test_a_subset_has_its_own_levels_and_knots_and_ignores_the_other_rows(data, subset):
    data.loc[data.a == 0, "cost"] = -1.0
    model = GLM("np.log(cost + 0.9) ~ site + bs(x, df=4)")
    expected = model.fit(data.query("a == 1"))
    assert_same(model.among(subset).fit(data), expected)
    assert_same(eq.stack(model.among(subset), mean_of("x"), report=["beta"]).fit(data), expected)


def test_a_models_own_column_names_never_hide_the_datas(data):
    found = GLM("cost ~ x").weighted_by(lambda theta, row: row.observed("y")).fit(data)
    assert_same(found, GLM("cost ~ x").fit(data.query("seen")))


@pytest.mark.parametrize("part", [GLM("y ~ 1"), mean_of("y"), eq.stack(mean_of("y"))])
@pytest.mark.parametrize("complete", [lambda e: e.among("complete"), lambda e: e.using(missing="drop")])
def test_a_part_drops_its_gaps_for_itself_alone(data, part, complete):
    fit = eq.stack(own=complete(part), other=mean_of("x")).fit(data)
    assert_allclose(fit.params, [data.y.mean(), data.x.mean()])
    assert_allclose(fit.bse, [each.std(ddof=0) / np.sqrt(each.count()) for each in (data.y, data.x)])
    assert complete(part).fit(data).nobs == data.y.count()


def test_dropping_from_the_whole_stack_says_who_lost_rows(data):
    stack = eq.stack(own=GLM("y ~ 1"), other=mean_of("x"))
    with pytest.warns(eq.EqsolveWarning, match=f"though other could use {data.y.isna().sum()}"):
        dropped = stack.fit(data, missing="drop")
    assert_same(dropped, stack.among("complete").fit(data))


def test_parts_share_derived_columns(data):
    def normal(theta, row):
        return row["X"] * (row["cost"] - row["X"] @ theta["beta"])

    def treated(theta, row):
        return row["X"] * (row["a"] - row["X"] @ theta["gamma"])

    first, second = (
        eq.Equations(normal, {"beta": eq.coefficients("X")}),
        eq.Equations(treated, {"gamma": eq.coefficients("X")}),
    )
    expected = eq.stack(cost=GLM("cost ~ x + site"), a=GLM("a ~ x + site")).fit(data)
    assert_same(eq.stack(first, second, columns={"X": "x + site"}).fit(data), expected)
    assert_same(eq.stack(GLM("cost ~ x + site"), second).fit(data), expected)
    own = eq.Equations(lambda theta, row: row["X"][1] - theta["mean"], {"mean": 0.0}, columns={"X": "a"})
    with pytest.raises(eq.DataError, match="Unknown formula in columns= 'X'"):
        eq.stack(GLM("cost ~ x"), own, second).fit(data)
    assert eq.stack(columns=mean_of("x")).fit(data).params.index[0] == "columns[mean]"


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    "terms",
    [
        "a * bs(x, df=5)",
        "site * cr(x, df=3, constraints='center')",
        "poly(x, 3) + I(a * scale(x))",
        "C(a) * np.log(x) + I(x > x.mean())",
    ],
)
def test_other_values_are_predictions_at_those_values(data, terms, traced):
    def moved(theta, row):
        changed = row.with_values(a=1, x=2.0 + (row["x"] / 4 if traced else 0))
        return changed["model.X"] @ theta["model"] - theta["mean"]

    model = GLM(f"cost ~ {terms}")
    fit = eq.stack({"model": model}, eq.Equations(moved, {"mean": 0.0})).fit(data)
    expected = model.fit(data).predict(data.assign(a=1, x=2 + traced * data.x / 4)).estimate.mean()
    assert_allclose(fit.params["mean"], expected, rtol=1e-9)


def test_a_value_may_be_a_parameter_and_new_data_gets_new_knots(data):
    def dose(theta, row):
        return row.with_values(x=theta["dose"])["model.X"] @ theta["model"] - 3

    model = GLM("cost ~ bs(x, df=4)")
    estimator = eq.stack({"model": model}, eq.Equations(dose, {"dose": 2.0}))
    for rows in data, data.assign(x=1.1 * data.x):
        found, error = estimator.fit(rows).tidy().loc["dose"][:2]
        at = model.fit(rows).predict({"x": found + np.array([0, -1e-5, 1e-5])})
        slope = (at.estimate[2] - at.estimate[1]) / 2e-5
        assert_allclose([at.estimate[0], at.std_error[0] / slope], [3, error], rtol=1e-7)


def test_other_values_work_under_the_users_own_transformations(data):
    def slopes(theta, row):
        slope = jax.grad(lambda x, a: row.with_values(x=x, a=a)["X"] @ theta["beta"])
        return jax.vmap(slope, (None, 0))(row["x"], jnp.arange(2)) - theta["slopes"]

    model = GLM("cost ~ C(a) * bs(x, df=4)")
    fit = eq.stack(model, eq.Equations(slopes, {"slopes": np.zeros(2)}), report=["slopes"]).fit(data)
    expected = [model.fit(data).marginal_effects("x", data=data.assign(a=a)).estimate.item() for a in (0, 1)]
    assert_allclose(fit.params, expected, rtol=1e-5)


def contrast(terms="site + a", **values):
    def mean(theta, row):
        return (
            row.with_values(**{k: v(row) if callable(v) else v for k, v in values.items()})["m.X"]
            @ theta["m"]
            - theta["mean"]
        )

    return eq.stack({"m": GLM(f"cost ~ {terms}")}, eq.Equations(mean, {"mean": 0.0}))


FAULTS = {
    "negative or not finite": GLM("cost ~ x").weighted_by(lambda theta, row: row["x"] - 2),
    "negative or not finite. Look": mean_of("x").weighted_by(lambda theta, row: 1 / row["a"]),
    "weighted_by is negative": mean_of("x").weighted_by(lambda theta, row: jnp.log(-row["x"])),
    "every subject a weight of 0": GLM("cost ~ x").weighted_by(lambda theta, row: 0.0),
    "its weight is not 0": GLM("y ~ x").weighted_by(lambda theta, row: 1.0),
    "a parameter of the same": GLM("cost ~ x").weighted_by(lambda theta, row: theta["beta"][0] ** 2),
    "is empty": GLM("cost ~ x").among(lambda row: row["x"] > 9),
    "is empty: no row": eq.stack(mean_of("a"), GLM("cost ~ x").among("x > 9")),
    "cannot tell": GLM("cost ~ x").among(lambda row: row["y"] > 3),
    "'y' is missing in .* cannot tell": eq.stack(mean_of("a"), GLM("cost ~ x").among("y > 3")),
    "an expression instead": GLM("cost ~ x").among(lambda row: row["site"] == "n"),
    "true or false": GLM("cost ~ x").among("x"),
    "category 'e'": contrast(site="e"),
    "category '2'": contrast("C(a)", a=2),
    "Unknown column in with_values 'b'": contrast(b=1),
    "no value at what with_values": contrast("bs(x, df=4)", x=lambda row: 2 * row["x"]),
    "cannot follow": contrast("pd.qcut(x, 3)", x=lambda row: row["x"]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults(data, message):
    with pytest.raises(eq.DataError, match=message):
        FAULTS[message].fit(data)


def test_weights_end_likelihood_inference_and_a_subset_does_not(data):
    with pytest.raises(eq.DataError, match="true likelihood"):
        GLM("cost ~ x").weighted_by(lambda theta, row: row["x"]).fit(data, cov_type="model")
    found = eq.stack(GLM("cost ~ x").among("a")).fit(data, cov_type="model")
    assert_same(found, GLM("cost ~ x").fit(data.query("a == 1"), cov_type="model"))


@pytest.mark.slow
def test_the_pieces_run_batched_on_a_compiled_generator():
    def generate(key, n):
        x, noise, chance = jax.random.normal(key, (3, n))
        return {"x": x, "a": 1 * (x + noise > 0), "seen": chance < 0.5, "y": eq.mask(x + noise, chance < 0.5)}

    def treated(theta, row):
        return row.with_values(a=1)["X"] @ theta["beta"] - theta["mean"]

    estimators = {
        "weighted": eq.stack({"seen": GLM("seen ~ x", "binomial")}, GLM("y ~ x").weighted_by(inverse_chance)),
        "part": eq.stack(
            GLM("y ~ a * scale(x)").among(lambda row: row["seen"]), eq.Equations(treated, {"mean": 0.0})
        ),
        "alone": GLM("y ~ x").among("seen").using(cov_type="HC1"),
    }
    with lowering_for_cuda(), plain_fits() as redone:
        study = eq.simulate(generate, estimators, None, n=200, replicates=4, seed=1, chunk_size=4)
    assert not redone
    for name, estimator in estimators.items():
        found = study.estimates().query(f"replicate == 3 and estimator == {name!r}")[
            ["estimate", "std_error"]
        ]
        assert_allclose(found, estimator.fit(study.data(3)).tidy()[found.columns], rtol=1e-6)
