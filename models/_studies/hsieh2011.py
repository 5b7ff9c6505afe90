"""Hsieh, Lee, Shen & Liu (2011), section 4: proportional odds with a covariate missing at random.

The paper writes θ_j + β'x where the library has cut_j − x'β, so the formulas negate the covariates: the
coefficient of I(-x) is the paper's β₁, and that of I(-z) its β₂. Y is coded 1, 2, ... throughout.
"""

from collections.abc import Callable, Mapping
from math import log
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid
from jax.scipy.stats import norm

import eqsolve as eq
from eqsolve.models._studies._design import Cause, Generated, Run, Scenario, Study, Table
from eqsolve.models._two_phase.covariate_ordinal import MissingCovariateOrdinal

REPLICATES = 1000
NOISE_SD = 0.25
THREE_LEVELS = (-log(2), 1 - log(2))
# Midpoints of (−1, 1), for the integrals over X that give the true P(Y | V).
_GRID = (np.arange(400) + 0.5) / 200 - 1


def normal_covariate(key: Array, n: int, cut: float, slope: float, selection_intercept: float) -> Generated:
    """Cases 1 and 2: two levels."""
    keys = jax.random.split(key)
    x, noise = jax.random.normal(keys[0], (2, n))
    w = (x + NOISE_SD * noise >= 0).astype(float)
    nodes = jnp.asarray(6 * _GRID)
    density = norm.pdf(nodes) * norm.cdf(jnp.outer(jnp.array([-1, 1]), nodes) / NOISE_SD)
    at_or_below = _average(sigmoid(cut + slope * nodes)[:, None], density)[w.astype(int)]
    return _observed(keys[1], (cut + slope * x)[:, None], at_or_below, selection_intercept - w, x) | {"w": w}


def uniform_covariate(key: Array, n: int, selection_w: float) -> Generated:
    """Case 3: three levels."""
    return _three_levels(key, jnp.zeros(n), log(3), selection_w)


def two_covariates(key: Array, n: int, selection_w: float) -> Generated:
    """Case 4. The text takes X from Case 2, but the table matches the uniform X of Case 3."""
    keys = jax.random.split(key)
    z = jax.random.bernoulli(keys[0], 0.5, (n,)).astype(float)
    return _three_levels(keys[1], z, 0.7, selection_w) | {"z": z}


def _three_levels(key: Array, z: Array, slope: float, selection_w: float) -> Generated:
    keys = jax.random.split(key)
    x = jax.random.uniform(keys[0], z.shape, minval=-1, maxval=1)
    # Where selection does not depend on W there is no surrogate, and so W must not split the strata.
    w = jnp.where(selection_w == 0, 0.0, x >= 0)
    density = jnp.where(selection_w == 0, 1.0, np.array([_GRID < 0, _GRID >= 0]))

    def logits(x: Array | np.ndarray, z: Array | int) -> Array:
        return jnp.array(THREE_LEVELS) + (slope * x + log(3) * z)[:, None]

    by_stratum = jnp.stack([_average(sigmoid(logits(_GRID, level)), density) for level in (0, 1)])
    at_or_below = by_stratum[z.astype(int), w.astype(int)]
    return _observed(keys[1], logits(x, z), at_or_below, -0.5 + selection_w * w - z, x) | {"w": w}


def _average(values: Array, density: Array) -> Array:
    return density @ values / density.sum(axis=1, keepdims=True)


def _observed(key: Array, logits: Array, at_or_below: Array, selection: Array, x: Array) -> Generated:
    """Y and the observed X, with the true π(k, V) = H(`selection` + k/2) and P(Y = k | V) at each level k."""
    keys = jax.random.split(key)
    y = 1.0 + (jax.random.logistic(keys[0], (len(x), 1)) > logits).sum(axis=1)
    data = {"y": y, "x": eq.mask(x, jax.random.bernoulli(keys[1], sigmoid(selection + 0.5 * y)))}
    shares = jnp.diff(at_or_below, axis=1, prepend=0.0, append=1.0)
    for level, share in enumerate(shares.T, start=1):
        data |= {f"selection_{level}": sigmoid(selection + 0.5 * level), f"share_{level}": share}
    return data


