"""Runs JAX in float64 and with suitable compiler options, without touching its global configuration."""

import functools
import os
from collections.abc import Callable, Iterable, Sized
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from typing import ParamSpec, TypeVar

import jax
import jaxlib.version
from jax._src.xla_bridge import backends_are_initialized

from eqsolve._errors import EqsolveError, warn
from eqsolve._machine import core_count

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# The releases of jaxlib that are known to take the compiler options, which saves a trial.
_TRIED = ((0, 10), (0, 12))

# The ways to switch an environment variable off.
OFF = ("", "0", "off", "no", "false")


def in_float64(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """The setting is per thread, so every entry point and every worker thread needs it."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if jax.config.jax_enable_x64:
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


def is_plain() -> bool:
    """Whether `EQSOLVE_PLAIN` asks for functions to run as JAX traced them, with nothing done for speed."""
    return os.environ.get("EQSOLVE_PLAIN", "").strip().lower() not in OFF


_is_forked = False


def _note_fork() -> None:
    global _is_forked
    _is_forked = backends_are_initialized()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_if_forked() -> None:
    """A fork copies none of XLA's threads, so compiling or running compiled code there would hang."""
    if _is_forked:
        raise EqsolveError(
            "This process was forked after JAX had started, and JAX cannot compile or run there. Spawn the "
            'workers instead, as in multiprocessing.get_context("spawn").Pool(), or use a Dask client=.'
        )


def chosen_device() -> jax.Device | None:
    """The device of the caller's `jax.default_device`, if there is one. It too is per thread."""
    chosen = jax.config.jax_default_device
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


_local_devices = functools.cache(jax.local_devices)


def usable_devices() -> list[jax.Device]:
    return _local_devices() if (chosen := chosen_device()) is None else [chosen]


def platform() -> str:
    return usable_devices()[0].platform


def accelerator_memory() -> float | None:
    """The bytes that this process may use on the device that does its work, or None for a CPU."""
    return None if platform() == "cpu" else (usable_devices()[0].memory_stats() or {}).get("bytes_limit", 8e9)


def floats_at_once(in_cache: int) -> int:
    """How large an array suits the device: one that stays `in_cache`, or that fills an accelerator.

    A program holds dozens of such arrays, and several programs may run at once.
    """
    return in_cache if (memory := accelerator_memory()) is None else int(min(1 << 24, memory / 8 / 256))


def on_all_cores(steps: Iterable[Callable[[], _Result]]) -> list[_Result]:
    """For steps that mostly compile or run compiled code. The first error, in their order, is raised.

    Those that a generator yields start at once, while it goes on in the caller's thread.
    """
    if isinstance(steps, Sized) and len(steps) < 2:
        return [step() for step in steps]
    device = chosen_device()

    @in_float64
    def work(step: Callable[[], _Result]) -> _Result:
        with jax.default_device(device):
            return step()

    pool = ThreadPoolExecutor(core_count())
    try:
        return list(pool.map(work, steps))
    finally:
        pool.shutdown(cancel_futures=True)


class Workload(Enum):
    """How much optimisation a program repays."""

    SINGLE = auto()
    BATCH = auto()
    WIDE_BATCH = auto()
    PAIRS_BATCH = auto()


@functools.cache
def cpu_options(workload: Workload) -> dict[str, object]:
    # XLA's library kernels speed up large matrix products, but slow down small float64 sums.
    kernels = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT" if workload is Workload.WIDE_BATCH else ""
    options: dict[str, object] = {
        "xla_cpu_experimental_ynn_fusion_type": kernels,
        "xla_cpu_prefer_vector_width": 512,
    }
    # A sum that is split into a tree cannot be fused with what it adds up. That is a gain only for sums over
    # pairs, whose fused loops are nested and are not vectorised.
    passes = [] if workload is Workload.PAIRS_BATCH else ["tree_reduction_rewriter"]
    if workload is not Workload.SINGLE:
        # Each core has a chunk of its own. And XLA mistakes a solver's loop for one too small to optimise.
        passes += ["cpu-parallel-task-assigner", "small-while-loop-hoisting"]
    options["xla_disable_hlo_passes"] = ",".join(passes)
    # The older code generator is quicker to compile with, but later releases do not have it.
    older: dict[str, object] = {"xla_cpu_use_fusion_emitters": False}
    if workload is Workload.SINGLE and jaxlib.version.__version_info__ < (0, 12) and _accepts(older):
        options |= older
    if jaxlib.version.__version_info__[:2] in _TRIED or _accepts(options):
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
