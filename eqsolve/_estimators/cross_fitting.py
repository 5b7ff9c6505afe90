"""Out-of-fold predictions from a machine learner, as a column."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from eqsolve._data.columns import Column
from eqsolve._data.frame import Data, gaps_in, group_codes, refuse_gaps
from eqsolve._data.scope import Scope
from eqsolve._data.sources import Sources
from eqsolve._data.variants import in_every_subset
from eqsolve._errors import DataError, check_count
from eqsolve._estimators.reweighting import Subset
from eqsolve._replicates.seeding import globally_seeded


class CrossFit(Column):
    """For `columns=`: each row's predicted `outcome`, from a learner that never saw that row's fold.

    It is learnt again in each fit, and in each replicate of a simulation. **The sandwich and the bootstrap
    hold the predictions fixed.** That is valid only for an orthogonal score, such as that of augmented
    inverse probability weighting, and only if the learners converge quickly enough.

    Args:
        learner: An object with scikit-learn's `fit(X, y)` and `predict(X)`. It is copied for each fold. If it
            has `predict_proba`, that gives the chance of 1, or with other classes an entry for each.
        outcome: The numeric column to predict. Rows that lack it are predicted, but not learnt from.
        features: The names of the columns to predict it from. A row with a gap in any has no prediction.
        folds: The number of folds. Each holds whole clusters or units, if the fit has any.
        where: A condition such as "treated == 1", to learn from those rows alone. All rows are predicted.
        cluster: A column whose groups are kept whole in place of the fit's clusters.
        seed: It decides the folds, so columns with one seed share them, and any global random numbers.

    Raises:
        DataError: If the learner lacks those methods. A fit raises it if there are fewer clusters than
            folds, or the learner fails.

    >>> import numpy as np
    >>> import eqsolve as eq
    >>> class Average:
    ...     def fit(self, X, y):
    ...         self.mean = y.mean()
    ...     def predict(self, X):
    ...         return np.full(len(X), self.mean)
    >>> import pandas as pd
    >>> data = pd.DataFrame({"x": [0, 1, 2], "y": [1.0, 2.0, 6.0]})
    >>> eq.CrossFit(Average(), "y", ["x"], folds=3).values(data).tolist()
    [4.0, 3.5, 1.5]
    """

    stateful = True

    def __init__(
        self,
        learner: Any,
        outcome: str,
        features: str | Sequence[str],
        folds: int = 5,
        *,
        where: str | None = None,
        cluster: str | None = None,
        seed: int = 0,
    ) -> None:
        predicts = hasattr(learner, "predict") or hasattr(learner, "predict_proba")
        if isinstance(learner, type) or not (hasattr(learner, "fit") and predicts):
            raise DataError(
                "CrossFit takes a learner with fit and predict first, such as RandomForestRegressor()."
            )
        self.variables = (features,) if isinstance(features, str) else tuple(features)
        if not self.variables or outcome in self.variables:
            raise DataError("CrossFit needs some features, and the outcome must not be among them.")
        self._learner, self._outcome, self._cluster = copy.deepcopy(learner), outcome, cluster
        self._folds, self._seed = check_count("folds", folds, 2), check_count("seed", seed, 0)
        self._where = None if where is None else Subset(where, Scope(where), False)

    def values(self, data: pd.DataFrame) -> np.ndarray:
        """Learn and predict, outside any fit.

        Args:
            data: A frame whose rows are independent, unless `cluster` was given.

        Returns:
            Each row's prediction, from the other folds.
        """
        rows = Data.behind(data)
        return _Learnt(self, Sources(rows, ()), ())._on(rows)

    def relearnt(self, data: pd.DataFrame) -> CrossFit:
        return self

    def _for_fit(self, sources: Sources, members: Sequence[Column]) -> Column:
        return _Learnt(self, sources, members)


class _Learnt(Column):
    """The learners of one fit's rows, which also predict those rows with other values, and new rows."""

    stateful = True

    def __init__(self, given: CrossFit, sources: Sources, members: Sequence[Column]) -> None:
        self._given, self.variables, self._members = given, given.variables, members
        self._whole, self._sampling, self._unit = sources.data, sources.sampling, sources.unit

    @property
    def _learns_from(self) -> tuple[str, ...]:
        given = self._given
        condition = given._where.membership(self._whole).variables if given._where else ()
        return (*self.variables, given._outcome, *condition, *filter(None, [given._cluster]))

    @cached_property
    def _kept(self) -> np.ndarray:
        return in_every_subset(self._members, self._whole)

    def _clusters(self) -> np.ndarray:
        sampling, name = self._sampling, self._given._cluster
        if name is None and sampling and len(sampling.clusters) > 1:
            raise DataError(
                "No folds keep two ways of clustering whole. Give CrossFit the one to keep, as cluster=."
            )
        if name is None and sampling and sampling.primary_clusters is not None:
            return sampling.primary_clusters
        if (column := self._unit if name is None else name) is None:
            return np.arange(len(self._whole))
        values = self._whole[column]
        refuse_gaps(self._whole.frame, (str(column),), "a cluster")
        return group_codes([values])[0]

    @cached_property
    def _fold_of(self) -> np.ndarray:
        codes, clusters = pd.factorize(self._clusters()[self._kept])
        if len(clusters) < self._given._folds:
            raise DataError(
                f"There are only {len(clusters)} clusters or rows for {self._given._folds} folds. Use fewer "
                "folds."
            )
        return (np.random.default_rng(self._given._seed).permutation(len(clusters)) % self._given._folds)[
            codes
        ]

    def _features(self, data: Data) -> tuple[Any, np.ndarray]:
        """A frame, or an array if a column has several entries; and which rows are complete."""
        columns = {name: data[name] for name in self.variables}
        gaps = np.any([gaps_in(each).reshape(len(data), -1).any(axis=1) for each in columns.values()], axis=0)
        if any(each.ndim > 1 for each in columns.values()):
            return np.column_stack(list(columns.values())), ~gaps
        return pd.DataFrame({name: getattr(each, "array", each) for name, each in columns.items()}), ~gaps

    @cached_property
    def _learners(self) -> list[Any]:
        given, data = self._given, self._whole.take(self._kept)
        (features, usable), outcome = self._features(data), Sources(data, ()).numbers(given._outcome)
        usable &= ~np.isnan(outcome)
        if given._where:
            usable &= given._where.membership(data).decided(data) == 1
        counts = self._whole.counts[self._kept] if self._whole.counts is not None else np.ones(len(data))
        learners = []
        for fold in range(given._folds):
            rows = np.repeat(np.arange(len(data)), (counts * (usable & (self._fold_of != fold))).astype(int))
            learners.append(learner := copy.deepcopy(given._learner))
            try:
                with globally_seeded(given._seed, fold):
                    learner.fit(features.take(rows, axis=0), outcome[rows])
            except Exception as error:  # the user's code may fail in any way
                raise DataError(
                    f"The learner of {given._outcome!r} failed. On {len(rows):,} rows it raised {error!r}. "
                    "Use more data, or another learner."
                ) from error
        classes = {tuple(np.ravel(getattr(each, "classes_", ()))) for each in learners}
        if len(classes) > 1 or len(classes.pop()) == 1:
            raise DataError(
                f"Some learner of {given._outcome!r} did not see all of its classes. Merge the rare ones."
            )
        return learners

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return self._on(Data.behind(data))

    def _on(self, data: Data) -> np.ndarray:
        features, complete = self._features(data)
        # Other rows than the fit's have no fold, and get the mean of all the learners.
        is_own, found = data.index.equals(self._whole.index[self._kept]), None
        for fold, learner in enumerate(self._learners):
            if len(rows := np.flatnonzero(complete & (self._fold_of == fold if is_own else True))):
                with globally_seeded(self._given._seed, fold, 1):
                    predicted = _predicted(learner, features.take(rows, axis=0))
                found = np.zeros((len(data), *predicted.shape[1:])) if found is None else found
                found[rows] += predicted / (1 if is_own else len(self._learners))
        found = np.zeros(len(data)) if found is None else found
        found[~complete] = np.nan
        return found


def _predicted(learner: Any, features: Any) -> np.ndarray:
    if not hasattr(learner, "predict_proba"):
        predicted = np.asarray(learner.predict(features), float)
        return predicted[:, 0] if predicted.shape[1:] == (1,) else predicted
    chances = np.asarray(learner.predict_proba(features), float)
    is_binary = chances.shape[1] == 2 and list(getattr(learner, "classes_", (0, 1))) == [0, 1]
    return chances[:, 1] if is_binary else chances
