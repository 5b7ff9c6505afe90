"""What a per-subject function is handed: one `Row`, and the `Sample` around it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from eqsolve._data.table import Read, Source
from eqsolve._errors import DataError, EqsolveError
from eqsolve._jax.arrays import by_row
from eqsolve._jax.faults import unchecked

# Up to this many cells, a product with indicators is faster than scattering and gathering.
_FEW_CELLS = 8

RowFunction = Callable[["Row"], ArrayLike]
Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Condition:
    """What to say when a `require` or `warn_unless` fails. `error` is None for a warning."""

    message: str
    cell: tuple[Source, ...]
    error: type[EqsolveError] | None


@dataclass
class Scope:
    """State shared by the rows and the sample during one trace of a function."""

    aliases: Mapping[str, Source]
    conditions: list[tuple[Condition, jax.Array]] = field(default_factory=list)
    uses_total: bool = False

    def sources(self, names: Names) -> tuple[Source, ...]:
        listed = () if names is None else names if isinstance(names, list | tuple) else (names,)
        return tuple(self.aliases.get(name, name) for name in listed)


class Row:
    """One subject's data. `row["x"]` is a scalar, or an array for a column with more axes.

    A missing value arrives as a finite stand-in; mask it with `observed`.
    """

    def __init__(self, fetch: Callable[[Read], jax.Array], scope: Scope, *, nested: bool = False) -> None:
        self._fetch, self._scope, self._nested = fetch, scope, nested

    def __getitem__(self, name: str | list[str]) -> jax.Array:
        """The value of a column. A list of names gives a vector."""
        if isinstance(name, list):
            return jnp.hstack([self[each] for each in name])
        return self._fetch(Read("value", self._scope.sources([name])))

    def __iter__(self) -> NoReturn:
        raise DataError(
            "A row cannot be iterated over. Read its columns by name, as in row['x'] or row[['x', 'z']]."
        )

    def observed(self, *names: str) -> jax.Array:
        """1.0 if this subject has every value of the named columns, else 0.0."""
        result = jnp.ones(())
        for source in self._scope.sources(names):
            result = result * self._fetch(Read("observed", (source,)))
        return result

    def require(
        self, holds: ArrayLike, message: str, *, cell: Names = None, error: type[EqsolveError] = DataError
    ) -> None:
        """Fail unless `holds` for every subject: a fit raises `error`, and a batch marks the replicate.

        The message is followed by the offending rows, or by their values of the `cell` columns.
        """
        self._record(holds, Condition(message, self._scope.sources(cell), error))

    def warn_unless(self, holds: ArrayLike, message: str, *, cell: Names = None) -> None:
        """As `require`, but the fit goes on with an `EqsolveWarning`."""
        self._record(holds, Condition(message, self._scope.sources(cell), None))

    def _record(self, holds: ArrayLike, condition: Condition) -> None:
        if self._nested:
            raise DataError("Call require and warn_unless on the function's own row, not inside sample.mean.")
        self._scope.conditions.append((condition, ~jnp.all(jnp.asarray(holds))))


class Term(NamedTuple):
    """One subject's part in an average: its value, and what `where=` and `weight=` make of its weight."""

    value: jax.Array
    share: jax.Array


class Terms(NamedTuple):
    """The same for every subject, with their own weights, their cell codes and the number of cells."""

    each: Term
    weights: jax.Array
    codes: jax.Array | None
    cells: int


class Population(Protocol):
    """All the subjects, as `Sample` sees them."""

    def evaluate(self, function: Callable[[Row], Term], cell: Read | None, smooth: Read | None) -> Terms: ...


