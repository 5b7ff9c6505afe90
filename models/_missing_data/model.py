"""`MissingDataGLM`: `MissingData` around a GLM."""

from __future__ import annotations

from collections.abc import Hashable

from eqsolve.models._common.arguments import Names, choose
from eqsolve.models._missing_data.any_likelihood import LINKS, MissingData
from eqsolve.models._missing_data.fit import MissingDataFit
from eqsolve.models._regression.glm import GLM


class MissingDataGLM(MissingData):
    """A GLM by maximum likelihood, with any pattern of gaps in the covariates and the outcome.

    It is `MissingData(GLM(...))`, for the families whose integrals are simplest. The gaps must be missing at
    random.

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

    Raises:
        DataError: If the family or the link is not one of these, or the integral would be too large.

    >>> import eqsolve as eq
    >>> model = eq.models.MissingDataGLM("relapse ~ unfavorable", "binomial", auxiliary="local_unfavorable")
    >>> model.fit(eq.datasets.wilms()).odds_ratios().round(1).to_dict("records")
    [{'odds_ratio': 5.8, 'lower': 4.5, 'upper': 7.4}]
    """

    fit_class = MissingDataFit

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
        self.formula, self.family = formula, choose("family", family, LINKS)
        self._set_models(auxiliary, covariate_model)
        self.link = choose(f"link for the {family} family", link or LINKS[family][0], LINKS[family])
        self.offset, self.event = offset, event
        # It checks the arguments that the two share.
        self._wrapped()
        self._set_points(points)

    def _wrapped(self) -> GLM:
        return GLM(self.formula, self.family, link=self.link, offset=self.offset, event=self.event)
