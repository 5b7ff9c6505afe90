"""What a simulation found, with Monte Carlo standard errors (Morris, White and Crowther, 2019)."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from eqsolve._batches.replicate_fits import BOOTSTRAP_STATISTICS, STATISTICS
from eqsolve._errors import DataError, check_choice, check_count
from eqsolve._inference.hypotheses import limits_of
from eqsolve._replicates.store import Store
from eqsolve._report.export import export_table
from eqsolve._report.text import Summary, percent
from eqsolve._results.pickling import Picklable
from eqsolve._types import Values

_HEADLINE = ("truth", "bias", "sd", "ase", "rmse", "coverage", "bootstrap_coverage", "failed")

Path_ = str | PathLike[str] | None


class Case(NamedTuple):
    """One scenario: each estimator's labels, the true values, and how to draw a replicate again."""

    labels: dict[str, tuple[str, ...]]
    truth: dict[str, float]
    data: Callable[[int, bool], pd.DataFrame | dict[str, Values]]


class _Run(NamedTuple):
    """One estimator in one scenario. `columns` maps each statistic to a replicates × parameters array."""

    scenario: Hashable
    estimator: str
    labels: tuple[str, ...]
    columns: dict[str, np.ndarray]
    causes: np.ndarray
    warnings: np.ndarray


class Simulation(Picklable):
    """The result of `simulate`. In a grid, every table has `scenario` as its first level or column."""

    _STORED = ("replicates", "seed", "alpha", "summary()", "estimates()", "failures()", "warnings()")

    def __init__(
        self, cases: dict[Hashable, Case], store: Store, *, alpha: float, seed: int, is_grid: bool
    ) -> None:
        self.alpha, self.seed, self.replicates = alpha, seed, len(store.done[0])
        self._cases, self._store, self._is_grid = cases, store, is_grid

    def _runs(self) -> Iterator[_Run]:
        for (scenario, case), arrays in zip(self._cases.items(), self._store.arrays, strict=True):
            for number, (estimator, labels) in enumerate(case.labels.items()):
                columns = dict(
                    zip(
                        STATISTICS + BOOTSTRAP_STATISTICS,
                        arrays[f"values{number}"].swapaxes(0, 1),
                        strict=False,
                    )
                )
                statistics = np.array([columns["estimate"], columns["std_error"], columns.pop("df")])
                sources = arrays.get(f"source{number}")
                lower, upper = limits_of(
                    statistics, None if sources is None else sources.swapaxes(0, 1), self.alpha
                )
                columns |= {"lower": lower, "upper": upper}
                yield _Run(
                    scenario, estimator, labels, columns, arrays[f"cause{number}"], arrays[f"warning{number}"]
                )

    def _index(self, keys: list[tuple[Hashable, str, str]], last: str) -> pd.MultiIndex:
        index = pd.MultiIndex.from_tuples(keys, names=["scenario", "estimator", last])
        return index if self._is_grid else index.droplevel("scenario")

    def summary(self, *, reference: str | None = None, null: float = 0.0) -> pd.DataFrame:
        """Performance by estimator and parameter, over the replicates in which the estimator succeeded.

        `ase` is the mean standard error, `rejection` the share of intervals that exclude `null`, and
        `relative_efficiency` the variance of `reference` (by default the first estimator) over this one's,
        on the replicates where both succeeded. Each measure has its Monte Carlo standard error in `*_mcse`.
        """
        runs = {(run.scenario, run.estimator): run for run in self._runs()}
        names = list(dict.fromkeys(name for _, name in runs))
        reference = names[0] if reference is None else reference
        check_choice("reference estimator", reference, names)
        rows = {}
        for run in runs.values():
            base, truth, kept = (
                runs[run.scenario, reference],
                self._cases[run.scenario].truth,
                run.causes == 0,
            )
            for at, label in enumerate(run.labels):
                if label not in truth:
                    continue
                measures = _performance(
                    {name: each[kept, at] for name, each in run.columns.items()}, truth[label], null
                )
                both = kept & (base.causes == 0) & (label in base.labels)
                theirs = base.columns["estimate"][
                    both, base.labels.index(label) if label in base.labels else 0
                ]
                measures["relative_efficiency"] = _variance_ratio(theirs, run.columns["estimate"][both, at])
                rows[run.scenario, run.estimator, label] = {
                    "truth": truth[label],
                    **{name: value for name, (value, _) in measures.items()},
                    "failed": int((~kept).sum()),
                    "warned": int((run.warnings[kept] > 0).sum()),
                    "replicates": int(kept.sum()),
                    **{f"{name}_mcse": error for name, (_, error) in measures.items()},
                }
        return pd.DataFrame(list(rows.values()), self._index(list(rows), "parameter"))

    def estimates(self) -> pd.DataFrame:
        """One row for each estimator, replicate and parameter.

        A failed fit has NaN, and its cause in `failure`. Another's first warning is in `warning`.
        """
        parts, messages = [], np.array([None, *self._store.messages[1:]], dtype=object)
        for run in self._runs():
            keys = {
                "scenario": [run.scenario] * (self.replicates * len(run.labels)),
                "estimator": run.estimator,
                "replicate": np.repeat(np.arange(self.replicates), len(run.labels)),
                "parameter": np.tile(run.labels, self.replicates),
            }
            values = {name: each.ravel() for name, each in run.columns.items()}
            codes = {"failure": run.causes, "warning": run.warnings * (run.causes == 0)}
            texts = {name: np.repeat(messages[each], len(run.labels)) for name, each in codes.items()}
            parts.append(pd.DataFrame(keys | values | texts))
        return pd.concat(parts, ignore_index=True).drop(columns=[] if self._is_grid else "scenario")

    def _by_cause(self, codes: Callable[[_Run], np.ndarray], name: str) -> pd.Series:
        counts = {
            (run.scenario, run.estimator, cause): count
            for run in self._runs()
            for cause, count in self._store.count(codes(run)).items()
        }
        return pd.Series(np.array(list(counts.values()), int), self._index(list(counts), "cause"), name=name)

    def failures(self) -> pd.Series:
        """The number of failed fits by estimator and cause."""
        return self._by_cause(lambda run: run.causes, "failed")

    def warnings(self) -> pd.Series:
        """The number of fits that were kept with a warning, by estimator and cause."""
        return self._by_cause(lambda run: run.warnings[run.causes == 0], "warned")

    def data(
        self, replicate: int, scenario: Hashable = None, *, unmasked: bool = False
    ) -> pd.DataFrame | dict[str, Values]:
        """One replicate's data, drawn again: a frame, or a dict if a column has more than one axis."""
        if scenario is None and len(self._cases) == 1:
            scenario = next(iter(self._cases))
        check_choice("scenario", scenario, self._cases)
        if check_count("replicate", replicate, 0) >= self.replicates:
            raise DataError(
                f"There is no replicate {replicate}. They are numbered 0 to {self.replicates - 1}."
            )
        return self._cases[scenario].data(replicate, unmasked)

    def _table(self, columns: Sequence[str] | None) -> pd.DataFrame:
        summary = self.summary()
        for name in columns or ():
            check_choice("column of the summary", name, summary.columns)
        return summary[list(columns or (name for name in _HEADLINE if name in summary))]

    def to_csv(self, path: Path_ = None) -> str:
        """The whole summary at full precision.

        As with the other exports, it is also written to `path` if given.
        """
        return _saved(export_table(self.summary(), "csv"), path)

    def to_markdown(
        self, path: Path_ = None, *, columns: Sequence[str] | None = None, digits: int = 3
    ) -> str:
        """The main columns of the summary, or `columns`, as a Markdown table."""
        return _saved(export_table(self._table(columns), "markdown", digits=digits), path)

    def to_latex(self, path: Path_ = None, *, columns: Sequence[str] | None = None, digits: int = 3) -> str:
        """The main columns of the summary, or `columns`, as a booktabs table."""
        return _saved(export_table(self._table(columns), "latex", digits=digits), path)

    def _text(self) -> Summary:
        title = (
            f"Simulation of {self.replicates:,} replicates, seed {self.seed}; {percent(self.alpha)} intervals"
        )
        failures = self.failures()
        return Summary.of(
            [title, self._table(None), *(["Failures:", failures.to_frame()] if len(failures) else [])]
        )

    def __repr__(self) -> str:
        return str(self._text())

    def _repr_html_(self) -> str:
        return self._text()._repr_html_()


