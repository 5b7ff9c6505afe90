"""Applies a block's subsets and estimated weights: to its own term, and inside its averages."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from eqsolve._data.reads import Derived, Read, variant
from eqsolve._equations.plan import Block, Multiplier, takes_sample
from eqsolve._equations.row import Lens, Row
from eqsolve._equations.sample import Sample
from eqsolve._errors import DataError


class Subject(NamedTuple):
    """What a block's function is handed, and the factor of its term, or None."""

    row: Row
    sample: Sample
    factor: jax.Array | None

    def weighted(self, value: jax.Array) -> jax.Array:
        if self.factor is None:
            return value
        return jnp.where(jax.lax.stop_gradient(self.factor) == 0, 0.0, value) * self.factor


def subject_of(block: Block, flat: jax.Array, row: Row, sample: Sample) -> Subject:
    """`flat` is in the coordinates that the functions read."""
    if block.unit and block.unit.weighs_records and block.multipliers:
        return _with_record_weights(block, flat, row, sample)
    factor: jax.Array | None = None
    within: tuple[Derived, ...] = ()
    for multiplier in block.multipliers:
        share = partial(_share, multiplier, flat, sample, within)
        factor = share(row) if factor is None else factor * share(row)
        row = row._with(_excused=jax.lax.stop_gradient(factor) == 0)
        sample = Sample(sample._population, row, (*sample._shares, share))
        within += (multiplier.member,) if multiplier.member else ()
    row = row._with(_lens=Lens(block.aliases, within))
    return Subject(row, sample.at(row), factor)


def _with_record_weights(block: Block, flat: jax.Array, row: Row, sample: Sample) -> Subject:
    """A record outside a subset is no longer present. One with weight 0 still is, and keeps its values."""
    weights = jnp.ones(())
    within: tuple[Derived, ...] = ()
    for multiplier in block.multipliers:
        share = _share(multiplier, flat, sample, within, row, by_record=True)
        if multiplier.function is None and multiplier.member:
            row, within = row._with(_present=row.present * share), (*within, multiplier.member)
        weights *= jnp.where(row.present == 1, share, 0.0)
        row = row._with(_excused=(jax.lax.stop_gradient(weights) == 0).all())
    aliases = {name: variant(source)._replace(keeps_gaps=True) for name, source in block.aliases.items()}
    row = row._with(_lens=Lens(aliases, within), _weights=weights)
    return Subject(row, sample.at(row), None)


def _share(
    multiplier: Multiplier,
    flat: jax.Array,
    sample: Sample,
    within: tuple[Derived, ...],
    row: Row,
    by_record: bool = False,
) -> jax.Array:
    row = row._with(_lens=Lens(multiplier.aliases, within), _is_muted=row._nested)
    member = row._fetch(Read("value", (row._lens.seen(multiplier.member),))) if multiplier.member else None
    if multiplier.function is None:
        assert member is not None
        return member if by_record else row._of_subject(member, "Being in the subset, or complete,")
    subject = (row, sample.at(row)) if takes_sample(multiplier.function) else (row,)
    weight = jnp.asarray(multiplier.function(multiplier.theta(flat), *subject), float)
    weight = weight if by_record else row._of_subject(weight, "The weight of weighted_by")
    if weight.size != 1 and not (by_record and weight.shape == row.present.shape):
        raise DataError(
            f"weighted_by needs one weight for a subject, but its function gave shape {weight.shape}."
        )
    weight = weight.reshape(()) if weight.size == 1 else weight
    row._insist(
        jnp.isfinite(weight) & (weight >= 0),
        "The weight of weighted_by is negative or not finite. Look for a probability of 0, or for a gap or "
        "an empty cell behind it.",
    )
    if member is not None:
        row._insist(
            (member == 1) | (weight == 0),
            "A subject has a gap that the weighted estimator cannot use, but its weight is not 0. Multiply "
            'the weight by row.observed(...), or put .among("complete") before weighted_by.',
        )
    return jnp.where(jnp.isfinite(weight) & (jax.lax.stop_gradient(weight) >= 0), weight, 0.0)
