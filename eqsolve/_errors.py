"""The errors and the warning that the library raises."""

import warnings
from sys import _getframe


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


class EqsolveWarning(UserWarning):
    """A result was returned, but it needs the reader's attention."""


def warn(message: str) -> None:
    """Issue an `EqsolveWarning` attributed to the first caller outside the library."""
    frame, level = _getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("eqsolve", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EqsolveWarning, stacklevel=level)
