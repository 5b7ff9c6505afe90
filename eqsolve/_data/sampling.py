"""How the rows were sampled: counts, sampling weights, and clusters or a survey's design."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TYPE_CHECKING, Generic, NamedTuple

import numpy as np
import pandas as pd

from eqsolve._data.frame import (
    Data,
    describe_rows,
    first_of_each,
    gaps_in,
    group_codes,
    made_whole,
    numbers_in,
    raise_if_gaps,
)
from eqsolve._errors import DataError
from eqsolve._jax.arrays import by_row, sum_by
from eqsolve._types import Array, ArrayT, Groups, PerRow, Values

if TYPE_CHECKING:
    from eqsolve._data.survey_design import SurveyDesign

# In the `attrs` of what `Bootstrap.weights` returns, so that it can always be passed as `freq_weights`.
RESCALED = "rescaled resample"
SPLIT_UNIT = "is split across clusters. Use clusters that hold whole units"
_SPLIT_BY_SURVEY = (
    "has records in several of the survey's strata or clusters, or with different replicate weights. Give "
    "all its records the same ones"
)


@dataclass(frozen=True)
class Sampling:
    """Per-row counts and sampling weights, and cluster codes for none, one or two ways of clustering.

    If the rows are records of units, `heads` has the row of each one's first, which alone has a count.
    A survey's `design` takes the place of the clusters. If matched sets were made the clusters, `stated` has
    those that the user gave, if any.
    """

    counts: np.ndarray
    weights: np.ndarray
    clusters: tuple[np.ndarray, ...] = ()
    weighted: bool = False
    heads: np.ndarray | None = None
    design: SurveyDesign | None = None
    stated: tuple[np.ndarray, ...] | None = None

    @classmethod
    def read(
        cls, data: Data, weights: PerRow | None, freq_weights: PerRow | None, ways: Sequence[PerRow]
    ) -> Sampling:
        counts = read_weights(data, freq_weights, "freq_weights")
        scales, weighted = read_weights(data, weights, "weights"), weights is not None
        if getattr(freq_weights, "attrs", {}).get(RESCALED):
            # The counts of a rescaled resample are whole numbers times a factor, which is a sampling weight.
            whole = np.where(counts > 0, counts.round().clip(1), 0.0)
            counts, scales, weighted = (
                whole,
                scales * np.divide(counts, whole, out=1 + 0 * whole, where=whole > 0),
                True,
            )
        if freq_weights is not None and ((counts := made_whole(counts)) % 1 != 0).any():
            raise DataError(
                f"freq_weights are row counts, but they are not whole numbers in "
                f"{describe_rows(data.index, counts % 1 != 0)}. Pass sampling weights as weights= instead."
            )
        clusters = tuple(read_groups(data, way, "the cluster") for way in ways)
        return cls(counts, scales, clusters, weighted)

    def under(self, design: SurveyDesign) -> Sampling:
        return replace(self, weights=self.weights * design.weights, weighted=True, design=design)

    def in_units(self, codes: np.ndarray, data: Data, name: Hashable) -> Sampling:
        heads = first_of_each(codes, int(codes.max()) + 1)[codes]
        result = replace(self, counts=self.counts * (heads == np.arange(len(heads))), heads=heads)
        for values in (self.weights, self.counts):
            result.require_same_in_unit(
                values, data, "has several weights. Give all its records the same one"
            )
        for values in self.clusters:
            result.require_same_in_unit(values, data, SPLIT_UNIT, name)
        for values in self.design.labels() if self.design else ():
            result.require_same_in_unit(values, data, _SPLIT_BY_SURVEY, name)
        return result

    def require_same_in_unit(self, values: np.ndarray, data: Data, fault: str, name: Hashable = None) -> None:
        if self.heads is not None and (differs := values != values[self.heads]).any():
            row = int(np.argmax(differs))
            unit = f"of row {data.index[row]}" if name is None else f"{name}={np.asarray(data[name])[row]}"
            raise DataError(f"The unit {unit} {fault}.")

    @property
    def stated_clusters(self) -> tuple[np.ndarray, ...]:
        return self.clusters if self.stated is None else self.stated

    @property
    def record_counts(self) -> np.ndarray:
        return self.for_every_record(self.counts)

    def for_every_record(self, values: np.ndarray) -> np.ndarray:
        return values if self.heads is None else values[self.heads]

    @property
    def primary_clusters(self) -> np.ndarray | None:
        """Those of the first way of clustering, or of a survey's first stage."""
        return self.design.clusters if self.design else next(iter(self.clusters), None)

    def clusterings(self) -> list[Clustering]:
        """Those whose covariances add up to the sample's. Two ways count their overlap twice."""
        if len(self.clusters) == 2:
            return [
                *(Clustering(codes, 1) for codes in self.clusters),
                Clustering(group_codes(self.clusters)[0], -1),
            ]
        return [Clustering(next(iter(self.clusters), None), 1)]

    def unit_sums(self, values: np.ndarray, clusters: np.ndarray | None) -> UnitSums[np.ndarray]:
        """Their squares are the variance of the weighted total. Without `clusters`, a survey decides them."""
        if self.design and clusters is None:
            return UnitSums(*self.design.deviations(values * by_row(self.counts * self.weights, values)))
        return unit_sums(
            values, self.counts, self.weights, clusters, 0 if clusters is None else clusters.max() + 1
        )


