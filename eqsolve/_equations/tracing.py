"""Runs a per-subject function on abstract values: once to learn what it reads, and once to record it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from eqsolve._data.table import Read, Sources, Table
from eqsolve._equations import jaxprs
from eqsolve._equations.fingerprint import copied
from eqsolve._equations.interpolation import quadrature
from eqsolve._equations.parameters import to_free
from eqsolve._equations.plan import Block, takes_sample
from eqsolve._equations.rewriting import rewritten, simplified
from eqsolve._equations.subject import Condition, Population, Row, RowFunction, Sample, Scope
from eqsolve._equations.tracing_errors import explained
from eqsolve._errors import DataError, listing, unknown

# Tangents of one block of rows should stay in the processor's cache.
_BLOCK_FLOATS = 1 << 17
_MOST_BLOCK_FLOATS = 1 << 25
_FIXED_INDEX = Condition(
    "The function indexes an array beyond its end. Check that init has an entry for every parameter used, "
    "counting from 0.",
    (),
    DataError,
)
_VARYING_INDEX = Condition(
    "The function indexes an array beyond its end, where JAX quietly reads the last entry instead. Check "
    "that codes start at 0 and that init is long enough; if this is intended, jnp.clip the index.",
    (),
    None,
)

Body = Callable[[Any, Row, Sample], Any]


def value_of(block: Block) -> Body:
    """The block's function, with its result checked and flattened."""
    with_sample = takes_sample(block.function)

    def body(flat: Any, row: Row, sample: Sample) -> jax.Array:
        subject = (row, sample) if with_sample else (row,)
        try:
            result = block.function(block.theta(flat), *subject)
        except TypeError as error:
            # A Series given as init arrives as an array, unless the function asks for its labels.
            if not (block.own.bare and "string indexing" in str(error)):
                raise
            result = block.function(block.own.named(flat), *subject)
        values = flatten(result, [entry.name for entry in block.own.entries])
        if block.kind == "likelihood":
            if values.size != 1:
                raise DataError(
                    f"A log-likelihood must return one number for a subject, but it returned {values.size}. "
                    "Sum its terms, or use eq.Equations for a vector of estimating functions."
                )
            return values[0]
        if block.kind == "equations" and values.size != block.size:
            raise DataError(
                f"The function returns {values.size} equation(s) for {block.size} parameter(s) "
                f"({listing(block.own.labels)}). Return one equation for each parameter in init"
                + ("; for more equations than parameters, use eq.GMM." if values.size > block.size else ".")
            )
        return values

    return body


def flatten(result: Any, names: list[str]) -> jax.Array:
    if result is None:
        raise DataError(
            "The function returned None. End it with `return`, followed by its value for one subject."
        )
    if isinstance(result, Mapping):
        result = [result[name] for name in (names if set(result) == set(names) else result)]
    if isinstance(result, list | tuple):
        return jnp.concatenate([flatten(part, names) for part in result])
    return jnp.asarray(result, float).ravel()


def start_of(block: Block) -> Body:
    """The flat vector once the block has taken its pilot's values, and then those its `start` chooses."""
    entries = {entry.name: entry for entry in block.own.entries}
    with_pilot = replace(block, others=(*block.others, *block.piloted_by))

    def assign(flat: jax.Array, name: str, value: Any) -> jax.Array:
        if name not in entries:
            raise unknown("parameter in start", name, entries)
        entry = entries[name]
        free = to_free(
            jnp.broadcast_to(jnp.asarray(value, float), entry.shape).ravel(), entry.constraint, jnp
        )
        return flat.at[block.span.start + entry.offset : block.span.start + entry.span.stop].set(free)

    def body(flat: Any, row: Row, sample: Sample) -> jax.Array:
        for view in block.piloted_by:
            for name, value in view.named(flat).items():
                if name in entries and value.shape == entries[name].shape:
                    flat = assign(flat, name, value)
        chosen = block.start(with_pilot.theta(flat), sample) if block.start else {}
        for name, value in (chosen if isinstance(chosen, Mapping) else {"theta": chosen}).items():
            flat = assign(flat, name, value)
        return flat

    return body


@dataclass
class Discovery:
    """What functions read: in all, within each of their averages, and as `smooth_in` variables."""

    reads: dict[Read, None] = field(default_factory=dict)
    averages: dict[Any, list[Read]] = field(default_factory=dict)
    smooth: dict[Any, None] = field(default_factory=dict)

    def run(self, key: Any, body: Body, block: Block, size: int, sources: Sources) -> None:
        scope = Scope(block.aliases)
        recorder = _Recorder(self, sources, scope, self.averages.setdefault(key, []))

        def probe(flat: jax.Array) -> Any:
            # Built from a traced value, so that NumPy calls and Python branches on the data fail here too.
            recorder.zero = flat[0] * 0
            row = Row(recorder.fetch, scope)
            return body(flat, row, Sample(recorder, row))

        with explained():
            jax.eval_shape(probe, jax.ShapeDtypeStruct((size,), float))


class _Recorder:
    def __init__(self, discovery: Discovery, sources: Sources, scope: Scope, averages: list[Read]) -> None:
        self.discovery, self.sources, self.scope, self.averages = discovery, sources, scope, averages
        self.zero: Any = None

    def fetch(self, read: Read) -> jax.Array:
        self.discovery.reads[read] = None
        if read.kind == "value":
            values = self.sources.numbers(read.sources[0])
            return jnp.full(values.shape[1:], self.zero, values.dtype)
        for source in read.sources:
            self.sources.raw(source)
        return self.zero if read.kind == "observed" else self.zero.astype(jnp.int32)

    def evaluate(
        self, function: RowFunction, cell: Read | None, smooth: Read | None
    ) -> tuple[Any, jax.Array, Any, int]:
        used = dict.fromkeys(cell.sources if cell else ())

        def fetch(read: Read) -> jax.Array:
            used.update(dict.fromkeys(read.sources))
            return self.fetch(read)

        if smooth:
            self.discovery.smooth.update(dict.fromkeys(smooth.sources))
            self.fetch(smooth)
        number = len(self.averages)
        self.averages.append(Read("tie", ()))
        result = function(Row(fetch, self.scope, nested=True))
        self.averages[number] = Read("tie", tuple(used))
        codes = self.fetch(cell)[None] if cell else None
        return jax.tree.map(lambda leaf: leaf[None], result), jnp.ones(1), codes, 1


