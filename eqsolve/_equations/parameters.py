"""Parameters: their names, labels and constraints, and their place in the flat vector that is solved for."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._equations.terms import labels_of
from eqsolve._equations.trees import UNNAMED, Leaf, Tree, leaves_of, regrouped
from eqsolve._errors import DataError, listing, unknown
from eqsolve._jax.recording import Recording
from eqsolve._types import Array, ArrayT

Start: TypeAlias = ArrayLike | pd.Series | pd.DataFrame


@dataclass(frozen=True)
class Constrained:
    """A starting value with a constraint; see `positive`, `unit_interval` and `ordered`."""

    start: Start
    constraint: str


# A `Start` or a `Constrained`, or any pytree of those.
Init: TypeAlias = Any


def positive(start: Start) -> Constrained:
    """For `init`: a parameter that stays above 0. It is solved on the log scale, and reported on its own.

    Args:
        start: Its starting value, or several.

    Returns:
        That value, marked with the constraint.

    Raises:
        DataError: When the estimator is fitted, if `start` is not above 0.

    >>> import eqsolve as eq
    >>> rate = eq.Equations(lambda theta, row: row["time"] - 1 / theta, eq.positive(1.0))
    >>> rate.fit({"time": [1.0, 3.0]}).params.round(6).tolist()
    [0.5]
    """
    return Constrained(start, "positive")


def unit_interval(start: Start) -> Constrained:
    """For `init`: a parameter that stays between 0 and 1. It is solved on the logit scale, and reported on
    its own.

    Args:
        start: Its starting value, or several.

    Returns:
        That value, marked with the constraint.

    Raises:
        DataError: When the estimator is fitted, if `start` is not between 0 and 1.

    >>> import eqsolve as eq
    >>> share = eq.Equations(lambda theta, row: row["relapse"] - theta, eq.unit_interval(0.5))
    >>> share.fit(eq.datasets.wilms()).params.round(3).tolist()
    [0.142]
    """
    return Constrained(start, "between 0 and 1")


def ordered(start: Start) -> Constrained:
    """For `init`: a vector of parameters that stays strictly increasing, as cut-points must.

    Args:
        start: Their starting values, in increasing order.

    Returns:
        Those values, marked with the constraint.

    Raises:
        DataError: When the estimator is fitted, if `start` does not increase.

    >>> import jax.numpy as jnp
    >>> import eqsolve as eq
    >>> def shares_below(theta, row):
    ...     return (row["stage"] <= jnp.array([1, 2])) - theta
    >>> eq.Equations(shares_below, eq.ordered([0.1, 0.2])).fit(eq.datasets.wilms()).params.round(2).tolist()
    [0.39, 0.65]
    """
    return Constrained(start, "increasing")


def to_natural(free: Array, constraint: str | None) -> Array:
    if constraint == "positive":
        return jnp.exp(free)
    if constraint == "between 0 and 1":
        return jax.nn.sigmoid(free)
    if constraint == "increasing":
        return jnp.cumsum(jnp.concatenate([free[:1], jnp.exp(free[1:])]))
    return free


def to_free(natural: ArrayT, constraint: str | None, xp: ModuleType = np) -> ArrayT:
    with np.errstate(all="ignore"):
        if constraint == "positive":
            return xp.log(natural)
        if constraint == "between 0 and 1":
            return xp.log(natural) - xp.log1p(-natural)
        if constraint == "increasing":
            return xp.concatenate([natural[:1], xp.log(xp.diff(natural))])
    return natural


@jax.tree_util.register_pytree_node_class
class Theta(dict[str, Any]):
    """The parameters that a per-subject function receives, when `init` is a dict.

    Each has the form that it has in `init`: an array, or a pytree of arrays. A single number can also be had
    by its label, such as `theta["beta[0]"]`.
    """

    _hidden: Sequence[str] = ()
    # Where the arrays are in the vector, if they make up all of it.
    _entries: tuple[Entry, ...] = ()

    def __init__(self, named: Mapping[str, Any], vector: jax.Array, labels: Sequence[str]) -> None:
        super().__init__(named)
        self._given_vector, self._labels = vector, labels

    @property
    def _vector(self) -> jax.Array:
        if self._given_vector is not None:
            return self._given_vector
        arrays = {leaf.path: leaf.value for leaf in leaves_of(self)}
        return jnp.concatenate([jnp.ravel(arrays[entry.name]) for entry in self._entries])

    def __missing__(self, label: str) -> jax.Array:
        if label not in self._labels:
            if label in self._hidden:
                raise DataError(
                    f"The weights of weighted_by cannot depend on {label!r}, a parameter of the same "
                    "estimator. Estimate what they need in an earlier part of eq.stack, or write the "
                    "estimator as one eq.Equations."
                )
            raise unknown("parameter", label, dict.fromkeys([*self, *self._labels]))
        return self._vector[self._labels.index(label)]

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Each number is in one leaf, so that a penalty on all the leaves counts it once."""
        vector = None if self._entries else self._vector
        return (list(self.values()), vector), (tuple(self), tuple(self._labels), self._entries)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], leaves: tuple[Any, ...]) -> Theta:
        """JAX calls this to rebuild a `Theta` from its leaves."""
        theta = cls(dict(zip(names[0], leaves[0], strict=True)), leaves[1], names[1])
        theta._entries = names[2]
        return theta


