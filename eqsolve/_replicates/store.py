"""The results of a batch so far: the only memory that grows with the number of replicates."""

from __future__ import annotations

import copy
import re
from collections import Counter

import numpy as np

from eqsolve._machine import require_memory

Chunk = dict[str, np.ndarray]


class Store:
    """For each job, arrays by replicate and which replicates are done.

    Text is kept as int32 positions in `messages`, where 0 is no message. `edition` is set if the replicates
    were read from a checkpoint, and has that file's.
    """

    edition = 0

    def __init__(self, jobs: int) -> None:
        self.arrays: list[Chunk] = [{} for _ in range(jobs)]
        self.done = [np.zeros(0, dtype=bool) for _ in range(jobs)]
        self.messages = [""]
        self.tally: Counter[str] = Counter()

    def reserve(self, replicates: int) -> None:
        for job, done in enumerate(self.done):
            if (extra := replicates - len(done)) > 0:
                self.done[job] = np.concatenate([done, np.zeros(extra, dtype=bool)])
                for name, values in self.arrays[job].items():
                    self.arrays[job][name] = np.concatenate(
                        [values, np.zeros((extra, *values.shape[1:]), values.dtype)]
                    )

    def put(self, job: int, replicates: np.ndarray, chunk: Chunk) -> None:
        for name, values in chunk.items():
            numbers = self._coded(values)
            if name not in self.arrays[job]:
                self.arrays[job][name] = np.zeros((len(self.done[job]), *numbers.shape[1:]), numbers.dtype)
            self.arrays[job][name][replicates] = numbers
        self.done[job][replicates] = True

    def _coded(self, values: np.ndarray) -> np.ndarray:
        if values.dtype != object:
            return values
        codes = np.zeros(values.shape, dtype=np.int32)
        for at in zip(*np.nonzero(values), strict=True):
            if values[at] not in self.messages:
                self.messages.append(values[at])
            codes[at] = self.messages.index(values[at])
        return codes

    def take(self, job: int, replicates: np.ndarray) -> Chunk:
        """Some replicates' results, with each text replaced by its position in `messages`."""
        return {name: values[replicates] for name, values in self.arrays[job].items()}

    def first(self, replicates: int) -> Store:
        """A store of only the first replicates, since a checkpoint may hold more."""
        result = Store(len(self.done))
        result.edition, result.tally = self.edition, self.tally
        result.arrays = [
            {name: values[:replicates] for name, values in arrays.items()} for arrays in self.arrays
        ]
        result.done, result.messages = [done[:replicates] for done in self.done], self.messages
        return result

    def column(self, position: int) -> Store:
        """A store of one entry on the second axis of each array."""
        result = copy.copy(self)
        result.arrays = [{name: values[:, position] for name, values in each.items()} for each in self.arrays]
        return result

    def count(self, codes: np.ndarray) -> dict[str, int]:
        """How often each message occurs among `codes`, most frequent first."""
        counts = np.bincount(codes.ravel(), minlength=1)
        found = sorted(
            (-int(count), self.messages[code]) for code, count in enumerate(counts) if code and count
        )
        return {message: -count for count, message in found}


def require_room(replicates: int, numbers_each: int) -> None:
    require_memory(
        3 * 8 * replicates * (numbers_each + 2),
        f"Keeping {numbers_each:,} results for each of {replicates:,} replicates",
        "Ask for fewer replicates.",
    )


def cause_of(message: str) -> str:
    """A message's first sentence, which names the cause without the particulars."""
    message = re.sub(r" \([^()]* = [^()]*\)", "", message)
    sentence = re.split(r"[.:] ", message)[0].rstrip(".")
    return re.sub(r" in (row \S+|[\d,]+ rows \(.*?\))", "", sentence)
