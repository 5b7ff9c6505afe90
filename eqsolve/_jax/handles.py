"""Lets users put `jax.jit` on a function of a subject, whose `row` and `sample` are not arrays."""

from __future__ import annotations

import weakref
from functools import partial
from typing import Any, TypeVar

import jax

_Class = TypeVar("_Class", bound=type)


def unjitted(function: Any) -> Any:
    """The function inside a `jax.jit`, which adds nothing where the engine compiles everything."""
    if isinstance(function, partial) and (inner := unjitted(function.func)) is not function.func:
        return partial(inner, *function.args, **function.keywords)
    return unjitted(function.__wrapped__) if isinstance(function, jax.stages.Wrapped) else function  # type: ignore[attr-defined]


def passes_through_jit(kind: _Class) -> _Class:
    """Make a class a pytree with no arrays, so that its objects can be given to a jitted helper.

    JAX's cache of traces then has only a weak reference, which keeps no data alive and equals no later one.
    """
    jax.tree_util.register_pytree_node(kind, lambda each: ((), weakref.ref(each)), lambda weak, _: weak())
    return kind
