"""What a study module declares: its tables, the simulations behind them and the known differences."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import eqsolve as eq

# What a generator returns, and its keyword arguments.
Generated: TypeAlias = dict[str, object]
Scenario: TypeAlias = Mapping[str, float]


@dataclass(frozen=True)
class Run:
    """One call of `eq.simulate`. Scenario and estimator names are those of the study's CSV file."""

    generate: Callable[..., Generated]
    estimators: Mapping[str, eq.Estimator]
    truth: Mapping[str, float] | Callable[[Scenario], Mapping[str, float]]
    scenarios: Mapping[str, Scenario]  # each holds "n"
    replicates: int
    reference: str | None = None  # the estimator whose variance divides the others' in "variance_ratio"
    bootstrap: int | None = None  # draws in each replicate, where intervals use a bootstrap standard error
    # By estimator, the range outside which the paper threw estimates away. They count as failed.
    kept: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    chunk_size: int | None = None  # small for sums over pairs, where one replicate is already a large job


@dataclass(frozen=True)
class Table:
    title: str
    runs: Sequence[Run]
    statistics: Sequence[str]  # keys of `_measure.STATISTICS`
    published_replicates: int | None  # None where the printed figures have no Monte Carlo error


class Cause:
    """Why some cells differ. Each keyword is a column of `cells` and a pattern for its whole value."""

    def __init__(self, text: str, **patterns: str) -> None:
        self.text = text
        self.patterns = patterns

    def explains(self, cell: Mapping[str, Any]) -> bool:
        return all(re.fullmatch(pattern, cell[column]) for column, pattern in self.patterns.items())


@dataclass(frozen=True)
class Study:
    citation: str
    tables: Mapping[str, Table]
    causes: Sequence[Cause] = field(default_factory=tuple)  # the first that matches a cell is shown
