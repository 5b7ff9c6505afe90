"""`MissingData`: its arguments, and the regressions that it makes of them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq
from eqsolve.models._common.arguments import Names, names_in, outcome_of
from eqsolve.models._missing_data.chain import Chain, Step
from eqsolve.models._missing_data.estimator import likelihood, require_within_limits
from eqsolve.models._missing_data.fit import FIT_CLASSES, JointFit
from eqsolve.models._missing_data.formulas import Factor, formula_of
from eqsolve.models._missing_data.ibrahim1990 import Joint
from eqsolve.models._missing_data.outcomes import AllObserved, OrdinalOutcome, SurvivalOutcome, WrappedOutcome
from eqsolve.models._missing_data.regression import Outcome, Regression, Reported
from eqsolve.models._missing_data.variables import Kind, Variable, outcome_variable, with_gaps_found
from eqsolve.models._regression.cox import Cox
from eqsolve.models._regression.glm import GLM
from eqsolve.models._regression.multinomial import Multinomial
from eqsolve.models._regression.ordinal import Ordinal, ordered_outcome
from eqsolve.models._regression.proportional_odds import ProportionalOdds
from eqsolve.models._survival.times import round_times

# A normal covariate can give the linear predictor any value, so a link must take them all.
LINKS = {"gaussian": ("identity",), "binomial": ("logit", "probit", "cloglog"), "poisson": ("log",)}
_POINTS = [2**power for power in range(3, 15)]


class _Outcome(NamedTuple):
    """Its step, what makes its regression, and complete terms that the other regressions should have too."""

    step: Step
    regression: Callable[..., Reported]
    offset: str | None = None
    others: Sequence[str] = ()


class MissingData(eq.Model):
    """Any likelihood, fitted by maximum likelihood when its variables have any pattern of gaps.

    The gaps must be missing at random. A subject's likelihood (Ibrahim, 1990) is

        f(y | x) Πₖ f(xₖ | earlier x, complete x) Πⱼ f(aⱼ | y, x, earlier a),

    summed or integrated over what is missing, for incomplete covariates xₖ and auxiliary variables aⱼ. The
    result has the wrapped model's labels, ratios and predictions, and its margins average over the gaps.

    Args:
        estimator: `GLM`, `Ordinal`, `Multinomial`, `Cox`, or your own `Likelihood` of one record's outcome
            given its covariates. A Cox model gets a baseline hazard that is constant in pieces.
        outcome: For your own estimator, the column or columns that the likelihood is of, such as a time and a
            status. All the others that it reads are covariates.
        auxiliary: Columns outside the model that predict the missing values, or being missing.
        covariate_model: Formulas that replace the default for some incomplete covariates or auxiliary
            variables, such as "np.log(x) ~ age". By its type, each is normal, logistic or multinomial.
        points: The size of a numerical integral, a power of 2. A warning says if the default is too small.
        pieces: For a Cox model, the number of pieces in each stratum. The default is 8.

    Raises:
        DataError: If the estimator has no true likelihood, or the integral would be too large.

    >>> import eqsolve as eq
    >>> model = eq.models.MissingData(eq.models.Ordinal("stage ~ unfavorable"), auxiliary="local_unfavorable")
    >>> list(model.fit(eq.datasets.wilms()).params.index)
    ['unfavorable', '1|2', '2|3', '3|4']
    """

    # Set on the copy with which a fit checks its integral.
    _is_check = False
    outcome: Sequence[str] = ()
    pieces: int | None = None

    def __init__(
        self,
        estimator: eq.Estimator,
        outcome: Names | None = None,
        auxiliary: Names = (),
        covariate_model: Names | None = None,
        *,
        points: int | None = None,
        pieces: int | None = None,
    ) -> None:
        if not isinstance(estimator, eq.Estimator):
            raise eq.DataError(
                "MissingData takes an estimator that is not yet fitted, as in MissingData(models.GLM('y ~ "
                "x'))."
            )
        is_built_in = type(estimator) in FIT_CLASSES
        if is_built_in and {name for name in vars(estimator) if name[0] == "_"} - {"_scope"}:
            raise eq.DataError(
                f"{estimator!r} has options, weights or a subset. Give them to MissingData itself."
            )
        if type(estimator) is GLM and estimator.trials:
            raise eq.DataError(
                "MissingData needs a row for each subject. Give each trial its own, without trials=."
            )
        if pieces is not None and not (
            type(estimator) is Cox and isinstance(pieces, Integral) and pieces > 0
        ):
            raise eq.DataError("pieces= is for a Cox model, and takes a whole number of at least 1.")
        self.estimator, self.pieces = estimator, pieces
        self.outcome = [] if is_built_in else _texts("outcome", outcome, "column names")
        self.fit_class = FIT_CLASSES.get(type(estimator), JointFit)
        self._set_models(auxiliary, covariate_model)
        self._set_points(points)

    def _set_models(self, auxiliary: Names, covariate_model: Names | None) -> None:
        self.auxiliary = _texts("auxiliary", auxiliary, "column names")
        self.covariate_model = _texts("covariate_model", covariate_model, "formulas, such as 'x ~ z'")

    def _set_points(self, points: int | None) -> None:
        if points is not None and points not in _POINTS:
            raise eq.DataError(
                f"points= takes a power of 2 from {_POINTS[0]} to {_POINTS[-1]}, not {points!r}."
            )
        self.points = points and int(points)

    def _wrapped(self) -> Any:
        return self.estimator

    def __repr__(self) -> str:
        text = super().__repr__()
        return (
            text.replace("(", f"({self.estimator!r}, ", 1).replace(", )", ")")
            if "estimator" in vars(self)
            else text
        )

    def at_times(self, times: ArrayLike | None) -> eq.Estimator | None:
        if type(self._wrapped()) is not Cox:
            return None
        clone = copy.copy(self)
        clone.estimator = self.estimator.at_times(times) or self.estimator
        return clone

    def _outcome(self, data: pd.DataFrame) -> _Outcome:
        model = self._wrapped()
        if type(model) is GLM and model.link in LINKS.get(model.family, ()):
            variable = outcome_variable(eq.Design(model.formula, data), data, model.family, model.event)
            return _Outcome(
                Step(variable, model.formula),
                partial(Outcome, link=model.link, offset=model.offset),
                model.offset,
            )
        if type(model) is Ordinal:
            design = eq.Design(model.formula, data)
            levels = ordered_outcome(design, data, model.levels, role=None)
            ProportionalOdds.of(design, levels)
            name = f"C({eq.Design.quote(outcome_of(design))})"
            variable = with_gaps_found(Factor.named(name, data), Kind.ORDINAL, levels, data)
            return _Outcome(
                Step(variable, f"{eq.Design.quote(outcome_of(design))} {formula_of([design])}"),
                OrdinalOutcome,
            )
        return self._of_cox(model, data) if type(model) is Cox else self._of_any(model, data)

    def _of_cox(self, model: Cox, data: pd.DataFrame) -> _Outcome:
        design, strata = model._design(data, None), eq.Cells(model.strata, data)
        clock = model._clock(design, data) | {"event": model._events(data, "the status"), "stratum": strata}
        times = model._curve and model._curve.times
        if model._curve and times is None:
            times = round_times(clock["time"].values(data), strata.values(data))
        time, status = Factor.named(outcome_of(design), data), eq.Design.quote(model.status)
        factor = Factor(model.status, f"{time.source} + C({status})", (*time.variables, model.status), False)
        step = Step(
            Variable(factor, Kind.SURVIVAL, clock["event"], False), f"{time.source} {formula_of([design])}"
        )
        others = [f"C({eq.Design.quote(name)})" for name in model.strata]
        others += [Factor.named(model.entry, data).source] if model.entry else []
        return _Outcome(
            step, partial(SurvivalOutcome, clock=clock, pieces=self.pieces or 8, times=times), None, others
        )

    def _of_any(self, model: eq.Estimator, data: pd.DataFrame) -> _Outcome:
        density, names = eq.LogDensity(model, data), self.outcome
        if type(model) in (GLM, Multinomial):
            names = density.columns["y"].variables
        read = [
            density.columns[name] if name in density.columns else eq.Numeric(name, data)
            for name in density.reads
        ]
        variables = list(dict.fromkeys(name for each in read for name in each.variables))
        if not names or not set(names) <= set(variables):
            raise eq.DataError(
                "Say with outcome= which of the estimator's columns its likelihood is of. It reads: "
                f"{', '.join(variables)}."
            )
        designs = [
            each for each in read if isinstance(each, eq.Design) and set(names).isdisjoint(each.variables)
        ]
        plain = [name for each in read if each not in designs for name in each.variables if name not in names]
        formula = formula_of(designs, others=map(eq.Design.quote, plain))
        factor = Factor(", ".join(names), " + ".join(map(eq.Design.quote, names)), tuple(names), False)
        variable = with_gaps_found(factor, Kind.OTHER, AllObserved(names, data), data)
        if variable.has_gaps and self.auxiliary:
            eq.Design(
                f"~ {factor.source}", data, role="the outcome, which the auxiliary variables' models need"
            )
        return _Outcome(Step(variable, formula), partial(WrappedOutcome, density=density))

    def _joint(self, data: pd.DataFrame) -> Joint | None:
        """The joint distribution, or None if the outcome and the covariates are complete."""
        outcome, regression, offset, others = self._outcome(data)
        steps = Chain(outcome, self.auxiliary, self.covariate_model, offset, data, others).steps
        if not (eq.Design(outcome.formula, data).incomplete or outcome.variable.has_gaps):
            return None
        incomplete = [each.variable for each in steps if each.variable.has_gaps]
        # The outcome is checked first, because the other formulas inherit its faults.
        reported = regression(outcome, incomplete, data)
        regressions = [reported if each is outcome else Regression(each, incomplete, data) for each in steps]
        return Joint(regressions, self.points, data)

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        if (joint := self._joint(data)) is None:
            model = self._wrapped()
            return (model.build(data) if type(model) in FIT_CLASSES else eq.stack(model)).with_findings(None)
        if not self._is_check:
            require_within_limits(joint)
        return likelihood(joint).with_findings(joint)


def _texts(argument: str, value: Names | None, what: str) -> list[str]:
    is_listed = isinstance(value, str | list | tuple | pd.Index | None)
    texts = names_in(list(value) if isinstance(value, pd.Index) else value) if is_listed else []
    if not is_listed or not all(isinstance(each, str) for each in texts):
        raise eq.DataError(f"{argument}= takes one or a list of {what}, not {value!r}.")
    return texts
