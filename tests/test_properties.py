"""Answers that must be equal, for every estimator crossed with every kind of formula and option.

To cover a new model, add one line to `ESTIMATORS`. Every formula has three columns, so that an estimator
compiles once for all of them. Without `--slow`, each estimator gets one formula, and only a few are compiled.
With it each gets two. Only `--exhaustive` gives every estimator every formula and every kind of batch.
"""

import functools
import pickle
from contextlib import nullcontext
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import (
    average_of,
    compilations,
    compiled_only,
    every_fit_batched,
    interpretations,
    lowering_for_cuda,
    plain_fits,
)

import eqsolve as eq
from eqsolve import models
from eqsolve._data.padding import bucket

# Thin cells and weak instruments are beside the point: both sides of each equality have them.
pytestmark = pytest.mark.filterwarnings("ignore::eqsolve.EqsolveWarning")
N = 600
FORMULAS = {
    "categorical": "C(g)",
    "interaction": "a * b",
    "spline": "bs(a, df=3)",
    "threshold": "a + I(a >= {cut}) + b",
    "statistic": "I(a - a.mean()) + I((a - a.mean())**2 / a.var()) + I(a > a.median())",
}
SURVEY = eq.Survey(weights="weight", strata="district", ids="family", fpc="families")
OPTIONS = [
    {},
    {"weights": "weight"},
    {"cluster": "family"},
    {"weights": "weight", "cluster": "family", "cov_type": "HC1"},
    {"weights": "weight", "cov_type": "HC1"},
    {"survey": SURVEY},
]


