"""What a resample is made of: units, and how many times each is drawn."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.frame import first_of_each, group_codes
from eqsolve._errors import DataError
from eqsolve._jax.runtime import platform

# Replicates are drawn in pages of about this many numbers, so that draws do not depend on the chunk size.
_PAGE_NUMBERS = 1 << 15
# Sets a stream apart from any that a user would make of the same seed.
_OWN_STREAM = 0x5EED_B007


class Membership(NamedTuple):
    """`count` subjects of `unit` are in `row` of the table."""

    unit: Any
    row: Any
    count: Any


@dataclass(frozen=True)
class Units:
    """The independent things that are resampled: clusters, or classes of identical subjects.

    `sizes` is how many of each there are, `strata` their strata and `of_subject` each data row's unit.
    `membership` is None when the units are just the table's rows.
    """

    sizes: np.ndarray
    strata: np.ndarray
    of_subject: np.ndarray
    membership: Membership | None
    clustered: bool

    @classmethod
    def of(
        cls,
        row_of: np.ndarray,
        rows: int,
        counts: np.ndarray,
        strata: np.ndarray | None,
        clusters: np.ndarray | None,
    ) -> Units:
        if clusters is None and strata is None:
            return cls(np.bincount(row_of, counts, rows), np.zeros(rows, int), row_of, None, False)
        units, count = group_codes([row_of, strata] if clusters is None else [clusters])
        unit_strata = np.zeros(count, int) if strata is None else strata[first_of_each(units, count)]
        if strata is not None and (unit_strata[units] != strata).any():
            raise DataError(
                "A cluster lies in more than one stratum. Use strata that are constant within clusters."
            )
        pairs, pair_count = group_codes([units, row_of])
        first = first_of_each(pairs, pair_count)
        if clusters is None:
            return cls(
                np.bincount(units, counts),
                unit_strata,
                units,
                Membership(units[first], row_of[first], np.ones(count)),
                False,
            )
        return cls(
            np.ones(count),
            unit_strata,
            units,
            Membership(units[first], row_of[first], np.bincount(pairs, counts)),
            True,
        )


def row_counts(drawn: Any, membership: Membership | None, rows: int) -> jax.Array:
    """How many subjects each table row holds in one resample."""
    if membership is None:
        return jnp.asarray(drawn, float)
    return jax.ops.segment_sum(
        jnp.asarray(drawn, float)[membership.unit] * membership.count, membership.row, rows
    )


def unit_totals(by_row: Any, membership: Membership | None, units: int) -> Any:
    """Per-subject values added up within one copy of each unit."""
    if membership is None:
        return by_row
    return jax.ops.segment_sum(by_row[membership.row] * membership.count[:, None], membership.unit, units)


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
        on_device: bool | None = None,
    ) -> None:
        self.units, self.seed, self.bayesian = units, seed, bayesian
        self.rescaled, self.normalised, self._stream = (
            rescaled,
            normalised,
            (_OWN_STREAM,) if own_stream else (),
        )
        self.total = int(units.sizes.sum())
        self._in_stratum = np.bincount(units.strata, units.sizes).astype(np.int64)
        self._to_draw = np.maximum(self._in_stratum - 1, 1) if rescaled else self._in_stratum
        self.factors = (self._in_stratum / np.maximum(self._to_draw, 1))[units.strata]
        accelerated = platform() != "cpu" and self.total <= 10**7
        self.on_device = accelerated if on_device is None else on_device
        self._page = max(1, min(256, 1 << (max(1, _PAGE_NUMBERS // len(units.sizes)).bit_length() - 1)))

    def __call__(self, replicates: np.ndarray) -> Any:
        drawn = self.before_rescaling(replicates)
        if self.normalised:
            return drawn * (self.total / drawn.sum(axis=1, keepdims=True))
        return drawn * self.factors if self.rescaled else drawn

    def before_rescaling(self, replicates: np.ndarray) -> Any:
        if self.on_device:
            key = functools.reduce(
                jax.random.fold_in, self.seed[1:] + self._stream, jax.random.key(self.seed[0])
            )
            if self.bayesian:
                return _gamma_on_device(key, replicates, self.units.sizes)
            return _counts_on_device(key, replicates, *self._device_slots, len(self.units.sizes))
        pages, within = np.divmod(replicates, self._page)
        numbers, position = np.unique(pages, return_inverse=True)
        streams = (np.random.SeedSequence([*self.seed, page], spawn_key=self._stream) for page in numbers)
        drawn = np.concatenate([self._draw_page(np.random.default_rng(stream)) for stream in streams])
        wanted = position * self._page + within
        return drawn if np.array_equal(wanted, np.arange(len(drawn))) else drawn[wanted]

    @functools.cached_property
    def _slots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each subject's or cluster's unit, sorted by stratum; and each draw's stratum's start and size."""
        order = np.argsort(self.units.strata, kind="stable")
        unit = np.repeat(order, self.units.sizes[order].astype(int))
        sizes = self._in_stratum
        return unit, np.repeat(np.cumsum(sizes) - sizes, self._to_draw), np.repeat(sizes, self._to_draw)

    @functools.cached_property
    def _device_slots(self) -> Any:
        return jax.device_put(self._slots)

    def _draw_page(self, rng: np.random.Generator) -> np.ndarray:
        sizes, strata = self.units.sizes, self.units.strata
        shape = (self._page, len(sizes))
        if self.bayesian:
            return rng.standard_exponential(shape) if (sizes == 1).all() else rng.standard_gamma(sizes, shape)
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
            picks = rng.integers(0, self.total, (self._page, len(size)), dtype=np.uint32)
            chosen = picks if self.total == len(sizes) and sizes.max() == 1 else unit[picks]
        else:
            chosen = unit[first + (rng.random((self._page, len(size))) * size).astype(np.int64)]
        offsets = np.arange(self._page)[:, None] * len(sizes)
        return np.bincount((chosen + offsets).ravel(), minlength=shape[0] * shape[1]).reshape(shape)


@jax.jit
def _gamma_on_device(key: jax.Array, replicates: jax.Array, sizes: jax.Array) -> jax.Array:
    def one(replicate: jax.Array) -> jax.Array:
        return (sizes > 0) * jax.random.gamma(jax.random.fold_in(key, replicate), jnp.maximum(sizes, 1.0))

    return jax.vmap(one)(replicates)


@functools.partial(jax.jit, static_argnums=5)
def _counts_on_device(
    key: jax.Array, replicates: jax.Array, unit: Any, first: Any, size: Any, units: int
) -> jax.Array:
    def one(replicate: jax.Array) -> jax.Array:
        picks = first + (jax.random.uniform(jax.random.fold_in(key, replicate), size.shape) * size).astype(
            int
        )
        return jnp.bincount(unit[picks], length=units)

    return jax.vmap(one)(replicates)