def counting_rule(weights: ArrayT, xp: ModuleType = np) -> ArrayT:
    """For `subjects_in`, when each subject has these sampling weights."""
    return xp.stack([1 / weights, xp.zeros(len(weights))], axis=1)


def subjects_in(weights: ArrayT, rule: Array, xp: ModuleType = np) -> ArrayT:
    """The number of subjects behind each row's weight.

    `rule` has the number for each unit of weight, and then a fixed number to use instead, or 0.
    """
    counts = xp.where(rule[:, 1] > 0, rule[:, 1], xp.maximum(xp.floor(weights * rule[:, 0] + 0.5), 1.0))
    return xp.where(weights != 0, counts, 0.0)


class Clustering(NamedTuple):
    """`codes` is None if the subjects themselves are the independent units."""

    codes: np.ndarray | None
    sign: int


class UnitSums(NamedTuple, Generic[ArrayT]):
    """Weighted values for each distinct independent unit, and how many such units there are."""

    sums: ArrayT
    counts: ArrayT

    @property
    def squares(self) -> ArrayT:
        return (self.sums.T * self.counts) @ self.sums


def unit_sums(
    values: ArrayT, counts: ArrayT, weights: ArrayT, clusters: ArrayT | None, groups: int
) -> UnitSums[ArrayT]:
    """`values` are those of one subject of each row. `groups` is the number of codes in `clusters`."""
    if clusters is None:
        return UnitSums(values * by_row(weights, values), counts)
    sums = sum_by(values * by_row(weights * counts, values), clusters, groups)
    return UnitSums(sums, 1.0 * (sum_by(counts, clusters, groups) > 0))


def cluster_ways(cluster: Groups | None, rows: int) -> list[PerRow]:
    """`cluster=` as a list with one column name or array for each way of clustering."""
    if cluster is None:
        return []
    ways = list(cluster) if isinstance(cluster, list | tuple) and len(cluster) != rows else [cluster]
    if len(ways) > 2:
        raise DataError(
            f"cluster= has {len(ways):,} entries for {rows:,} rows. Give one column name, one array with an "
            "entry for each row, or a list of two of those."
        )
    return ways


def per_row(data: Data, argument: PerRow, role: str) -> Values:
    """The gap-free column that an argument names or holds."""
    if isinstance(argument, str):
        values = data[argument]
    else:
        if isinstance(argument, pd.Series) and not argument.index.equals(data.index):
            argument = _align(argument, data.index, role)
        values = Data.copy_of({role: argument})[role] if np.ndim(argument) else np.asarray(argument)
    if values.shape != (len(data),):
        raise DataError(
            f"{role} has shape {values.shape}, but the data has {len(data):,} rows. Give a column name, or "
            "an array with one entry for each row."
        )
    raise_if_gaps(gaps_in(values), data.index, argument if isinstance(argument, str) else role, role)
    return values


def _align(series: pd.Series, index: pd.Index, role: str) -> pd.Series:
    if not (series.index.is_unique and index.isin(series.index).all()):
        raise DataError(
            f"The index of {role} does not match the data's. Put it in the data as a column, or pass "
            ".to_numpy() to match by position."
        )
    return series.loc[index]


def read_groups(data: Data, argument: PerRow, role: str) -> np.ndarray:
    """Codes from 0 for the groups that an argument names or holds."""
    return group_codes([per_row(data, argument, role)])[0]


def read_weights(data: Data, argument: PerRow | None, role: str) -> np.ndarray:
    if argument is None:
        return np.ones(len(data))
    numbers = numbers_in(per_row(data, argument, role), role, data.index)
    name = f"{role}={argument!r}" if isinstance(argument, str) else role
    if numbers is None:
        raise DataError(f"{name} must hold numbers, not labels. Convert the column, or name another.")
    invalid = (numbers < 0) | np.isinf(numbers)
    if invalid.any():
        raise DataError(
            f"{name} is negative or infinite in {describe_rows(data.index, invalid)}. Correct those weights; "
            "a weight of 0 leaves a row out."
        )
    return numbers.astype(float)
