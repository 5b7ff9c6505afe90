"""The memory and cores that this process may use, within the limits of a container or a Slurm job."""

import functools
import math
import os
import platform
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from eqsolve._errors import DataError


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, UnicodeDecodeError):
        return ""


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's control groups, of either version, and of all the groups above them."""
    entries = [line.split(":", 2) for line in _read(root / "proc/self/cgroup").splitlines()]
    for line in _read(root / "proc/self/mountinfo").splitlines():
        mount, _, source = (part.split() for part in line.partition(" - "))
        if source[:1] == ["cgroup2"]:
            own = [entry[2] for entry in entries if entry[1] == ""]
        elif source[:1] == ["cgroup"] and controller in source[-1].split(","):
            own = [entry[2] for entry in entries if controller in entry[1].split(",")]
        else:
            continue
        top = root / mount[4].lstrip("/")
        yield top
        for group in map(PurePosixPath, own):
            if group.is_relative_to(mount[3]):
                inner = group.relative_to(mount[3])
                yield from (top / folder for folder in (inner, *inner.parents))


@functools.cache
def memory_limit(root: Path = Path("/")) -> float:
    """In bytes; infinity where it is unknown."""
    limits = [math.inf]
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _control_groups("memory", root):
        texts = (_read(folder / name).strip() for name in ("memory.max", "memory.limit_in_bytes"))
        limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


@functools.cache
def _core_quota(root: Path) -> float:
    quotas = [math.inf]
    for folder in _control_groups("cpu", root):
        older = f"{_read(folder / 'cpu.cfs_quota_us')} {_read(folder / 'cpu.cfs_period_us')}"
        for words in (_read(folder / "cpu.max").split(), older.split()):
            if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
                quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


def core_count(root: Path = Path("/")) -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, _core_quota(root)))


def processor(root: Path = Path("/")) -> str:
    """What code compiled here may rely on: the processor's model and features, or else the machine's name."""
    first = _read(root / "proc/cpuinfo").partition("\n\n")[0].splitlines()
    facts = [
        line for line in first if line.startswith(("model", "cpu family", "flags", "Features", "CPU part"))
    ]
    return "\n".join([platform.machine(), *(facts or [platform.node()])])


def share_of_mappings_used(root: Path = Path("/")) -> float:
    """Of the regions of memory that Linux lets one process map; 0 elsewhere."""
    limit = _read(root / "proc/sys/vm/max_map_count").strip()
    return _read(root / "proc/self/maps").count("\n") / int(limit) if limit.isdigit() else 0.0


def require_memory(needed: float, request: str, remedy: str, limit: float | None = None) -> None:
    """Refuse, before it starts, a request that cannot fit in `limit` bytes, or else in the host's memory."""
    if needed > (limit := limit or memory_limit()):
        raise DataError(
            f"{request} needs about {needed / 1e9:,.1f} GB of memory, and this process may use "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
