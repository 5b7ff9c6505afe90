"""Design matrices from formulas, with gaps kept as gaps."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve._data.columns import Column, Input, Recoder
from eqsolve._data.frame import Data, GapError, column_of, describe_rows, gaps_in, numbers_in, refuse_gaps
from eqsolve._data.origin import Origin, origin_of, same_columns
from eqsolve._data.scope import Scope
from eqsolve._errors import DataError
from eqsolve._formulas.coding import Coding
from eqsolve._formulas.factor import DesignFactor, Factor
from eqsolve._formulas.quoting import quoted


class Design(Column):
    """A derived column with each subject's row of a formula's design matrix.

    A formula given as text in `columns=` becomes one. New rows are coded with the levels, knots and
    statistics of the first data. An entry is NaN if it involves a missing value.

    Args:
        formula: Such as "y ~ x + C(g)", or its right-hand side alone.
        data: The data from which to learn the coding.
        role: What the variables are, such as "a covariate". If it is given, a gap is an error that uses these
            words.
        intercept: With False, code the terms as if beside an intercept and then leave it out, as a Cox model
            needs.
        exclude: Columns that a `.` in the formula does not stand for, besides the outcome's.

    Attributes:
        labels: The names of the matrix's columns.
        variables: The columns of the data that it uses.
        incomplete: Those of them that have gaps.
        response: The formula's left-hand side, or None.

    Raises:
        DataError: If the formula cannot be read, or names an unknown column.

    >>> import eqsolve as eq
    >>> eq.Design("relapse ~ C(stage)", eq.datasets.wilms()).labels
    ('Intercept', 'C(stage)[T.2]', 'C(stage)[T.3]', 'C(stage)[T.4]')
    """

    _exclude: tuple[str, ...] = ()

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        role: str | None = None,
        intercept: bool = True,
        exclude: Collection[str] = (),
    ) -> None:
        if not isinstance(formula, str):
            raise DataError(f"A formula is text such as 'y ~ x + z', not {formula!r}.")
        origin = origin_of(data) or Origin(data.index, Scope(formula))
        self._exclude = tuple(exclude) if "." in formula else ()
        coding = origin.coded.get(key := (formula, intercept, self._exclude))
        if not isinstance(coding, Coding) or not same_columns(data, coding.data, coding.variables):
            coding = Coding(formula, data, origin, intercept, exclude)
            origin.coded.setdefault(key, coding)
        self._coding, self._role = coding, role
        self._scope, self._for_model, self._intercept = origin.scope, origin.for_model, intercept
        self._held: Mapping[str, np.ndarray] = {}
        self.response, self.labels, self.incomplete = coding.response, coding.labels, coding.incomplete
        self.variables = tuple(coding.variables)
        self.stateful = any(factor.stateful for factor in coding.factors.values())
        if role or origin.for_model:
            self._refuse_gaps(data, {text: factor.fitted for text, factor in coding.factors.items()})

    @staticmethod
    def quote(name: str) -> str:
        """A column's name as a formula must spell it. Whatever the name holds, it is never run as code.

        Args:
            name: The column's name.

        Returns:
            The name itself if it is a plain word, and otherwise the name in backticks.

        Raises:
            DataError: If the name is not text.

        >>> import eqsolve as eq
        >>> " + ".join(map(eq.Design.quote, ["age", "body mass"]))
        'age + `body mass`'
        """
        if not isinstance(name, str):
            raise DataError(f"Column {name!r} cannot be in a formula. Rename it with text.")
        return quoted(name)

    @property
    def terms(self) -> tuple[tuple[DesignFactor, ...], ...]:
        """The factors of each term but the intercept. An interaction has several.

        Each has its `label`, its `formula` as text that can go into another formula, and its `variables`.
        `is_column` says that it is a column of the data itself. `groups` names the column whose values are
        its categories, and `logarithm` the one whose natural logarithm it is; otherwise they are None.

        >>> import eqsolve as eq
        >>> design = eq.Design("~ relapse:C(stage)", eq.datasets.wilms())
        >>> [(factor.label, factor.groups) for factor in design.terms[0]]
        [('relapse', None), ('C(stage)', 'stage')]
        """
        factors = self._coding.factors
        return tuple(
            tuple(factors[each].public for each in texts) for texts, _ in self._coding.terms if texts
        )

    @property
    def products(self) -> tuple[tuple[tuple[str, int, bool], ...], ...]:
        """For each column of the matrix, the columns of single factors whose product it is.

        Each is the factor's label, the position of its column, and whether the factor has all its columns
        there, as in "~ 0 + factor", or lacks the one that an intercept makes redundant.

        >>> import eqsolve as eq
        >>> eq.Design("~ relapse * C(stage)", eq.datasets.wilms()).products[-1]
        (('relapse', 0, True), ('C(stage)', 2, False))
        """
        return tuple(self._coding.factors_by_column())

    def zeros(self) -> pd.Series:
        """Starting values for the coefficients.

        Returns:
            A Series of zeros by label, for `init`.

        >>> import eqsolve as eq
        >>> eq.Design("~ stage", eq.datasets.wilms()).zeros().to_dict()
        {'Intercept': 0.0, 'stage': 0.0}
        """
        return pd.Series(0.0, index=list(self.labels))

    def constant(self) -> np.ndarray:
        """The coefficients that give 1 in every row, from the intercept or from a full set of dummies.

        Returns:
            An array, which is all zeros if the formula has neither.

        >>> import eqsolve as eq
        >>> eq.Design("~ 0 + C(stage)", eq.datasets.wilms()).constant().tolist()
        [1.0, 1.0, 1.0, 1.0]
        """
        coefficients, matrix = np.zeros(len(self.labels)), self._coding.matrix
        for _, positions in self._coding.terms:
            if positions and (np.nan_to_num(matrix[:, positions].sum(axis=1), nan=1.0) == 1).all():
                coefficients[positions] = 1.0
                break
        return coefficients

    def involves(self, variables: Collection[str]) -> np.ndarray:
        """Which columns of the matrix are computed from some of these variables.

        Args:
            variables: Names of columns of the data.

        Returns:
            An array of booleans.

        >>> import eqsolve as eq
        >>> eq.Design("~ relapse * stage", eq.datasets.wilms()).involves(["stage"]).tolist()
        [False, False, True, True]
        """
        involved, factors = np.zeros(len(self.labels), dtype=bool), self._coding.factors
        for texts, positions in self._coding.terms:
            involved[positions] = any(name in variables for text in texts for name in factors[text].variables)
        return involved

    def values(self, data: pd.DataFrame) -> np.ndarray:
        coding = self._coding
        if not self._held and same_columns(data, coding.data, self.variables):
            return coding.matrix.copy()
        factors = coding.read(data, self._held)
        if self._role:
            self._refuse_gaps(data, factors)
        return coding.assembled(factors, data.index)

    def relearnt(self, data: pd.DataFrame) -> Design:
        rows = Data.behind(data)  # which keeps the frame's origin alive
        frame = rows.frame_for(self._scope, for_model=self._for_model)
        design = Design(
            self._coding.formula, frame, role=self._role, intercept=self._intercept, exclude=self._exclude
        )
        if self._held or (design.labels, design.incomplete) != (self.labels, self.incomplete):
            raise NotImplementedError
        return design

    @property
    def _factors(self) -> Collection[Factor]:
        return self._coding.factors.values()

    def _holding(self, factors: Mapping[str, np.ndarray]) -> Design:
        """A copy in which some factors have given values, whatever their variables are."""
        clone = copy.copy(self)
        clone._held = factors
        return clone

    def _refuse_gaps(self, data: pd.DataFrame, factors: Mapping[str, np.ndarray]) -> None:
        """Refuse the gaps that a term itself makes, or with a role any gap."""
        if self._role:
            refuse_gaps(data, self._coding.needed, self._role)
        for text, factor in self._coding.factors.items():
            if not (made := np.isnan(factors[text][:, 0])).any():
                continue
            for name in factor.needed:
                made &= ~gaps_in(data[name])
            if made.any():
                advice = (
                    ""
                    if self._role
                    else " For the model to treat these as missing values, store the term as a column."
                )
                raise GapError(
                    f"The term {text!r} has no value in {describe_rows(data.index, made)}. Change the term, "
                    "or "
                    f'pass missing="drop" to leave those rows out.{advice}',
                    made,
                )

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        factors = {text: factor.traced(data) for text, factor in self._coding.factors.items()}
        return jnp.asarray(self._coding.multiplied(factors, len(next(iter(data.values()))), jnp))

    def _can_be_varied(self, changed: Collection[str]) -> bool:
        return not any(each.stateful and set(each.variables) & set(changed) for each in self._factors)

    def _part(self, name: str, data: Data) -> np.ndarray:
        if name in self._held:
            return self._held[name]
        return self._coding.read_one(self._coding.factors[name], data.frame)

    def _traced_part(self, name: str, data: Mapping[str, jax.Array]) -> jax.Array:
        return self._coding.factors[name].traced(data)

    def _recoder(self, names: Collection[str]) -> Recoder:
        moving = [each for each in self._factors if set(each.variables) & set(names)]
        still = [each.text for each in self._factors if each not in moving]
        others = list(dict.fromkeys(name for each in moving for name in each.variables if name not in names))

        def recoded(inputs: Sequence[jax.Array], moved: Mapping[str, jax.Array]) -> jax.Array:
            data = {name: 1.0 * each for name, each in zip(others, inputs[len(still) :], strict=True)} | {
                **moved
            }
            factors = dict(zip(still, inputs, strict=False)) | {
                each.text: each.moved(data) for each in moving
            }
            return jnp.asarray(self._coding.multiplied(factors, len(next(iter(moved.values()))), jnp))

        return Recoder(
            (*(Input(part=text) for text in still), *(Input(variable=name) for name in others)),
            recoded,
            any(each.stateful for each in moving),
        )


def with_designs(columns: Mapping[str, Column | str], data: Data, scope: Scope) -> dict[str, Column]:
    """An estimator's `columns=`, with each formula coded on the data."""
    return {
        name: Design(each, data.frame_for(scope, for_model=False)) if isinstance(each, str) else each
        for name, each in columns.items()
    }


