"""What every estimator has: `fit`, and options that travel with it."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import takewhile
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._data.frame import Data
from eqsolve._data.scope import Scope
from eqsolve._data.splitting import Split
from eqsolve._equations.compiler import forget_if_plain
from eqsolve._equations.plan import Plan
from eqsolve._equations.row import RowFunction
from eqsolve._errors import ConvergenceError, DataError, EqsolveError, IdentificationError, warn
from eqsolve._estimators.firth import penalised
from eqsolve._estimators.reweighting import Planning, Step, Subset, Weights, split_among
from eqsolve._estimators.subsets import Membership, check_predicate
from eqsolve._jax.errors import tracers_refused
from eqsolve._jax.handles import unjitted
from eqsolve._jax.runtime import in_float64
from eqsolve._replicates.runner import Running
from eqsolve._results.fit import Fit
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.fitting import estimate
from eqsolve._solve.options import Domain, FitOptions, Optimizer, as_domain, check_options, overridden
from eqsolve._types import DataLike, Groups, PerRow, SubjectFunction

if TYPE_CHECKING:
    from eqsolve._batches.fits import Fits
    from eqsolve._batches.solver import Solver
    from eqsolve._data.survey import Survey


class Estimator(ABC):
    """Anything that can be fitted: `Equations`, `Likelihood`, `GMM`, a `stack`, or a model in `eq.models`.

    An estimator holds no data. `fit` solves it on one data set, `fit_each` on many, and `eq.simulate` on
    simulated ones. `using`, `weighted_by`, `among` and `firth` return changed copies. `fit_class` is the
    class of its results.
    """

    fit_class: type[Fit] = Fit
    _defaults: Mapping[str, Any] = {}
    _handles_gaps = False
    _sees_masked_values = False
    _names_its_columns = False
    _reweightings: tuple[Step, ...] = ()
    _dropping: tuple[Subset, ...] = ()
    _findings: object = None
    _is_penalised = False

    @abstractmethod
    def _plan(self, data: Data) -> Plan: ...

    def _split(self, data: Data) -> Split | None:
        return None

    def _frame(self, data: Data) -> pd.DataFrame:
        """The data as this estimator's formulas are coded on it."""
        return data.frame

    def _reweighted_plan(self, data: Data, steps: Sequence[Step]) -> Plan:
        if not steps:
            return penalised(self._plan(data), self._name()) if self._is_penalised else self._plan(data)
        return steps[-1].plan(partial(self._reweighted_plan, steps=steps[:-1]), data)

    @property
    def _outer_subsets(self) -> list[Subset]:
        """The calls of `among` that come after any `weighted_by`.

        A fit by itself drops the rows outside them.
        """
        outer = takewhile(lambda step: isinstance(step, Subset), reversed(self._reweightings))
        return cast("list[Subset]", list(outer)[::-1])

    def _whole_plan(self, data: Data) -> Plan:
        return self._reweighted_plan(data, self._inner_steps)

    @property
    def _inner_steps(self) -> tuple[Step, ...]:
        """The outermost weights, and whatever is inside them."""
        inner = self._reweightings[: len(self._reweightings) - len(self._outer_subsets)]
        return (*self._dropping, *inner) if inner else ()

    def _weighted_like(self, other: Estimator) -> Self:
        """A copy with the other estimator's `weighted_by`, unless this one has its own."""
        weighted = self
        for step in () if self._inner_steps else other._inner_steps:
            weighted = weighted._with(step)
        return weighted

    def _whole_split(self, data: Data) -> Split | None:
        split = self._split(data)
        if subsets := [each for each in self._outer_subsets if not each.is_complete_cases(data)]:
            return split_among(subsets, split or Split(data, data, np.arange(len(data)), np.ones(len(data))))
        return split

    def _missing(self, data: Data, chosen: str) -> str:
        return "drop" if any(each.is_complete_cases(data) for each in self._outer_subsets) else chosen

    def _in_domain(self, domain: Domain, data: Data) -> np.ndarray:
        """1 or 0 for each row, or NaN where a gap leaves it undecided."""
        return Subset(domain.rule, domain.scope, False).membership(data).decided(data)

    def _subsetting(self, data: Data, domain: object) -> set[Hashable]:
        """The columns that decide which rows are in the outer subsets, and in a domain with a condition."""
        subsets = [each for each in self._outer_subsets if not each.is_complete_cases(data)]
        subsets += [Subset(domain.rule, domain.scope, False)] if isinstance(domain, Domain) else []
        return {name for each in subsets for name in each.membership(data).variables}

    def _held_plan(self, data: Data) -> Plan:
        """The plan for use inside another estimator, which decides how the data is read."""
        if others := sorted(set(self._defaults) - {"fixed", *(["missing"] if self._dropping else [])}):
            raise DataError(
                f"A part of an estimator cannot have its own {others[0]}=. Pass it to the fit of the whole"
                + (", or use weighted_by()." if others[0] == "weights" else ".")
            )
        if self._split(data):
            raise DataError(
                f"{self!r} takes each row as several subjects, which the other parts would not. Give each "
                "outcome its own row, and pass the counts to the fit of the whole as freq_weights=."
            )
        own = dict(self._defaults.get("fixed") or {})
        data = data.holding({**own, **data.context.fixed})
        return self._reweighted_plan(data, (*self._dropping, *self._reweightings)).fixing(own)

    def weighted_by(self, function: SubjectFunction) -> Self:
        """Weight the subjects by a function, which may depend on estimated parameters.

        The weight multiplies each subject's term, and counts inside `sample` averages too. In a `stack`, the
        standard errors allow for estimating it. For known weights, pass `weights=` to `fit` instead.

        Args:
            function: Of `(theta, row)` or `(theta, row, sample)`. In a stack, `theta` has the earlier parts'
                parameters. A subject whose weight is 0 may have gaps.

        Returns:
            A weighted copy of this estimator.

        Raises:
            DataError: When it is fitted, if a weight is negative or not finite.

        >>> import eqsolve as eq
        >>> def inverse_chance(theta, row, sample):
        ...     strata = ["relapse", "local_unfavorable"]
        ...     chance = sample.mean(lambda other: other.observed("unfavorable"), by=strata)
        ...     return row.observed("unfavorable") / chance
        >>> model = eq.models.GLM("relapse ~ unfavorable", "binomial").weighted_by(inverse_chance)
        >>> model.fit(eq.datasets.wilms()).params.round(2).to_dict()
        {'Intercept': -2.13, 'unfavorable': 1.7}
        """
        if not callable(function):
            raise DataError(
                "weighted_by takes a function, as in weighted_by(lambda theta, row: row['w']). For known "
                "weights of the whole fit, pass weights= to fit."
            )
        return self._with(Weights(unjitted(function), self._names_its_columns))

    def among(self, subset: RowFunction | Membership | str) -> Self:
        """Fit this estimator to a subset, while the other parts of a `stack` still see everybody.

        Levels, knots and statistics such as `scale(x)` come from the subset.

        Args:
            subset: A condition such as "arm == 'A'", a column that is true or false, a function of the row,
                or a `CompleteCases`. "complete" keeps the rows that `missing="drop"` would.

        Returns:
            A copy of this estimator.

        Raises:
            DataError: When it is fitted, if the subset is empty, or a gap leaves a row undecided.

        >>> import eqsolve as eq
        >>> eq.models.GLM("relapse ~ 1").among("stage == 4").fit(eq.datasets.wilms()).params.round(2).tolist()
        [0.25]
        """
        if callable(subset):
            check_predicate(subset)
        elif not isinstance(subset, str | Membership):
            raise DataError(
                "among takes a function of the row, an expression such as 'arm == 1', or 'complete'. Add an "
                "array to the data as a column, and name it."
            )
        return self._with(Subset(subset, Scope(subset), self._handles_gaps))

    def firth(self) -> Self:
        """A copy with Firth's penalty, whose estimates are finite under separation and monotone likelihood.

        It maximises the log-likelihood plus half the log determinant of the observed information, which also
        removes the first-order bias of a canonical GLM. It suits binomial and Poisson GLMs, Cox, `Ordinal`,
        and any concave `Likelihood`. The penalty covers parameters that are held too.

        Returns:
            The estimator. Its fits have model-based standard errors, and penalised profile intervals and
            tests. With weights, clusters or a survey they have the sandwich, which is too small under
            separation, and they warn if it is.

        Raises:
            DataError: When it is fitted, if it is not one true or partial likelihood.

        >>> import eqsolve as eq
        >>> separated = {"x": [0, 0, 0, 0, 1, 1, 1, 1], "y": [0, 0, 0, 1, 1, 1, 1, 1]}
        >>> fit = eq.models.GLM("y ~ x", "binomial").firth().fit(separated)
        >>> fit.ratios().round(1).to_dict("records")
        [{'ratio': 21.0, 'lower': 1.1, 'upper': 3589.6, 'p_value': 0.0}]
        """
        clone = copy.copy(self)
        clone._is_penalised = True
        return clone

    def margins(
        self,
        variables: Any = None,
        by: str | Sequence[str] | None = None,
        contrast: str | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> Estimator:
        """The estimator behind `Fit.margins`, for `simulate`, `fit_each` or a stack.

        Args:
            variables, by, contrast, times: As for `Fit.margins`.

        Returns:
            An estimator that fits this one, and reports the means of its predictions.

        Raises:
            DataError: If the contrast is unknown, or there is no variable to take it over.

        >>> import eqsolve as eq
        >>> risk = eq.models.GLM("relapse ~ local_unfavorable + C(stage)", "binomial")
        >>> difference = risk.margins("local_unfavorable", contrast="difference")
        >>> difference.fit(eq.datasets.wilms()).params.round(2).tolist()
        [0.23]
        """
        return import_module("eqsolve._estimators.margins").Margins(self, variables, by, contrast, times)

    def at_times(self, times: ArrayLike | None) -> Estimator | None:
        """For models of survival: a copy whose `predict` gives the chances of surviving some times.

        `margins` calls it. A model that wraps another should pass the call on.

        Args:
            times: The times, or None to let the model choose a few.

        Returns:
            That copy, whose `outcomes` are the times. The default is None, for a model with no such
            predictions.

        >>> import eqsolve as eq
        >>> data = {"time": [1, 2, 3, 4, 5, 6], "dead": [1, 1, 0, 1, 1, 1], "x": [1, 0, 1, 1, 0, 0]}
        >>> fit = eq.models.Cox("time ~ x", "dead").at_times([2, 4]).fit(data)
        >>> fit.predict({"x": [0]})["estimate"].round(2).tolist()
        [0.82, 0.67]
        """
        return None

    def _with(self, step: Step) -> Self:
        clone = copy.copy(self)
        clone._reweightings = (*self._reweightings, step)
        return clone

    def using(self, **options: object) -> Self:
        """Store options of `fit` with the estimator, for places such as `simulate` that call `fit` for you.

        Args:
            **options: Any options of `fit`. Those given to `fit` itself come first.

        Returns:
            A copy of this estimator.

        Raises:
            DataError: If `fit` has no such option.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("relapse ~ unfavorable", "binomial").using(missing="drop")
        >>> model.fit(eq.datasets.wilms()).nobs
        1358
        """
        check_options(options)
        clone = copy.copy(self)
        if "domain" in options:
            options["domain"] = as_domain(options["domain"])
        clone._defaults = overridden(self._defaults, options)
        drops = clone._defaults.get("missing") == "drop"
        clone._dropping = (Subset(None, Scope(), self._handles_gaps),) if drops else ()
        return clone

    def with_findings(self, findings: object) -> Self:
        """For a model's `build`: hand what it worked out to the result, whose notes and checks may need it.

        Args:
            findings: Anything that describes the structure of the data, such as which variables have gaps.
                The replicates of a simulation share it, so it must hold no counts or estimates.

        Returns:
            A copy for `build` to return. The result then has them as `Fit.findings`.

        >>> import eqsolve as eq
        >>> class Line(eq.Model):
        ...     def build(self, data):
        ...         variables = eq.Design("~ stage", data).variables
        ...         return eq.models.GLM("relapse ~ stage").with_findings(variables)
        >>> Line().fit(eq.datasets.wilms()).findings
        ('stage',)
        """
        clone = copy.copy(self)
        clone._findings = findings
        return clone

    def _findings_of(self, found: Estimate) -> object:
        return None

    @in_float64
    def fit(
        self,
        data: DataLike,
        *,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
        cluster: Groups | None = None,
        survey: Survey | None = None,
        domain: PerRow | RowFunction | None = None,
        missing: str | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
        at: Mapping[str, ArrayLike] | ArrayLike | None = None,
        cov_type: str | None = None,
        cluster_correction: bool | None = None,
        use_t: bool | None = None,
        optimizer: Optimizer | None = None,
        max_steps: int | None = None,
        small_sample: bool | None = None,
        lags: int | None = None,
        interval: str | None = None,
    ) -> Fit:
        """Estimate the parameters from the data, with sandwich standard errors.

        Args:
            data: A pandas or polars frame, or a dict of arrays, with a row for each subject or record.
            weights: Sampling weights, as a column name or an array.
            freq_weights: The number of subjects that each row stands for.
            cluster: Cluster labels, or a list of two for two-way clustering.
            survey: A `Survey`, in place of `weights` and `cluster`. Variances, degrees of freedom and
                resampling then follow its design.
            domain: The part of a survey to fit, as a column that is true or false or a condition such as
                "age > 50", as for `among`. The other rows stay in the design.
            missing: "keep" (the default) leaves gaps to the function, "drop" fits the complete cases, and
                "raise" refuses them. A model for missing data drops only rows that it cannot use.
            fixed: Values at which to hold parameters, by label, name or term. Their
                equations are left out.
            at: Estimates found elsewhere, at which to compute the sandwich. Any not given are solved for.
            cov_type, cluster_correction, use_t, small_sample, lags: See `Fit.with_covariance`.
            interval: The kind of interval in the result's tables and in a simulation: "wald", "score" or
                "profile". See `Fit.conf_int`.
            optimizer: An optax optimiser to run first. Newton steps then finish and verify its answer.
            max_steps: The limit on Newton steps from one start; 200 by default.

        Returns:
            A `Fit`.

        Raises:
            DataError: If the data, an option or the estimator's function cannot be used as given.
            ConvergenceError: If no solution is found, as under separation.
            IdentificationError: If the data do not determine the parameters, as with collinear terms.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> fit.bse.round(2).to_dict()
        {'Intercept': 0.11, 'stage': 0.04}
        """
        given = {name: value for name, value in locals().items() if name in FitOptions.__dataclass_fields__}
        forget_if_plain()
        with tracers_refused():
            return self._reported_fit(Data.copy_of(data), self._options(given))

    def _reported_fit(self, data: Data, options: FitOptions) -> Fit:
        """A fit with every warning. A model's checks make refits whose parameters the user never sees."""
        fit = self._fit(data, options)
        for caution in filter(None, [*fit._estimate.problem.cautions, fit._dependent_units, fit._few_units]):
            warn(caution)
        return fit

    @in_float64
    def solver(self, data: DataLike, **options: Any) -> Solver:
        """The fit as a pure function, which `jax.jit`, `jax.vmap` and `jax.grad` can transform.

        Args:
            data: As for `fit`. It settles the size, the levels and the rows in use.
            options: As for `fit`. To vary a hyperparameter, make it a parameter and hold it with `fixed=`.

        Returns:
            A `Solver`, which is called as `solve(columns=None, *, weights=None, fixed=None)` in JAX's 64-bit
            mode. Its derivatives come from the implicit function theorem.

        Raises:
            DataError: If the data do not suit the estimator, or an option needs the host, as the jackknife
                does.

        >>> import jax
        >>> import eqsolve as eq
        >>> solve = eq.models.GLM("y ~ x").solver({"x": [0.0, 1, 2, 3], "y": [1.0, 3, 4, 8]})
        >>> with jax.enable_x64(True):
        ...     slope = jax.grad(lambda y: solve({"y": y}).params[1])
        ...     print(slope(jax.numpy.array([1.0, 3, 4, 8])).round(2))
        [-0.3 -0.1  0.1  0.3]
        """
        from eqsolve._batches.solver import Solver

        forget_if_plain()
        with tracers_refused():
            return Solver(self, Data.copy_of(data), self._options(options))

    @in_float64
    def fit_each(
        self,
        data: DataLike,
        *,
        by: Groups | None = None,
        columns: Mapping[str, Sequence[str]] | None = None,
        progress: bool | None = None,
        chunk_size: int | None = None,
        **options: Any,
    ) -> Fits:
        """Fit each group of rows, or each of many columns, in compiled batches.

        Args:
            data: As for `fit`.
            by: A column, or a list of columns, whose groups are fitted apart. With a survey they are domains
                of the whole design.
            columns: Such as `{"y": names}`, to fit each of `names` in the place of the column "y".
            progress, chunk_size: As for `Fit.bootstrap`.
            options: As for `fit`.

        Returns:
            A `Fits`. A fit that fails is counted with its cause, and stops nothing.

        Raises:
            DataError: For a mistake that all the fits share, such as an unknown column.

        >>> import eqsolve as eq
        >>> glm = eq.models.GLM("relapse ~ local_unfavorable", "binomial")
        >>> glm.fit_each(eq.datasets.wilms(), by="stage").params["local_unfavorable"].round(2).to_dict()
        {1: 1.09, 2: 1.3, 3: 1.57, 4: 1.71}
        """
        from eqsolve._batches.each import fit_each

        forget_if_plain()
        with tracers_refused():
            return fit_each(
                self, Data.copy_of(data), self._options(options), by, columns, Running(chunk_size, progress)
            )

    def _options(self, given: Mapping[str, Any]) -> FitOptions:
        check_options(given)
        chosen = {name: value for name, value in given.items() if value is not None}
        merged = {name: each for name, each in overridden(self._defaults, chosen).items() if each is not None}
        needs_sandwich = merged.get("small_sample") or merged.keys() & {"weights", "cluster", "survey"}
        if self._is_penalised and not (needs_sandwich or self._inner_steps):
            is_model_based = merged.setdefault("cov_type", "model") == "model"
            merged.setdefault("interval", "profile" if is_model_based else "wald")
        options = FitOptions().changed(**merged)
        return replace(options, fixed={**(self._defaults.get("fixed") or {}), **dict(options.fixed or {})})

    def remedy_for(self, error: EqsolveError) -> str | None:
        """For subclasses: advice to add when a fit finds no estimate.

        Args:
            error: The `ConvergenceError` or `IdentificationError` that the fit is about to raise.

        Returns:
            A sentence or two for the end of its message, or None, which is the default.

        >>> import eqsolve as eq
        >>> class Mixture(eq.Likelihood):
        ...     def remedy_for(self, error):
        ...         return "Try fewer components."
        """
        return None

    def _fit(self, data: Data, options: FitOptions) -> Fit:
        try:
            result = estimate(self, data, options)
        except (ConvergenceError, IdentificationError) as error:
            if remedy := self.remedy_for(error):
                raise type(error)(f"{error} {remedy}") from None
            raise
        fit = self._result(result)
        fit._check()
        fit.review()
        return fit

    def _result(self, found: Estimate) -> Fit:
        return self.fit_class(self, found, found.structure.reported)

    def __repr__(self) -> str:
        return self._name() + ".firth()" * self._is_penalised + "".join(map(repr, self._reweightings))

    def _name(self) -> str:
        return type(self).__name__


class Planned(Estimator):
    """An estimator that is just a function from data to a plan."""

    def __init__(self, planning: Planning) -> None:
        self._planning = planning

    def _plan(self, data: Data) -> Plan:
        return self._planning(data)
