"""Estimators from other packages, fitted one at a time to a simulation's data sets."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve._batches.data_sets import DataSets, Drawn, Generated
from eqsolve._batches.outcomes import STATISTICS, Outcomes
from eqsolve._batches.testing import Restrictions, Test, applicable, restrictions_of
from eqsolve._errors import DataError, collected_warnings, host_lock
from eqsolve._inference import hypotheses
from eqsolve._replicates.job import Checksum, are_wanted
from eqsolve._replicates.seeding import globally_seeded
from eqsolve._replicates.store import Chunk, cause_of
from eqsolve._simulation.generators import as_given

# So many data sets are tried, to learn the parameters' names.
_TRIALS = 20


class External:
    """For `simulate`: any Python estimator, to be fitted to the same data sets as the library's own.

    An exception counts as that replicate's failure, and a warning as its warning.

    Args:
        function: It takes a data frame. It returns an object with `params` and `bse` by name, as statsmodels
            does, and any `conf_int(alpha=)`, `cov_params()` and `df_resid` of that object are used. Or it
            returns a frame by parameter, with `estimate` and `std_error`, and perhaps `lower` and `upper`
            or `df`. Otherwise the intervals are normal ones.

    Raises:
        DataError: If `function` is not a function.

    >>> import pandas as pd
    >>> import eqsolve as eq
    >>> def median(data):
    ...     error = 1.2533 * data["y"].sem()
    ...     return pd.DataFrame({"estimate": data["y"].median(), "std_error": error}, ["centre"])
    >>> def generate(rng, n):
    ...     return {"y": rng.normal(size=n)}
    >>> study = eq.simulate(generate, {"median": eq.External(median)}, {"centre": 0}, n=50, replicates=20)
    >>> int(study.summary()["replicates"].item())
    20
    """

    _sees_masked_values = False

    def __init__(self, function: Callable[[Any], Any]) -> None:
        if not callable(function):
            raise DataError(f"External takes a function of a data frame, not {type(function).__name__}.")
        self._function = function

    def __repr__(self) -> str:
        return f"External({getattr(self._function, '__name__', type(self._function).__name__)})"


class _Unreadable(DataError):
    def __init__(self, result: object) -> None:
        super().__init__(
            f"The function of External returned a {type(result).__name__} that cannot be read. Return an "
            "object with params and bse, or a frame with estimate and std_error, and one row for each "
            "parameter."
        )


class _Found(NamedTuple):
    """`table` has the `STATISTICS` and the limits. `result` is what the function returned."""

    table: pd.DataFrame
    result: Any


def _read(result: Any, alpha: float) -> _Found:
    if isinstance(result, pd.DataFrame) and "estimate" in result:
        given = result.set_index("parameter") if "parameter" in result else result
        columns = {name: given[name] for name in (*STATISTICS, "lower", "upper") if name in given}
    elif hasattr(result, "params") and hasattr(result, "bse"):
        columns = {"estimate": pd.Series(result.params), "std_error": pd.Series(result.bse)}
        if getattr(result, "use_t", True):
            df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", None)
            columns |= {"df": df or np.inf}
        if hasattr(result, "conf_int"):
            limits = np.asarray(result.conf_int(alpha=alpha))
            columns |= {"lower": limits[:, 0], "upper": limits[:, 1]}
    else:
        raise _Unreadable(result)
    table = pd.DataFrame({"estimate": None, "std_error": np.nan, "df": np.inf} | columns, dtype=float)
    if table.empty or table.index.has_duplicates:
        raise _Unreadable(result)
    if not {"lower", "upper"} <= columns.keys():
        table["lower"], table["upper"] = hypotheses.limits_of(
            table[list(STATISTICS)].to_numpy().T, None, alpha
        )
    return _Found(table.set_axis([str(label) for label in table.index]), result)


class ExternalFits:
    """What `ReplicateFits` is for an estimator of the library. The first data sets give the `labels`."""

    gaps = None
    cautions: tuple[str, ...] = ()

    def __init__(
        self, estimator: External, data_sets: DataSets, size: int, alpha: float, tests: Mapping[str, Test]
    ) -> None:
        """`size` data sets are drawn at a time."""
        self._estimator, self._data_sets, self._alpha = estimator, data_sets, alpha
        self.labels = self._first_labels(size)
        self._forms, self.unsuited = applicable(tests, self._form_of)
        self.tests = tuple(self._forms)

    def _first_labels(self, size: int) -> tuple[str, ...]:
        """The most that any of the first few fits has, since one may lack a rare category."""
        found: list[tuple[str, ...]] = []
        errors = []
        for number in range(_TRIALS):
            if number % size == 0:
                drawn = self._data_sets.draw(number + np.arange(size))
            try:
                found.append(
                    tuple(self._fit(self._data_sets.split(drawn, number % size), 0, number, []).table.index)
                )
            except _Unreadable:
                raise
            except Exception as error:  # the user's code may fail in any way
                errors.append(error)
            if len(found) == 3:
                break
        if not found:
            raise DataError(
                f"{self._estimator!r} failed on each of the first {_TRIALS} data sets, with {errors[0]!r}. "
                "Mend its function, which takes one data frame."
            ) from errors[0]
        return max(found, key=len)

    def _form_of(self, test: Test) -> Restrictions:
        if isinstance(test, hypotheses.ScoreTest) or callable(test):
            raise DataError(
                "An External estimator has only Wald tests of linear hypotheses. Test one of those."
            )
        return restrictions_of(test, self.labels)

    def _fit(self, columns: Generated, seed: int, replicate: int, messages: list[str]) -> _Found:
        data = as_given(columns, self._estimator._sees_masked_values)
        with (
            globally_seeded(seed, replicate, 2),
            warnings.catch_warnings(record=True) as caught,
            collected_warnings() as own,
        ):
            for category in UserWarning, RuntimeWarning:
                warnings.simplefilter("always", category)
            found = _read(self._estimator._function(data), self._alpha)
        about_the_fit = [each for each in caught if issubclass(each.category, UserWarning | RuntimeWarning)]
        messages += [*own, *(str(each.message) for each in about_the_fit)]
        return found

    def _pvalue(self, found: _Found, name: str) -> float:
        (matrix, targets), table = self._forms[name], found.table
        used = matrix.any(axis=0)
        if used.sum() == 1:
            covariance = table["std_error"].to_numpy()[used, None] ** 2
        elif hasattr(found.result, "cov_params"):
            own = [str(label) for label in pd.Series(found.result.params).index]
            positions = [own.index(label) for label in table.index[used]]
            covariance = np.asarray(found.result.cov_params())[np.ix_(positions, positions)]
        else:
            raise DataError("A test of several parameters needs a result with cov_params().")
        gap, df = matrix @ table["estimate"].to_numpy() - targets, table["df"][used].min()
        covariance = matrix[:, used] @ covariance @ matrix[:, used].T
        return hypotheses.quadratic_test("Wald test", gap, covariance, df if np.isfinite(df) else None).pvalue

    def check_function(self, drawn: Drawn, batch_size: int) -> None:
        """Nothing is known of its function."""

    def checksum(self) -> Checksum:
        return Checksum(list(self.labels), [])

    def run(self, drawn: Drawn, replicates: np.ndarray, seed: int) -> Chunk:
        outcomes = Outcomes.empty(len(replicates), len(STATISTICS), len(self.labels), len(self.tests))
        limits = np.full((len(replicates), 2, len(self.labels)), np.nan)
        for item in np.flatnonzero(are_wanted(replicates)).tolist():
            messages: list[str] = []
            with host_lock:
                try:
                    found = self._fit(
                        self._data_sets.split(drawn, item), seed, int(replicates[item]), messages
                    )
                except Exception as error:  # the user's code may fail in any way
                    cause = cause_of(str(error).strip().partition("\n")[0])
                    outcomes.causes[item] = type(error).__name__ + (f": {cause}" if cause else "")
                    continue
                if set(found.table.index) != set(self.labels):
                    outcomes.causes[item] = "The parameters are not those of the first replicates"
                elif not np.isfinite(found.table["estimate"]).all():
                    outcomes.causes[item] = "An estimate is not finite"
                else:
                    found = found._replace(table=found.table.loc[list(self.labels)])
                    numbers = found.table[[*STATISTICS, "lower", "upper"]].to_numpy().T
                    outcomes.values[item], limits[item] = numbers[:-2], numbers[-2:]
                    outcomes.warn(item, messages)
                    outcomes.take_tests(item, self.tests, partial(self._pvalue, found))
        return outcomes.chunk() | {"limits": limits}
