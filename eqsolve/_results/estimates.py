"""Estimates with a covariance: tables, intervals, influence and Wald tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._data.periods import lags_of, period_count
from eqsolve._equations.parameters import View
from eqsolve._equations.plan import Structure
from eqsolve._equations.sums import Linear
from eqsolve._errors import DataError, check_choice, listing, warn
from eqsolve._inference import covariance, hypotheses
from eqsolve._inference.confidence_sets import cautions, require_invertible
from eqsolve._inference.covariance import Covariance, jackknife_covariance
from eqsolve._inference.few_units import few_units, is_checked, is_exact
from eqsolve._inference.hypotheses import Hypothesis, HypothesisTest
from eqsolve._inference.inversion import Inverted
from eqsolve._inference.jumps import JUMPS, jumps
from eqsolve._inference.likelihood import TrueLikelihood
from eqsolve._inference.proportions import are_proportions, on_logit_scale
from eqsolve._inference.small_samples import (
    SMALL_SANDWICH,
    cluster_count,
    coefficient_count,
    degrees_of,
    dependent_units,
    few_clusters,
    few_periods,
    is_sandwich_too_small,
)
from eqsolve._jax.runtime import in_float64
from eqsolve._results.inverting import can_profile, confidence_sets, limits_table
from eqsolve._results.pickling import Picklable
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import INTERVALS, FitOptions

# How a derived result's view follows from its parent's, kept so that a refit can derive it again.
Step = Callable[[View, Structure], View]


def unreported(view: View, structure: Structure) -> View:
    natural = structure.natural
    return natural.keep(
        [at for at, label in enumerate(natural.labels) if label not in structure.reported.labels]
    )


@lru_cache(maxsize=64)
def _label_index(labels: tuple[str, ...]) -> pd.Index:
    return pd.Index(labels, name="parameter")


class Tested:
    """The columns of a result's table of Wald tests."""

    tidy: Callable[..., pd.DataFrame]

    def _wald_table(self, alpha: float) -> pd.DataFrame:
        return self.tidy(alpha)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The confidence intervals.

        Args:
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            A frame by parameter, with the `lower` and `upper` limits of `tidy`.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("y ~ x", "binomial")
        >>> copies = [{"x": [0, 1] * 20, "y": [0, 1, 1, 0] * 9 + [0, 1, guess, 1]} for guess in (0, 1)]
        >>> pooled = eq.pool(model.fit(each) for each in copies)
        >>> list(pooled.conf_int().columns)
        ['lower', 'upper']
        """
        return self.tidy(alpha)[["lower", "upper"]]

    @property
    def tvalues(self) -> pd.Series:
        """Estimates divided by their standard errors."""
        return self._wald_table(0.05)["statistic"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values against zero."""
        return self._wald_table(0.05)["p_value"].rename(None)


