"""The user's functions of the parameters, for `report=` and `Fit.transform`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.parameters import View, layout_of
from eqsolve._equations.trees import leaves_of
from eqsolve._errors import DataError, changed_since_pickled, listing
from eqsolve._jax.dependence import Mark, dependence
from eqsolve._jax.errors import explained
from eqsolve._jax.recording import Recording
from eqsolve._jax.rewriting import without_stops
from eqsolve._jax.steps import has_steps

_MISMATCHES = (TypeError, ValueError, IndexError, AttributeError)


class Transform:
    """`function` of a view's values, traced once, so that it keeps its meaning whatever is edited later.

    It may return an array or a list, which is labelled `name`, or a dict of arrays.
    """

    _is_outdated = False

    def __init__(
        self, function: Callable[..., object], source: View, name: str, as_vector: bool = False
    ) -> None:
        source = replace(source, function=_same, positions=None)
        self._arguments = function, source, name, as_vector
        shapes: dict[str, tuple[int, ...]] = {}
        is_bare = True

        def values(vector: jax.Array) -> jax.Array:
            nonlocal is_bare
            result = function(vector if as_vector else source.theta(vector))
            is_bare = not isinstance(result, Mapping)
            named = result if isinstance(result, Mapping) else {name: result}
            parts = {path: jnp.asarray(part, float) for path, part, _ in leaves_of(named)}
            is_bare &= list(parts) == [name]
            shapes.update({key: part.shape for key, part in parts.items()})
            return jnp.concatenate([part.ravel() for part in parts.values()])

        with explained():
            self.recording = Recording(values, jax.ShapeDtypeStruct((len(source.labels),), float))
        self.digest = self.recording.digest
        closed = self.recording.closed = without_stops(self.recording.closed)
        may_jump = has_steps(closed) or Mark.JUMP in dependence(closed, [Mark.THETA]).results[0]
        layout = layout_of({key: np.zeros(shape) for key, shape in shapes.items()}).view
        elementwise = (
            (as_vector or source.bare) and is_bare and layout.entries[0].shape == (len(source.labels),)
        )
        labels = source.labels if elementwise and name == "value" else layout.labels
        self._layout = View(_same, labels, layout.entries, bare=is_bare, may_jump=may_jump)

    @classmethod
    def of_either_form(cls, function: Callable[..., object], source: View, name: str) -> Transform:
        """For a function that may expect either named parameters or one vector."""
        try:
            return cls(function, source, name)
        except _MISMATCHES as error:
            try:
                return cls(function, replace(source, bare=False), name, not source.bare)
            except _MISMATCHES as second:
                explains_more = isinstance(second, DataError) and not isinstance(error, DataError)
                raise (second if explains_more else error) from None

    def __reduce__(self) -> tuple[type[Transform], tuple[object, ...], str]:
        return Transform, self._arguments, "" if self._is_outdated else self.recording.portable_digest

    def __setstate__(self, digest: str) -> None:
        self._is_outdated = digest != self.recording.portable_digest

    def _of(self, vector: jax.Array) -> jax.Array:
        if self._is_outdated:
            raise changed_since_pickled()
        return self.recording(vector)

    def __call__(self, source: View) -> View:
        if source.labels != self._arguments[1].labels:
            raise DataError(
                f"The parameters are now {listing(source.labels)}, which the transform was not written for. "
                "Refit before transforming."
            )
        inner = source.function
        may_jump = source.may_jump or self._layout.may_jump
        return replace(self._layout, function=lambda flat: self._of(inner(flat)), may_jump=may_jump)


def _same(vector: jax.Array) -> jax.Array:
    return vector
