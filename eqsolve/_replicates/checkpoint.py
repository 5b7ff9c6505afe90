"""A batch's finished replicates on disk.

Format 1 is a NumPy .npz archive without pickles. `header` is UTF-8 JSON with the keys "format"
("eqsolve checkpoint"), "version", "designs" and "arrays" (one entry a job) and "messages". For job j,
`j/done` marks the finished replicates and `j/<name>` holds their results. The archive's checksums reveal
damage.

A design's "edition" says which rules made its replicates, and is 1 where the key is absent. It goes up when a
release corrects results that a checkpoint can hold. `resuming.py` decides what becomes of an earlier file.
"""

from __future__ import annotations

import errno
import itertools
import json
import os
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from eqsolve._errors import DataError, warn
from eqsolve._replicates.store import Chunk, Store

_FORMAT, _VERSION = "eqsolve checkpoint", 1
EDITION = 3
# A bootstrap's digest of its data ends with so many sums, of its weights, units and strata.
_SUMS_OF_SAMPLING = 8
# The entries of a design that may differ by rounding, and what a larger difference means.
_DIGESTS = {"data": "the data differ", "survey": "the survey's strata, clusters or population sizes differ"}

# What identifies a job, as JSON.
Description: TypeAlias = Mapping[str, Any]
# For each replicate of a chunk, whether any of its fits failed.
HasFailure: TypeAlias = Callable[[Chunk], np.ndarray]


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], designs: list[Description]) -> None:
        self.path = Path(path).resolve()
        self.designs: list[Description] = json.loads(
            json.dumps([{**each, "edition": EDITION} for each in designs])
        )
        self._due = 0.0
        # Find out before the run, not after it.
        with self._draft():
            if self.path.is_dir():
                raise IsADirectoryError(errno.EISDIR, "It is a folder")

    @contextmanager
    def _draft(self) -> Iterator[Path]:
        """A new file beside the checkpoint, which is gone afterwards."""
        try:
            handle, name = tempfile.mkstemp(dir=self.path.parent, prefix=f".{self.path.name}.", suffix=".tmp")
            os.close(handle)
            try:
                yield Path(name)
            finally:
                Path(name).unlink(missing_ok=True)
        except OSError as error:
            raise DataError(
                f"The checkpoint {self.path} cannot be written: {error.strerror or error}. Name a file in a "
                "folder that exists, is writable and has room. Replicates that were saved before are kept."
            ) from error

    def _refusal(self, reason: str) -> DataError:
        return DataError(
            f"The checkpoint {self.path} {reason}. It was left untouched. Use another path, or delete it to "
            "start again."
        )

    def load(self) -> tuple[Store, list[Description]]:
        """The file's replicates, and the designs that they came from."""
        store = Store(len(self.designs))
        if not self.path.exists():
            return store, self.designs
        try:
            with zipfile.ZipFile(self.path) as archive:
                if (member := archive.testzip()) is not None:
                    raise ValueError(f"{member} fails its checksum")
            with np.load(self.path, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            if header["format"] != _FORMAT:
                raise ValueError("it has another format")
            if header["version"] == _VERSION:
                designs, store.messages = header["designs"], header["messages"]
                store.edition = designs[0].get("edition", 1)
                for job in range(min(len(designs), len(self.designs))):
                    store.done[job] = arrays[f"{job}/done"]
                    store.arrays[job] = {name: arrays[f"{job}/{name}"] for name in header["arrays"][job]}
        except Exception as error:  # zipfile, zlib, NumPy and json each have their own errors for damage
            raise self._refusal(f"is damaged, or is not an eqsolve checkpoint ({error})") from None
        if header["version"] != _VERSION:
            raise self._refusal(f"has format version {header['version']}, which needs a newer eqsolve")
        if store.edition > EDITION:
            raise self._refusal("was made by a newer eqsolve, whose results may differ")
        if len(designs) != len(self.designs):
            raise self._refusal(
                f"is from another design: it has {len(designs)} scenario(s), not {len(self.designs)}"
            )
        return store, designs

    def require_same(self, stored: Description, current: Description) -> None:
        if difference := design_difference(stored, current):
            raise self._refusal(f"is from another design: {difference}")

    def set_aside(self, edition: int) -> Path:
        """Move the file to a new name beside it."""
        names = (
            self.path.with_name(
                f"{self.path.stem}.edition{edition}{f'-{at}' if at else ''}{self.path.suffix}"
            )
            for at in itertools.count()
        )
        return self.path.rename(next(name for name in names if not name.exists()))

    def confirm(self, stored: Chunk, fresh: Chunk, has_failure: HasFailure) -> None:
        """Refuse a file whose replicates are not those just computed again.

        Rounding can decide whether a barely solvable fit finds a root, so a few with failures may differ.
        """
        differs = replicates_differ(stored, fresh)
        if not differs.any():
            return
        if differs.mean() > 0.5 or not (has_failure(stored) | has_failure(fresh))[differs].all():
            raise self._refusal(
                "is from another design: its first replicates differ when computed again, so an estimator "
                "or the generator has changed, or NumPy or JAX has a version that draws other numbers, or a "
                "later release has corrected their results"
            )
        warn(
            f"Of {len(differs)} replicates in the checkpoint {self.path} that were computed again, "
            f"{differs.sum()} came out differently. Each has a failed fit, which rounding can decide, so the "
            "run goes on with the stored ones. If you have changed an estimator, use a new checkpoint."
        )

    def save(self, store: Store, *, only_if_due: bool = False) -> None:
        """Replace the file in one step, so that a kill leaves either the old one or the new one."""
        began = time.monotonic()
        if (only_if_due and began < self._due) or not any(done.any() for done in store.done):
            return
        header = {
            "format": _FORMAT,
            "version": _VERSION,
            "designs": self.designs,
            "messages": store.messages,
            "arrays": [list(arrays) for arrays in store.arrays],
        }
        arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)}
        for job, done in enumerate(store.done):
            arrays |= {
                f"{job}/{name}": values for name, values in {"done": done, **store.arrays[job]}.items()
            }
        with self._draft() as draft:
            with draft.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, self.path)
        # Saving takes at most a twentieth of the run.
        self._due = time.monotonic() + 20 * (time.monotonic() - began)


