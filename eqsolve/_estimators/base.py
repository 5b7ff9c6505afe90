"""What every estimator has: `fit`, and options that travel with it."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import pandas as pd

from eqsolve._data.frame import Data
from eqsolve._equations.plan import Plan
from eqsolve._errors import DataError, check_choice
from eqsolve._inference.estimate import FitOptions, estimate
from eqsolve._inference.fit import Fit
from eqsolve._runtime import in_float64


class Estimator(ABC):
    """Anything with `fit`: `Equations`, `Likelihood`, `GMM`, a `stack`, or a `Model`.

    `fit_class` is the class of its results.
    """

    fit_class: ClassVar[type[Fit]] = Fit
    _defaults: Mapping[str, Any] = {}
    _handles_gaps = False
    _sees_masked_values = False

    @abstractmethod
    def _plan(self, data: Data) -> Plan: ...

    def _held_plan(self, data: Data) -> Plan:
        """The plan for use inside another estimator, which decides how the data is read."""
        if others := sorted(set(self._defaults) - {"fixed"}):
            raise DataError(
                f"A part of an estimator cannot have its own {others[0]}=. Pass it to the fit of the whole."
            )
        return self._plan(data).holding(self._defaults.get("fixed") or {})

    def using(self, **options: Any) -> Self:
        """A copy that carries options of `fit` with it, as `simulate` and `stack` need."""
        for name in options:
            check_choice("option of fit", name, FitOptions.__dataclass_fields__)
        clone = copy.copy(self)
        clone._defaults = {**self._defaults, **options}
        return clone

    @in_float64
    def fit(
        self,
        data: Any,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        cluster: Any = None,
        missing: str | None = None,
        fixed: Mapping[str, Any] | None = None,
        at: Any = None,
        cov_type: str | None = None,
        cluster_correction: bool | None = None,
        use_t: bool | None = None,
        optimizer: Any = None,
        max_steps: int | None = None,
    ) -> Fit:
        """Solve the equations on `data`, a pandas or polars frame or a dict of arrays.

        Args:
            weights: Sampling weights, as a column name or an array.
            freq_weights: The number of subjects that each row stands for.
            cluster: Cluster labels, or a list of two for two-way clustering.
            missing: "keep" (the default) leaves gaps to the function, "drop" fits the complete cases, and
                "raise" refuses them. A model for missing data drops only rows that it cannot use.
            fixed: Values at which to hold parameters, by label or name. Their equations are left out.
            at: Estimates found elsewhere, at which to compute the sandwich. Any not given are solved for.
            cov_type, cluster_correction, use_t: See `Fit.with_covariance`.
            optimizer: An optax optimiser to run first. Newton steps then finish and verify its answer.
            max_steps: The limit on Newton steps from one start; 200 by default.
        """
        given = {name: value for name, value in locals().items() if name in FitOptions.__dataclass_fields__}
        return self._fit(Data.copy_of(data), self._options(given))

    def _options(self, given: Mapping[str, Any]) -> FitOptions:
        chosen = {name: value for name, value in given.items() if value is not None}
        options = FitOptions(**{**self._defaults, **chosen})
        return replace(options, fixed={**(self._defaults.get("fixed") or {}), **dict(options.fixed or {})})

    def _fit(self, data: Data, options: FitOptions) -> Fit:
        result = estimate(self._plan, data, options, self._handles_gaps)
        fit = self.fit_class(self, result, result.problem.plan.structure.reported)
        fit._check_errors()
        fit.review()
        return fit

    def __repr__(self) -> str:
        return type(self).__name__


class Model(Estimator):
    """An estimator whose equations depend on the data's structure, as a formula's do.

    Subclasses write `build`. They may set `fit_class` to a subclass of `Fit` with notes and methods of its
    own.
    """

    _handles_gaps = True

    @abstractmethod
    def build(self, data: pd.DataFrame) -> Estimator:
        """The `Equations`, `Likelihood` or `stack` that fits data like `data`, which it must not change.

        Take only structure from `data`: levels, labels, which columns have gaps. Numbers computed here
        would be treated as known by the sandwich, the bootstrap and simulations; get them from `sample`.
        """

    def _plan(self, data: Data) -> Plan:
        return self.build(data.frame)._held_plan(data)

    def __repr__(self) -> str:
        settings = [
            f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_" and _is_set(value)
        ]
        return f"{type(self).__name__}({', '.join(settings)})"


def _is_set(value: Any) -> bool:
    return isinstance(value, str | int | float) or (isinstance(value, list | tuple) and len(value) > 0)
