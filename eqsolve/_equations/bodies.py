"""A block's function and its choice of starting values, as functions of the flat vector."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from eqsolve._equations.multipliers import subject_of
from eqsolve._equations.parameters import Entry, leaves_in, to_free
from eqsolve._equations.penalty import firth_share
from eqsolve._equations.plan import Block, Kind, takes_sample
from eqsolve._equations.row import Row
from eqsolve._equations.sample import Sample
from eqsolve._equations.trees import UNNAMED, leaves_of
from eqsolve._errors import DataError, listing, unknown

Body = Callable[[jax.Array, Row, Sample], jax.Array]


def value_of(block: Block) -> Body:
    """The block's function, with its result checked and flattened."""
    with_sample = takes_sample(block.function)

    def body(flat: jax.Array, row: Row, sample: Sample) -> jax.Array:
        flat = block.basis.matrix @ flat if block.basis else flat
        row._state.has_basis = block.basis is not None
        subject = subject_of(block, flat, row, sample)
        found = value(flat, block, subject.row, subject.sample)
        if block.is_penalised and block.kind is Kind.LIKELIHOOD:
            found += firth_share(block, partial(value, flat), subject.row, subject.sample)
        return subject.weighted(found)

    def value(flat: jax.Array, block: Block, row: Row, sample: Sample) -> jax.Array:
        subject = (row, sample) if with_sample else (row,)
        try:
            result = block.function(block.theta(flat), *subject)
        except TypeError as error:
            # A Series given as init arrives as an array, unless the function asks for its labels.
            if not (block.own.bare and "string indexing" in str(error)):
                raise
            result = block.function(block.own.named(flat), *subject)
        values = flatten(result, block.own.entries)
        if block.kind is Kind.LIKELIHOOD:
            if values.size != 1:
                raise DataError(
                    f"A log-likelihood must return one number for a subject, but it returned {values.size}. "
                    "Sum its terms, or use eq.Equations for a vector of estimating functions."
                )
            return values[0]
        if block.kind is Kind.EQUATIONS and values.size != block.size:
            raise DataError(
                f"The function returns {values.size} equation(s) for {block.size} parameter(s) "
                f"({listing(block.own.labels)}). Return one equation for each parameter in init"
                + ("; for more equations than parameters, use eq.GMM." if values.size > block.size else ".")
            )
        if block.kind is Kind.EQUATIONS and block.basis:
            return values @ block.basis.mixing[block.span, block.span]
        return values

    return body


def flatten(result: object, entries: Sequence[Entry] = ()) -> jax.Array:
    """A function's values as one vector. Those in the form of the parameters take their order."""
    if result is None:
        raise DataError(
            "The function returned None. End it with `return`, followed by its value for one subject."
        )
    if any(entry.tree for entry in entries):
        leaves = leaves_of(result if isinstance(result, Mapping) else {UNNAMED: result})
        if {leaf.path for leaf in leaves} == {entry.name for entry in entries}:
            result = {leaf.path: leaf.value for leaf in leaves}
    if isinstance(result, Mapping):
        names = [entry.name for entry in entries]
        result = [result[name] for name in (names if set(result) == set(names) else result)]
    if isinstance(result, list | tuple):
        return jnp.concatenate([flatten(part, entries) for part in result if jax.tree.leaves(part)])
    return jnp.concatenate([jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(result)])


def start_of(block: Block) -> Body:
    """The flat vector once the block has taken its pilot's values, and then those its `start` chooses."""
    entries = {entry.name: entry for entry in block.own.entries}
    with_pilot = replace(block, others=(*block.others, *block.piloted_by))

    def assign(flat: jax.Array, name: str, value: object) -> jax.Array:
        if name not in entries:
            raise unknown("parameter in start", name, entries)
        entry = entries[name]
        free = to_free(
            jnp.broadcast_to(jnp.asarray(value, float), entry.shape).ravel(), entry.constraint, jnp
        )
        return flat.at[block.span.start + entry.offset : block.span.start + entry.span.stop].set(free)

    def in_basis(flat: jax.Array, row: Row, sample: Sample) -> jax.Array:
        assert block.basis
        before = block.basis.matrix @ flat
        chosen = body(before, row, sample)
        return flat + block.basis.inverse @ jnp.where(jnp.isfinite(chosen), chosen - before, 0.0)

    def body(flat: jax.Array, row: Row, sample: Sample) -> jax.Array:
        for view in block.piloted_by:
            for name, value, _ in leaves_in(view.entries, view.function(flat)):
                if name in entries and value.shape == entries[name].shape:
                    flat = assign(flat, name, value)
        sample = subject_of(block, flat, row._with(_is_muted=True), sample).sample if block.start else sample
        chosen = block.start(with_pilot.theta(flat), sample) if block.start else {}
        for name, start, _ in leaves_of(chosen if isinstance(chosen, Mapping) else {UNNAMED: chosen}):
            flat = assign(flat, name, start)
        return flat

    return in_basis if block.basis else body
