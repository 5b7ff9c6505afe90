"""Writing results and plots."""

import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from eqsolve._errors import DataError, tell
from eqsolve._files.extras import require
from eqsolve._report.export import export_table


def print_table(frame: pd.DataFrame, format: str, *, index: bool = True) -> None:
    """Write a table for another program to read: in UTF-8, whatever the terminal's encoding."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    print(export_table(frame, format, index=index), end="")


def check_plot_file(path: str) -> None:
    """Find out before a long fit, not after it, that the plot cannot be saved."""
    backends = require("matplotlib.backend_bases", extra="plot", purpose="--plot")
    if Path(path).suffix[1:].lower() not in backends.FigureCanvasBase.get_supported_filetypes():
        raise DataError(f"Cannot tell the format of the plot {path}. End its name in .png, .pdf or .svg.")
    if not Path(path).parent.is_dir():
        raise DataError(f"Cannot save the plot: there is no folder {Path(path).parent}. Create it first.")


def save_plot(path: str, draw: Callable[[Any], object], *, rows: int) -> None:
    """Draw on a figure tall enough for `rows` lines. Without pyplot, no display is needed."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, min(2 + 0.22 * rows, 40)), layout="constrained")
    draw(figure.subplots())
    figure.savefig(path, dpi=200)
    tell(f"Saved the plot to {path}.")
