"""What the rest of this folder needs to know about a jaxpr and where its equations came from."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TypeAlias

import jax
from jax.extend import core

Atom: TypeAlias = core.Var | core.Literal


_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_ENGINE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


def nested(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    yield equation
    for jaxpr in core.jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from nested(inner)


def kind_of(variable: Atom) -> str:
    return getattr(getattr(variable.aval, "dtype", None), "kind", "O")


def has_own_derivative(equation: core.JaxprEqn) -> bool:
    """Whether the user supplied this step's derivative."""
    return equation.primitive.name == "custom_jvp_call" and is_users(equation.params["call_jaxpr"].jaxpr)


def is_users(jaxpr: core.Jaxpr) -> bool:
    """Whether this was traced from a function that is neither JAX's nor the engine's."""
    place = (jaxpr.debug_info.func_src_info or "").partition(" at ")[2]
    return not place.startswith((_JAX_FOLDER, _ENGINE_FOLDER))


def library_function(equation: core.JaxprEqn) -> str | None:
    """The name of the JAX or engine function that `equation` calls, if it is a call of one."""
    called = equation.params.get(
        {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(equation.primitive.name, "")
    )
    if called is None or is_users(called.jaxpr):
        return None
    return called.jaxpr.debug_info.func_src_info.partition(" at ")[0]


def made_within(equation: core.JaxprEqn, names: Collection[str]) -> bool:
    """Whether one of JAX's functions of these names was running when `equation` was traced."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any(frame.function_name in names and frame.file_name.startswith(_JAX_FOLDER) for frame in frames)


def piece(
    jaxpr: core.Jaxpr, inputs: Sequence[core.Var], equations: Sequence[core.JaxprEqn], outputs: Sequence[Atom]
) -> Callable[..., list[jax.Array]]:
    """Some of the equations, as a function."""
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    part = core.Jaxpr([], list(inputs), list(outputs), list(equations), jaxpr.effects, unnamed)
    return core.jaxpr_as_fun(core.ClosedJaxpr(part, []))
