"""Lee, Li, Hsieh & Huang (2012), section 5: logistic regression with the outcome and a covariate missing."""

from collections.abc import Mapping
from math import log

import jax
from jax import Array
from jax.nn import sigmoid

import eqsolve as eq
from eqsolve.models._regression.glm import GLM
from eqsolve.models._studies._design import Generated, Run, Scenario, Study, Table
from eqsolve.models._two_phase.outcome_logit import MissingOutcomeLogit

INTERCEPT, SLOPE = log(2), log(3)
REPLICATES = 1000


def surrogate_outcome(
    key: Array, n: int, selection_intercept: float = -0.5, sigma: float = 0.25, p: float = 0.8
) -> Generated:
    """`sigma` is the noise in the covariate's surrogate, and `p` the signal in the outcome's."""
    keys = jax.random.split(key, 4)
    latent, noise = jax.random.normal(keys[0], (2, n))
    x, w = (latent >= 0).astype(float), (latent + sigma * noise >= 0).astype(float)
    y = jax.random.bernoulli(keys[1], sigmoid(INTERCEPT + SLOPE * x)).astype(float)
    y0 = jax.random.bernoulli(keys[2], 0.2 + p * y).astype(float)
    selected = jax.random.bernoulli(keys[3], sigmoid(selection_intercept + 0.5 * y0 - 0.5 * w))
    return {"y": eq.mask(y, selected), "x": eq.mask(x, selected), "y0": y0, "w": w}


def _table(title: str, scenarios: Mapping[str, Scenario]) -> Table:
    estimators: dict[str, eq.Estimator] = {"full": eq.full_data(GLM("y ~ x", family="binomial"))}
    for method in ("cc", "vl", "jcl", "ipw"):
        estimators[method] = MissingOutcomeLogit("y ~ x", "y0", surrogates=["w"], method=method)
    run = Run(surrogate_outcome, estimators, {"Intercept": INTERCEPT, "x": SLOPE}, scenarios, REPLICATES)
    return Table(title, [run], ("bias", "sd", "ase", "coverage"), REPLICATES)


STUDY = Study(
    citation="Lee, Li, Hsieh & Huang (2012), Semiparametric estimation of logistic regression model with "
    "missing covariates and outcome.",
    tables={
        "1": _table(
            "the share missing and the sample size",
            {
                f"{missing}% missing, n={n}": {"n": n, "selection_intercept": intercept}
                for missing, intercept in ((34, 0.5), (58, -0.5))
                for n in (500, 1000)
            },
        ),
        "2": _table(
            "a weaker surrogate for the covariate, n=500",
            {f"sigma={sigma:g}": {"n": 500, "sigma": sigma} for sigma in (0.25, 0.6, 1.0, 2.5)},
        ),
        "3": _table(
            "a weaker surrogate for the outcome, n=500",
            {f"p={p}": {"n": 500, "p": p} for p in (0.8, 0.7, 0.6, 0.3)},
        ),
    },
)
