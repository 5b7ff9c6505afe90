"""The result of a fit."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._data.columns import Column
from eqsolve._data.frame import Data, lazy_copy
from eqsolve._data.reads import Derived, variant
from eqsolve._equations.parameters import View
from eqsolve._equations.plan import Structure
from eqsolve._equations.transforms import Transform
from eqsolve._errors import DataError, listing, warn
from eqsolve._inference.hypotheses import Hypothesis, HypothesisTest
from eqsolve._jax.errors import tracers_refused
from eqsolve._jax.runtime import in_float64
from eqsolve._replicates.runner import Running
from eqsolve._report.text import Summary
from eqsolve._resampling.schemes import Resampling
from eqsolve._results.bootstrap import Bootstrap
from eqsolve._results.bootstrapping import bootstrap
from eqsolve._results.diagnostics import Diagnostics
from eqsolve._results.estimates import Step, unreported
from eqsolve._results.likelihood_tests import LikelihoodTests
from eqsolve._results.predicting import Predicting
from eqsolve._results.screens import Screen
from eqsolve._results.summaries import heading, remarks
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.fitting import Planner
from eqsolve._solve.options import FitOptions, check_options
from eqsolve._types import DataLike, Groups

if TYPE_CHECKING:
    from distributed import Client


# The scales on which a difference is the logarithm of a ratio.
RATIOS = (None, "log", "log odds", "log hazard")


@dataclass(frozen=True)
class _Transforming:
    transform: Transform

    def __call__(self, view: View, structure: Structure) -> View:
        return self.transform(view)

    @property
    def digest(self) -> str:
        return self.transform.digest


class Fit(LikelihoodTests, Predicting, Diagnostics):
    """The result of `estimator.fit(data)`: estimates, standard errors, tests and predictions.

    Start with `summary()` to read it, or `tidy()` for a frame. `params`, `bse`, `pvalues` and `conf_int` have
    their meanings in statsmodels. A fit never changes, so methods such as `with_covariance` and `transform`
    return a new one. `estimator` is what was fitted.

    A `Model` can return a subclass that overrides `notes`, `review`, `screens`, `untested`,
    `interval_source`, `effect_scale`, `slope_labels` and `outcome_labels`.

    >>> import eqsolve as eq
    >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
    >>> fit.params.round(2).to_dict()
    {'Intercept': -2.8, 'stage': 0.44}
    """

    _STORED = (
        *("params", "bse", "tvalues", "pvalues", "labels", "nobs", "df_resid", "df", "cov_type", "fixed"),
        *("data", "weights", "freq_weights", "tidy()", "conf_int()", "cov_params()", "summary()"),
        *("ratios()", "odds_ratios()", "hazard_ratios()", "influence()", "nuisance"),
    )

    _is_main_part = False

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows that were used."""
        return lazy_copy(self.estimator._frame(self._estimate.problem.data))

    @property
    def freq_weights(self) -> pd.Series:
        """The number of subjects in each row of `data`."""
        problem = self._estimate.problem
        return pd.Series(problem.sampling.record_counts.astype(int), problem.data.index)

    @property
    @in_float64
    def weights(self) -> pd.Series | None:
        """The sampling weights of the rows of `data`, times those of `weighted_by`; or None."""
        problem, steps = self._estimate.problem, len(self.estimator._inner_steps)
        if not (problem.sampling.weighted or steps):
            return None
        factors = self._estimate.multipliers(steps) if steps else 1.0
        return pd.Series(problem.sampling.weights * factors, problem.data.index)

    @property
    def derived_columns(self) -> dict[str, Column]:
        """The `Column` objects that the estimator, or a stack's last part, can read by name."""
        aliases = self._estimate.structure.blocks[-1].aliases
        bases = {name: variant(source).base for name, source in aliases.items()}
        derived = self._estimate.as_built.derived
        return {name: derived[base.position] for name, base in bases.items() if isinstance(base, Derived)}

    @cached_property
    @in_float64
    def findings(self) -> Any:
        """For subclasses: what the model's `build` gave to `Estimator.with_findings`, or None."""
        return self.estimator._findings_of(self._estimate)

    @property
    def labels(self) -> tuple[str, ...]:
        """The index of `params`."""
        return self._view.labels

    @property
    def fixed(self) -> tuple[str, ...]:
        """The labels of the parameters that were held fixed."""
        plan = self._estimate.problem.plan
        return tuple(plan.label(at) for at in plan.structure.estimated if at in plan.fixed)

    @property
    def nuisance(self) -> Fit:
        """The parameters that were estimated but are not in `params`, as a `Fit`."""
        return self._derived(unreported)

    @property
    def main_part(self) -> Fit:
        """For a stack that reports its last part: this result with that part's methods, and its `weights`."""
        part: Any = self._estimate.problem.plan.main_part
        if part is None:
            raise DataError("This fit has no main part. Give eq.stack its last part as report=.")
        for step in self.estimator._inner_steps:
            part = part._with(step)
        result = part.fit_class(part, self._estimate, self._view, self._options, self._steps)
        vars(result)["_is_main_part"] = True
        return result

    @property
    def _has_main_part(self) -> bool:
        return self._estimate.plan.main_part is not None and not (self._steps or self._is_main_part)

    def __getattr__(self, name: str) -> Any:
        """A stack that reports its last part has that part's methods, such as `hazard_ratios`."""
        # A property that raises AttributeError also leads here.
        if name.startswith("_") or hasattr(type(self), name) or not self._has_main_part:
            return object.__getattribute__(self, name)
        return getattr(self.main_part, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *(dir(self.main_part) if self._has_main_part else ())})

    def _plain_copy(self, names: Sequence[str] | None = None) -> dict[str, object]:
        """The nuisance parameters need only their own tables."""
        own = ("params", "bse", "tidy()", "conf_int()", "cov_params()") if unreported in self._steps else None
        return super()._plain_copy(names or own)

    def _derived(self, step: Step) -> Fit:
        view = step(self._view, self._estimate.structure)
        return Fit(self.estimator, self._estimate, view, self._options, (*self._steps, step))

    @in_float64
    def transform(self, f: Callable[..., object], *, name: str = "value") -> Fit:
        """Estimate a function of the parameters, with a standard error by the delta method.

        Args:
            f: A function of `theta`, written with `jax.numpy`. It may read the parameters by name or label,
                or treat them as one vector. If it returns a dict, the keys become the labels. If it returns
                one value for each parameter, they keep their labels.
            name: The label of any other result.

        Returns:
            A `Fit` of the new values, which can be tested and bootstrapped like any other.

        Raises:
            DataError: If `f` reads an unknown parameter, or cannot be differentiated.

        >>> import jax.numpy as jnp
        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> ratio = fit.transform(lambda theta: {"three stages": jnp.exp(3 * theta["stage"])})
        >>> ratio.params.round(1).to_dict()
        {'three stages': 3.8}
        """
        transform = Transform.of_either_form(f, self._view, name)
        result = self._derived(_Transforming(transform))
        result._check_errors()
        return result

    def wald_test(
        self, hypothesis: Hypothesis | Callable[..., object] | None = None, value: ArrayLike = 0.0
    ) -> HypothesisTest:
        """Test restrictions on the parameters, with this fit's covariance.

        Args:
            hypothesis: A label, a term such as "C(stage)", or a list of those, to test that they equal
                `value`. It may also be a dict of labels and their values, text such as "a = 0, b = 2 * c", a
                matrix R for Rθ = `value`, or a function as for `transform`. By default it is all the
                parameters.
            value: Their value under the hypothesis.

        Returns:
            A `HypothesisTest`. It is an F test if the fit's intervals use the t distribution.

        Raises:
            DataError: If a label is unknown, or the restrictions' covariance is singular.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> round(fit.wald_test("stage = 0.5").pvalue, 2)
        0.17
        """
        if callable(hypothesis):
            return self.transform(hypothesis).wald_test(value=value)
        return self._wald_test(hypothesis, value)

    @in_float64
    def refit(self, estimator: Any = None, *, data: DataLike | None = None, **options: Any) -> Fit:
        """Fit again with some options changed, or fit another estimator with these weights and clusters.

        Args:
            estimator: By default this fit's own, and any `transform` is then kept.
            data: The same rows as in `Fit.data`, with other columns. A survey's whole design is kept.
            **options: Those of `Estimator.fit` that should change.

        Returns:
            A new `Fit`.

        Raises:
            EqsolveError: As for `Estimator.fit`.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> fit.refit(fixed={"stage": 0}).params.round(2).to_dict()
        {'Intercept': -1.8, 'stage': 0.0}
        """
        check_options(options)
        problem = self._estimate.problem
        rows = problem.data if data is None else Data.copy_of(data)
        if len(rows) == len(problem.data):
            rows = Data(rows._columns, rows.index, subset=problem.data.subset)
        if estimator is not None:
            estimator = estimator._weighted_like(self.estimator)
            return estimator._fit(rows, estimator._options(self._on_own_rows(options, estimator._defaults)))
        if data is None:
            fit = self.estimator._fit(problem.given, self._options.changed(**{"at": None} | options))
        else:
            fit = self.estimator._fit(rows, self._options.changed(**self._on_own_rows(options, {})))
        for step in self._steps:
            fit = fit._derived(step)
        if self._steps:
            fit._check_errors()
        return fit

    def _on_own_rows(self, options: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
        """The options of a fit to just the rows in use, as they were sampled.

        Its estimator has `defaults`.
        """
        sampling = self._estimate.problem.sampling
        if sampling.design:
            changes_design = bool({"survey", "domain", "freq_weights"} & set(options))
        else:
            changes_design = {**defaults, **options}.get("survey") is not None
        if changes_design:
            raise DataError(
                "With another estimator or other data, refit has only the rows in use, so it cannot change "
                "the survey, its domain or its counts. Fit the whole sample with estimator.fit(data, ...)."
            )
        kept: dict[str, Any] = {"freq_weights": sampling.record_counts}
        if not sampling.design:
            weights = sampling.weights if sampling.weighted else None
            return {**kept, "weights": weights, "cluster": list(sampling.stated_clusters) or None, **options}
        if self.cov_type == "HC0" and "cov_type" not in defaults:
            # Refits under replicate weights may be what this fit could not do.
            kept["cov_type"] = "HC0"
        return {**kept, "survey": sampling.design, "domain": None, **options}

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        seed: int | None = None,
        scheme: str | None = None,
        strata: Groups | None = None,
        cluster: Groups | None = None,
        length: int | None = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
        checkpoint: str | PathLike[str] | None = None,
        client: Client | None = None,
    ) -> Bootstrap[Self]:
        """Resample the subjects, and fit again in full each time.

        Everything that was estimated is estimated again, including weights, nuisance parameters and `sample`
        averages.

        Args:
            replicates: The number of resamples.
            seed: The same seed gives the same draws, whatever the chunk size. By default a new one is drawn.
            scheme: "ordinary", "stratified", "cluster", "bayesian" (exponential weights) or "block" (moving
                blocks of rows in time order). By default it follows `strata`, `length`, the fit's clusters
                and `cov_type="HAC"`. A survey has its own, "rao-wu".
            strata: Resample within the cells of these columns, or of this array, with Rao and Wu's rescaling.
            cluster: Resample these clusters rather than the fit's.
            length: The number of rows in a block. By default it is one more than the fit's lags, or than
                those of `cov_type="HAC"`.
            chunk_size: Replicates solved together. By default it suits the device.
            progress: Show a progress bar; by default, on runs of over two seconds.
            checkpoint: A file that keeps finished replicates, so that the run can be resumed or extended.
            client: A `dask.distributed.Client` to run on.

        Returns:
            A `Bootstrap`. A resample whose fit fails is counted and left out.

        Raises:
            DataError: If the scheme does not suit the fit, or a checkpoint is from another run.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> fit.bootstrap(200, seed=1).draws.shape
        (200, 2)
        """
        running = Running(chunk_size, progress, checkpoint, client)
        return bootstrap(self, replicates, seed, Resampling(scheme, strata, cluster, length), running)

    @in_float64
    def margins(
        self,
        variables: Any = None,
        by: str | Sequence[str] | None = None,
        contrast: str | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> Fit:
        """Adjusted means, risks or prevalences: the mean prediction, with some variables set for everybody.

        The mean is over the fitted subjects, with the fit's weights. Unlike `marginal_effects`, its variance
        counts the sampling of the covariates too.

        Args:
            variables: A column of the model, or a list of them, which is set to each of its levels for
                everybody. For numbers give the values, as in `{"age": [40, 60]}`. Without any, nothing is
                set.
            by: A column, or several, within whose groups the predictions are averaged.
            contrast: "difference" or "ratio" compares each level of the first variable with its first. A
                ratio's parameter is its logarithm, so `ratios()` shows it.
            times: For a Cox model, whose margins are standardised survival probabilities, the times. By
                default they are a few round ones.

        Returns:
            A `Fit`, with labels such as "race[2]", "race[2][sex=f]" or "race[2 vs 1]". It has this fit's kind
            of covariance, or the sandwich in place of a model-based one. The limits of a risk stay within 0
            and 1.

        Raises:
            DataError: If the estimator does not predict, or some subject lacks a covariate and the fit has no
                weights that make up for it.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ local_unfavorable + C(stage)", "binomial").fit(eq.datasets.wilms())
        >>> fit.margins("local_unfavorable").params.round(3).to_dict()
        {'local_unfavorable[0]': 0.116, 'local_unfavorable[1]': 0.347}
        """
        if labels := self._of_model.interval_source()[0]:
            warn(
                f"The model does not trust its standard error of {listing(labels)}, and its margins rest on "
                "it."
            )
        margins = self.estimator.margins(variables, by, contrast, times=times)
        with tracers_refused():
            return margins._reported_fit(self._estimate.problem.given, margins._options(vars(self._options)))

    def effect_scale(self) -> str | None:
        """For subclasses: the scale on which the slopes are differences, which decides what their ratios are.

        Returns:
            "log odds", "log hazard" or "log" for a scale that has ratios, and any other name, such as
            "identity", for one that has none. The default is None, for a scale that only the user knows.

        >>> import eqsolve as eq
        >>> eq.models.GLM("relapse ~ stage", "poisson").fit(eq.datasets.wilms()).effect_scale()
        'log'
        """
        return self.main_part.effect_scale() if self._has_main_part else None

    def slope_labels(self) -> Sequence[str]:
        """For subclasses: the parameters that have ratios.

        Returns:
            Their labels. By default they are all but "Intercept" and any with a constraint, such as a scale.

        >>> import eqsolve as eq
        >>> eq.models.Ordinal("stage ~ local_unfavorable").fit(eq.datasets.wilms()).slope_labels()
        ['local_unfavorable']
        """
        if self._has_main_part:
            return self.main_part.slope_labels()
        return self._unconstrained_slopes

    @property
    def _unconstrained_slopes(self) -> list[str]:
        natural = self._estimate.structure.natural
        constrained = {
            label for each in natural.entries if each.constraint for label in natural.labels[each.span]
        }
        left_out = {"Intercept"} if self._steps else {"Intercept", *constrained}
        return [label for label in self.labels if label not in left_out]

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentiated slopes: ratios of odds, hazards, rates, risks or means, as the link has it.

        For your own estimator or a `transform`, only you know the scale. Then all is exponentiated
        but "Intercept" and those with a constraint, so call this only if they are logarithms of ratios.

        Args:
            alpha: One minus the level of the intervals.

        Returns:
            One row for each slope, with its `ratio`, the `lower` and `upper` limits, and the `p_value` of the
            test that the ratio is 1.

        Raises:
            DataError: If the model's slopes are not logarithms of ratios, as with the identity link.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ local_unfavorable", "poisson").fit(eq.datasets.wilms())
        >>> fit.ratios().round(2).to_dict("records")
        [{'ratio': 3.35, 'lower': 2.88, 'upper': 3.91, 'p_value': 0.0}]
        """
        return ratio_table(self, self.tidy(alpha))

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The odds ratios of a logistic, ordinal or multinomial model.

        Args:
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            A frame by slope, with `odds_ratio`, `lower` and `upper`.

        Raises:
            DataError: If the model's slopes are on another scale. `ratios` suits any log link.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> fit.odds_ratios().loc["stage"].round(2).tolist()
        [1.56, 1.44, 1.69]
        """
        if type(self) is Fit:
            # Whatever its parts, only the user knows the scale of a stack.
            slopes = exponentiated(self.tidy(alpha).loc[self._unconstrained_slopes])
            return slopes.drop(columns="p_value").rename(columns={"ratio": "odds_ratio"})
        if (scale := self.effect_scale()) not in (None, "log odds"):
            other = "hazard_ratios()" if hasattr(self, "hazard_ratios") else "ratios()"
            raise DataError(
                f"The slopes are on the {scale} scale, so they are not odds ratios, which come from the "
                f"logit link. Use {other if scale in RATIOS else 'tidy()'}."
            )
        return self.ratios(alpha).drop(columns="p_value").rename(columns={"ratio": "odds_ratio"})

    def notes(self) -> Sequence[str | pd.DataFrame | Callable[[float], pd.DataFrame]]:
        """For subclasses: say what the summary should end with.

        Returns:
            Sentences, tables, and functions from `alpha` to a table.
        """
        return ()

    def review(self) -> None:
        """For subclasses: check a finished fit, and raise an error or call `eq.warn` if it is unsound."""

    def screens(self) -> Sequence[Screen] | None:
        """For subclasses: lets `simulate` and `fit_each` skip `review` and `interval_source` for most fits.

        It is called once, before anything is solved, on a few data sets pooled. So it may use `data`,
        `findings`, `derived_columns`, `labels` and `fixed`, but no estimate. Fits with weights are always
        reviewed.

        Returns:
            Tests that a fit passes only if `review` would say nothing, and the model's intervals would be the
            usual ones. The default is None, for which every fit is reviewed.

        >>> import eqsolve as eq
        >>> class InstrumentFit(eq.Fit):
        ...     def review(self):
        ...         if self.tvalues["z"] ** 2 < 10:
        ...             eq.warn("The instrument is weak.")
        ...
        ...     def screens(self):
        ...         return [eq.Screen(strong=[(["z"], 12.0)])]
        """
        return None

    def summary(self, alpha: float = 0.05, *, odds_ratios: bool = False, ratios: bool = False) -> Summary:
        """The estimates as text, with what a reader needs to interpret them.

        Args:
            alpha: One minus the level of the intervals, so 0.05 gives 95%.
            odds_ratios: Add the table of `odds_ratios`.
            ratios: Add the table of `ratios`.

        Returns:
            Text, which a notebook shows with its tables formatted.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> print(fit.summary().splitlines()[1])
        4,028 subjects; sandwich (HC0) standard errors; 95% intervals
        """
        sections = [repr(self.estimator), *heading(self, alpha), self.tidy(alpha)]
        if odds_ratios:
            sections += ["Odds ratios:", self.odds_ratios(alpha)]
        if ratios:
            sections += ["Ratios:", self.ratios(alpha)]
        sections += remarks(self, alpha, self.fixed)
        return Summary.of([*sections, *(note(alpha) if callable(note) else note for note in self.notes())])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Fitter(Planner, Protocol):
    """What a batch needs of an estimator."""

    fit_class: type[Fit]
    _sees_masked_values: bool

    @property
    def _inner_steps(self) -> tuple[object, ...]: ...
    def using(self, **options: object) -> Self: ...
    def _subsetting(self, data: Data, domain: object) -> set[Hashable]: ...
    def _options(self, given: Mapping[str, Any]) -> FitOptions: ...
    def _result(self, found: Estimate) -> Fit: ...
    def _reported_fit(self, data: Data, options: FitOptions) -> Fit: ...


def ratio_table(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """The ratios of `fit`'s slopes, from a table like its `tidy()`."""
    if (scale := fit.effect_scale()) not in RATIOS:
        raise DataError(
            f"The slopes are differences on the {scale} scale, so their exponentials are not ratios. Use "
            "tidy(). For ratios, use the log link, or write the outcome as log(y)."
        )
    return exponentiated(table.loc[list(fit.slope_labels())])


def exponentiated(slopes: pd.DataFrame) -> pd.DataFrame:
    ratios = np.exp(slopes[["estimate", "lower", "upper"]]).rename(columns={"estimate": "ratio"})
    return ratios.assign(p_value=slopes["p_value"])
