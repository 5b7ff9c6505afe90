"""The proportional odds model: logit P(Y ≤ j) = cut_j − x'β."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq


def log_chances(cuts: Array, predictor: Array) -> Array:
    """log P(Y = k) at each level, from H(b) − H(a) = H(b) H(−a) (1 − e^(a−b)), which never cancels."""
    return (
        jnp.pad(jax.nn.log_sigmoid(cuts - predictor), (0, 1))
        + jnp.pad(jax.nn.log_sigmoid(predictor - cuts), (1, 0))
        + jnp.pad(jnp.log(-jnp.expm1(-jnp.diff(cuts))), 1)
    )


@dataclass(frozen=True)
class ProportionalOdds:
    """The model for one subject. `slopes` are the positions of the design's columns, less the intercept."""

    slopes: np.ndarray
    levels: int

    def logits(self, theta: eq.Theta, row: eq.Row) -> Array:
        """logit P(Y ≤ j) at each cut-point."""
        return theta["cuts"] - row["X"][self.slopes] @ theta["beta"]

    def log_probabilities(self, theta: eq.Theta, row: eq.Row) -> Array:
        return log_chances(theta["cuts"], row["X"][self.slopes] @ theta["beta"])

    def probabilities(self, theta: eq.Theta, row: eq.Row) -> Array:
        return jnp.exp(self.log_probabilities(theta, row))

    def loglik(self, theta: eq.Theta, row: eq.Row) -> Array:
        return self.log_probabilities(theta, row) @ (row["y"] == jnp.arange(self.levels))

    def at_or_below(self, row: eq.Row) -> Array:
        """1[Y ≤ j] at each cut-point."""
        return 1.0 * (row["y"] <= jnp.arange(self.levels - 1))

    def at_observed_shares(self, theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        return {"cuts": jax.scipy.special.logit(sample.mean(self.at_or_below))}

    @classmethod
    def of(cls, design: eq.Design, outcome: eq.Categories) -> ProportionalOdds:
        if "Intercept" not in design.labels and design.constant().any():
            raise eq.DataError(
                "The formula's terms add up to a constant, which the cut-points already supply. Leave '0 "
                "+' or '- 1' out of the formula: no intercept is fitted either way."
            )
        return cls(np.flatnonzero([label != "Intercept" for label in design.labels]), len(outcome.levels))

    def likelihood(
        self, function: Callable[..., Array], columns: dict[str, Any], *, pseudo: bool = False
    ) -> eq.Likelihood:
        """The estimator that maximises `function`. `columns` holds the design "X" and the outcome "y"."""
        cuts = pd.Series(np.arange(self.levels - 1.0), cut_labels(columns["y"]))
        return eq.Likelihood(
            function,
            {"beta": columns["X"].zeros().iloc[self.slopes], "cuts": eq.ordered(cuts)},
            columns=columns,
            predict=self.probabilities,
            outcomes=columns["y"].labels,
            probability=True,
            start=self.at_observed_shares,
            pseudo=pseudo,
        )


def cut_labels(outcome: eq.Categories) -> list[str]:
    return [f"{lower}|{upper}" for lower, upper in pairwise(outcome.labels)]
