"""The result of a model for data missing at random: who is validated, and what that depends on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import names_in
from eqsolve.models._two_phase.columns import SelectionTerms, Validated, is_formula, present
from eqsolve.models._two_phase.phases import Needs, Variables
from eqsolve.models._two_phase.selection import selection_loglik
from eqsolve.models._two_phase.unexplained_selection import unexplained

_MOST_CELLS, _SHOWN_CELLS = 20, 10


class TwoPhaseFit(eq.Fit):
    """The result of a model for data missing at random, with its missingness by cell."""

    @property
    def _named_strata(self) -> list[str]:
        return [*(self.estimator.strata or ()), *self.estimator.surrogates]

    def _roles(self) -> tuple[pd.DataFrame, Variables, list[str]]:
        data = self.data
        variables = self.estimator._variables(data)
        return data, variables, self.estimator._stratum_names(variables)

    def missingness(self) -> pd.DataFrame:
        """The numbers of subjects and of validated subjects by outcome and stratum.

        Continuous variables, which only a selection model can use, are left out of the cells.
        """
        data, variables, strata = self._roles()
        outcome = data[variables.phase_one.variables[0]]
        if pd.api.types.is_string_dtype(outcome.dtype):
            outcome = outcome.astype(pd.CategoricalDtype(variables.phase_one.levels))
        keys = [outcome, *(data[name] for name in strata if _is_discrete(name, data, self._named_strata))]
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

        By default it has the outcome, the surrogates, the strata and the complete covariates. A clear
        effect of the outcome means that complete cases are biased.
        """
        data, variables, strata = self._roles()
        if not variables.incomplete:
            raise eq.DataError("No value is missing, so there is no selection to model.")
        names = dict.fromkeys(
            [*variables.phase_one.variables, *self.estimator.surrogates, *strata, *variables.complete]
        )
        groups = [name for name in strata if _is_discrete(name, data, self._named_strata)]
        groups += variables.phase_one.variables
        default = "~ " + " + ".join(_term(name, data[name], name in groups) for name in names)
        return self.refit(_SelectionModel(formula or default, variables.incomplete))

    def review(self) -> None:
        model = self.estimator
        if model.method == "cc" or (model.selection is None and model.strata is None):
            return
        data, variables, strata = self._roles()
        modelled = is_formula(model.selection, data)
        if not variables.incomplete or not (modelled or model.selection is None):
            return
        used = (
            eq.Design(model.selection, data).variables
            if modelled
            else (*variables.phase_one.variables, *strata)
        )
        named = dict.fromkeys(
            [*variables.phase_one.variables, *model.surrogates, *variables.complete, *strata]
        )
        phases = model._phases(data, variables, needs=Needs.OWN_RATE, remedy="")
        if found := unexplained(self, phases, [name for name in named if name not in used]):
            where = "selection=" if modelled else "strata="
            eq.warn(
                f"Being validated clearly depends on {', '.join(map(repr, found))}, which {where} leaves "
                f"out, so the estimates may be biased. Add it to {where}; see selection_model()."
            )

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
            f"Incomplete: {', '.join(variables.incomplete)}. Validated: {complete:,} of {self.nobs:,} "
            f"({complete / self.nobs:.1%})."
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
        elif is_formula(model.selection, data):
            notes.append(
                f"Selection probabilities come from the logistic model {model.selection}; see nuisance."
            )
            notes += SelectionTerms(model.selection, data, seen == 1).notes()
        else:
            notes.append(f"Selection probabilities are known: {', '.join(names_in(model.selection))}.")
        cells = self.missingness()
        if len(cells) > _MOST_CELLS:
            title = (
                f"The {_SHOWN_CELLS} of {len(cells):,} cells with the fewest validated (missingness() has "
                "all):"
            )
            return [*notes, title, cells.nsmallest(_SHOWN_CELLS, "validated")]
        return [*notes, "Missingness by cell:", cells]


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


def _is_discrete(name: str, data: pd.DataFrame, named_strata: Sequence[str]) -> bool:
    try:
        eq.Cells([name], data, allow_gaps=True, strict=name not in named_strata)
    except eq.DataError:
        return False
    return True


def _term(name: str, values: pd.Series, is_group: bool) -> str:
    quoted = name if name.isidentifier() else f"`{name}`"
    return f"C({quoted})" if is_group and values.dtype.kind in "iuf" and values.nunique() > 2 else quoted
