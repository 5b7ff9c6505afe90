"""The two jobs that a bootstrap gives the runner: solving resamples, and their standard errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from eqsolve._batch.checkpoint import digest, edition
from eqsolve._batch.refitter import Refitter
from eqsolve._batch.resampling import Draws
from eqsolve._batch.runner import Witness
from eqsolve._batch.store import Chunk
from eqsolve._inference.fit import Fit


@dataclass
class Resamples:
    refitter: Refitter
    draws: Draws
    scheme: str
    uncorrected: bool

    def chunk_size(self) -> int:
        return self.refitter.chunk_size()

    def design(self) -> dict[str, Any]:
        units, table = self.refitter.units, self.refitter.table
        return {
            "kind": "bootstrap",
            "seed": self.draws.seed,
            "scheme": self.scheme,
            "parameters": self.refitter.plan.structure.natural.labels,
            "data": digest(
                [*table.arrays, self.refitter.row_weights, units.sizes, units.strata, units.of_subject]
            ),
            **edition(self.uncorrected),
        }

    def witness(self) -> Witness:
        return self.refitter.witness()

    def run(self, replicates: np.ndarray) -> Chunk:
        chunk = self.refitter.refit(self.draws(replicates))
        return chunk | {"theta": self.refitter.plan.to_original(chunk["theta"])}


class ReplicateErrors:
    """The standard errors within replicates that are already solved."""

    def __init__(self, resamples: Resamples, theta: np.ndarray, fit: Fit) -> None:
        self.resamples, self.theta = resamples, theta
        self.compute = resamples.refitter.error_function(fit._view)

    def chunk_size(self) -> int:
        return self.resamples.refitter.chunk_size(with_jacobians=True)

    def design(self) -> dict[str, Any]:
        return self.resamples.design()

    def witness(self) -> Witness:
        return self.resamples.witness()

    def run(self, replicates: np.ndarray) -> Chunk:
        return {"errors": self.compute(self.resamples.draws(replicates), self.theta[replicates])}
