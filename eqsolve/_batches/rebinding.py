"""Binds an estimator to a simulated data set with the template's plan, so no model is built again."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

from eqsolve._data.columns import Column
from eqsolve._data.frame import Data
from eqsolve._data.scope import Scope
from eqsolve._equations.plan import Plan
from eqsolve._errors import EqsolveError, collected_warnings, host_lock
from eqsolve._jax.arrays import agree
from eqsolve._results.fit import Fitter
from eqsolve._solve.fitting import bind
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem


class Rebinder:
    """`example` is the first replicate, on which the short cut must agree with building the model."""

    def __init__(self, estimator: Fitter, options: FitOptions, pooled: Problem, example: Data) -> None:
        self._estimator, self._options, self._example = estimator, options, example
        self._plan, self._compiler = pooled.plan, pooled.compiler

    def __call__(self, data: Data) -> Problem:
        with host_lock:
            if self._is_faithful:
                try:
                    return bind(self._estimator, data, self._options, self._relearnt, self._compiler)
                except (NotImplementedError, EqsolveError):
                    pass
            return bind(self._estimator, data, self._options)

    def _relearnt(self, data: Data) -> Plan:
        if not self._plan.is_stateful:
            return self._plan
        frame = data.frame_for(Scope(), for_model=False)
        columns = tuple(each.relearnt(frame) if each.stateful else each for each in self._plan.derived)
        # Findings may hold the template's knots, unless they are a column that learns nothing.
        pair = self._plan.findings
        is_shared = pair and isinstance(pair[1], Column) and not pair[1].stateful
        return replace(self._plan, derived=columns, findings=pair if is_shared else None)

    @cached_property
    def _is_faithful(self) -> bool:
        """Whether relearning equals building.

        It does not if a column learnt from a subset or from derived values.
        """
        if not self._plan.is_stateful:
            return True
        try:
            with collected_warnings():
                quick, whole = (
                    bind(self._estimator, self._example, self._options, planning).table
                    for planning in (self._relearnt, None)
                )
        except (NotImplementedError, EqsolveError):
            return False
        return quick.reads == whole.reads and agree(quick.arrays, whole.arrays, 1e-8)
