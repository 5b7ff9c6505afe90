"""Estimators whose equations depend on the structure of the data."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from eqsolve._data.frame import Data
from eqsolve._data.scope import Scope
from eqsolve._data.splitting import Split, split
from eqsolve._equations.plan import Plan
from eqsolve._estimators.base import Estimator
from eqsolve._solve.estimate import Estimate


class Model(Estimator):
    """The base class for an estimator that must see the data before its equations can be written.

    A formula's model is the usual case, since its parameters depend on the levels of its factors. A subclass
    writes `build`. It may also set `fit_class` to a subclass of `Fit` with notes and methods of its own.

    >>> import pandas as pd
    >>> import eqsolve as eq
    >>> class ColumnMeans(eq.Model):
    ...     def build(self, data):
    ...         names = list(data.columns)
    ...         return eq.Equations(lambda theta, row: row[names] - theta, pd.Series(0.0, names))
    >>> ColumnMeans().fit({"a": [1, 3], "b": [4, 8]}).params.round(6).to_dict()
    {'a': 2.0, 'b': 6.0}
    """

    _handles_gaps = True
    _scope: Scope

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        model = super().__new__(cls)
        is_built_in = str(cls.build.__module__).startswith("eqsolve.")
        object.__setattr__(model, "_scope", Scope(args, kwargs, is_built_in=is_built_in))
        return model

    @abstractmethod
    def build(self, data: pd.DataFrame) -> Estimator:
        """For subclasses: write the equations for data like this. `fit` calls it.

        Take only structure from the data, such as levels, labels and which columns have gaps. A number
        computed here would be treated as known by the sandwich, the bootstrap and simulations, so get
        averages from `sample` instead.

        If the equations depend on which parameters are held, add an argument called `fixed`. It gets the dict
        that `fit`, `using` or `refit` was given.

        Args:
            data: The data as a pandas frame, which must not be changed.

        Returns:
            An `Equations`, a `Likelihood` or a `stack`.
        """

    def split_rows(self, data: pd.DataFrame) -> tuple[str, np.ndarray] | None:
        """For subclasses whose rows count subjects by outcome, as events out of trials do.

        Args:
            data: The data as a pandas frame.

        Returns:
            None, to leave the rows whole. Otherwise a name and an array, whose entry [i, k] is the number of
            subjects in row i with outcome k, or NaN if that is missing. Each row is then split by outcome,
            and `build` finds k in a new column of that name.
        """
        return None

    def _split(self, data: Data) -> Split | None:
        if type(self).split_rows is Model.split_rows:
            return None
        found = self.split_rows(data.frame_for(self._scope, for_model=False))
        return (
            None
            if found is None or found[0] in data.names
            else split(data, found[0], np.asarray(found[1], float))
        )

    def _frame(self, data: Data) -> pd.DataFrame:
        return data.frame_for(self._scope, for_model=True)

    def _plan(self, data: Data) -> Plan:
        wants_fixed = "fixed" in inspect.signature(self.build).parameters
        built = self.build(self._frame(data), **({"fixed": dict(data.context.fixed)} if wants_fixed else {}))
        plan = built._held_plan(data)
        structure = replace(plan.structure, counted=plan.structure.declared)
        return replace(
            plan,
            structure=structure,
            findings=(self._scope, built._findings),
            inner_findings=plan.all_findings,
        )

    def _findings_of(self, found: Estimate) -> object:
        """They are found again if the plan does not have them."""
        pair = next((each for each in found.as_built.all_findings if each[0] is self._scope), None)
        pair = pair or self._plan(found.problem.data.holding(found.options.fixed)).findings
        return pair and pair[1]

    def _name(self) -> str:
        settings = [
            f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_" and _is_set(value)
        ]
        return f"{type(self).__name__}({', '.join(settings)})"


def _is_set(value: object) -> bool:
    return isinstance(value, str | int | float) or (isinstance(value, list | tuple) and len(value) > 0)
