"""Columns about another estimator: who has all that it reads, and its scores on imputed data."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve._data.columns import Categories, Cells, Column
from eqsolve._data.frame import Data, refuse_gaps
from eqsolve._data.imputation import Reach, imputed
from eqsolve._data.origin import same_columns
from eqsolve._data.reads import Read
from eqsolve._data.sources import Sources
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.plan import Plan
from eqsolve._errors import DataError, collected_warnings, listing
from eqsolve._estimators.base import Estimator, Planned
from eqsolve._estimators.reweighting import on_usable_rows
from eqsolve._estimators.subsets import Membership, traced_without_gaps, without_gaps
from eqsolve._formulas.design import Design
from eqsolve._jax.arrays import namespace
from eqsolve._jax.errors import tracers_refused
from eqsolve._jax.runtime import in_float64
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.fitting import estimate
from eqsolve._solve.options import FitOptions
from eqsolve._solve.root import Root

if TYPE_CHECKING:
    from eqsolve._batches.imputing import TracedImputation


class CompleteCases(Membership):
    """A derived column that is 1 for a record with every variable that an estimator reads, and otherwise 0.

    Args:
        estimator: An estimator, or the names of columns.
        data: The data.

    Attributes:
        variables: All the variables.
        incomplete: Those that have gaps.
        unit: The estimator's `unit`, or None. A unit is complete only if all its records are.

    Raises:
        DataError: If no record is complete.

    >>> import eqsolve as eq
    >>> eq.CompleteCases(eq.models.GLM("relapse ~ unfavorable"), eq.datasets.wilms()).incomplete
    ('unfavorable',)
    """

    unit: str | None = None

    @in_float64
    def __init__(self, estimator: Estimator | Sequence[str], data: pd.DataFrame) -> None:
        whole = Data.behind(data)
        self._grouping: set[Hashable] = set()
        if isinstance(estimator, Estimator):
            self.variables = self._read_by(estimator, whole)
        else:
            self.variables = (estimator,) if isinstance(estimator, str) else tuple(estimator)
        self.incomplete = _with_gaps(whole, self.variables)
        if not self.decided(whole).any():
            raise DataError(f"No record has all of {listing(self.incomplete)}. Use fewer of these variables.")

    def _read_by(self, estimator: Estimator, whole: Data) -> tuple[str, ...]:
        plan, usable = on_usable_rows(estimator._held_plan, whole, ())
        sources = Sources(whole.take(usable._kept), plan.derived)
        reads = Compiler(plan.structure, sources).reads
        self._grouping = _grouping(sources, reads)
        self.unit = plan.structure.unit and plan.structure.unit.name
        names = (*sources.variables(each for read in reads for each in read.sources), *usable.variables)
        return cast("tuple[str, ...]", tuple(name for name in dict.fromkeys(names) if name != self.unit))

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return self.decided(Data.behind(data))

    def decided(self, data: Data) -> np.ndarray:
        kept = without_gaps(data, self.variables)
        if self.unit:
            units = Sources(data, ()).unit_codes(self.unit)
            kept = np.bincount(units, ~kept)[units] == 0
        return 1.0 * kept

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        if self.unit:
            raise NotImplementedError
        return traced_without_gaps(data, self.variables)


class ImputedScores(Column):
    """Each record's expected influence on `estimator`, given only what every record has: efficient
    auxiliary variables for raking. There is an entry for each parameter in `labels`, scaled to variance 1.

    The incomplete variables of *every* record are replaced by a few weighted predictions from the complete
    ones, the `surrogates` and the cells of `strata`, and the estimator is fitted to that. Like a spline's
    knots, the result ignores sampling weights and stays the same in resamples.

    Args:
        estimator: The estimator whose influence is wanted.
        data: The data, with its gaps.
        surrogates: Complete columns outside the estimator that help to predict the gaps.
        strata: Columns whose cells do too.
        complete: The `CompleteCases` of this estimator, if you have made them already.

    >>> import eqsolve as eq
    >>> data, model = eq.datasets.wilms(), eq.models.GLM("relapse ~ unfavorable", "binomial")
    >>> eq.ImputedScores(model, data, ["local_unfavorable"]).values(data).shape
    (4028, 2)
    """

    stateful = _is_iterative = True

    @in_float64
    def __init__(
        self,
        estimator: Estimator,
        data: pd.DataFrame,
        surrogates: Sequence[str] = (),
        strata: Sequence[str] = (),
        *,
        complete: CompleteCases | None = None,
    ) -> None:
        complete = complete or CompleteCases(estimator, data)
        self._estimator, self._complete, self._strata = estimator, complete, tuple(strata)
        self._given = (*surrogates, *strata)
        self._predictors = [
            name
            for name in dict.fromkeys([*complete.variables, *surrogates])
            if name not in complete.incomplete
        ]
        self.variables = tuple(dict.fromkeys([*complete.variables, *self._given]))
        self._plans: Mapping[Reach, Plan] = {}
        self._learn(data)

    def _learn(self, data: pd.DataFrame) -> None:
        refuse_gaps(data, self._given, "a surrogate or a stratum")
        whole, self._fitted = Data.behind(data), data
        counts = np.ones(len(whole)) if whole.counts is None else whole.counts
        found = self._fit_to_guesses(whole)
        scores = _influence(found, len(whole))
        if unit := self._complete.unit:
            units = Sources(whole, ()).unit_codes(unit)
            heads = found.problem.sampling.counts > 0
            scores = pd.DataFrame(scores * heads[:, None]).groupby(units).transform("mean").to_numpy()
        self.labels, self._scores = found.structure.reported.labels, _standardised(scores, counts)

    def _reaches(self, reach: Reach) -> dict[str, Reach]:
        complete = self._complete
        return {name: Reach.OBSERVED if name in complete._grouping else reach for name in complete.incomplete}

    def _fit_to_guesses(self, data: Data) -> Estimate:
        """Fit to imputed values, with a narrower range if the estimator fails, as one with a log may."""
        complete = self._complete
        known = complete.decided(data) == 1

        def attempt(rows: Data, reach: Reach) -> Estimate:
            copies, shares = imputed(
                rows, self._reaches(reach), known, self._predictors, self._strata, single=bool(complete.unit)
            )
            counts = None if data.counts is None else np.resize(data.counts, len(shares))
            held = Planned(lambda rows: self._plans.get(reach) or self._estimator._held_plan(rows))
            with collected_warnings():
                found = estimate(held, copies, FitOptions(weights=shares, freq_weights=counts))
            plan = (found.problem.original or found.problem).plan
            if not plan.is_stateful:
                self._plans = {reach: plan}
            return found

        # Copies of a wide frame are costly, but an estimator may look at more columns as it is built.
        names = [*self.variables, *([complete.unit] if complete.unit else [])]
        narrow = Data({name: data[name] for name in names}, data.index, data.counts)
        for reach in Reach.ANYWHERE, Reach.SAME_SIGN:
            with suppress(Exception):  # the user's code may refuse in any way, as the last attempt will show
                return attempt(narrow, reach)
        return attempt(data, Reach.OBSERVED)

    def values(self, data: pd.DataFrame) -> np.ndarray:
        names = [name for name in self.variables if name in self._fitted]
        if len(data) != len(self._scores) or not same_columns(data, self._fitted, names):
            raise DataError("Scores on imputed data exist only for the rows that they were made from. Refit.")
        return self._scores

    @cached_property
    @tracers_refused()
    def _on_device(self) -> TracedImputation:
        from eqsolve._batches.imputing import TracedImputation

        whole = Data.behind(self._fitted)
        # Only a first attempt, whose formulas learn nothing from the guesses, is the same for every data set.
        if Reach.ANYWHERE not in self._plans or self._complete.unit:
            raise NotImplementedError
        reaches, known = self._reaches(Reach.ANYWHERE), self._complete.decided(whole) == 1
        return TracedImputation(
            whole, reaches, known, self._predictors, self._strata, self._fit_to_guesses(whole)
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_on_device"}

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        root, live = self._on_device(data)
        scores = _standardised(_influence(root, len(live)) * live[:, None], 1.0 * live)
        return jnp.where(live[:, None], jnp.where(root.is_valid, scores, jnp.inf), jnp.nan)

    @in_float64
    def relearnt(self, data: pd.DataFrame) -> ImputedScores:
        if _with_gaps(Data.behind(data), self._complete.variables) != self._complete.incomplete:
            raise NotImplementedError
        clone = copy.copy(self)
        clone._learn(data)
        if clone.labels != self.labels:
            raise NotImplementedError
        return clone


def _influence(root: Root, rows: int) -> Any:
    """Each row's influence, added up over its weighted copies."""
    slopes = root.evaluate(root.plan.structure.reported).slopes @ root.bread
    return (
        (root.scores @ slopes.T * root.sampling.weights[:, None]).reshape(-1, rows, len(slopes)).sum(axis=0)
    )


def _standardised(scores: Any, counts: Any) -> Any:
    xp, variances = namespace(scores), counts @ scores**2 / counts.sum()
    return scores / xp.sqrt(xp.where(variances > 0, variances, 1.0))


def _with_gaps(data: Data, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in names if not without_gaps(data, [name]).all())


def _grouping(sources: Sources, reads: Sequence[Read]) -> set[Hashable]:
    """The variables whose values are taken as groups, so that a guess must be one of those."""
    names = {*sources.variables(each for read in reads if read.kind == "cell" for each in read.sources)}
    for column in sources.derived:
        if isinstance(column, Design):
            names.update(
                name for each in column._factors if each.levels is not None for name in each.variables
            )
        elif isinstance(column, Categories | Cells):
            names.update(column.variables)
    return names
