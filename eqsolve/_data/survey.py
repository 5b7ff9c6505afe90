"""`Survey`: the names of the columns that say how a sample was drawn."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._errors import DataError, check_choice, check_count

_LONELY = ("fail", "certainty", "remove", "adjust", "average")


@dataclass(frozen=True, kw_only=True, repr=False)
class Survey:
    """A sampling design, for `fit(data, survey=...)`. It names columns, and every argument is optional.

    Args:
        weights: The sampling weights. By default they follow from `fpc`, or else are 1.
        strata: The strata of the first stage.
        ids: The clusters, or a list with those of each stage. Labels count only within their stratum and
            their earlier clusters. By default the rows themselves were sampled.
        fpc: The number of clusters in the population of each stratum, or a list with one for each stage.
            Without it, a stage is taken as drawn with replacement.
        lonely: For a stratum with one cluster: "fail"; "certainty" or "remove", which give it no variance;
            "adjust", which measures it from the mean of all clusters; or "average", which gives it the mean
            of the other strata's.
        replicate_weights: A list of columns, each a whole set of weights, in place of strata and clusters.
        scale, rscales: The variance is `scale` × Σ `rscales`[r] × (θᵣ − θ)². For R replicates, `scale` is
            (R − 1)/R for a jackknife, 1/R for balanced repeated replication, 1/(R(1 − ρ)²) for Fay's, and
            1/(R − 1) for a bootstrap.
        mse: Measure replicates from the estimate. With False they are measured from their own mean.
        df: The design's degrees of freedom. By default, clusters less strata, or the rank of the replicate
            weights less 1.
        population: Known totals that the weights are calibrated to, such as `{"sex": {"f": 1300, "m": 1200},
            "income": 4.1e7}`. A tuple of columns as a key, with tuples of their values, post-stratifies. The
            whole sample is calibrated, whatever the domain, and so is every resample.
        calibration: "raking" multiplies the weights by exp(x'λ), and "linear" by 1 + x'λ.

    Raises:
        DataError: If the arguments conflict. A fit raises it for a stratum with one cluster, or a gap in the
            design.

    >>> import eqsolve as eq
    >>> data = {"y": [1, 3, 2, 8], "region": ["a", "a", "b", "b"], "size": [10, 10, 30, 30]}
    >>> fit = eq.models.GLM("y ~ 1").fit(data, survey=eq.Survey(strata="region", fpc="size"))
    >>> round(float(fit.params.iloc[0]), 2), fit.df_resid
    (4.25, 2)
    """

    weights: str | None = None
    strata: str | None = None
    ids: str | Sequence[str] | None = None
    fpc: str | Sequence[str] | None = None
    lonely: str = "fail"
    replicate_weights: str | Sequence[str] | None = None
    scale: float | None = None
    rscales: ArrayLike | None = None
    mse: bool = True
    df: int | None = None
    population: Mapping[Any, Any] | None = field(default=None, hash=False)
    calibration: str = "raking"

    def __post_init__(self) -> None:
        for name in ("weights", "strata"):
            if not isinstance(getattr(self, name), str | None):
                raise DataError(
                    f"Survey's {name}= takes the name of one column. Put the values in the data"
                    + (", with the cells of several columns combined in one." if name == "strata" else ".")
                )
        # Tuples, so that a result does not follow the caller's later edits.
        for name in ("ids", "fpc", "replicate_weights"):
            object.__setattr__(self, name, _column_names(name, getattr(self, name)))
        check_choice("choice of lonely", self.lonely, _LONELY)
        check_choice("choice of mse", self.mse, (True, False))
        check_choice("calibration", self.calibration, ("raking", "linear"))
        if self.population is not None:
            object.__setattr__(self, "population", _totals(self.population))
        elif self.calibration != "raking":
            raise DataError("calibration= needs the totals to calibrate to. Give them as population=.")
        if self.df is not None:
            object.__setattr__(self, "df", check_count("df", self.df))
        if len(self.fpc or ()) > (stages := len(self.ids or ()) or 1):
            raise DataError(
                f"fpc= names {len(self.fpc or ())} columns for {stages} stage(s). Name the clusters of every "
                "stage in ids=, with a column that numbers the rows if they were the last."
            )
        if self.replicate_weights:
            self._check_replicates()
        elif self.scale is not None or self.rscales is not None:
            raise DataError("scale= and rscales= belong to replicate_weights=. Name those columns too.")

    def _check_replicates(self) -> None:
        if self.strata or self.ids or self.fpc or self.lonely != "fail":
            raise DataError(
                "Replicate weights already hold the strata, clusters and corrections. Give either "
                "replicate_weights=, or strata=, ids=, fpc= and lonely=."
            )
        if self.scale is None and self.rscales is None:
            raise DataError(
                "replicate_weights= needs the scale= that the survey's documentation gives. For R replicates "
                "it is (R - 1) / R for a jackknife, 1 / R for balanced repeated replication, "
                "1 / (R * (1 - rho)**2) for Fay's method, and 1 / (R - 1) for a bootstrap. A stratified "
                "jackknife has rscales=, with (n - 1) / n for the n clusters in each replicate's stratum."
            )
        if self.scale is not None:
            if not (isinstance(self.scale, Real) and 0 < float(self.scale) < np.inf):
                raise DataError(f"scale= takes a positive number, not {self.scale!r}.")
            object.__setattr__(self, "scale", float(self.scale))
        if self.rscales is not None:
            object.__setattr__(self, "rscales", _rscales(self.rscales))

    @property
    def _calibrated_columns(self) -> list[str]:
        return [name for key in self.population or () for name in ([key] if isinstance(key, str) else key)]

    def __repr__(self) -> str:
        given = {each.name: getattr(self, each.name) for each in fields(self)}
        changed = [each.name for each in fields(self) if given[each.name] != each.default]
        return f"Survey({', '.join(f'{name}={_shown(given[name])}' for name in changed)})"


def _column_names(argument: str, given: object) -> tuple[str, ...] | None:
    if given is None or isinstance(given, str):
        return None if given is None else (given,)
    # A frame would pass for its column names, and a set has no order of stages.
    is_list = isinstance(given, Iterable) and not isinstance(given, pd.DataFrame | Mapping | set)
    names = tuple(given) if is_list and isinstance(given, Iterable) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise DataError(
            f"Survey's {argument}= takes a column name or a list of names. Put the values in the data, and "
            "name their columns."
        )
    if argument != "fpc" and len(set(names)) < len(names):
        raise DataError(f"Survey's {argument}= names a column twice. Name each once.")
    return tuple(map(str, names))


def _totals(given: Any) -> dict[Any, Any]:
    """A copy, with floats for the totals."""
    found: dict[Any, Any] = {}
    for key, totals in given.items() if isinstance(given, Mapping) else ():
        is_table = isinstance(totals, Mapping | pd.Series)
        names = key if isinstance(key, tuple) and is_table else (key,)
        values = list(dict(totals.items()).values()) if is_table else [totals]
        are_numbers = all(isinstance(each, Real) and np.isfinite(float(each)) for each in values)
        if not (names and all(isinstance(each, str) for each in names) and values and are_numbers) or (
            is_table and min(values) < 0
        ):
            raise DataError(
                f"population= cannot use its entry for {key!r}. Give a column of numbers one finite total. "
                "Give a category, or a tuple of them, a dict of counts that are not negative."
            )
        found[names[0] if len(names) == 1 else key] = (
            {level: float(each) for level, each in totals.items()} if is_table else float(totals)
        )
    if not found:
        raise DataError("population= takes a dict, such as {'sex': {'f': 1300, 'm': 1200}, 'income': 4.1e7}.")
    return found


def _rscales(given: ArrayLike) -> float | tuple[float, ...]:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise DataError("rscales= takes a number for each replicate, none negative and not all 0.")
    return tuple(values.tolist()) if values.ndim else float(values)


def _shown(value: object) -> str:
    if not isinstance(value, tuple):
        return repr(value)
    if len(value) > 4:
        return f"[{value[0]!r}, ..., {value[-1]!r}]"
    return repr(value[0] if len(value) == 1 else list(value))
