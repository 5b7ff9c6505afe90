"""Parameters that come as a pytree: nested dicts, lists, named tuples or any class registered with JAX."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

# The name of the parameters when `init` is not a dict.
UNNAMED = "theta"


class Tree(NamedTuple):
    """The pytree that a function reads as `theta[name]`."""

    name: str
    structure: Any


class Leaf(NamedTuple):
    """One array, and the tree that it is part of, if any. A `path` is such as `layers[0].bias`."""

    path: str
    value: Any
    tree: Tree | None


def _is_array(value: object) -> bool:
    """Whether it is a plain list or tuple of numbers, or of such arrays of one shape."""
    if not isinstance(value, list | tuple) or hasattr(value, "_fields"):
        return False
    shapes = {_shape(each) for each in value}
    return None not in shapes and len(shapes) <= 1


def _shape(value: Any) -> tuple[int, ...] | None:
    if _is_array(value):
        return (len(value), *(_shape(value[0]) or () if value else ()))
    return np.shape(value) if np.isscalar(value) or hasattr(value, "shape") else None


def leaves_of(named: Mapping[Any, Any]) -> list[Leaf]:
    """The arrays of a dict of pytrees. Its own entries keep their order, and each tree has JAX's."""
    leaves = []
    for name, value in named.items():
        found, structure = jax.tree.flatten_with_path(value, is_leaf=_is_array)
        if value is None or (len(found) == 1 and not found[0][0]):
            leaves.append(Leaf(str(name), value, None))
            continue
        for keys, leaf in found:
            path = f"{name}{''.join(map(_step, keys))}".removeprefix(f"{UNNAMED}.")
            leaves.append(Leaf(path, leaf, Tree(str(name), structure)))
    return leaves


def _step(key: Any) -> str:
    step = getattr(key, "name", getattr(key, "key", getattr(key, "idx", key)))
    return f".{step}" if isinstance(step, str) else f"[{step}]"


def regrouped(leaves: list[Leaf]) -> dict[str, Any]:
    """The dict that `leaves_of` took apart. The leaves of a tree that is not whole keep their paths."""
    named = {}
    for path, value, tree in leaves:
        own = [each.value for each in leaves if each.tree == tree] if tree else []
        if tree and len(own) == tree.structure.num_leaves:
            named[tree.name] = jax.tree.unflatten(tree.structure, own)
        else:
            named[path] = value
    return named
