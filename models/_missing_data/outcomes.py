"""The outcomes besides a GLM's: ordered levels, survival times, and any estimator's own likelihood."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import labelled
from eqsolve.models._missing_data.chain import Step
from eqsolve.models._missing_data.factors import Numbers
from eqsolve.models._missing_data.formulas import formula_of
from eqsolve.models._missing_data.regression import Reported
from eqsolve.models._missing_data.terms import Terms
from eqsolve.models._missing_data.variables import Variable
from eqsolve.models._regression.proportional_odds import cut_labels, log_chances
from eqsolve.models._survival.times import beyond_follow_up, time_labels


class _Slopes(Reported):
    """Other parameters take the place of the design's intercept."""

    def zeros(self) -> pd.Series:
        return self.terms.design.zeros()[1:]

    def coefficients(self, theta: eq.Theta) -> Array:
        return jnp.append(0.0, theta["beta"])


class OrdinalOutcome(_Slopes):
    report, probability = ("beta", "cuts"), True

    def __init__(self, step: Step, incomplete: Sequence[Variable], data: pd.DataFrame) -> None:
        super().__init__(step, incomplete, data)
        levels = cast(eq.Categories, self.variable.column)
        self.outcomes, self._cuts = levels.labels, cut_labels(levels)

    def init(self) -> dict[str, Any]:
        return super().init() | {
            "cuts": eq.ordered(pd.Series(np.arange(len(self._cuts), dtype=float), self._cuts))
        }

    def start(self, theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        shares = sample.mean(lambda other: self.value(other) <= np.arange(len(self._cuts)), where=self.seen)
        return {"cuts": jax.scipy.special.logit(shares)}

    def _logs(self, theta: eq.Theta, predictor: Array) -> Array:
        return jnp.vectorize(lambda eta: log_chances(theta["cuts"], eta), signature="()->(k)")(predictor)

    def _log_probability(self, theta: eq.Theta, value: Array, predictor: Array) -> Array:
        return self._logs(theta, predictor) @ (value == np.arange(len(self.outcomes)))

    def inverse_link(self, theta: eq.Theta, row: eq.Row, predictor: Array) -> Array:
        return jnp.exp(self._logs(theta, predictor))


class Pieces(eq.Column):
    """Each row's time at risk in each piece of follow-up, and then the piece of its event.

    The pieces of a stratum end at quantiles of its distinct event times, and the last has no end. With
    `times`, the column has instead the time that a row of that stratum spends in each piece up to each of
    those.
    """

    stateful = True

    def __init__(
        self, clock: Mapping[str, Any], count: int, data: pd.DataFrame, times: np.ndarray | None = None
    ) -> None:
        self._clock, self._count, self._times = clock, count, times
        used = clock.values() if times is None else [clock["stratum"]]
        self.variables = tuple(dict.fromkeys(name for each in used for name in each.variables))
        self._learn(data)

    def _learn(self, data: pd.DataFrame) -> None:
        exits, events, strata = (self._clock[name].values(data) for name in ("time", "event", "stratum"))
        entries = self._clock["entry"].values(data) if "entry" in self._clock else np.zeros(len(data))
        if (entries >= exits).any():
            raise eq.DataError(
                f"Row {data.index[entries >= exits][0]} has no time at risk. Its time must be above 0, or "
                "after its entry. Correct it, or leave it out."
            )
        pieces = []
        for stratum, name in enumerate(self._clock["stratum"].labels):
            if not len(own := np.unique(exits[(events == 1) & (strata == stratum)])):
                raise eq.DataError(
                    f"The stratum {name} has no event, so no baseline hazard. Merge it with another."
                )
            if self._times is not None and self._times[-1] > exits[strata == stratum].max():
                raise eq.DataError(beyond_follow_up(self._times[-1]))
            ends = [each[-1] for each in np.array_split(own, min(self._count, len(own)))][:-1]
            pieces += [
                (stratum, *each) for each in zip([min(entries.min(), 0), *ends], [*ends, np.inf], strict=True)
            ]
        self._strata, self._starts, self._ends = np.array(pieces).T

    def __len__(self) -> int:
        return len(self._strata)

    def values(self, data: pd.DataFrame) -> np.ndarray:
        is_own = self._clock["stratum"].values(data)[:, None] == self._strata
        if self._times is not None:
            return is_own[:, None] * (np.minimum(self._times[:, None], self._ends) - self._starts).clip(0)
        exits, events = (self._clock[name].values(data)[:, None] for name in ("time", "event"))
        entries = self._clock["entry"].values(data)[:, None] if "entry" in self._clock else 0.0
        exposures = (np.minimum(exits, self._ends) - np.maximum(entries, self._starts)).clip(0)
        return is_own[:, None] * np.stack(
            [exposures, events * (self._starts < exits) * (exits <= self._ends)], axis=1
        )

    def relearnt(self, data: pd.DataFrame) -> Pieces:
        clone = copy.copy(self)
        clone._learn(data)
        if not np.array_equal(clone._strata, self._strata):
            raise NotImplementedError
        return clone


class SurvivalOutcome(_Slopes):
    """Proportional hazards, with a piecewise-constant baseline. At `times` it predicts survival."""

    def __init__(
        self,
        step: Step,
        incomplete: Sequence[Variable],
        data: pd.DataFrame,
        clock: Mapping[str, Any],
        pieces: int,
        times: np.ndarray | None,
    ) -> None:
        super().__init__(step, incomplete, data)
        self.pieces, self.probability = Pieces(clock, pieces, data), times is not None
        self.columns |= {"pieces": self.pieces}
        if times is not None:
            self.columns["pieces to survive"], self.outcomes = (
                Pieces(clock, pieces, data, times),
                time_labels(times),
            )

    def init(self) -> dict[str, Any]:
        return super().init() | {
            "baseline": labelled("log baseline", list(map(str, range(1, len(self.pieces) + 1))))
        }

    def start(self, theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        exposures, events = sample.mean(self.value)
        return {"baseline": jnp.log(events / exposures)}

    def value(self, row: eq.Row) -> Array:
        return row["pieces"]

    def _log_probability(self, theta: eq.Theta, value: Array, predictor: Array) -> Array:
        logs = theta["baseline"] + predictor[..., None]
        return logs @ value[1] - jnp.exp(logs) @ value[0]

    def inverse_link(self, theta: eq.Theta, row: eq.Row, predictor: Array) -> Array:
        if not self.probability:
            return predictor
        return jnp.exp(-jnp.exp(theta["baseline"] + predictor[..., None]) @ row["pieces to survive"].T)


class WrappedOutcome(Reported):
    """Any estimator's likelihood. Its formulas are coded again, at each value that is tried for a gap."""

    def __init__(
        self, step: Step, incomplete: Sequence[Variable], data: pd.DataFrame, density: eq.LogDensity
    ) -> None:
        super().__init__(step, incomplete, data)
        self._density, self.report = density, density.report
        self.outcomes, self.probability, self.predicts = (
            density.outcomes,
            density.probability,
            density.predicts,
        )
        self.terms.is_linear = False
        # These names are the estimator's to use, and may be columns of the data.
        del self.columns["X"], self.columns["y"]
        self.columns |= density.columns
        by_name = {
            name: each for each in incomplete if each is not self.variable for name in each.column.variables
        }
        self._raw = {
            name: by_name[name] for name in density.reads if name in by_name and name not in density.columns
        }
        self._designs: dict[str, tuple[Terms, np.ndarray]] = {}
        for name in (each for each in density.reads if each in density.columns):
            if lacking := [each for each in density.columns[name].variables if each in by_name]:
                self._designs[name] = self._recoded(name, lacking[0], incomplete, data)
                self.columns |= {**self._designs[name][0].columns, name: self._designs[name][0].design}

    def _recoded(
        self, name: str, lacking: Hashable, incomplete: Sequence[Variable], data: pd.DataFrame
    ) -> tuple[Terms, np.ndarray]:
        """Its terms, and the positions of its columns among theirs."""
        if isinstance(design := self._density.columns[name], eq.Design):
            for intercept in "1", "0":
                formula = formula_of([design], intercept)
                if set(design.labels) <= set(labels := eq.Design(formula, data).labels):
                    terms = Terms(formula, incomplete, data, key=f"the terms in {name}")
                    return terms, np.array([labels.index(each) for each in design.labels])
        raise eq.DataError(
            f"The estimator's column {name!r} is made from {lacking!r}, which has gaps, and cannot be coded "
            f"again. Read it through a formula, or as row[{lacking!r}]."
        )

    def init(self) -> dict[str, Any]:
        return self._density.init

    def rough_init(self) -> dict[str, Any]:
        return {}

    def rough_kernel(self, theta: eq.Theta, row: eq.Row) -> Array:
        return jnp.zeros(())

    def require_support(self, theta: eq.Theta, row: eq.Row) -> None:
        """The estimator's own requirements, in the complete records."""
        self._density.check(theta, row, {name: row[name][at] for name, (_, at) in self._designs.items()})

    def _replaced(self, row: eq.Row, numbers: Numbers) -> dict[str, Array]:
        designs = {name: terms.values(row, numbers)[at] for name, (terms, at) in self._designs.items()}
        return designs | {name: each.in_column(numbers[each]) for name, each in self._raw.items()}

    def log_density_at(self, theta: eq.Theta, row: eq.Row, value: Array, numbers: Numbers) -> Array:
        return self._density(theta, row, self._replaced(row, numbers))

    def mean_at(self, theta: eq.Theta, row: eq.Row, numbers: Numbers) -> Array:
        return self._density.predict(theta, row, self._replaced(row, numbers))

    def mean(self, theta: eq.Theta, row: eq.Row) -> Array:
        return self._density.predict(
            theta, row, {name: row[name][at] for name, (_, at) in self._designs.items()}
        )


class AllObserved(eq.Column):
    """0 where the outcome's columns are all observed, and otherwise missing."""

    def __init__(self, names: Sequence[str], data: pd.DataFrame) -> None:
        self._complete = eq.CompleteCases(list(names), data)
        self.variables = self._complete.variables

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return np.where(self._complete.values(data) == 1, 0.0, np.nan)

    def traced(self, data: Mapping[str, Array]) -> Array:
        return jnp.where(self._complete.traced(data) == 1, 0.0, jnp.nan)
