"""How strong an instrument is."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

import eqsolve as eq

# The usual rule of thumb for an instrument: a Wald statistic of 10 for each coefficient.
STRONG_INSTRUMENT = 10.0


def instrument_strength(fit: eq.Fit, labels: Sequence[str]) -> float:
    """The Wald statistic of the labels that were estimated, divided by their number."""
    free = [label for label in labels if label not in fit.fixed]
    if not free:
        return np.inf
    return float(fit.with_covariance("HC0", use_t=False).wald_test(free).statistic) / len(free)


def strong(fit: eq.Fit, labels: Sequence[str]) -> tuple[list[str], float]:
    """For `eq.Screen`: the same test, with a little to spare for rounding."""
    return [label for label in labels if label not in fit.fixed], 1.001 * STRONG_INSTRUMENT
