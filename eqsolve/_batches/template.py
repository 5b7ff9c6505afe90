"""An estimator bound to a few of a batch's data sets, which fix its levels, strata and gaps."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from eqsolve._batches.data_sets import DataSets, Drawn, Generated, pooled, reveal
from eqsolve._batches.rebinding import Rebinder
from eqsolve._batches.surveyed import Surveyed, as_weighted
from eqsolve._data.frame import Data
from eqsolve._errors import EqsolveError, collected_warnings
from eqsolve._formulas.parsing import ADDED
from eqsolve._results.fit import Fitter
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.fitting import bind, estimate
from eqsolve._solve.problem import Problem
from eqsolve._solve.rebasing import is_nearly_collinear

COUNTS = f"{ADDED}subjects in the row"


def template_size(rows: int) -> int:
    """How many data sets of so many rows to pool, to see which levels and gaps the data can have."""
    return max(1, min(32, 10_000 // rows))


class Template:
    """`problem` has the `first` replicates pooled, and `example` is one of them, of `length` rows.

    `options` are the estimator's. In `as_pooled`, a survey is only weights, and split rows have counts.
    """

    def __init__(self, estimator: Fitter, data_sets: DataSets, first: list[Generated]) -> None:
        self.estimator, self.data_sets = estimator, data_sets
        self.options = options = estimator._options({})
        parts: list[Mapping[str, ArrayLike]] = [reveal(each, estimator._sees_masked_values) for each in first]
        as_given, has_survey = Data.copy_of(parts[0]), options.survey is not None
        if has_survey:
            options, parts = as_weighted(estimator, options, parts)
        example, everyone = Data.copy_of(parts[0]), pooled(parts)
        options = replace(options, missing=estimator._missing(everyone, options.missing))
        self.splits = estimator._whole_split(everyone) is not None
        if self.splits:
            example, everyone = self.split(example)[0], self.split(everyone)[0]
            options = replace(options, freq_weights=COUNTS)
        self.example, self.length, self.as_pooled = parts[0], len(example), options
        self.problem = bind(estimator, everyone, options)
        self.bind = Rebinder(estimator, self.options, self.problem, as_given)
        self.surveyed = Surveyed.of(estimator, self.options, self.problem, parts) if has_survey else None

    def columns(self, drawn: Drawn, item: int) -> dict[str, ArrayLike]:
        """One data set, as the estimator sees it."""
        return reveal(self.data_sets.split(drawn, item), self.estimator._sees_masked_values)

    def split(self, data: Data) -> tuple[Data, np.ndarray]:
        """The rows by outcome, with their counts as a column, and the row that each came from."""
        split, name = self.estimator._whole_split(data), self.options.freq_weights
        assert split is not None
        counts = split.counts * (np.asarray(split.data[str(name)], float) if name else 1)
        return split.data.with_columns({COUNTS: counts}), split.rows

    def is_like(self, problem: Problem) -> bool:
        """Whether a replicate that was bound by itself has the same parameters and columns."""
        first, second = (
            (plan.structure.natural.labels, plan.structure.size, list(map(type, plan.derived)))
            for plan in (problem.plan, self.problem.plan)
        )
        return first == second

    def fit_if_needed(self) -> Estimate | None:
        """A plain fit of the first replicate, if the others may need its tuning."""
        problem, table = self.problem, self.problem.table
        pairs = zip(table.reads, table.arrays, strict=True)
        values = [array.reshape(table.rows, -1) for read, array in pairs if read.kind == "value"]
        is_needed = problem.needs_tuning or problem.compiler.node_counts(problem.sources)
        if is_needed or is_nearly_collinear(np.hstack([np.ones((table.rows, 1)), *values])):
            with collected_warnings(), suppress(EqsolveError):
                found = estimate(self.estimator, Data.copy_of(self.example), self.options)
                return found if self.is_like(found.problem) else None
        return None
