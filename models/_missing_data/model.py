"""`MissingDataGLM`: its arguments, and the regressions that it makes of them."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import Names, choose, names_in
from eqsolve.models._missing_data.chain import Chain, Step
from eqsolve.models._missing_data.estimator import likelihood, require_within_limits
from eqsolve.models._missing_data.fit import MissingDataFit
from eqsolve.models._missing_data.ibrahim1990 import Joint
from eqsolve.models._missing_data.regression import Outcome, Regression
from eqsolve.models._missing_data.variables import outcome_variable
from eqsolve.models._regression.glm import GLM

# A normal covariate can give the linear predictor any value, so a link must take them all.
_LINKS = {"gaussian": ("identity",), "binomial": ("logit", "probit", "cloglog"), "poisson": ("log",)}
_POINTS = [2**power for power in range(3, 15)]


class MissingDataGLM(eq.Model):
    """A GLM by maximum likelihood, with any pattern of gaps in the covariates and the outcome.

    The gaps must be missing at random. A subject's likelihood (Ibrahim, 1990) is

        f(y | x) Πₖ f(xₖ | earlier x, complete x) Πⱼ f(aⱼ | y, x, earlier a),

    summed or integrated over what is missing, for incomplete covariates xₖ and auxiliary variables aⱼ.

    Args:
        formula: Such as "y ~ x + C(group)".
        family: "gaussian", "binomial" or "poisson".
        auxiliary: Columns outside the formula that predict the missing values, or being missing.
        covariate_model: Formulas that replace the default for some incomplete covariates or auxiliary
            variables, such as "np.log(x) ~ age". By its type, each is normal, logistic or multinomial.
        link: For a binomial outcome, "logit" (the default), "probit" or "cloglog".
        offset: A complete column, or an expression such as "np.log(time)".
        event: Which of a binomial outcome's two values is the event; by default 1, True or the later one.
        points: The size of a numerical integral, a power of 2. A warning says if the default is too small.

    >>> import eqsolve as eq
    >>> model = eq.models.MissingDataGLM("relapse ~ unfavorable", "binomial", auxiliary="local_unfavorable")
    >>> model.fit(eq.datasets.wilms()).odds_ratios().round(1).to_dict("records")
    [{'odds_ratio': 5.8, 'lower': 4.5, 'upper': 7.4}]
    """

    fit_class = MissingDataFit
    # Set on the copy with which a fit checks its integral.
    _is_check = False

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        auxiliary: Names = (),
        covariate_model: Names | None = None,
        *,
        link: str | None = None,
        offset: str | None = None,
        event: Hashable = None,
        points: int | None = None,
    ) -> None:
        self.formula, self.family = formula, choose("family", family, _LINKS)
        self.auxiliary = _texts("auxiliary", auxiliary, "column names")
        self.covariate_model = _texts("covariate_model", covariate_model, "formulas, such as 'x ~ z'")
        self.link = choose(f"link for the {family} family", link or _LINKS[family][0], _LINKS[family])
        self.offset, self.event = offset, event
        # It checks the arguments that the two share.
        self._glm()
        if points is not None and points not in _POINTS:
            raise eq.DataError(
                f"points= takes a power of 2 from {_POINTS[0]} to {_POINTS[-1]}, not {points!r}."
            )
        self.points = points and int(points)

    def _glm(self) -> GLM:
        return GLM(self.formula, self.family, link=self.link, offset=self.offset, event=self.event)

    def _joint(self, data: pd.DataFrame) -> Joint | None:
        """The joint distribution, or None if the outcome and the covariates are complete."""
        design = eq.Design(self.formula, data)
        outcome = Step(outcome_variable(design, data, self.family, self.event), self.formula)
        steps = Chain(outcome, self.auxiliary, self.covariate_model, self.offset, data).steps
        if not (design.incomplete or outcome.variable.has_gaps):
            return None
        incomplete = [each.variable for each in steps if each.variable.has_gaps]
        # The outcome is checked first, because the other formulas inherit its faults.
        reported = Outcome(outcome, incomplete, data, self.link, self.offset)
        regressions = [reported if each is outcome else Regression(each, incomplete, data) for each in steps]
        return Joint(regressions, self.points, data)

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        if (joint := self._joint(data)) is None:
            return self._glm().build(data)
        if not self._is_check:
            require_within_limits(joint)
        return likelihood(joint).with_findings(joint)


def _texts(argument: str, value: Names | None, what: str) -> list[str]:
    is_listed = isinstance(value, str | list | tuple | pd.Index | None)
    texts = names_in(list(value) if isinstance(value, pd.Index) else value) if is_listed else []
    if not is_listed or not all(isinstance(each, str) for each in texts):
        raise eq.DataError(f"{argument}= takes one or a list of {what}, not {value!r}.")
    return texts
