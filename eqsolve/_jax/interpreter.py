"""Runs a traced program step by step in NumPy, which for a small fit ends before XLA could compile it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend import core

from eqsolve._jax.jaxprs import Atom, called, kind_of, scan_layout, shape_of, size_of
from eqsolve._jax.primitives import RULES, Operation, require_known

# Rough seconds. They are fixed, so that a script takes the same course on every run.
_EACH_STEP, _EACH_NUMBER, _EACH_PRODUCT = 4e-6, 1e-9, 5e-11
_COMPILING_A_PROGRAM, _COMPILING_A_STEP = 0.05, 1.5e-3
_CACHED_NUMBERS, _ASSUMED_ITERATIONS = 1 << 18, 20
_VIEWS = {"broadcast_in_dim", "transpose", "squeeze", "slice", "dynamic_slice", "split", "stop_gradient"}
_INDEXING = ("gather", "scatter")


class _Step(NamedTuple):
    """`spent` are the slots that no later step reads."""

    operation: Operation
    inputs: list[int]
    outputs: list[int] | int
    spent: list[int]


class Interpreted:
    """A function of a jaxpr's flat arguments. It raises `NotImplementedError` if NumPy cannot do a step.

    `running` and `compiling` estimate the seconds that one call takes, and that XLA would need.
    """

    def __init__(self, closed: core.ClosedJaxpr | core.Jaxpr) -> None:
        jaxpr = getattr(closed, "jaxpr", closed)
        if jaxpr.effects or any(kind_of(v) not in "biuf" for v in (*jaxpr.constvars, *jaxpr.invars)):
            raise NotImplementedError
        self.running, self.compiling = 0.0, _COMPILING_A_PROGRAM
        slots: dict[Atom, int] = {}
        self._initial: list[object] = []

        def slot(atom: Atom, value: object = None) -> int:
            if isinstance(atom, core.Literal):
                value = atom.val
            elif atom in slots:
                return slots[atom]
            else:
                slots[atom] = len(self._initial)
            self._initial.append(None if value is None else np.asarray(value, _dtype(atom)))
            return len(self._initial) - 1

        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slot(variable, value)
        self._arguments = [(slot(variable), _dtype(variable)) for variable in jaxpr.invars]
        self._results = [slot(atom) for atom in jaxpr.outvars]
        needed, self._steps = set(self._results), []
        for equation in reversed(jaxpr.eqns):
            outputs = [slot(variable) for variable in equation.outvars]
            if needed.isdisjoint(outputs):
                continue
            inputs = [slot(atom) for atom in equation.invars]
            results = outputs if equation.primitive.multiple_results else outputs[0]
            self._steps.append(_Step(self._operation(equation), inputs, results, list({*inputs} - needed)))
            needed.update(inputs)
        self._steps.reverse()

    def __call__(self, *arguments: object) -> list[np.ndarray]:
        values: list = self._initial.copy()
        for (at, dtype), argument in zip(self._arguments, arguments, strict=True):
            values[at] = np.asarray(argument, dtype)
        for operation, inputs, outputs, spent in self._steps:
            result = operation(*[values[at] for at in inputs])
            if isinstance(outputs, int):
                values[outputs] = result
            else:
                for at, part in zip(outputs, result, strict=True):
                    values[at] = part
            for at in spent:
                values[at] = None
        return [values[at] for at in self._results]

    def _operation(self, equation: core.JaxprEqn) -> Operation:
        name, params = equation.primitive.name, equation.params
        require_known(name, params)
        if (body := called(equation)) is not None:
            return self._inner(body, 1)
        if name == "scan":
            return _scan(self._inner(params["jaxpr"], params["length"]), equation)
        if name == "while":
            test, step = (
                self._inner(params[f"{part}_jaxpr"], _ASSUMED_ITERATIONS) for part in ("cond", "body")
            )
            return _loop(test, step, params["cond_nconsts"], params["body_nconsts"])
        if name == "cond":
            branches = [self._inner(branch, 1) for branch in params["branches"]]
            return lambda index, *operands: branches[min(max(int(index), 0), len(branches) - 1)](*operands)
        kinds = {kind_of(atom) for atom in (*equation.invars, *equation.outvars)}
        if name not in RULES or not kinds <= set("biuf"):
            raise NotImplementedError(name)
        self.running += _cost(equation)
        self.compiling += _COMPILING_A_STEP
        try:
            return RULES[name](params)
        except KeyError as error:  # a release of JAX with other parameters
            raise NotImplementedError(name) from error

    def _inner(self, closed: core.ClosedJaxpr | core.Jaxpr, calls: int) -> Interpreted:
        inner = Interpreted(closed)
        self.running += calls * inner.running
        self.compiling += inner.compiling - _COMPILING_A_PROGRAM
        return inner


def _dtype(atom: Atom) -> np.dtype:
    return np.dtype(getattr(atom.aval, "dtype", None))


def _cost(equation: core.JaxprEqn) -> float:
    name = equation.primitive.name
    if name in _VIEWS:
        return _EACH_STEP
    numbers = max(size_of(atom) for atom in (*equation.invars, *equation.outvars))
    numbers *= 3 if numbers > _CACHED_NUMBERS else 1
    cost = (_EACH_STEP + _EACH_NUMBER * numbers) * (10 if name.startswith(_INDEXING) else 1)
    if name == "dot_general":
        inner = (shape_of(equation.invars[0])[axis] for axis in equation.params["dimension_numbers"][0][0])
        cost += _EACH_PRODUCT * math.prod(inner) * size_of(equation.outvars[0])
    return cost


def _scan(body: Interpreted, equation: core.JaxprEqn) -> Operation:
    constants, carried = scan_layout(equation)
    order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]

    def scan(*values: np.ndarray) -> Sequence[np.ndarray]:
        carry, stacked = values[constants : constants + carried], values[constants + carried :]
        collected = [np.empty(shape_of(each), _dtype(each)) for each in equation.outvars[carried:]]
        for at in order:
            results = body(*values[:constants], *carry, *(each[at] for each in stacked))
            carry = tuple(results[:carried])
            for whole, part in zip(collected, results[carried:], strict=True):
                whole[at] = part
        return [*carry, *collected]

    return scan


def _loop(test: Interpreted, step: Interpreted, for_test: int, for_step: int) -> Operation:
    def loop(*values: np.ndarray) -> Sequence[np.ndarray]:
        carry: Sequence[np.ndarray] = values[for_test + for_step :]
        # Under vmap the test has an entry for each item, and one that has ended keeps its values.
        while (going := test(*values[:for_test], *carry)[0]).any():
            moved = step(*values[for_test : for_test + for_step], *carry)
            carry = [
                np.where(going.reshape(going.shape + (1,) * (new.ndim - going.ndim)), new, old)
                for new, old in zip(moved, carry, strict=True)
            ]
        return carry

    return loop
