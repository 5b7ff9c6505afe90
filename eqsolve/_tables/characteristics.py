"""The result of `table_one`, and how a paper prints it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from eqsolve._errors import check_count
from eqsolve._report.export import export_table
from eqsolve._report.numbers import column_format, p_value
from eqsolve._report.text import Summary
from eqsolve._results.pickling import Picklable

OVERALL = "Overall"
NUMERIC_SUMMARIES = ("mean", "sd", "median", "q1", "q3")


class TableOne(Picklable):
    """The result of `table_one`. `sizes` has each column's number of `subjects` and their total `weight`."""

    _STORED = ("sizes", "table()", "tidy()", "comparisons()")

    def __init__(
        self,
        numbers: pd.DataFrame,
        comparisons: pd.DataFrame,
        sizes: pd.DataFrame,
        by: str | None,
        is_weighted: bool,
        labels: Mapping[str, str],
    ) -> None:
        self._numbers, self._comparisons, self.sizes = numbers, comparisons, sizes
        self._by, self._is_weighted, self._labels = by, is_weighted, labels

    def tidy(self) -> pd.DataFrame:
        """The numbers, unrounded.

        Returns:
            A frame by variable, level and group. `count` and `missing` are numbers of subjects, without
            weights. A level has its `proportion`. A number has the level "", and a `mean`, `sd`, `median`,
            `q1` and `q3`.

        >>> import eqsolve as eq
        >>> "proportion" in eq.table_one(eq.datasets.wilms(), ["C(stage)"], by="relapse").tidy()
        True
        """
        return self._numbers.copy()

    def comparisons(self) -> pd.DataFrame:
        """How the groups differ in each variable.

        Returns:
            A frame by variable, with the standardised difference `smd` and a test's `statistic` and
            `p_value`.

        >>> import eqsolve as eq
        >>> eq.table_one(eq.datasets.wilms(), ["stage"], by="relapse").comparisons()["smd"].round(2).tolist()
        [0.48]
        """
        return self._comparisons.copy()

    def table(self, digits: int = 1) -> pd.DataFrame:
        """The table as a paper prints it.

        Args:
            digits: The decimals of the means, quartiles and percentages. Very small numbers get more.

        Returns:
            A frame of text, with a column for everybody and one for each group. `attrs["note"]` says what it
            has.

        >>> import eqsolve as eq
        >>> eq.table_one(eq.datasets.wilms(), ["stage"], by="relapse").table().iloc[0, 0]
        '4,028'
        """
        check_count("digits", digits, 0)
        rows = {("Subjects", ""): [f"{each:,}" for each in self.sizes["subjects"]]}
        if self._is_weighted:
            rows["Sum of weights", ""] = [f"{each:,.0f}" for each in self.sizes["weight"]]
        keys, cells = list(rows), list(rows.values())
        for name, own in self._numbers.groupby(level="variable", sort=False):
            for at, (level, texts) in enumerate(self._lines(name, own, digits)):
                keys.append((self._labels.get(name, name), level))
                if at == 0 and name in self._comparisons.index:
                    smd, _, pvalue = self._comparisons.loc[name]
                    texts += [
                        "" if np.isnan(smd) else f"{smd:.3f}",
                        "" if np.isnan(pvalue) else p_value(pvalue, 3),
                    ]
                cells.append(texts)
        groups = [
            self._labels.get(f"{self._by}={each}", f"{self._labels.get(str(self._by), self._by)} = {each}")
            for each in self.sizes.index[1:]
        ]
        columns = [OVERALL, *groups, *(["SMD", "p"] if len(self._comparisons) else [])]
        padded = [each + [""] * (len(columns) - len(each)) for each in cells]
        table = pd.DataFrame(padded, pd.MultiIndex.from_tuples(keys), columns)
        table.attrs["note"] = self._note()
        return table

    def _lines(self, name: str, own: pd.DataFrame, digits: int) -> Iterator[tuple[str, list[str]]]:
        by_level = dict(list(own.groupby(level="level", sort=False)))
        for level, each in by_level.items():
            if each["mean"].isna().all():
                texts = [
                    f"{n:,} ({share:.{digits}%})" if share == share else ""
                    for n, share in zip(each["count"], each["proportion"], strict=True)
                ]
                yield self._labels.get(f"{name}={level}", level), texts
                continue
            style = "," + column_format(each["sd"].to_numpy(), digits, 2, 1e12)
            shown = each[list(NUMERIC_SUMMARIES)].map(
                lambda x, style=style: format(x, style) if x == x else "–"
            )
            yield "Mean (SD)", (shown["mean"] + " (" + shown["sd"] + ")").tolist()
            yield (
                "Median (Q1, Q3)",
                (shown["median"] + " (" + shown["q1"] + ", " + shown["q3"] + ")").tolist(),
            )
        if each["missing"].any():
            yield "Missing", [f"{count:,}" for count in each["missing"]]

    def _note(self) -> str:
        note = "Percentages are of those with a value."
        if self._is_weighted:
            note += " Counts are unweighted, and all else is weighted."
        if len(self._comparisons):
            tests = (
                "design-based Wald and Rao–Scott"
                if self._is_weighted
                else "unequal-variance F and chi-squared"
            )
            note += f" SMD is the standardised mean difference. p is from {tests} tests."
        if (
            ungrouped := len(self.sizes) > 1
            and self.sizes["subjects"].iloc[0] - self.sizes["subjects"].iloc[1:].sum()
        ):
            note += f" {ungrouped:,} subjects with no group are only in the first column."
        return note

    def __repr__(self) -> str:
        return f"{export_table(self.table(), 'text')}\n{Summary.of([self._note()])}"

    def _repr_html_(self) -> str:
        return export_table(self.table(), "html") + Summary.of([self._note()])._repr_html_()
