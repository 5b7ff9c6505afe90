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
    """Averages over all the subjects, which an estimator's function gets if it has a third argument.

    Use it for anything that the equations estimate from the data by a plain mean, such as a stratum's
    response rate. Standard errors and resamples allow for it.

    An average takes time in proportion to n. But if the function that is averaged uses the present subject's
    `row` as well as `other`, it is a sum over pairs, which takes time in n × the number of distinct values.
    """

    def __init__(self, population: Population, row: Row, shares: tuple[RowFunction, ...] = ()) -> None:
        self._population, self._row, self._shares = population, row, shares

    def at(self, other: Row) -> Sample:
        """The sample from another subject's point of view, for an average inside an average.

        `by=` and `at_risk=` always refer to the subject whose equation is being computed, even inside a
        function of `other`. To get the mean of the cell that `other` is in, call
        `sample.at(other).mean(...)`.

        Args:
            other: The row that the outer average passed to its function.

        Returns:
            A `Sample`.

        >>> import eqsolve as eq
        >>> def within(theta, row, sample):
        ...     def square(other):
        ...         return (other["y"] - sample.at(other).mean(lambda each: each["y"], by="g")) ** 2
        ...     return sample.mean(square) - theta["variance"]
        >>> data = {"g": [0, 0, 1, 1], "y": [0.0, 2.0, 10.0, 16.0]}
        >>> eq.Equations(within, {"variance": 1.0}).fit(data).params.round(6).to_dict()
        {'variance': 5.0}
        """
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
        """The weighted mean of a function over the subjects, or over some of them.

        It divides by the weight of those who are averaged. So the mean over a risk set divides by those at
        risk, and not by n. For a sum, use `total`.

        Args:
            f: A function of another subject's row, such as `lambda other: other["y"]`.
            by: A column, or several. Only subjects with the same values as the present one are averaged.
            where: A function of the other's row that says whether to include it.
            weight: A function of the other's row, which multiplies its own weight.
            empty: The result where there is nobody to average. Without it, a fit that uses such a mean fails.
            at_risk: A column of times, to keep the subjects whose time is at least the present one's. With
                ("entry", "time"), they must also have entered before it.
            tied_in: A column of times, to keep the subjects with the same time.
            smooth_in: For a sum over pairs in which `f` depends on `other` only through a smooth function of
                this column. The sum is then interpolated, which is much quicker, and checked against the
                exact one.

        Returns:
            An array of the shape that `f` returns.

        Raises:
            DataError: If a column is unknown, or one in `by` has gaps.

        >>> import eqsolve as eq
        >>> def within(theta, row, sample):
        ...     return (row["y"] - sample.mean(lambda other: other["y"], by="g")) ** 2 - theta["variance"]
        >>> data = {"g": [0, 0, 1, 1], "y": [0.0, 2.0, 10.0, 16.0]}
        >>> eq.Equations(within, {"variance": 1.0}).fit(data).params.round(6).to_dict()
        {'variance': 5.0}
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
        """The logarithm of the mean of exp(f), computed without overflow.

        Args:
            f, by, where, weight, empty, smooth_in, at_risk, tied_in: As for `mean`.

        Returns:
            An array of the shape that `f` returns.

        >>> import eqsolve as eq
        >>> def cox(theta, row, sample):
        ...     at_risk = sample.log_mean_exp(lambda other: theta * other["x"], at_risk="time")
        ...     return row["dead"] * (theta * row["x"] - at_risk)
        >>> data = {"time": range(60), "dead": [1, 1, 0] * 20, "x": [1, 0] * 20 + [0, 0, 0, 1] * 5}
        >>> eq.Likelihood(cox, 0.0, partial=True).fit(data).params.round(2).tolist()
        [0.25]
        """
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
        """Whether there is nobody to average over.

        Args:
            by, where, at_risk, tied_in: As for `mean`.

        Returns:
            True or False, as an array.

        >>> import eqsolve as eq
        >>> def uncontrolled(theta, row, sample):
        ...     return sample.is_empty("g", lambda other: other["treated"] == 0) - theta["share"]
        >>> data = {"g": [0, 0, 1, 1], "treated": [0, 1, 1, 1]}
        >>> eq.Equations(uncontrolled, {"share": 0.0}).fit(data).params.round(6).to_dict()
        {'share': 0.5}
        """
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
        """The weighted sum of a function over the subjects, or over some of them.

        Its variance is that of a sample with a fixed number of subjects, or of clusters.

        Args:
            f, by, where, at_risk, tied_in: As for `mean`.

        Returns:
            An array of the shape that `f` returns, which is 0 if there is nobody to add up.

        >>> import eqsolve as eq
        >>> def relapses(theta, row, sample):
        ...     return sample.total(lambda other: other["relapse"]) - theta
        >>> eq.Equations(relapses, 0.0).fit(eq.datasets.wilms()).params.round().tolist()
        [571.0]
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
        """The number of subjects whose weight is not 0, however large it is.

        A resample counts again, but the sandwich takes the count as fixed. So use it only for a correction
        that vanishes in large samples, such as one for ties. Otherwise use `total`.

        Args:
            by, where, at_risk, tied_in: As for `mean`.

        Returns:
            The count, as an array.

        >>> import eqsolve as eq
        >>> def unbiased(theta, row, sample):
        ...     square = (row["y"] - sample.mean(lambda other: other["y"])) ** 2
        ...     return square * sample.count() / (sample.count() - 1) - theta["variance"]
        >>> eq.Equations(unbiased, {"variance": 1.0}).fit({"y": [1.0, 2.0, 6.0]}).params.round(6).to_dict()
        {'variance': 7.0}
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
                "A mean or a total takes functions of a subject, as in sample.mean(lambda other: other['x'])."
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
