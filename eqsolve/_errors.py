"""The errors and the warning that the library raises."""

import itertools
import sys
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral
from types import FrameType
from typing import Any

# Held while formulas are coded and users' code runs. NumPy's global generator belongs to the whole process.
# So do the warning filters, which pandas changes for a moment: two threads doing so can leave warnings off.
host_lock = threading.RLock()
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class EqsolveError(Exception):
    """Base class of every error that eqsolve raises."""


class DataError(EqsolveError, ValueError):
    """The data, an argument or the user's function cannot be used as given."""


class ConvergenceError(EqsolveError):
    """No solution of the equations was found."""


class IdentificationError(EqsolveError):
    """The data do not determine the parameters."""


class NoFiniteEstimateError(ConvergenceError, IdentificationError):
    """The estimate runs off to infinity, as under separation."""


class NotSmoothError(ConvergenceError):
    """The equations jump as the parameters move, so they have no usable Jacobian."""


class EquationOrderError(DataError):
    """A parameter is held, and the equation in its position is not its own."""


class LocalTotalError(DataError):
    """A total covers so few independent units that no variance holds for it."""


class StandInError(DataError):
    """The function uses a missing value without masking it."""


def changed_since_pickled() -> DataError:
    return DataError(
        "The function, or a value that it refers to, is no longer what it was when this result was made. The "
        "stored numbers still hold, but nothing new can be computed from them. Put it back, or fit again."
    )


class EqsolveWarning(UserWarning):
    """A result was returned, but it needs the reader's attention."""


def is_library_frame(frame: FrameType) -> bool:
    """Whether it runs this library's code, or the standard library's."""
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package == "eqsolve" or package in sys.stdlib_module_names


def warn(message: str) -> None:
    """Issue an `EqsolveWarning` that points to the user's own line. It is meant for `Fit.review`.

    Args:
        message: What is wrong, and the remedy.

    >>> import eqsolve as eq
    >>> with eq.collected_warnings() as messages:
    ...     eq.warn("The weights are extreme.")
    >>> messages
    ['The weights are extreme.']
    """
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and is_library_frame(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EqsolveWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect the library's warnings in place of showing them, as a model does when a check makes a refit.

    Unlike `warnings.catch_warnings`, it affects only the present thread and changes no filter.

    Returns:
        A context manager. It gives a list, to which each warning's text is added.

    >>> import eqsolve as eq
    >>> with eq.collected_warnings() as messages:
    ...     eq.warn("The instrument is weak.")
    >>> messages
    ['The instrument is weak.']
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def tell(message: str) -> None:
    """Write a line to standard error, which a service or a windowed program may not have."""
    with suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(message + "\n")
        sys.stderr.flush()


def listing(items: Collection[object], limit: int = 5) -> str:
    """The first few items, for a message."""
    shown = ", ".join(str(item) for item in itertools.islice(items, limit))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def unknown(kind: str, name: object, known: Iterable[object]) -> DataError:
    """The error for a name that is not among `known`, with the nearest match."""
    names = [str(item) for item in known]
    near = get_close_matches(str(name), names, n=1)
    guess = f" Did you mean {near[0]!r}?" if near else ""
    return DataError(f"Unknown {kind} {name!r}.{guess} Choose from: {listing(names, 20)}.")


def check_choice(kind: str, value: object, choices: Collection[object]) -> None:
    """Raise `DataError` unless `value` is one of `choices`."""
    if value not in list(choices):
        raise unknown(kind, value, choices)


def check_count(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_alpha(alpha: float) -> None:
    """Raise `DataError` unless `alpha` is a significance level."""
    if not 0 < alpha < 1:
        raise DataError(f"`alpha` must lie between 0 and 1, not {alpha!r}. Use 0.05 for a 95% interval.")


def require(module: str, *, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise EqsolveError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported. Install the {extra!r} "
            f'extra of eqsolve-jax: in its source folder, run pip install ".[{extra}]"'
        ) from error
