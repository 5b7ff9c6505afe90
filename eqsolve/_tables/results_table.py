"""`results_table`: several fits side by side, with readable labels."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from eqsolve._data.columns import show_level
from eqsolve._errors import DataError, check_count, warn
from eqsolve._estimators.margins import MarginsFit
from eqsolve._formulas.design import Design
from eqsolve._formulas.factor import Factor
from eqsolve._report.numbers import column_format, p_value
from eqsolve._report.text import percent
from eqsolve._results.bootstrap import Bootstrap
from eqsolve._results.fit import RATIOS, Fit, ratio_table
from eqsolve._results.pooling import Pooled

Result: TypeAlias = Fit | Pooled | Bootstrap
# A row's variable and level.
_Key: TypeAlias = tuple[str, str]
_SUBJECTS: _Key = "Subjects", ""
_WITHIN, _SETTING = re.compile(r"(.+)\[([^\[\]]+=[^\[\]]+)\]"), re.compile(r":?(.+?)\[(.+?)\](?=:|$)")
_RATIO_NAMES = {"log odds": "Odds ratio", "log hazard": "Hazard ratio"}


def results_table(
    fits: Mapping[str, Result] | Result,
    ratios: bool | None = None,
    labels: Mapping[str, str] | None = None,
    *,
    alpha: float = 0.05,
    digits: int = 2,
    p_values: bool = False,
) -> pd.DataFrame:
    """Set several results side by side, as a paper's table of crude and adjusted estimates does.

    Args:
        fits: Fits, pooled fits or bootstraps, by the heading of their columns. Each shows its own intervals.
        ratios: By default the slopes are exponentiated, to give ratios of odds, hazards, rates or risks. With
            False, show the estimates themselves. Say which for your own estimator or a `transform`, whose
            scale only you know, or there is a warning.
        labels: Text to show for variables, for levels under keys such as "stage=2", or for parameters.
        alpha: One minus the level of the intervals.
        digits: The number of decimals. A row with very small estimates gets more.
        p_values: Add a column of p-values beside each result that has them.

    Returns:
        A frame of text for `export_table`, by variable and level, with cells such as "2.21 (1.68, 2.91)".
        Each category has a row for its reference level, and the last row has the numbers of subjects.

    Raises:
        DataError: If something is not a result, or `ratios` are asked of one that has none.

    >>> import eqsolve as eq
    >>> crude = eq.models.GLM("relapse ~ C(stage)", "binomial").fit(eq.datasets.wilms())
    >>> eq.results_table({"Crude": crude}, labels={"stage": "Stage"})["Crude"].head(2).to_dict()
    {('Stage', '1'): '1.00 (reference)', ('Stage', '2'): '2.33 (1.81, 2.99)'}
    """
    check_count("digits", digits, 0)
    is_default, ratios = ratios is None, ratios is None or ratios
    named = dict(fits) if isinstance(fits, Mapping) else {"Ratio" if ratios else "Estimate": fits}
    if not named or not all(isinstance(each, Fit | Pooled | Bootstrap) for each in named.values()):
        raise DataError(
            "results_table takes a dict of results, such as {'Crude': crude, 'Adjusted': adjusted}."
        )
    columns: list[tuple[str, dict[_Key, str]]] = []
    for name, result in named.items():
        fit, table = _fit_of(result), _numbers(name, result, ratios, alpha)
        if is_default and fit.effect_scale() is None:
            warn(
                f"The estimates of {name!r} were exponentiated, but their scale is not known. Pass "
                "ratios=True if they are logarithms of ratios, and otherwise ratios=False."
            )
        rows = dict(_rows(fit, list(table.index), labels or {}))
        if sum(label is not None for label in rows.values()) < len(table) or _SUBJECTS in rows:
            raise DataError(f"Two rows of {name!r} would have the same text. Give each its own in labels=.")
        reference = f"{float(ratios):.{digits}f} (reference)"
        cells = {
            key: reference if label is None else _cell(table.loc[label], digits)
            for key, label in rows.items()
        }
        columns.append((str(name), cells | {_SUBJECTS: f"{fit.nobs:,}"}))
        if p_values and "p_value" in table:
            known = {key: label for key, label in rows.items() if label in table["p_value"].dropna()}
            heading = "p" if len(named) == 1 else f"p, {name}"
            columns.append(
                (heading, {key: p_value(table.at[label, "p_value"], 3) for key, label in known.items()})
            )
    keys = list(dict.fromkeys(key for _, cells in columns for key in cells))
    variables = list(dict.fromkeys(key[0] for key in keys))
    keys.sort(key=lambda key: (key == _SUBJECTS, variables.index(key[0])))
    texts = [[cells.get(key, "") for _, cells in columns] for key in keys]
    frame = pd.DataFrame(texts, pd.MultiIndex.from_tuples(keys), [name for name, _ in columns])
    kinds = {_RATIO_NAMES.get(str(_fit_of(each).effect_scale()), "Ratio") for each in named.values()}
    kind = "Estimate" if not ratios else kinds.pop() if len(kinds) == 1 else "Ratio"
    frame.attrs["note"] = f"{kind} ({percent(alpha)} confidence interval)."
    for name, result in named.items():
        if dropped := _fit_of(result)._estimate.problem.dropped.sum():
            frame.attrs["note"] += f" {name}: {dropped:,} rows were dropped for missing values."
    return frame


def _fit_of(result: Result) -> Fit:
    return (
        result._first
        if isinstance(result, Pooled)
        else result.fit
        if isinstance(result, Bootstrap)
        else result
    )


def _numbers(name: str, result: Result, ratios: bool, alpha: float) -> pd.DataFrame:
    table = result.tidy(alpha)
    if not ratios:
        return table
    if (scale := _fit_of(result).effect_scale()) not in RATIOS:
        raise DataError(f"{name!r} has differences on the {scale} scale, and no ratios. Pass ratios=False.")
    found = ratio_table(_fit_of(result), table.reindex(columns=["estimate", "lower", "upper", "p_value"]))
    return found.rename(columns={"ratio": "estimate"}).drop(columns=[] if "p_value" in table else "p_value")


def _cell(row: pd.Series, digits: int) -> str:
    numbers = row[["estimate", "lower", "upper"]].to_numpy(float)
    largest = np.abs(numbers[np.isfinite(numbers)]).max(initial=0.0, keepdims=True)
    style = column_format(largest, digits, 2 if digits > 1 else 1, 1e9)
    estimate, lower, upper = (format(each, style).replace("inf", "∞") for each in numbers)
    return estimate if np.isnan(numbers[1:]).any() else f"{estimate} ({lower}, {upper})"


def _rows(fit: Fit, parameters: list[str], labels: Mapping[str, str]) -> Iterator[tuple[_Key, str | None]]:
    """Each row's key with its parameter, or with None for a reference level."""
    designs = [each for each in fit.derived_columns.values() if isinstance(each, Design) and not fit._steps]
    designs.sort(key=lambda each: -len(set(each.labels) & set(parameters)))
    for parameter in parameters:
        # The groups of a mean, or a multinomial outcome's category, follow the term as in "age[sex=f]".
        term, within = parameter, ""
        match, is_margin = _WITHIN.fullmatch(parameter), isinstance(fit, MarginsFit)
        if match and (match[1][-1] == "]" if is_margin else any(match[1] in each.labels for each in designs)):
            term, within = match[1], "".join(f", {_group(each, labels)}" for each in match[2].split(", "))
        if parameter in labels:
            rows = []
        elif is_margin:
            rows = _of_margin(term, labels)
        else:
            rows = next((_of_term(term, each, labels) for each in designs if term in each.labels), [])
        *references, own = [(variable + within, level) for variable, level in rows] or [
            (labels.get(parameter, parameter), "")
        ]
        yield from ((each, None) for each in references)
        yield own, parameter


