"""Hypotheses, and the Wald and score tests and simultaneous bands that need no likelihood."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._equations.terms import labels_in, labels_of
from eqsolve._errors import DataError, check_alpha, listing
from eqsolve._inference.distributions import (
    chi_squared_above,
    f_above,
    normal_below,
    normal_quantile,
    t_below,
    t_quantile,
)
from eqsolve._inference.proportions import on_logit_scale

_BAND_DRAWS = 200_000
NO_DEGREES = (
    "The survey design has no degrees of freedom left, so there are no intervals or tests. There are too few "
    "clusters for the coefficients, and standard errors can be far too small. Fit fewer coefficients or a "
    "wider domain. To go on regardless, pass use_t=False or Survey(df=...)."
)

# Labels, terms or text; those with their values; or a matrix of restrictions, perhaps with its targets.
Hypothesis: TypeAlias = str | Sequence[str] | Mapping[str, ArrayLike] | pd.Series | ArrayLike


@dataclass(frozen=True)
class HypothesisTest:
    """The result of a test, such as `Fit.wald_test`. Printing it gives one line.

    Attributes:
        name: Which test it is.
        statistic: A chi-squared statistic, or an F statistic if `df_denom` is set.
        df: Its degrees of freedom, which for an F are the numerator's.
        pvalue: The p-value.
        df_denom: The denominator's degrees of freedom, or None.
    """

    name: str
    statistic: float
    df: float
    pvalue: float
    df_denom: float | None = None

    def __repr__(self) -> str:
        reference = (
            f"chi2({self.df})" if self.df_denom is None else f"F({self.df}, {round(self.df_denom, 1)})"
        )
        return f"{self.name}: {reference} = {self.statistic:.4g}, p = {self.pvalue:.4g}"


@dataclass(frozen=True)
class ScoreTest:
    """For `simulate(tests=...)`: test this hypothesis by `Fit.score_test`, and not by Wald's test.

    Args:
        hypothesis: A label or a term, a list of those, or a dict of them and their values.
        value: The value of any that are given without one.

    >>> import eqsolve as eq
    >>> tests = {"Wald": ["w", "z"], "score": eq.ScoreTest(["w", "z"])}
    """

    hypothesis: Hypothesis
    value: ArrayLike = 0.0


def chi_squared_test(name: str, statistic: float, df: int) -> HypothesisTest:
    return HypothesisTest(name, float(statistic), df, float(tail_areas(statistic, df, np.inf)))


def tail_areas(statistics: Any, df: float, df_denom: Any) -> np.ndarray:
    """P-values of chi-squared statistics, as F's where their covariances have a finite `df_denom`."""
    statistics, is_f = np.maximum(statistics, 0.0), np.isfinite(df_denom)
    as_f = f_above(df, np.where(is_f, df_denom, 1.0), statistics / df)
    return np.where(is_f, as_f, chi_squared_above(df, statistics))


def referred_test(name: str, statistic: float, df: int, df_denom: int | None) -> HypothesisTest:
    """A chi-squared statistic, as an F if its covariance has only `df_denom` degrees of freedom."""
    if df_denom is None:
        return chi_squared_test(name, statistic, df)
    require_degrees(df_denom)
    pvalue = float(tail_areas(statistic, df, df_denom))
    return HypothesisTest(name, float(statistic) / df, df, pvalue, df_denom)


def as_hotelling(statistics: Any, restrictions: float, degrees: Any) -> tuple[Any, Any]:
    """For `tail_areas`: Wald statistics whose covariance is like a Wishart's, and their F's `df_denom`."""
    df_denom = np.where(degrees - restrictions + 1 > 0, degrees - restrictions + 1, np.nan)
    return statistics * df_denom / degrees, df_denom


def small_sample_test(test: HypothesisTest, degrees: float) -> HypothesisTest:
    """A chi-squared `test`, referred instead to Hotelling's distribution on so many `degrees` of freedom."""
    statistic, df_denom = map(float, as_hotelling(test.statistic, test.df, degrees))
    if np.isnan(df_denom):
        raise DataError(
            f"A joint test of {test.df} restrictions needs more than the {degrees:.1f} degrees of freedom "
            "that their covariance has. Test fewer at once."
        )
    pvalue = float(tail_areas(statistic, test.df, df_denom))
    return HypothesisTest(test.name, statistic / test.df, test.df, pvalue, df_denom)


def require_degrees(df: float | None) -> None:
    if df is not None and df < 1:
        raise DataError(NO_DEGREES)