class Results(Picklable, Tested):
    """The part of `Fit` that needs only the estimates and their linearisation."""

    estimator: Any
    _estimate: Estimate
    _view: View
    _options: FitOptions
    _steps: tuple[Step, ...]

    def __init__(
        self,
        estimator: Any,
        estimate: Estimate,
        view: View,
        options: FitOptions | None = None,
        steps: tuple[Step, ...] = (),
    ) -> None:
        vars(self).update(
            estimator=estimator,
            _estimate=estimate,
            _view=view,
            _options=options or estimate.options,
            _steps=steps,
        )

    def _complete(self) -> None:
        _ = (
            self._errors,
            self._degrees,
            self._proportions,
            self._estimate.scores,
            self._estimate.meat,
            self._dependent_units,
            self._few_units,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable, so {name!r} cannot be deleted.")

    @cached_property
    @in_float64
    def _linear(self) -> Linear:
        return self._estimate.evaluate(self._view)

    @cached_property
    @in_float64
    def _free_covariance(self) -> Covariance:
        kind = self._options.cov_type
        if kind == "model":
            return Covariance(self._model_covariance())
        if self._options.refits:
            return jackknife_covariance(self._estimate, None)
        return covariance.sandwich_covariance(self._estimate, self._options)

    def _model_covariance(self) -> np.ndarray:
        return TrueLikelihood(self._estimate, "The model-based variance").covariance()

    @cached_property
    @in_float64
    def _jumps(self) -> np.ndarray:
        """Which of the values have no standard error, because they jump."""
        if not self._view.may_jump:
            return np.zeros(len(self._view.labels), bool)
        along = partial(self._estimate.along, self._view)
        return jumps(along, self._estimate.theta, self._free_covariance.matrix)

    @cached_property
    @in_float64
    def _on_bound(self) -> np.ndarray:
        """Which of the values have no standard error, because estimates on their bounds decide them."""
        plan = self._estimate.problem.plan
        if not plan.bounds:
            return np.zeros(len(self._view.labels), bool)
        inside = self._estimate.theta.copy()
        inside[list(plan.bounds)] = 0.0
        moved = self._estimate.evaluate_many(self._view, inside[None])[0] != self._linear.values
        return moved & ~self._linear.slopes[:, plan.free].any(axis=1)

    @cached_property
    @in_float64
    def _covariance(self) -> np.ndarray:
        free, slopes = self._free_covariance, self._linear.slopes
        if self._is_jackknifed:
            matrix = free.masked(jackknife_covariance(self._estimate, self._view).matrix, slopes)
        else:
            matrix = free.of(slopes)
        unknown = self._jumps | self._on_bound
        return np.where(unknown[:, None] | unknown, np.nan, matrix)

    @property
    def _is_jackknifed(self) -> bool:
        """Whether the covariance comes from refits of the values themselves, and not from their slopes."""
        return self._options.refits and self._view.positions is None

    @cached_property
    def _errors(self) -> np.ndarray:
        return np.sqrt(self._covariance.diagonal().clip(0))

    def _check_errors(self) -> None:
        values, slopes = self._linear
        labels = np.array(self._view.labels)
        if (undefined := ~np.isfinite(values) | ~np.isfinite(slopes).all(axis=1)).any():
            raise DataError(
                f"The value or derivative of {listing(labels[undefined])} is not finite at the estimate. "
                "Check the function for a log, root or division outside its range."
            )
        self._warn_of_lost_errors()
        varies = slopes[:, self._estimate.problem.plan.free].any(axis=1)
        exact = varies & is_exact(values, self._errors)
        if exact.any() and self._estimate.problem.sampling.design:
            warn(
                f"The standard error of {listing(labels[exact])} is zero: it does not vary between the "
                "clusters of any stratum that was sampled. Check for a census, a constant outcome, or a "
                "quantity that the design fixes."
            )
        elif exact.any():
            warn(
                f"The standard error of {listing(labels[exact])} is zero: every subject fits exactly, so "
                "the data say nothing about its variability. Check for too few rows or a constant outcome."
            )

    def _warn_of_lost_errors(self) -> None:
        if self._jumps.any():
            warn(f"The value of {listing(np.array(self._view.labels)[self._jumps])} {JUMPS}")
        if (lost := np.isnan(self._errors) & ~self._jumps & ~self._on_bound).any():
            is_clustered = self._estimate.problem.sampling.primary_clusters is not None
            unit = "cluster" if is_clustered or self.cov_type == "replicate" else "subject"
            warn(
                f"There is no {self.cov_type} standard error of "
                f"{listing(np.array(self._view.labels)[lost])}: one {unit} alone determines each (leverage "
                "1). The others are not affected. To get one, merge its category with another."
            )

    @property
    def _few_clusters(self) -> str | None:
        if design := (problem := self._estimate.problem).sampling.design:
            from eqsolve._inference.survey_warnings import models_selection, survey_warning

            return survey_warning(design, self.df_resid, models_selection(problem))
        if self.cov_type == "HAC":
            return few_periods(int(period_count(problem.sampling)), self.lags or 0)
        if (count := cluster_count(self._estimate)) is None:
            return None
        return few_clusters(count, coefficient_count(self._estimate), self._options)

    @property
    def _small_sandwich(self) -> str | None:
        if self.cov_type == "model" or not self._estimate.structure.is_penalised:
            return None
        return SMALL_SANDWICH if is_sandwich_too_small(self._estimate, self._free_covariance.matrix) else None

    @cached_property
    @in_float64
    def _few_units(self) -> str | None:
        if not is_checked(self._options) or self._few_clusters or self._estimate.problem.compiler.is_outdated:
            return None
        return few_units(self._estimate, self._view.labels, self._linear, self._errors)

    @cached_property
    @in_float64
    def _dependent_units(self) -> str | None:
        return None if self._estimate.problem.compiler.is_outdated else dependent_units(self._estimate)

    def _check(self) -> None:
        """What every new fit gets, before its model's own checks."""
        self._check_errors()
        require_invertible(self._estimate.problem, self._options, self._options.interval)
        for message in filter(None, [self._few_clusters, self._small_sandwich]):
            warn(message)

    @property
    def _index(self) -> pd.Index:
        return _label_index(self._view.labels).view()

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self._linear.values.copy(), self._index, copy=False)

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return pd.Series(self._errors.copy(), self._index, copy=False)

    @property
    def nobs(self) -> int:
        """The number of subjects used."""
        return self._estimate.subjects

    @property
    def cov_type(self) -> str:
        """The kind of covariance, such as "HC0". `with_covariance` lists them."""
        return self._options.cov_type

    @property
    def cluster_correction(self) -> bool | None:
        """The option as it was given to `fit` or `with_covariance`. None follows `cov_type`."""
        return self._options.cluster_correction

    @property
    def small_sample(self) -> bool:
        """Whether each interval and test has degrees of freedom of its own; see `with_covariance`."""
        return bool(self._options.small_sample)

    @property
    def lags(self) -> int | None:
        """The number of lags that `cov_type="HAC"` allows for, and otherwise None."""
        return int(lags_of(self._estimate.sampling, self._options.lags)) if self.cov_type == "HAC" else None

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each parameter's interval and test.

        Returns:
            Satterthwaite's with `small_sample=True`. Otherwise all are `df_resid`, or infinite if the
            normal distribution is used.

        >>> import eqsolve as eq
        >>> data = {"y": [1.0, 3, 2, 6, 4, 9], "treated": [0, 0, 0, 0, 1, 1]}
        >>> eq.models.GLM("y ~ treated").fit(data, small_sample=True).df.round(2).tolist()
        [3.0, 2.08]
        """
        return pd.Series(self._degrees.copy(), self._index, copy=False)

    @cached_property
    def _degrees(self) -> np.ndarray:
        return self._degrees_of(self._linear.slopes)

    @in_float64
    def _degrees_of(self, slopes: np.ndarray) -> np.ndarray:
        """For each of the functions of θ that have these slopes."""
        if self.small_sample:
            return covariance.degrees_of_freedom(self._estimate).each(slopes)
        return np.full(len(slopes), np.inf if self.df_resid is None else float(self.df_resid))

    def _band(self, spread: np.ndarray, degrees: np.ndarray, alpha: float) -> float:
        """The critical value of a simultaneous band. Where degrees of freedom differ, it takes the fewest."""
        fewest = degrees[spread.diagonal() > 0].min(initial=degrees.max())
        return hypotheses.sup_t_critical_value(spread, alpha, fewest if np.isfinite(fewest) else None)

    @in_float64
    def _referred(
        self, test: Callable[[int | None], HypothesisTest], estimate: Estimate, slopes: np.ndarray
    ) -> HypothesisTest:
        """`test(df_denom)` of restrictions with these slopes, on this fit's degrees of freedom."""
        if not self.small_sample:
            return test(self.df_resid)
        return hypotheses.small_sample_test(test(None), covariance.degrees_of_freedom(estimate).joint(slopes))

    @cached_property
    @in_float64
    def df_resid(self) -> int | None:
        """The degrees of freedom of t intervals, or None when intervals use the normal distribution.

        For a survey they are the design's, plus 1, less the number of coefficients. With `small_sample=True`
        the intervals use `df` instead.
        """
        return degrees_of(self._estimate) if self._options.uses_t else None

    @property
    def _survey_df(self) -> int | None:
        """For the tests and intervals that use degrees of freedom only with a survey."""
        return self.df_resid if self._estimate.problem.sampling.design else None

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates.

        Returns:
            A square frame, labelled by parameter.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> fit.cov_params().shape
        (2, 2)
        """
        return pd.DataFrame(self._covariance.copy(), self._index, self._index)

    def untested(self) -> Sequence[str]:
        """For subclasses: say which parameters have no valid test against zero.

        Returns:
            Their labels. They get no statistic or p-value.
        """
        if not (labels := self._root and list(self._root.untested())):
            return ()
        # A function of them that is zero when they are would repeat their test.
        is_same_test = self._involves(labels) & (self._from_root(labels).values == 0)
        return np.array(self._view.labels)[is_same_test].tolist()

    def interval_source(self) -> tuple[Sequence[str], Any]:
        """For subclasses: the parameters whose Wald intervals do not hold, and a fit whose intervals do.

        Those parameters take the other fit's limits, widened if need be to hold this fit's estimates. So do
        transforms that involve them, predictions, marginal effects and the replicates of a simulation. It may
        use `params`, `bse`, `tvalues` and `pvalues`, but not the fit's own intervals.

        Returns:
            Their labels, of which there are none by default, and another fit with the same labels. None in
            its place withholds the intervals.

        >>> import eqsolve as eq
        >>> class CautiousFit(eq.Fit):
        ...     def interval_source(self):
        ...         return ["slope"], self.refit(eq.models.GLM("y ~ 0 + slope"), cov_type="HC3")
        """
        labels, source = self._root.interval_source() if self._root else ((), None)
        if not labels:
            return (), None
        for step in self._steps:
            source = source and source._derived(step)
        return np.array(self._view.labels)[self._involves(labels)].tolist(), source

    @cached_property
    def _root(self) -> Results | None:
        """For a transform: the model's own result, whose rules it keeps."""
        if not self._steps or unreported in self._steps:
            return None
        reported = self._estimate.structure.reported
        return self.estimator.fit_class(self.estimator, self._estimate, reported, self._options)

    @in_float64
    def _from_root(self, zeros: Sequence[str] = ()) -> Linear:
        """The values and their slopes in the root's parameters, with some of those set to zero."""
        assert self._root
        view = replace(self._root._view, function=lambda values: values, positions=None)
        values = jnp.where(np.isin(view.labels, zeros), 0.0, self._root._linear.values)
        for step in self._steps:
            view = step(view, self._estimate.structure)
        return Linear(np.asarray(view.function(values)), np.asarray(jax.jacfwd(view.function)(values)))

    def _involves(self, labels: Sequence[str]) -> np.ndarray:
        assert self._root
        return self._from_root().slopes[:, np.isin(self._root._view.labels, labels)].any(axis=1)

    def _with_own_limits(
        self, table: pd.DataFrame, table_of: Callable[[Any], pd.DataFrame], *, in_every_row: bool = False
    ) -> pd.DataFrame:
        """`table` with the limits of `interval_source`, whose own table comes from `table_of`."""
        labels, source = self.interval_source()
        if not labels:
            return table
        rows = slice(None) if in_every_row else list(labels)
        limits = table_of(source).loc[rows] if source else table.loc[rows] * np.nan
        estimates = (table["estimate"] if in_every_row else self.params).loc[rows].to_numpy()
        lower, upper = limits[["lower", "upper"]].to_numpy().T
        table.loc[rows, ["lower", "upper"]] = np.column_stack(hypotheses.widened(lower, upper, estimates))
        return table

    @cached_property
    @in_float64
    def _proportions(self) -> np.ndarray:
        return are_proportions(self._estimate, self._view)

    def _in_range(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Limits that are symmetric about the estimates, with those of proportions kept between 0 and 1."""
        return on_logit_scale(self._linear.values, lower, upper, self._proportions)

    def _wald_table(self, alpha: float) -> pd.DataFrame:
        table = hypotheses.wald_table(
            self._index, self._linear.values.copy(), self._errors.copy(), alpha, self._degrees
        )
        table["lower"], table["upper"] = self._in_range(table["lower"].to_numpy(), table["upper"].to_numpy())
        if untested := list(self.untested()):
            table.loc[untested, ["statistic", "p_value"]] = np.nan
        return table

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates with their standard errors, tests against zero and intervals.

        With score or profile intervals, the statistic and the p-value are those of the same test, so that
        they agree with the interval.

        Args:
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            A frame by parameter, with `estimate`, `std_error`, `statistic`, `p_value`, `lower` and `upper`.
            With `small_sample=True` it also has each parameter's degrees of freedom, `df`.

        Raises:
            DataError: If `alpha` is not between 0 and 1.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> fit.tidy().loc["stage", ["estimate", "lower", "upper"]].round(2).tolist()
        [0.44, 0.36, 0.52]
        """
        table = self._wald_table(alpha)
        if self._interval != "wald":
            found = self._inverted(self._interval, alpha, tests_zero=True)
            statistics = np.where(table["statistic"].isna(), np.nan, found.at_zero)
            table["statistic"], table["p_value"] = (
                statistics,
                hypotheses.two_sided_p(statistics, self._degrees),
            )
            table[["lower", "upper"]] = found.limits
        table = self._with_own_limits(table, lambda source: source._wald_limits(alpha))
        return table.assign(df=self.df) if self.small_sample else table

    @property
    def _interval(self) -> str:
        """The kind that the tables show. A function of several parts' parameters has no profile."""
        kind = self._options.interval
        return "wald" if kind == "profile" and not can_profile(self) else kind

    def _inverted(self, method: str, alpha: float, *, tests_zero: bool = False) -> Inverted:
        known = vars(self).setdefault("_inversions", {})
        key = method, alpha, tests_zero or (method, alpha, True) in known
        if key not in known:
            known[key] = confidence_sets(self, *key)
        for message in cautions(known[key], self._view, method):
            warn(message)
        return known[key]

    def conf_int(
        self, alpha: float = 0.05, *, method: str | None = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Args:
            alpha: One minus the level of the intervals.
            method: "wald" is the estimate plus or minus so many standard errors. "score" has the values that
                `score_test` keeps, and holds with rare events, ratios and weak instruments. "profile" has
                those that `lr_test` keeps. By default it is the fit's `interval`, which is "wald" unless you
                chose another or used `firth`.
            simultaneous: Give Wald bands that cover all the parameters at once (sup-t).

        Returns:
            The `lower` and `upper` limits. A score or profile limit may be infinite. If the values that are
            kept lie in pieces, the limits enclose them all, and `attrs["pieces"]` lists them by parameter.
            Both come with a warning.

        Raises:
            DataError: If the method does not apply to this fit, as the score's does not to a step.

        >>> import eqsolve as eq
        >>> share = eq.Equations(lambda theta, row: row["y"] - theta["p"], {"p": 0.5})
        >>> share.fit({"y": [1] * 30 + [0] * 70}).conf_int(method="score").round(3).to_dict("records")
        [{'lower': 0.208, 'upper': 0.392}]
        """
        method = method or ("wald" if simultaneous else self._interval)
        check_choice("interval method", method, INTERVALS)
        if simultaneous and method != "wald":
            raise DataError(
                "Simultaneous bands are Wald's. Leave out method=, or divide alpha among the intervals."
            )
        if simultaneous:
            margin = self._band(self._covariance, self._degrees, alpha) * self._errors
            lower, upper = self._in_range(self._linear.values - margin, self._linear.values + margin)
            table = pd.DataFrame({"lower": lower, "upper": upper}, self._index)
            return self._with_own_limits(table, lambda source: source.conf_int(alpha, simultaneous=True))
        if method == "wald":
            return self._wald_limits(alpha)
        table = limits_table(self._inverted(method, alpha), self._index)
        return self._with_own_limits(table, lambda source: source._wald_limits(alpha))

    def _wald_limits(self, alpha: float) -> pd.DataFrame:
        options = replace(self._options, interval="wald")
        wald = (
            self
            if self._interval == "wald"
            else type(self)(self.estimator, self._estimate, self._view, options, self._steps)
        )
        return Tested.conf_int(wald, alpha)

    def with_covariance(
        self,
        cov_type: str | None = None,
        *,
        cluster_correction: bool | None = None,
        use_t: bool | None = None,
        small_sample: bool = False,
        lags: int | None = None,
    ) -> Self:
        """The same estimates with another covariance.

        Args:
            cov_type: "HC0", the default, is the plain sandwich. "HC1" scales it by n/(n−k), or by (n−1)/(n−k)
                with clusters. "HC2" and "HC3" correct each subject or cluster for its leverage, and
                "fay-graubard" is a bounded form of that. "jackknife" refits without each in turn. "model" is
                the inverse observed information of a true likelihood. "HAC" is Newey and West's, for rows in
                time order. A survey takes "HC0" or "jackknife";
                with replicate weights, "HC0" or its default "replicate", which refits under each.
            cluster_correction: Scale by G/(G−1) for G clusters. By default only "HC1" does.
            use_t: Use the t distribution, on G−1 degrees of freedom with clusters and n−k without. By
                default only a survey does, on its design's.
            small_sample: Use HC2, counting the leverage in `sample` averages too, with Satterthwaite's
                degrees of freedom for each parameter, prediction and test. It takes none of the other
                arguments.
            lags: For "HAC", the number of rows over which errors may be correlated. By default it is
                4 (n/100)^(2/9), rounded down.

        Returns:
            A fit like this one. One with profile intervals gets Wald's, unless its covariance is "model".

        Raises:
            DataError: If the covariance does not apply to this fit.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> fit.with_covariance("model").bse.round(3).to_dict()
        {'Intercept': 0.113, 'stage': 0.043}
        """
        options = self._options.changed(
            cov_type=cov_type,
            cluster_correction=cluster_correction,
            use_t=use_t,
            small_sample=small_sample,
            lags=lags,
        )
        if options.interval == "profile" and cov_type != "model":
            options = replace(options, interval="wald")
        result = type(self)(self.estimator, self._estimate, self._view, options, self._steps)
        result._warn_of_lost_errors()
        if message := result._small_sandwich or (cov_type == "HAC" and result._few_clusters):
            warn(message)
        return result

    @in_float64
    def _influence(self) -> np.ndarray:
        estimate = self._estimate
        slopes = estimate.subjects * self._linear.slopes @ estimate.bread
        return estimate.scores @ slopes.T * estimate.problem.sampling.weights[:, None]

    def _wald_test(self, hypothesis: Hypothesis | None, value: ArrayLike) -> HypothesisTest:
        labels = self._view.labels
        matrix, targets = hypotheses.linear_restrictions(
            list(labels) if hypothesis is None else hypothesis, value, labels
        )
        gap, slopes = matrix @ self._linear.values - targets, matrix @ self._linear.slopes
        if matrix[:, self._jumps].any():
            raise DataError(f"The hypothesis involves a value that {JUMPS}")
        if matrix[:, self._on_bound].any():
            raise DataError(
                "The hypothesis involves an estimate on the bound of its constraint, which has no standard "
                "error. Use profile_interval or the bootstrap."
            )
        if self._free_covariance.is_lost(slopes).any():
            raise DataError(
                f"The hypothesis involves a parameter that has no {self.cov_type} standard error. Test the "
                "others, or merge its category with another."
            )
        if self._is_jackknifed and self._estimate.problem.tuning.keeps_theta:
            spread = matrix @ np.nan_to_num(self._covariance) @ matrix.T
            return hypotheses.quadratic_test("Wald test", gap, spread, self.df_resid)
        test = partial(hypotheses.wald_test, gap, slopes, self._free_covariance.matrix)
        return self._referred(test, self._estimate, slopes)


ResultsT = TypeVar("ResultsT", bound=Results)