def design_difference(stored: Description, current: Description) -> str | None:
    for key, value in json.loads(json.dumps(current)).items():
        if key in _DIGESTS:
            kept = stored.get(key, [])
            if key == "data" and current["kind"] == "bootstrap" and "edition" not in stored:
                # Some models now lay out their arrays otherwise. `confirm` shows if the data differ.
                kept, value = kept[-_SUMS_OF_SAMPLING:], value[-_SUMS_OF_SAMPLING:]
            if len(kept) != len(value) or not np.allclose(kept, value, 1e-9, 1e-9):
                return _DIGESTS[key]
        elif stored.get(key) != value:
            return f"its {key} is {stored.get(key)!r}, not {value!r}"
    return None


def replicates_differ(stored: Chunk, fresh: Chunk) -> np.ndarray:
    """For each replicate, whether its numbers differ by more than rounding."""
    differs = np.zeros(len(next(iter(fresh.values()))), bool)
    if set(stored) != set(fresh) or any(stored[name].shape != fresh[name].shape for name in fresh):
        return ~differs
    for name, values in fresh.items():
        if values.dtype != object:
            size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=0)
            is_same = np.isclose(stored[name], values, rtol=0, atol=1e-7 * size, equal_nan=True)
            differs |= ~is_same.reshape(len(differs), -1).all(axis=1)
    return differs


def digest(arrays: Iterable[ArrayLike]) -> list[float]:
    """A few sums that change with any value or its position, but not with rounding."""
    sums = []
    for array in arrays:
        values = np.arcsinh(
            np.nan_to_num(np.asarray(array, dtype=float), nan=-7.3, posinf=1e9, neginf=-1e9)
        ).ravel()
        sums += [float(values.size), float(values @ np.cos(np.arange(values.size)))]
    return sums
