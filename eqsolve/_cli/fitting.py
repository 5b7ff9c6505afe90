"""`eqsolve fit`: from a file to a fitted model's table."""

import itertools
from argparse import Namespace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve import plots
from eqsolve._cli.cache import use_compilation_cache
from eqsolve._cli.estimators import (
    estimator_for,
    fit_options,
    formulas_of,
    margins_of,
    methods_of,
    references,
)
from eqsolve._cli.output import check_plot_file, check_table_file, report_table, save_plot
from eqsolve._cli.reading import imputed_copies, read_for_fit, read_labels, read_population
from eqsolve._errors import EqsolveError, tell
from eqsolve._report.export import export_table


class _Result(NamedTuple):
    fit: Any
    bootstrap: Any


def fit(arguments: Namespace) -> None:
    if arguments.plot:
        check_plot_file(arguments.plot)
    check_table_file(arguments)
    labels, arguments.population = read_labels(arguments.labels), read_population(arguments.population)
    frame = read_for_fit(arguments, *references(arguments), arguments.replicate_weights or ())
    use_compilation_cache()
    methods, results = methods_of(arguments), {}
    for (heading, formula), method in itertools.product(formulas_of(arguments).items(), methods):
        name = ", ".join(filter(None, [heading, method]))
        try:
            results[name] = _fit_one(arguments, frame, method, formula)
        except EqsolveError as error:
            if len(methods) == 1 and not heading:
                raise
            raise EqsolveError(f"{'Column' if heading else 'Method'} {name}: {error}") from error

    if arguments.results_table is not None:
        report_table(arguments, _results_table(arguments, results, labels))
    else:
        tables = {method: _table(arguments, result) for method, result in results.items()}
        table = pd.concat(tables, names=["method"]) if len(methods) > 1 else tables[methods[0]]
        summaries = (_summary(arguments, result) for result in results.values())
        report_table(arguments, table, "\n\n".join(summaries) if arguments.format == "table" else None)
    for name, result in results.items() if arguments.ph_test else ():
        title = ", ".join(filter(None, ["Tests of proportional hazards", name]))
        # Another program may be reading the table.
        (print if arguments.format == "table" else tell)(
            f"\n{title}\n{export_table(result.fit.ph_test(), 'text')}"
        )
    if arguments.plot:
        _plot(arguments, results)


def _results_table(arguments: Namespace, results: dict[str, _Result], labels: dict[str, str]) -> pd.DataFrame:
    ratios = _ratio_name(arguments)
    columns = {
        name or (ratios or "estimate").replace("_", " ").capitalize(): each.fit
        if each.bootstrap is None
        else each.bootstrap
        for name, each in results.items()
    }
    digits = {} if arguments.digits is None else {"digits": arguments.digits}
    return import_module("eqsolve").results_table(
        columns, bool(ratios), labels, alpha=arguments.alpha, p_values=bool(arguments.p_values), **digits
    )


def _fit_one(arguments: Namespace, frame: pd.DataFrame, method: str, formula: str) -> _Result:
    estimator, options = estimator_for(arguments, frame, method, formula), fit_options(arguments, frame)
    if arguments.by:
        return _Result(estimator.fit_each(frame, by=arguments.by, **options), None)
    if arguments.imputation:
        copies = imputed_copies(frame, arguments.imputation)
        fits = (margins_of(arguments, estimator.fit(each, **options)) for each in copies)
        return _Result(import_module("eqsolve").pool(fits), None)
    fitted = margins_of(arguments, estimator.fit(frame, **options))
    if not arguments.bootstrap:
        return _Result(fitted, None)
    design: dict[str, Any] = {"length": arguments.length}
    if arguments.bootstrap_strata:
        design |= {"scheme": "stratified", "strata": arguments.bootstrap_strata}
    if arguments.scheme:
        design["scheme"] = arguments.scheme
    return _Result(fitted, fitted.bootstrap(arguments.bootstrap, seed=arguments.seed or 0, **design))


def _bootstrap_table(arguments: Namespace, result: _Result) -> pd.DataFrame:
    return result.bootstrap.tidy(alpha=arguments.alpha, method=arguments.interval)


def _ratio_name(arguments: Namespace) -> str | None:
    """What the ratios are called, if there are to be any."""
    if arguments.margins is not None or arguments.contrast:
        return "ratio" if arguments.contrast == "ratio" else None
    if arguments.ratios:
        return "ratio"
    return "odds_ratio" if arguments.odds_ratios else "hazard_ratio" if arguments.model == "cox" else None


