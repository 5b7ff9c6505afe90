"""The result of `TwoPhase`: the wrapped estimator's own, with its weights and whom to measure next."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import Names, choose, names_in
from eqsolve.models._two_phase import validation
from eqsolve.models._two_phase.allocation import allocation
from eqsolve.models._two_phase.columns import Given, SelectionTerms, present
from eqsolve.models._two_phase.terms import default_selection, looks_like_groups
from eqsolve.models._two_phase.unexplained_selection import SelectionCheck
from eqsolve.models._two_phase.weighting import VALIDATED, Weighting

# A weight is extreme if it is so many times the mean, and also so large a part of the total.
_EXTREME_RATIO, _EXTREME_SHARE = 10, 0.01
_LEAST_FOR_EACH_PARAMETER = 10


class _Spread(NamedTuple):
    """Of the weights that are not 0. `effective` is Kish's sample size."""

    smallest: Any
    largest: Any
    mean: Any
    total: Any
    effective: Any

    @property
    def is_extreme(self) -> Any:
        return (self.largest > _EXTREME_RATIO * self.mean) & (self.largest > _EXTREME_SHARE * self.total)

    def is_small_for(self, parameters: int) -> Any:
        return self.effective < _LEAST_FOR_EACH_PARAMETER * parameters


def _are_few(gaps: Any, unvalidated: Any) -> Any:
    return 2 * gaps < unvalidated


