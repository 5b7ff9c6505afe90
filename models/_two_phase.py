"""What the models for data missing at random share: their arguments, strata and summaries."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._formulas import names_in
from eqsolve.models._selection import (
    AtEachLevel,
    Selection,
    SelectionTerms,
    Validated,
    present,
    selection_loglik,
)

_SHOWN_CELLS = 40


@dataclass(frozen=True)
class Variables:
    """The roles of a model's variables in one data set.

    `phase_one` is the always-observed outcome or its surrogate, `incomplete` the variables with gaps, and
    `complete` the formula's other covariates.
    """

    phase_one: eq.Categories
    incomplete: tuple[str, ...]
    complete: tuple[str, ...]


class TwoPhaseFit(eq.Fit):
    """The result of a model for data missing at random, with its missingness by cell."""

    def _roles(self) -> tuple[pd.DataFrame, Variables, list[str]]:
        data = self.data
        variables = self.estimator._variables(data)
        return data, variables, self.estimator._stratum_names(variables)

    def missingness(self) -> pd.DataFrame:
        """The numbers of subjects and of validated subjects by outcome and stratum.

        Continuous variables, which only a selection model can use, are left out of the cells.
        """
        data, variables, strata = self._roles()
        keys = [
            data[name]
            for name in (*variables.phase_one.variables, *strata)
            if _is_discrete(name, data, self.estimator)
        ]
        subjects = self.freq_weights.to_numpy()
        counts = pd.DataFrame(
            {
                "subjects": subjects,
                "validated": subjects * (Validated(variables.incomplete).values(data) == 1),
            }
        )
        table = counts.groupby(
            [key.reset_index(drop=True) for key in keys], observed=True, dropna=False
        ).sum()
        return table.assign(share_validated=table["validated"] / table["subjects"])

    def selection_model(self, formula: str | None = None) -> eq.Fit:
        """The logistic regression of being validated on what is always observed.

        By default it has the outcome, the surrogates, the strata and the complete covariates. A clear effect of the
        outcome means that complete cases are biased.
        """
        data, variables, strata = self._roles()
        if not variables.incomplete:
            raise eq.DataError("No value is missing, so there is no selection to model.")
        names = dict.fromkeys(
            [*variables.phase_one.variables, *self.estimator.surrogates, *strata, *variables.complete]
        )
        default = "~ " + " + ".join(
            _term(name, data[name], name in strata and _is_discrete(name, data, self.estimator))
            for name in names
        )
        return self.refit(_SelectionModel(formula or default, variables.incomplete))

    def notes(self) -> Sequence[str | pd.DataFrame]:
        model = self.estimator
        data, variables, strata = self._roles()
        notes: list[str | pd.DataFrame] = list(model._notes(data))
        if not variables.incomplete:
            return [*notes, "No value is missing, so this is the ordinary fit."]
        seen = np.mean([present(data[name]) for name in variables.incomplete], axis=0)
        complete, partial = (
            int(self.freq_weights[rows].sum()) for rows in (seen == 1, (seen > 0) & (seen < 1))
        )
        notes.append(
            f"Incomplete: {', '.join(variables.incomplete)}. Validated: {complete:,} of {self.nobs:,} ({complete / self.nobs:.1%})."
        )
        if len(variables.incomplete) > 1:
            notes.append(f"{partial:,} records have only some of these, and count as unvalidated.")
        if model.method == "cc":
            notes.append(
                "Complete cases are biased if being validated depends on the outcome; see selection_model()."
            )
        elif model.selection is None:
            notes.append(
                f"Selection probabilities are cell frequencies. Strata: {', '.join(strata) or 'none'}."
            )
        elif _is_formula(model.selection, data):
            notes.append(
                f"Selection probabilities come from the logistic model {model.selection}; see nuisance."
            )
            notes += SelectionTerms(model.selection, data, seen == 1).notes()
        else:
            notes.append(f"Selection probabilities are known: {', '.join(names_in(model.selection))}.")
        cells = self.missingness()
        if len(cells) > _SHOWN_CELLS:
            title = f"The {_SHOWN_CELLS} of {len(cells):,} cells with the fewest validated (missingness() has all):"
            return [*notes, title, cells.nsmallest(_SHOWN_CELLS, "validated")]
        return [*notes, "Missingness by cell:", cells]


class TwoPhaseModel(eq.Model):
    """A model whose incomplete variables are missing at random given an outcome and a stratum."""

    fit_class = TwoPhaseFit
    method: str

    def __init__(self, formula: str, surrogates: Any, strata: Any, selection: Any) -> None:
        self.formula, self.surrogates = formula, names_in(surrogates)
        self.strata = None if strata is None else names_in(strata)
        if not (selection is None or all(isinstance(name, str) for name in names_in(selection))):
            raise eq.DataError(
                "selection= takes a formula such as '~ y + w', or names of columns of known probabilities."
            )
        self.selection = selection

    @abstractmethod
    def _variables(self, data: pd.DataFrame) -> Variables: ...

    def _notes(self, data: pd.DataFrame) -> list[str]:
        return []

    def _stratum_names(self, variables: Variables) -> list[str]:
        names = [*self.surrogates, *variables.complete] if self.strata is None else self.strata
        # Cells are always crossed with the outcome, so naming it changes nothing.
        return [name for name in dict.fromkeys(names) if name not in variables.phase_one.variables]

    def _phases(self, data: pd.DataFrame, variables: Variables, *, uses: str, remedy: str) -> Phases:
        """The columns and the selection that a method needs.

        `uses` says what the method reads: "nothing", "own rate", "rates" (at every level), "strata", or
        "homogeneous strata" (within which complete covariates and π must be constant). `remedy` ends the
        error for a variable that cannot define strata.
        """
        chosen = Validated(variables.incomplete)
        columns: dict[str, Any] = {"phase_one": variables.phase_one, "validated": chosen}
        levels, names = len(variables.phase_one.levels), self._stratum_names(variables)
        for name in (*self.surrogates, *names):
            eq.Categories(
                name, data.iloc[:1]
            )  # an unknown name is an error even if this method does not read it
        if uses == "nothing":
            return Phases(columns, Selection("cells", levels))
        if not chosen.values(data).any():
            raise eq.DataError(
                f"No record has all of {', '.join(variables.incomplete)}. Remove a variable from the formula."
            )
        kind = self._add_selection(columns, data, variables, at_levels=uses != "own rate")
        if kind == "cells" or "strata" in uses or (kind == "known" and uses != "own rate"):
            if self.strata is None:
                eq.Cells(
                    [n for n in variables.complete if n not in self.surrogates],
                    data,
                    strict=True,
                    remedy=remedy,
                )
            columns["V"] = eq.Cells(names, data, remedy=remedy)
            cells, outcome = columns["V"].values(data), variables.phase_one.variables[0]
            varying = list(variables.complete) if uses == "homogeneous strata" else []
            if uses == "homogeneous strata" and kind in ("model", "known by level"):
                varying += (
                    columns["selection_terms"].variables if kind == "model" else names_in(self.selection)
                )
            for name in varying:
                if name != outcome and _varies(data[name], [cells]):
                    raise eq.DataError(
                        f"Method {self.method!r} needs {name!r} to be constant within strata. Add it to strata=. {remedy}"
                    )
            if (
                kind == "known"
                and uses != "own rate"
                and _varies(data[self.selection].round(12), [cells, variables.phase_one.values(data)])
            ):
                raise eq.DataError(
                    f"The known probabilities {self.selection!r} vary within cells of the outcome and strata, so their "
                    "values at the other outcomes are unknown. Give selection= one column for each level of the outcome."
                )
        return Phases(columns, Selection(kind, levels))

    def _add_selection(
        self, columns: dict[str, Any], data: pd.DataFrame, variables: Variables, *, at_levels: bool
    ) -> str:
        if self.selection is None:
            return "cells"
        chosen = columns["validated"].values(data) == 1
        if _is_formula(self.selection, data):
            columns["selection_terms"] = SelectionTerms(self.selection, data, chosen)
            if at_levels:
                columns["selection_at_levels"] = AtEachLevel(columns["selection_terms"], variables.phase_one)
            return "model"
        names, levels = names_in(self.selection), variables.phase_one.labels
        if not isinstance(self.selection, str) and len(names) != len(levels):
            raise eq.DataError(
                f"selection= must name one column, or one for each outcome level in order: {', '.join(levels)}."
            )
        own = 0 if len(names) == 1 else variables.phase_one.values(data)
        for level, name in enumerate(names):
            columns[f"known_{level}"] = eq.Numeric(name, data, role="a selection probability")
            rates = columns[f"known_{level}"].values(data)
            invalid = (rates < 0) | (rates > 1) | ((own == level) & (rates == 1 - chosen))
            if invalid.any():
                raise eq.DataError(
                    f"The selection probability {name!r} is {rates[invalid][0]:g} in row {data.index[invalid][0]}. It must lie "
                    "between 0 and 1, above 0 for a validated record and below 1 for any other. Pass probabilities, not weights."
                )
        return "known" if len(names) == 1 else "known by level"


@dataclass(frozen=True)
class Phases:
    """The derived columns "phase_one", "validated" and, if needed, "V"; and the selection probabilities."""

    columns: dict[str, Any]
    selection: Selection

    def stacked(self, *parts: eq.Estimator, report: Any) -> eq.Estimator:
        """The parts, after the selection model if there is one."""
        if self.selection.kind != "model":
            return eq.stack(*parts, report=report)
        labels = [f"selection[{label}]" for label in self.columns["selection_terms"].labels]
        model = eq.Likelihood(selection_loglik, {"selection": pd.Series(0.0, labels)}, columns=self.columns)
        return eq.stack(model, *parts, report=report)


class _SelectionFit(eq.Fit):
    def notes(self) -> Sequence[str | pd.DataFrame]:
        return [
            "The event is being validated.",
            *self.estimator._columns(self.data)["selection_terms"].notes(),
        ]


class _SelectionModel(eq.Model):
    fit_class = _SelectionFit

    def __init__(self, formula: str, incomplete: Sequence[str]) -> None:
        self.formula, self._validated = formula, Validated(incomplete)

    def _columns(self, data: pd.DataFrame) -> dict[str, Any]:
        terms = SelectionTerms(self.formula, data, self._validated.values(data) == 1)
        return {"selection_terms": terms, "validated": self._validated}

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        columns = self._columns(data)
        return eq.Likelihood(
            selection_loglik,
            {"selection": pd.Series(0.0, columns["selection_terms"].labels)},
            columns=columns,
        )

    def __repr__(self) -> str:
        return f"Selection model {self.formula}"


def _is_formula(selection: Any, data: pd.DataFrame) -> bool:
    return isinstance(selection, str) and "~" in selection and selection not in data


def _varies(values: pd.Series, keys: list[np.ndarray]) -> bool:
    return bool(values.reset_index(drop=True).groupby(keys).nunique().max() > 1)


def _is_discrete(name: str, data: pd.DataFrame, model: TwoPhaseModel) -> bool:
    try:
        eq.Cells([name], data, allow_gaps=True, strict=name not in (*(model.strata or ()), *model.surrogates))
    except eq.DataError:
        return False
    return True


def _term(name: str, values: pd.Series, is_stratum: bool) -> str:
    quoted = name if name.isidentifier() else f"`{name}`"
    return f"C({quoted})" if is_stratum and values.dtype.kind in "iuf" and values.nunique() > 2 else quoted
