"""Liu, Li & Qin (2022), section 4: the mean of a response missing not at random."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import exp
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid
from scipy.special import roots_hermitenorm, roots_legendre

import eqsolve as eq
from eqsolve.models._nonignorable_mean.model import NonignorableMean
from eqsolve.models._studies._design import Cause, Generated, Run, Scenario, Study, Table

TILT = 0.5
Covariates = Mapping[str, Array]


@dataclass(frozen=True)
class Marginal:
    """A covariate's distribution: how to draw from it, and a quadrature rule for it."""

    draw: Callable[[Array, int], Array]
    nodes: np.ndarray
    weights: np.ndarray


def _normal(mean: float) -> Marginal:
    nodes, weights = roots_hermitenorm(120)
    return Marginal(lambda key, n: mean + jax.random.normal(key, (n,)), mean + nodes, weights)


_UNIFORM = Marginal(lambda key, n: jax.random.uniform(key, (n,), minval=-1, maxval=1), *roots_legendre(60))
_COIN = Marginal(
    lambda key, n: jax.random.bernoulli(key, 0.5, (n,)).astype(float), np.arange(2.0), np.ones(2)
)


@dataclass(frozen=True)
class Example:
    """Normal respondents, and log-odds of not responding `baseline(x) + TILT * y`."""

    covariates: Mapping[str, Marginal]
    mean: Callable[[Covariates], Array]
    variance_factor: Callable[[Covariates], Array | float]
    baseline: Callable[[Covariates], Array]
    variances: Mapping[str, float]
    model: Mapping[str, Any]

    def generate(self, key: Array, n: int, variance: float) -> Generated:
        response_key, outcome_key, *keys = jax.random.split(key, 2 + len(self.covariates))
        x = {name: law.draw(key, n) for (name, law), key in zip(self.covariates.items(), keys, strict=True)}
        mean, variances, missing_rate = self._given(x, variance)
        missing = jax.random.bernoulli(response_key, missing_rate)
        y = mean + missing * TILT * variances + jnp.sqrt(variances) * jax.random.normal(outcome_key, (n,))
        return {**x, "y": eq.mask(y, ~missing)}

    def truth(self, scenario: Scenario) -> dict[str, float]:
        """The mean of the response and the missing rate, by quadrature over the covariates."""
        laws = self.covariates.values()
        weights = np.prod(np.meshgrid(*(law.weights for law in laws)), axis=0)
        with jax.enable_x64(True):
            grid = jnp.meshgrid(*(jnp.asarray(law.nodes) for law in laws))
            x = dict(zip(self.covariates, grid, strict=True))
            mean, variances, missing_rate = self._given(x, scenario["variance"])
            values = {"mean": mean + missing_rate * TILT * variances, "rate": missing_rate}
        return {name: float(np.average(np.asarray(value), weights=weights)) for name, value in values.items()}

    def true_mean(self, scenario: Scenario) -> dict[str, float]:
        return {"mean": self.truth(scenario)["mean"]}

    def _given(self, x: Covariates, variance: float) -> tuple[Array, Array | float, Array]:
        mean, variances = self.mean(x), variance * self.variance_factor(x)
        return mean, variances, sigmoid(self.baseline(x) + TILT * mean + TILT**2 * variances / 2)


EXAMPLES = {
    1: Example(
        {"u": _COIN, "z": _UNIFORM},
        mean=lambda x: jnp.exp(0.5 - x["u"] + 1.5 * x["z"]),
        variance_factor=lambda x: 1.0,
        baseline=lambda x: -1.7 - 0.4 * x["u"],
        variances={"1": 1.0, "4": 4.0},
        model={"formula": "y ~ u + z", "missingness": "~ u", "link": "log"},
    ),
    2: Example(
        {"u": _normal(1.0), "z": _normal(0.0)},
        mean=lambda x: 2.5 - x["u"] + 1.5 * x["z"],
        variance_factor=lambda x: 1.0,
        baseline=lambda x: -1.7 - 0.4 * x["u"],
        variances={"1": 1.0, "4": 4.0},
        model={"formula": "y ~ u + z", "missingness": "~ u"},
    ),
    # The paper prints x ~ N(2, 1); its true means and missing rates come from N(0, 1).
    3: Example(
        {"x": _normal(0.0)},
        mean=lambda x: 2 - x["x"] + x["x"] ** 2,
        variance_factor=lambda x: jnp.exp(0.5 * x["x"]),
        baseline=lambda x: -2.7 - 0.4 * x["x"],
        variances={"1": 1.0, "e^0.7": exp(0.7)},
        model={"formula": "y ~ x + I(x**2)", "missingness": "~ x", "variance": "~ x"},
    ),
}

_FULL = eq.full_data(eq.Equations(lambda theta, row: row["y"] - theta["mean"], init={"mean": 0.0}))
_MISSING = eq.Equations(lambda theta, row: 1 - row.observed("y") - theta["rate"], init={"rate": 0.5})


def _true_values() -> list[Run]:
    return [
        Run(
            example.generate,
            {"full": _FULL, "missing": _MISSING},
            example.truth,
            {
                f"Example {number} s2={name}": {"n": 2000, "variance": v}
                for name, v in example.variances.items()
            },
            2000,
        )
        for number, example in EXAMPLES.items()
    ]


def _runs(methods: list[str], replicates: int, bootstrap: int | None = None) -> list[Run]:
    return [
        Run(
            example.generate,
            {
                name: _FULL if name == "full" else NonignorableMean(**example.model, method=name)
                for name in methods
            },
            example.true_mean,
            {
                f"Example {number} s2={name} n={n}": {"n": n, "variance": variance}
                for name, variance in example.variances.items()
                for n in (500, 2000)
            },
            replicates,
            bootstrap=bootstrap,
            kept={"adaptive": (0.0, 5.0)},  # as in section 4.2
            chunk_size=2 if "adaptive_kernel" in methods else None,
        )
        for number, example in EXAMPLES.items()
    ]


STUDY = Study(
    citation="Liu, Li & Qin (2022), Full-semiparametric-likelihood-based inference for non-ignorable "
    "missing data.",
    tables={
        "1": Table(
            "the true mean and missing rate, from samples of 2,000", _true_values(), ["average"], None
        ),
        "2": Table(
            "estimates of the mean",
            _runs(["el", "adaptive", "cc", "full"], 2000) + _runs(["adaptive_kernel"], 500),
            ["relative_bias_percent", "mse_x100"],
            2000,
        ),
        "3": Table(
            "coverage of Wald intervals with a standard error from 200 bootstrap draws",
            _runs(["el", "adaptive", "cc"], 2000, bootstrap=200),
            ["coverage_percent"],
            2000,
        ),
        "3-sandwich": Table(
            "the same printed coverages, against intervals with the sandwich standard error",
            _runs(["el", "adaptive", "cc"], 2000),
            ["coverage_percent"],
            2000,
        ),
    },
    causes=[
        Cause(
            "the paper gives no kernel or bandwidth, and this estimator's bias depends on them",
            estimator="adaptive_kernel",
        ),
        Cause(
            "the printed intervals use a bootstrap standard error, and these the sandwich",
            table="3-sandwich",
        ),
    ],
)
