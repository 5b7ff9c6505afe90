"""A frozen spline, polynomial or scaling in `jax.numpy`, recovered from its values between its knots."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, polynomial

_HIGHEST_DEGREE = 12


class Piecewise:
    """`function` gives a row for each point. It is infinite here wherever it is not such a polynomial."""

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], knots: np.ndarray, is_vector: bool
    ) -> None:
        span = knots[-1] - knots[0]
        self._knots, self._is_vector = knots, is_vector
        edges = np.concatenate([[knots[0] - span], knots, [knots[-1] + span]])
        self._centres, self._radii = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        pieces = [
            _polynomial_of(lambda t, centre=centre, radius=radius: function(centre + radius * t))
            for centre, radius in zip(self._centres, self._radii, strict=True)
        ]
        found = [piece for piece in pieces if piece is not None]
        if any(piece is None for piece in pieces[1:-1]):
            raise NotImplementedError
        self._coefficients = np.zeros((len(pieces), max(map(len, found)), found[0].shape[1]))
        for own, piece in zip(self._coefficients, pieces, strict=True):
            own[: 1 if piece is None else len(piece)] = np.inf if piece is None else piece

    def __call__(self, values: jax.Array, *_: object, **__: object) -> jax.Array:
        piece = (values[:, None] >= self._knots[:-1]).sum(axis=1) + (values > self._knots[-1])
        coefficients, centres, radii = (
            jnp.asarray(each)[piece] for each in (self._coefficients, self._centres, self._radii)
        )
        total = coefficients[:, -1]
        for degree in reversed(range(coefficients.shape[1] - 1)):
            total = total * ((values - centres) / radii)[:, None] + coefficients[:, degree]
        return total[:, 0] if self._is_vector else total


def _polynomial_of(function: Callable[..., np.ndarray]) -> np.ndarray | None:
    """The coefficients on (−1, 1), lowest first."""
    points = chebyshev.chebpts1(3 * _HIGHEST_DEGREE)
    try:
        values = np.asarray(function(points), float)
    except ValueError:  # a spline that ends where the data do
        return None
    for degree in range(1, _HIGHEST_DEGREE + 1) if np.isfinite(values).all() else ():
        coefficients = polynomial.polyfit(points, values, degree)
        errors = np.abs(polynomial.polyval(points, coefficients).T - values)
        if errors.max() <= 1e-10 * np.abs(values).max():
            return coefficients
    return None
