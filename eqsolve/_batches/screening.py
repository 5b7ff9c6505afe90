"""A model's `Screen`s, bound to a batch's template and applied to each of its roots."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._batches.encoding import Encoder
from eqsolve._data.reads import Derived, Read
from eqsolve._data.sources import Sources
from eqsolve._data.variants import OwnRows
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.parameters import View
from eqsolve._equations.plan import Kind
from eqsolve._equations.program import Program
from eqsolve._errors import unknown
from eqsolve._inference.sandwich import sandwich
from eqsolve._jax.elimination import invert
from eqsolve._results.screens import Screen
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._solve.root import TracedRoot
from eqsolve._types import Arrays


class Screening:
    """`sources` has the problem's derived columns, and then the screens' own."""

    def __init__(self, screens: Sequence[Screen], problem: Problem) -> None:
        plan, structure = problem.plan, problem.plan.structure
        new = list(
            dict.fromkeys(
                each for screen in screens for each in screen.columns.values() if each not in plan.derived
            )
        )
        position = {each: at for at, each in enumerate([*plan.derived, *new])}
        self.sources = Sources(problem.data, (*plan.derived, *map(OwnRows, new)), sampling=problem.sampling)
        self._strong = [
            (_view_of(labels, problem), least)
            for screen in screens
            for labels, least in screen.strong
            if labels
        ]
        self._functions: list[tuple[Compiler, float]] = []
        last = structure.blocks[-1]
        for screen in screens:
            if screen.function:
                aliases = {
                    **last.aliases,
                    **{name: Derived(position[each]) for name, each in screen.columns.items()},
                }
                block = replace(
                    last,
                    function=screen.function,
                    kind=Kind.VALUES,
                    own=(plan.original or structure).natural,
                    aliases=aliases,
                    start=None,
                    piloted_by=(),
                    multipliers=(),
                )
                self._functions.append(
                    (Compiler(replace(structure, blocks=(block,)), self.sources), screen.limit)
                )
        self.reads: list[Read] = [read for compiler, _ in self._functions for read in compiler.reads]

    def _program(self, compiler: Compiler, encoder: Encoder, rows: int) -> Program:
        return compiler.program(encoder.table(compiler.reads, rows))

    def key(self, encoder: Encoder, rows: int, size: int) -> Hashable:
        """Equal for screens that compute the same."""
        programs = [(self._program(compiler, encoder, rows), limit) for compiler, limit in self._functions]
        return *programs, *((view.digest(size), least) for view, least in self._strong)

    def passes(self, encoder: Encoder, arrays: Arrays, root: TracedRoot) -> jax.Array:
        """`arrays` has one for each of the encoder's reads."""
        holds, counts = [jnp.array(True)], jnp.asarray(root.sampling.counts)
        for view, least in self._strong:
            values, slopes = root.evaluate(view)
            statistic = values @ invert(slopes @ sandwich(root, FitOptions()) @ slopes.T) @ values
            holds.append(statistic >= least * len(values))
        for compiler, limit in self._functions:
            program, own = (
                self._program(compiler, encoder, len(counts)),
                encoder.chosen(arrays, compiler.reads),
            )
            totals, slopes, scores = program.linearise_values(root.theta, own, counts)
            influence = scores - totals / counts.sum() + root.scores @ (slopes @ root.bread).T
            sums, units = root.sampling.unit_sums(influence)
            # A total that the estimator's own equations make 0 has only rounding for its error.
            rounding = 1e-6 * counts @ jnp.abs(scores)
            holds.append((jnp.abs(totals) <= limit * jnp.sqrt(units @ sums**2) + rounding).all())
            holds.append(~program.residual(root.theta, own, counts).violations.any())
        return jnp.array(holds).all()


def _view_of(labels: Sequence[str], problem: Problem) -> View:
    structure = problem.plan.structure
    for view in structure.reported, structure.natural:
        if set(labels) <= set(view.labels):
            return view.keep(list(map(view.labels.index, labels)))
    raise unknown("parameter of a screen", np.setdiff1d(labels, view.labels)[0], view.labels)
