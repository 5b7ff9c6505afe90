"""What earlier editions of a checkpoint may hold wrongly for one estimator of a simulation."""

from __future__ import annotations

from typing import NamedTuple

from eqsolve._batches.replicate_fits import ReplicateFits
from eqsolve._data.variants import looks_at_other_rows
from eqsolve._replicates.store import Chunk
from eqsolve._resampling.schemes import LONELY, MATCHED, UNRESCALED, solver_faults, was_hard


class Faults(NamedTuple):
    """An edition's faults, by what they change: the intervals, the hard replicates, or any estimate."""

    in_errors: list[str]
    in_hard_fits: list[str]
    in_estimates: list[str]

    def explain(self, stored: Chunk, fresh: Chunk, number: int) -> None:
        """See `Earlier`. `number` is the estimator's position."""
        old, new = stored[f"values{number}"], fresh[f"values{number}"]
        if f"source{number}" not in stored:
            fresh.pop(f"source{number}", None)
        if self.in_errors:
            new[:, 1:] = old[:, 1:]
        if self.in_hard_fits or self.in_estimates:
            affected = was_hard(stored, fresh, str(number)) | bool(self.in_estimates)
            new[affected] = old[affected]


def faults_in(edition: int, fits: ReplicateFits) -> Faults:
    pooled, options, nested = fits.pooled, fits.options, fits.nested
    structure, is_first, is_hc1 = pooled.plan.structure, edition == 1, options.cov_type == "HC1"
    counted = tuple(label for view in structure.counted for label in view.labels)
    in_errors = {
        UNRESCALED: is_first and nested and nested.options.get("strata") is not None,
        "the variance of sample.total is that of a sample whose size is not fixed": (
            is_first and pooled.system.program.uses_total
        ),
        "its HC1 variances are too large by the factor n / (n - 1)": (
            is_first and is_hc1 and options.cluster is None
        ),
        MATCHED: pooled.small_groups or (nested and options.cluster is not None and pooled.table.sizes),
        LONELY: getattr(options.survey, "lonely", None) == "adjust",
        "it has Wald intervals where the model has its own": fits.borrows,
        "its degrees of freedom count only the parameters in report=": (
            (is_hc1 or options.uses_t) and counted != structure.reported.labels
        ),
    }
    leaks = any(looks_at_other_rows(column, pooled.data) for column in pooled.plan.derived)
    return Faults(
        [fault for fault, applies in in_errors.items() if applies],
        solver_faults(pooled),
        ["a column looks at the rows of other replicates"] if leaks else [],
    )
