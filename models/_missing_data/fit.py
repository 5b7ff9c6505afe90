"""The result of `MissingData`: what its summary says, and when it warns."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq
from eqsolve.models._missing_data.cautions import enough_records, overdispersion, small_sample
from eqsolve.models._missing_data.ibrahim1990 import Joint
from eqsolve.models._missing_data.outcomes import SurvivalOutcome
from eqsolve.models._missing_data.regression import Outcome, Regression, Reported
from eqsolve.models._missing_data.variables import Kind
from eqsolve.models._regression.cox import Cox
from eqsolve.models._regression.cox_fit import HazardsFit
from eqsolve.models._regression.glm import GLM
from eqsolve.models._regression.glm_fit import GLMFit
from eqsolve.models._regression.multinomial import Multinomial, MultinomialFit
from eqsolve.models._regression.ordinal import Ordinal, OrdinalFit
from eqsolve.models._survival.times import options_for_curves

# In standard errors: how far doubling the points may move an estimate, or its standard error.
_SETTLED = 0.05


class JointFit(eq.Fit):
    """A `MissingData` result. `nuisance` holds the other regressions, and the model's own nuisances."""

    findings: Joint | None

    @property
    def aic(self) -> float:
        """As `Fit.aic`, if only the outcome is modelled."""
        self._require_outcome_alone("AIC")
        return super().aic

    @property
    def bic(self) -> float:
        """As `Fit.bic`, if only the outcome is modelled."""
        self._require_outcome_alone("BIC")
        return super().bic

    def _require_outcome_alone(self, what: str) -> None:
        if self.findings and len(self.findings.regressions) > 1:
            raise eq.DataError(
                f"{what} would not compare two formulas, because the likelihood is also that of the "
                "incomplete covariates and auxiliary variables, whose models change with the formula. Fit "
                "the larger one, and use lr_test or wald_test."
            )

    @property
    def _model(self) -> Any:
        return self.estimator._wrapped()

    def _about_model(self) -> Sequence[Any]:
        return ()

    def notes(self) -> Sequence[Any]:
        if (joint := self.findings) is None:
            name = type(self._model).__name__
            no_gaps = f"The outcome and the covariates have no gaps, so this is the fit of {name}."
            return [no_gaps, *self._about_model()]
        data, counts = self.data, self.freq_weights.to_numpy()
        gaps = np.array([np.isnan(each.variable.column.values(data)) for each in joint.regressions])
        notes = [
            f"{counts[~gaps.any(axis=0)].sum():,} of {self.nobs:,} records are complete. The gaps are taken "
            "to be missing at random.",
            *self._about_model(),
        ]
        if len(joint.regressions) > 1:
            notes.append("The estimates rest on these models, each given those above it:")
            notes += [
                f"  {each.variable.name + ' ' if each.formula[0] == '~' else ''}{each.formula}  "
                f"({self._distribution(each)}; {counts[missing].sum():,} missing)"
                for each, missing in zip(joint.regressions, gaps, strict=True)
            ]
        return [*notes, *self._exclusions(joint), *self._integral(joint), *self._cautions]

    def _distribution(self, each: Regression) -> str:
        name = self._model.family if isinstance(each, Outcome) else each.kind.value
        return f"the outcome, {name}" if isinstance(each, Reported) else name

    def _exclusions(self, joint: Joint) -> Iterator[str]:
        outcome = joint.outcome
        covariates = joint.regressions[: joint.regressions.index(outcome)]
        in_outcome = {name for column in outcome.columns.values() for name in column.variables}
        used = dict.fromkeys(name for each in covariates for name in each.terms.design.variables)
        if others := [name for name in used if name not in in_outcome]:
            yield (
                f"Given the covariates, the outcome is taken not to depend on {', '.join(others)}. To avoid "
                "that assumption, use auxiliary= instead of covariate_model."
            )

    def _integral(self, joint: Joint) -> Iterator[str]:
        if joint.is_quasi_random:
            yield (
                f"The integral has {joint.dimensions} dimension(s) and {joint.points:,} fixed points. "
                f"Doubling them changes the results by at most {self._change_on_doubling:.2g} standard "
                "errors."
            )

    @cached_property
    def _change_on_doubling(self) -> float:
        """How far twice the points would move the results, in standard errors, by the mean influence."""
        assert self.findings
        finer = copy.copy(self.estimator)
        finer.points, finer._is_check = 2 * self.findings.points, True
        values = pd.concat([self.params, self.nuisance.params])
        values = values if not callable(self.findings.outcome.report) else self.nuisance.params
        fixed = list(self.fixed)
        with eq.collected_warnings():
            other = self.refit(finer, at=values.drop(fixed), fixed=dict(values[fixed]), cov_type="HC0")
            errors = self.with_covariance("HC0").bse
        moves = other.freq_weights.to_numpy() @ other.influence() / other.nobs
        changes = np.maximum(moves.abs(), (other.bse - errors).abs())
        return float(np.max((changes / errors)[errors > 0].to_numpy(), initial=0.0))

    @cached_property
    def _cautions(self) -> list[str]:
        if (joint := self.findings) is None or len(joint.regressions) == 1:
            return []
        data, counts = self.data, self.freq_weights.to_numpy()
        messages = [
            *small_sample(joint, data, counts),
            *overdispersion(joint.outcome, self.params.to_numpy(), data, counts),
        ]
        if joint.is_quasi_random and self._change_on_doubling > _SETTLED:
            messages.append(
                "The integral over the missing values has not settled: doubling its points changes the "
                f"results by {self._change_on_doubling:.2g} standard errors. Fit again with "
                f"points={4 * joint.points}."
            )
        return messages

    def review(self) -> None:
        for message in () if self.estimator._is_check else self._cautions:
            eq.warn(message)

    def screens(self) -> Sequence[eq.Screen] | None:
        if (joint := self.findings) is None or len(joint.regressions) == 1:
            return []
        needs_estimates = joint.is_quasi_random or joint.outcome.kind is Kind.COUNT
        return None if needs_estimates else [enough_records(joint, self.data)]


