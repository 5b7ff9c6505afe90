"""What each command does, given its parsed arguments."""

from argparse import Namespace
from importlib import import_module

import pandas as pd

from eqsolve import plots
from eqsolve._cli.advice import advice
from eqsolve._cli.cache import use_compilation_cache
from eqsolve._cli.cluster import dask_client
from eqsolve._cli.estimators import sample_columns, sample_options
from eqsolve._cli.fitting import fit
from eqsolve._cli.output import check_plot_file, check_table_file, print_table, report_table, save_plot
from eqsolve._cli.reading import read_for_description, read_for_fit, read_labels, read_population
from eqsolve._formulas.quoting import quoted
from eqsolve._report.export import export_table
from eqsolve._report.patterns import missing_patterns

__all__ = ["demo", "describe", "fit", "reproduce", "table_one"]

_PATTERNS_SHOWN = 20
_LEVELS_SHOWN = 6


def describe(arguments: Namespace) -> None:
    if arguments.plot:
        check_plot_file(arguments.plot)
    frame = read_for_description(arguments)
    patterns = missing_patterns(frame)
    if arguments.format == "table":
        columns = pd.DataFrame([_column_facts(column) for _, column in frame.items()])
        print(export_table(columns, "text", index=False))
        print(export_table(patterns.head(_PATTERNS_SHOWN), "text"), end="")
        if len(patterns) > _PATTERNS_SHOWN:
            print(f"and {len(patterns) - _PATTERNS_SHOWN:,} rarer patterns; --format csv lists them all.")
        print(f"\n{advice(frame)}")
    else:
        print_table(patterns, arguments.format)
    if arguments.plot:
        rows = 6 + min(len(patterns), _PATTERNS_SHOWN)
        save_plot(arguments.plot, lambda ax: plots.missingness(frame, ax=ax), rows=rows)


def _column_facts(column: pd.Series) -> dict[str, object]:
    """Enough to spot a misread: an undeclared code shows in the range, a typo among the labels."""
    present = column.dropna()
    numeric = column.dtype.kind in "iuf"
    levels = (present if numeric else present.astype(str)).drop_duplicates().sort_values()
    if numeric and len(levels) > _LEVELS_SHOWN:
        values = f"{levels.iloc[0]:.7g} to {levels.iloc[-1]:.7g}"
    else:
        shown = [f"{level:.7g}" if numeric else repr(level[:30]) for level in levels.head(_LEVELS_SHOWN)]
        values = ", ".join([*shown, "..."] if len(levels) > _LEVELS_SHOWN else shown)
    return {
        "column": column.name,
        "type": "number" if numeric else {"b": "boolean", "M": "date"}.get(column.dtype.kind, "label"),
        "missing": len(column) - len(present),
        "distinct": len(levels),
        "values": values,
    }


def table_one(arguments: Namespace) -> None:
    check_table_file(arguments)
    labels, arguments.population = read_labels(arguments.labels), read_population(arguments.population)
    # A bare word, or a name with spaces, is a column. Anything with a call in it is a term.
    terms = [each if "(" in each or "`" in each else quoted(each) for each in arguments.variables]
    columns = sample_columns(arguments) | {arguments.by} - {None}
    frame = read_for_fit(arguments, columns, terms, arguments.replicate_weights or ())
    found = import_module("eqsolve").table_one(
        frame, terms, arguments.by, **sample_options(arguments, frame), labels=labels
    )
    report_table(arguments, found.table() if arguments.digits is None else found.table(arguments.digits))


def demo(arguments: Namespace) -> None:
    use_compilation_cache()
    import_module("eqsolve._cli.demo").run(replicates=arguments.replicates, seed=arguments.seed)


def reproduce(arguments: Namespace) -> None:
    use_compilation_cache()
    with dask_client(arguments.dask) as client:
        options = {"seed": arguments.seed, "checkpoint": arguments.checkpoint, "client": client}
        given = {name: value for name, value in options.items() if value is not None}
        result = import_module("eqsolve.models").reproduce(
            arguments.study, table=arguments.table, replicates=arguments.replicates, progress=True, **given
        )
    if arguments.format in ("table", "markdown"):
        print(result if arguments.format == "table" else result.to_markdown())
    else:
        print_table(result.cells, arguments.format, index=any(result.cells.index.names))