def _group(text: str, labels: Mapping[str, str]) -> str:
    name, equals, level = text.partition("=")
    return f"{labels.get(name, name)} = {labels.get(text, level)}" if equals else text


def _of_margin(term: str, labels: Mapping[str, str]) -> list[_Key]:
    """From a label such as "race[2 vs 1]:sex[f]"."""
    keys = [
        (
            labels.get(name, name),
            " vs ".join(labels.get(f"{name}={each}", each) for each in level.split(" vs ")),
        )
        for name, level in _SETTING.findall(term)
    ]
    return [_crossed(keys)] if keys else []


def _of_term(term: str, design: Design, labels: Mapping[str, str]) -> list[_Key]:
    """The key of a column of the design, after that of its reference level if it has one."""
    factors = {each.text: each for each in design._factors}
    parts = [(factors[text], is_whole) for text, _, is_whole in design.products[design.labels.index(term)]]
    keys = [key for part in parts if (key := _key(*part, term, labels))]
    if not parts or len(keys) < len(parts):
        return []
    (factor, is_whole), *others = parts
    if factor.levels is None or others or is_whole:
        return [_crossed(keys)]
    return [(keys[0][0], _level(factor, _reference(factor, design.labels), labels)), keys[0]]


def _crossed(keys: list[_Key]) -> _Key:
    variable, level = (" × ".join(filter(None, each)) for each in zip(*keys, strict=True))
    return variable, level


def _name(factor: Factor) -> str:
    return factor.public.groups or (factor.variables[0] if factor.public.is_column else factor.text)


def _level(factor: Factor, level: Any, labels: Mapping[str, str]) -> str:
    return labels.get(f"{_name(factor)}={show_level(level)}", show_level(level))


def _reference(factor: Factor, labels: Sequence[str]) -> Any:
    return next(
        each
        for each in factor.levels or ()
        if not any(f"{factor.text}[T.{each}]" in label for label in labels)
    )


def _key(factor: Factor, is_whole: bool, parameter: str, labels: Mapping[str, str]) -> _Key | None:
    """None for a column that is not simply a variable or one of its levels, such as a spline's."""
    name = labels.get(factor.text, labels.get(_name(factor), _name(factor)))
    if factor.levels is None:
        return (name, "") if factor.fitted.shape[1] == 1 else None
    prefix = "" if is_whole else "T."
    found = [each for each in factor.levels if f"{factor.text}[{prefix}{each}]" in parameter]
    return (name, _level(factor, found[0], labels)) if len(found) == 1 else None
