"""Design matrices from formulas, with gaps kept as gaps."""

from __future__ import annotations

import ast
import builtins
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve._data.columns import Column, traced_codes
from eqsolve._data.frame import column_of, describe_rows, gaps_in, numbers_in, refuse_gaps
from eqsolve._errors import DataError, unknown

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_TRACED_FUNCTIONS = {
    "np": jnp,
    "I": lambda values: values,
    **{name: getattr(jnp, name) for name in ("log", "log2", "log10", "exp", "exp2")},
}


class Design(Column):
    """The design matrix of the right-hand side of a formula, coded as on `data`.

    An entry is NaN when it involves a missing value. With `role` (such as "a covariate") a gap is an error.

    `labels` names the columns, `variables` the data columns used, and `incomplete` those with gaps in
    `data`. `response` is the formula's left-hand side, or None.
    """

    _not_compiled = ("_fitted", "_spec")

    def __init__(self, formula: str, data: pd.DataFrame, *, role: str | None = None) -> None:
        # Imported here because it loads much of SciPy, which estimators without formulas never need.
        from formulaic import Formula, SimpleFormula

        self._formula, self._role = formula, role
        with _formula_errors(formula):
            parsed = Formula(formula)
        terms, left = getattr(parsed, "rhs", parsed), getattr(parsed, "lhs", None)
        if not isinstance(terms, SimpleFormula) or not (left is None or _is_one_factor(left)):
            raise DataError(
                f"The formula {formula!r} must have the form 'outcome ~ terms', with one outcome."
            )
        self.response: str | None = None if left is None else left[0].factors[0].expr
        self._reads = {factor.expr: _variables_in(factor, data) for term in terms for factor in term.factors}
        self.variables = tuple(dict.fromkeys(name for names in self._reads.values() for name in names))
        if self.response in self.variables:
            raise DataError(f"{self.response!r} is on both sides of {formula!r}. Remove it from the right.")
        filled, gaps = self._fill(data)
        self.incomplete = tuple(gaps)
        with _formula_errors(formula):
            matrix = terms.get_model_matrix(filled, na_action="ignore", output="numpy", context={})
            self._spec = matrix.model_spec
            if gaps and self._spec.transform_state:
                self._learn_from_observed(terms, filled[~np.any(list(gaps.values()), axis=0)])
                matrix = self._spec.get_model_matrix(filled, context={})
        self.labels: tuple[str, ...] = tuple(self._spec.column_names)
        self.stateful = bool(self._spec.transform_state)
        self._levels = {f.expr: list(state.levels) for f, state in self._spec.factor_contrasts.items()}
        self._fitted = (data, self._restore_gaps(matrix, gaps, data.index))

    def zeros(self) -> pd.Series:
        """Labelled zero coefficients, for `init`."""
        return pd.Series(0.0, index=list(self.labels))

    def constant(self) -> np.ndarray:
        """Coefficients that give 1 in every row, from the intercept or a full set of dummies; else zeros."""
        coefficients, matrix = np.zeros(len(self.labels)), self._fitted[1]
        for positions in self._spec.term_indices.values():
            if positions and (np.nan_to_num(matrix[:, positions].sum(axis=1), nan=1.0) == 1).all():
                coefficients[positions] = 1.0
                break
        return coefficients

    def involves(self, variables: Collection[str]) -> np.ndarray:
        """For each column of the matrix, whether it is computed from any of `variables`."""
        involved = np.zeros(len(self._spec.column_names), dtype=bool)
        for term, positions in self._spec.term_indices.items():
            involved[positions] = any(name in variables for f in term.factors for name in self._reads[f.expr])
        return involved

    def values(self, data: pd.DataFrame) -> np.ndarray:
        if data is self._fitted[0]:
            return self._fitted[1]
        filled, gaps = self._fill(data)
        with _formula_errors(self._formula):
            return self._restore_gaps(self._spec.get_model_matrix(filled, context={}), gaps, data.index)

    def _fill(self, data: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        """Plain columns with each gap filled, because formulaic would code a gap as the reference level."""
        if self._role:
            refuse_gaps(data, self.variables, self._role)
        filled, gaps = {}, {}
        for name in self.variables:
            values = column_of(data, name)
            numbers_in(values, name, data.index)  # raises on a stray word, in terms of the original rows
            missing = gaps_in(values)
            if missing.all():
                raise DataError(f"Column {name!r} is missing in every row. Remove it from the formula.")
            if missing.any():
                gaps[name] = missing
                values = values.iloc[np.where(missing, np.argmin(missing), np.arange(len(values)))]
            filled[name] = _plain(values.reset_index(drop=True))
        return pd.DataFrame(filled, index=pd.RangeIndex(len(data))), gaps

    def _learn_from_observed(self, terms: Any, complete: pd.DataFrame) -> None:
        """Centre, scale and place the knots of incomplete variables without the filled-in values."""
        observed = terms.get_model_matrix(complete, na_action="ignore", context={}).model_spec.transform_state
        for call, state in observed.items():
            if any(call in expr and set(names) & set(self.incomplete) for expr, names in self._reads.items()):
                self._spec.transform_state[call] = state

    def _restore_gaps(self, matrix: Any, gaps: dict[str, np.ndarray], index: pd.Index) -> np.ndarray:
        values = np.array(matrix, dtype=float, order="C").reshape(len(index), len(self._spec.column_names))
        missing = np.zeros(values.shape, dtype=bool)
        for name, rows in gaps.items():
            missing[np.ix_(rows, self.involves([name]))] = True
        undefined = ~np.isfinite(values) & ~missing
        if undefined.any():
            position = int(np.argmax(undefined.any(axis=0)))
            raise DataError(
                f"The term {self._spec.column_names[position]!r} is not finite in "
                f"{describe_rows(index, undefined[:, position])}. Correct those values, or change the term."
            )
        values[missing] = np.nan
        return values

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        rows = len(next(iter(data.values())))
        parts = [jnp.zeros((rows, 0))]
        for term in self._spec.structure:
            for scoped in term.scoped_terms:
                product, invalid = jnp.full((rows, 1), float(scoped.scale)), jnp.zeros((rows, 1), bool)
                for factor in scoped.factors:
                    coded = self._traced_factor(factor.factor.factor, factor.reduced, data)
                    invalid |= jnp.isinf(coded).any(axis=1, keepdims=True)
                    product = (coded[:, :, None] * product[:, None, :]).reshape(rows, -1)
                parts.append(jnp.where(invalid, jnp.inf, product))
        return jnp.concatenate(parts, axis=1)

    def _traced_factor(self, factor: Any, reduced: bool, data: Mapping[str, jax.Array]) -> jax.Array:
        names = self._reads[factor.expr]
        missing = jnp.any(jnp.stack([jnp.isnan(data[name]) for name in names]), axis=0)
        contrasts = self._spec.factor_contrasts.get(factor)
        if contrasts is not None:
            if not re.fullmatch(r"C\((\w+|`[^`]*`)(,.*)?\)", factor.expr) and factor.expr not in data:
                raise NotImplementedError
            codes = traced_codes(data[names[0]], contrasts.levels)
            coding = jnp.asarray(np.asarray(contrasts.get_coding_matrix(reduced_rank=reduced), dtype=float))
            values = jnp.where(jnp.isfinite(codes)[:, None], coding[codes.astype(int)], jnp.inf)
        elif factor.eval_method.value == "lookup":
            values = data[factor.expr][:, None]
        else:
            code, quoted = _unquote(factor.expr)
            scope = {**_TRACED_FUNCTIONS, **{name: data[name] for name in names}}
            values = eval(code, scope | {alias: data[name] for alias, name in quoted.items()})[:, None]
        return jnp.where(missing[:, None], jnp.nan, jnp.where(jnp.isnan(values), jnp.inf, values))


class Numeric(Column):
    """One number a row: a column, or an expression in columns such as `np.log(time)`.

    It is NaN where a value is missing. With `role` (such as "the outcome") a gap is an error.
    """

    def __init__(self, expression: str, data: pd.DataFrame, *, role: str | None = None) -> None:
        self._design = None if expression in data else Design(f"0 + I({expression})", data, role=role)
        self.variables = self._design.variables if self._design else (expression,)
        self._role, self.stateful = role, bool(self._design and self._design.stateful)
        if self._design and (len(self._design.labels) != 1 or self._design._levels):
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


def _plain(values: pd.Series) -> pd.Series:
    """A gap-free column in a NumPy or categorical type, which is all that formulaic reads reliably."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if values.dtype.kind in "mM":
        raise DataError(
            f"Column {values.name!r} holds dates or durations. Convert it to a number, such as days."
        )
    if pd.api.types.infer_dtype(values) == "boolean":
        return values.astype(bool)
    numbers = numbers_in(values, values.name, values.index)
    return values.astype(object) if numbers is None else pd.Series(numbers)


def _is_one_factor(terms: Any) -> bool:
    return not isinstance(terms, tuple) and len(terms) == 1 and len(terms[0].factors) == 1


def _unquote(expression: str) -> tuple[str, dict[str, str]]:
    """Python code for an expression, with an alias for each name in backticks."""
    quoted = {f"_quoted{i}": name for i, name in enumerate(re.findall(r"`([^`]*)`", expression))}
    for alias, name in quoted.items():
        expression = expression.replace(f"`{name}`", alias)
    return expression.strip(), quoted


def _variables_in(factor: Any, data: pd.DataFrame) -> tuple[str, ...]:
    from formulaic.transforms import TRANSFORMS

    if factor.eval_method.value == "literal":
        return ()
    if factor.eval_method.value == "lookup":
        column_of(data, factor.expr)
        return (factor.expr,)
    code, quoted = _unquote(factor.expr)
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    functions = [call.func for call in calls]
    names = [quoted.get(n.id, n.id) for n in nodes if isinstance(n, ast.Name) and n not in functions]
    names += [ast.literal_eval(call.args[0]) for call in calls if ast.unparse(call.func) == "Q"]
    for name in names:
        if name not in data and name not in TRANSFORMS and not hasattr(builtins, name):
            raise unknown("column", name, data)
    return tuple(dict.fromkeys(name for name in names if name in data))


@contextmanager
def _formula_errors(formula: str) -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataMismatchWarning as error:
        raise DataError(
            f"The data has a category that the terms of {formula!r} were not fitted with. Recode it as a "
            f"known category, or leave those rows out. ({str(error).partition('. ')[0]})"
        ) from None
    except (FormulaicError, SyntaxError) as error:
        raise DataError(
            f"The formula {formula!r} cannot be evaluated. Check its syntax, and put column names with "
            f"spaces in `backticks`. {_COLOURS.sub('', str(error))}"
        ) from error
