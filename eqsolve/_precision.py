"""The library computes in float64 without touching JAX's global setting."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def in_float64(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """The setting is per thread, so every entry point and every worker thread needs it."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper
