"""From the arguments of `eqsolve fit` to an estimator, the options of its fit, and the columns to read."""

import re
from argparse import Namespace
from importlib import import_module
from typing import Any

import pandas as pd

from eqsolve._cli.arguments import COVARIANCE_OPTIONS
from eqsolve._cli.catalog import MODELS, OPTIONS
from eqsolve._cli.designs import SURVEY_OPTIONS, has_survey
from eqsolve._cli.reading import matching, names_in
from eqsolve._errors import DataError


def sample_columns(arguments: Namespace) -> set[str]:
    """Those of the weights and the survey."""
    columns = {arguments.weights, arguments.freq_weights, arguments.survey_strata} - {None}
    calibrated = [(key,) if isinstance(key, str) else key for key in arguments.population or ()]
    return columns.union(arguments.ids or (), arguments.fpc or (), *calibrated)


def formulas_of(arguments: Namespace) -> dict[str, str]:
    """By their headings in --results-table, or by "" if there are none."""
    entries = [each.partition("=") for each in arguments.results_table or [""]]
    return {heading.strip(): formula or arguments.formula for heading, _, formula in entries}


def references(arguments: Namespace) -> tuple[set[str], list[str]]:
    """The columns that the arguments name outright, and their formulas."""
    columns = sample_columns(arguments) | {arguments.cluster, arguments.imputation} - {None}
    for name in ("bootstrap_strata", "by", "groups", "margins_by"):
        columns.update(getattr(arguments, name) or ())
    is_timed = arguments.model == "survival" and not re.search(r"[-+*/(`]", arguments.formula)
    columns |= {arguments.formula} if is_timed else set()
    formulas = [
        *(() if is_timed else formulas_of(arguments).values()),
        *([arguments.calibrate] if arguments.calibrate else []),
    ]
    for name, given in [*((name, getattr(arguments, name)) for name in OPTIONS), *arguments.wrapping.items()]:
        if given is None or (option := OPTIONS[name]).refers_to == "nothing":
            continue
        for value in [given] if option.takes == "one" else given:
            if option.refers_to == "formula" or (option.refers_to == "column or formula" and "~" in value):
                formulas.append(str(value))
            else:
                columns.add(value)
    return columns, formulas


def methods_of(arguments: Namespace) -> list[str]:
    """An empty name stands for the default."""
    return list(dict.fromkeys(arguments.two_phase or arguments.method or [""]))


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value[0] if OPTIONS[name].takes == "one or more" and len(value) == 1 else value
        for name, value in given.items()
        if value is not None
    }


def estimator_for(arguments: Namespace, frame: pd.DataFrame, method: str, formula: str) -> Any:
    models, model = import_module("eqsolve.models"), MODELS[arguments.model]
    chosen = {"method": method} if method else {}
    options = _keywords({name: getattr(arguments, name) for name in model.options})
    if "event" in options:
        outcomes = {arguments.status} if arguments.status else names_in(formula.partition("~")[0])
        options["event"] = _outcome_value(options["event"], outcomes, frame)
    options |= {"by": arguments.groups} if arguments.groups else {}
    is_alone = arguments.two_phase is None
    estimator = getattr(models, model.class_name)(formula, **options, **(chosen if is_alone else {}))
    if arguments.missing_data:
        estimator = models.MissingData(estimator, **_keywords(arguments.wrapping))
    estimator = estimator.firth() if arguments.firth else estimator
    if is_alone:
        return estimator
    return models.TwoPhase(
        estimator,
        **_keywords(arguments.wrapping),
        **chosen,
        calibrate=None if method == "ipw" else arguments.calibrate,
    )


def fit_options(arguments: Namespace, frame: pd.DataFrame) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in (*COVARIANCE_OPTIONS, "cluster", "missing")}
    options["interval"] = arguments.fit_interval
    return {
        name: value
        for name, value in (options | sample_options(arguments, frame)).items()
        if value is not None
    }


def sample_options(arguments: Namespace, frame: pd.DataFrame) -> dict[str, Any]:
    """The weights or the survey, as `fit` and `table_one` take them."""
    options = {name: getattr(arguments, name) for name in ("weights", "freq_weights", "domain")}
    if not has_survey(arguments):
        return options
    design = {keyword: getattr(arguments, name) for name, keyword in SURVEY_OPTIONS.items()}
    if patterns := arguments.replicate_weights:
        design["replicate_weights"] = matching(patterns, frame, but=arguments.weights)
    if len(arguments.rscales or ()) == 1:
        design["rscales"] = arguments.rscales[0]
    given = {name: value for name, value in design.items() if value is not None}
    survey = import_module("eqsolve").Survey(weights=arguments.weights, mse=not arguments.no_mse, **given)
    return options | {"weights": None, "survey": survey}


def margins_of(arguments: Namespace, fitted: Any) -> Any:
    """The fit itself, unless its margins or its groups' differences are asked for."""
    if arguments.margins is None:
        return fitted.differences(ratios=arguments.contrast == "ratio") if arguments.contrast else fitted
    settings = {}
    for name, _, typed in (each.partition("=") for each in arguments.margins):
        is_numeric = name in (data := fitted.data) and data[name].dtype.kind in "iuf"
        values = [_outcome_value(each, {name}, data) for each in typed.split(",")]
        try:
            settings[name] = [float(str(each)) if is_numeric else each for each in values] if typed else None
        except ValueError:
            raise DataError(
                f"--margins takes numbers for {name!r}, as in {name}=40,60, not {typed!r}."
            ) from None
    return fitted.margins(settings, arguments.margins_by, arguments.contrast, times=arguments.margins_times)


def _outcome_value(typed: str, outcomes: set[str], frame: pd.DataFrame) -> object:
    """The shell gives only text: find the outcome's own value, which may be a number or a boolean."""
    for name in sorted(outcomes & set(frame.columns)):
        values = frame[name].dropna().drop_duplicates().tolist()
        if typed in values:
            return typed
        for value in values:
            if str(value).casefold().removesuffix(".0") == typed.casefold().removesuffix(".0"):
                return value
    return typed
