"""How often the outcome's surrogate is wrong, in the whole sample rather than among the validated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import names_in
from eqsolve.models._two_phase.fit import TwoPhaseFit
from eqsolve.models._two_phase.lee2012 import COVARIATES, STRATUM
from eqsolve.models._two_phase.phases import Needs, Phases
from eqsolve.models._two_phase.selection import Source

_GROUP = "eqsolve misclassification group"
# With fewer validated records to a cell than this, vl's intervals fell to about 90% coverage in simulations.
_THIN_CELLS = 10


class MissingOutcomeFit(TwoPhaseFit):
    """A `MissingOutcomeLogit` result."""

    def misclassification(self, by: Sequence[str] | str | None = None) -> pd.DataFrame:
        """The share of subjects whose surrogate is wrong, for each true outcome.

        Args:
            by: Columns whose cells split the rates further.

        Returns:
            A frame by outcome and cell. `validated` and `misclassified` are counts. `rate` weights them by
            the inverse of the chance of being validated, and `std_error` allows for estimating that. A rate
            of exactly 0 or 1 has a standard error of 0, so judge it by its counts. Strata with a cell in
            which nobody is validated are left out.

        Raises:
            DataError: If a column of `by` is unknown or continuous.

        >>> import eqsolve as eq
        >>> model = eq.models.MissingOutcomeLogit("unfavorable ~ relapse", "local_unfavorable")
        >>> model.fit(eq.datasets.wilms()).misclassification()["rate"].round(2).tolist()
        [0.02, 0.33]
        """
        model = self.estimator
        data, variables, _ = self._roles()
        outcome = cast(eq.Categories, self.derived_columns["y"])
        names = list(dict.fromkeys([*outcome.variables, *names_in(by)]))
        eq.Cells(names, data, allow_gaps=True)  # refuses an unknown or continuous column
        needs = Needs.OWN_RATE if variables.incomplete else Needs.NOTHING
        phases = model._phases(data, variables, needs=needs)

        counted, subjects = _representative(data, phases), self.freq_weights.to_numpy()
        wrong = outcome.values(data) != variables.phase_one.values(data)
        counts = pd.DataFrame({"validated": subjects, "misclassified": subjects * wrong})[counted]
        keys = [data[name].reset_index(drop=True)[counted].convert_dtypes() for name in names]
        groups = counts.groupby(keys, observed=True, dropna=False)
        table = groups.sum()

        # Weights cannot move a rate of 0 or 1, so only the others are estimated.
        rates, errors = (
            (table["misclassified"] / table["validated"]).to_numpy(copy=True),
            np.zeros(len(table)),
        )
        if len(mixed := np.flatnonzero((rates > 0) & (rates < 1))):
            group = groups.ngroup().reindex(range(len(data)), fill_value=-1).to_numpy()
            estimator = _rates(phases, outcome, mixed)
            if variables.incomplete:
                estimator = phases.weighting(data).applied_where_defined(estimator)
            fit = self.refit(estimator, data=data.assign(**{_GROUP: group}))
            rates[mixed], errors[mixed] = fit.params, fit.bse
        return table.assign(rate=rates, std_error=errors)

    def _validated_cells(self) -> int:
        data, variables, strata = self._roles()
        names = {*self.derived_columns["y"].variables, *variables.incomplete, *variables.complete, *strata}
        return len(data.loc[variables.validated.values(data) == 1, list(names)].drop_duplicates())

    def screens(self) -> Sequence[eq.Screen] | None:
        screens = list(super().screens() or ())
        if "covariates" not in self.derived_columns:
            return screens
        # A data set may have a few cells that those pooled here lack.
        enough = _THIN_CELLS * 1.5 * self._validated_cells()

        def has_enough(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> float:
            row.warn_unless(
                sample.total(lambda other: other["validated"]) >= enough, "The cells may be thin."
            )
            return 0.0

        return [*screens, eq.Screen(has_enough, {"validated": self.findings.validated})]

    def review(self) -> None:
        super().review()
        model = self.estimator
        if "covariates" not in self.derived_columns:
            return
        data, variables, _ = self._roles()
        outcome, chosen = self.derived_columns["y"], variables.validated.values(data) == 1
        # A surrogate that never errs leaves nothing to estimate, however thin the cells.
        if chosen.all() or len(set((outcome.values(data) == variables.phase_one.values(data))[chosen])) == 1:
            return
        cells = self._validated_cells()
        if (each := self.freq_weights[chosen].sum() / cells) < _THIN_CELLS:
            eq.warn(
                "The cells of validated records are thin. "
                f"Method {model.method!r} estimates a misclassification rate in each of {cells:,} cells of "
                f"the outcome, covariates and strata, from {each:.1f} validated records a cell on average. "
                "So few can bias the estimates and narrow the intervals. Merge categories, or use "
                "method='ipw'."
            )

    def notes(self) -> Sequence[str | pd.DataFrame]:
        if self.estimator.method == "cc":
            return super().notes()
        title = f"Misclassification by {self.estimator.outcome_surrogate}, weighted to the whole sample:"
        working = [
            f"The {name} comes from a working logistic regression at each outcome, on "
            f"{', '.join(column.labels[1:])}."
            for name, column in self.derived_columns.items()
            if name in (COVARIATES, STRATUM) and isinstance(column, eq.Design)
        ]
        return [*super().notes(), *working, title, self.misclassification()]


def _representative(data: pd.DataFrame, phases: Phases) -> np.ndarray:
    """The validated records of the strata in which somebody stands for each value of the surrogate."""
    chosen = pd.Series(phases.columns["validated"].values(data) == 1)
    if phases.selection.source is not Source.CELL_FREQUENCIES or chosen.all():
        return chosen.to_numpy()
    stratum, surrogate = (phases.columns[name].values(data) for name in ("V", "phase_one"))
    represented = chosen.groupby([stratum, surrogate]).transform("any")
    return (chosen & represented.groupby(stratum).transform("all")).to_numpy()


def _rates(phases: Phases, outcome: eq.Categories, groups: np.ndarray) -> eq.Estimator:
    def rates(theta: eq.Theta, row: eq.Row) -> Array:
        wrong = jnp.abs(row["y"] - row["phase_one"])
        return (row[_GROUP] == groups) * (wrong - theta["rate"])

    return eq.Equations(rates, {"rate": np.full(len(groups), 0.5)}, columns={**phases.columns, "y": outcome})