def _saved(text: str, path: Path_) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    return text


def _mean(values: np.ndarray) -> tuple[float, float]:
    """A mean and its Monte Carlo standard error."""
    if len(values) < 2:
        return (float(values[0]) if len(values) else np.nan), np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def _root(square: tuple[float, float]) -> tuple[float, float]:
    root = float(np.sqrt(square[0]))
    return root, square[1] / (2 * root) if root > 0 else square[1]


def _share_within(lower: np.ndarray, upper: np.ndarray, value: float) -> tuple[float, float]:
    if not len(lower) or np.isnan(value):
        return np.nan, np.nan
    share = float(((lower <= value) & (value <= upper)).mean())
    return share, float(np.sqrt(share * (1 - share) / len(lower)))


def _squares(values: np.ndarray) -> np.ndarray:
    """Terms whose mean is the sample variance."""
    return (
        (values - values.mean()) ** 2 * len(values) / (len(values) - 1)
        if len(values) > 1
        else values * np.nan
    )


def _performance(columns: dict[str, np.ndarray], truth: float, null: float) -> dict[str, tuple[float, float]]:
    errors = columns["estimate"] - truth
    # A parameter that one subject alone determines has an estimate, but perhaps no standard error.
    standard_errors = columns["std_error"][~np.isnan(columns["std_error"])]
    lower, upper = (columns[name][~np.isnan(columns["lower"])] for name in ("lower", "upper"))
    bias, retained = _mean(errors), _share_within(lower, upper, null)
    measures = {
        "bias": bias,
        "relative_bias": (bias[0] / truth, bias[1] / abs(truth)) if truth else (np.nan, np.nan),
        "sd": _root(_mean(_squares(columns["estimate"]))),
        "ase": _mean(standard_errors),
        "rmse": _root(_mean(errors**2)),
        "coverage": _share_within(lower, upper, truth),
        "rejection": (1 - retained[0], retained[1]),
    }
    if "bootstrap_se" in columns:
        measures["bootstrap_ase"] = _mean(columns["bootstrap_se"])
        measures["bootstrap_coverage"] = _share_within(
            columns["bootstrap_lower"], columns["bootstrap_upper"], truth
        )
        measures["bootstrap_failed"] = _mean(columns["bootstrap_failed"])
    return measures


def _variance_ratio(numerator: np.ndarray, denominator: np.ndarray) -> tuple[float, float]:
    """The error allows for the two estimators seeing the same data."""
    above, below = _squares(numerator), _squares(denominator)
    if len(above) < 2 or not below.any():
        return np.nan, np.nan
    ratio = float(above.mean() / below.mean())
    return ratio, _mean((above - ratio * below) / below.mean())[1]