def _summary(arguments: Namespace, result: _Result) -> str:
    if arguments.by:
        return _summary_of_groups(arguments, result)
    parts = [
        result.fit.summary(
            alpha=arguments.alpha,
            odds_ratios=arguments.odds_ratios,
            ratios=arguments.ratios or (arguments.contrast == "ratio" and arguments.margins is None),
        )
    ]
    if arguments.model == "survival" and hasattr(result.fit, "medians"):
        parts.append(f"Medians\n{export_table(result.fit.medians(arguments.alpha), 'text')}")
    if arguments.model == "multinomial" and hasattr(result.fit, "term_tests"):
        parts.append(f"Tests of whole terms\n{export_table(result.fit.term_tests(), 'text')}")
    if arguments.design_effects:
        parts.append(export_table(_design_effects(arguments, result), "text"))
    if result.bootstrap is not None:
        parts.append(result.bootstrap.summary(alpha=arguments.alpha, method=arguments.interval))
        if name := _ratio_name(arguments):
            ratios = np.exp(
                _bootstrap_table(arguments, result).loc[_slopes(result), ["estimate", "lower", "upper"]]
            )
            table = export_table(ratios.rename(columns={"estimate": name}), "text")
            parts.append(f"{name.replace('_', ' ').capitalize()}s with bootstrap intervals\n{table}")
    return "\n\n".join(part.rstrip() for part in parts)


def _design_effects(arguments: Namespace, result: _Result) -> pd.Series:
    return result.fit.design_effects(replacement=arguments.design_effects == "with-replacement")


def _summary_of_groups(arguments: Namespace, result: _Result) -> str:
    parts = [
        f"{len(result.fit):,} fits of {result.fit.estimator!r}",
        export_table(_table(arguments, result), "text"),
    ]
    if len(problems := result.fit.problems()):
        parts.append(export_table(problems.fillna(""), "text"))
    return "\n\n".join(part.rstrip() for part in parts)


def _slopes(result: _Result) -> pd.Index:
    """The rows of the result's table that have ratios."""
    return result.fit.ratios().index


def _table(arguments: Namespace, result: _Result) -> pd.DataFrame:
    table = result.fit.tidy(alpha=arguments.alpha, **({"adjust": arguments.adjust} if arguments.by else {}))
    if arguments.design_effects:
        table = table.join(_design_effects(arguments, result))
    if result.bootstrap is not None:
        resampled = _bootstrap_table(arguments, result)[["std_error", "lower", "upper"]]
        table = table.join(resampled.add_prefix("bootstrap_")).assign(
            bootstrap_failed=result.bootstrap.failed
        )
    if name := _ratio_name(arguments):
        logs = table.loc[_slopes(result)]
        table[name] = np.exp(logs["estimate"])
        for limit in [each for each in table.columns if each.endswith(("lower", "upper"))]:
            table[f"{name}_{limit}"] = np.exp(logs[limit])
    return table


def _plot(arguments: Namespace, results: dict[str, _Result]) -> None:
    is_curve = arguments.model == "survival" or (arguments.model == "cox" and arguments.margins is not None)
    first, *others = (each.fit for each in results.values())
    if is_curve and hasattr(first, "curves") and not (others or arguments.contrast):
        save_plot(arguments.plot, lambda ax: plots.survival(first, ax=ax), rows=14)
        return
    tables, ratios = {}, arguments.ratios or arguments.contrast == "ratio"
    for method, result in results.items():
        table = result.fit.tidy(alpha=arguments.alpha)
        shown = _slopes(result) if arguments.odds_ratios or ratios else table.index
        if arguments.by:
            for key, own in (
                table.loc[shown].dropna(subset="estimate").groupby(level=arguments.by, sort=False)
            ):
                tables[", ".join(map(str, [*filter(None, [method]), *key]))] = own.droplevel(arguments.by)
        else:
            tables[method or "sandwich"] = table.loc[shown]
        if result.bootstrap is not None:
            tables[f"{method}, bootstrap".lstrip(", ")] = _bootstrap_table(arguments, result).loc[shown]
    save_plot(
        arguments.plot,
        lambda ax: plots.forest(
            tables, alpha=arguments.alpha, odds_ratios=arguments.odds_ratios, ratios=ratios, ax=ax
        ),
        rows=sum(map(len, tables.values())),
    )