@dataclass(frozen=True)
class Entry:
    """One named parameter array, and where it starts in the flat vector."""

    name: str
    shape: tuple[int, ...]
    offset: int
    constraint: str | None = None
    tree: Tree | None = None

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + math.prod(self.shape))


def leaves_in(entries: Sequence[Entry], vector: jax.Array) -> list[Leaf]:
    return [Leaf(entry.name, vector[entry.span].reshape(entry.shape), entry.tree) for entry in entries]


def bounds_of(entry: Entry) -> dict[int, tuple[float, ...]]:
    """By position, the free-scale values that are as good as its bounds, though logarithms stay finite."""
    positions = range(entry.span.start + (entry.constraint == "increasing"), entry.span.stop)
    ends = (-100.0, 36.0) if entry.constraint == "between 0 and 1" else (-100.0,)
    return dict.fromkeys(positions, ends) if entry.constraint else {}


@dataclass(frozen=True)
class View:
    """Labelled, named values as a function of the flat vector that is solved for.

    `positions` is set when the values are just entries of that vector, so that no derivative is needed.
    `bare` marks a single unnamed array or pytree, which functions receive as it is rather than in a dict. A
    function that `may_jump` holds an operation that can be discontinuous.
    """

    function: Callable[[jax.Array], jax.Array]
    labels: tuple[str, ...]
    entries: tuple[Entry, ...]
    positions: tuple[int, ...] | None = None
    bare: bool = False
    may_jump: bool = False

    def digest(self, size: int) -> Hashable:
        """Equal for views that compute the same from a vector of `size`."""
        if self.positions is not None:
            return self.positions
        if "_digest" not in vars(self):
            vars(self)["_digest"] = Recording(self.function, jax.ShapeDtypeStruct((size,), float)).digest
        return vars(self)["_digest"]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_digest"}

    def named(self, flat: jax.Array) -> Theta:
        vector = self.function(flat)
        theta = Theta(regrouped(leaves_in(self.entries, vector)), vector, self.labels)
        if sum(math.prod(entry.shape) for entry in self.entries) == len(self.labels):
            theta._entries = self.entries
        return theta

    def theta(self, flat: jax.Array) -> Any:
        """The values as the user's function expects them."""
        return next(iter(self.named(flat).values())) if self.bare else self.named(flat)

    def select(self, names: Sequence[str]) -> View:
        """Only the named entries or trees, in that order."""
        kept: list[int] = []
        entries = []
        for name in names:
            if not (
                found := [each for each in self.entries if name in (each.name, each.tree and each.tree.name)]
            ):
                raise unknown("parameter", name, [each.name for each in self.entries])
            for entry in found:
                entries.append(
                    replace(entry, offset=len(kept), tree=None if name == entry.name else entry.tree)
                )
                kept += range(len(self.labels))[entry.span]
        return replace(self.keep(kept), entries=tuple(entries))

    def keep(self, kept: Sequence[int]) -> View:
        """Only the values at these positions, known by their labels."""
        function, index = self.function, np.array(kept, dtype=int)
        positions = None if self.positions is None else tuple(self.positions[i] for i in kept)
        labels = tuple(self.labels[i] for i in kept)
        return View(lambda flat: function(flat)[index], labels, (), positions, may_jump=self.may_jump)

    def shifted(self, offset: int, size: int) -> View:
        """The same values when this estimator's parameters sit at `offset` in a longer vector."""
        function = self.function
        positions = None if self.positions is None else tuple(offset + i for i in self.positions)
        return replace(
            self, function=lambda flat: function(flat[offset : offset + size]), positions=positions
        )

    def under(self, name: str) -> View:
        """As one vector called `name`, with labels such as `name[age]`."""
        if self.bare and self.entries[0].shape == () and not self.entries[0].tree:
            entry = Entry(name, (), 0, self.entries[0].constraint)
            return replace(self, labels=(name,), entries=(entry,), bare=False)
        is_array = self.bare and not self.entries[0].tree
        own = [label[6:-1] if is_array and label.startswith("theta[") else label for label in self.labels]
        inner = [Entry(f"{name}.{e.name}", e.shape, e.offset, e.constraint) for e in self.entries]
        labels = tuple(f"{name}[{label}]" for label in own)
        return replace(self, labels=labels, entries=(Entry(name, (len(labels),), 0), *inner), bare=False)

    def through(self, matrix: np.ndarray) -> View:
        """The same values, when the vector that they read is `matrix` times the one that is solved for."""
        function = self.function
        return replace(self, function=lambda flat: function(matrix @ flat), positions=None)


