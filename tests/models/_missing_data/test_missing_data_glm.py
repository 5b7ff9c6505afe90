"""What the model does with the data that it is given: defaults, cautions, refusals and simulations."""

import doctest
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import plain_fits

import eqsolve as eq
from eqsolve.models import GLM, MissingDataGLM, NonignorableCovariateGLM

N = 200


@pytest.fixture(scope="module")
def full():
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=N), rng.normal(size=(3, N))
    x, b = z / 2 + noise[0], 1.0 * (rng.random(N) < expit(z))
    data = pd.DataFrame({"z": z, "x": x, "b": b, "u": noise[1], "y": x / 2 + b + noise[2]})
    return data.assign(
        g=rng.choice(["p", "q", "r"], N), event=rng.binomial(1, expit(x)), count=rng.poisson(np.exp(x / 2))
    )


@pytest.fixture(scope="module")
def data(full):
    rng = np.random.default_rng(1)
    return full.assign(**{name: full[name].mask(rng.random(N) < 0.2) for name in "xbug"})


def assert_same(found, expected, tolerance=1e-7):
    assert_allclose(found.params, expected.params[found.params.index], rtol=tolerance)
    assert_allclose(found.bse, expected.bse[found.params.index], rtol=tolerance)


def test_the_docstrings_example():
    example = doctest.DocTestParser().get_doctest(MissingDataGLM.__doc__, {}, "MissingDataGLM", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 3)


def test_without_gaps_it_is_glm(full, data):
    fit = MissingDataGLM("y ~ x + g", auxiliary="u").fit(full.assign(u=data.u))
    expected = GLM("y ~ x + g").fit(full)
    assert_same(fit, expected)
    assert fit.aic == expected.aic and fit.notes()[1:] == expected.notes()


def test_gaps_in_the_outcome_alone_leave_the_complete_records(full, data):
    data = full.assign(y=full.y.where(data.x.notna()))
    fit, expected = MissingDataGLM("y ~ x + g").fit(data), GLM("y ~ x + g").fit(data, missing="drop")
    assert_same(fit, expected)
    assert_allclose([fit.aic, fit.bic], [expected.aic, expected.bic])


@pytest.mark.slow
def test_it_is_the_mar_method_and_predicts_as_a_glm(full, data):
    fit = MissingDataGLM("count ~ x + b + z", "poisson").fit(data)
    mar = NonignorableCovariateGLM(
        "count ~ x + b + z", "poisson", instrument="z", covariate_model=["b ~ z", "x ~ z + b"], method="mar"
    ).fit(data)
    assert_same(fit, mar, 1e-5)
    assert_allclose(fit.lr_test("x").statistic, mar.lr_test("x").statistic, rtol=1e-5)
    means = np.exp(fit.params.iloc[0] + full[["x", "b", "z"]] @ fit.params.iloc[1:])
    assert_allclose(fit.predict(full).estimate, means)
    assert_allclose(fit.marginal_effects("x", data=full).estimate, fit.params["x"] * means.mean())
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    with pytest.raises(eq.DataError, match="AIC would not compare"):
        _ = fit.aic


def test_a_saturated_model_has_a_closed_form_despite_separation():
    """Nobody with z = 1 has b = 1, so the model for b is separated. Among the rest the fit is a table's."""
    cells = pd.DataFrame(
        {"z": [0] * 6 + [1] * 4, "y": [0, 1] * 5, "b": [0, 0, 1, 1, None, None, 0, 0, None, None]}
    )
    counts = np.array([60, 20, 30, 50, 90, 10, 40, 30, 20, 20])
    fit = MissingDataGLM("y ~ b + z", "binomial").fit(cells, freq_weights=counts)
    (none, event), (exposed_none, exposed_event) = counts[:4].reshape(2, 2) * [180 / 90, 80 / 70]
    odds = [event / none, exposed_event / exposed_none, 50 / 60]
    assert_allclose(np.exp(fit.params), [odds[0], odds[1] / odds[0], odds[2] / odds[0]], rtol=1e-3)


