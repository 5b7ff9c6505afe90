"""Keeping compiled programs between runs: compiling takes longer than most fits."""

import os
import sys
import tempfile
from pathlib import Path


def use_compilation_cache() -> None:
    """Turn on JAX's persistent cache, or run without one if its folder cannot be written."""
    import jax

    jax.config.update("jax_compilation_cache_dir", _writable_folder())
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _writable_folder() -> str | None:
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen is not None and (not chosen or "://" in chosen):
        return chosen or None
    try:
        folder = Path(chosen) if chosen else _user_cache() / "eqsolve" / "jax"
        # Private, because JAX runs the code that it finds there.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # RuntimeError: the user has no home folder.
        return None
    return str(folder)


def _user_cache() -> Path:
    if configured := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(configured)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
