"""Predictions, with their derivatives for the delta method and limits that stay in range."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from eqsolve._data.columns import Column
from eqsolve._data.frame import Data, GapError, describe_rows
from eqsolve._data.origin import same_columns
from eqsolve._data.variants import looks_at_other_rows
from eqsolve._equations.sums import Linear
from eqsolve._errors import DataError, listing, warn
from eqsolve._inference.covariance import Covariance
from eqsolve._inference.jumps import JUMPS, jumps
from eqsolve._solve.estimate import Estimate

NO_PREDICTION = "This estimator does not say what to predict. Give it predict=lambda theta, row: ..."


class Predictions:
    """`linear` has a row for each row of `data` and a column for each output, computed from `variables`."""

    def __init__(self, estimate: Estimate, data: Data, derived: Sequence[Column] | None = None) -> None:
        block = estimate.problem.plan.structure.predict
        if block is None:
            raise DataError(NO_PREDICTION)
        self._theta, self._index = estimate.theta, data.index
        try:
            self._system, sources = estimate.problem.side_system(block, data, derived)
        except GapError as error:
            fault = re.split(r", and it must be known|\. Change the term", str(error))[0]
            raise DataError(f"{fault}, so there is no prediction there. Leave those rows out.") from None
        if self._system.program.uses_sample:
            raise DataError("A predict= function takes (theta, row); it cannot average over the new data.")
        self.sources = [
            source for read in self._system.table.reads if read.kind == "value" for source in read.sources
        ]
        self.variables = sources.variables(self.sources)
        fitted = estimate.problem.data
        for column in filter(None, map(sources.column, self.sources)):
            is_new = column._is_users and not same_columns(data.frame, fitted.frame, column.variables)
            if is_new and looks_at_other_rows(column, fitted):
                warn(
                    f"The column computed from {listing(column.variables)} looks at other rows, so here it "
                    "depends on which rows were given, and not on the fitted ones. If it should keep the "
                    "fitted data's statistics, compute them in its __init__, and set stateful = True."
                )
        for source in self.sources:
            if (gaps := sources.gaps(source)).any():
                raise DataError(
                    f"Column {sources.describe(source)} is missing in {describe_rows(data.index, gaps)}, so "
                    "there is no prediction for them. Pass data in which the covariates are complete."
                )
        values, slopes, flags = self._system.each_row(0, estimate.theta)
        for (_, condition), rows in zip(self._system.program.conditions, flags.T, strict=True):
            if rows.any() and condition.error:
                raise condition.error(f"{condition.message} See {describe_rows(data.index, rows)}.")
            if rows.any():
                warn(f"{condition.message} See {describe_rows(data.index, rows)}.")
        if (undefined := ~np.isfinite(values).all(axis=1)).any():
            raise DataError(
                f"The prediction is not finite in {describe_rows(data.index, undefined)}. Check those values."
            )
        self.linear = Linear(values, slopes)

    def jumps(self, covariance: Covariance) -> np.ndarray:
        """Which predictions have no standard error. It warns of any."""
        rows = len(self.linear.values)
        if self._system.program.is_continuous:
            return np.zeros(self.linear.values.shape, bool)

        def along(*path: np.ndarray) -> Linear:
            found = self._system.along(0, *(np.tile(each, (rows, 1, 1)) for each in path))
            return Linear(*(each[:, 0] for each in found))

        if (found := jumps(along, self._theta, covariance.matrix)).any():
            warn(f"The prediction in {describe_rows(self._index, found.any(axis=1))} {JUMPS}")
        return found

    def limits(self, covariance: Covariance, critical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each prediction at the two points of θ's confidence region that move it most, to first order.

        Where the prediction turns back on the way there, that limit is the delta method's.
        """
        centre, slopes = self.linear
        errors = covariance.errors_of(slopes.reshape(centre.size, -1)).reshape(centre.shape)
        critical = critical.reshape(centre.shape)
        moves = (
            critical[..., None] * slopes @ covariance.matrix / np.where(errors > 0, errors, np.inf)[..., None]
        )

        def limit(side: int) -> np.ndarray:
            end, rises = (
                each.diagonal(0, 1, 2) for each in self._system.along(0, self._theta + side * moves, moves)
            )
            onward = (side * (end - centre) >= 0) & ~(rises < 0) & ~np.isnan(errors)
            return np.where(onward, end, centre + side * critical * errors).ravel()

        return limit(-1), limit(1)