def test_the_units_and_origin_of_an_incomplete_covariate_do_not_matter(data):
    model = MissingDataGLM("y ~ x + u + z")
    raw = model.fit(data.assign(x=2015 + data.x, u=5e4 + 1e6 * data.u, y=1e3 * data.y))
    assert_allclose(raw.tvalues[1:], model.fit(data).tvalues[1:], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The sample is small")
def test_a_simulation_is_batched_and_survives_patterns_of_gaps_that_its_pilot_lacked():
    # The pilot is the first 32 replicates. Of the new patterns, only the first fits its program.
    new = {32: ["y", "g"], 33: ["g", "h"], 34: ["z"]}

    def generate(rng, n):
        (g, h), (z, noise), lost = rng.integers(0, 3, (2, n)), rng.normal(size=(2, n)), np.arange(n) % 10
        data = pd.DataFrame({"y": g - h / 2 + z + noise, "g": g, "h": h, "z": z})
        data = data.mask(lost[:, None] == [0, 1, 2, -1])
        data.loc[lost == 3, new.get(rng.bit_generator.seed_seq.entropy[-1], [])] = np.nan
        return data

    model = MissingDataGLM("y ~ C(g) + C(h) + z", covariate_model=["C(g) ~ 1", "C(h) ~ 1"])
    with plain_fits() as redone:
        study = eq.simulate(
            generate, {"ml": model}, None, n=50, replicates=35, seed=1, chunk_size=5, review=False
        )
    assert len(redone) == 2
    for replicate in new:
        found, expected = (
            study.estimates().query(f"replicate == {replicate}"),
            model.fit(study.data(replicate)),
        )
        assert_allclose(
            found[["estimate", "std_error"]], np.column_stack([expected.params, expected.bse]), 1e-6
        )


def test_the_summary_shows_each_model_and_what_it_assumes(data):
    notes = MissingDataGLM("y ~ I(x > 0) + u", covariate_model="I(x > 0) ~ z").fit(data).notes()
    assert notes[0].startswith(f"{len(data.dropna(subset=['x', 'u']))} of {N} records are complete")
    assert f"  I(x > 0) ~ z  (logistic; {data.x.isna().sum()} missing)" in notes
    assert f"  u ~ I(x > 0)  (normal; {data.u.isna().sum()} missing)" in notes
    assert "the outcome is taken not to depend on z" in notes[-1]


@pytest.mark.parametrize(
    ("terms", "default"),
    [("I(x * z)", "x ~ z"), ("x:np.exp(z)", "x ~ np.exp(z)"), ("x + z * event", "x ~ z + event + z:event")],
)
def test_a_default_model_has_every_complete_variable(data, terms, default):
    assert MissingDataGLM(f"y ~ {terms}")._joint(data).regressions[0].formula == default


def test_too_few_points_are_found_by_doubling_them(data):
    data = data.assign(y=data.x.fillna(1.5) ** 2 + data.z / 10, w=1 + np.arange(N) % 3)
    with pytest.warns(eq.EqsolveWarning) as caught:
        coarse, finer = (
            MissingDataGLM("y ~ x + x:u", points=each).fit(data, weights="w") for each in (8, 16)
        )
    assert any("has not settled" in str(each.message) for each in caught)
    change = np.maximum((finer.params - coarse.params).abs(), (finer.bse - coarse.bse).abs()) / coarse.bse
    assert coarse._change_on_doubling == pytest.approx(change.max(), rel=0.25)


def test_a_steep_predictor_outruns_its_quadrature(full, data):
    steep = data.assign(event=1 * (12 * full.x + full.u > 0))
    with pytest.warns(eq.EqsolveWarning, match="8 points are too few.*points=32"):
        MissingDataGLM("event ~ x + z", "binomial", points=8).fit(steep)


def test_a_small_sample_draws_a_warning(data):
    with pytest.warns(eq.EqsolveWarning, match="small for the number of parameters: .* records have"):
        MissingDataGLM("y ~ x + u + z").fit(data.head(40))


def test_overdispersed_counts_draw_a_warning(data):
    with pytest.warns(eq.EqsolveWarning, match="vary more than a Poisson model allows"):
        MissingDataGLM("I(5 * count) ~ x", "poisson").fit(data)


REFUSED = [
    ("y ~ bs(x, df=4)", {}, "not defined over all the values.*cr"),
    ("y ~ x + I(x > 0)", {}, "not smooth"),
    ("y ~ x + np.abs(x)", {}, "not smooth"),
    ("y ~ I(b * (g == 'p'))", {}, "cannot be computed from 'g'"),
    ("y ~ 2:x", {}, "not a plain product"),
    ("y ~ x", {"auxiliary": "x"}, "cannot be auxiliary"),
    ("y ~ x", {"auxiliary": "u + z"}, "several columns"),
    ("y ~ x", {"auxiliary": 3}, "one or a list"),
    ("y ~ x", {"auxiliary": "nope"}, "Unknown column"),
    ("y ~ x", {"covariate_model": "x ~ y"}, "cannot use the outcome"),
    ("y ~ x", {"covariate_model": "x ~ u"}, "has no model itself"),
    ("y ~ x", {"covariate_model": "u ~ z"}, "not a covariate or an auxiliary"),
    ("y ~ x", {"covariate_model": "~ z"}, "does not say what it models"),
    ("y ~ x", {"covariate_model": ["x ~ z", "x ~ 1"]}, "two formulas"),
    ("y ~ x + u", {"covariate_model": ["x ~ u", "u ~ x"]}, "circle"),
    ("y ~ x", {"covariate_model": "C(x) ~ z"}, "may have 20"),
    ("y ~ x", {"offset": "u"}, "the offset"),
    ("y ~ x", {"points": 100}, "power of 2"),
    ("event ~ x", {"family": "binomial", "link": "log"}, "logit, probit, cloglog"),
    ("I(count / 2) ~ x", {"family": "poisson"}, "whole number"),
]


@pytest.mark.parametrize(("formula", "options", "message"), REFUSED)
def test_what_cannot_be_fitted_is_refused_with_a_reason(data, formula, options, message):
    with pytest.raises(eq.DataError, match=message):
        MissingDataGLM(formula, **options).fit(data)


def test_patterns_that_identify_nothing_are_refused(full, data):
    apart = full.assign(x=full.x.where(full.z > 0), u=full.u.where(full.z < 0))
    with pytest.raises(eq.IdentificationError, match="have 'u' say nothing of how it depends on 'x'"):
        MissingDataGLM("y ~ x + u").fit(apart)
    with pytest.raises(eq.IdentificationError, match=r"have 'x' say nothing .* 'g\[T.r\]'"):
        MissingDataGLM("y ~ x + g").fit(full.assign(x=full.x.where(full.g != "r")))
    with pytest.raises(eq.IdentificationError, match="'double' is an exact function"):
        MissingDataGLM("y ~ x", auxiliary="double").fit(data.assign(double=2 * full.x))


@pytest.mark.parametrize(
    ("count", "levels", "term", "message"),
    [
        (21, None, "{}", "21 incomplete covariates"),
        (10, 2, "{}", "1,024 combinations"),
        (9, None, "{0} + I({0}**2)", "9 dimensions"),
        (2, 20, "C({})", "parameters together"),
    ],
)
def test_the_limits(rng, count, levels, term, message):
    values = rng.normal(size=(600, count)) if levels is None else 1.0 * rng.integers(0, levels, (600, count))
    values[0] = np.nan
    data = pd.DataFrame(values).add_prefix("v")
    with pytest.raises(eq.DataError, match=message):
        MissingDataGLM(f"y ~ {' + '.join(map(term.format, data))}").fit(data.assign(y=rng.normal(size=600)))
