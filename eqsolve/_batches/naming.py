"""Makes columns of the options that were given as arrays, so that they follow the rows wherever those go."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from eqsolve._data.frame import Data
from eqsolve._data.sampling import aligned, cluster_ways
from eqsolve._formulas.parsing import ADDED
from eqsolve._solve.options import Domain, FitOptions


def with_named_options(data: Data, options: FitOptions) -> tuple[Data, FitOptions]:
    added = {}

    def named(role: str, argument: Any) -> Any:
        if isinstance(argument, str | Domain | None):
            return argument
        added[ADDED + role] = aligned(data, argument, role)
        return ADDED + role

    changes = {role: named(role, getattr(options, role)) for role in ("weights", "freq_weights", "domain")}
    ways = [named(f"cluster {at}", way) for at, way in enumerate(cluster_ways(options.cluster, len(data)), 1)]
    cluster = ways if len(ways) > 1 else next(iter(ways), None)
    return data.with_columns(added) if added else data, replace(options, cluster=cluster, **changes)
