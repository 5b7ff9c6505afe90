"""Rubin's rules, for fits to data sets that were imputed elsewhere."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._errors import DataError
from eqsolve._inference import hypotheses
from eqsolve._inference.distributions import f_above
from eqsolve._inference.hypotheses import Hypothesis, HypothesisTest
from eqsolve._inference.proportions import on_logit_scale
from eqsolve._inference.small_samples import degrees_of
from eqsolve._jax.runtime import in_float64
from eqsolve._report.text import Summary, percent
from eqsolve._results.alike import check_alike
from eqsolve._results.estimates import Tested
from eqsolve._results.fit import Fit, exponentiated, ratio_table
from eqsolve._results.pickling import Picklable


def pool(fits: Iterable[Fit] | Mapping[object, Fit], *, df_complete: float | None = None) -> Pooled:
    """Combine the fits of one estimator to several imputed data sets, by Rubin's rules.

    Args:
        fits: One result of `fit` for each imputed data set.
        df_complete: The degrees of freedom that complete data would have. By default they are the subjects
            less the coefficients, the clusters less 1, or a survey's. With `small_sample=True` each parameter
            has its own. Infinity gives Rubin's original rule.

    Returns:
        A `Pooled` result.

    Raises:
        DataError: If there are fewer than two fits, or their parameters differ.

    >>> import eqsolve as eq
    >>> mean = eq.Equations(lambda theta, row: row["y"] - theta["mean"], {"mean": 0})
    >>> pooled = eq.pool(mean.fit({"y": [1.0, 2.0, 6.0, guess]}) for guess in (1, 3, 5))
    >>> float(pooled.params["mean"]), round(float(pooled.fraction_missing["mean"]), 2)
    (3.0, 0.59)
    """
    given = fits.values() if isinstance(fits, Mapping) else fits
    listed = list(given) if isinstance(given, Iterable) else []
    if len(listed) < 2 or not all(isinstance(fit, Fit) for fit in listed):
        raise DataError(
            "pool needs two or more results of .fit(), one for each imputed data set, as in "
            "pool([model.fit(each) for each in imputed])."
        )
    if not (df_complete is None or (isinstance(df_complete, Real) and df_complete > 0)):
        raise DataError(f"df_complete= takes a positive number, or infinity, not {df_complete!r}.")
    check_alike(listed)
    if df_complete is None and all(fit.small_sample for fit in listed):
        return Pooled(listed, np.mean([fit.df[listed[0].params.index] for fit in listed], axis=0))
    return Pooled(listed, min(map(_degrees, listed)) if df_complete is None else float(df_complete))


@in_float64
def _degrees(fit: Fit) -> float:
    degrees = degrees_of(fit._estimate)
    if not degrees > 0:
        raise DataError("The fits have no degrees of freedom left. Use fewer terms, or give df_complete=.")
    return float(degrees)


class Pooled(Picklable, Tested):
    """The result of `pool`. Its intervals and tests have Barnard and Rubin's (1999) degrees of freedom.

    Attributes:
        imputations: The number of fits.
        df_complete: The degrees of freedom that complete data would have had.
    """

    _each_df: float | np.ndarray | None = None  # which the pickles of 0.1.0 lack
    _STORED = (
        *("params", "bse", "tvalues", "pvalues", "df", "fraction_missing", "imputations", "df_complete"),
        *(
            "tidy()",
            "conf_int()",
            "cov_params()",
            "summary()",
            "ratios()",
            "odds_ratios()",
            "hazard_ratios()",
        ),
    )

    def __init__(self, fits: list[Fit], df_complete: float | np.ndarray) -> None:
        self._first, self._index = fits[0], fits[0].params.index
        self.imputations, self.df_complete, self._each_df = len(fits), float(np.min(df_complete)), df_complete
        labels = list(self._index)
        estimates = np.array([fit.params[labels] for fit in fits])
        self._within = np.mean([fit.cov_params().loc[labels, labels] for fit in fits], axis=0)
        # Measured from the first, so that a value which is the same in all has no rounding.
        shifts = estimates - estimates[0]
        self._mean = estimates[0] + shifts.mean(axis=0)
        self._added = (1 + 1 / len(fits)) * np.atleast_2d(np.cov(shifts, rowvar=False))

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._index.view(), copy=True)

    @property
    def params(self) -> pd.Series:
        """The mean of the estimates."""
        return self._series(self._mean)

    def cov_params(self) -> pd.DataFrame:
        """The total covariance: the m fits' mean, plus 1 + 1/m times the covariance of their estimates.

        Returns:
            A square frame, labelled by parameter.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("y ~ x", "binomial")
        >>> copies = [{"x": [0, 1] * 20, "y": [0, 1, 1, 0] * 9 + [0, 1, guess, 1]} for guess in (0, 1)]
        >>> pooled = eq.pool(model.fit(each) for each in copies)
        >>> pooled.cov_params().shape
        (2, 2)
        """
        return pd.DataFrame(self._within + self._added, self._index.view(), self._index.view())

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._series(np.sqrt((self._within + self._added).diagonal()))

    @property
    def _share(self) -> np.ndarray:
        """λ, the part of each variance that is due to the gaps."""
        total = (self._within + self._added).diagonal()
        return self._added.diagonal() / np.where(total == 0, 1.0, total)

    @property
    def _complete_degrees(self) -> np.ndarray:
        return np.broadcast_to(self.df_complete if self._each_df is None else self._each_df, len(self._index))

    def _degrees(self, share: np.ndarray, complete: np.ndarray | None = None) -> np.ndarray:
        complete = self._complete_degrees if complete is None else complete
        observed = complete * (1 - 2 / (complete + 3)) * (1 - share)
        with np.errstate(divide="ignore"):
            return 1 / (share**2 / (self.imputations - 1) + 1 / observed)

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each parameter's t distribution."""
        return self._series(self._degrees(self._share))

    @property
    def fraction_missing(self) -> pd.Series:
        """The fraction of the information about each parameter that is missing."""
        share = self._share
        return self._series(share + (1 - share) * 2 / (self._degrees(share) + 3)).where(self.bse != 0, 0.0)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled estimates, with their standard errors, tests and intervals.

        Args:
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            A frame with the columns of `Fit.tidy`, then `df` and `fraction_missing`.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("y ~ x", "binomial")
        >>> copies = [{"x": [0, 1] * 20, "y": [0, 1, 1, 0] * 9 + [0, 1, guess, 1]} for guess in (0, 1)]
        >>> pooled = eq.pool(model.fit(each) for each in copies)
        >>> pooled.tidy()["estimate"].round(2).to_dict()
        {'Intercept': -0.1, 'x': 0.3}
        """
        table = hypotheses.wald_table(
            self._index.view(), self._mean.copy(), self.bse.to_numpy(), alpha, self.df.to_numpy()
        )
        limits = table["lower"].to_numpy(), table["upper"].to_numpy()
        table["lower"], table["upper"] = on_logit_scale(self._mean, *limits, self._first._proportions)
        table.loc[list(self._first.untested()), ["statistic", "p_value"]] = np.nan
        return table.assign(df=self.df, fraction_missing=self.fraction_missing)

    def _ratios(self, like: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """The pooled ratios, with the rows and column names of a table that one of the fits gave."""
        return exponentiated(self.tidy(alpha).loc[like.index]).iloc[:, :3].set_axis(like.columns, axis=1)

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentiated slopes, which are pooled on the log scale.

        Args:
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            A frame as from `Fit.ratios`.

        Raises:
            DataError: If the slopes are not logarithms of ratios.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("y ~ x", "binomial")
        >>> copies = [{"x": [0, 1] * 20, "y": [0, 1, 1, 0] * 9 + [0, 1, guess, 1]} for guess in (0, 1)]
        >>> pooled = eq.pool(model.fit(each) for each in copies)
        >>> pooled.ratios()["ratio"].round(2).to_dict()
        {'x': 1.35}
        """
        return ratio_table(self._first, self.tidy(alpha))

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The odds ratios, which are pooled on the log scale.

        Args:
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            A frame by slope, with `odds_ratio`, `lower` and `upper`.

        Raises:
            DataError: If the slopes are not log odds ratios.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("y ~ x", "binomial")
        >>> copies = [{"x": [0, 1] * 20, "y": [0, 1, 1, 0] * 9 + [0, 1, guess, 1]} for guess in (0, 1)]
        >>> pooled = eq.pool(model.fit(each) for each in copies)
        >>> pooled.odds_ratios()["odds_ratio"].round(2).to_dict()
        {'x': 1.35}
        """
        return self._ratios(self._first.odds_ratios(alpha), alpha)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The hazard ratios of Cox fits, which are pooled on the log scale.

        Args:
            alpha: One minus the level of the intervals, so 0.05 gives 95%.

        Returns:
            A frame by slope, with `hazard_ratio`, `lower` and `upper`.

        Raises:
            DataError: If the fits are not of a Cox model.

        >>> import eqsolve as eq
        >>> copies = [{"time": range(40), "dead": [1] * 40, "x": [0, 1] * 19 + [1, x]} for x in (0, 1)]
        >>> list(eq.pool(eq.models.Cox("time ~ x", "dead").fit(each) for each in copies).hazard_ratios())
        ['hazard_ratio', 'lower', 'upper']
        """
        if (own := getattr(self._first, "hazard_ratios", None)) is None:
            raise DataError("Only Cox fits have hazard ratios. Use tidy().")
        return self._ratios(own(alpha), alpha)

    def wald_test(self, hypothesis: Hypothesis | None = None, value: ArrayLike = 0.0) -> HypothesisTest:
        """Test linear restrictions, by the D1 test of Li, Raghunathan and Rubin (1991).

        One restriction gets the t test of `tidy`. The degrees of freedom never exceed the complete data's.

        Args:
            hypothesis, value: As for `Fit.wald_test`, but not a function.

        Returns:
            A `HypothesisTest`.

        Raises:
            DataError: If a label is unknown, or its parameter has no standard error.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("y ~ x", "binomial")
        >>> copies = [{"x": [0, 1] * 20, "y": [0, 1, 1, 0] * 9 + [0, 1, guess, 1]} for guess in (0, 1)]
        >>> pooled = eq.pool(model.fit(each) for each in copies)
        >>> pooled.wald_test("x").df
        1
        """
        labels = list(self._index)
        matrix, targets = hypotheses.linear_restrictions(
            labels if hypothesis is None else hypothesis, value, labels
        )
        within, added = (matrix @ np.nan_to_num(each) @ matrix.T for each in (self._within, self._added))
        if matrix[:, np.isnan(self._within.diagonal())].any():
            raise DataError("The hypothesis involves a parameter with no standard error. Test the others.")
        size = len(matrix)
        statistic = (
            hypotheses.quadratic_test("", matrix @ self._mean - targets, within, None).statistic / size
        )
        increase = np.trace(np.linalg.solve(within, added)) / size
        complete = self._complete_degrees[matrix.any(axis=0)].min()
        degrees = float(self._degrees(np.array(increase / (1 + increase)), complete))
        if size > 1 and increase > 0:
            between = size * (self.imputations - 1)
            if between > 4:
                large = 4 + (between - 4) * (1 + (1 - 2 / between) / increase) ** 2
            else:
                large = between * (1 + 1 / size) * (1 + 1 / increase) ** 2 / 2
            observed = complete * (1 - 2 / (complete + 3)) / (1 + increase)
            degrees = 1 / (1 / large + 1 / observed)
        statistic /= 1 + increase
        if np.isinf(degrees):
            return hypotheses.chi_squared_test("Pooled Wald test", statistic * size, size)
        return HypothesisTest(
            "Pooled Wald test", statistic, size, float(f_above(size, degrees, statistic)), degrees
        )

    def summary(self, alpha: float = 0.05, *, odds_ratios: bool = False, ratios: bool = False) -> Summary:
        """The table of `tidy` as text, with how it was pooled.

        Args:
            alpha, odds_ratios, ratios: As for `Fit.summary`.

        Returns:
            Text, which a notebook shows with its tables formatted.

        >>> import eqsolve as eq
        >>> model = eq.models.GLM("y ~ x", "binomial")
        >>> copies = [{"x": [0, 1] * 20, "y": [0, 1, 1, 0] * 9 + [0, 1, guess, 1]} for guess in (0, 1)]
        >>> pooled = eq.pool(model.fit(each) for each in copies)
        >>> "2 imputations" in pooled.summary()
        True
        """
        facts = (
            f"Pooled over {self.imputations:,} imputations by Rubin's rules; {self._first.nobs:,} subjects; "
            f"{percent(alpha)} intervals from t; complete-data df {self.df_complete:,.0f}"
        )
        sections: list[str | pd.DataFrame] = [repr(self._first.estimator), facts, self.tidy(alpha)]
        if odds_ratios:
            sections += ["Odds ratios:", self.odds_ratios(alpha)]
        if ratios:
            sections += ["Ratios:", self.ratios(alpha)]
        if hasattr(self._first, "hazard_ratios"):
            sections += ["Hazard ratios:", self.hazard_ratios(alpha)]
        if (wanted := int(np.ceil(100 * np.nanmax([0, *self._share])))) > self.imputations:
            sections.append(
                f"The gaps cause up to {wanted}% of a variance. With fewer imputations than that, another "
                "set of them may give noticeably different results."
            )
        return Summary.of(sections)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