class WeightedFit(eq.Fit):
    """A `TwoPhase` result. It has the methods of the wrapped estimator's, such as `hazard_ratios`."""

    findings: eq.CompleteCases

    def predict(self, data: Any = None, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        return self.main_part.predict(data, alpha, simultaneous=simultaneous)

    def outcome_labels(self) -> Sequence[str] | None:
        return self.main_part.outcome_labels()

    def untested(self) -> Sequence[str]:
        return self.main_part.untested()

    @cached_property
    def _chosen(self) -> np.ndarray:
        return self.findings.values(self.data) == 1

    @property
    def weights(self) -> pd.Series | None:
        """The weight of each row of `data`, times any sampling weight; 0 unless it is validated."""
        return self.main_part.weights

    def _second_phase(self, weighted: eq.Fit) -> np.ndarray:
        """The weights of another fit of these rows, over those that the whole sample has."""
        given = 1.0 if (outer := super().weights) is None else outer.where(outer > 0, 1.0)
        return np.ones(len(self._chosen)) if (own := weighted.weights) is None else (own / given).to_numpy()

    def _cell_names(self) -> list[str]:
        if (strata := self.estimator.strata) is not None:
            return strata
        data, names = self.data, self.estimator._always_observed(self.findings)
        return [name for name in names if name in data and looks_like_groups(data[name])]

    def missingness(self) -> pd.DataFrame:
        """Count the subjects, and those with every variable, by stratum or else by the discrete variables.

        Returns:
            A frame by cell, with `subjects`, `validated` and `share_validated`.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("relapse ~ unfavorable", "binomial")
        >>> fit = eq.models.TwoPhase(model, strata=["relapse", "local_unfavorable"]).fit(eq.datasets.wilms())
        >>> fit.missingness()["validated"].tolist()
        [537, 250, 415, 156]
        """
        data = self.data
        return validation.cell_counts(
            [data[name] for name in self._cell_names()], self.freq_weights, self._chosen
        )

    def selection_model(self, formula: str | None = None) -> eq.Fit:
        """Fit a logistic regression of being validated.

        Args:
            formula: Its terms. By default they are all the variables that are always observed.

        Returns:
            A `Fit`.

        Raises:
            DataError: If no value is missing.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("relapse ~ unfavorable", "binomial")
        >>> fit = eq.models.TwoPhase(model, strata=["relapse", "local_unfavorable"]).fit(eq.datasets.wilms())
        >>> fit.selection_model("~ stage").labels
        ('Intercept', 'stage')
        """
        data, complete = self.data, self.findings
        if not complete.incomplete:
            raise eq.DataError("No value is missing, so there is no selection to model.")
        names = [name for name in self.estimator._always_observed(complete) if name in data]
        formula = formula or default_selection(names, data, self.estimator.strata or ())
        return self.refit(validation.SelectionModel(formula, complete))

    def allocate(
        self, count: int, parameter: str | None = None, *, strata: Names | None = None
    ) -> pd.DataFrame:
        """Plan the next wave of a two-phase study: how many more subjects to measure in each stratum.

        This is Neyman's allocation, less the records that each stratum already has.

        Args:
            count: How many more can be measured in all.
            parameter: The label of the estimate that should become most precise.
            strata: Columns whose cells to sample from. By default they are those of `missingness`.

        Returns:
            A frame by stratum. `measure` is the number to add, and `spread` is the standard deviation of the
            parameter's influence among its validated records.

        Raises:
            DataError: If fewer than `count` subjects are left, or the estimator has `unit=`.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("relapse ~ unfavorable", "binomial")
        >>> fit = eq.models.TwoPhase(model, strata=["relapse", "local_unfavorable"]).fit(eq.datasets.wilms())
        >>> int(fit.allocate(100, "unfavorable")["measure"].sum())
        100
        """
        data, subjects, labels = self.data, self.freq_weights.to_numpy(), list(self.params.index)
        if parameter is None and len(labels) > 1:
            raise eq.DataError(f"Say which parameter matters most, with parameter=: {', '.join(labels)}.")
        parameter = choose("parameter", labels[0] if parameter is None else parameter, labels)
        if parameter in self.fixed:
            raise eq.DataError(f"{parameter!r} is held fixed. Choose a parameter that is estimated.")
        if self.findings.unit:
            raise eq.DataError("allocate counts records, not units. Fit a row for each unit, without unit=.")
        left = int(subjects @ ~self._chosen)
        if isinstance(count, bool) or not isinstance(count, Integral) or not 0 < count <= left:
            raise eq.DataError(
                f"allocate takes a whole number from 1 to the {left:,} subjects who are not yet validated, "
                f"not {count!r}."
            )
        names = self._cell_names() if strata is None else names_in(strata)
        eq.Cells(names, data)
        weights, influence = self._full_data_influence(parameter)
        return allocation(int(count), [data[name] for name in names], subjects, weights, influence)

    def _full_data_influence(self, parameter: str) -> tuple[np.ndarray, np.ndarray]:
        """The unraked weights, and the influence that a validated record would have if everybody were."""
        data, complete, model = self.data, self.findings, self.estimator
        held = {label: value for label, value in self.params.items() if label in self.fixed}
        unraked = Weighting.unraked(self)
        assert unraked
        share = eq.Equations(lambda theta, row: row[VALIDATED] - theta["share"], {"share": 0.0})
        with eq.collected_warnings():
            weighted = self.refit(unraked.applied(share), cov_type="HC0").main_part
            weights = self._second_phase(weighted)
            rates = 1 / np.where(weights > 0, weights, 1.0)
            known = Weighting(complete, eq.Cells([], data), Given(rates))
            fit = self.refit(known.applied(model.estimator.among(complete)), fixed=held, cov_type="HC0")
        return weights, fit.influence()[parameter].to_numpy() * rates

    @cached_property
    def _spread(self) -> _Spread:
        weights = self._second_phase(self.main_part)
        subjects, weights = self.freq_weights.to_numpy()[weights > 0], weights[weights > 0]
        total = subjects @ weights
        return _Spread(
            weights.min(), weights.max(), total / subjects.sum(), total, total**2 / (subjects @ weights**2)
        )

    def _cautions(self) -> list[str]:
        """The warnings that need no further fit."""
        spread, cautions, data = self._spread, [], self.data
        if spread.is_extreme:
            cautions.append(
                f"The weights are extreme: one record has {spread.largest / spread.mean:,.0f} times the mean "
                f"weight, and stands for {spread.largest / spread.total:.0%} of the subjects. The "
                "intervals may be too short. See weights; merge thin strata, or simplify selection= or "
                "calibrate=."
            )
        if spread.is_small_for(len(self.params)):
            cautions.append(
                f"The effective sample size is only {spread.effective:,.0f}, for {len(self.params)} "
                "parameter(s). The intervals may be too short. Use fewer terms, or bootstrap."
            )
        subjects = self.freq_weights.to_numpy() * ~self._chosen
        for name in self.findings.incomplete:
            if name in data and _are_few(gaps := subjects @ ~present(data[name]), subjects.sum()):
                cautions.append(
                    f"{name!r} has only {gaps:,} gap(s), but that makes it incomplete, so the weights cannot "
                    "use it. If being validated depends on it, the estimates are biased: leave out those "
                    "rows, or use MissingDataGLM."
                )
        return cautions

    def _selection_checks(self, weighting: Weighting) -> list[SelectionCheck]:
        """Known probabilities need none."""
        model, is_modelled = self.estimator, isinstance(weighting.rates, SelectionTerms)
        if not (is_modelled or weighting.rates is None):
            return []
        is_default = is_modelled and model.selection is None
        return [
            SelectionCheck(
                replace(weighting, auxiliary=None), model._always_observed(self.findings), is_default
            )
        ]

    def review(self) -> None:
        self.main_part.review()
        if weighting := Weighting.of(self):
            for caution in self._cautions():
                eq.warn(caution)
            for check in self._selection_checks(weighting):
                check.review(self)

    def screens(self) -> Sequence[eq.Screen] | None:
        if type(self.main_part).review is not eq.Fit.review:
            return None
        if (weighting := Weighting.of(self)) is None:
            return []
        data, weights, parameters = self.data, replace(weighting.weights, requires=False), len(self.labels)
        gaps = {
            f"has {name}": eq.CompleteCases(name, data) for name in self.findings.incomplete if name in data
        }

        def has_no_caution(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> float:
            def sums(other: eq.Row) -> Array:
                weight = weights.two_phase(theta, other, sample.at(other))
                return jnp.array([weight, weight**2, other[VALIDATED], 1.0, *(other[name] for name in gaps)])

            total, squares, validated, subjects, *seen = sample.total(sums)
            spread = _Spread(
                0.0, weights.two_phase(theta, row, sample), total / validated, total, total**2 / squares
            )
            are_few = jnp.array([_are_few(subjects - each, subjects - validated) for each in seen], bool)
            row.warn_unless(
                ~(spread.is_extreme | spread.is_small_for(parameters) | are_few.any()), "A caution."
            )
            return 0.0

        of_selection = [each for check in self._selection_checks(weighting) for each in check.screens(data)]
        return [eq.Screen(has_no_caution, gaps), *of_selection]

    def notes(self) -> Sequence[str | pd.DataFrame | Callable[[float], pd.DataFrame]]:
        data, complete, model = self.data, self.findings, self.estimator
        if not complete.incomplete:
            return [*self.main_part.notes(), "No value is missing, so this is the ordinary fit."]
        cells, spread = self.missingness(), self._spread
        notes = [
            validation.count_note(complete.incomplete, cells["validated"].sum(), cells["subjects"].sum()),
            *validation.selection_notes(
                model._selection(data, complete), model.strata or (), data, self._chosen
            ),
        ]
        if model.method == "raking":
            predictors = ", ".join(map(str, model._always_observed(complete))) or "nothing"
            terms = model.calibrate or f"the estimator's scores on data imputed from {predictors}"
            notes.append(f"The weights are raked to {'the strata and to ' if model.strata else ''}{terms}.")
        notes.append(
            f"Weights: {spread.smallest:,.3g} to {spread.largest:,.3g}. Effective sample size: "
            f"{spread.effective:,.0f}."
        )
        return [*self.main_part.notes(), *notes, *self._cautions(), *validation.cell_notes(cells)]
