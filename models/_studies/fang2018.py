"""Fang, Zhao & Shao (2018), section 4: a GLM with a covariate missing not at random."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid

import eqsolve as eq
from eqsolve.models._nonignorable_covariate.fit import InstrumentedFit
from eqsolve.models._nonignorable_covariate.model import NonignorableCovariateGLM
from eqsolve.models._regression.glm import GLM
from eqsolve.models._studies._design import Cause, Generated, Run, Scenario, Study, Table

FORMULA = "y ~ u + z"
COVARIATE_MODEL = "u ~ I(z**2)"


def case_a(key: Array, n: int, beta: float, baseline: float, on_u: float, on_z: float) -> Generated:
    """Normal outcome and normal covariate. `on_u` and `on_z` are their effects on being observed."""
    keys = jax.random.split(key, 4)
    z = jax.random.uniform(keys[0], (n,))
    u = 2 - 4 * z**2 + jax.random.normal(keys[1], (n,))
    y = -2 + u + beta * z + jax.random.normal(keys[2], (n,))
    return _observe(keys[3], y, u, z, probit=baseline + on_u * u + jnp.abs(y) + on_z * z)


def case_b(key: Array, n: int, beta: float, on_z: float = 0.0) -> Generated:
    """Binary outcome and normal covariate."""
    keys = jax.random.split(key, 4)
    z = 1 + jax.random.normal(keys[0], (n,))
    u = -2 + 2 * z**2 + jax.random.normal(keys[1], (n,))
    y = _binary(keys[2], -1 - u + beta * z)
    return _observe(keys[3], y, u, z, probit=2 + u - y + on_z * z)


def case_c(key: Array, n: int, beta: float, baseline: float) -> Generated:
    """Normal outcome and binary covariate."""
    keys = jax.random.split(key, 4)
    z = 1 + jax.random.normal(keys[0], (n,))
    u = _binary(keys[1], -2 + 4 * z**2)
    y = -1 + u + beta * z + jax.random.normal(keys[2], (n,))
    return _observe(keys[3], y, u, z, probit=baseline - u + y)


def case_d(key: Array, n: int, beta: float, baseline: float) -> Generated:
    """Binary outcome and covariate. The paper prints log-odds −1 − 2Z²; its tables come from 1 − 2Z²."""
    keys = jax.random.split(key, 4)
    z = 1 + jax.random.normal(keys[0], (n,))
    u = _binary(keys[1], 1 - 2 * z**2)
    y = _binary(keys[2], -1 + u + beta * z)
    return _observe(keys[3], y, u, z, probit=baseline + y + y * u)


def _binary(key: Array, log_odds: Array) -> Array:
    return jax.random.bernoulli(key, sigmoid(log_odds)).astype(float)


def _observe(key: Array, y: Array, u: Array, z: Array, probit: Array) -> Generated:
    return {"y": y, "u": eq.mask(u, jax.random.normal(key, u.shape) < probit), "z": z}


# The generator, the outcome's family and the true (α_c, α_u) of each letter.
_DESIGNS: dict[str, tuple[Callable[..., Generated], str, tuple[float, float]]] = {
    "A": (case_a, "gaussian", (-2.0, 1.0)),
    "B": (case_b, "binomial", (-1.0, -1.0)),
    "C": (case_c, "gaussian", (-1.0, 1.0)),
    "D": (case_d, "binomial", (-1.0, 1.0)),
}
CASES = {
    "A1": {"beta": 0.1, "baseline": 1.0, "on_u": -1.0, "on_z": 0.0},
    "A2": {"beta": 1.0, "baseline": 1.0, "on_u": -1.0, "on_z": 0.0},
    "A3": {"beta": 2.0, "baseline": 1.0, "on_u": -1.0, "on_z": 0.0},
    # The paper prints Φ(1 + |Y|), which leaves 97% complete; its table comes from Φ(−1 + |Y|).
    "A4": {"beta": 1.0, "baseline": -1.0, "on_u": 0.0, "on_z": 0.0},
    "A5": {"beta": 1.0, "baseline": 1.0, "on_u": -1.0, "on_z": 1.0},
    "B1": {"beta": 0.1, "on_z": 0.0},
    "B2": {"beta": 1.0, "on_z": 0.0},
    "B3": {"beta": 2.0, "on_z": 0.0},
    "B4": {"beta": 1.0, "on_z": 1.0},
    "C1": {"beta": 0.1, "baseline": 1.5},
    "C2": {"beta": 1.0, "baseline": 0.5},
    "C3": {"beta": 2.0, "baseline": 0.0},
    "D1": {"beta": 0.1, "baseline": 0.1},
    "D2": {"beta": 1.0, "baseline": -0.3},
    "D3": {"beta": 2.0, "baseline": -0.5},
}


def _runs(*cases: str, mar: bool = False) -> list[Run]:
    """The simulations of cases that share a letter."""
    letter = cases[0][0]
    generate, family, (intercept, slope) = _DESIGNS[letter]

    def model(method: str) -> NonignorableCovariateGLM:
        estimator = NonignorableCovariateGLM(
            FORMULA,
            family=family,
            instrument="z",
            covariate_model=COVARIATE_MODEL,
            method=method,
            variance=1.0 if family == "gaussian" else None,  # the paper takes it as known
        )
        # The paper reports Wald intervals, also where the instrument is weak.
        estimator.fit_class = InstrumentedFit
        return estimator

    def truth(scenario: Scenario) -> dict[str, float]:
        return {"Intercept": intercept, "u": slope, "z": scenario["beta"]}

    scenarios = {case: {"n": 500, **CASES[case]} for case in cases}
    quick = {"full": eq.full_data(GLM(FORMULA, family=family)), "cc": model("cc")}
    if mar:
        quick["mar"] = model("mar")
    return [
        Run(generate, quick, truth, scenarios, 1000),
        # Only letter A's sum over pairs is smooth enough to be interpolated, and so is quick.
        Run(
            generate,
            {"pseudo": model("pseudo")},
            truth,
            scenarios,
            1000 if letter == "A" else 500,
            chunk_size=2,
        ),
        Run(generate, {"adjusted": model("adjusted")}, truth, scenarios, 1000, chunk_size=2),
    ]


def _table(title: str, runs: list[Run]) -> Table:
    return Table(title, runs, ("relative_bias_percent", "sd", "ase", "coverage_percent"), 1000)


STUDY = Study(
    citation="Fang, Zhao & Shao (2018), Imputation-based adjusted score equations in generalized linear "
    "models with nonignorable missing covariate values.",
    tables={
        "1": _table("normal outcome, normal covariate", _runs("A1", "A2", "A3", "A4", mar=True)),
        "2": _table("binary outcome, normal covariate", _runs("B1", "B2", "B3")),
        "3": _table("normal outcome, binary covariate", _runs("C1", "C2", "C3")),
        "4": _table("binary outcome, binary covariate", _runs("D1", "D2", "D3")),
        "5": _table("missingness depends on the instrument", _runs("A5") + _runs("B4")),
    },
    causes=[
        Cause(
            "the printed cc standard errors are model-based, and these come from the sandwich",
            estimator="cc",
            statistic="ase",
            scenario="B.|C.",
        ),
        Cause(
            "at beta = 0.1 the pseudo-likelihood is nearly flat in alpha, and the printed results look "
            "like those of an optimiser that stopped early",
            scenario="[A-D]1",
            estimator="pseudo|adjusted",
        ),
        Cause(
            "pseudo refuses the data sets in which alpha runs off, and the printed rows appear to keep them",
            scenario="B2|B3",
            estimator="pseudo",
            parameter="Intercept|u",
        ),
        Cause(
            "probably the solver: the printed beta is like that from seeking a root of the score, which "
            "here is often not the maximum",
            scenario="B4",
            estimator="pseudo|adjusted",
        ),
    ],
)
