"""The sample around one subject: averages, whose sampling error enters the variance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from eqsolve._data.reads import SUBJECTS, Read
from eqsolve._data.sampling import subjects_in
from eqsolve._equations.groups import Cells, RiskSets
from eqsolve._equations.row import Lens, Names, Row, RowFunction
from eqsolve._errors import DataError
from eqsolve._jax.arrays import by_row
from eqsolve._jax.handles import passes_through_jit

_LOST_PRECISION = (
    "A sum over a risk set has lost its precision, because both earlier and later rows have far larger "
    "terms. Subtract from each covariate its trend in time, which cancels from a partial likelihood."
)


class Term(NamedTuple):
    """One subject's part in an average: its value, what becomes of its weight, and its codes."""

    value: jax.Array
    share: jax.Array
    codes: tuple[jax.Array, ...]


class Terms(NamedTuple):
    """The same for every subject, with their own weights and the number of groups of each read."""

    each: Term
    weights: jax.Array
    sizes: Mapping[Read, int]


class Population(Protocol):
    """All the subjects, as `Sample` sees them. Unless it `merges`, each keeps its own weight."""

    def evaluate(self, function: Callable[[Row], Term], smooth: Read | None, merges: bool) -> Terms: ...


class _Others(NamedTuple):
    """The arguments that say who is averaged over."""

    by: Names
    where: RowFunction | None
    at_risk: Names = None
    tied_in: str | None = None


class _Gathered(NamedTuple):
    values: jax.Array
    weights: jax.Array
    groups: Cells | RiskSets


