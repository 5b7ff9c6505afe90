"""Estimators written as one function of one subject."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import pandas as pd

from eqsolve._data.columns import Column
from eqsolve._data.frame import Data, lazy_copy
from eqsolve._data.reads import Derived
from eqsolve._data.scope import Scope
from eqsolve._equations.parameters import Init, layout_of, positions_of
from eqsolve._equations.plan import Block, Kind, Plan, Structure, Unit, takes_sample
from eqsolve._errors import DataError, unknown
from eqsolve._estimators.base import Estimator
from eqsolve._estimators.stack import reporting, with_pilot
from eqsolve._formulas.design import Design, with_designs
from eqsolve._jax.handles import unjitted
from eqsolve._types import SubjectFunction


@dataclass(frozen=True)
class _Coefficients:
    column: str


def coefficients(column: str) -> Any:
    """For `init`: a coefficient for each column of a formula, starting at 0 and labelled by its term.

    Args:
        column: The name that `columns=` gives the formula.

    Returns:
        A placeholder, which becomes a vector once the formula is coded on the data.

    Raises:
        DataError: When the estimator is fitted, if `columns=` has no such formula.

    >>> import eqsolve as eq
    >>> def score(theta, row):
    ...     return row["X"] * (row["relapse"] - row["X"] @ theta["beta"])
    >>> linear = eq.Equations(score, {"beta": eq.coefficients("X")}, columns={"X": "stage"})
    >>> linear.fit(eq.datasets.wilms()).labels
    ('Intercept', 'stage')
    """
    return _Coefficients(column)


class PerSubject(Estimator):
    """What `Equations` and `Likelihood` share."""

    _kind: Kind
    _names_its_columns, _partial = True, False
    # For the pickles of 0.1.0, which lack them.
    _outcomes: Sequence[str] = ()
    _expected: Callable[..., object] | None = None
    _proportions: Sequence[str] = ()
    _probability = _descriptive = _record_weights = False

    def __init__(
        self,
        function: SubjectFunction,
        init: Init | Callable[..., Init],
        *,
        columns: Mapping[str, Column | str] | None = None,
        report: Sequence[str] | Callable[..., object] | None = None,
        predict: SubjectFunction | None = None,
        start: SubjectFunction | None = None,
        pilot: Estimator | None = None,
        unit: str | None = None,
        failure: str | None = None,
        outcomes: Sequence[str] = (),
        probability: bool = False,
        descriptive: bool = False,
        proportions: Sequence[str] = (),
        record_weights: bool = False,
        expected: Callable[..., object] | None = None,
    ) -> None:
        """
        Args:
            function: Of `(theta, row)` or `(theta, row, sample)`, written with `jax.numpy`.
            init: Starting values, which also name and shape the parameters: an array, a Series, a dict or
                any other pytree of those, or a function of the data that returns one.
            columns: Derived columns for `row[name]`: formulas, which give design rows, or `Column` objects.
            report: What `params` holds: a list of names in `init`, or a function of `theta` that returns a
                dict. The remaining parameters are in `Fit.nuisance`.
            predict: The mean as a function of `(theta, row)`, for `Fit.predict` and `Fit.marginal_effects`.
            start: A function of `(theta, sample)` that returns a dict of better starting values. Its keys
                are names in `init`, and a value outside its constraint is passed over. Unlike a function
                given as `init`, it runs again for each data set of a simulation.
            pilot: A simpler estimator that is solved first, only for starting values. Parameters of the
                same name and shape start at its estimates, and `start` sees them all.
            unit: A column whose groups of rows are the subjects. The function then gets all the records of
                one, along a leading axis that `row.present` masks. `predict` still gets one record.
            failure: The error's text if this estimator has no estimate, in place of the general advice.
                `{parameters}` stands for those at fault.
            outcomes: If `predict` gives a vector, the labels of its entries.
            probability: Whether `predict` gives a probability, so that the limits of `margins` stay within 0
                and 1.
            descriptive: Whether the parameters are means, totals or the like. With a survey they then have
                the design's degrees of freedom, which a regression's coefficients use up.
            proportions: The names or labels of parameters that are proportions. Their Wald intervals are
                taken on the logit scale.
            record_weights: With `unit=`, let `among` and `weighted_by` treat a unit's records differently.
                The function must then apply `row.weights` itself, and cannot use `sample`.
            expected: For `margins` when covariates have gaps: a function of `(theta, row, values)` that gives
                the subject's prediction with the columns in the dict `values` set, averaged over its gaps.
        """
        if record_weights and (unit is None or (callable(function) and takes_sample(function))):
            raise DataError("record_weights= needs unit=, and a function of (theta, row) without sample.")
        self._record_weights, self._expected = record_weights, expected
        self._outcomes, self._probability = tuple(map(str, outcomes)), probability
        self._descriptive, self._proportions = (
            descriptive,
            [proportions] if isinstance(proportions, str) else list(proportions),
        )
        if not isinstance(unit, str | None):
            raise DataError("unit= takes the name of the column that says which unit each record belongs to.")
        if not isinstance(failure, str | None):
            raise DataError("failure= takes the text of the error for an estimator that has no estimate.")
        self._unit, self._failure = unit, failure
        if not callable(function):
            raise DataError(
                f"{type(self).__name__} takes a function of (theta, row) first, not {function!r}."
            )
        self._function, self._init, self._columns = unjitted(function), init, dict(columns or {})
        self._report, self._predict, self._start, self._pilot = (
            report,
            unjitted(predict),
            unjitted(start),
            pilot,
        )
        self._scope = Scope(
            [f"~ {formula}" for formula in self._columns.values() if isinstance(formula, str)]
        )

    def _bind(self, data: Data) -> tuple[Init, dict[str, Column]]:
        """`init` and `columns` as they turn out on this data."""
        columns = with_designs(self._columns, data, self._scope)

        def resolve(value: Init) -> Init:
            if not isinstance(value, _Coefficients):
                return value
            if not isinstance(
                design := (known := {**data.context.shares, **columns}).get(value.column), Design
            ):
                raise unknown("formula in columns=", value.column, known)
            return design.zeros()

        init = self._init
        # A pytree, such as a neural network, may be callable too.
        if callable(init) and jax.tree_util.all_leaves([init]):
            init = init(
                lazy_copy(data.columns) if isinstance(data.columns, pd.DataFrame) else dict(data.columns)
            )
        if isinstance(init, Mapping):
            return {name: jax.tree.map(resolve, value) for name, value in init.items()}, columns
        return jax.tree.map(resolve, init), columns

    def _plan(self, data: Data) -> Plan:
        init, columns = self._bind(data)
        view, start = layout_of(init)
        aliases = {name: Derived(position) for position, name in enumerate(columns)}
        block = Block(
            self._function, self._kind, slice(0, len(start)), view, aliases=aliases, start=self._start
        )
        predict = None
        if self._predict:
            predict = replace(block, function=self._predict, kind=Kind.VALUES, start=None)
            predict = replace(
                predict,
                outcomes=tuple(self._outcomes),
                is_probability=self._probability,
                expected=self._expected,
            )
        proportions = tuple(at for name in self._proportions for at in positions_of(view, name))
        if any(
            entry.constraint
            for entry in view.entries
            if set(range(entry.span.start, entry.span.stop)) & set(proportions)
        ):
            raise DataError(
                "A parameter in proportions= takes no constraint. Give it a plain starting value."
            )
        block = replace(block, is_descriptive=self._descriptive, proportions=proportions)
        unit = Unit(self._unit, True, self._record_weights) if self._unit else None
        block = replace(block, unit=unit, is_partial=self._partial, failure=self._failure)
        structure = Structure(
            (block,), len(start), view, view, self._density(block), predict, counted=(view,), declared=(view,)
        )
        plan = reporting(Plan(structure, start, tuple(columns.values())), self._report)
        return with_pilot(plan, self._pilot, data)

    def _density(self, block: Block) -> Block | None:
        return None

    def _name(self) -> str:
        return f"{type(self).__name__}({getattr(self._function, '__name__', type(self._function).__name__)})"


class Equations(PerSubject):
    """An estimator that is defined by one subject's estimating equations.

    The estimate is the θ at which the equations add up to zero over the subjects. The function returns one
    value for each parameter, in the order of `init` or as a dict by name. It must be continuous in the
    parameters, unless its jumps are written with `eq.step`.

    Raises:
        DataError: When it is fitted, if the function returns the wrong number of values, or JAX cannot trace
            it.

    >>> import eqsolve as eq
    >>> mean = eq.Equations(lambda theta, row: row["y"] - theta["mean"], init={"mean": 0})
    >>> float(mean.fit({"y": [1.0, 2.0, 6.0]}).params["mean"])
    3.0
    """

    _kind = Kind.EQUATIONS


class Likelihood(PerSubject):
    """An estimator that maximises the sum of the subjects' log-likelihoods, or of any smooth objective.

    The function returns one subject's log-likelihood. Its gradient must be continuous in the parameters,
    because the standard errors come from its second derivative. So an absolute value, as in a median or an L1
    penalty, is refused. Write the equations with `eq.step` instead.

    Args:
        function, init: As for `Equations`.
        **options: Those of `Equations`, such as `columns`, `start` and `predict`.
        pseudo: Say that the function is not the log-density of the data, as for a loss or a penalised
            likelihood. Model-based variances, likelihood-ratio tests, AIC and BIC are then refused. They are
            refused too if the function uses `sample`.
        partial: Say that a function which uses `sample` is a partial likelihood, such as Cox's, for which
            those are valid.

    Raises:
        DataError: When it is fitted, if the function does not return one finite number.

    >>> import jax.numpy as jnp
    >>> import eqsolve as eq
    >>> def exponential(theta, row):
    ...     return jnp.log(theta["rate"]) - theta["rate"] * row["t"]
    >>> fit = eq.Likelihood(exponential, init={"rate": eq.positive(1)}).fit({"t": [1.0, 2.0, 3.0]})
    >>> round(float(fit.params["rate"]), 9)
    0.5
    """

    _kind = Kind.LIKELIHOOD

    def __init__(
        self,
        function: SubjectFunction,
        init: Init | Callable[..., Init],
        *,
        pseudo: bool = False,
        partial: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(function, init, **options)
        self._pseudo, self._partial = pseudo, partial

    def _density(self, block: Block) -> Block | None:
        return None if self._pseudo else block
