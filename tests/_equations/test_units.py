"""`unit=` against a clustered fit of the records, and its own invariances, with each formula and option."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import lowering_for_cuda, plain_fits

import eqsolve as eq
from eqsolve._data.layout import size_classes_for
from eqsolve.models import GLM


def records(rng, n=120, largest=6):
    sizes = np.append(rng.integers(1, 6, n - 1), largest)
    family = np.repeat(np.arange(n), sizes)
    x, g = rng.normal(size=len(family)), rng.integers(0, 3, len(family))
    y = 1 * (x / 2 + rng.normal(size=n)[family] + rng.logistic(size=len(x)) > 0)
    by_family = {
        "weight": 1 + family % 3 / 2,
        "count": 1 + family % 2,
        "school": family % 40,
        "arm": family % 2,
    }
    return pd.DataFrame({"family": family, "x": x, "g": g, "y": y, **by_family}).sample(
        frac=1, random_state=0
    )


def loglik(theta, row):
    eta = row["X"] @ theta["beta"]
    return row.present @ (row["y"] * eta - jnp.logaddexp(0, eta))


def score(theta, row):
    return (row.present * (row["y"] - jax.nn.sigmoid(row["X"] @ theta["beta"]))) @ row["X"]


def by_family(terms="x + g", kind=eq.Likelihood, function=loglik, **options):
    return kind(function, {"beta": eq.coefficients("X")}, columns={"X": terms}, unit="family", **options)


def assert_same(found, expected):
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"weights": "weight"}, {"cluster": "school", "cov_type": "HC3"}])
@pytest.mark.parametrize("terms", ["C(g)", "bs(x, df=3)", "I(x - x.mean()) * I(g > 0)"])
@pytest.mark.parametrize("kind", [(eq.Likelihood, loglik), (eq.Equations, score)])
def test_a_sum_over_records_is_a_clustered_fit(rng, kind, terms, options):
    data = records(rng)
    fit = by_family(terms, *kind).fit(data, **options)
    assert_same(fit, GLM(f"y ~ {terms}", "binomial").fit(data, **{"cluster": "family", **options}))
    assert fit.nobs == 120


def test_a_huge_unit_gets_a_size_class_of_its_own(rng):
    data = records(rng, 1500, largest=3000)
    assert_same(by_family().fit(data), GLM("y ~ x + g", "binomial").fit(data, cluster="family"))
    for sizes in data.groupby("family").size().to_numpy(), rng.zipf(1.7, 50_000).clip(max=10**6):
        size_classes = size_classes_for(sizes)
        assert sum(width * count for width, count in size_classes) < 2.6 * sizes.sum() + 5000
        assert len(size_classes) < 10


def test_records_come_in_the_order_of_the_data(rng):
    def first_and_last(theta, row):
        return row["x"][jnp.array([0, row.present.sum().astype(int) - 1])] - theta

    data = records(rng)
    fit = eq.Equations(first_and_last, np.zeros(2), unit="family").fit(data)
    ends = data.groupby("family", sort=False)["x"].agg(["first", "last"])
    assert_allclose(fit.influence(), ends - ends.mean(), atol=1e-12)
    assert fit.influence().index.equals(ends.index)


def test_counts_are_copies_of_whole_units(rng):
    data = records(rng)
    repeated = pd.concat([data, data.query("count == 2").assign(family=lambda d: d.family + 1000)])
    found, expected = by_family().fit(data, freq_weights="count"), by_family().fit(repeated)
    assert_same(found, expected)
    assert_same(found.with_covariance("model"), GLM("y ~ x + g", "binomial").fit(repeated, cov_type="model"))
    assert_same(found.refit(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"strata": "arm"}, {"cluster": "school"}, {"scheme": "bayesian"}])
def test_a_resample_is_a_plain_fit_of_its_units(rng, options):
    data = records(rng)
    with lowering_for_cuda():
        boot = by_family().fit(data).bootstrap(8, seed=1, chunk_size=8, **options)
    weights = boot.weights(5)
    assert (weights.groupby(data.family).nunique() == 1).all()
    assert_allclose(
        boot.draws.loc[5], GLM("y ~ x + g", "binomial").fit(data, weights=weights).params, rtol=1e-6
    )


def test_a_simulated_replicate_is_a_plain_fit():
    estimator = by_family().using(weights="weight", cov_type="HC1", use_t=True)
    with lowering_for_cuda(), plain_fits() as redone:
        study = eq.simulate(records, {"units": estimator}, None, n=120, replicates=4, seed=1, chunk_size=4)
    assert not redone
    found, expected = study.estimates().query("replicate == 3"), estimator.fit(study.data(3)).tidy()
    assert_allclose(
        found[["estimate", "std_error", "lower"]], expected[["estimate", "std_error", "lower"]], 1e-6
    )


def test_averages_are_over_units_and_other_parts_add_up_their_records(rng):
    def spread_of_sizes(theta, row, sample):
        centre = sample.mean(lambda other: other.present.sum(), by="arm")
        return (row.present.sum() - centre) ** 2 - theta["spread"]

    def spread_of_x(theta, row, sample):
        return (row["x"] - sample.mean(lambda other: other["x"])) ** 2 - theta["of_x"]

    data = records(rng)
    parts = (
        eq.Equations(spread_of_sizes, {"spread": 0.0}, unit="family"),
        eq.Equations(spread_of_x, {"of_x": 0.0}),
    )
    fit = eq.stack(GLM("x ~ g"), *parts).fit(data)
    sizes = data.groupby(["arm", "family"]).size()
    squares = (sizes - sizes.groupby("arm").transform("mean")) ** 2
    assert_allclose(fit.tidy().loc["spread"][:2], [squares.mean(), squares.std(ddof=0) / np.sqrt(120)])
    others = eq.stack(GLM("x ~ g"), parts[1]).fit(data, cluster="family")
    assert_allclose(fit.tidy().drop(index="spread"), others.tidy())


def test_gmm_subsets_weights_and_other_values(rng):
    data, plain = records(rng), GLM("y ~ x + g", "binomial")
    assert_same(by_family("x + g", eq.GMM, score).fit(data), plain.fit(data, cluster="family"))
    part = by_family().among("arm == 1").weighted_by(lambda theta, row: row["weight"])
    assert_same(part.fit(data), plain.fit(data.query("arm == 1"), cluster="family", weights="weight"))
    doubled = by_family(
        "x + g", eq.Equations, lambda theta, row: score(theta, row.with_values(x=2 * row["x"]))
    )
    assert_same(doubled.fit(data), plain.fit(data.assign(x=2 * data.x), cluster="family"))


FAULTS = {
    "split across clusters": lambda data: by_family().fit(data, cluster="g"),
    "split across strata": lambda data: by_family().fit(data).bootstrap(strata="g"),
    "several weights": lambda data: by_family().fit(data, weights=1 + data.g),
    r"\(the unit\) is missing": lambda data: by_family().fit(
        data.assign(family=data.family.where(data.x < 2))
    ),
    "pad the smaller": lambda data: eq.Equations(lambda t, row: row["x"].mean() - t, 0.0, unit="family").fit(
        data
    ),
    "Give the estimator unit=": lambda data: eq.Equations(lambda t, row: row.present - t, 0.0).fit(data),
    "different units": lambda data: eq.stack(by_family(), eq.Equations(lambda t, r: t, 1.0, unit="g")).fit(
        data
    ),
    "varies among the records": lambda data: by_family().weighted_by(lambda t, row: 1.0 + row["g"]).fit(data),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults(rng, message):
    with pytest.raises(eq.DataError, match=message):
        FAULTS[message](records(rng))
