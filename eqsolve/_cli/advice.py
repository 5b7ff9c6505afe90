"""The end of `eqsolve describe`: the models that suit a file's pattern of gaps."""

import textwrap

import pandas as pd

# Gaps are one block, as a second phase makes, if at least this part of the incomplete rows share a pattern.
_IN_ONE_BLOCK = 0.9
_NAMED = 6
_BY_LIKELIHOOD = "--model missing-data-glm (or ordinal, multinomial or cox with --missing-data)"


def advice(frame: pd.DataFrame) -> str:
    """Suggest models for the data's gaps, each with its assumption about why they arose."""
    gaps = frame.isna().loc[:, lambda found: found.any() & ~found.all()]
    if gaps.columns.empty:
        finding = "No column is partly missing."
        choices = {
            "--model glm, ordinal, multinomial, cox or quantile": "by the kind of outcome",
            "--model gee": "for repeated or clustered outcomes",
            "--model means, totals or survival": "to describe groups",
        }
    else:
        counts = gaps[gaps.any(axis=1)].value_counts()
        is_block = counts.iloc[0] >= _IN_ONE_BLOCK * counts.sum() and gaps.any(axis=1).mean() < 1
        block = list(gaps.columns[list(counts.index[0])])
        finding, choices = _for_block(frame, block, counts) if is_block else _for_scattered(gaps, counts)
        if not gaps.any(axis=1).all():
            choices["--missing drop"] = "any model, if being complete is unrelated to the outcome"
    lines = [textwrap.fill(f"{finding} Models that suit this, for eqsolve fit:", 110)]
    return "\n".join([*lines, *(f"  {flags}\n      {when}" for flags, when in choices.items())])


def _named(names: list[str]) -> str:
    return ", ".join(map(str, names[:_NAMED])) + (
        f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    )


def _for_block(frame: pd.DataFrame, block: list[str], counts: pd.Series) -> tuple[str, dict[str, str]]:
    verb = "is missing" if len(block) == 1 else "are missing together"
    finding = f"{_named(block)} {verb} in {counts.iloc[0]:,} rows, as in a two-phase study."
    if strays := counts.sum() - counts.iloc[0]:
        finding += f" {strays:,} other row(s) have other gaps."
    choices = {
        "--model glm, ordinal, cox or quantile, with --two-phase": "any outcome; missing at random",
        "--model missing-covariate-logit, or missing-covariate-ordinal": (
            "more precise, if the gaps are in covariates and the outcome is binary or ordered"
        ),
    }
    if binary := [name for name in block if frame[name].nunique() == 2]:
        choices["--model missing-outcome-logit"] = (
            f"if the outcome is {' or '.join(binary[:_NAMED])}, and it has a surrogate"
        )
    choices[_BY_LIKELIHOOD] = "the most precise, if its models of the incomplete columns are right"
    choices["--model nonignorable-covariate-glm, or nonignorable-mean"] = (
        "if the missing values themselves affect being missing; they need an instrument"
    )
    return finding, choices


def _for_scattered(gaps: pd.DataFrame, counts: pd.Series) -> tuple[str, dict[str, str]]:
    finding = (
        f"The gaps in {_named(list(gaps.columns))} are scattered over {len(counts):,} patterns, so weighting "
        "the complete rows would waste the partly observed ones."
    )
    return finding, {
        _BY_LIKELIHOOD: "maximum likelihood with every record; missing at random",
        "--imputation COLUMN": "any model, on data that was multiply imputed elsewhere",
    }