def _estimators(levels: int, complete: list[str], surrogates: list[str]) -> dict[str, eq.Estimator]:
    known = [f"selection_{level + 1}" for level in range(levels)]
    options: dict[str, dict[str, Any]] = {
        "np": {},
        "vp": {"selection": "~ " + " + ".join(["y", *complete, *surrogates])},
        "sp": {"selection": known},
        "t": {"selection": known, "outcome_probabilities": [f"share_{level + 1}" for level in range(levels)]},
    }
    formula = "y ~ " + " + ".join(f"I(-{name})" for name in ["x", *complete])
    return {
        name: MissingCovariateOrdinal(formula, surrogates, "cumulative", **chosen)
        for name, chosen in options.items()
    }


def _two_level_runs(scenarios: Mapping[str, Scenario]) -> list[Run]:
    def truth(scenario: Scenario) -> dict[str, float]:
        return {"1|2": scenario["cut"], "I(-x)": scenario["slope"]}

    return [Run(normal_covariate, _estimators(2, [], ["w"]), truth, scenarios, REPLICATES)]


def _three_level_runs(
    generate: Callable[..., Generated],
    slopes: Mapping[str, float],
    selection_w: float,
    sizes: tuple[int, int],
) -> list[Run]:
    truth = dict(zip(("1|2", "2|3"), THREE_LEVELS, strict=True))
    truth |= {f"I(-{name})": slope for name, slope in slopes.items()}
    return [
        Run(
            generate,
            _estimators(3, list(slopes)[1:], surrogates),
            truth,
            {f"{label}, n={n}": {"n": n, "selection_w": effect} for n in sizes},
            REPLICATES,
        )
        for label, surrogates, effect in (("with w", ["w"], selection_w), ("no w", [], 0.0))
    ]


def _table(title: str, runs: list[Run]) -> Table:
    return Table(title, runs, ("bias", "sd", "ase", "coverage"), REPLICATES)


# The text's Θ = (−1, ln 2), not the (1, −ln 2) under Table 1.
_CASE_1 = {
    f"{missing}% missing, n={n}": {"n": n, "cut": -1.0, "slope": log(2), "selection_intercept": intercept}
    for missing, intercept in ((22, 1.0), (53, -0.5))
    for n in (200, 300)
}
_CASE_2 = {
    f"cut={cut:g}": {"n": 300, "cut": cut, "slope": -log(2), "selection_intercept": -0.5}
    for cut in (0.0, 2.0)
}

STUDY = Study(
    citation="Hsieh, Lee, Shen & Liu (2011), Conditional likelihood estimation and efficiency comparisons in "
    "proportional odds model with missing covariates.",
    tables={
        "1": _table("two levels", _two_level_runs(_CASE_1)),
        "2": _table("two levels, balanced and unbalanced, n=300", _two_level_runs(_CASE_2)),
        "3": _table("three levels", _three_level_runs(uniform_covariate, {"x": log(3)}, -1.0, (300, 600))),
        "4": _table(
            "three levels and two covariates",
            _three_level_runs(two_covariates, {"x": 0.7, "z": log(3)}, 0.5, (500, 800)),
        ),
    },
    causes=[
        Cause(
            "this printed block matches X uniform on (-1, 1), not the stated normal X that gives the rest "
            "of the table",
            table="1",
            scenario="53% missing, n=200",
            statistic="sd|ase",
        ),
        Cause(
            "the printed standard errors are 6% to 11% above the printed SD, and these are within 4% of "
            "the simulated SD; why the paper's are high was not found",
            table="3",
            scenario="no w.*",
            estimator="vp",
            parameter=r"2\|3",
            statistic="ase|coverage",
        ),
    ],
)
