"""One subject, as a per-subject function is handed it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from eqsolve._data.columns import Input, Recoder
from eqsolve._data.reads import Derived, Read, Source, variant
from eqsolve._errors import DataError, EqsolveError
from eqsolve._jax.arrays import by_row
from eqsolve._jax.handles import passes_through_jit

RowFunction = Callable[["Row"], ArrayLike]
Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Condition:
    """What to say when a `require` or `warn_unless` fails. `error` is None for a warning.

    If it `explains_failure`, it is also the reason given when no root is found.
    """

    message: str
    cell: tuple[Source, ...]
    error: type[EqsolveError] | None
    explains_failure: bool = False


@dataclass
class TraceState:
    """State shared by the rows and the sample during one trace of a function."""

    recoder: Callable[[Source, tuple[str, ...]], Recoder]
    conditions: list[tuple[Condition, jax.Array]] = field(default_factory=list)
    uses_total: bool = False
    has_basis: bool = False


class Lens(NamedTuple):
    """How names lead to arrays: through `aliases`, `within` subsets, and with constant or traced changes."""

    aliases: Mapping[str, Source]
    within: tuple[Derived, ...] = ()
    constants: Mapping[str, Hashable] = {}
    traced: Mapping[str, jax.Array] = {}

    def sources(self, names: Names) -> tuple[Source, ...]:
        listed = () if names is None else names if isinstance(names, list | tuple) else (names,)
        return tuple(self.seen(self.aliases.get(name, name)) for name in listed)

    def seen(self, source: Source) -> Source:
        if not (self.within or self.constants):
            return source
        return variant(source)._replace(changes=tuple(sorted(self.constants.items())), within=self.within)


@passes_through_jit
class Row:
    """One subject's data, which an estimator's function gets as its second argument.

    `row["x"]` is that subject's value of a column, and `row[["x", "z"]]` is a vector of several. A missing
    value arrives as an arbitrary finite number, so multiply any term that uses it by `row.observed("x")`.

    With `unit=`, the subject has several records. Every value then has a leading axis with an entry for each,
    followed by padding, which `row.present` masks.
    """

    def __init__(
        self,
        fetch: Callable[[Read], jax.Array],
        state: TraceState,
        *,
        nested: bool = False,
        present: jax.Array | None = None,
    ) -> None:
        self._fetch, self._state, self._nested, self._present = fetch, state, nested, present
        self._lens, self._is_muted = Lens({}), False
        self._excused: jax.Array | None = None
        self._weights: jax.Array | None = None
        # Values that a `LogDensity` is tried at.
        self._replaced: Mapping[str, jax.Array] = {}

    def _with(self, **changes: object) -> Row:
        clone = copy.copy(self)
        vars(clone).update(changes)
        return clone

    def __getitem__(self, name: str | list[str]) -> jax.Array:
        """The value of a column. A list of names gives a vector."""
        if isinstance(name, list):
            return (jnp.hstack if self._present is None else jnp.column_stack)([self[each] for each in name])
        if name in self._replaced:
            return self._replaced[name]
        (source,) = self._lens.sources([name])
        return self._recoded(source) if self._lens.traced else self._fetch(Read("value", (source,)))

    def __iter__(self) -> NoReturn:
        raise DataError(
            "A row cannot be iterated over. Read its columns by name, as in row['x'] or row[['x', 'z']]."
        )

    @property
    def present(self) -> jax.Array:
        """With `unit=`: 1.0 for each of the unit's records, in the data's order, and then 0.0 for padding."""
        if self._present is None:
            raise DataError(
                "row.present marks the records of a unit. Give the estimator unit=, a column's name."
            )
        return self._present

    @property
    def weights(self) -> jax.Array:
        """With `unit=` and `record_weights=True`: each record's weight from `weighted_by`, and 0 for padding.

        The function must multiply each record's term by it. Without `weighted_by` it equals `present`.
        """
        return self.present if self._weights is None else self._weights

    def _single(self, record: jax.Array) -> Row:
        """One of a unit's records, whose conditions are not recorded."""
        return self._with(_fetch=lambda read: self._fetch(read)[record], _present=None, _is_muted=True)

    def observed(self, *names: str) -> jax.Array:
        """Whether this subject has a value in each of these columns.

        Args:
            *names: Columns of the data, or derived columns.

        Returns:
            1.0 or 0.0, to multiply a term by. With `unit=` there is one for each record.

        >>> import eqsolve as eq
        >>> def mean(theta, row):
        ...     return row.observed("y") * (row["y"] - theta["mean"])
        >>> eq.Equations(mean, {"mean": 0.0}).fit({"y": [1.0, None, 5.0]}).params.round(6).to_dict()
        {'mean': 3.0}
        """
        result = jnp.ones(()) if self._present is None else self._present
        for source in self._lens.sources([name for name in names if name not in self._replaced]):
            for each in self._recoder(source)[0] if self._lens.traced else [source]:
                result = result * self._fetch(Read("observed", (each,)))
        return result

    def with_values(self, **values: object) -> Row:
        """The same subject with other values of some columns, as the g-formula needs.

        Formulas are coded again, so interactions and splines follow. Their levels and knots stay those of the
        fitted data.

        Args:
            **values: By column of the data: a constant, or for a numeric column anything that the function
                has computed.

        Returns:
            A `Row`.

        Raises:
            DataError: If there is no such column or level.

        >>> import eqsolve as eq
        >>> def at_stage_4(theta, row):
        ...     return row.with_values(stage=4)["X"] @ theta["beta"] - theta["risk"]
        >>> both = eq.stack(eq.models.GLM("relapse ~ C(stage)"), eq.Equations(at_stage_4, {"risk": 0.0}))
        >>> round(float(both.fit(eq.datasets.wilms()).params["risk"]), 2)
        0.25
        """
        if self._replaced:
            raise DataError(
                "A likelihood that is integrated over gaps cannot use with_values. Write the terms out."
            )
        constants = {name: each for name, each in self._lens.constants.items() if name not in values}
        traced = {name: each for name, each in self._lens.traced.items() if name not in values}
        for name, value in values.items():
            if isinstance(value, jax.Array) or np.ndim(np.asarray(value, dtype=object)):
                traced[name] = jnp.asarray(value, float)
            elif pd.isna(value):
                raise DataError(f"with_values got no value for {name!r}. Give a number or a level.")
            else:
                constants[name] = (
                    value.item() if isinstance(value, np.ndarray | np.number | np.bool_) else value
                )
        return self._with(_lens=self._lens._replace(constants=constants, traced=traced))

    def _recoder(self, source: Source) -> tuple[list[Source], Recoder]:
        recoder = self._state.recoder(variant(source).base, tuple(self._lens.traced))

        def source_of(needed: Input) -> Source:
            if needed.variable is not None:
                return self._lens.seen(needed.variable)
            return source if needed.part is None else variant(source)._replace(part=needed.part)

        return list(map(source_of, recoder.inputs)), recoder

    def _recoded(self, source: Source) -> jax.Array:
        sources, recoder = self._recoder(source)
        inputs, moved = [self._fetch(Read("value", (each,))) for each in sources], self._lens.traced
        if self._present is None:
            result = recoder.function(
                [each[None] for each in inputs], {k: v[None] for k, v in moved.items()}
            )[0]
        else:
            rows = len(self._present)
            result = recoder.function(
                inputs, {k: v if v.ndim else jnp.full(rows, v) for k, v in moved.items()}
            )
        # An infinity could turn into a finite number, as it does in a logistic curve.
        return jnp.where(jnp.isfinite(result), result, jnp.nan)

    def require(
        self, holds: ArrayLike, message: str, *, cell: Names = None, error: type[EqsolveError] = DataError
    ) -> None:
        """Refuse data or estimates for which a condition fails in any subject.

        A fit raises the error. A bootstrap or a simulation counts that replicate as failed.

        Args:
            holds: The condition, for this subject.
            message: What is wrong, and the remedy. The rows at fault are added to it.
            cell: Columns whose values to list in place of the rows.
            error: The class of the error.

        >>> import jax.numpy as jnp
        >>> import eqsolve as eq
        >>> def log_mean(theta, row):
        ...     row.require(row["y"] > 0, "y must be positive.")
        ...     return jnp.log(row["y"]) - theta
        >>> try:
        ...     eq.Equations(log_mean, 0.0).fit({"y": [1.0, -2.0, 3.0]})
        ... except eq.DataError as error:
        ...     print(error)
        y must be positive. See row 1.
        """
        self._record(holds, Condition(message, self._lens.sources(cell), error))

    def warn_unless(self, holds: ArrayLike, message: str, *, cell: Names = None) -> None:
        """Give an `EqsolveWarning` if a condition fails in any subject. The fit goes on.

        Args:
            holds, message, cell: As for `require`.

        >>> import eqsolve as eq
        >>> def mean(theta, row):
        ...     row.warn_unless(row["y"] < 100, "Some values look like codes.")
        ...     return row["y"] - theta
        >>> with eq.collected_warnings() as messages:
        ...     fit = eq.Equations(mean, 0.0).fit({"y": [1.0, 2.0, 999.0]})
        >>> messages[0]
        'Some values look like codes. See row 2.'
        """
        self._record(holds, Condition(message, self._lens.sources(cell), None))

    def _insist(self, holds: ArrayLike, message: str) -> None:
        """The engine's own requirement, which is passed over inside an average."""
        if not self._nested:
            self._record(holds, Condition(message, (), DataError, explains_failure=True))

    def _record(self, holds: ArrayLike, condition: Condition) -> None:
        if self._is_muted:
            return
        if self._nested:
            raise DataError("Call require and warn_unless on the function's own row, not inside sample.mean.")
        holds = jnp.asarray(holds)
        if self._present is not None and holds.shape[:1] == self._present.shape:
            holds = jnp.where(by_row(self._present, holds), holds, True)
        violated = ~jnp.all(holds)
        self._state.conditions.append(
            (condition, violated if self._excused is None else violated & ~self._excused)
        )

    def _of_subject(self, values: jax.Array, what: str) -> jax.Array:
        """One value, from those that a unit has for each record."""
        if self._present is None or values.shape[:1] != self._present.shape:
            return values
        self._insist(
            values == values[0], f"{what} varies among the records of a unit. Give a unit one value."
        )
        return values[0]

    def _code(self, read: Read) -> jax.Array:
        if self._lens.constants or self._lens.traced:
            raise DataError(
                "by= and at_risk= follow the data's own values. Give sample.at a row without with_values."
            )
        return self._of_subject(self._fetch(read), "A column of by= or at_risk=")
