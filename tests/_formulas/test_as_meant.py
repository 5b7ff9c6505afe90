"""A formula written with R's habits means what it does there, and a column's name is never code."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import eqsolve as eq
from eqsolve import models
from eqsolve.models import GLM

pytestmark = pytest.mark.filterwarnings("ignore:A standard error rests on few:eqsolve.EqsolveWarning")


@pytest.fixture
def data(rng):
    age, smokes, drinks = rng.integers(25, 75, 400), rng.random(400) < 0.5, rng.integers(0, 2, 400)
    y = 0.5 * age - 0.007 * age**2 + rng.normal(size=400)
    return pd.DataFrame({"age": age, "smokes": smokes, "drinks": drinks, "y": y})


TERMS = {
    "I(age^2)": lambda d: d.age**2,
    "I(-age^2 + 1)": lambda d: 1 - d.age**2,
    "I((age - 50)^2 / 100)": lambda d: (d.age - 50) ** 2 / 100,
    "log(age^0.5)": lambda d: np.log(d.age) / 2,
    "I(2^drinks)": lambda d: 2**d.drinks,
    "I(smokes ^ (age > 50))": lambda d: d.smokes != (d.age > 50),
    "I(age > 50 & drinks)": lambda d: (d.age > 50) & (d.drinks == 1),
    "I(age < 30 | age > 70)": lambda d: (d.age < 30) | (d.age > 70),
    "I(!smokes)": lambda d: ~d.smokes,
    "I(age & 4 == 4)": lambda d: d.age & 4 == 4,
    "factor(age > 50)": lambda d: d.age > 50,
    "as.factor(drinks)": lambda d: d.drinks,
    "ifelse(smokes == TRUE, sqrt(age), 0)": lambda d: d.smokes * d.age**0.5,
    "pmax(age, 50)": lambda d: d.age.clip(50),
}


@pytest.mark.parametrize("term", TERMS)
def test_a_term_means_what_its_writer_meant(data, term):
    expected = np.polyfit(TERMS[term](data).astype(float), data.y, 1)[::-1]
    assert_allclose(GLM(f"y ~ {term}").fit(data).params, expected)


@pytest.mark.parametrize(
    ("term", "remedy"),
    {
        "age + offset(log(age))": "offset=",
        "cr(age, df=3)": "constraints='center'",
        "ns(age, 3)": r"cr\(x",
        "I(age %in% c(1, 2))": "isin",
        "is.na(age)": "isna",
        "log(age, 2)": "log2",
        "age + (1 | drinks)": "cluster=",
        "relevel(drinks, 1)": "contr.treatment",
    }.items(),
)
def test_a_habit_from_r_gets_its_remedy(data, term, remedy):
    with pytest.raises(eq.EqsolveError, match=remedy):
        GLM(f"y ~ {term}").fit(data)


@pytest.mark.parametrize("outcome", ["y - age", "age^2", "100 * y", "y / age", "-y", "(y + age) / 2"])
def test_an_outcome_may_be_computed(data, outcome):
    assert_allclose(GLM(f"{outcome} ~ 1").fit(data).params, data.eval(outcome.replace("^", "**")).mean())


def test_a_bare_power_is_warned_of(data):
    with pytest.warns(eq.EqsolveWarning, match=r"Write I\(age\^2\)"):
        assert GLM("y ~ age + age^2").fit(data).labels == ("Intercept", "age")
    assert len(GLM("y ~ (age + drinks)^2").fit(data).labels) == 4


def test_a_dot_is_every_other_column(data):
    assert_allclose(GLM("y ~ .").fit(data).params, GLM("y ~ age + smokes + drinks").fit(data).params)
    assert GLM("np.abs(y) ~ . - smokes").fit(data).labels == ("Intercept", "age", "drinks")
    assert models.Cox("age ~ .", "drinks").fit(data[["age", "drinks", "y"]]).labels == ("y",)


def test_a_term_is_found_whatever_its_reference_level(data):
    data = data.assign(band=data.age // 20)
    fit, expected = (GLM(f"y ~ {term}").fit(data) for term in ("C(band, contr.treatment(2))", "C(band)"))
    for name in "band", "C(band)":
        assert_allclose(fit.wald_test(name).statistic, expected.wald_test("C(band)").statistic)


# Each takes the name of a column as an argument, and the formula's spelling of it.
NAMED = {
    "surrogate of TwoPhase": lambda name, _: models.TwoPhase(GLM("y ~ x + m"), surrogates=[name]),
    "surrogate of a logit": lambda name, _: models.MissingCovariateLogit("b ~ x + m", [name]),
    "covariate beside a gap": lambda _, term: models.MissingDataGLM(f"y ~ m + {term}"),
    "auxiliary": lambda name, _: models.MissingDataGLM("y ~ m", auxiliary=[name]),
    "in a dot": lambda *_: GLM("y ~ . - m"),
    "offset": lambda name, _: GLM("y ~ x", offset=name),
}


@pytest.mark.parametrize("use", NAMED)
def test_a_header_is_never_code(rng, capsys, use):
    data = pd.DataFrame(rng.normal(size=(200, 4)), columns=["y", "x", "m", "plain"])
    data = data.assign(b=1 * (data.y > 0), m=data.m.where(data.index > 40))
    expected = NAMED[use]("plain", "plain").fit(data).params
    for name in "x`+I(print('HEADER'+' RAN') or x*x)+`x", "print('HEADER'+' RAN')", "a ~ b | {c} \\":
        found = NAMED[use](name, eq.Design.quote(name)).fit(data.rename(columns={"plain": name}))
        assert_allclose(found.params, expected, rtol=1e-6)
    assert "HEADER RAN" not in capsys.readouterr().out


@pytest.mark.parametrize("rows", [500, 8000])
def test_an_identifier_as_a_term_is_refused_before_it_is_coded(rows, monkeypatch):
    data = pd.DataFrame({"y": np.arange(rows) % 2, "patient": [f"P{each}" for each in range(rows)]})
    monkeypatch.setattr("eqsolve._formulas.coding.Coding._lay_out", None)
    with pytest.raises(eq.DataError, match=r"'patient' has .* identifier"):
        GLM("y ~ patient", "binomial").fit(data)


@pytest.mark.parametrize("count", [10, 20])
def test_more_terms_than_rows_are_refused_before_they_are_coded(rng, count, monkeypatch):
    data = pd.DataFrame(rng.normal(size=(500, count + 1))).add_prefix("x")
    monkeypatch.setattr("eqsolve._formulas.coding.Coding._lay_out", None)
    with pytest.raises(eq.DataError, match=r"1,024 columns|1,048,57\d terms"):
        GLM("x0 ~ " + " * ".join(data.columns[1:])).fit(data)
