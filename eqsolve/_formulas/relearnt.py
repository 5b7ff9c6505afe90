"""Column statistics and formulaic's transforms in `jax.numpy`, which a simulated data set learns for itself.

Each takes a column with NaN for its gaps. An infinite result sends the data set to a plain fit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np


def _quantiles(x: jax.Array, levels: np.ndarray) -> jax.Array:
    ordered, position = jnp.sort(x), levels * (jnp.sum(~jnp.isnan(x)) - 1)
    below, above = (ordered[each(position).astype(int)] for each in (jnp.floor, jnp.ceil))
    return below + (above - below) * (position % 1)


STATISTICS: dict[str, Callable[..., jax.Array]] = {
    "mean": jnp.nanmean,
    "median": lambda x: _quantiles(x, np.array(0.5)),
    "min": jnp.nanmin,
    "max": jnp.nanmax,
    "sum": jnp.nansum,
    "std": jnp.nanstd,
    "var": jnp.nanvar,
}


def _scale(x: jax.Array, center: bool = True, scale: bool = True, ddof: float = 1) -> jax.Array:
    if not (isinstance(center, bool) and isinstance(scale, bool)):
        raise NotImplementedError
    x = x - jnp.nanmean(x) if center else x
    return x / jnp.sqrt(jnp.nansum(x**2) / (jnp.sum(~jnp.isnan(x)) - ddof)) if scale else x


def _standardize(x: jax.Array, center: bool = True, rescale: bool = True, ddof: float = 0) -> jax.Array:
    return _scale(x, center, rescale, ddof)


def _orthogonal_polynomials(x: jax.Array, degree: int = 1) -> jax.Array:
    columns = [0 * x + 1 / jnp.sqrt(jnp.sum(~jnp.isnan(x)))]
    for _ in range(degree):
        column = (x - jnp.nanmean(x)) * columns[-1]
        for earlier in columns[:-3:-1]:
            column -= jnp.nansum(column * earlier) * earlier
        length = jnp.sqrt(jnp.nansum(column**2))
        columns.append(jnp.where(length > 1e-8 * jnp.nanstd(x), column / length, jnp.inf))
    return jnp.stack(columns[1:], axis=1)


def _b_splines(
    x: jax.Array,
    df: int | None = None,
    knots: Sequence[float] = (),
    degree: int = 3,
    include_intercept: bool = False,
) -> jax.Array:
    """By de Boor's recurrence, with `df` putting the knots at equally spaced quantiles."""
    inner = _quantiles(x, np.linspace(0, 1, df - degree - include_intercept + 2)[1:-1]) if df else knots
    breaks = jnp.hstack([jnp.nanmin(x), jnp.asarray(inner, float), jnp.nanmax(x)])
    interval = (x[:, None] >= breaks[1:-1]).sum(axis=1)
    basis = 1.0 * (interval[:, None] == np.arange(len(breaks) - 1))
    for order in range(1, degree + 1):
        ends = jnp.pad(breaks, order - 1, mode="edge")
        rising = basis * (x[:, None] - ends[:-order]) / (ends[order:] - ends[:-order])
        basis = jnp.pad(rising, ((0, 0), (1, 0))) + jnp.pad(basis - rising, ((0, 0), (0, 1)))
    are_apart = (jnp.diff(breaks) > 1e-9 * (breaks[-1] - breaks[0])).all() & (degree > 0)
    return jnp.where(are_apart, basis if include_intercept else basis[:, 1:], jnp.inf)


# By their names in formulas.
TRANSFORMS: dict[str, Callable[..., jax.Array]] = {
    "scale": _scale,
    "center": lambda x: _scale(x, scale=False),
    "standardize": _standardize,
    "poly": _orthogonal_polynomials,
    "bs": _b_splines,
}
