"""Writing results and plots."""

import io
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from eqsolve._errors import DataError, require, tell
from eqsolve._report.export import export_table
from eqsolve._report.text import Summary

_BY_SUFFIX = {".md": "markdown", ".tex": "latex"} | {
    f".{each}": each for each in ("docx", "xlsx", "csv", "json", "html")
}


def print_table(frame: pd.DataFrame, format: str, **options: Any) -> None:
    """Write a table for another program to read: in UTF-8, whatever the terminal's encoding."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    print(export_table(frame, format, **options), end="")


def check_table_file(arguments: Namespace) -> None:
    """Find out before a long fit, not after it, that --output cannot be saved."""
    path = Path(arguments.output or "")
    if arguments.title and path.suffix.lower() not in (".docx", ".xlsx"):
        raise DataError("--title is for a Word or Excel file. Add --output FILE.docx.")
    if not arguments.output:
        return
    if path.suffix.lower() not in _BY_SUFFIX:
        raise DataError(f"Cannot tell the format of {path}. End its name in one of {', '.join(_BY_SUFFIX)}.")
    _require_folder(path, "table")
    inputs = filter(None, [arguments.file, arguments.labels, arguments.population])
    if any(Path(each).expanduser().resolve() == path.resolve() for each in inputs):
        raise DataError(f"--output would overwrite {path}, which this command reads. Choose another name.")
    export_table(pd.DataFrame({"a": [0]}), _BY_SUFFIX[path.suffix.lower()])  # needs its extra


def report_table(arguments: Namespace, table: pd.DataFrame, summary: str | None = None) -> None:
    """Print it in the --format, or its `summary` by default, and save any --output."""
    digits = {} if arguments.digits is None else {"digits": arguments.digits}
    if arguments.format != "table":
        print_table(table, arguments.format, **digits)
    else:
        print(summary or f"{export_table(table, 'text')}\n{Summary.of([table.attrs['note']])}")
    if path := arguments.output:
        export_table(table, _BY_SUFFIX[Path(path).suffix.lower()], path=path, title=arguments.title, **digits)
        tell(f"Saved the table to {path}.")


def _require_folder(path: Path, what: str) -> None:
    if not path.parent.is_dir():
        raise DataError(f"Cannot save the {what}: there is no folder {path.parent}. Create it first.")


def check_plot_file(path: str) -> None:
    """Find out before a long fit, not after it, that the plot cannot be saved."""
    backends = require("matplotlib.backend_bases", extra="plot", purpose="--plot")
    if Path(path).suffix[1:].lower() not in backends.FigureCanvasBase.get_supported_filetypes():
        raise DataError(f"Cannot tell the format of the plot {path}. End its name in .png, .pdf or .svg.")
    _require_folder(Path(path), "plot")


def save_plot(path: str, draw: Callable[[Any], object], *, rows: int) -> None:
    """Draw on a figure tall enough for `rows` lines. Without pyplot, no display is needed."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, min(2 + 0.22 * rows, 40)), layout="constrained")
    draw(figure.subplots())
    figure.savefig(path, dpi=200)
    tell(f"Saved the plot to {path}.")
