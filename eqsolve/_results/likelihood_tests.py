"""A fit's log-likelihood, and the tests that fit it again under a hypothesis."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from eqsolve._errors import DataError
from eqsolve._inference import hypotheses
from eqsolve._inference.hypotheses import Hypothesis, HypothesisTest
from eqsolve._inference.likelihood import TrueLikelihood, newly_held
from eqsolve._jax.runtime import in_float64
from eqsolve._results.estimates import Results
from eqsolve._solve.estimate import Estimate


class LikelihoodTests(Results):
    """The part of `Fit` that gives its log-likelihood, and tests by fitting again."""

    def _likelihood(self, what: str) -> TrueLikelihood:
        self._require_own_parameters(what)
        return TrueLikelihood(self._estimate, what)

    def _require_own_parameters(self, what: str) -> None:
        structure = self._estimate.problem.plan.structure
        if self._view is not structure.reported and not set(self._view.labels) <= set(
            structure.natural.labels
        ) - set(structure.reported.labels):
            raise DataError(f"{what} applies to the estimator's own parameters. Call it before transform.")

    @property
    @in_float64
    def loglik(self) -> float:
        """The maximised log-likelihood, for a true likelihood."""
        return self._likelihood("The log-likelihood").maximum

    @property
    def llf(self) -> float:
        """`loglik`, under statsmodels' name."""
        return self.loglik

    @property
    @in_float64
    def aic(self) -> float:
        """−2 `loglik` + 2k, counting every estimated parameter of the likelihood, a dispersion too."""
        likelihood = self._likelihood("AIC")
        return -2 * likelihood.maximum + 2 * len(likelihood.estimated)

    @property
    @in_float64
    def bic(self) -> float:
        """−2 `loglik` + k log n, where n leaves out subjects whose terms are masked to 0."""
        likelihood = self._likelihood("BIC")
        return -2 * likelihood.maximum + float(np.log(likelihood.contributing)) * len(likelihood.estimated)

    @in_float64
    def lr_test(self, hypothesis: Hypothesis, value: ArrayLike = 0.0) -> HypothesisTest:
        """The likelihood-ratio test, which fits again with some parameters held.

        Args:
            hypothesis: A label, a term such as "C(stage)", a list of those, or a dict of them and their
                values.
            value: The value of any that are given without one.

        Returns:
            A `HypothesisTest`.

        Raises:
            DataError: If the fit has no true likelihood, as with sampling weights or clusters. Use
                `wald_test` or `score_test` then.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> round(fit.lr_test("stage").statistic, 1)
        108.2
        """
        return self._likelihood("A likelihood-ratio test").ratio_test(
            hypotheses.null_values(hypothesis, value)
        )

    @in_float64
    def profile_interval(self, parameter: str, alpha: float = 0.05) -> tuple[float, float]:
        """The profile-likelihood interval: the values that the likelihood-ratio test does not reject.

        Args:
            parameter: Its label.
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            The lower and the upper limit.

        Raises:
            DataError: If the fit has no true likelihood.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> [round(float(limit), 2) for limit in fit.profile_interval("stage")]
        [0.36, 0.53]
        """
        return self._likelihood("A profile interval").interval(parameter, alpha)

    @in_float64
    def score_test(self, hypothesis: Hypothesis, value: ArrayLike = 0.0) -> HypothesisTest:
        """The score test, which needs a fit only under the hypothesis.

        It has this fit's kind of covariance. With the sandwich it is the generalised score test, which is
        valid for any estimating equations.

        Args:
            hypothesis: A label, a term such as "C(stage)", a list of those, or a dict of them and their
                values.
            value: The value of any that are given without one.

        Returns:
            A `HypothesisTest`.

        Raises:
            DataError: If the fit is a `transform`, or its covariance is the jackknife.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> round(fit.score_test("stage").statistic, 1)
        99.3
        """
        self._require_own_parameters("A score test")
        if self.cov_type == "jackknife":
            other = "HC0" if self._estimate.problem.sampling.design else "HC3"
            raise DataError(f'A score test has no jackknife form. Call with_covariance("{other}") first.')
        # Replicate weights apply to the scores themselves, with no refit.
        options = self._options.changed(cov_type="HC0") if self._options.refits else self._options
        null = hypotheses.null_values(hypothesis, value)
        tested = newly_held(self._estimate, self._estimate.problem.plan.holding(null).fixed)
        estimate = self._estimate.able_to_hold(tested)
        problem = estimate.problem
        theta = estimate.held(problem.plan.holding(null))
        at_null = Estimate(problem.interpolated(None).bounded_at(theta), options, theta)
        restricted = type(self)(self.estimator, at_null, problem.plan.structure.reported)
        spread = restricted._free_covariance.of(np.eye(len(estimate.theta))[tested])
        test = partial(hypotheses.quadratic_test, "Score test", at_null.step[tested], spread)
        return self._referred(test, estimate, np.eye(len(theta))[tested])
