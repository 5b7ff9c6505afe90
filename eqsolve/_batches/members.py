"""The data sets of `fit_each`: one frame's groups of rows, or its columns in turn, or both."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from eqsolve._batches.data_sets import DataSets, Generated, pooled
from eqsolve._data.frame import Data, gaps_in, is_numeric, rows_of, without_index
from eqsolve._data.sampling import aligned, per_row
from eqsolve._errors import DataError, unknown
from eqsolve._types import Groups, Values


class Members(DataSets):
    """The data sets, numbered in the order of their `keys`. `sizes` has their numbers of rows.

    Each has the columns `shared`, and its own choice of the others. Rows with no group are left out if it
    `drops` gaps.
    """

    def __init__(
        self, data: Data, by: Groups | None, columns: Mapping[str, Any] | None, *, drops: bool
    ) -> None:
        if by is None and not columns:
            raise DataError("Say what to fit apart: the groups of by='site', or columns={'y': names}.")
        self.whole, self._choices = data, _checked_choices(data, columns or {})
        self._groups: list[np.ndarray] | None = None
        keys = pd.DataFrame(self._choices)
        self._turns = len(keys) or 1
        if by is not None:
            self._groups, groups = _grouped(data, by, drops)
            keys = groups.merge(keys, how="cross") if self._choices else groups
        self.keys = pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0])
        self.sizes = np.repeat(list(map(len, self._groups)) if self._groups else [len(data)], self._turns)
        self.share(everything=False)

    def share(self, *, everything: bool) -> None:
        """The columns that take turns are left out of each other's data sets, unless a formula needs one."""
        unshared = {*self._choices, *(() if everything else chain(*self._choices.values()))}
        columns, names = self.whole.columns, [name for name in self.whole.names if name not in unshared]
        shared = (
            columns.loc[:, ~columns.columns.isin(unshared)]
            if isinstance(columns, pd.DataFrame)
            else {name: columns[name] for name in names}
        )
        self.shared = Data(shared, self.whole.index)
        self.constant = self.shared if self._groups is None else None

    def rows(self, number: int) -> np.ndarray | None:
        return None if self._groups is None else self._groups[number // self._turns]

    def own_columns(self, number: int) -> dict[str, Values]:
        return {name: self.whole[choices[number % self._turns]] for name, choices in self._choices.items()}

    def data(self, number: int, *, all_rows: bool = False) -> Data:
        rows, own = None if all_rows else self.rows(number), self.own_columns(number)
        if rows is None:
            return self.shared.with_columns(own)
        return self._taken(rows).with_columns(
            {name: without_index(rows_of(each, rows)) for name, each in own.items()}
        )

    def _taken(self, rows: np.ndarray) -> Data:
        """A data set of its own, in which a lag cannot see the other groups' rows."""
        taken = self.shared.take(rows)
        return Data(taken.columns, taken.index)

    def draw(self, numbers: np.ndarray) -> np.ndarray:
        return numbers

    def split(self, drawn: np.ndarray, item: int) -> Generated:
        columns: Any = self.data(drawn[item]).columns
        return dict(columns.items())

    def stacked(self, drawn: np.ndarray) -> Generated | None:
        if self._groups is not None:
            return None
        own = list(map(self.own_columns, drawn))
        if not all(
            is_numeric(each) and each.shape == own[0][name].shape
            for part in own
            for name, each in part.items()
        ):
            return None
        return {name: np.array([np.asarray(part[name]) for part in own], float) for name in self._choices}

    def pooled(self, drawn: np.ndarray, items: Sequence[int], unmasked: bool) -> Data:
        numbers = drawn[list(items)]
        rows = [np.arange(len(self.shared)) if (each := self.rows(at)) is None else each for at in numbers]
        data = self._taken(np.concatenate(rows))
        if self._choices:
            pairs = zip(map(self.own_columns, numbers), rows, strict=True)
            own = pooled([{name: rows_of(each, at) for name, each in part.items()} for part, at in pairs])
            data = data.with_columns({name: without_index(own[name]) for name in self._choices})
        data.pooled = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        return data


def _checked_choices(data: Data, columns: Mapping[str, Any]) -> dict[str, list[Hashable]]:
    if not isinstance(columns, Mapping) or any(isinstance(each, str) for each in columns.values()):
        raise DataError(
            "columns= takes a dict with a list of names, as in columns={'y': ['first', 'second']}."
        )
    choices, known = {name: list(each) for name, each in columns.items()}, set(data.names)
    for name in (name for each in choices.values() for name in each if name not in known):
        raise unknown("column", name, data.names)
    counts = set(map(len, choices.values()))
    if choices and (counts != {len(set(zip(*choices.values(), strict=False)))} or counts == {0}):
        raise DataError(
            "The lists of columns= must be equally long, and not empty, and no fit may come twice."
        )
    return choices


def _grouped(data: Data, by: Groups, drops: bool) -> tuple[list[np.ndarray], pd.DataFrame]:
    """The positions of each group's rows, and its values of `by`, in sorted order."""
    ways = list(by) if isinstance(by, list | tuple) and all(isinstance(each, str) for each in by) else [by]
    read, values = aligned if drops else per_row, {}
    for way in ways:
        name = way if isinstance(way, str) else getattr(way, "name", None) or "group"
        values[name] = without_index(read(data, way, "the group of by="))
    frame = pd.DataFrame(values)
    frame = frame[~np.any([gaps_in(frame[name]) for name in frame], axis=0)]
    if frame.empty:
        raise DataError("by= has no group: it names no column, or every row has a gap there. Name another.")
    codes = frame.groupby(list(frame), observed=True).ngroup().to_numpy()
    order, starts = np.argsort(codes, kind="stable"), np.cumsum([0, *np.bincount(codes)[:-1]])
    return np.split(frame.index.to_numpy()[order], starts[1:]), frame.iloc[order[starts]]
