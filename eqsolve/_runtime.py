"""How the library runs JAX, without touching its global configuration: in float64, with its own compiler options."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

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


def compile_function(function: Callable[..., Any], *, batched: bool) -> Callable[..., Any]:
    """`function` under `jit`. A `batched` one runs long enough to repay slower compilation."""
    return jax.jit(function, compiler_options=_compiler_options(batched))


@functools.cache
def _compiler_options(batched: bool) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    # XLA's library fusions are made for large float32 networks, and slow these small float64 sums down.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    if not batched:
        options["xla_cpu_use_fusion_emitters"] = False
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # these options are not a stable part of XLA
        return None
    return options
