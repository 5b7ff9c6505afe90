"""JAX's primitives in NumPy, with XLA's conventions where the two differ.

A rule takes a primitive's parameters and gives a function of its operands. One that meets a case it does not
cover raises `NotImplementedError`, and the program is then compiled instead.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any, TypeAlias

import jax
import numpy as np

Params: TypeAlias = Mapping[str, Any]
Operation: TypeAlias = Callable[..., Any]
Rule: TypeAlias = Callable[[Params], Operation]

_MODES = jax.lax.GatherScatterMode


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype.kind == "f":
        return a / b
    return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _remainder(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.fmod(a, b) if a.dtype.kind == "f" else np.where(b == 0, a, np.fmod(a, b))


def _in_total_order(a: np.ndarray) -> np.ndarray:
    """Numbers that sort as `a` does when −0 comes before 0, and NaN at either end."""
    if a.dtype.kind != "f":
        return a
    bits = np.asarray(a).view(f"i{a.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    chosen = np.clip(which, 0, len(cases) - 1) + np.zeros(np.shape(cases[0]), int)
    return np.take_along_axis(np.stack(cases), chosen[None], 0)[0]


_PLAIN: dict[str, Operation] = {
    **{
        name: getattr(np, name)
        for name in (
            *(
                "abs",
                "sign",
                "floor",
                "ceil",
                "sqrt",
                "cbrt",
                "square",
                "exp",
                "exp2",
                "expm1",
                "log",
                "log1p",
            ),
            *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh"),
            "atan2",
        )
    },
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": _remainder,
    "neg": np.negative,
    "pow": lambda a, b: np.power(a, b.astype(a.dtype)),
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "lt_to": lambda a, b: _in_total_order(a) < _in_total_order(b),
    "le_to": lambda a, b: _in_total_order(a) <= _in_total_order(b),
    "is_finite": np.isfinite,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "one_minus_square": lambda a: (1 + a) * (1 - a),
    "polynomial": lambda a, *terms: (
        functools.reduce(lambda total, term: total * a + term, terms[::-1]) + np.zeros_like(a)
    ),
    "clamp": lambda least, a, most: np.minimum(np.maximum(a, least), most),
    "select_n": _select,
    "stop_gradient": np.asarray,
    "copy": np.asarray,
}


def _special(name: str) -> Rule:
    return lambda params: getattr(import_module("scipy.special"), name)


def _digamma(params: Params) -> Operation:
    digamma = import_module("scipy.special").digamma
    return lambda a: np.where(a == 0, np.nan, digamma(a))


def _polygamma(params: Params) -> Operation:
    polygamma = import_module("scipy.special").polygamma

    def of_whole_order(order: np.ndarray, a: np.ndarray) -> np.ndarray:
        if (order % 1).any() or (order < 0).any() or (a <= 0).any():
            raise NotImplementedError
        return polygamma(order.astype(int), a).astype(a.dtype)

    return of_whole_order


def _integer_power(params: Params) -> Operation:
    exponent = params["y"]

    def power(a: np.ndarray) -> np.ndarray:
        if abs(exponent) > 4 or exponent == 0:
            return np.power(a, exponent)
        product = functools.reduce(np.multiply, [a] * abs(exponent))
        return product if exponent > 0 else 1 / product

    return power


def _convert(params: Params) -> Operation:
    dtype = np.dtype(params["new_dtype"])

    def convert(a: np.ndarray) -> np.ndarray:
        if dtype.kind not in "iu" or a.dtype.kind != "f":
            return a.astype(dtype, copy=False)
        # XLA saturates, and makes NaN 0.
        limits = np.iinfo(dtype.name)
        least, most = dtype.type(limits.min), dtype.type(limits.max)
        within = np.where((a > least) & (a < most), a, 0).astype(dtype)
        return np.where(a >= most, most, np.where(a <= least, least, within))

    return convert


def _bitcast(params: Params) -> Operation:
    dtype = np.dtype(params["new_dtype"])
    # Between types of different widths, XLA adds or removes an axis.
    return lambda a: (
        np.asarray(a).view(dtype)
        if a.itemsize == dtype.itemsize
        else np.ascontiguousarray(a)
        .view(dtype)
        .reshape((*a.shape, -1) if a.itemsize > dtype.itemsize else a.shape[:-1])
    )


def _broadcast(params: Params) -> Operation:
    shape, kept = tuple(params["shape"]), tuple(params["broadcast_dimensions"])
    if list(kept) != sorted(kept):
        raise NotImplementedError
    index = tuple(slice(None) if axis in kept else None for axis in range(len(shape)))
    return lambda a: view if (view := a[index]).shape == shape else np.broadcast_to(view, shape)


def _reshape(params: Params) -> Operation:
    shape, order = params["new_sizes"], params["dimensions"]
    return lambda a: (a if order is None else a.transpose(order)).reshape(shape)


def _slice(params: Params) -> Operation:
    starts = params["start_indices"]
    return operator.itemgetter(
        tuple(map(slice, starts, params["limit_indices"], params["strides"] or [1] * len(starts)))
    )


def _window(shape: Sequence[int], starts: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple[slice, ...]:
    firsts = (
        min(max(int(at), 0), whole - size) for at, whole, size in zip(starts, shape, sizes, strict=True)
    )
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update_slice(a: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = np.array(a)
    result[_window(a.shape, starts, update.shape)] = update
    return result


def _pad(params: Params) -> Operation:
    config = params["padding_config"]
    # A negative width crops.
    kept = tuple(slice(max(-low, 0), min(high, 0) or None) for low, high, _ in config)
    config = [(max(low, 0), max(high, 0), inner) for low, high, inner in config]

    def pad(a: np.ndarray, value: np.ndarray) -> np.ndarray:
        spans = [
            slice(low, low + size + max(size - 1, 0) * inner, inner + 1)
            for size, (low, _, inner) in zip(a.shape, config, strict=True)
        ]
        result = np.full(
            [span.stop + each[1] for span, each in zip(spans, config, strict=True)], value, a.dtype
        )
        result[tuple(spans)] = a
        return result[kept]

    return pad


def _iota(params: Params) -> Operation:
    shape, axis = params["shape"], params["dimension"]
    line = np.arange(shape[axis], dtype=params["dtype"]).reshape((-1,) + (1,) * (len(shape) - axis - 1))
    return lambda: np.broadcast_to(line, shape)


def _reduction(ufunc: np.ufunc) -> Rule:
    return lambda params: lambda a: ufunc.reduce(a, tuple(params["axes"]), a.dtype)


def _accumulation(ufunc: np.ufunc) -> Rule:
    def rule(params: Params) -> Operation:
        axis = params["axis"]
        turned = partial(np.flip, axis=axis if params["reverse"] else ())
        return lambda a: turned(ufunc.accumulate(turned(a), axis, a.dtype))

    return rule


def _position(function: Operation) -> Rule:
    return lambda params: lambda a: function(a, params["axes"][0]).astype(params["index_dtype"])


def _dot(params: Params) -> Operation:
    (summed_a, summed_b), (batch_a, batch_b) = params["dimension_numbers"]
    dtype = params["preferred_element_type"]

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        free_a = [axis for axis in range(a.ndim) if axis not in (*summed_a, *batch_a)]
        free_b = [axis for axis in range(b.ndim) if axis not in (*summed_b, *batch_b)]
        batch, rows, inner, columns = (
            [each.shape[axis] for axis in axes]
            for each, axes in ((a, batch_a), (a, free_a), (a, summed_a), (b, free_b))
        )
        left = a.transpose([*batch_a, *free_a, *summed_a]).reshape(*batch, math.prod(rows), math.prod(inner))
        right = b.transpose([*batch_b, *summed_b, *free_b]).reshape(
            *batch, left.shape[-1], math.prod(columns)
        )
        product = (np.multiply if left.shape[-1] == 1 else np.matmul)(left, right, dtype=dtype)
        return product.reshape((*batch, *rows, *columns))

    return dot


def _indexes(
    shape: Sequence[int],
    starts: np.ndarray,
    sizes: Sequence[int],
    indexed: Sequence[int],
    batching: Mapping[int, int],
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """An index of shape (windows..., `sizes`...) for the clipped windows, and which of them were in range."""
    windows, indexes = starts.shape[:-1], []
    inside = np.ones(windows, bool)

    def along(length: int, axis: int) -> np.ndarray:
        return np.arange(length).reshape(
            (1,) * axis + (length,) + (1,) * (len(windows) + len(shape) - axis - 1)
        )

    for axis, (whole, size) in enumerate(zip(shape, sizes, strict=True)):
        index = along(size, len(windows) + axis)
        if axis in batching:
            index = along(whole, batching[axis])
        elif axis in indexed:
            first = starts[..., indexed.index(axis)].astype(np.int64)
            inside = inside & (first >= 0) & (first <= whole - size)
            index = index + np.clip(first, 0, whole - size).reshape(windows + (1,) * len(shape))
        indexes.append(index)
    return tuple(np.broadcast_arrays(*indexes, np.empty(windows + (1,) * len(shape)))[:-1]), inside


def _gather(params: Params) -> Operation:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    batching = dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True))
    kept = [size for axis, size in enumerate(sizes) if axis not in (*numbers.collapsed_slice_dims, *batching)]

    def gather(a: np.ndarray, starts: np.ndarray) -> np.ndarray:
        index, inside = _indexes(a.shape, starts, sizes, numbers.start_index_map, batching)
        found = a[index].reshape((*inside.shape, *kept))
        if params["mode"] == _MODES.FILL_OR_DROP and not inside.all():
            found = np.where(inside.reshape(inside.shape + (1,) * len(kept)), found, params["fill_value"])
        return np.moveaxis(
            found.astype(a.dtype, copy=False), range(inside.ndim, found.ndim), numbers.offset_dims
        )

    return gather


def _scatter(combine: np.ufunc | None) -> Rule:
    def rule(params: Params) -> Operation:
        numbers = params["dimension_numbers"]
        batching = dict(
            zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
        )
        if combine is None and params["update_jaxpr"] is not None:
            raise NotImplementedError

        def scatter(a: np.ndarray, starts: np.ndarray, updates: np.ndarray) -> np.ndarray:
            updates = np.moveaxis(updates, numbers.update_window_dims, range(starts.ndim - 1, updates.ndim))
            lengths, single = (
                iter(updates.shape[starts.ndim - 1 :]),
                (*numbers.inserted_window_dims, *batching),
            )
            sizes = [1 if axis in single else next(lengths) for axis in range(a.ndim)]
            index, inside = _indexes(a.shape, starts, sizes, numbers.scatter_dims_to_operand_dims, batching)
            result, places = np.array(a, order="C"), np.ravel_multi_index(index, a.shape)
            updates = updates.reshape(places.shape)
            if params["mode"] != _MODES.CLIP and not inside.all():
                places, updates = places[inside], updates[inside]
            if combine is None:
                result.reshape(-1)[places] = updates
            else:
                combine.at(result.reshape(-1), places.ravel(), updates.ravel())
            return result

        return scatter

    return rule


def _always(operation: Operation) -> Rule:
    return lambda params: operation


RULES: dict[str, Rule] = {
    **{name: _always(operation) for name, operation in _PLAIN.items()},
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "lgamma": _special("gammaln"),
    "digamma": _digamma,
    "polygamma": _polygamma,
    "integer_pow": _integer_power,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda params: lambda a: a.squeeze(tuple(params["dimensions"])),
    "transpose": lambda params: lambda a: a.transpose(params["permutation"]),
    "rev": lambda params: lambda a: np.flip(a, params["dimensions"]),
    "concatenate": lambda params: lambda *parts: np.concatenate(parts, params["dimension"]),
    "stack": lambda params: lambda *parts: np.stack(parts, params["axis"]),
    "unstack": lambda params: lambda a: list(np.moveaxis(a, params["axis"], 0)),
    "split": lambda params: lambda a: np.split(a, np.cumsum(params["sizes"])[:-1], params["axis"]),
    "slice": _slice,
    "dynamic_slice": lambda params: lambda a, *starts: a[_window(a.shape, starts, params["slice_sizes"])],
    "dynamic_update_slice": _always(_update_slice),
    "pad": _pad,
    "iota": _iota,
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "cumsum": _accumulation(np.add),
    "cumprod": _accumulation(np.multiply),
    "cummax": _accumulation(np.maximum),
    "cummin": _accumulation(np.minimum),
    "argmax": _position(np.argmax),
    "argmin": _position(np.argmin),
    "dot_general": _dot,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-max": _scatter(np.maximum),
    "scatter-min": _scatter(np.minimum),
}


# The parameters that each primitive's rule follows, or that cannot change its result.
_PARAMETERS = {
    "integer_pow": "y",
    "polynomial": "unroll",
    "convert_element_type": "new_dtype weak_type",
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "reshape": "new_sizes dimensions",
    "transpose": "permutation",
    "concatenate": "dimension",
    "split": "sizes axis",
    "slice": "start_indices limit_indices strides",
    "dynamic_slice": "slice_sizes",
    "pad": "padding_config",
    "iota": "dtype shape dimension",
    "dot_general": "dimension_numbers preferred_element_type precision",
    "gather": "dimension_numbers slice_sizes mode fill_value unique_indices indices_are_sorted",
    "jit": "jaxpr name inline keep_unused donated_invars compiler_options_kvs ctx_mesh in_shardings "
    "out_shardings in_layouts out_layouts",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out linear _split_transpose",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    "cond": "branches",
    **dict.fromkeys(("remat2", "checkpoint"), "jaxpr prevent_cse differentiated policy"),
    **dict.fromkeys(("squeeze", "rev"), "dimensions"),
    **dict.fromkeys(("stack", "unstack"), "axis"),
    **dict.fromkeys(("argmax", "argmin"), "axes index_dtype"),
    **{name: "axes" for name in RULES if name.startswith("reduce_")},
    **{name: "axis reverse" for name in RULES if name.startswith("cum")},
    **{
        name: "dimension_numbers mode update_jaxpr update_consts unique_indices indices_are_sorted"
        for name in RULES
        if name.startswith("scatter")
    },
}


def _is_unsharded(value: object) -> bool:
    return isinstance(value, jax.sharding.NamedSharding) and value.mesh.empty


def require_known(name: str, params: Params) -> None:
    """Raise `NotImplementedError` unless each parameter is one that NumPy follows, or is not set."""
    known = (*_PARAMETERS.get(name, "").split(), "accuracy")
    # jax 0.10 notes a sharding over no devices where later releases have None.
    given = {key for key, value in params.items() if not (value is None or _is_unsharded(value))}
    if not given.issubset(known):
        raise NotImplementedError(name)
    if params.get("mode", _MODES.CLIP) not in (_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS):
        raise NotImplementedError(name)