def generate(rng, n):
    a, b, g, z = (
        rng.integers(1, 7, n),
        rng.integers(0, 2, n),
        rng.integers(0, 4, n),
        rng.normal(size=n).round(1),
    )
    eta, u = 0.25 * (a - 3.5) + 0.5 * b + 0.1 * g - 0.4, 2 * z + rng.normal(size=n)
    latent = eta + rng.logistic(size=n)
    y, w = 1 * (latent > 0), 1 * (a + rng.normal(size=n) > 3.5)
    y0 = np.where(rng.random(n) < 0.85, y, 1 - y)
    level, response = eta + u + rng.normal(size=n), eta + z + rng.normal(size=n)
    return pd.DataFrame(
        {
            "a": a,
            "b": b,
            "g": g,
            "z": z,
            "u": u,
            "w": w,
            "y": y,
            "y0": y0,
            "level": level,
            "response": response,
        }
        | {
            "grade": np.digitize(latent, [-0.7, 0.7]),
            "trials": 1 + a % 3,
            "events": rng.binomial(1 + a % 3, expit(eta)),
        }
        | {"weight": rng.uniform(1, 3, n), "family": np.arange(n) % 100, "school": np.arange(n) // 15}
        | {"district": np.arange(n) % 10, "families": 40}
        | {"seen": rng.random(n) < expit(0.7 + 0.4 * y0 + 0.3 * w + 0.2 * response)}
        | {
            "entry": (entry := rng.integers(0, 8, n)),
            "time": entry + np.ceil(20 * rng.exponential(np.exp(-eta))),
        }
    )


def risk(theta, row):
    return jax.nn.sigmoid(row["X"] @ theta["beta"])


def own(kind, function, terms, **options):
    return kind(function, {"beta": eq.coefficients("X")}, columns={"X": terms}, predict=risk, **options)


def bernoulli(theta, row):
    return row["y"] * jnp.log(risk(theta, row)) + (1 - row["y"]) * jnp.log1p(-risk(theta, row))


def score(theta, row):
    return row["X"] * (row["y"] - risk(theta, row))


def weighted_score(theta, row, sample):
    return row.observed("X") / sample.mean(lambda other: other.observed("X"), by="w") * score(theta, row)


def with_instrument(theta, row):
    return jnp.append(row["X"], row["z"]) * (row["y"] - risk(theta, row))


def mean_risk(theta, row):
    return jax.nn.sigmoid(row["risk.X"] @ theta["risk"]) - theta["mean"]


def inverse_chance(theta, row):
    return row["seen"] / jax.nn.sigmoid(row["seen.X"] @ theta["seen"])


def risk_if_b(theta, row):
    # One value is a constant and one is traced.
    return jax.nn.sigmoid(row.with_values(b=1, a=row["a"])["X"] @ theta["beta"]) - theta["mean"]


def weighted(terms):
    outcome = models.GLM(f"y ~ {terms}", "binomial").weighted_by(inverse_chance)
    return eq.stack({"seen": models.GLM("seen ~ y0 + w", "binomial")}, outcome, report=["beta"])


def standardised(terms):
    outcome = models.GLM(f"y ~ {terms}", "binomial").among(lambda row: row["seen"])
    return eq.stack(outcome, eq.Equations(risk_if_b, {"mean": 0.5}))


class Case(NamedTuple):
    """`make` takes the terms. `gaps` are the columns that are missing together.

    `origin` is how far from 0 a variable may be when it is squared. One that `learns` has knots or auxiliary
    variables of its own, which a resample keeps.
    """

    make: object
    gaps: str = ""
    predicts: bool = True
    origin: int = 2015
    has_steps: bool = False
    learns: bool = False


ESTIMATORS = {
    "likelihood": Case(lambda t: own(eq.Likelihood, bernoulli, t)),
    "equations with averages": Case(lambda t: own(eq.Equations, weighted_score, t), "a b g"),
    "gmm": Case(lambda t: own(eq.GMM, with_instrument, t, method="iterated"), origin=50),
    "stack": Case(
        lambda t: eq.stack(
            {"risk": models.GLM(f"y ~ {t}", "binomial")}, eq.Equations(mean_risk, {"mean": 0.5})
        )
    ),
    "GLM": Case(lambda t: models.GLM(f"level ~ {t}", offset="u").using(missing="drop"), "level"),
    "GLM with trials": Case(
        lambda t: models.GLM(f"events ~ {t}", "binomial", link="cloglog", trials="trials")
    ),
    "weighted_by": Case(weighted, "a b g"),
    "among, with_values": Case(standardised, "y"),
    "Cox": Case(lambda t: models.Cox(f"time ~ {t}", "y", "entry", "w")),
    "Quantile": Case(lambda t: models.Quantile(f"level ~ {t}", 0.7), has_steps=True),
    "Ordinal": Case(lambda t: models.Ordinal(f"grade ~ {t}")),
    "MissingCovariateLogit": Case(lambda t: models.MissingCovariateLogit(f"y ~ {t}", ["w"]), "a b g"),
    "npml": Case(lambda t: models.MissingCovariateLogit(f"y ~ {t}", ["w"], "npml"), "a b g"),
    "selection model": Case(
        lambda t: models.MissingCovariateLogit(f"y ~ z + {t}", ["w"], "vl", selection=f"~ y + w + {t}"), "z"
    ),
    "MissingOutcomeLogit": Case(lambda t: models.MissingOutcomeLogit(f"y ~ {t}", "y0", ["w"]), "y a b g"),
    "MissingCovariateOrdinal": Case(lambda t: models.MissingCovariateOrdinal(f"grade ~ {t}", ["w"]), "a b g"),
    "NonignorableCovariateGLM": Case(
        lambda t: models.NonignorableCovariateGLM(
            f"level ~ {t} + u", instrument="z", covariate_model="u ~ z"
        ),
        "u",
        False,
    ),
    "NonignorableMean": Case(
        lambda t: models.NonignorableMean(f"response ~ z + {t}", missingness=f"~ {t}"), "response", False
    ),
    "working regressions": Case(
        lambda t: models.MissingCovariateLogit(f"y ~ z + {t}", ["w"]), "a b g", learns=True
    ),
    "MissingDataGLM": Case(lambda t: models.MissingDataGLM(f"level ~ z + {t}"), "z"),
    "TwoPhase": Case(
        lambda t: models.TwoPhase(models.GLM(f"y ~ z + {t}", "binomial"), "w"), "a b g", learns=True
    ),
    "TwoPhase of Cox": Case(
        lambda t: models.TwoPhase(models.Cox(f"time ~ {t}", "y"), strata=["y0", "w"], calibrate="~ z + y"),
        "a b g",
    ),
    "joint": Case(
        lambda t: models.NonignorableCovariateGLM(
            f"level ~ {t} + u + I(z**2)", instrument="z", covariate_model="u ~ z", method="joint"
        ),
        "u",
        False,
    ),
    # As a part it has the sandwich, whatever the options.
    "firth": Case(lambda t: eq.stack(models.GLM(f"y ~ {t}", "binomial").firth())),
    "Means": Case(lambda t: models.Means(f"{t} + level", by="w"), predicts=False),
    "Totals": Case(lambda t: models.Totals(f"{t} + level", by="w"), predicts=False),
    "margins": Case(lambda t: models.GLM(f"y ~ {t} + y0", "binomial").margins("y0", by="w")),
    "Multinomial": Case(lambda t: models.Multinomial(f"grade ~ {t}", base=1)),
    "Survival": Case(
        lambda t: models.Survival("time", "grade", "b", "entry", [12, 20], censored=0), predicts=False
    ),
    "MissingData": Case(lambda t: models.MissingData(models.Ordinal(f"grade ~ z + {t}")), "z"),
    "MissingData of Cox": Case(
        lambda t: models.MissingData(models.Cox(f"time ~ z + {t}", "y", "entry"), pieces=3), "z", learns=True
    ),
    "MissingData of any": Case(
        lambda t: models.MissingData(own(eq.Likelihood, bernoulli, f"y0 + {t}"), "y"), "y0"
    ),
    "ordinal jcl": Case(lambda t: models.MissingCovariateOrdinal(f"grade ~ {t}", ["w"], "jcl"), "a b g"),
    "outcome's working regressions": Case(
        lambda t: models.MissingOutcomeLogit(f"y ~ z + {t}", "y0", ["w"], "vl"), "y a b g", learns=True
    ),
}


def with_gaps(data, name):
    return data.assign(**{column: data[column].where(data.seen) for column in ESTIMATORS[name].gaps.split()})


class Crossing:
    """One estimator with one formula, and options that take turns."""

    def __init__(self, name, formula):
        self.name, self.case, self.template = name, ESTIMATORS[name], FORMULAS[formula]
        self.options = OPTIONS[(list(ESTIMATORS).index(name) + list(FORMULAS).index(formula)) % len(OPTIONS)]
        self.complete = generate(np.random.default_rng(0), N)
        self.data, self.terms = with_gaps(self.complete, name), self.template.format(cut=4)
        self.estimator = self.case.make(self.terms).using(**self.options)
        self.fit = self.estimator.fit(self.data)
        self.is_survey = "survey" in self.options
        self.is_weighted = self.is_survey or "weights" in self.options

    def reweighted(self, rows, factors, **options):
        """A fit with the sampling weights, or else 1, times `factors`."""
        weights = factors * (rows.weight.to_numpy() if self.is_weighted else np.ones(len(rows)))
        if self.is_survey:
            return self.estimator.fit(rows.assign(weight=weights), **options)
        return self.estimator.fit(rows, weights=weights, **options)


crossed = functools.cache(Crossing)


@pytest.fixture(params=ESTIMATORS, scope="module")
def name(request):
    return request.param


@pytest.fixture(params=FORMULAS)
def crossing(request, name):
    return crossed(name, request.param)


# These get every test, where the others take turns.
IN_FULL = ("GLM", "MissingCovariateLogit")


def turn_of(name, formula):
    """Each estimator starts on another formula."""
    return (list(FORMULAS).index(formula) - list(ESTIMATORS).index(name)) % len(FORMULAS) if formula else 0


def is_slow(test, name=None, crossing=None, **_):
    """Asked by conftest.py."""
    return turn_of(name, crossing) > 0 or (hasattr(test, "compiles") and name not in IN_FULL)


def is_exhaustive(test, name=None, formula=None, crossing=None, **_):
    """Also asked by conftest.py. The estimators take turns at the formulas, and at the longest tests."""
    if turn_of(name, crossing) in (1, 3, 4) and name not in IN_FULL:
        return True
    if "inverts_the_test" in test.__name__ or "batch_has_the_remedies" in test.__name__:
        return name not in ("GLM", "equations with averages", "stack")
    turns = ["a_solver_is", "each_group_is", "each_column_is", "a_simulated_replicate"]
    turn = next((at for at, each in enumerate(turns) if each in test.__name__), None)
    if turn is None or name in IN_FULL:
        return False
    return name == "joint" or (formula != "threshold" and turn != list(ESTIMATORS).index(name) % len(turns))


def compiles(test):
    test.compiles = True
    return test


def assert_same(found, expected, tolerance=1e-6):
    """Estimates to a small part of a standard error, and standard errors to the same part."""
    errors = expected.bse.to_numpy()
    assert_allclose(found.params.to_numpy() / errors, expected.params / errors, rtol=0, atol=tolerance)
    assert_allclose(found.bse, errors, rtol=tolerance)


def test_every_built_in_model_is_covered():
    built_in = {
        each
        for each in map(functools.partial(getattr, models), models.__all__)
        if isinstance(each, type) and issubclass(each, eq.Model)
    }
    # Its subjects are units, so it has its own file, test_properties_in_units.py.
    assert built_in - {models.GEE} <= {type(case.make("a")) for case in ESTIMATORS.values()}


def test_shuffled_rows(crossing):
    assert_same(crossing.estimator.fit(crossing.data.sample(frac=1, random_state=1)), crossing.fit)


def test_counts_and_repeated_rows(crossing):
    counts = np.tile([0, 1, 1, 2], N // 4)
    # The larger counts go with the larger values, so that statistics of the rows and of the subjects differ.
    rows = crossing.data.iloc[np.lexsort([crossing.complete.a, ~crossing.complete.seen])]
    counts = np.concatenate([np.sort(part) for part in np.split(counts, [crossing.complete.seen.sum()])])
    counts[::5], counts[1::5] = counts[::5] + 1, counts[1::5] + 1
    repeated = rows.iloc[np.repeat(np.arange(N), counts)]
    assert_same(crossing.estimator.fit(rows, freq_weights=counts), crossing.estimator.fit(repeated))


def test_rescaled_weights(crossing):
    found = crossing.reweighted(crossing.data, 1e4)
    assert_same(
        found.transform(lambda theta: theta["totals"] / 1e4) if crossing.name == "Totals" else found,
        crossing.fit,
    )


def test_rescaled_units(crossing):
    estimator = crossing.case.make(crossing.template.format(cut=4e6)).using(**crossing.options)
    found, expected = estimator.fit(crossing.data.assign(a=1e6 * crossing.data.a)), crossing.fit
    assert_allclose(found.tvalues, expected.tvalues, atol=1e-6)


def test_a_far_origin(name):
    data, estimator = crossed(name, "categorical").data, ESTIMATORS[name].make("b + a + I(a**2)")
    found, expected = (
        estimator.fit(data.assign(a=data.a + ESTIMATORS[name].origin)).tidy(),
        estimator.fit(data).tidy(),
    )
    unmoved = [
        label
        for label in expected.index
        if "Intercept" not in label
        and label not in ("a", "risk[a]", "missingness[a]")
        and "|" not in label
        and not label.startswith(("a[", "I(a ** 2)[", "I(a**2)["))
    ]
    assert_allclose(
        found.loc[unmoved, ["estimate", "std_error"]],
        expected.loc[unmoved, ["estimate", "std_error"]],
        rtol=1e-5,
    )


CONTAINERS = {
    "float": lambda data: data.astype(float),
    "nullable": lambda data: data.convert_dtypes(),
    "categorical": lambda data: data.astype(dict.fromkeys(["g", "w", "family"], "category")),
    "arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda data: pl.from_pandas(data.convert_dtypes()),
    "arrays": lambda data: {name: column.to_numpy() for name, column in data.items()},
}


def test_types_of_column(crossing):
    for convert in CONTAINERS.values():
        assert_same(crossing.estimator.fit(convert(crossing.data)), crossing.fit)


def test_some_predictions_are_rows_of_the_whole(crossing):
    if not crossing.case.predicts:
        with pytest.raises(eq.DataError, match="does not say what to predict"):
            crossing.fit.predict()
        return
    some = crossing.complete.query("a >= 5 and g >= 2").head(6)
    expected = crossing.fit.predict(crossing.complete).loc[some.index]
    for convert in CONTAINERS.values():
        assert_allclose(crossing.fit.predict(convert(some)), expected, rtol=1e-9)


def test_a_marginal_effect_is_a_difference_of_predictions(crossing):
    if not crossing.case.predicts:
        with pytest.raises(eq.DataError, match="does not say what to predict"):
            crossing.fit.marginal_effects()
        return
    rows = crossing.complete.query("1 < a < 6").head(6).assign(a=lambda data: data.a + 0.25)

    def mean_at(**values):
        predicted = crossing.fit.predict(rows.assign(**values)).estimate.to_numpy().reshape(6, -1)
        return np.average(predicted, axis=0, weights=1 + rows.b)

    expected = {
        "a": lambda: (mean_at(a=rows.a + 1e-4) - mean_at(a=rows.a - 1e-4)) / 2e-4,
        "b": lambda: mean_at(b=1) - mean_at(b=0),
        "g[3 vs 0]": lambda: mean_at(g=3) - mean_at(g=0),
    }
    effects = crossing.fit.marginal_effects(data=rows, weights=1 + rows.b).estimate
    shared = expected.keys() & set(effects.index.get_level_values(0))
    assert shared
    for label in shared:
        assert_allclose(effects.loc[label], expected[label](), rtol=1e-5, atol=1e-9)


@compiles
def test_a_bootstrap_replicate_is_a_plain_fit_with_the_same_terms(crossing):
    boot = crossing.fit.bootstrap(8, chunk_size=8, seed=1, scheme=None if crossing.is_survey else "bayesian")
    # Sampling weights leave a term's statistics alone, as a resample does.
    rows, weights = crossing.data, boot.weights(5)
    if crossing.name == "GLM with trials":
        rows, weights = crossing.fit.data, weights.to_numpy() / crossing.fit.freq_weights.to_numpy()
    counts = crossing.fit.freq_weights if rows is not crossing.data else None
    plain = crossing.reweighted(rows, np.where(weights > 0, weights, 1.0), freq_weights=counts)
    assert_allclose(boot.draws.loc[5] / plain.bse, plain.params / plain.bse, rtol=0, atol=1e-5)


@compiles
def test_an_ordinary_resample_is_a_plain_fit_of_its_rows(name):
    crossing = crossed(name, "interaction")
    estimator = crossing.estimator.using(survey=None)
    with lowering_for_cuda():
        boot = (estimator.fit(crossing.data) if crossing.is_survey else crossing.fit).bootstrap(
            8, chunk_size=8, seed=1
        )
    rows = crossing.fit.data if name == "GLM with trials" else crossing.data
    if crossing.case.learns:
        given = rows.weight if "weights" in crossing.options else 1.0
        plain = estimator.fit(rows, weights=given * boot.weights(5).clip(1e-12))
    else:
        plain = estimator.fit(rows.iloc[np.repeat(np.arange(len(rows)), boot.weights(5))])
    assert_allclose(boot.draws.loc[5] / plain.bse, plain.params / plain.bse, rtol=0, atol=1e-5)


SIMULATED = [
    {"cov_type": "HC3"},
    {"cov_type": "HC1", "cluster": ["family", "school"], "use_t": True},
    {"cov_type": "HC2", "cluster": "family"},
    {"cov_type": "fay-graubard", "cluster": "family"},
    {"cov_type": "jackknife", "cluster": "school"},
]


@compiles
@pytest.mark.parametrize("formula", ["threshold", "statistic"])
def test_a_simulated_replicate_is_a_plain_fit_of_its_data(name, formula):
    estimator = crossed(name, formula).estimator
    if formula == "statistic":
        estimator = estimator.using(survey=None, **SIMULATED[list(ESTIMATORS).index(name) % len(SIMULATED)])
    # A traced value in a term that each data set learns anew is the one case that is left to plain fits.
    is_batched = (name, formula) != ("among, with_values", "statistic")
    fit, tests = crossed(name, formula).fit, {}
    if formula == "threshold":
        label = holdable(fit)
        tests = {"Wald": fit.params[-2:].to_dict(), "score": eq.ScoreTest(label, fit.params[label])}
        if crossed(name, formula).is_survey or ESTIMATORS[name].has_steps:
            del tests["score"]
    with lowering_for_cuda() if is_batched else nullcontext(), plain_fits() as redone:
        study = eq.simulate(
            lambda rng, n: with_gaps(generate(rng, n), name),
            {name: estimator},
            None,
            n=N,
            replicates=2,
            seed=1,
            tests=tests,
            chunk_size=2,
        )
    assert (1 not in redone) == is_batched
    found = study.estimates().query("replicate == 1").set_index("parameter")
    plain = estimator.fit(study.data(1))
    assert_same(found.rename(columns={"estimate": "params", "std_error": "bse"}), plain, 1e-5)
    for at, (kind, test) in enumerate(tests.items()):
        made = plain.wald_test(test) if kind == "Wald" else plain.score_test(test.hypothesis, test.value)
        assert_allclose(study._store.arrays[0]["tests0"][1, at], made.pvalue, rtol=1e-4)


@compiles
def test_a_solver_is_the_plain_fit_of_any_columns_and_its_gradients_are_finite_differences(name):
    # A spline of a column that is replaced cannot also be given other values by `with_values`.
    turn = "interaction" if name == "among, with_values" else list(FORMULAS)[list(ESTIMATORS).index(name) % 5]
    crossing, nudge = crossed(name, turn), np.cos(np.arange(N))
    estimator, data = crossing.estimator, crossing.data
    label = holdable(crossing.fit)
    held = {label: crossing.fit.params[label] + crossing.fit.bse[label]}
    solve = estimator.solver(data, fixed={label: crossing.fit.params[label]})
    # Working regressions place their own knots, on the host.
    smooth = ["level", "response"] if name == "working regressions" else ["level", "response", "z"]
    moved = {"a": crossing.complete.a.to_numpy()[::-1] + 0 * data.a.to_numpy()}
    moved |= {each: data[each].to_numpy() + nudge / 10 for each in ("level", "time")}
    if name == "MissingData of Cox":  # whose pieces end at quantiles that are found on the host
        with jax.enable_x64(True), pytest.raises(eq.DataError, match="'time' cannot follow new values"):
            solve({"time": moved.pop("time")})

    def total(moves):
        # Each column keeps its order, since raking's normal scores jump where two values change places.
        values = {each: moved.get(each, data[each].to_numpy()) for each in smooth}
        columns = moved | {each: old + moves[0] * np.nan_to_num(np.cos(old)) for each, old in values.items()}
        found = solve(columns, weights=1 + moves[1] * nudge, fixed={label: held[label] + moves[2]})
        return found.params @ (1 / crossing.fit.bse.to_numpy()), found

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(total, has_aux=True))
        (_, found), slopes = both(np.zeros(3))
        differences = [(both(step)[0][0] - both(-step)[0][0]) / 2e-4 for step in 1e-4 * np.eye(3)]
    found, plain = jax.device_get(found), estimator.fit(data.assign(**moved), fixed=held)
    assert solve.labels == plain.labels
    assert_allclose(
        found.params / crossing.fit.bse.to_numpy(), plain.params / crossing.fit.bse, rtol=0, atol=1e-5
    )
    assert_allclose(found.bse, plain.bse, rtol=1e-5, atol=1e-12)
    assert_allclose(slopes, differences, rtol=1e-4, atol=1e-6)


@compiles
def test_each_group_is_a_plain_fit_of_its_rows(name):
    crossing = crossed(name, "threshold")
    parts = [with_gaps(generate(np.random.default_rng(at), N - 10 * at), name) for at in range(3)]
    data = (
        pd.concat(parts, keys=list("cab"), names=["site"]).reset_index(level=0).sample(frac=1, random_state=0)
    )
    estimator = crossing.estimator.using(survey=None)
    with every_fit_batched() as alone:
        fits = estimator.fit_each(data, by="site")
    assert not alone
    for site in "abc":
        expected = estimator.fit(data[data.site == site]).tidy()
        assert_allclose(
            fits.tidy().loc[site] / expected[["std_error"]].to_numpy(),
            expected / expected[["std_error"]].to_numpy(),
            1e-4,
            1e-5,
        )


@compiles
def test_each_column_is_a_plain_fit_with_that_column(name):
    crossing = crossed(name, "interaction")
    data = crossing.data.assign(
        **{f"b{at}": np.roll(crossing.complete.b, at) + 0 * crossing.data.b for at in range(3)}
    )
    with every_fit_batched() as alone:
        fits = crossing.estimator.fit_each(data, columns={"b": ["b0", "b1", "b2"]})
    assert not alone
    found = SimpleNamespace(params=fits.params.loc["b1"], bse=fits.bse.loc["b1"])
    assert_same(found, crossing.estimator.fit(data.assign(b=data.b1)), 1e-5)


@compiles
def test_a_compiled_fit_is_the_interpreted_one(name):
    crossing = crossed(name, "spline")
    with compiled_only(), interpretations() as none:
        compiled = crossing.estimator.fit(crossing.data)
    with interpretations() as calls:
        assert_same(compiled, crossing.estimator.fit(crossing.data), 1e-8)
    assert calls and not none


def holdable(fit):
    """A parameter that can be held alone, as a later cut-point cannot."""
    return fit.labels[0 if "|" in fit.labels[-1] else -1]


def remedied(name):
    """A fit with small-sample errors, and with whatever weights and clusters the estimator takes in turn."""
    crossing = crossed(name, "interaction")
    return crossing, crossing.estimator.using(survey=None, small_sample=True)


@compiles
def test_small_samples_ignore_the_order_the_origin_and_the_form_of_the_rows(name):
    crossing, estimator = remedied(name)
    # So few rows all get their leverage in the averages.
    data, counts = crossing.data[:320], np.tile([1, 1, 1, 2], 80)
    found = estimator.fit(data, freq_weights=counts)
    expected = estimator.fit(data.iloc[np.repeat(np.arange(320), counts)].sample(frac=1, random_state=0))
    tolerance = 1e-2 if name in ("NonignorableCovariateGLM", "joint") else 1e-6
    assert_same(found, expected, tolerance)
    assert_allclose(found.df, expected.df, rtol=tolerance)
    assert (found.df > 1).all() and (found.df < found.nobs).all()
    if not found.untested():
        assert found.wald_test(found.labels[0]).pvalue == pytest.approx(
            found._wald_table(0.05).p_value.iloc[0]
        )


@compiles
def test_a_score_interval_inverts_the_test(name):
    crossing = crossed(name, "interaction")
    fit = crossing.fit.with_covariance(crossing.options.get("cov_type"))
    if crossing.case.has_steps or name == "firth":
        with pytest.raises(eq.DataError, match="has no score intervals, because"):
            fit.conf_int(method="score")
        return
    limits = fit.conf_int(0.2, method="score")
    assert ((limits.lower < fit.params) & (fit.params < limits.upper)).all()
    label = holdable(fit)
    assert_allclose([fit.score_test(label, each).pvalue for each in limits.loc[label]], 0.2, rtol=1e-5)


@compiles
@pytest.mark.parametrize("remedy", ["small_sample", "interval", "HAC"])
def test_a_batch_has_the_remedies_of_a_plain_fit(name, remedy):
    crossing, estimator = remedied(name)
    if remedy == "interval":
        method = "profile" if name == "firth" else "wald" if crossing.case.has_steps else "score"
        estimator = crossing.case.make(crossing.terms).using(interval=method)
    elif remedy == "HAC":
        estimator = crossing.case.make(crossing.terms).using(cov_type="HAC")
    tests = {"Wald": crossing.fit.params[-2:].to_dict()}
    with plain_fits() as redone:
        study = eq.simulate(
            lambda rng, n: with_gaps(generate(rng, n), name),
            {name: estimator},
            None,
            n=N,
            replicates=2,
            seed=1,
            tests=tests,
            chunk_size=2,
        )
    assert (1 in redone) == ((name, remedy) == ("GLM with trials", "HAC"))
    found, plain = study.estimates().query("replicate == 1"), estimator.fit(study.data(1))
    errors = plain.bse.to_numpy()[:, None]
    assert_allclose(found[["lower", "upper"]] / errors, plain.conf_int() / errors, rtol=0, atol=1e-4)
    assert_allclose(study._store.arrays[0]["tests0"][1, 0], plain.wald_test(tests["Wald"]).pvalue, rtol=1e-4)


def test_newey_west_adds_up_the_influence_by_lag(name):
    crossing = crossed(name, "interaction")
    fit = crossing.case.make(crossing.terms).fit(crossing.data, cov_type="HAC", lags=3)
    influence = fit.influence().mul(fit.freq_weights.to_numpy(), axis=0).groupby(level=0).sum() / fit.nobs
    series, lags = (
        influence.reindex(range(N), fill_value=0).to_numpy(),
        np.subtract.outer(*[np.arange(N)] * 2),
    )
    assert_allclose(
        fit.cov_params(), series.T @ (1 - np.abs(lags) / 4).clip(0) @ series, rtol=1e-7, atol=1e-14
    )


def test_a_row_fewer_needs_no_new_program(name):
    crossing = crossed(name, "interaction")
    # The last row of one bucket and the first of the next are the exception.
    first = int(bucket(len(crossing.fit.data)) > bucket(len(crossing.fit.data) - 1))
    crossing.estimator.fit(crossing.data.iloc[first:]).summary()
    with compilations() as seen:
        crossing.estimator.fit(crossing.data.iloc[first + 1 :]).summary()
    assert not seen


def test_influence_is_the_slope_in_a_subjects_weight(crossing):
    fit, nudge = crossing.fit, np.cos(np.arange(N)) * 1e-4
    if crossing.case.has_steps:
        # The estimate moves with the smoothed step, but the influence is that of the sharp one.
        X, y = eq.Design(crossing.terms, crossing.data).values(crossing.data), crossing.data.level.to_numpy()
        scores = X * (0.7 - (y < X @ fit.params.to_numpy()))[:, None]
        scores *= 1 if fit.weights is None else fit.weights.to_numpy()[:, None]
        assert_allclose(scores @ np.linalg.lstsq(scores, fit.influence())[0], fit.influence(), atol=1e-7)
        return
    if crossing.name == "Totals":
        # The numbers of rows and of families are fixed, which only a total can tell. A family's share of
        # that is spread over its rows by weight.
        families = np.eye(100)[crossing.data.family]
        held = np.hstack([families, families * crossing.data[["weight"]].to_numpy()])
        nudge -= held @ np.linalg.lstsq(held, nudge)[0]
    above, below = (crossing.reweighted(crossing.data, 1 + side * nudge) for side in (1, -1))
    influence = fit.influence().mul(fit.freq_weights.to_numpy(), axis=0)
    expected = nudge[influence.index] @ influence / fit.nobs
    assert_allclose((above.params - below.params) / 2 / fit.bse, expected / fit.bse, rtol=0, atol=1e-8)


def test_a_pickled_fit_is_the_same_fit(name):
    crossing = crossed(name, "spline")
    restored = pickle.loads(pickle.dumps(crossing.fit))
    assert restored.summary() == crossing.fit.summary()
    kind = "HC0" if crossing.is_survey else "HC1"
    assert_same(restored.with_covariance(kind), crossing.fit.with_covariance(kind), 1e-12)


def test_a_surveys_domain_is_a_weighted_fit_whose_influence_adds_up_by_design(name):
    crossing = crossed(name, "interaction")
    estimator, data = crossing.case.make(crossing.terms), crossing.data
    inside = data.family >= 5
    found = estimator.fit(data, survey=SURVEY, domain=inside)
    weighted = estimator.fit(data[inside], weights="weight")
    pulls = weighted.influence().mul(weighted.freq_weights.to_numpy(), axis=0) / weighted.nobs
    pulls += weighted.params / weighted.nobs * (name == "Totals")  # the domain's size varies too
    totals = pulls.groupby(data.family[pulls.index].to_numpy()).sum().reindex(range(100), fill_value=0)
    variances = (1 - 10 / 40) * 10 * totals.groupby(totals.index % 10).var().sum()
    assert_allclose(found.params, weighted.params)
    assert_allclose(found.bse**2, variances)
    assert "Survey design" in found.summary()


def test_a_subset_is_a_fit_of_its_rows_alone_and_in_a_stack(name):
    crossing = crossed(name, "statistic")
    estimator, data = crossing.case.make(crossing.terms), crossing.data
    expected, subset = (
        estimator.fit(data.query("family < 80")),
        estimator.among(lambda row: row["family"] < 80),
    )
    assert subset.fit(data).summary().split("subjects;")[1:] == expected.summary().split("subjects;")[1:]
    if name not in ("GLM with trials", "Totals"):
        stacked = eq.stack(part=subset, everybody=average_of(lambda row: row["family"])).fit(data)
        assert_same(stacked.transform(lambda theta: theta["part"]), expected)
        assert_allclose(stacked.params["everybody[mean]"], data.family.mean())


def test_known_weights_of_a_part_are_sampling_weights(name):
    crossing = crossed(name, "interaction")
    estimator = crossing.case.make(crossing.terms)
    found = estimator.weighted_by(lambda theta, row: row["weight"]).fit(crossing.data)
    assert "weighted_by" in found.summary()
    # Only the GLM drops rows, which then have no weight.
    if isinstance(estimator, models.TwoPhase):
        assert_allclose(found.weights, estimator.fit(crossing.data, weights="weight").weights)
    else:
        assert_allclose(found.weights, found.data.weight * (found.data.seen if name == "GLM" else 1))
    other = found.refit(average_of(lambda row: row["w"]))
    assert_allclose(other.params, np.average(found.data.w, weights=found.data.weight * found.freq_weights))
    assert_same(found, estimator.fit(crossing.data, weights="weight"))


@pytest.mark.parametrize(
    "options", [{"weights": "weight", "cov_type": "HC1", "use_t": True}, {"survey": SURVEY}]
)
def test_an_option_means_the_same_in_using_and_in_fit(name, options):
    crossing = crossed(name, "interaction")
    estimator, label = (
        crossing.case.make(crossing.terms),
        crossing.fit.labels[0 if "|" in crossing.fit.labels[-1] else -1],
    )
    held = {label: crossing.fit.params[label]}
    options = options | {"fixed": held} if "weights" in options else options | {"domain": "family >= 5"}
    # Otherwise one fit might be interpreted and the next compiled, which differ by rounding.
    with interpretations():
        found, expected = (
            estimator.using(**options).fit(crossing.data),
            estimator.fit(crossing.data, **options),
        )
        assert found.tidy().equals(expected.tidy())


class Weighted(NamedTuple):
    """A way to fit with weights, and the weights that it should give the rows."""

    fit: object
    weights: object = lambda data: data.weight


def selection(data):
    return data.assign(b=data.b.where(data.seen))


LOGIT = models.GLM("y ~ z + b", "binomial")
WEIGHTINGS = {
    "sampling weights": Weighted(lambda data: LOGIT.fit(data, weights="weight")),
    "an array": Weighted(lambda data: LOGIT.fit(data, weights=data.weight.to_numpy())),
    "counts": Weighted(lambda data: LOGIT.fit(data, freq_weights="trials"), lambda data: data.trials),
    "survey": Weighted(lambda data: LOGIT.fit(data, survey=SURVEY)),
    "domain": Weighted(
        lambda data: LOGIT.fit(data, survey=SURVEY, domain="a > 2"), lambda data: data.weight * (data.a > 2)
    ),
    "known factors": Weighted(lambda data: LOGIT.weighted_by(lambda theta, row: row["weight"]).fit(data)),
    "estimated factors": Weighted(
        lambda data: eq.stack(
            {"seen": models.GLM("seen ~ y0 + w", "binomial")},
            LOGIT.weighted_by(inverse_chance),
            report=["beta"],
        ).fit(selection(data)),
        lambda data: data.seen / models.GLM("seen ~ y0 + w", "binomial").fit(data).predict().estimate,
    ),
    "two phases": Weighted(
        lambda data: models.TwoPhase(LOGIT, strata=["y0"], method="ipw").fit(
            selection(data), weights="weight"
        ),
        lambda data: (
            data.seen
            * data.weight
            * data.weight.groupby(data.y0).transform("sum")
            / (data.seen * data.weight).groupby(data.y0).transform("sum")
        ),
    ),
}


@pytest.mark.parametrize("kind", WEIGHTINGS)
def test_what_is_derived_keeps_the_fits_weights(kind):
    data = generate(np.random.default_rng(1), N)
    fit = WEIGHTINGS[kind].fit(data)
    weights, X = WEIGHTINGS[kind].weights(data), np.column_stack([np.ones(N), data.z, data.b])
    beta, covariance = fit.params.to_numpy(), fit.cov_params().to_numpy()
    assert_allclose(weights @ (X * (data.y - expit(X @ beta)).to_numpy()[:, None]), 0, atol=1e-6)

    def with_error(f):
        slopes = np.array([(f(beta + step) - f(beta - step)) / 2e-6 for step in 1e-6 * np.eye(3)])
        return f(beta), np.sqrt(slopes @ covariance @ slopes)

    def effect(beta, rows):
        with_b, without = (expit(beta[0] + beta[1] * rows.z + beta[2] * b) for b in (1, 0))
        return np.average(with_b - without, weights=weights[rows.index])

    both = ["estimate", "std_error"]
    assert_allclose(fit.predict(data[:1])[both].iloc[0], with_error(lambda beta: expit(X[0] @ beta)), 1e-6)
    for given in None, fit.data, fit.data.query("g > 0"):
        expected = with_error(functools.partial(effect, rows=data if given is None else given))
        assert_allclose(fit.marginal_effects("b", data=given)[both].iloc[0], expected, 1e-6)
    doubled = fit.transform(lambda theta: 2 * theta["b"]).tidy().iloc[0]
    assert_allclose(doubled, fit.tidy().loc["b"] * [2, 2, 1, 1, 2, 2])
    assert_allclose(np.log(fit.ratios().loc["b", ["lower", "upper"]]), fit.conf_int().loc["b"])
    other = WEIGHTINGS[kind].fit(data.assign(z=data.z + np.cos(data.index)))
    pooled = eq.pool([fit, other])
    assert_allclose(pooled.bse**2, (fit.bse**2 + other.bse**2) / 2 + 0.75 * (fit.params - other.params) ** 2)
    assert_allclose(pooled.ratios().ratio, np.exp((fit.params + other.params)[1:] / 2))
