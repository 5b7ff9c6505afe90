"""JAX's errors in tracing and differentiating, restated with the user's line and the remedy."""

import linecache
import os
import re
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from eqsolve._errors import DataError, EqsolveError

_LIBRARIES = tuple(
    str(folder) + os.sep
    for folder in (
        Path(__file__).parent.parent,
        Path(jax.__file__).parent.parent,
        sysconfig.get_path("stdlib"),
    )
)
_NO_DERIVATIVE = re.compile(
    r"do(es)? not support (JVP|transpose)|(Differentiation|Transpose) rule|gradient with respect to|"
    r"forward-mode autodiff|derivatives? .*not (implemented|supported)|vmap_method|custom_lin",
    re.IGNORECASE,
)
ROOT_REMEDY = (
    "Make the root a parameter with its own equation, or, if each subject has its own, take a fixed number "
    "of Newton steps in a `for` loop, or wrap the search in jax.lax.custom_root."
)
FOREIGN_TRACER = (
    "The function uses a value that JAX traced elsewhere. If the fit is under jax.jit, jax.vmap or jax.grad, "
    "use estimator.solver, and give it the value as a column or with fixed=. If row.require, row.warn_unless "
    "or a risk set with late entry is inside a jitted helper or a JAX loop, use it in the function itself."
)


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        line = _users_line(error)
        if line and _is_a_loop_test(line):
            fault = (
                f"has a Python loop that runs until a parameter or data value passes a test. {ROOT_REMEDY}"
            )
        else:
            fault = (
                "uses a Python `if`, `and`, `or`, `min` or `max` on a parameter or data value. Use "
                "jnp.where(condition, a, b), `&`, `|`, jnp.minimum or jnp.maximum."
            )
        raise _at_users_line(error, fault) from None
    except jax.errors.UnexpectedTracerError:
        raise DataError(FOREIGN_TRACER) from None
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise _at_users_line(error, "indexes with a boolean mask. Use jnp.where(mask, values, 0).") from None
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        fault = (
            "passes a parameter or data value to NumPy, SciPy or math. Use jax.numpy and jax.scipy instead "
            "(jnp.exp for np.exp), and jnp.asarray(table)[index] to look a value up."
        )
        if any("optimize" in frame.filename for frame in traceback.extract_tb(error.__traceback__)):
            fault = f"calls one of SciPy's solvers, which JAX cannot follow. {ROOT_REMEDY}"
        raise _at_users_line(error, fault) from None


@contextmanager
def tracers_refused() -> Iterator[None]:
    """For work on the host, which can be called under `jit` but cannot be given traced values."""
    try:
        with jax.core.eval_context():
            yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        raise DataError(
            "A fit cannot take a value that JAX is tracing, as under jax.jit, jax.vmap or jax.grad. Make "
            "solve = estimator.solver(data) beforehand, and give the traced values to solve as columns, "
            "weights= or fixed=."
        ) from None


@contextmanager
def derivatives_explained() -> Iterator[None]:
    try:
        yield
    except (NotImplementedError, TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        if "Reverse-mode differentiation does not work for lax.while_loop" in reason:
            raise DataError(
                "The function has a lax.while_loop, or a fori_loop whose length varies, which JAX cannot "
                f"differentiate here. {ROOT_REMEDY}"
            ) from error
        if isinstance(error, EqsolveError) or not _NO_DERIVATIVE.search(reason):
            raise
        raise DataError(
            f"JAX cannot differentiate the function in its parameters: {reason}. Write that step with "
            "jax.numpy or jax.scipy functions that have derivatives, or give it one with jax.custom_jvp (not "
            'custom_vjp). A callback also needs vmap_method="sequential". If the step involves no parameter, '
            "compute it beforehand as a column."
        ) from error


def _users_line(error: Exception) -> traceback.FrameSummary | None:
    frames = traceback.extract_tb(error.__traceback__)
    return next((frame for frame in reversed(frames) if not frame.filename.startswith(_LIBRARIES)), None)


def _is_a_loop_test(frame: traceback.FrameSummary) -> bool:
    following = linecache.getline(frame.filename, (frame.lineno or 0) + 1).strip()
    return bool(re.match(r"while\b|if .*: *break$", frame.line or "")) or following == "break"


def _at_users_line(error: Exception, fault: str) -> DataError:
    line = _users_line(error)
    place = f"\n  {line.filename}, line {line.lineno}: {line.line}" if line else ""
    return DataError(f"The function {fault}{place}")
