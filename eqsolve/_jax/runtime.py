"""Runs JAX in float64 and with suitable compiler options, without touching its global configuration."""

import functools
import gc
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np

from eqsolve._errors import warn
from eqsolve._jax.errors import derivatives_explained
from eqsolve._machine import share_of_mappings_used

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_MOST_MAPPINGS = 0.8


def in_float64(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """The setting is per thread, so every entry point and every worker thread needs it."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if jax.config.jax_enable_x64:
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


def chosen_device() -> jax.Device | None:
    """The device of the caller's `jax.default_device`, if there is one. It too is per thread."""
    chosen = jax.config.jax_default_device
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def usable_devices() -> list[jax.Device]:
    return jax.local_devices() if (chosen := chosen_device()) is None else [chosen]


def platform() -> str:
    return usable_devices()[0].platform


class Workload(Enum):
    """How much optimisation a program repays."""

    TINY = auto()
    SINGLE = auto()
    BATCH = auto()
    WIDE_BATCH = auto()


def compile_function(
    function: Callable[_Arguments, _Result], workload: Workload
) -> Callable[_Arguments, _Result]:
    """`function` under `jit`, for the current kind of device."""
    # Each compiled kernel is mapped apart, and at the limit nothing more can be compiled or even allocated.
    if share_of_mappings_used() > _MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()
    compiled = jax.jit(function, compiler_options=cpu_options(workload) if platform() == "cpu" else None)

    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with derivatives_explained():
            return compiled(*args, **kwargs)

    return call


def compile_for_host(function: Callable[..., object], workload: Workload) -> Callable[..., Any]:
    """As `compile_function`, for small results of fixed shapes, which it returns as NumPy arrays.

    They travel as one array, because each fetch from the device costs as much as a small fit's arithmetic.
    """
    layouts: list[tuple[jax.tree_util.PyTreeDef, list[tuple[slice, tuple[int, ...], np.dtype]]]] = []

    def packed(*arguments: object) -> jax.Array:
        leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, function(*arguments)))
        ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
        layouts[:] = [
            (
                tree,
                [
                    (slice(end - leaf.size, end), leaf.shape, leaf.dtype)
                    for end, leaf in zip(ends, leaves, strict=True)
                ],
            )
        ]
        return jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves])

    compiled = compile_function(packed, workload)

    def call(*arguments: object) -> object:
        flat, (tree, places) = np.asarray(compiled(*arguments)), layouts[0]
        return tree.unflatten(
            [flat[span].reshape(shape).astype(dtype, copy=False) for span, shape, dtype in places]
        )

    return call


@functools.cache
def cpu_options(workload: Workload) -> dict[str, object]:
    # XLA's library kernels speed up large matrix products, but slow down small float64 sums.
    kernels = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT" if workload is Workload.WIDE_BATCH else ""
    options: dict[str, object] = {"xla_cpu_experimental_ynn_fusion_type": kernels}
    if workload is Workload.TINY:
        options["xla_backend_optimization_level"] = 0
    # The older code generator is quicker to compile with, but later releases do not have it.
    older: dict[str, object] = {"xla_cpu_use_fusion_emitters": False}
    if (
        workload in (Workload.TINY, Workload.SINGLE)
        and jaxlib.version.__version_info__ < (0, 12)
        and _accepts(older)
    ):
        options |= older
    if _accepts(options):
        return options
    known = {name: value for name, value in options.items() if _accepts({name: value})}
    warn(
        f"jaxlib {jaxlib.version.__version__} does not know the compiler option "
        f"{', '.join(options.keys() - known)}, so fits may be slower. The results are not affected. Look for "
        "a newer eqsolve."
    )
    return known


def _accepts(options: dict[str, object]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
