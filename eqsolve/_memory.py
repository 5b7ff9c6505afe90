"""Refuses, before it starts, a request that cannot fit in memory."""

import functools
import os
from pathlib import Path

from eqsolve._errors import DataError


@functools.cache
def memory_limit() -> float:
    """The machine's memory in bytes, or the container's if that is less; infinity where it is unknown."""
    limits = [float("inf")]
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def require_memory(needed: float, request: str, remedy: str) -> None:
    if needed > memory_limit():
        raise DataError(
            f"{request} needs about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory_limit() / 1e9:,.1f} GB. {remedy}"
        )
