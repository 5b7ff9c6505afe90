"""What a resample is made of, and how the number of times that each unit is drawn weights the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from eqsolve._data.frame import first_of_each, group_codes
from eqsolve._data.padding import bucket, filled
from eqsolve._errors import DataError
from eqsolve._jax.arrays import sum_by
from eqsolve._types import Array, ArrayT


class Membership(NamedTuple):
    """So many `subjects` of `unit` are in `row` of the table."""

    unit: Array
    row: Array
    subjects: Array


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


class Weighting(NamedTuple):
    """The rows' sampling weights, if any, and their `Units.membership`. It serves NumPy and JAX alike."""

    of_rows: Array | None
    membership: Membership | None

    def bucketed(self) -> Weighting:
        """For tables and draws that are padded to their buckets."""
        of_rows, membership = jax.tree.map(lambda each: filled(each, bucket(len(each)), 0), tuple(self))
        return Weighting(of_rows, membership)

    def row_weights(self, drawn: ArrayT, rows: int) -> ArrayT:
        """The weight of each row of the table in one resample."""
        counts = drawn.astype(float)
        if (membership := self.membership) is not None:
            counts = sum_by(counts[membership.unit] * membership.subjects, membership.row, rows)
        return counts if self.of_rows is None else counts * self.of_rows

    def unit_totals(self, values: ArrayT, units: int) -> ArrayT:
        """The values of each row's subjects, weighted and added up within one copy of each unit."""
        values = values if self.of_rows is None else values * self.of_rows[:, None]
        if (membership := self.membership) is None:
            return values
        return sum_by(values[membership.row] * membership.subjects[:, None], membership.unit, units)