@passes_through_jit
class Sample:
    """Averages over the data. Variances, influence functions and resampling all allow for them.

    An average costs O(n) in all. If its functions use this subject's `row`, it is a sum over pairs,
    taken in blocks, with subjects that look alike to those functions merged.
    """

    def __init__(self, population: Population, row: Row, shares: tuple[RowFunction, ...] = ()) -> None:
        self._population, self._row, self._shares = population, row, shares

    def at(self, other: Row) -> Sample:
        """The sample as seen from `other`: inside an average, `by=` then means that subject's cell."""
        return Sample(self._population, other, self._shares)

    def mean(
        self,
        f: RowFunction,
        by: Names = None,
        where: RowFunction | None = None,
        *,
        weight: RowFunction | None = None,
        empty: ArrayLike | None = None,
        smooth_in: str | None = None,
        at_risk: Names = None,
        tied_in: str | None = None,
    ) -> jax.Array:
        """The mean of `f(other)` within this row's cell of `by`, over subjects with `where(other)`.

        `weight(other)` multiplies the subjects' own weights. Where there is nobody to average the result
        is `empty`; without it the result is NaN, and a fit that uses it fails.

        `at_risk="time"` keeps the subjects whose time is at least this row's, and `("entry", "time")` those
        of them who entered before it. `tied_in="time"` keeps those with the same time. Both cost O(n).

        `smooth_in` names a column if `f` depends on `other` only as a smooth function of that column. A sum
        over pairs is then interpolated, in O(n); the result is kept only if the exact sum confirms it.
        """
        values, weights, cells = self._gather(f, _Others(by, where, at_risk, tied_in), weight, smooth_in)
        total = cells.sum(weights)
        means = cells.sum(_weighted(values, weights)) / by_row(jnp.where(_nonzero(total), total, 1.0), values)
        return _or_empty(_nonzero(cells.own(total)), cells.own(means), empty)

    def log_mean_exp(
        self,
        f: RowFunction,
        by: Names = None,
        where: RowFunction | None = None,
        *,
        weight: RowFunction | None = None,
        empty: ArrayLike | None = None,
        smooth_in: str | None = None,
        at_risk: Names = None,
        tied_in: str | None = None,
    ) -> jax.Array:
        """`log(mean(exp(f)))` without overflow. The arguments are those of `mean`."""
        values, weights, cells = self._gather(f, _Others(by, where, at_risk, tied_in), weight, smooth_in)
        present = by_row(_nonzero(weights), values)
        origin = None
        if self._row._state.has_basis or at_risk:
            # In raw units the slopes share a huge part, which would be squared before it cancels.
            is_first = by_row(jnp.arange(len(weights)) == jnp.argmax(_nonzero(weights)), values)
            origin = jnp.where(is_first & present, values, 0.0).sum(axis=0)
            values = values - origin
        peak = cells.max(jnp.where(present, jax.lax.stop_gradient(values), -jnp.inf))
        peak = jnp.where(jnp.isfinite(peak), peak, 0.0)
        scaled = jnp.exp(jnp.where(present, values - cells.spread(peak), 0.0)) * by_row(weights, values)
        total = cells.sum(weights)
        occupied = by_row(_nonzero(total), values)
        ratio = jnp.where(occupied, cells.sum(scaled), 1.0) / jnp.where(occupied, by_row(total, values), 1.0)
        logs = cells.own(cells.for_sums(peak) + jnp.log(ratio))
        return _or_empty(_nonzero(cells.own(total)), logs if origin is None else logs + origin, empty)

    def is_empty(
        self,
        by: Names = None,
        where: RowFunction | None = None,
        *,
        at_risk: Names = None,
        tied_in: str | None = None,
    ) -> jax.Array:
        """Whether there is nobody to average over. The arguments are those of `mean`."""
        return self._total(lambda other: 1.0, _Others(by, where, at_risk, tied_in)) == 0

    def total(
        self,
        f: RowFunction,
        by: Names = None,
        where: RowFunction | None = None,
        *,
        at_risk: Names = None,
        tied_in: str | None = None,
    ) -> jax.Array:
        """The weighted sum of `f(other)`, which is 0 for an empty cell. The arguments are those of `mean`.

        Its variance is that of a sample with a fixed number of subjects, or of clusters.
        """
        self._row._state.uses_total = True
        return self._total(f, _Others(by, where, at_risk, tied_in))

    def count(
        self,
        by: Names = None,
        where: RowFunction | None = None,
        *,
        at_risk: Names = None,
        tied_in: str | None = None,
    ) -> jax.Array:
        """The number of subjects whose weight is not 0, however large. The arguments are those of `mean`.

        A resample counts again, but the sandwich takes it as fixed. So use it only for a correction that
        vanishes in large samples, such as one for ties, and otherwise use `total`.
        """
        others = _Others(by, where, at_risk, tied_in)
        _, counts, cells = self._gather(lambda other: 1.0, others, None, None, counting=True)
        return cells.own(cells.sum(counts))

    def _total(self, f: RowFunction, others: _Others) -> jax.Array:
        values, weights, cells = self._gather(f, others, None, None)
        return cells.own(cells.sum(_weighted(values, weights)))

    def _gather(
        self,
        f: RowFunction,
        others: _Others,
        weight: RowFunction | None,
        smooth_in: str | None,
        *,
        counting: bool = False,
    ) -> _Gathered:
        where, lens = others.where, Lens(*self._row._lens[:2])
        if not all(callable(given) for given in (f, where or f, weight or f)):
            raise DataError(
                "sample.mean takes functions of a subject, as in sample.mean(lambda other: other['x'])."
            )
        reads = _groupings(others, lens)

        def describe(subject: Row) -> Term:
            other = subject._with(_lens=lens)
            share = jnp.asarray(weight(other) if weight else 1.0, float)
            if where:
                share = jnp.where(jnp.asarray(where(other)) != 0, share, 0.0)
            if share.shape:
                raise DataError(
                    f"where= and weight= must give one value for a subject, not shape {share.shape}."
                )
            for outer in self._shares:
                share = jnp.where(_nonzero(factor := jnp.asarray(outer(subject))), share, 0.0) * factor
            value = other._code(SUBJECTS) if counting else jnp.asarray(f(other), float)
            return Term(value, share, tuple(map(other._code, reads)))

        smooth = Read("value", lens.sources(smooth_in)) if smooth_in and not reads else None
        (values, shares, codes), weights, sizes = self._population.evaluate(describe, smooth, not counting)
        # XLA scatters a batch five times as fast if each replicate has its own copy of the time codes.
        zero = (jax.lax.stop_gradient(weights[0]) < 0).astype(jnp.int32)
        if counting:
            weights = subjects_in(jax.lax.stop_gradient(weights), values, jnp) * _nonzero(shares)
        else:
            weights = weights * jnp.where(weights != 0, shares, 0.0)

        def copied(read: Read, codes: jax.Array) -> jax.Array:
            return codes if read.kind == "cell" else codes + zero

        found = {
            read.kind: Cells(copied(read, each), sizes.get(read, 1), copied(read, self._row._code(read)))
            for read, each in zip(reads, codes, strict=True)
        }
        cells = found.get("cell", Cells(None, 1, None))
        if others.at_risk is None:
            return _Gathered(values, weights, found.get("exit", cells))
        entries = found["entry"].codes if "entry" in found else None
        require = partial(self._row._insist, message=_LOST_PRECISION)
        return _Gathered(values, weights, RiskSets(cells, found["exit"], entries, weights, require))


def _groupings(others: _Others, lens: Lens) -> list[Read]:
    cells, times = lens.sources(others.by), lens.sources(others.at_risk) + lens.sources(others.tied_in)
    if len(times) > (1 if others.tied_in else 2) or (others.at_risk is not None and not times):
        raise DataError(
            'Give at_risk="time", at_risk=("entry", "time") or tied_in="time", and only one of them.'
        )
    reads = [Read("cell", cells)] if cells else []
    if times:
        reads.append(Read("exit", (times[-1], *cells)))
    if len(times) == 2:
        reads.append(Read("entry", (*times, *cells)))
    return reads


def _nonzero(weights: jax.Array) -> jax.Array:
    """An estimated weight is 0 whatever the parameters are, so this is no jump."""
    return jax.lax.stop_gradient(weights) != 0


def _weighted(values: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.where(by_row(_nonzero(weights), values), values, 0.0) * by_row(weights, values)


def _or_empty(occupied: jax.Array, value: jax.Array, empty: ArrayLike | None) -> jax.Array:
    return jnp.where(occupied, value, jnp.nan if empty is None else empty)
