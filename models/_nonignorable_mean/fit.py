"""The result of a `NonignorableMean`: sensitivity curves, likelihood ratios and the model check."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, logit

import eqsolve as eq
from eqsolve.models._common.instruments import STRONG_INSTRUMENT, instrument_strength, strong
from eqsolve.models._nonignorable_mean.checks import (
    DensityRatioCheck,
    Fitted,
    check_density_ratio,
    profile_loglik,
)
from eqsolve.models._nonignorable_mean.response import Response


class NonignorableMeanFit(eq.Fit):
    """A `NonignorableMean` result. The respondents' model is in `nuisance`.

    With method "el", `lr_test("tilt")` tests whether the missingness is ignorable,
    `profile_interval("tilt")` inverts that test, and `loglik` is the maximum of (3.10).
    """

    findings: Response

    def sensitivity(self, tilts: Iterable[float], alpha: float = 0.05) -> pd.DataFrame:
        """How the estimated mean depends on the tilt, which is held at each value in turn.

        Args:
            tilts: The values to try. 0 means missing at random.
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            A frame by tilt, with `estimate`, `std_error`, `lower` and `upper`. `plots.sensitivity` draws it.

        Raises:
            DataError: If the method is "cc", which has no tilt.

        >>> import numpy as np
        >>> import eqsolve as eq
        >>> rng = np.random.default_rng(0)
        >>> u, z, noise, luck = rng.normal(size=(4, 500))
        >>> data = {"u": u, "z": z, "y": np.where(luck + 1 > (u + z + noise) / 3, u + z + noise, np.nan)}
        >>> fit = eq.models.NonignorableMean("y ~ u + z", missingness="~ u").fit(data)
        >>> fit.sensitivity([0, 0.5, 1])["estimate"].is_monotonic_increasing
        True
        """
        if self.estimator.method == "cc":
            raise eq.DataError(
                "The respondents' mean has no tilt. Fit with method='el' for a sensitivity curve."
            )
        try:
            index = pd.Index([float(tilt) for tilt in tilts], name="tilt", dtype=float)
        except (TypeError, ValueError):
            raise eq.DataError(
                "tilts must be a sequence of numbers, such as np.linspace(-0.5, 0.5, 11)."
            ) from None
        columns = ["estimate", "std_error", "lower", "upper"]
        return pd.DataFrame(
            [self._at_tilt(tilt).tidy(alpha).loc["mean", columns].to_numpy() for tilt in index],
            index,
            columns,
        )

    def _at_tilt(self, tilt: float) -> eq.Fit:
        held = pd.concat([self.params, self.nuisance.params])[list(self.fixed)].to_dict()
        try:
            return self.refit(fixed=held | {"tilt": tilt})
        except eq.EqsolveError as error:
            raise type(error)(
                f"With the tilt held at {tilt:g}, in log-odds per unit of the response: {error}"
            ) from error

    def density_ratio_params(self) -> pd.Series:
        """The estimates as the paper writes them, for `el_ratio_test`.

        Returns:
            A Series. Its `alpha` is the missingness intercept plus the log-odds of responding.

        Raises:
            DataError: If the method is not "el".

        >>> import numpy as np
        >>> import eqsolve as eq
        >>> rng = np.random.default_rng(0)
        >>> u, z, noise, luck = rng.normal(size=(4, 500))
        >>> data = {"u": u, "z": z, "y": np.where(luck + 1 > (u + z + noise) / 3, u + z + noise, np.nan)}
        >>> fit = eq.models.NonignorableMean("y ~ u + z", missingness="~ u").fit(data)
        >>> "alpha" in fit.density_ratio_params()
        True
        """
        fitted = self._fitted("density_ratio_params")
        rate = np.average(~np.isnan(fitted.rows["y"]), weights=self.freq_weights)
        theta = fitted.estimates.rename({self.findings.missingness_labels[0]: "alpha"})
        theta["alpha"] += logit(rate)
        return theta

    def el_ratio_test(self, theta: Mapping[str, float] | pd.Series) -> eq.HypothesisTest:
        """The empirical likelihood ratio test of all the parameters at once, as in the paper's Theorem 1.

        Args:
            theta: A value for every entry of `density_ratio_params`. To test only some, use `lr_test`.

        Returns:
            A `HypothesisTest`.

        Raises:
            DataError: If a value is lacking, a parameter was held fixed, or the method is not "el".

        >>> import numpy as np
        >>> import eqsolve as eq
        >>> rng = np.random.default_rng(0)
        >>> u, z, noise, luck = rng.normal(size=(4, 500))
        >>> data = {"u": u, "z": z, "y": np.where(luck + 1 > (u + z + noise) / 3, u + z + noise, np.nan)}
        >>> fit = eq.models.NonignorableMean("y ~ u + z", missingness="~ u").fit(data)
        >>> round(fit.el_ratio_test(fit.density_ratio_params()).pvalue, 3)
        1.0
        """
        fitted, estimates = self._fitted("el_ratio_test"), self.density_ratio_params()
        if self.fixed:
            raise eq.DataError("el_ratio_test concerns the whole parameter. Fit with nothing held fixed.")
        values = pd.Series(theta, dtype=float)
        if sorted(map(str, values.index)) != sorted(estimates.index) or not np.isfinite(values).all():
            raise eq.DataError(
                f"Give a finite value for each of: {', '.join(estimates.index)}. For some only, use lr_test."
            )
        best, null = (
            profile_loglik(fitted, each[estimates.index].to_numpy()) for each in (estimates, values)
        )
        if null > best + 1e-6:
            raise eq.ConvergenceError(
                "These values fit better than the estimate, which is only a local maximum."
            )
        statistic = max(2 * (best - null), 0.0)
        return eq.HypothesisTest(
            "Empirical likelihood ratio", statistic, len(values), float(chdtrc(len(values), statistic))
        )

    def check_density_ratio(self, replicates: int = 500, *, seed: int | None = None) -> DensityRatioCheck:
        """Test whether the fitted model explains how respondents' and nonrespondents' covariates differ.

        Args:
            replicates: The number of simulated samples behind the p-value.
            seed: It repeats the p-value. By default a new one is drawn.

        Returns:
            A result with a `pvalue`. A small one says that the missingness model or the respondents' model is
            wrong.

        Raises:
            DataError: If the method is not "el".

        >>> import numpy as np
        >>> import eqsolve as eq
        >>> rng = np.random.default_rng(0)
        >>> u, z, noise, luck = rng.normal(size=(4, 500))
        >>> data = {"u": u, "z": z, "y": np.where(luck + 1 > (u + z + noise) / 3, u + z + noise, np.nan)}
        >>> fit = eq.models.NonignorableMean("y ~ u + z", missingness="~ u").fit(data)
        >>> 0 < fit.check_density_ratio(20, seed=1).pvalue <= 1
        True
        """
        seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
        return check_density_ratio(self._fitted("check_density_ratio"), replicates, seed)

    def _fitted(self, what: str) -> Fitted:
        if self.estimator.method != "el":
            raise eq.DataError(f"{what} belongs to the empirical likelihood. Fit with method='el'.")
        self.loglik  # noqa: B018 (refuses sampling weights and clusters)
        return Fitted(self.findings, self)

    def effect_scale(self) -> str:
        """The odds are those of not responding."""
        return "log odds"

    def slope_labels(self) -> Sequence[str]:
        return [label for label in self.labels if label not in ("mean", "missingness[Intercept]")]

    def notes(self) -> Sequence[str | pd.DataFrame]:
        model = self.estimator
        if model.method == "cc":
            return ["The respondents' mean. It is biased if responding is related to the response."]
        response = self.findings
        missing = self.freq_weights[np.isnan(response.column.values(self.data))].sum()
        notes: list[str | pd.DataFrame] = [
            f"The response is missing for {missing:,} of {self.nobs:,}. The tilt and the missingness "
            "coefficients are log-odds of not responding."
        ]
        if isinstance(response.column, eq.Categories):
            notes.append(f"The event is {response.column.variables[0]} = {response.column.labels[1]}.")
        if "tilt" not in self.fixed:
            instruments = [
                name
                for name in response.designs["X"].variables
                if name not in response.designs["M"].variables
            ]
            notes.append(
                f"Assumes that responding does not depend on {', '.join(instruments)}, given the response "
                "and the other covariates."
                if instruments
                else "There is no instrument, so the tilt rests on the form of the two models alone."
            )
        if model.method == "adaptive_kernel":
            notes.append(
                "Kernel averages bias this estimator, more so with more covariates, and its intervals "
                "cover too seldom. Prefer method='el' or 'adaptive'."
            )
        table = self.nuisance.tidy()[["estimate", "std_error"]].drop(
            ["sample_intercept", "sample_response_rate"], errors="ignore"
        )
        return [*notes, *self._likelihood_notes(), *self._doubts(), "Respondents' model:", table]

    def _likelihood_notes(self) -> list[str]:
        try:
            notes = [f"Log-likelihood {self.loglik:.2f}, BIC {self.bic:.2f}."]
        except eq.DataError:  # another method, sampling weights or clusters
            return []
        if "tilt" in self.fixed:
            return notes
        try:
            notes.append(f"Ignorable missingness (tilt = 0). {self.lr_test('tilt')}.")
            notes.append(
                "95% likelihood-ratio interval for the tilt: {:.4g} to {:.4g}.".format(
                    *self.profile_interval("tilt")
                )
            )
        except eq.EqsolveError as error:
            notes.append(f"The profile likelihood of the tilt could not be followed: {error}")
        return notes

    def review(self) -> None:
        if self.estimator.method == "adaptive_kernel" and self.weights is not None:
            raise eq.DataError(
                "The kernel's bandwidth depends on the number of subjects, which sampling weights distort. "
                "Use method='adaptive' or 'el'."
            )
        if self.estimator.method != "cc":
            for message in self._doubts():
                eq.warn(message)

    def screens(self) -> Sequence[eq.Screen] | None:
        if self.estimator.method == "adaptive_kernel" and self.weights is not None:
            return None
        if self.estimator.method == "cc" or "tilt" in self.fixed:
            return []
        if (spread := self.findings.designs.get("V")) and spread.variables:
            return None
        return [eq.Screen(strong=[strong(self, self.findings.identifying_labels(self.data))])]

    def _doubts(self) -> list[str]:
        if "tilt" in self.fixed:
            return []
        advice = "Look for a stronger instrument, and see how the mean varies with fit.sensitivity."
        strength = instrument_strength(self.nuisance, self.findings.identifying_labels(self.data))
        if strength < STRONG_INSTRUMENT:
            return [
                f"The terms that identify the tilt are weak predictors of the response (F = {strength:.1f}, "
                f"under {STRONG_INSTRUMENT:.0f}), so estimates and intervals are unreliable. {advice}"
            ]
        if self._mirror_fits():
            return [
                "A tilt of the opposite sign also fits the data, though the Wald interval excludes it. "
                f"{advice}"
            ]
        return []

    def _mirror_fits(self) -> bool:
        """Whether the likelihood has a second peak near −γ, as when a varying variance puts γ² in c(x)."""
        spread = self.findings.designs.get("V")
        tilt = self.params["tilt"]
        if spread is None or not spread.variables or abs(2 * tilt) < 3 * self.bse["tilt"]:
            return False
        try:
            return bool(2 * (self.loglik - self._at_tilt(-tilt).loglik) < chdtri(1, 0.05))
        except eq.EqsolveError:  # there is no likelihood, or nothing fits at that tilt
            return False
