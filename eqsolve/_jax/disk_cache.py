"""Compiled programs, kept on disk between runs under a digest of their lowered code.

An entry is `_MAGIC`, the SHA-256 of the rest, and JAX's serialised executable, compressed. Anything else in
its place is compiled again and replaced.
"""

from __future__ import annotations

import functools
import hashlib
import os
import platform
import sys
import tempfile
import time
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import jax
import jaxlib.version
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from eqsolve._jax.recording import array_digest
from eqsolve._jax.runtime import OFF, is_plain
from eqsolve._machine import processor

_MAGIC = b"eqsolve program 1\n"
_FINISHED, _UNFINISHED = ".eqsolve-program", ".eqsolve-unfinished"
_MOST_BYTES = 500_000_000
_ABANDONED_AFTER = 3600


def compiled(
    lowered: jax.stages.Lowered, options: Mapping[str, object], device: jax.Device
) -> jax.stages.Compiled:
    """The executable from the cache, or else a new one, which is then kept. A faulty cache is passed over."""
    folder = None if is_plain() else cache_folder()
    if folder is None or (program := _digest(lowered)) is None:
        return lowered.compile(dict(options))
    path = folder / f"{_key(program, options, device)}{_FINISHED}"
    with suppress(Exception):  # reading, unpickling and loading can each fail in many ways
        trees = lowered.in_tree, lowered.out_tree
        return deserialize_and_load(_read(path), *trees, backend=device.client, execution_devices=[device])
    executable = lowered.compile(dict(options))
    with suppress(Exception):  # as for a full disk, or a device whose programs cannot be stored
        _write(path, serialize(executable)[0])
        _evict(folder)
    return executable


def cache_folder() -> Path | None:
    """None if the cache is off, if the user has set up JAX's own, or if there is no private place for it."""
    chosen = os.environ.get("EQSOLVE_CACHE")
    if jax.config.jax_compilation_cache_dir is not None or not jax.config.jax_enable_compilation_cache:
        return None
    if chosen is not None and chosen.strip().lower() in OFF:
        return None
    try:
        folder = (Path(chosen).expanduser() if chosen else _user_cache() / "eqsolve") / "programs"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # RuntimeError: the user has no home folder.
        return None


def _user_cache() -> Path:
    if configured := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(configured)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(status: os.stat_result) -> bool:
    """An entry is code that will be run, and may hold constants from the user's functions."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o077)


def _digest(lowered: jax.stages.Lowered) -> str | None:
    """Of the code and its constants, which later releases of JAX keep apart. None if more may matter."""
    text, constants = lowered.as_text(), getattr(getattr(lowered, "_lowering", None), "const_args", None)
    # A callback refers to an object in this process.
    if "callback" in text or constants is None:
        return None
    # The text leaves out unused arguments, but an executable checks their types too.
    types = str(jax.tree.leaves(lowered.args_info))
    return hashlib.sha256("".join([text, types, *map(array_digest, constants)]).encode()).hexdigest()


def _key(program: str, options: Mapping[str, object], device: jax.Device) -> str:
    settings = [sorted(options.items()), os.environ.get("XLA_FLAGS")]
    settings += [[value for name, value in sorted(jax.config.values.items()) if _steers_the_compiler(name)]]
    target = [device.id, device.device_kind, device.client.platform_version, _host()]
    return hashlib.sha256(f"{settings}{target}{program}".encode()).hexdigest()


def _steers_the_compiler(name: str) -> bool:
    return any(word in name for word in ("optimization", "fitting", "xla_"))


@functools.cache
def _host() -> tuple[str, ...]:
    """A cluster's nodes share a home folder, but not always an instruction set."""
    return jax.__version__, jaxlib.version.__version__, platform.python_version(), sys.platform, processor()


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        magic, checksum, content = file.read(len(_MAGIC)), file.read(32), file.read()
        if magic != _MAGIC or checksum != hashlib.sha256(content).digest():
            raise ValueError("damaged")
        if not _is_private(os.fstat(file.fileno())):
            raise PermissionError(path)
    with suppress(OSError):
        os.utime(path)
    return zlib.decompress(content)


def _write(path: Path, executable: bytes) -> None:
    """In one step, so that other processes, and the next after a kill, see all of an entry or none."""
    content = zlib.compress(executable, 1)
    handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=_UNFINISHED)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_MAGIC + hashlib.sha256(content).digest() + content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _evict(folder: Path) -> None:
    """Remove what a killed process left, and the entries used longest ago if there are too many."""
    chosen = jax.config.jax_compilation_cache_max_size
    room, entries = _MOST_BYTES if chosen < 0 else chosen, []
    for entry in os.scandir(folder):
        with suppress(OSError):  # another process may be removing it too
            status = entry.stat()
            if entry.name.endswith(_FINISHED):
                entries.append((status.st_mtime, status.st_size, entry.path))
            elif entry.name.endswith(_UNFINISHED) and status.st_mtime < time.time() - _ABANDONED_AFTER:
                os.unlink(entry.path)
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            with suppress(OSError):
                os.unlink(path)
