"""Runs JAX in float64 and with suitable compiler options, without touching its global configuration."""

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
        if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


def compile_function(function: Callable[..., Any], workload: str) -> Callable[..., Any]:
    """`function` under `jit`, optimised as a "tiny", "single", "batch" or "wide batch" workload repays."""
    return jax.jit(function, compiler_options=_compiler_options(workload))


@functools.cache
def _compiler_options(workload: str) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    # XLA's library kernels speed up large matrix products, but slow down small float64 sums.
    kernels = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT" if workload == "wide batch" else ""
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": kernels}
    if "batch" not in workload:
        options["xla_cpu_use_fusion_emitters"] = False
    if workload == "tiny":
        options["xla_backend_optimization_level"] = 0
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # these options are not a stable part of XLA
        return None
    return options
