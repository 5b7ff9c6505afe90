"""How the rows were sampled: counts, sampling weights, and clusters or a survey's design."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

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
from eqsolve._jax.arrays import by_row, namespace, sum_by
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
    those that the user gave, if any. In a batch the arrays are traced, so `most_clusters` bounds each way's
    codes. If rows were left out or split, `periods` has the position of each among the `most_periods` given.
    """

    counts: np.ndarray
    weights: np.ndarray
    clusters: tuple[np.ndarray, ...] = ()
    weighted: bool = False
    heads: np.ndarray | None = None
    design: SurveyDesign | None = None
    stated: tuple[np.ndarray, ...] | None = None
    most_clusters: tuple[int, ...] = ()
    periods: np.ndarray | None = None
    most_periods: int = 0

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
        if freq_weights is not None and are_fractional(counts := made_whole(counts)).any():
            raise DataError(
                f"freq_weights are row counts, but they are not whole numbers in "
                f"{describe_rows(data.index, are_fractional(counts))}. Pass sampling weights as weights= "
                "instead."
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
                values,
                data,
                "has several weights. Give all its records the same one or, for GEE, name them in "
                "record_weights=",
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
        """The cluster codes of the first way of clustering, or of a survey's first stage."""
        return self.design.clusters if self.design else next(iter(self.clusters), None)

    def clusterings(self) -> list[Clustering]:
        """The clusterings whose signed covariances add up to the sample's.

        With two ways, the third is their overlap.
        """
        counts = self.most_clusters or [int(codes.max()) + 1 for codes in self.clusters]
        ways = [Clustering(codes, count) for codes, count in zip(self.clusters, counts, strict=True)]
        if len(ways) < 2:
            return ways or [Clustering(None)]
        pairs, xp = self.clusters[0].astype(int) * counts[1] + self.clusters[1], namespace(self.counts)
        if counts[0] * counts[1] <= 8 * len(pairs):
            return [*ways, Clustering(pairs, counts[0] * counts[1], -1)]
        return [*ways, Clustering(xp.searchsorted(xp.sort(pairs), pairs), len(pairs), -1)]

    def unit_sums(self, values: Any, way: Clustering | None = None) -> UnitSums[Any]:
        """Weighted sums for each independent unit, whose squares add up to the variance of the total.

        `values` are those of one subject of each row. By default the units are those of the first way of
        clustering, or of the survey.
        """
        codes, count, _ = way or self.clusterings()[0]
        if codes is None and not self.design:
            return UnitSums(values * by_row(self.weights, values), self.counts)
        totals = values * by_row(self.counts * self.weights, values)
        if self.design and codes is None:
            return UnitSums(*self.design.deviations(totals))
        return UnitSums(sum_by(totals, codes, count), 1.0 * (sum_by(self.counts, codes, count) > 0))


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
    """Codes below `size`, or None if the subjects themselves are the independent units."""

    codes: Any
    size: int = 0
    sign: int = 1


class UnitSums(NamedTuple, Generic[ArrayT]):
    """Weighted values for each distinct independent unit, and how many such units there are."""

    sums: ArrayT
    counts: ArrayT

    @property
    def squares(self) -> ArrayT:
        return (self.sums.T * self.counts) @ self.sums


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
    values = aligned(data, argument, role)
    raise_if_gaps(gaps_in(values), data.index, argument if isinstance(argument, str) else role, role)
    return values


def aligned(data: Data, argument: PerRow, role: str) -> Values:
    """The same, with any gaps."""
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


def are_invalid(weights: ArrayT) -> ArrayT:
    return (weights < 0) | (weights == np.inf)


def are_fractional(counts: ArrayT) -> ArrayT:
    return counts % 1 != 0


def read_weights(data: Data, argument: PerRow | None, role: str) -> np.ndarray:
    if argument is None:
        return np.ones(len(data))
    numbers = numbers_in(per_row(data, argument, role), role, data.index)
    name = f"{role}={argument!r}" if isinstance(argument, str) else role
    if numbers is None:
        raise DataError(f"{name} must hold numbers, not labels. Convert the column, or name another.")
    if (invalid := are_invalid(numbers)).any():
        raise DataError(
            f"{name} is negative or infinite in {describe_rows(data.index, invalid)}. Correct those weights; "
            "a weight of 0 leaves a row out."
        )
    return numbers.astype(float)
