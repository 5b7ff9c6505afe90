"""What a simulation found, as tables."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from eqsolve._batches.outcomes import BOOTSTRAP_STATISTICS, STATISTICS
from eqsolve._errors import DataError, check_alpha, check_choice, check_count, unknown
from eqsolve._inference.hypotheses import limits_of
from eqsolve._replicates.store import Store
from eqsolve._report.export import export_table
from eqsolve._report.text import Summary, percent
from eqsolve._results.pickling import Picklable
from eqsolve._simulation.layout import Measured, listed, wide_table
from eqsolve._simulation.measures import about_truth, performance, share, variance_ratio
from eqsolve._types import Values

_HEADLINE = ("truth", "bias", "sd", "ase", "rmse", "coverage", "bootstrap_coverage", "failed")

Path_ = str | PathLike[str] | None
NullValues: TypeAlias = float | Mapping[str, float]


class Case(NamedTuple):
    """One scenario: each estimator's labels and tests, the true values, and how to draw a replicate again.

    `factors` and `shown` are its settings and its name, as tables show them.
    """

    labels: dict[str, tuple[str, ...]]
    truth: dict[str, float]
    data: Callable[[int, bool], pd.DataFrame | dict[str, Values]]
    factors: Mapping[str, Any] = {}
    shown: Hashable = None
    tests: Mapping[str, tuple[str, ...]] = {}


class _Run(NamedTuple):
    """One estimator in one scenario. `columns` maps each statistic to a replicates × parameters array."""

    scenario: Hashable
    estimator: str
    labels: tuple[str, ...]
    columns: dict[str, np.ndarray]
    causes: np.ndarray
    warnings: np.ndarray
    truth: dict[str, np.ndarray]
    pvalues: dict[str, np.ndarray]


class Simulation(Picklable):
    """The result of `simulate`. Start with `summary()`, or `table()` for a paper's layout.

    With several scenarios, every table has `scenario` as its first level or column.

    Attributes:
        replicates: The number of data sets in each scenario.
        seed: The seed that repeats the study.
        alpha: One minus the level of its intervals.
    """

    _STORED = (
        "replicates",
        "seed",
        "alpha",
        "summary()",
        "estimates()",
        "failures()",
        "warnings()",
        "tidy()",
        "tests()",
    )

    def __init__(
        self, cases: dict[Hashable, Case], store: Store, *, alpha: float, seed: int, is_grid: bool
    ) -> None:
        self.alpha, self.seed, self.replicates = alpha, seed, len(store.done[0])
        self._cases, self._store, self._is_grid = cases, store, is_grid

    def _runs(self) -> Iterator[_Run]:
        for (scenario, case), arrays in zip(self._cases.items(), self._store.arrays, strict=True):
            truths = arrays.get(
                "truth", np.broadcast_to(list(case.truth.values()), (self.replicates, len(case.truth)))
            )
            truth = dict(zip(case.truth, truths.T, strict=True))
            for number, (estimator, labels) in enumerate(case.labels.items()):
                values, causes, warnings = (
                    arrays[f"{name}{number}"] for name in ("values", "cause", "warning")
                )
                columns = dict(zip(STATISTICS + BOOTSTRAP_STATISTICS, values.swapaxes(0, 1), strict=False))
                statistics = np.array([columns["estimate"], columns["std_error"], columns.pop("df")])
                if (limits := arrays.get(f"limits{number}")) is not None:
                    columns["lower"], columns["upper"] = limits.swapaxes(0, 1)
                else:
                    sources = arrays.get(f"source{number}")
                    columns["lower"], columns["upper"] = limits_of(
                        statistics, None if sources is None else sources.swapaxes(0, 1), self.alpha
                    )
                tests = case.tests.get(estimator, ())
                pvalues = {name: arrays[f"tests{number}"][:, at] for at, name in enumerate(tests)}
                yield _Run(scenario, estimator, labels, columns, causes, warnings, truth, pvalues)

    def _index(self, keys: list[tuple[Hashable, str, str]], last: str) -> pd.MultiIndex:
        index = pd.MultiIndex.from_tuples(keys, names=["scenario", "estimator", last])
        return index if self._is_grid else index.droplevel("scenario")

    def summary(self, *, reference: str | None = None, null: NullValues = 0.0) -> pd.DataFrame:
        """Performance by estimator and parameter, over the replicates in which the estimator succeeded.

        Args:
            reference: `relative_efficiency` is this estimator's variance over each one's, on the replicates
                where both succeeded. By default it is the first.
            null: `rejection` is the share of intervals that exclude this value. A dict gives one for each
                parameter, and the others have 0.

        Returns:
            A frame with a column for each measure, and its Monte Carlo standard error in `*_mcse`.

        Raises:
            DataError: If there is no such estimator or parameter.

        >>> import eqsolve as eq
        >>> def generate(rng, n):
        ...     return {"y": rng.normal(size=n)}
        >>> methods = {"mean": eq.models.GLM("y ~ 1")}
        >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
        >>> study.summary()[["truth", "failed"]].to_dict("list")
        {'truth': [0.0], 'failed': [0]}
        """
        runs = {(run.scenario, run.estimator): run for run in self._runs()}
        names = list(dict.fromkeys(name for _, name in runs))
        reference = names[0] if reference is None else reference
        check_choice("reference estimator", reference, names)
        labels = list(dict.fromkeys(label for run in runs.values() for label in run.labels))
        nulls = dict(null) if isinstance(null, Mapping | pd.Series) else dict.fromkeys(labels, null)
        for label in (each for each in nulls if each not in labels):
            raise unknown("parameter in null", label, labels)
        rows = {
            (*key, label): _row(run, runs.get((run.scenario, reference)), label, nulls.get(label, 0.0))
            for key, run in runs.items()
            for label in run.labels
            if label in run.truth
        }
        return pd.DataFrame(list(rows.values()), self._index(list(rows), "parameter"))

    def tests(self, *, alpha: float | None = None) -> pd.DataFrame:
        """The size or the power of each test that `simulate` was given.

        Args:
            alpha: The level of the tests. By default it is the simulation's.

        Returns:
            A frame by scenario, estimator and test. `rejection` is the share of p-values at or under
            `alpha`, among the `replicates` in which the test could be made. The others have `failed`.

        Raises:
            DataError: If the simulation has no tests.

        >>> import eqsolve as eq
        >>> def generate(rng, n):
        ...     return {"y": 1 + rng.normal(size=n)}
        >>> methods, tests = {"mean": eq.models.GLM("y ~ 1")}, {"is zero": "Intercept"}
        >>> study = eq.simulate(generate, methods, None, n=100, replicates=20, seed=1, tests=tests)
        >>> study.tests()["rejection"].tolist()
        [1.0]
        """
        alpha, rows = self.alpha if alpha is None else alpha, {}
        check_alpha(alpha)
        for run in self._runs():
            for name, pvalues in run.pvalues.items():
                made = pvalues[~np.isnan(pvalues)]
                rows[run.scenario, run.estimator, name] = (
                    *share(made <= alpha),
                    len(pvalues) - len(made),
                    len(made),
                )
        if not rows:
            raise DataError("This simulation has no tests. Give it some, as in tests={'joint': ['w', 'z']}.")
        columns = ["rejection", "rejection_mcse", "failed", "replicates"]
        return pd.DataFrame(list(rows.values()), self._index(list(rows), "test"), columns)

    def tidy(
        self, *, tests: bool = False, reference: str | None = None, null: NullValues = 0.0
    ) -> pd.DataFrame:
        """The summary as a flat frame, with a column for each of the scenarios' factors.

        A function is shown by its name. A factor named as a measure is, such as `sd`, becomes `scenario_sd`.

        Args:
            tests: Give `tests()` in place of `summary()`.
            reference, null: As for `summary`.

        Returns:
            A frame with a row for each scenario, estimator and parameter or test.

        >>> import eqsolve as eq
        >>> def generate(rng, n):
        ...     return {"y": rng.normal(size=n)}
        >>> methods = {"mean": eq.models.GLM("y ~ 1")}
        >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
        >>> study.tidy()["parameter"].tolist()
        ['Intercept']
        """
        return self._cells(tests, reference, null).frame

    def _cells(self, tests: bool, reference: str | None = None, null: NullValues = 0.0) -> Measured:
        return self._with_factors(self.tests() if tests else self.summary(reference=reference, null=null))

    def _with_factors(self, table: pd.DataFrame) -> Measured:
        flat = table.reset_index()
        scenarios = flat["scenario"] if self._is_grid else [next(iter(self._cases))] * len(flat)
        cases = [self._cases[each] for each in scenarios]
        factors = pd.DataFrame([dict(case.factors) for case in cases], flat.index)
        factors.columns = [f"scenario_{name}" if name in {*flat, "scenario"} else name for name in factors]
        if self._is_grid:
            flat["scenario"] = [self._shown(each) for each in scenarios]
        first = int(self._is_grid)
        frame = pd.concat([flat.iloc[:, :first], factors, flat.iloc[:, first:]], axis=1)
        return Measured(frame, (*factors, *table.index.names[first:], *table.index.names[:first]))

    def _shown(self, scenario: Hashable) -> Hashable:
        return self._cases[scenario].shown or scenario

    def table(
        self,
        rows: str | Sequence[str] = (),
        across: str | Sequence[str] = "estimator",
        measures: str | Sequence[str] | None = None,
        *,
        parameters: str | Sequence[str] | None = None,
        tests: bool | None = None,
        digits: int | Mapping[str, int] = 3,
        mcse: bool = True,
        reference: str | None = None,
        null: NullValues = 0.0,
    ) -> pd.DataFrame:
        """A wide table for a paper, with cells such as "0.948 (0.005)". `eq.export_table` writes it.

        Args:
            rows, across: The factors down the side and along the top, which may include "estimator",
                "parameter", "test" and "measure". Any other that varies joins the rows, so nothing is
                averaged.
            measures: Columns of the summary. By default the bias, SD, mean standard error and coverage.
            parameters: Show only these parameters, or these tests.
            tests: Tabulate `tests()`. It is implied if "test" is among the factors.
            digits: The decimals of every measure, or a dict with those of some.
            mcse: Whether to put each Monte Carlo standard error in brackets.
            reference, null: As for `summary`.

        Returns:
            A frame of text.

        Raises:
            DataError: If there is no such factor, measure or parameter.

        >>> import eqsolve as eq
        >>> def generate(rng, n):
        ...     return {"y": rng.normal(size=n)}
        >>> mean = eq.Equations(lambda theta, row: row["y"] - theta["mean"], {"mean": 0.0})
        >>> study = eq.simulate(generate, {"mean": mean}, {"mean": 0}, n=[50, 60], replicates=8, seed=1)
        >>> study.table(rows=["n"], across=["estimator"], measures=["bias", "coverage"]).shape
        (2, 2)
        """
        down, along = listed(rows), listed(across)
        tests = "test" in down + along if tests is None else tests
        default = ["rejection"] if tests else ["bias", "sd", "ase", "coverage"]
        cells = self._cells(tests, reference, null).only(parameters)
        return wide_table(cells, down, along, default if measures is None else listed(measures), digits, mcse)

    def estimates(self) -> pd.DataFrame:
        """The results of every fit.

        Returns:
            A frame with a row for each estimator, replicate and parameter. A failed fit has NaN, and its
            cause in `failure`. Another's first warning is in `warning`.

        >>> import eqsolve as eq
        >>> def generate(rng, n):
        ...     return {"y": rng.normal(size=n)}
        >>> methods = {"mean": eq.models.GLM("y ~ 1")}
        >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
        >>> len(study.estimates())
        20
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
            if "truth" in self._store.arrays[0]:
                values["truth"] = np.array(
                    [run.truth.get(each, np.nan * run.causes) for each in run.labels]
                ).T.ravel()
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
        """Why fits failed.

        Returns:
            A Series of counts, by estimator and cause.

        >>> import eqsolve as eq
        >>> def generate(rng, n):
        ...     return {"y": rng.normal(size=n)}
        >>> methods = {"mean": eq.models.GLM("y ~ 1")}
        >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
        >>> int(study.failures().sum())
        0
        """
        return self._by_cause(lambda run: run.causes, "failed")

    def warnings(self) -> pd.Series:
        """What the fits that were kept warned of.

        Returns:
            A Series of counts, by estimator and cause.

        >>> import eqsolve as eq
        >>> def generate(rng, n):
        ...     return {"y": rng.normal(size=n)}
        >>> methods = {"mean": eq.models.GLM("y ~ 1")}
        >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
        >>> study.warnings().name
        'warned'
        """
        return self._by_cause(lambda run: run.warnings[run.causes == 0], "warned")

    def data(
        self, replicate: int, scenario: Hashable = None, *, unmasked: bool = False
    ) -> pd.DataFrame | dict[str, Values]:
        """Draw one replicate's data again, for example to see why its fit failed.

        Args:
            replicate: Its number, from 0.
            scenario: Its name, if there are several.
            unmasked: Show the values that `mask` hid.

        Returns:
            A frame, or a dict if a column has more than one axis.

        Raises:
            DataError: If there is no such replicate or scenario.

        >>> import eqsolve as eq
        >>> def generate(rng, n):
        ...     return {"y": rng.normal(size=n)}
        >>> methods = {"mean": eq.models.GLM("y ~ 1")}
        >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
        >>> study.data(3).shape
        (100, 1)
        """
        if scenario is None and len(self._cases) == 1:
            scenario = next(iter(self._cases))
        check_choice("scenario", scenario, self._cases)
        if check_count("replicate", replicate, 0) >= self.replicates:
            raise DataError(
                f"There is no replicate {replicate}. They are numbered 0 to {self.replicates - 1}."
            )
        return self._cases[scenario].data(replicate, unmasked)

    def _table(
        self, columns: Sequence[str] | None, reference: str | None = None, null: NullValues = 0.0
    ) -> pd.DataFrame:
        summary = self.summary(reference=reference, null=null)
        for name in columns or ():
            check_choice("column of the summary", name, summary.columns)
        table = summary[list(columns or (name for name in _HEADLINE if name in summary))]
        return table.rename(index=self._shown, level="scenario") if self._is_grid else table

    def to_csv(self, path: Path_ = None, *, reference: str | None = None, null: NullValues = 0.0) -> str:
        """The whole summary as CSV, at full precision.

        Args:
            path: A file to write it to as well.
            reference, null: As for `summary`.

        Returns:
            The text.

        >>> import eqsolve as eq
        >>> def generate(rng, n):
        ...     return {"y": rng.normal(size=n)}
        >>> methods = {"mean": eq.models.GLM("y ~ 1")}
        >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
        >>> study.to_csv().startswith("estimator,parameter")
        True
        """
        return export_table(self.summary(reference=reference, null=null), "csv", path=path)

    def to_markdown(
        self,
        path: Path_ = None,
        *,
        columns: Sequence[str] | None = None,
        digits: int = 3,
        reference: str | None = None,
        null: NullValues = 0.0,
    ) -> str:
        """The main columns of the summary as a Markdown table.

        Args:
            path: A file to write it to as well.
            columns: The measures to show instead.
            digits: The number of decimals.
            reference, null: As for `summary`.

        Returns:
            The text.

        >>> import eqsolve as eq
        >>> def generate(rng, n):
        ...     return {"y": rng.normal(size=n)}
        >>> methods = {"mean": eq.models.GLM("y ~ 1")}
        >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
        >>> "coverage" in study.to_markdown(columns=["bias", "coverage"])
        True
        """
        return export_table(self._table(columns, reference, null), "markdown", digits=digits, path=path)

    def to_latex(
        self,
        path: Path_ = None,
        *,
        columns: Sequence[str] | None = None,
        digits: int = 3,
        reference: str | None = None,
        null: NullValues = 0.0,
    ) -> str:
        """The main columns of the summary as a LaTeX table, which needs the booktabs package.

        Args:
            path, columns, digits, reference, null: As for `to_markdown`.

        Returns:
            The text.

        >>> import eqsolve as eq
        >>> def generate(rng, n):
        ...     return {"y": rng.normal(size=n)}
        >>> methods = {"mean": eq.models.GLM("y ~ 1")}
        >>> study = eq.simulate(generate, methods, {"Intercept": 0}, n=100, replicates=20, seed=1)
        >>> "toprule" in study.to_latex()
        True
        """
        return export_table(self._table(columns, reference, null), "latex", digits=digits, path=path)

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


def _row(run: _Run, base: _Run | None, label: str, null: float) -> dict[str, float]:
    """One parameter's line of the summary. `base` is the reference estimator's run."""
    at, kept, truth = run.labels.index(label), run.causes == 0, run.truth[label]
    measures = performance({name: each[kept, at] for name, each in run.columns.items()}, truth[kept], null)
    pair = [np.zeros(0)] * 2
    if base and label in base.labels:
        both = kept & (base.causes == 0)
        pair = [
            about_truth(each.columns["estimate"][both, each.labels.index(label)], truth[both])
            for each in (base, run)
        ]
    measures["relative_efficiency"] = variance_ratio(*pair)
    return {
        "truth": float(truth.mean() if np.ptp(truth) > 0 else truth[0]),
        **{name: each.value for name, each in measures.items()},
        "failed": int((~kept).sum()),
        "warned": int((run.warnings[kept] > 0).sum()),
        "replicates": int(kept.sum()),
        **{f"{name}_mcse": each.mcse for name, each in measures.items()},
    }
