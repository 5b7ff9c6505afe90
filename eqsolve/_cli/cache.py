"""The command's use of JAX's own compilation cache, where the user has named a folder for it."""

import os


def use_compilation_cache() -> None:
    """By default JAX keeps only what took a second to compile, which is little of a fit."""
    import jax

    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
