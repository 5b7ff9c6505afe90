"""A plain fit's problem as a pure function of some of its columns, its counts and its held values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._batches.compiled_fit import Density
from eqsolve._batches.device_coding import Constants, DeviceCoding, Example, device_coding, variables_of
from eqsolve._batches.encoding import Encoder
from eqsolve._data.reads import SUBJECTS, variant
from eqsolve._data.sampling import Sampling, counting_rule
from eqsolve._data.sources import Sources
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.program import Program
from eqsolve._errors import DataError, listing
from eqsolve._inference.likelihood import TracedLikelihood
from eqsolve._solve.implicit import implicit_root
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._solve.root import TracedRoot
from eqsolve._solve.system import TracedSystem


class PureFit:
    """It has the rows in use of `problem`, in which the columns `replaced` vary and have these types.

    If that is None, it takes every column, with any number of rows. `starts` are as for `implicit_root`.
    """

    def __init__(
        self,
        problem: Problem,
        options: FitOptions,
        starts: np.ndarray,
        replaced: Mapping[str, np.dtype] | None,
    ) -> None:
        problem = _with_floats(
            problem, [name for name, dtype in (replaced or {}).items() if dtype.kind == "f"]
        )
        self._plan, self._tuning, self._options, self._starts = problem.plan, problem.tuning, options, starts
        self._compiler, self._reads = problem.compiler, problem.compiler.reads
        self._density = Density(problem, options) if options.cov_type == "model" else None
        reads = tuple(dict.fromkeys([*self._reads, *(self._density.reads if self._density else ())]))
        self._encoder = Encoder.learn(problem, FitOptions(), reads, ())
        self._coding = DeviceCoding(self._encoder, Constants([None] * len(self._encoder.sources), {}), {})
        if replaced is not None:
            self._coding = self._coded(problem, list(replaced))
            self._program(len(problem.data))
        self.constants = self._coding.constants

    def _program(self, rows: int) -> Program:
        return self._compiler.program(self._encoder.table(self._reads, rows))

    def _coded(self, problem: Problem, names: list[str]) -> DeviceCoding:
        encoder, data = self._encoder, problem.data
        expected = encoder.on_host(data, [replace(problem, kept=np.ones(len(data), bool))])
        pairs = zip(variables_of(encoder), expected, strict=True)
        known = [None if set(variables) & set(names) else values for variables, values in pairs]
        if all(each is not None for each in known):
            return DeviceCoding(encoder, Constants(known, {}), {})
        varying = {name: np.asarray(problem.sources.numbers(name), float) for name in names}
        learnt = {name for column in problem.plan.derived if column.stateful for name in column.variables}
        is_frozen = problem.compiler.holds_statistics and learnt & set(names)
        example = Example(data, varying, np.arange(len(data)), expected)
        if is_frozen or not (coding := device_coding(encoder, self._program(len(data)), example, known)):
            raise DataError(
                f"A term or column that is computed from {listing(list(map(repr, names)))} cannot follow new "
                "values in JAX. Arithmetic, NumPy's functions, C(), scale(), poly() and bs() can. Otherwise "
                "store the term as a column, and replace that."
            )
        return coding

    def __call__(
        self,
        columns: Mapping[str, jax.Array],
        constants: Constants,
        sampling: Sampling,
        held: Mapping[int, Any],
    ) -> tuple[TracedRoot, TracedLikelihood | None]:
        """The root, and what `inferred` needs for a model-based variance."""
        encoder, rows = self._encoder, len(sampling.counts)
        sources = self._coding.sources(columns, constants, rows)
        data = encoder.encode(sources, jnp.array(rows), jnp.array(0), rows)
        arrays = [
            counting_rule(sampling.weights, jnp) if read == SUBJECTS else each
            for read, each in zip(encoder.reads, data.arrays, strict=True)
        ]
        weights = sampling.counts * sampling.weights
        own = (*encoder.chosen(arrays, self._reads), *self._tuning.arrays)
        system = TracedSystem(self._program(rows), own, weights, weights * sampling.weights)
        theta, succeeded, system = implicit_root(
            system, self._plan, self._starts, held, self._options.max_steps
        )
        root = TracedRoot(self._plan, system, sampling, self._options, theta, None)
        root.require(succeeded & ~data.irregular)
        return root, self._density.traced(encoder, arrays, sampling.counts) if self._density else None


def _with_floats(problem: Problem, names: list[str]) -> Problem:
    """A function that read whole numbers reads floats now, which have derivatives. An index cannot."""
    read = {variant(each.sources[0]).base for each in problem.compiler.reads if each.kind == "value"}
    for name in (each for each in names if each in read and problem.sources.numbers(each).dtype.kind == "i"):
        data = problem.data.with_columns({name: problem.sources.numbers(name).astype(float)})
        sources = Sources(data, problem.plan.derived, sampling=problem.sampling, unit=problem.sources.unit)
        try:
            problem = replace(problem, sources=sources, compiler=Compiler(problem.plan.structure, sources))
        except (TypeError, IndexError):
            continue
    return problem