class Sample:
    """Averages over the data. Variances, influence functions and resampling all allow for them.

    An average costs O(n) in all. If its functions use this subject's `row`, it is a sum over pairs,
    taken in blocks, with subjects that look alike to those functions merged.
    """

    def __init__(self, population: Population, row: Row) -> None:
        self._population, self._row = population, row

    def at(self, other: Row) -> Sample:
        """The sample as seen from `other`: inside an average, `by=` then means that subject's cell."""
        return Sample(self._population, other)

    def mean(
        self,
        f: RowFunction,
        by: Names = None,
        where: RowFunction | None = None,
        *,
        weight: RowFunction | None = None,
        empty: ArrayLike | None = None,
        smooth_in: str | None = None,
    ) -> jax.Array:
        """The mean of `f(other)` within this row's cell of `by`, over subjects with `where(other)`.

        `weight(other)` multiplies the subjects' own weights. Where there is nobody to average the result
        is `empty`; without it the result is NaN, and a fit that uses it fails.

        `smooth_in` names a column if `f` depends on `other` only as a smooth function of that column. A sum
        over pairs is then interpolated, in O(n); the result is kept only if the exact sum confirms it.
        """
        values, weights, cells = self._gather(f, by, where, weight, smooth_in)
        total = cells.sum(weights)
        means = cells.sum(_weighted(values, weights)) / by_row(jnp.where(total != 0, total, 1.0), values)
        return _or_empty(cells.own(total) != 0, cells.own(means), empty)

    def log_mean_exp(
        self,
        f: RowFunction,
        by: Names = None,
        where: RowFunction | None = None,
        *,
        weight: RowFunction | None = None,
        empty: ArrayLike | None = None,
        smooth_in: str | None = None,
    ) -> jax.Array:
        """`log(mean(exp(f)))` without overflow. The arguments are those of `mean`."""
        values, weights, cells = self._gather(f, by, where, weight, smooth_in)
        present = by_row(weights != 0, values)
        peak = cells.max(jnp.where(present, jax.lax.stop_gradient(values), -jnp.inf))
        peak = jnp.where(jnp.isfinite(peak), peak, 0.0)
        scaled = jnp.exp(jnp.where(present, values - cells.spread(peak), 0.0)) * by_row(weights, values)
        total = cells.sum(weights)
        occupied = by_row(total != 0, values)
        ratio = jnp.where(occupied, cells.sum(scaled), 1.0) / jnp.where(occupied, by_row(total, values), 1.0)
        return _or_empty(cells.own(total) != 0, cells.own(peak + jnp.log(ratio)), empty)

    def is_empty(self, by: Names = None, where: RowFunction | None = None) -> jax.Array:
        """Whether this row's cell of `by` has no subject with `where(other)`."""
        return self._total(lambda other: 1.0, by, where) == 0

    def total(self, f: RowFunction, by: Names = None, where: RowFunction | None = None) -> jax.Array:
        """The weighted sum of `f(other)`, which is 0 for an empty cell. The arguments are those of `mean`.

        Its variance is that of a sample with a fixed number of subjects, or of clusters.
        """
        self._row._scope.uses_total = True
        return self._total(f, by, where)

    def _total(self, f: RowFunction, by: Names, where: RowFunction | None) -> jax.Array:
        values, weights, cells = self._gather(f, by, where, None, None)
        return cells.own(cells.sum(_weighted(values, weights)))

    def _gather(
        self,
        f: RowFunction,
        by: Names,
        where: RowFunction | None,
        weight: RowFunction | None,
        smooth_in: str | None,
    ) -> tuple[jax.Array, jax.Array, _Groups]:
        if not all(callable(given) for given in (f, where or f, weight or f)):
            raise DataError(
                "sample.mean takes functions of a subject, as in sample.mean(lambda other: other['x'])."
            )

        def describe(other: Row) -> Term:
            share = jnp.asarray(weight(other) if weight else 1.0, float)
            if where:
                share = jnp.where(jnp.asarray(where(other)) != 0, share, 0.0)
            if share.shape:
                raise DataError(
                    f"where= and weight= must give one value for a subject, not shape {share.shape}."
                )
            return Term(jnp.asarray(f(other), float), share)

        sources = self._row._scope.sources(by)
        cell = Read("cell", sources) if sources else None
        smooth = Read("value", self._row._scope.sources(smooth_in)) if smooth_in and not cell else None
        (values, shares), weights, codes, count = self._population.evaluate(describe, cell, smooth)
        own = self._row._fetch(cell) if cell else None
        return values, weights * jnp.where(weights != 0, shares, 0.0), _Groups(codes, count, own)


@dataclass(frozen=True)
class _Groups:
    """Reductions by cell. Without `codes`, everybody is in one cell."""

    codes: jax.Array | None
    count: int
    own_code: jax.Array | None

    def sum(self, values: jax.Array) -> jax.Array:
        if self.codes is None:
            return values.sum(axis=0, keepdims=True)
        if self.count <= _FEW_CELLS:
            return jnp.tensordot(self._indicators(self.codes), values, (0, 0))
        with unchecked():
            return jax.ops.segment_sum(values, self.codes, self.count)

    def max(self, values: jax.Array) -> jax.Array:
        if self.codes is None:
            return values.max(axis=0, keepdims=True)
        if self.count <= _FEW_CELLS:
            return jnp.stack(
                [
                    jnp.where(by_row(self.codes == cell, values), values, -jnp.inf).max(axis=0)
                    for cell in range(self.count)
                ]
            )
        with unchecked():
            return jax.ops.segment_max(values, self.codes, self.count)

    def spread(self, by_cell: jax.Array) -> jax.Array:
        with unchecked():
            return by_cell if self.codes is None else by_cell[self.codes]

    def own(self, by_cell: jax.Array) -> jax.Array:
        if self.own_code is None:
            return by_cell[0]
        if self.count <= _FEW_CELLS:
            return jnp.tensordot(self._indicators(self.own_code), by_cell, 1)
        with unchecked():
            return by_cell[self.own_code]

    def _indicators(self, codes: jax.Array) -> jax.Array:
        return 1.0 * (codes[..., None] == jnp.arange(self.count))


def _weighted(values: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.where(by_row(weights != 0, values), values, 0.0) * by_row(weights, values)


def _or_empty(occupied: jax.Array, value: jax.Array, empty: ArrayLike | None) -> jax.Array:
    return jnp.where(occupied, value, jnp.nan if empty is None else empty)