class _Everyone:
    def __init__(
        self, table: Table, arrays: Any, weights: jax.Array, scope: Scope, averages: list[Read]
    ) -> None:
        self.columns = dict(zip(table.reads, arrays, strict=True))
        self.table, self.weights, self.scope, self.averages = table, weights, scope, iter(averages)

    def evaluate(
        self, function: RowFunction, cell: Read | None, smooth: Read | None
    ) -> tuple[Any, jax.Array, Any, int]:
        columns, weights, tie = self.columns, self.weights, next(self.averages, None)
        if smooth and self.table.nodes:
            variable = columns[smooth].astype(float).reshape(self.table.rows)
            member, weights = quadrature(variable, weights, self.table.nodes)
            columns = {read: column[member] for read, column in columns.items()}
        elif tie in columns:
            count = self.table.sizes[tie]
            member = jax.ops.segment_max(jnp.arange(self.table.rows), columns[tie], count).clip(0)
            weights = jax.ops.segment_sum(weights, columns[tie], count)
            columns = {read: column[member] for read, column in columns.items()}

        def one(entries: Any) -> Any:
            return function(
                Row(dict(zip(columns, entries, strict=True)).__getitem__, self.scope, nested=True)
            )

        result = jax.vmap(one, axis_size=len(weights))(list(columns.values()))
        return result, weights, columns[cell] if cell else None, self.table.sizes[cell] if cell else 1


@dataclass(frozen=True)
class Traced:
    """A recorded function of (θ, one row's entries, all the arrays, all the weights).

    It returns the value and one violation flag for each of `conditions`; `data_only` marks the
    conditions that θ cannot change. `row_floats` and `shared_floats` are its largest arrays for one row
    and for the whole sample.
    """

    function: Callable[..., tuple[jax.Array, jax.Array]]
    conditions: tuple[Condition, ...]
    data_only: tuple[bool, ...]
    marks: jaxprs.Marks
    row_floats: int
    shared_floats: int

    @property
    def uses_sample(self) -> bool:
        return jaxprs.SAMPLE in self.marks

    def block_rows(self, tangents: int) -> int:
        """Few enough rows for the cache, but enough that redoing the averages for each block is cheap."""
        worthwhile = min(4 * self.shared_floats, _MOST_BLOCK_FLOATS // tangents)
        return max(1, max(_BLOCK_FLOATS // tangents, worthwhile) // self.row_floats)


def record(body: Body, block: Block, size: int, table: Table, averages: list[Read]) -> Traced:
    scope = Scope(block.aliases)

    def one_row(flat: jax.Array, entries: Any, arrays: Any, weights: jax.Array) -> Any:
        row = Row(dict(zip(table.reads, entries, strict=True)).__getitem__, scope)
        everyone: Population = _Everyone(table, arrays, weights, scope, averages)
        return body(flat, row, Sample(everyone, row)), [violated for _, violated in scope.conditions]

    def spec(shape: tuple[int, ...], dtype: Any = float) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    entries = [spec(array.shape[1:], array.dtype) for array in table.arrays]
    arrays = [spec(array.shape, array.dtype) for array in table.arrays]
    with explained():
        closed = jax.make_jaxpr(one_row)(spec((size,)), entries, arrays, spec((table.rows,)))
    indexes = list(jaxprs.index_reads(closed.jaxpr))
    jaxpr = closed.jaxpr.replace(
        outvars=[*closed.jaxpr.outvars, *(index for index, _ in indexes)],
        debug_info=closed.jaxpr.debug_info._replace(result_paths=None),
    )
    roles = [jaxprs.THETA, *[jaxprs.ROW] * len(entries), *[jaxprs.SAMPLE] * (len(arrays) + 1)]
    outputs, intermediates = jaxprs.trace_marks(jaxpr, [frozenset([role]) for role in roles])
    declared = len(scope.conditions)
    is_constant = [not marks for marks in outputs[1 + declared :]]
    run = core.jaxpr_as_fun(core.ClosedJaxpr(simplified(rewritten(jaxpr)), copied(closed.consts)))

    def function(
        flat: jax.Array, entries: Any, arrays: Any, weights: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        value, *rest = run(flat, *entries, *arrays, weights)
        outside = {True: jnp.array(False), False: jnp.array(False)}
        for at, (_, last), constant in zip(rest[declared:], indexes, is_constant, strict=True):
            outside[constant] |= (at < 0) | (at > last)
        return value, jnp.stack([*rest[:declared], outside[True], outside[False]])

    return Traced(
        function,
        (*(condition for condition, _ in scope.conditions), _FIXED_INDEX, _VARYING_INDEX),
        (*(jaxprs.THETA not in marks for marks in outputs[1 : 1 + declared]), True, False),
        outputs[0],
        max([1, *(floats for marks, floats in intermediates if jaxprs.ROW in marks)]),
        max(
            [
                0,
                *(
                    floats
                    for marks, floats in intermediates
                    if jaxprs.ROW not in marks and jaxprs.SAMPLE in marks
                ),
            ]
        ),
    )