def join(views: Sequence[View]) -> View:
    """The views side by side. A label already taken gets its parameter's name in front."""
    entries: list[Entry] = []
    labels: list[str] = []
    for view in views:
        taken = {entry.name for entry in entries}
        if repeated := [entry.name for entry in view.entries if entry.name in taken]:
            raise DataError(
                f"More than one stacked estimator has a parameter named {listing(repeated)}. Rename it, or "
                "name the parts, as in eq.stack(first=..., second=...)."
            )
        entries += [replace(entry, offset=entry.offset + len(labels)) for entry in view.entries]
        labels += view.labels
    functions = tuple(view.function for view in views)
    direct = [view.positions for view in views if view.positions is not None]
    return View(
        lambda flat: jnp.concatenate([function(flat) for function in functions]),
        _distinct(labels, entries),
        tuple(entries),
        sum(direct, ()) if len(direct) == len(views) else None,
        may_jump=any(view.may_jump for view in views),
    )


def _distinct(labels: Sequence[str], entries: Sequence[Entry]) -> tuple[str, ...]:
    """Entries whose labels clash with earlier ones are relabelled `name[label]`."""
    result = list(labels)
    for entry in entries:
        if set(result[entry.span]) & set(result[: entry.offset]):
            result[entry.span] = [f"{entry.name}[{label}]" for label in result[entry.span]]
    if repeated := [label for label, count in Counter(result).items() if count > 1]:
        raise DataError(
            f"The parameter label {listing(repeated)} is used twice. Give each its own label in init."
        )
    return tuple(result)


class Layout(NamedTuple):
    """The natural-scale view that `init` describes, and its starting values on the free scale."""

    view: View
    start: np.ndarray


def layout_of(init: Init) -> Layout:
    bare = not isinstance(init, Mapping)
    entries, starts = [], [np.zeros(0)]
    labels: list[str] = []
    for name, value, tree in leaves_of({UNNAMED: init} if bare else init):
        constraint = None
        if isinstance(value, Constrained):
            constraint, value = value.constraint, value.start
        try:
            start = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise DataError(
                f"init for {name!r} must be a number, an array or a Series, not {value!r}."
            ) from None
        starts.append(to_free(start.ravel(), constraint))
        if not np.isfinite(starts[-1]).all():
            raise DataError(f"init for {name!r} must be {constraint or 'finite'}, but it is {value!r}.")
        entries.append(Entry(name, start.shape, len(labels), constraint, tree))
        if isinstance(value, pd.Series):
            labels += map(str, value.index)
        elif isinstance(value, pd.DataFrame):
            labels += [f"{name}[{row}, {column}]" for row in value.index for column in value.columns]
        else:
            labels += [f"{name}{list(at) if at else ''}" for at in np.ndindex(start.shape)]
    if not labels:
        raise DataError("init holds no parameters. Give a starting value for each, as in init={'mean': 0.0}.")
    frozen = tuple(entries)
    plain = not any(entry.constraint for entry in frozen)

    def natural(flat: jax.Array) -> jax.Array:
        return flat if plain else jnp.concatenate([to_natural(flat[e.span], e.constraint) for e in frozen])

    positions = tuple(range(len(labels))) if plain else None
    return Layout(View(natural, _distinct(labels, frozen), frozen, positions, bare), np.concatenate(starts))


def positions_of(view: View, key: str) -> list[int]:
    """The positions in a view of a label, a name or a formula's term."""
    by_name = {entry.name: entry for entry in view.entries}
    if key in by_name and key not in view.labels:
        return list(range(len(view.labels))[by_name[key].span])
    return [view.labels.index(label) for label in labels_of(key, view.labels)]


def free_values(view: View, values: Mapping[str, Any], xp: ModuleType = np) -> dict[int, Any]:
    """Free-scale values by position, from natural-scale values by label, name or formula term.

    With `jax.numpy` for `xp` the values may be traced, and one that its constraint refuses is NaN.
    """
    natural: dict[int, Any] = {}
    for key, value, _ in leaves_of(values):
        positions, given = positions_of(view, key), xp.asarray(value, dtype=float).ravel()
        if given.size not in (1, len(positions)) or (xp is np and not np.isfinite(given).all()):
            raise DataError(f"{key!r} needs {len(positions)} finite value(s), not {value!r}.")
        natural |= zip(positions, xp.broadcast_to(given, len(positions)), strict=True)
    free = dict(sorted(natural.items()))
    for entry in (each for each in view.entries if each.constraint):
        span = range(entry.span.start, entry.span.stop)
        found = to_free(xp.asarray([natural.get(at, np.nan) for at in span]), entry.constraint, xp)
        own = {at: found[at - entry.offset] for at in span if at in natural}
        if xp is np and not np.isfinite(list(own.values())).all():
            message = f"{entry.name!r} must be {entry.constraint}, so it cannot take those values."
            if entry.constraint == "increasing":
                message += " An increasing vector can be held from its first entry onwards."
            raise DataError(message)
        free |= own
    return free
