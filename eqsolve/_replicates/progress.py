"""Progress on standard error: a bar at a terminal or in a notebook, and a few plain lines in a log."""

from __future__ import annotations

import sys
import time
from contextlib import suppress

from eqsolve._errors import tell

_QUIET_SECONDS = 2
# A log gets a line for each tenth of the work, but none within this time of the last.
_LINES, _LINE_SECONDS = 10, 10


class Progress:
    """`wanted` is None to show only a run that lasts."""

    def __init__(self, title: str, total: int, done: int, wanted: bool | None, unit: str) -> None:
        self._title, self._total, self._done, self._wanted = title, total, done, wanted
        self._began, self._last_time, self._last_share = time.monotonic(), -float("inf"), -1
        self._bar, self._unit = None, f" {unit}"
        if wanted is not False and _is_watched():
            from tqdm import tqdm

            delay = 0 if wanted else _QUIET_SECONDS
            self._bar = tqdm(total=total, initial=done, desc=title, unit=self._unit, leave=False, delay=delay)

    def advance(self, replicates: int) -> None:
        self._done += replicates
        if self._bar is not None:
            self._bar.update(replicates)
            return
        elapsed, share = time.monotonic() - self._began, _LINES * self._done // self._total
        shown = self._wanted or (self._wanted is None and elapsed > _QUIET_SECONDS)
        if (
            shown
            and share > self._last_share
            and (share == _LINES or elapsed > self._last_time + _LINE_SECONDS)
        ):
            self._last_time, self._last_share = elapsed, share
            tell(f"{self._title}: {self._done:,} of {self._total:,}{self._unit} in {elapsed:.0f} s")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    with suppress(AttributeError, ValueError):  # there is no stream, or it is closed
        return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
    return False
