"""Tests about the density-ratio model p(x | D=0) = exp(t(x)) p(x | D=1), equation (2.6) of Liu, Li & Qin."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.nn import sigmoid
from scipy.special import expit

import eqsolve as eq
from eqsolve.models._nonignorable_mean.response import Response

_MOST_CORNERS = 500
_MARGINAL_CORNERS = 100
# Each sample is drawn again for its statistic, and that costs a whole chunk.
_CHUNK_SIZE = 8


class DensityRatioCheck(NamedTuple):
    """The largest gap between the respondents' fitted and empirical covariate distributions, times √n.

    `pvalue` comes from the `replicates` bootstrap draws that could be fitted; `failed` could not.
    """

    statistic: float
    pvalue: float
    replicates: int
    failed: int


class Fitted:
    """A `Response` with its design rows and estimates. Parameters are vectors in the order of `labels`."""

    def __init__(self, response: Response, fit: eq.Fit) -> None:
        self.response, self.fit, data = response, fit, fit.data
        self.rows = {key: column.values(data) for key, column in response.columns.items()}
        self.init = response.missingness_init() | response.respondent_init()
        layout = {name: _labels_in(name, value) for name, value in self.init.items()}
        self.labels = [label for labels in layout.values() for label in np.ravel(labels).tolist()]
        self.estimates = pd.concat([fit.params, fit.nuisance.params])[self.labels]
        self.positions = {name: np.vectorize(self.labels.index)(labels) for name, labels in layout.items()}

    def log_odds(self, vectors: np.ndarray, rows: Mapping[str, Any]) -> np.ndarray:
        """t(x) for each parameter vector and each row."""
        over_rows = jax.vmap(self.response.log_odds, (None, 0))
        # A quadrature grid multiplies the memory that each vector needs.
        batches = np.array_split(vectors, len(vectors) if self.response.grid else 1)
        with jax.enable_x64(True):
            at_vectors = jax.vmap(lambda vector: over_rows(_named(vector, self.positions), rows))
            return np.concatenate([at_vectors(batch) for batch in batches])


def _named(vector: Array, positions: Mapping[str, np.ndarray]) -> dict[str, Array]:
    return {name: vector[at] for name, at in positions.items()}


def _labels_in(name: str, start: Any) -> np.ndarray:
    start = getattr(start, "start", start)  # a constrained parameter holds its starting value
    if isinstance(start, pd.Series):
        return np.array([str(label) for label in start.index])
    shape = np.shape(start)
    return np.array([f"{name}{list(at) if at else ''}" for at in np.ndindex(shape)]).reshape(shape)


def _started_at(start: Any, value: np.ndarray) -> object:
    """An entry of `init` with other values, and the same labels and constraint."""
    if is_dataclass(start):
        return replace(start, start=_started_at(start.start, value))  # type: ignore[type-var, union-attr]
    return pd.Series(value, start.index) if isinstance(start, pd.Series) else value


def profile_loglik(fitted: Fitted, values: np.ndarray) -> float:
    """ℓ₂(θ) of section 3.1, where the missingness intercept in `values` is the density ratio's α."""
    response = fitted.response
    log_ratios = fitted.log_odds(values[None], fitted.rows)[0, fitted.fit.freq_weights > 0]
    if not log_ratios.min() < 0 < log_ratios.max():
        return -np.inf  # no distribution on the observed covariates makes the ratio average 1

    estimator = eq.Likelihood(
        response.negative_profile, fitted.init | {"lagrange_multiplier": 0.5}, columns=response.columns
    )
    return -fitted.fit.refit(estimator, fixed=dict(zip(fitted.labels, values, strict=True))).loglik


def check_density_ratio(fitted: Fitted, replicates: int, seed: int) -> DensityRatioCheck:
    """Qin & Zhang's Kolmogorov–Smirnov statistic, with a parametric bootstrap that keeps the covariates."""
    response, estimates, counts = fitted.response, fitted.estimates, fitted.fit.freq_weights.to_numpy()
    rows = {key: np.repeat(values, counts, axis=0) for key, values in fitted.rows.items()}
    covariates = {key: rows[key] for key in response.designs}
    positions = fitted.positions

    def generate(key: Array, n: int, vector: Array, **covariates: Array) -> dict[str, Array]:
        theta = _named(vector, positions)

        def draw(key: Array, row: Mapping[str, Array]) -> Array:
            first, second = jax.random.split(key)
            missing = jax.random.bernoulli(first, sigmoid(response.log_odds(theta, row)))
            return jnp.where(missing, jnp.nan, response.respondent(theta, row).draw(second))

        return {**covariates, "y": jax.vmap(draw)(jax.random.split(key, n), covariates)}

    init = {
        name: _started_at(start, estimates.to_numpy()[positions[name]]) for name, start in fitted.init.items()
    }
    refit = eq.Likelihood(response.loglik, init).using(fixed=estimates[list(fitted.fit.fixed)].to_dict())
    # Passed as a scenario, the numbers are not compiled in, so the next check of this model reuses the code.
    scenario = {"n": int(counts.sum()), "vector": estimates.to_numpy(), **covariates}
    simulation = eq.simulate(
        generate,
        {"el": refit},
        None,
        scenarios={"fitted": scenario},
        replicates=replicates,
        seed=seed,
        review=False,
        chunk_size=_CHUNK_SIZE,
    )
    draws = simulation.estimates().pivot(index="replicate", columns="parameter", values="estimate").dropna()
    if len(draws) < replicates / 2:
        raise eq.ConvergenceError(
            f"Only {len(draws)} of {replicates} bootstrap samples could be fitted, too few for a p-value. "
            "The model is weakly identified: use a stronger instrument, or hold the tilt."
        )
    vectors = np.vstack([estimates, draws[fitted.labels]])
    seen = ~np.isnan(np.vstack([rows["y"], *(simulation.data(at)["y"] for at in draws.index)]))
    rates = expit(-fitted.log_odds(vectors, covariates))
    # By (3.8), the fitted distribution puts mass rateᵢ / n₁ on subject i; the empirical one puts Dᵢ / n₁.
    masses = (seen - rates) / seen.sum(axis=1, keepdims=True)
    observed, *resampled = np.sqrt(counts.sum()) * _largest_gaps(masses, _coordinates(fitted, counts))
    pvalue = (1 + np.sum(np.array(resampled) >= observed)) / (1 + len(resampled))
    return DensityRatioCheck(float(observed), float(pvalue), len(resampled), replicates - len(resampled))


def _coordinates(fitted: Fitted, counts: np.ndarray) -> np.ndarray:
    """The covariates themselves rather than the formulas' terms, with labels as indicators."""
    if not fitted.response.variables:
        raise eq.DataError("The model has no covariates, so there is nothing to check.")
    data = fitted.fit.data
    design = eq.Design("0 + " + " + ".join(map(eq.Design.quote, fitted.response.variables)), data)
    return np.repeat(design.values(data), counts, axis=0)


def _largest_gaps(masses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each row of `masses`, the largest absolute total over the points below a corner."""
    distinct = np.unique(points, axis=0)
    corners = [distinct[:: -(-len(distinct) // _MOST_CORNERS)]]
    for axis, column in enumerate(points.T):
        cuts = np.unique(np.quantile(column, np.linspace(0, 1, _MARGINAL_CORNERS), method="lower"))
        corners.append(np.where(np.arange(points.shape[1]) == axis, cuts[:, None], np.inf))
    return np.max([np.abs(masses @ (points <= corner).all(axis=1)) for corner in np.vstack(corners)], axis=0)
