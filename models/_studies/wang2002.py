"""Wang, Chen, Lee & Ou (2002), section 6: logistic regression with a covariate missing at random."""

from collections.abc import Callable, Mapping
from math import log, sqrt

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid
from scipy.optimize import brentq
from scipy.special import expit

import eqsolve as eq
from eqsolve.models._studies._design import Cause, Generated, Run, Scenario, Study, Table
from eqsolve.models._two_phase.covariate_logit import MissingCovariateLogit

INTERCEPT, SLOPE = -log(2), log(3)


def uniform_covariate(key: Array, n: int, flip: float = 0.0) -> Generated:
    """Table 1. Figure 1 weakens the surrogate without saying how; here it is flipped at random."""
    keys = jax.random.split(key, 4)
    x = jax.random.uniform(keys[0], (n,), minval=-1, maxval=1)
    w = ((x > 0) ^ (jax.random.uniform(keys[1], (n,)) < flip)).astype(float)
    y = jax.random.bernoulli(keys[2], sigmoid(INTERCEPT + SLOPE * x)).astype(float)
    selected = jax.random.bernoulli(keys[3], sigmoid(-0.5 - y + w))
    return {"y": y, "x": eq.mask(x, selected), "w": w}


def case_control_covariate(key: Array, n: int, separation: float = 1.0) -> Generated:
    """Table 2, with the variance 1 and shift β₁ that give the table; the paper prints 0.25 and β₁/2."""
    keys = jax.random.split(key, 4)
    w = jax.random.bernoulli(keys[0], 0.5, (n,)).astype(float)
    control_mean = -0.5 + separation * w
    y = jax.random.bernoulli(keys[1], sigmoid(_case_log_odds(control_mean))).astype(float)
    x = control_mean + SLOPE * y + jax.random.normal(keys[2], (n,))
    selected = jax.random.bernoulli(keys[3], sigmoid(0.5 - y + w))
    return {"y": y, "x": eq.mask(x, selected), "w": w}


def two_covariates(key: Array, n: int) -> Generated:
    """Table 3, with the intercept −ln 2 of its note; the text has ln 2."""
    keys = jax.random.split(key, 4)
    x = jax.random.uniform(keys[0], (n,), minval=-1, maxval=1)
    z = jax.random.bernoulli(keys[1], 0.5, (n,)).astype(float)
    w = jnp.where(x > 0, 1.0, 0.0)
    y = jax.random.bernoulli(keys[2], sigmoid(INTERCEPT + SLOPE * (x + z))).astype(float)
    selected = jax.random.bernoulli(keys[3], sigmoid(-y - 0.5 * z + 0.5 * w))
    return {"y": y, "x": eq.mask(x, selected), "z": z, "w": w}


def _case_log_odds(control_mean: Array | float) -> Array | float:
    """Equation (5) for a normal covariate of variance 1."""
    return INTERCEPT + SLOPE * control_mean + SLOPE**2 / 2


def case_control_correlation(separation: float) -> float:
    """cor(X, W) in `case_control_covariate`."""
    low, high = (float(expit(_case_log_odds(mean))) for mean in (-0.5, separation - 0.5))
    between = (separation + SLOPE * (high - low)) / 2
    within = 1 + SLOPE**2 * (low * (1 - low) + high * (1 - high)) / 2
    return between / sqrt(between**2 + within)


def _run(
    generate: Callable[..., Generated],
    covariates: list[str],
    scenarios: Mapping[str, Scenario],
    replicates: int = 2000,
    methods: tuple[str, ...] = ("cc", "ipw", "vl", "jcl", "jul", "npml"),
) -> Run:
    formula = f"y ~ {' + '.join(covariates)}"
    estimators = {name: MissingCovariateLogit(formula, surrogates=["w"], method=name) for name in methods}
    truth = {"Intercept": INTERCEPT} | dict.fromkeys(covariates, SLOPE)
    return Run(generate, estimators, truth, scenarios, replicates, reference="jcl")


def _sizes(*sizes: int) -> dict[str, dict[str, int]]:
    return {f"n={n}": {"n": n} for n in sizes}


def _efficiency_curves() -> list[Run]:
    # The unflipped surrogate has correlation √3/2 with X.
    flipped = {
        f"Table 1 design, cor={cor:.2f}": {"n": 500, "flip": 0.5 - cor / sqrt(3)}
        for cor in (0.0, 0.2, 0.4, 0.6, 0.75, sqrt(3) / 2)
    }
    separated = {
        f"Table 2 design, cor={cor:.2f}": {
            "n": 500,
            "separation": brentq(lambda gap, cor=cor: case_control_correlation(gap) - cor, 0, 10),
        }
        for cor in (0.03, 0.2, 0.4, 0.6, 0.75, 0.82)
    }
    methods = ("ipw", "vl", "jcl", "npml")
    return [
        _run(uniform_covariate, ["x"], flipped, methods=methods),
        _run(case_control_covariate, ["x"], separated, methods=methods),
    ]


_STATISTICS = ("bias", "sd", "ase", "coverage", "variance_ratio")

STUDY = Study(
    citation="Wang, Chen, Lee & Ou (2002), Joint conditional likelihood estimator in logistic regression "
    "with missing covariate data.",
    tables={
        "1": Table(
            "one uniform covariate", [_run(uniform_covariate, ["x"], _sizes(200, 500))], _STATISTICS, 2000
        ),
        "2": Table(
            "the covariate's distribution depends on beta",
            [_run(case_control_covariate, ["x"], _sizes(200, 500))],
            _STATISTICS,
            2000,
        ),
        "3": Table(
            "two covariates", [_run(two_covariates, ["x", "z"], _sizes(300, 600), 1000)], _STATISTICS, 1000
        ),
        "figure1": Table("variance relative to jcl, n=500", _efficiency_curves(), ["variance_ratio"], None),
    },
    causes=[
        Cause(
            "the printed npml standard errors come from 50 bootstrap draws, and these from the sandwich",
            estimator="npml",
            statistic="ase|coverage",
        ),
        Cause(
            "the printed jul standard errors are smaller than the printed SD, and these are not",
            table="2",
            estimator="jul",
            statistic="ase|coverage",
        ),
    ],
)
