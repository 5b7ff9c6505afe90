"""Importing libraries that are installed only on request."""

from importlib import import_module
from typing import Any

from eqsolve._errors import EqsolveError


def require(module: str, *, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise EqsolveError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported. Install the {extra!r} "
            f'extra of eqsolve-jax: in its source folder, run pip install ".[{extra}]"'
        ) from error
