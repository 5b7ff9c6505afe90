"""A respondent model of the user's own, and the quadrature rule for it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import inf
from typing import Any

import numpy as np
from jax import Array
from scipy.special import expit, log_expit, logit

import eqsolve as eq
from eqsolve.models._common.distributions import Grid

# Nodes sit at sinh(t) standard deviations from the centre: dense in the middle, and out to 45 at the ends.
_REACH = 4.5
_MOST_COUNTS = 20_000


class RespondentDensity:
    """The density of the response among respondents, for the `family` of a `NonignorableMean`.

    Args:
        log_density: A function of `(y, location, theta)` in `jax.numpy`, normalised over `support`.
            `location` is the inverse link of the formula's linear predictor.
        init: Starting values for the density's other parameters, which it reads from `theta` by name.
        support: The least and greatest possible response.
        discrete: Whether the response takes only whole numbers.
        nodes: The number of quadrature nodes for a continuous response.

    Raises:
        DataError: If `support` is not a lower and an upper end, or there are under 21 `nodes`.

    >>> import eqsolve as eq
    >>> from jax.scipy.stats import logistic
    >>> def log_density(y, location, theta):
    ...     return logistic.logpdf(y, location, theta["scale"])
    >>> family = eq.models.RespondentDensity(log_density, {"scale": eq.positive(1.0)})
    >>> model = eq.models.NonignorableMean("y ~ u + z", missingness="~ u", family=family)
    """

    def __init__(
        self,
        log_density: Callable[[Array, Array, Any], Array],
        init: Mapping[str, object] | None = None,
        *,
        support: tuple[float, float] = (-inf, inf),
        discrete: bool = False,
        nodes: int = 201,
    ) -> None:
        if not callable(log_density) or not isinstance(init, Mapping | None):
            raise eq.DataError(
                "RespondentDensity takes a function of (y, location, theta), then a dict of starting values."
            )
        if len(support) != 2 or not support[0] < support[1] or (discrete and support[0] == -inf):
            raise eq.DataError(
                f"support must be (lower, upper), with a finite lower end if discrete, not {support!r}."
            )
        if not isinstance(nodes, int) or nodes < 21:
            raise eq.DataError(f"nodes must be a whole number of at least 21, not {nodes!r}.")
        self.log_density, self.init = log_density, dict(init or {})
        self.support, self.discrete, self.nodes = support, discrete, nodes

    def _allows(self, y: np.ndarray) -> np.ndarray:
        lower, upper = self.support
        return (y >= lower) & (y <= upper) & (y % 1 == 0) if self.discrete else (y > lower) & (y < upper)

    def _describe_support(self) -> str:
        lower, upper = self.support
        return f"{'a whole number' if self.discrete else 'strictly'} between {lower} and {upper}"

    def _grid(self, observed: np.ndarray) -> Grid:
        """The observed responses only place the nodes; the fit checks that the integrals are accurate."""
        if not self._allows(observed).all():
            raise eq.DataError(
                f"The response must be {self._describe_support()}. Correct it, or change support."
            )
        return self._whole_numbers(observed) if self.discrete else self._real_numbers(observed)

    def _whole_numbers(self, observed: np.ndarray) -> Grid:
        lower, upper = np.ceil(self.support[0]), self.support[1]
        last = min(upper, lower + 2 ** np.ceil(np.log2(4 * (observed.max() - lower) + 50)))
        if last - lower > _MOST_COUNTS:
            raise eq.DataError("The counts are too large to sum over. Use a continuous density for them.")
        nodes = np.arange(lower, np.floor(last) + 1)
        return Grid(nodes, np.zeros(len(nodes)), 1.0 * ((nodes == nodes[-1]) & (last < upper)))

    def _real_numbers(self, observed: np.ndarray) -> Grid:
        """The trapezoid rule, after mapping the support to the whole line."""
        lower, upper = self.support
        if lower > -inf and upper < inf:
            line, log_weights = self._line(logit((observed - lower) / (upper - lower)))
            nodes = lower + (upper - lower) * expit(line)
            log_weights += np.log(upper - lower) + log_expit(line) + log_expit(-line)
        elif lower > -inf or upper < inf:
            end, side = (lower, 1) if lower > -inf else (upper, -1)
            line, log_weights = self._line(np.log(side * (observed - end)))
            nodes = np.where(np.abs(line) < 100, end + side * np.exp(line.clip(max=100)), np.nan)
            log_weights += line
        else:
            nodes, log_weights = self._line(observed)
        kept = self._allows(nodes)  # far nodes round to the ends of the support
        cut = np.zeros(kept.sum())
        cut[[0, -1]] = 1
        return Grid(nodes[kept], log_weights[kept], cut)

    def _line(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Rounded, so that similar data sets share compiled code.
        scale = 2 ** np.round(np.log2(observed.std()))
        centre = scale * np.round(observed.mean() / scale)
        steps, width = np.linspace(-_REACH, _REACH, self.nodes, retstep=True)
        return centre + scale * np.sinh(steps), np.log(scale * width * np.cosh(steps))
