"""A finished bootstrap, and the intervals built from its draws."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Generic

import numpy as np
import pandas as pd

from eqsolve._data.sampling import RESCALED, UnitSums
from eqsolve._errors import ConvergenceError, DataError, check_alpha, check_choice, check_count, listing, warn
from eqsolve._inference.distributions import (
    normal_below,
    normal_quantile,
)
from eqsolve._inference.hypotheses import critical_value
from eqsolve._jax.arrays import sum_by
from eqsolve._jax.runtime import in_float64
from eqsolve._replicates.runner import Running, run_jobs
from eqsolve._replicates.store import Store
from eqsolve._report.text import Summary, percent
from eqsolve._resampling.blocks import BlockDraws
from eqsolve._resampling.draws import Draws
from eqsolve._resampling.errors import ReplicateErrors, spread_of
from eqsolve._resampling.schemes import BLOCK, RAO_WU, Resamples
from eqsolve._results.estimates import ResultsT
from eqsolve._results.pickling import Picklable

INTERVALS = ("percentile", "normal", "basic", "bca", "studentized")
_SPELLINGS = {"studentised": "studentized", "BCa": "bca"}
NOT_STUDENTIZED = (
    "A survey has no studentized interval: its resamples can keep a single cluster in a stratum, and so have "
    'no standard errors of their own. Use the default, "normal", which allows for its degrees of freedom.'
)


def counted(counts: pd.Series) -> str:
    return " ".join(f"{cause[0].upper()}{cause[1:]}: {count:,}." for cause, count in counts.items())


def check_for_blocks(scheme: str | None, method: str | None) -> None:
    if scheme == BLOCK and method in ("bca", "studentized"):
        raise DataError(
            f'The "{method}" interval takes the rows as independent, so it does not suit blocks. Use '
            '"percentile", "normal" or "basic".'
        )


def interval_method(method: str) -> str:
    check_choice("interval method", _SPELLINGS.get(method, method), INTERVALS)
    return _SPELLINGS.get(method, method)


class Bootstrap(Picklable, Generic[ResultsT]):
    """The result of `Fit.bootstrap`. Start with `summary()`, or `tidy()` for a frame.

    Attributes:
        fit: The fit that was resampled.
        replicates: The number of resamples that were asked for.
        failed: How many of them had no estimate, and are left out. `failures` says why.
        seed: The seed that repeats the run.
        scheme: How the resamples were drawn.

    >>> import eqsolve as eq
    >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
    >>> boot = fit.bootstrap(200, seed=1)
    >>> boot.replicates, boot.failed, boot.scheme
    (200, 0, 'ordinary')
    """

    _STORED = (
        *("params", "draws", "bse", "bias", "failed", "failures", "warnings", "replicates", "seed", "scheme"),
        *("tidy()", "conf_int()", "cov_params()", "summary()", "fit"),
    )

    def __init__(self, fit: ResultsT, resamples: Resamples, store: Store, running: Running) -> None:
        self.fit, self.scheme, self.seed = fit, resamples.scheme, resamples.draws.seed[0]
        self._resamples, self._running = resamples, replace(running, checkpoint=None, client=None)
        self._theta = resamples.refitter.plan.from_original(store.arrays[0]["theta"])
        causes = store.arrays[0]["cause"]
        values = fit._estimate.evaluate_many(fit._view, self._theta)
        self._kept = np.isfinite(values).all(axis=1) & (causes == 0)
        self._values, self._failures = values[self._kept], store.count(causes)
        self._warnings = store.count(store.arrays[0]["warning"][self._kept])
        self.replicates, self.failed = len(causes), int((~self._kept).sum())
        if undefined := self.failed - int((causes > 0).sum()):
            self._failures["the transformed value is not finite"] = undefined
        if len(self._values) < 2:
            other = "the fit's own intervals" if self.scheme == RAO_WU else 'scheme="bayesian"'
            raise ConvergenceError(
                f"The bootstrap replicates failed. {counted(self.failures)} Try {other}, or a simpler model."
            )

    @property
    def params(self) -> pd.Series:
        """The estimates from the original data."""
        return self.fit.params

    @property
    def draws(self) -> pd.DataFrame:
        """The estimates in each replicate that succeeded, indexed by its number."""
        return pd.DataFrame(
            self._values.copy(), pd.Index(np.flatnonzero(self._kept), name="replicate"), self.params.index
        )

    @property
    def bse(self) -> pd.Series:
        """Standard deviations of the draws."""
        return pd.Series(self._errors, self.params.index)

    @property
    def _errors(self) -> np.ndarray:
        return self._values.std(axis=0, ddof=1)

    @property
    def bias(self) -> pd.Series:
        """The mean draw less the estimate."""
        return self._values.mean(axis=0) - self.params

    @property
    def failures(self) -> pd.Series:
        """The number of failed replicates by cause."""
        return pd.Series(self._failures, dtype=int, name="failed")

    @property
    def warnings(self) -> pd.Series:
        """The number of kept replicates that a plain fit would have warned about, by cause."""
        return pd.Series(self._warnings, dtype=int, name="warned")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the draws.

        Returns:
            A square frame, labelled by parameter.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> boot = fit.bootstrap(200, seed=1)
        >>> boot.cov_params().shape
        (2, 2)
        """
        return self.draws.cov()

    @in_float64
    def weights(self, replicate: int) -> pd.Series:
        """How many times each row of the data is in one resample.

        Args:
            replicate: Its number, from 0.

        Returns:
            A Series by row. As `freq_weights`, it gives that replicate's fit. Within strata the counts are
            rescaled, and so are fractional. For the Bayesian scheme and a survey's they multiply the sampling
            weights instead.

        Raises:
            DataError: If there is no such replicate.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> boot = fit.bootstrap(200, seed=1)
        >>> int(boot.weights(0).sum())
        4028
        """
        if check_count("replicate", replicate, 0) >= self.replicates:
            raise DataError(
                f"There is no replicate {replicate}. They are numbered 0 to {self.replicates - 1}."
            )
        problem, units = self.fit._estimate.problem, self._resamples.refitter.units
        draws, counts = self._resamples.draws, problem.sampling.counts
        if not isinstance(draws, Draws):
            factors = np.zeros(len(problem.source))
            factors[problem.kept] = draws(np.array([replicate]))[0, units.of_subject]
            factors[problem.kept] *= problem.sampling.record_counts
            return pd.Series(factors, problem.source.index)
        drawn = np.asarray((draws.before_rescaling if draws.rescaled else draws)(np.array([replicate])))[0]
        # Identical subjects were drawn as one class. Any way of sharing its draws gives the same fit.
        rng = np.random.default_rng([self.seed, replicate, 1])
        if units.clustered:
            shared = drawn[units.of_subject] * counts
        elif self.scheme == "bayesian":
            shares = rng.standard_gamma(counts)
            totals = np.bincount(units.of_subject, shares)[units.of_subject]
            shared = drawn[units.of_subject] * shares / np.where(totals > 0, totals, 1.0)
        else:
            order, unit = np.argsort(units.of_subject, kind="stable"), np.repeat(np.arange(len(drawn)), drawn)
            slots = (np.cumsum(units.sizes) - units.sizes)[unit] + rng.random(len(unit)) * units.sizes[unit]
            shared = np.bincount(
                order[np.searchsorted(np.cumsum(counts[order]), slots, side="right")], minlength=len(counts)
            )
        result = np.zeros(len(problem.source), dtype=float if draws.bayesian or draws.rescaled else int)
        result[problem.kept] = problem.sampling.for_every_record(shared * draws.factors[units.of_subject])
        weights = pd.Series(result, problem.source.index)
        if draws.rescaled:
            weights.attrs[RESCALED] = True
        return weights

    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """Bootstrap confidence intervals.

        Args:
            alpha: One minus the level of the intervals, so 0.05 gives 95%.
            method: "percentile" (the default), "basic", "normal" (the estimate plus or minus a multiple of
                its bootstrap standard error), "bca" (corrected for bias and skewness) or "studentized" (which
                computes a sandwich in every replicate, the first time it is asked for). For a survey the
                default is "normal", and every method allows for its degrees of freedom.

        Returns:
            A frame by parameter, with `lower` and `upper`.

        Raises:
            DataError: If the method is unknown, or is "bca" or "studentized" for a block bootstrap.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> boot = fit.bootstrap(200, seed=1)
        >>> boot.conf_int(method="bca").shape
        (2, 2)
        """
        return pd.DataFrame(self._limits(alpha, method).T, self.params.index, ["lower", "upper"])

    def _method(self, chosen: str | None) -> str:
        # With two clusters a stratum, the variance of the draws is more reliable than their tails.
        usual = "normal" if self.scheme == RAO_WU else "percentile"
        return usual if chosen is None else interval_method(chosen)

    def _limits(self, alpha: float, method: str | None) -> np.ndarray:
        check_alpha(alpha)
        method, estimates, tails = (
            self._method(method),
            self.fit._linear.values,
            np.array([[alpha / 2], [1 - alpha / 2]]),
        )
        check_for_blocks(self.scheme, method)
        scores = normal_quantile(tails)
        if (df := self.fit._survey_df) is not None:
            if df < 1:
                return np.full((2, len(estimates)), np.nan)
            scores = critical_value(alpha, df) * np.array([[-1.0], [1.0]])
            tails = normal_below(scores)
        if method == "normal":
            limits = np.array(self.fit._in_range(*(estimates + scores * self._errors)))
        elif method == "basic":
            limits = 2 * estimates - self._quantiles(self._values, 1 - tails)
        elif method == "studentized":
            if self.scheme == RAO_WU:
                raise DataError(NOT_STUDENTIZED)
            errors = spread_of(self._influence, self._resamples.refitter.units.sizes)
            with np.errstate(all="ignore"):
                pivots = np.where(
                    self._values == estimates, 0.0, (self._values - estimates) / self._replicate_errors
                )
            limits = estimates - errors * self._quantiles(pivots, 1 - tails)
        else:
            limits = self._quantiles(self._values, self._bca_levels(scores) if method == "bca" else tails)
        return np.where(self.fit._proportions, limits.clip(0, 1), limits)

    def _quantiles(self, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        levels = np.broadcast_to(levels, (2, values.shape[1]))
        if (extreme := ~(np.minimum(levels, 1 - levels) * (len(values) + 1) >= 1 - 1e-9).all(axis=0)).any():
            warn(
                f"{len(values):,} replicates are too few for this interval: a limit of "
                f"{listing(self.params.index[extreme])} rests on the most extreme draw. Run more replicates."
            )
        if (levels == levels[:, :1]).all():
            return np.quantile(values, levels[:, 0], axis=0)
        return np.stack(
            [np.quantile(column, level) for column, level in zip(values.T, levels.T, strict=True)], axis=1
        )

    @property
    def _influence(self) -> np.ndarray:
        return self._resamples.refitter.influence @ self.fit._linear.slopes.T

    @cached_property
    @in_float64
    def _replicate_errors(self) -> np.ndarray:
        job = ReplicateErrors(self._resamples, self._theta, self.fit._view)
        return run_jobs([job], self.replicates, self._running, "standard errors").arrays[0]["errors"][
            self._kept
        ]

    @property
    def _centred_influence(self) -> UnitSums[np.ndarray]:
        """The influence of each unit that is resampled, less the mean of its stratum."""
        estimate = self.fit._estimate
        if (sampling := estimate.problem.sampling).design:
            return sampling.unit_sums(estimate.scores @ (self.fit._linear.slopes @ estimate.bread).T)
        units, influence = self._resamples.refitter.units, self._influence
        totals = sum_by(influence * units.sizes[:, None], units.strata, units.strata.max() + 1)
        means = totals / np.bincount(units.strata, units.sizes)[:, None]
        return UnitSums(influence - means[units.strata], units.sizes)

    def _bca_levels(self, scores: np.ndarray) -> np.ndarray:
        estimates, (centred, sizes) = self.fit._linear.values, self._centred_influence
        acceleration = sizes @ centred**3 / (6 * (sizes @ centred**2) ** 1.5 + 1e-300)
        tied = np.abs(self._values - estimates) <= 1e-7 * self._errors
        below = np.where(tied, 0.5, self._values < estimates).mean(axis=0)
        shift = normal_quantile(below.clip(0.5 / len(tied), 1 - 0.5 / len(tied)))
        # Exponential weights are twice as skewed as counts, which doubles both the skew of the draws and its
        # share of the median bias. These values give the same second-order limits as the ordinary scheme.
        if self.scheme == "bayesian":
            shift, acceleration = shift - acceleration / 2, 0 * acceleration
        moved = shift + scores
        return normal_below(shift + moved / np.maximum(1 - acceleration * moved, 1e-9))

    def tidy(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """The estimates with their bootstrap standard errors and intervals.

        Args:
            alpha, method: As for `conf_int`.

        Returns:
            A frame by parameter, with `estimate`, `std_error`, `lower` and `upper`.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> boot = fit.bootstrap(200, seed=1)
        >>> round(float(boot.tidy().loc["stage", "estimate"]), 2)
        0.44
        """
        return pd.DataFrame({"estimate": self.params, "std_error": self.bse}).join(
            self.conf_int(alpha, method)
        )

    def summary(self, alpha: float = 0.05, method: str | None = None) -> Summary:
        """The table of `tidy` as text, with the seed and any failures or warnings.

        Args:
            alpha, method: As for `conf_int`.

        Returns:
            Text, which a notebook shows with its table formatted.

        >>> import eqsolve as eq
        >>> fit = eq.models.GLM("relapse ~ stage", "binomial").fit(eq.datasets.wilms())
        >>> boot = fit.bootstrap(200, seed=1)
        >>> "200 replicates" in boot.summary()
        True
        """
        level = f"{percent(alpha)} {self._method(method)}"
        facts = f"{self.replicates:,} replicates, seed {self.seed}; {level} intervals"
        if isinstance(draws := self._resamples.draws, BlockDraws):
            facts = f"Blocks of {draws.length:,} rows; {facts}"
        if (df := self.fit._survey_df) is not None:
            facts += f", widened for {df} degrees of freedom"
        design = self.fit._estimate.problem.sampling.design
        notes = []
        if self.failed:
            notes.append(f"{self.failed:,} replicates failed and are left out. {counted(self.failures)}")
        if self._warnings:
            notes.append(f"Kept with a warning: {counted(self.warnings)}")
        return Summary.of(
            [
                f"{self.scheme.title()} bootstrap of {self.fit.estimator!r}",
                facts,
                *([design.describe()] if design else []),
                self.tidy(alpha, method),
                *notes,
            ]
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
