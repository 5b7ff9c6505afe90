"""The `eqsolve` command. Nothing here imports JAX or pandas until a command runs."""

import functools
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from eqsolve._cli.arguments import parse_arguments, with_flags
from eqsolve._cli.designs import design_flags
from eqsolve._errors import EqsolveError, EqsolveWarning, tell
from eqsolve._garbage import collector_paused

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 on success, 1 for an error in the data or fit, 2 for bad usage."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = parse_arguments(argv)
    except SystemExit as stop:
        return int(stop.code or 0)

    if argv is None:
        # Importing and tracing make millions of objects, few of which are garbage.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)

    @functools.cache  # Several methods, or imputations, can give the same warning.
    def report(kind: str, message: str) -> None:
        tell(f"eqsolve: {kind}: {with_flags(design_flags(message, arguments))}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", EqsolveWarning)
            warnings.showwarning = lambda message, *_, **__: report("warning", str(message))
            with collector_paused():
                commands = import_module("eqsolve._cli.commands")
            getattr(commands, arguments.command.replace("-", "_"))(arguments)
            sys.stdout.flush()
    except EqsolveError as error:
        report("error", str(error))
        return 1
    except KeyboardInterrupt:
        tell("\neqsolve: interrupted")
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        report("error", str(error))
        return 1
    if argv is None:
        # A command has closed all that it opened, so it can skip Python's last search for garbage.
        gc.freeze()
    return 0
