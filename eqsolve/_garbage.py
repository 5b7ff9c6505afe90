"""Keeps Python's collector from searching JAX and pandas for garbage, which is a third of a short script."""

from __future__ import annotations

import atexit
import gc
import io
import itertools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import GeneratorType


@contextmanager
def collector_paused() -> Iterator[None]:
    """For work that makes many objects, all of which stay."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@atexit.register
def _skip_last_collections() -> None:
    """The system frees the memory anyway. But if any object has work left to do, Python exits as usual."""
    everything = gc.get_objects()
    kinds = list(map(type, everything))
    finalised = {kind for kind in set(kinds) if any("__del__" in vars(each) for each in kind.__mro__)}
    if all(map(_is_finished, itertools.compress(everything, map(finalised.__contains__, kinds)))):
        gc.freeze()


def _is_finished(thing: object) -> bool:
    if isinstance(thing, GeneratorType):
        return thing.gi_frame is None or thing.gi_frame.f_globals.get("__name__", "").startswith("jax.")
    if type(thing) in (io.BytesIO, io.StringIO):
        return True
    if not isinstance(thing, io.IOBase) or type(thing).__module__ != "_io":
        return False
    try:
        return thing.closed or not thing.writable() or any(thing is each for each in _standard_streams())
    except ValueError:  # its buffer was detached
        return True


def _standard_streams() -> Iterator[object]:
    """Python flushes these itself."""
    for stream in sys.stdout, sys.stderr:
        yield from (stream, buffer := getattr(stream, "buffer", None), getattr(buffer, "raw", None))