class Numeric(Column):
    """A derived column with one number for each row. It is NaN where a value is missing.

    Args:
        expression: The name of a column, or an expression in columns such as "np.log(time)".
        data: The data on which to check it.
        role: What it is, such as "the outcome". If it is given, a gap is an error that uses these words.

    Raises:
        DataError: If it does not give one number for each row.

    >>> import pandas as pd
    >>> import eqsolve as eq
    >>> data = pd.DataFrame({"days": [7, 21]})
    >>> eq.Numeric("days / 7", data).values(data).tolist()
    [1.0, 3.0]
    """

    def __init__(self, expression: str, data: pd.DataFrame, *, role: str | None = None) -> None:
        self._design = None if expression in data else Design(f"0 + I({expression})", data, role=role)
        self.variables = self._design.variables if self._design else (expression,)
        self._role, self.stateful = role, bool(self._design and self._design.stateful)
        if self._design and (len(self._design.labels) != 1 or any(f.levels for f in self._design._factors)):
            raise DataError(
                f"{expression!r} must give one number for each row. Convert its labels to numbers."
            )

    def values(self, data: pd.DataFrame) -> np.ndarray:
        if self._design:
            return self._design.values(data)[:, 0]
        name = self.variables[0]
        if self._role:
            refuse_gaps(data, self.variables, self._role)
        numbers = numbers_in(column_of(data, name), name, data.index)
        if numbers is None:
            raise DataError(f"Column {name!r} must hold numbers, not labels or dates. Convert it to numbers.")
        return numbers.astype(float)

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        return self._design.traced(data)[:, 0] if self._design else data[self.variables[0]]

    def relearnt(self, data: pd.DataFrame) -> Numeric:
        clone = copy.copy(self)
        clone._design = self._design and self._design.relearnt(data)
        return clone

    def _can_be_varied(self, changed: Collection[str]) -> bool:
        return not self._design or self._design._can_be_varied(changed)

    def _part(self, name: str, data: Data) -> np.ndarray:
        assert self._design
        return self._design._part(name, data)

    def _recoder(self, names: Collection[str]) -> Recoder:
        if not self._design:
            return super()._recoder(names)
        recoder = self._design._recoder(names)
        return recoder._replace(function=lambda *arguments: recoder.function(*arguments)[:, 0])