class MissingDataFit(JointFit, GLMFit):
    """That of a GLM."""

    def _about_model(self) -> Sequence[Any]:
        return self._about_outcome(self.derived_columns["y"])


class JointOrdinalFit(JointFit, OrdinalFit):
    """That of `Ordinal`."""

    def _about_model(self) -> Sequence[Any]:
        return OrdinalFit.notes(self)


class JointMultinomialFit(JointFit, MultinomialFit):
    """That of `Multinomial`."""

    def _about_model(self) -> Sequence[Any]:
        return MultinomialFit.notes(self)


class JointCoxFit(JointFit, HazardsFit):
    """That of `Cox`."""

    def _about_model(self) -> Sequence[Any]:
        notes: list[Any] = ["Hazard ratios:", self.hazard_ratios]
        if self.findings and isinstance(outcome := self.findings.outcome, SurvivalOutcome):
            notes.append(
                "This is not Cox's partial likelihood: the baseline hazard is constant in each of "
                f"{len(outcome.pieces)} pieces, which end at quantiles of the event times."
            )
        return notes

    def survival(self, data: Any, times: ArrayLike | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The probability of surviving each of `times`, for each row of `data`.

        Args:
            data: Rows whose covariates are complete.
            times: By default, a few round times.
            alpha: One minus the level of the pointwise intervals.

        Returns:
            A frame by row and time, with `estimate`, `std_error`, `lower` and `upper`.

        Raises:
            DataError: If a time is beyond follow-up.
        """
        held = self.params[list(self.fixed)].to_dict()
        with eq.collected_warnings():
            fit = self.refit(self.estimator.at_times(times), **options_for_curves(self), fixed=held)
        table, labels = fit.predict(data, alpha), fit.outcome_labels() or ()
        rows = table.index.get_level_values(0)[:: len(labels)]
        return table.set_axis(
            pd.MultiIndex.from_product([rows, list(map(float, labels))], names=[rows.name, "time"])
        )


FIT_CLASSES: dict[type, type[eq.Fit]] = {
    GLM: MissingDataFit,
    Ordinal: JointOrdinalFit,
    Multinomial: JointMultinomialFit,
    Cox: JointCoxFit,
}
