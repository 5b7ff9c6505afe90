"""How many times each unit is drawn in each replicate of a bootstrap."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._jax.runtime import platform
from eqsolve._resampling.units import Units
from eqsolve._types import Array

# Replicates are drawn in pages of about this many numbers, so that draws do not depend on the chunk size.
PAGE_NUMBERS = 1 << 15
# Sets a stream apart from any that a user would make of the same seed.
OWN_STREAM = 0x5EED_B007


class _Slots(NamedTuple):
    """Each subject's or cluster's unit, by stratum; and for each draw, its stratum's start and size."""

    unit: Array
    first: Array
    size: Array


class Draws:
    """The multiplicity of each unit in numbered replicates.

    NumPy draws them for a CPU, where it is several times faster. On an accelerator JAX does, so that
    they stay on the device.

    A `rescaled` resample draws one unit fewer than each stratum has, and makes up for it in their weights
    (Rao and Wu, 1988). `normalised` Bayesian weights add up to the number of units. With `own_stream` they
    cannot be the very numbers that `default_rng(seed)` gave the user's data.
    """

    def __init__(
        self,
        units: Units,
        seed: tuple[int, ...],
        *,
        bayesian: bool,
        rescaled: bool = False,
        normalised: bool = False,
        own_stream: bool = False,
    ) -> None:
        self.units, self.seed, self.bayesian = units, seed, bayesian
        self.rescaled, self.normalised, self._stream = (
            rescaled,
            normalised,
            (OWN_STREAM,) if own_stream else (),
        )
        self.total, self._are_single = int(units.sizes.sum()), bool((units.sizes == 1).all())
        self._in_stratum = np.bincount(units.strata, units.sizes).astype(np.int64)
        self._to_draw = np.maximum(self._in_stratum - 1, 1) if rescaled else self._in_stratum
        self.factors = (self._in_stratum / np.maximum(self._to_draw, 1))[units.strata]
        self.on_device = platform() != "cpu" and self.total <= 10**7
        self._page = max(1, min(256, 1 << (max(1, PAGE_NUMBERS // len(units.sizes)).bit_length() - 1)))

    def __call__(self, replicates: np.ndarray) -> Array:
        drawn = self.before_rescaling(replicates)
        if self.normalised:
            return drawn * (self.total / drawn.sum(axis=1, keepdims=True))
        return drawn * self.factors if self.rescaled else drawn

    def before_rescaling(self, replicates: np.ndarray) -> Array:
        if self.on_device:
            key = functools.reduce(
                jax.random.fold_in, self.seed[1:] + self._stream, jax.random.key(self.seed[0])
            )
            if self.bayesian:
                return _gamma_on_device(key, replicates, self.units.sizes)
            return _counts_on_device(key, replicates, self._device_slots, len(self.units.sizes))
        pages, within = np.divmod(replicates, self._page)
        numbers, position = np.unique(pages, return_inverse=True)
        streams = (np.random.SeedSequence([*self.seed, page], spawn_key=self._stream) for page in numbers)
        dtype = np.dtype(float if self.bayesian else np.min_scalar_type(-self.total - 1))
        drawn = np.empty((len(numbers) * self._page, len(self.units.sizes)), dtype)
        for page, stream in zip(np.split(drawn, len(numbers)), streams, strict=True):
            page[:] = self._draw_page(np.random.default_rng(stream))
        wanted = position * self._page + within
        return drawn[: len(wanted)] if np.array_equal(wanted, np.arange(len(wanted))) else drawn[wanted]

    @functools.cached_property
    def _slots(self) -> _Slots:
        order = np.argsort(self.units.strata, kind="stable")
        unit = np.repeat(order, self.units.sizes[order].astype(int))
        sizes = self._in_stratum
        return _Slots(
            unit, np.repeat(np.cumsum(sizes) - sizes, self._to_draw), np.repeat(sizes, self._to_draw)
        )

    @functools.cached_property
    def _device_slots(self) -> _Slots:
        return jax.device_put(self._slots)

    def _draw_page(self, rng: np.random.Generator) -> np.ndarray:
        sizes, strata = self.units.sizes, self.units.strata
        shape = (self._page, len(sizes))
        if self.bayesian:
            return rng.standard_exponential(shape) if self._are_single else rng.standard_gamma(sizes, shape)
        if self.total > 8 * len(sizes):
            drawn = np.zeros(shape, dtype=np.int64)
            for stratum in np.unique(strata):
                members = np.flatnonzero((strata == stratum) & (sizes > 0))
                drawn[:, members] = rng.multinomial(
                    self._to_draw[stratum], sizes[members] / self._in_stratum[stratum], self._page
                )
            return drawn
        unit, first, size = self._slots
        if size[0] == self.total:
            picks = rng.integers(0, self.total, (self._page, len(size)))
            chosen = picks if self._are_single else unit[picks]
        else:
            chosen = unit[first + (rng.random((self._page, len(size))) * size).astype(np.int64)]
        if self._page > 1:
            chosen += np.arange(self._page)[:, None] * len(sizes)
        return np.bincount(chosen.ravel(), minlength=shape[0] * shape[1]).reshape(shape)


@jax.jit
def _gamma_on_device(key: jax.Array, replicates: jax.Array, sizes: jax.Array) -> jax.Array:
    def one(replicate: jax.Array) -> jax.Array:
        return (sizes > 0) * jax.random.gamma(jax.random.fold_in(key, replicate), jnp.maximum(sizes, 1.0))

    return jax.vmap(one)(replicates)


@functools.partial(jax.jit, static_argnums=3)
def _counts_on_device(key: jax.Array, replicates: jax.Array, slots: _Slots, units: int) -> jax.Array:
    unit, first, size = slots

    def one(replicate: jax.Array) -> jax.Array:
        picks = first + (jax.random.uniform(jax.random.fold_in(key, replicate), size.shape) * size).astype(
            int
        )
        return jnp.bincount(unit[picks], length=units)

    return jax.vmap(one)(replicates)
