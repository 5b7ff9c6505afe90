"""The sentences around the table in a fit's summary."""

from __future__ import annotations

from collections.abc import Sequence

from eqsolve._errors import collected_warnings, listing
from eqsolve._inference.small_samples import corrects_clusters
from eqsolve._report.text import percent
from eqsolve._results.estimates import Results
from eqsolve._solve.bounds import ON_BOUND


def heading(fit: Results, alpha: float) -> list[str]:
    """The sample, and the kinds of standard error and interval."""
    problem = fit._estimate.problem
    sampling = problem.sampling
    facts = [f"{fit.nobs:,} subjects"]
    if sampling.heads is not None:
        facts[0] += f" with {sampling.record_counts.sum():,.0f} records"
    if sampling.clusters:
        facts[0] += f" in {' and '.join(f'{codes.max() + 1:,}' for codes in sampling.clusters)} clusters"
    if sampling.stated is not None:
        facts.append("each small stratum is within one")
    if sampling.weighted and not sampling.design:
        facts.append("sampling weights")
    if problem.dropped.any():
        facts.append(f"{problem.dropped.sum():,} rows dropped for missing values")
    sandwich = "linearised" if sampling.design else f"sandwich ({fit.cov_type})"
    kinds = {"model": "model-based", "jackknife": "jackknife", "replicate": "replicate-weight"}
    kinds["HAC"] = f"Newey-West ({fit.lags} lags)"
    kind = "small-sample (HC2)" if fit.small_sample else kinds.get(fit.cov_type, sandwich)
    facts.append(f"{kind} standard errors")
    if sampling.clusters and corrects_clusters(fit._options):
        facts[-1] += ", scaled by G/(G-1)"
    if fit._interval == "profile":
        facts.append(f"{percent(alpha)} profile-likelihood intervals and tests")
    elif fit.df_resid is None or fit.df_resid > 0:
        kind = "score intervals and tests" if fit._interval == "score" else "intervals"
        degrees = "df" if fit.small_sample else fit.df_resid
        facts.append(f"{percent(alpha)} {kind}" + (f" from t({degrees})" if degrees else ""))
    return ["; ".join(facts), *([sampling.design.describe()] if sampling.design else [])]


def remarks(fit: Results, alpha: float, fixed: Sequence[str]) -> list[str]:
    """What the reader must know about the table, whatever the model."""
    plan = fit._estimate.plan
    with collected_warnings() as of_sets:
        if fit._interval != "wald":
            fit._inverted(fit._interval, alpha)
    found = [
        ON_BOUND.format(labels=listing(list(map(plan.label, plan.bounds)))) if plan.bounds else None,
        fit._dependent_units,
        f"Held fixed: {listing(fixed, 10)}." if fixed else None,
        fit._few_clusters or fit._small_sandwich or fit._few_units,
    ]
    return [*filter(None, found), *of_sets]