def quadratic_forms(gap: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """gap' covariance⁻¹ gap, or NaN where that is singular. Any leading axes are those of many fits."""
    scale = _errors_in(covariance)
    is_regular = (scale > 0).all(axis=-1) & np.isfinite(covariance).all(axis=(-2, -1))
    scale = np.where(scale > 0, scale, 1.0)
    correlation = _or_identity(is_regular, covariance / (scale[..., None] * scale[..., None, :]))
    is_regular &= np.linalg.eigvalsh(correlation)[..., 0] >= 1e-13
    solved = np.linalg.solve(_or_identity(is_regular, correlation), (gap / scale)[..., None])[..., 0]
    return np.where(is_regular, (gap / scale * solved).sum(axis=-1), np.nan)


def wald_forms(gap: np.ndarray, slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The same for a `gap` with these slopes in θ, and the covariance of θ.

    The restrictions are made orthogonal first. Those on a year and its square are otherwise too alike.
    """
    scale = _errors_in(covariance)
    if gap.shape[-1] > scale.shape[-1]:
        return np.full(gap.shape[:-1], np.nan)
    axes, triangle = np.linalg.qr((slopes * scale[..., None, :]).swapaxes(-2, -1))
    lengths = np.linalg.norm(triangle, axis=-2)
    is_regular = (np.abs(triangle.diagonal(0, -2, -1)) > 1e-13 * lengths).all(axis=-1)
    scale = np.where(scale > 0, scale, 1.0)
    spread = axes.swapaxes(-2, -1) @ (covariance / (scale[..., None] * scale[..., None, :])) @ axes
    turned = np.linalg.solve(_or_identity(is_regular, triangle.swapaxes(-2, -1)), gap[..., None])[..., 0]
    return np.where(is_regular, quadratic_forms(turned, spread), np.nan)


def _errors_in(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(covariance.diagonal(0, -2, -1).clip(0))


def _or_identity(is_kept: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.where(np.asarray(is_kept)[..., None, None], matrices, np.eye(matrices.shape[-1]))


def _checked_test(name: str, statistic: np.ndarray, df: int, df_denom: int | None) -> HypothesisTest:
    if np.isnan(statistic):
        raise DataError(
            "The hypothesis has a singular covariance: a restriction repeats the others, concerns a fixed "
            "parameter, or there are too few clusters. Test fewer restrictions."
        )
    return referred_test(name, float(statistic), df, df_denom)


def quadratic_test(
    name: str, gap: np.ndarray, covariance: np.ndarray, df_denom: int | None
) -> HypothesisTest:
    """The test that `gap`, with this covariance, estimates zero."""
    return _checked_test(name, quadratic_forms(gap, covariance), len(gap), df_denom)


def wald_test(
    gap: np.ndarray, slopes: np.ndarray, covariance: np.ndarray, df_denom: int | None
) -> HypothesisTest:
    """The test that `gap`, with these slopes in θ, estimates zero."""
    return _checked_test("Wald test", wald_forms(gap, slopes, covariance), len(gap), df_denom)


def critical_value(alpha: float, df: float | None) -> float:
    check_alpha(alpha)
    if df is not None and df < 1:
        return np.nan
    return float(-normal_quantile(alpha / 2) if df is None else -t_quantile(df, alpha / 2))


def critical_values(alpha: float, degrees: np.ndarray) -> np.ndarray:
    """For each of the `degrees` of freedom, which are infinite for the normal distribution."""
    critical = np.where(degrees > 0, critical_value(alpha, None), np.nan)
    if (is_t := np.isfinite(degrees) & (degrees > 0)).any():
        critical[is_t] = -t_quantile(degrees[is_t], alpha / 2)
    return critical


def two_sided_p(statistics: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    if (degrees == np.inf).all():
        return 2 * normal_below(-np.abs(statistics))
    return np.where(degrees > 0, 2 * t_below(degrees, -np.abs(statistics)), np.nan)


def wald_table(
    index: pd.Index, estimates: np.ndarray, errors: np.ndarray, alpha: float, df: int | np.ndarray | None
) -> pd.DataFrame:
    """Estimates with standard errors, tests against zero and intervals. An error of 0 gives no test.

    Each parameter may have its own `df`.
    """
    statistics = estimates / np.where(errors > 0, errors, np.nan)
    degrees = np.broadcast_to(np.inf if df is None else df, len(errors))
    margin, pvalues = critical_values(alpha, degrees) * errors, two_sided_p(statistics, degrees)
    columns = {"estimate": estimates, "std_error": errors, "statistic": statistics, "p_value": pvalues}
    return pd.DataFrame(columns | {"lower": estimates - margin, "upper": estimates + margin}, index=index)


def sup_t_critical_value(covariance: np.ndarray, alpha: float, df: float | None) -> float:
    """The quantile of the largest |t|, by simulation with a fixed seed (Monte Carlo error about 0.005)."""
    check_alpha(alpha)
    require_degrees(df)
    scale = np.sqrt(covariance.diagonal().clip(0))
    varies = scale > 0
    if varies.sum() <= 1:
        return critical_value(alpha, df)
    values, vectors = np.linalg.eigh(
        covariance[np.ix_(varies, varies)] / np.outer(scale[varies], scale[varies])
    )
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-12]
    rng, batch = np.random.default_rng(0), 2000
    largest = np.concatenate(
        [
            np.abs(rng.standard_normal((batch, root.shape[1])) @ root.T).max(axis=1)
            for _ in range(_BAND_DRAWS // batch)
        ]
    )
    if df is not None:
        largest /= np.sqrt(rng.chisquare(df, len(largest)) / df)
    return max(float(np.quantile(largest, 1 - alpha)), critical_value(alpha, df))


def null_values(hypothesis: Hypothesis, value: ArrayLike = 0.0) -> dict[str, ArrayLike]:
    """A label or a term, a list of those, or a mapping, as the parameters' values under the hypothesis."""
    if isinstance(hypothesis, Mapping | pd.Series):
        return dict(hypothesis)
    if isinstance(hypothesis, str):
        return {hypothesis: value}
    labels = list(cast(Iterable[str], hypothesis))
    return dict(zip(labels, np.broadcast_to(value, len(labels)), strict=True))


def linear_restrictions(
    hypothesis: Hypothesis, value: ArrayLike, labels: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """R and q of the hypothesis Rθ = q."""
    if isinstance(hypothesis, str) and not labels_in(hypothesis, labels):
        matrix, targets = _parse(hypothesis, labels)
        return matrix, targets + value
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0:
        hypothesis, value = hypothesis
    if isinstance(hypothesis, Mapping | pd.Series) or np.asarray(hypothesis).dtype.kind in "UO":
        null: dict[str, float] = {}
        for name, values in null_values(hypothesis, value).items():
            found = labels_of(name, labels)
            if np.size(values) not in (1, len(found)):
                raise DataError(f"{name!r} needs {len(found)} value(s), not {values!r}.")
            null |= dict(zip(found, np.broadcast_to(np.ravel(values), len(found)), strict=True))
        return np.eye(len(labels))[[labels.index(label) for label in null]], np.array(
            list(null.values()), float
        )
    matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
    if matrix.shape[1] != len(labels):
        raise DataError(
            f"The restriction matrix needs one column for each of {listing(labels)}, not {matrix.shape[1]}."
        )
    return matrix, np.broadcast_to(np.asarray(value, dtype=float).ravel(), len(matrix))


def _parse(text: str, labels: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    from formulaic.utils.constraints import LinearConstraints

    # Labels such as C(stage)[T.2] are not names that the parser knows, so they get plain ones.
    longest_first = "|".join(re.escape(label) for label in sorted(labels, key=len, reverse=True))
    plain = re.sub(
        rf"`?(?<![\w.])({longest_first})(?![\w.])`?", lambda found: f"p{labels.index(found[1])}_", text
    )
    try:
        parsed = LinearConstraints.from_spec(plain, variable_names=[f"p{i}_" for i in range(len(labels))])
    except Exception as error:
        raise DataError(
            f"The hypothesis {text!r} cannot be read. Write linear restrictions such as 'a = 0, b = 2 * c' "
            f"in the parameters {listing(labels, 20)}."
        ) from error
    return np.asarray(parsed.constraint_matrix, float), np.asarray(parsed.constraint_values, float)


def widened(lower: np.ndarray, upper: np.ndarray, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Limits that come from another fit, moved where they must be to hold this one's estimates."""
    return np.minimum(lower, estimates), np.maximum(upper, estimates)


def limits_of(
    statistics: np.ndarray,
    sources: np.ndarray | None,
    alpha: float,
    inverted: np.ndarray | None = None,
    proportions: ArrayLike = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The intervals of many fits, from their estimates, standard errors and degrees of freedom.

    `sources` has 1 where the interval is another fit's, and then those three of that fit. `inverted`
    has the limits that take the place of Wald's, if any. `proportions` marks those that stay within 0 and 1.
    """
    estimates, errors, degrees = statistics
    margins = critical_values(alpha, degrees) * errors
    lower, upper = on_logit_scale(
        estimates, estimates - margins, estimates + margins, np.asarray(proportions)
    )
    if inverted is not None:
        lower, upper = np.where(proportions, inverted.clip(0, 1), inverted)
    if sources is not None and (borrows := sources[0] == 1).any():
        own = limits_of(sources[1:, borrows], None, alpha)
        lower[borrows], upper[borrows] = widened(*own, estimates[borrows])
    return lower, upper


def adjusted(pvalues: np.ndarray, method: str) -> np.ndarray:
    """By Holm's method or Benjamini and Hochberg's ("fdr"), over those that are not NaN."""
    order = np.argsort(pvalues)[: np.isfinite(pvalues).sum()]
    ordered, ranks, result = pvalues[order], np.arange(1, len(order) + 1), pvalues.copy()
    if method == "holm":
        result[order] = np.maximum.accumulate(ordered * ranks[::-1])
    else:
        result[order] = np.minimum.accumulate((ordered * len(order) / ranks)[::-1])[::-1]
    return result.clip(max=1.0)
