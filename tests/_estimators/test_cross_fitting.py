"""`CrossFit` beside scikit-learn's own cross-validation, and a learner that remembers what it saw."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from support import every_fit_batched, plain_fits

import eqsolve as eq


class Memory:
    """Predicts 1 for a value of the feature that it has learnt from."""

    def fit(self, X, y):
        self.seen = set(X.iloc[:, 0])

    def predict(self, X):
        return X.iloc[:, 0].isin(self.seen)


def generate(rng, n=40):
    x, a = rng.normal(size=n), rng.integers(0, 2, n)
    return pd.DataFrame({"x": x, "a": a, "y": x + 2 * a + rng.normal(size=n), "family": np.arange(n) % 20})


def mean_of(column, value=lambda row: row["p"], **options):
    return eq.Equations(
        lambda theta, row: value(row) - theta["mean"], {"mean": 0.0}, columns={"p": column}, **options
    )


def left_out(data, learner=LinearRegression(), outcome="y", features=("x", "a"), **options):  # noqa: B008
    return cross_val_predict(learner, data[list(features)], data[outcome], cv=LeaveOneOut(), **options)


def test_a_fold_for_each_row_is_leaving_one_out(rng):
    data = generate(rng, 12)
    assert_allclose(eq.CrossFit(LinearRegression(), "y", ["x", "a"], 12).values(data), left_out(data))
    chances = left_out(data, LogisticRegression(), "a", ["x"], method="predict_proba")[:, 1]
    assert_allclose(eq.CrossFit(LogisticRegression(), "a", "x", 12).values(data), chances)


def test_where_gaps_subsets_and_other_values(rng):
    data = generate(rng, 14)
    treated, column = data.a == 1, eq.CrossFit(LinearRegression(), "y", "x", 14, where="a == 1")
    whole = LinearRegression().fit(data.loc[treated, ["x"]], data.y[treated]).predict(data[["x"]])
    whole[treated] = left_out(data[treated], features=["x"])
    assert_allclose(column.values(data), whole)
    assert_allclose(
        eq.CrossFit(LinearRegression(), "y", "x", 14).values(data.assign(y=data.y.where(treated))), whole
    )

    both = eq.CrossFit(LinearRegression(), "y", ["x", "a"], 14)
    effect = mean_of(both, lambda row: row.with_values(a=1)["p"] - row.with_values(a=0)["p"])
    slopes = [
        LinearRegression().fit((rest := data.drop(at))[["x", "a"]], rest.y).coef_[1] for at in data.index
    ]
    assert_allclose(effect.fit(data).params, np.mean(slopes))
    part = mean_of(eq.CrossFit(LinearRegression(), "y", "x", 3))
    assert_allclose(part.among("a == 1").fit(data).tidy(), part.fit(data[treated]).tidy())


@pytest.mark.parametrize("options", [{"cluster": "family"}, {"survey": eq.Survey(ids="family")}])
def test_folds_hold_whole_clusters(rng, options):
    data, column = generate(rng), eq.CrossFit(Memory(), "y", "family")
    leaks = mean_of(column, lambda row: row["p"] + row["x"])
    assert leaks.fit(data).params.item() > data.x.mean() + 0.5
    assert_allclose(leaks.fit(data, **options).params, data.x.mean())
    units = mean_of(column, lambda row: jnp.sum(row.present * (row["p"] + row["x"])), unit="family")
    assert_allclose(units.fit(data).params, 2 * data.x.mean())


def test_a_bootstrap_and_a_pickle_hold_it_fixed(rng):
    data, column = generate(rng), eq.CrossFit(LinearRegression(), "y", "x")
    fit = mean_of(column).fit(data)
    boot = pickle.loads(pickle.dumps(fit)).bootstrap(4, seed=1)
    assert_allclose(boot.draws.loc[2], np.average(column.values(data), weights=boot.weights(2)))


def test_each_replicate_and_each_outcome_learns_anew(rng):
    estimator = mean_of(eq.CrossFit(LinearRegression(), "y", "x", 2), lambda row: row["p"] ** 2).using(
        cluster="family"
    )
    with plain_fits() as redone:
        study = eq.simulate(generate, {"m": estimator}, None, n=40, replicates=4, seed=1)
    assert not redone
    found = study.estimates()[["estimate", "std_error"]].iloc[3]
    assert_allclose(found, estimator.fit(study.data(3)).tidy().iloc[0, :2])
    data = generate(rng).assign(**{f"y{at}": rng.normal(size=40) for at in range(3)})
    with every_fit_batched(), eq.collected_warnings():
        fits = estimator.fit_each(data, columns={"y": ["y0", "y1", "y2"]})
    assert_allclose(fits.params.loc["y1"], estimator.fit(data.assign(y=data.y1)).params)


@pytest.mark.parametrize("replaced", ["y", "a", "x"])
def test_a_solver_refuses_new_values_of_whatever_was_learnt_from(rng, replaced):
    data, column = generate(rng), eq.CrossFit(LinearRegression(), "y", "x", where="a == 1")
    solve = mean_of(column, lambda row: row.with_values(x=1)["p"]).solver(data)
    with jax.enable_x64(True), pytest.raises(eq.DataError, match="cannot follow new values"):
        solve({replaced: data[replaced].to_numpy()[::-1]})


def test_mistakes_are_named(rng):
    data = generate(rng)
    with pytest.raises(eq.DataError, match="learner with fit and predict"):
        eq.CrossFit(LinearRegression, "y", "x")
    for column, options, message in [
        (eq.CrossFit(LinearRegression(), "y", "x"), {"cluster": "a"}, "only 2 clusters"),
        (eq.CrossFit(LinearRegression(), "y", "x"), {"cluster": ["a", "family"]}, "two ways"),
        (eq.CrossFit(LogisticRegression(), "y", "x"), {}, "The learner of 'y' failed"),
        (eq.CrossFit(LinearRegression(), "y", "z"), {}, "'z'"),
    ]:
        with pytest.raises(eq.DataError, match=message):
            mean_of(column).fit(data, **options)
