"""The result of a `GLM`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import scale_of
from eqsolve.models._common.families import FAMILIES


class GLMFit(eq.Fit):
    """A `GLM` result. A gaussian or gamma model's `dispersion` is in `nuisance`."""

    @property
    def _model(self) -> Any:
        return self.estimator

    def _nuisance_value(self, name: str) -> float:
        """Its label is qualified if a coefficient has the same name."""
        values = self.nuisance.params
        return values.get(f"{name}[{name}]", values.get(name))

    def notes(self) -> Sequence[str | pd.DataFrame]:
        if trials := self._model.trials:
            response = cast(eq.Design, self.derived_columns["X"]).response
            return [f"Each trial is a subject: {response} counts the events among {trials}."]
        return self._about_outcome(self.derived_columns["y"])

    def _about_outcome(self, outcome: eq.Column) -> list[str]:
        if isinstance(outcome, eq.Categories):
            return [f"The event is {outcome.variables[0]} = {outcome.labels[1]}."]
        if FAMILIES[self._model.family].dispersion is None:
            return []
        return [f"Dispersion (maximum likelihood): {self._nuisance_value('dispersion'):.5g}."]

    def predict(
        self, data: object = None, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """As `Fit.predict`. Where the link would let a limit leave the mean's range, it is cut there."""
        table, (least, greatest) = (
            super().predict(data, alpha, simultaneous=simultaneous),
            FAMILIES[self._model.family].means,
        )
        if (outside := ~table["estimate"].between(least, greatest)).any():
            eq.warn(
                f"The {self._model.link} link gives {outside.sum():,} prediction(s) outside the range of "
                f"a {self._model.family} mean, first in row {outside.idxmax()}. Use the default link for "
                "such rows."
            )
        table.loc[~outside.to_numpy(), ["lower", "upper"]] = (
            table[["lower", "upper"]].clip(least, greatest).to_numpy()[~outside]
        )
        return table

    def effect_scale(self) -> str:
        return scale_of(self._model.link, self._model.formula)


class ProbabilitiesFit(eq.Fit):
    """A result whose `predict` gives the probability of each level of the derived column "y"."""

    def _outcome(self) -> eq.Categories:
        return cast(eq.Categories, self.derived_columns["y"])

    def predict(
        self, data: object = None, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        table = super().predict(data, alpha, simultaneous=simultaneous)
        return table.assign(lower=table["lower"].clip(0, 1), upper=table["upper"].clip(0, 1))
