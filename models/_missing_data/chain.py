"""The sequence of regressions whose product is the joint distribution, with a formula for each.

Covariates come first, then the outcome, and then auxiliary variables. Each depends only on earlier ones.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

import eqsolve as eq
from eqsolve.models._missing_data.formulas import Factor, terms_of
from eqsolve.models._missing_data.identification import first_redundant
from eqsolve.models._missing_data.variables import Kind, Variable, default_variable, variable_of

_MOST_VARIABLES = 20


class Step(NamedTuple):
    variable: Variable
    formula: str


class Chain:
    """`steps` leaves out any regression without gaps, which could not change the outcome's."""

    def __init__(
        self,
        outcome: Step,
        auxiliary: Sequence[str],
        formulas: Sequence[str],
        offset: str | None,
        data: pd.DataFrame,
        others: Sequence[str] = (),
    ) -> None:
        self._others = others
        self.outcome, self._data, self._offset = outcome, data, offset
        self._design = design = eq.Design(outcome.formula, data)
        self._given = self._by_column(formulas)
        self._auxiliary = self._auxiliary_factors(auxiliary)
        if stray := [name for name in self._given if name not in (*design.variables, *self._auxiliary)]:
            raise eq.DataError(
                f"covariate_model has a formula for {stray[0]!r}, which is not a covariate or an auxiliary "
                "variable. Add it to the outcome's formula or to auxiliary=, or remove that formula."
            )
        names = [name for name in design.variables if name in (*design.incomplete, *self._given)]
        if (count := len(names) + len(self._auxiliary)) > _MOST_VARIABLES:
            raise eq.DataError(
                f"{count} incomplete covariates and auxiliary variables need a model, and the limit is "
                f"{_MOST_VARIABLES}. Use fewer, or impute them elsewhere and combine the fits with eq.pool."
            )
        self._modelled = {*names, *self._auxiliary}
        self._complete = list(self._complete_terms())
        covariates = self._ordered(names, [])
        later = self._ordered(list(self._auxiliary), [*covariates, outcome])
        self.steps = [*filter(self._has_gaps, covariates), outcome, *filter(self._has_gaps, later)]

    def _by_column(self, formulas: Sequence[str]) -> dict[str, tuple[Factor, str]]:
        given: dict[str, tuple[Factor, str]] = {}
        for formula in formulas:
            if (response := eq.Design(formula, self._data).response) is None:
                raise eq.DataError(
                    f"The covariate_model {formula!r} does not say what it models. Write it as 'x ~ terms'."
                )
            factor = Factor.named(response, self._data)
            if (name := self._only_column(factor)) in given:
                raise eq.DataError(f"covariate_model has two formulas for {name!r}. Remove one.")
            given[name] = factor, formula
        return given

    def _auxiliary_factors(self, auxiliary: Sequence[str]) -> dict[str, Factor]:
        factors = [Factor.named(text, self._data) for text in auxiliary]
        by_column = {self._only_column(factor): factor for factor in factors}
        for name in by_column:
            if name in (*self._design.variables, *self.outcome.variable.factor.variables):
                raise eq.DataError(f"{name!r} is in the formula, so it cannot be auxiliary. Remove it there.")
        if len(by_column) < len(set(factors)):
            raise eq.DataError("auxiliary= has two transforms of one column. Keep one.")
        return by_column

    def _only_column(self, factor: Factor) -> str:
        variables = factor.variables
        if len(variables) > 1:
            raise eq.DataError(
                f"{factor.text!r} is made of several columns. Store it as a column of its own."
            )
        return variables[0]

    def _variable(self, name: str) -> Variable:
        if name in self._given:
            return variable_of(self._given[name][0], self._data)
        if name in self._auxiliary:
            return variable_of(self._auxiliary[name], self._data)
        formulas = self.outcome.formula, *(formula for _, formula in self._given.values())
        factors = dict.fromkeys(
            each for text in formulas for term in terms_of(text, self._data) for each in term
        )
        uses = [each for each in factors if name in each.variables]
        return default_variable(name, uses, self._data)

    def _needs(self, name: str) -> set[str]:
        return set(eq.Design(self._given[name][1], self._data).variables) if name in self._given else set()

    def _ordered(self, names: Sequence[str], before: Sequence[Step]) -> list[Step]:
        """Groups first, since a normal variable that precedes them makes the integral harder."""
        variables = {name: self._variable(name) for name in names}
        waiting, steps = sorted(names, key=lambda name: variables[name].kind is Kind.NORMAL), list(before)
        for name in names if not before else ():
            self._refuse_later_variables(name)
        while waiting:
            ready = [name for name in waiting if not self._needs(name) & set(waiting)]
            if not ready:
                raise eq.DataError(
                    f"The models for {', '.join(map(repr, waiting))} use one another in a circle. A joint "
                    "distribution needs an order in which each formula uses only earlier variables."
                )
            waiting.remove(name := ready[0])
            formula = self._given[name][1] if name in self._given else self._default(variables[name], steps)
            steps.append(Step(variables[name], formula))
        return steps[len(before) :]

    def _refuse_later_variables(self, name: str) -> None:
        later = {*self._auxiliary, *self.outcome.variable.factor.variables} - set(self._design.variables)
        if used := sorted(self._needs(name) & later):
            raise eq.DataError(
                f"The model for {name!r} cannot use the outcome or an auxiliary variable, so remove "
                f"{used[0]!r} from it. Unlike an imputation model, the likelihood already draws on those."
            )

    def _default(self, variable: Variable, earlier: Sequence[Step]) -> str:
        terms = [*self._complete, *(step.variable.factor.source for step in earlier)]
        return f"{variable.factor.source} ~ {' + '.join(terms) or 1}"

    def _complete_terms(self) -> Iterator[str]:
        """The outcome's terms, without their modelled factors, and any others that add something."""
        found: dict[frozenset[Factor], str] = {}
        for term in terms_of(self.outcome.formula, self._data):
            if kept := [each for each in term if self._modelled.isdisjoint(each.variables)]:
                found.setdefault(frozenset(kept), ":".join(each.source for each in kept))
        used = {name for term in found for each in term for name in each.variables}
        # These are left over from a factor that mixes the two kinds, as I(x / z) does.
        for name in self._design.variables:
            if name not in used | self._modelled:
                factor = Factor.named(name, self._data)
                found[frozenset([factor])] = factor.source
        yield from found.values()
        terms, extra = ["1", *found.values()], list(self._others)
        if self._offset:
            eq.Numeric(self._offset, self._data, role="the offset").values(self._data)
            extra.append(Factor.named(self._offset, self._data).source)
        for text in extra:
            matrix = eq.Design(f"~ {' + '.join([*terms, text])}", self._data).values(self._data)
            if text not in terms and first_redundant(matrix) is None:
                terms.append(text)
                yield text

    def _has_gaps(self, step: Step) -> bool:
        return step.variable.has_gaps or bool(eq.Design(step.formula, self._data).incomplete)
