"""JAX's tracing errors, restated with the user's line and the remedy."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from eqsolve._errors import DataError


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        remedy = (
            "uses a Python `if`, `and`, `or`, `min` or `max` on a parameter or data value. Use "
            "jnp.where(condition, a, b), `&`, `|`, jnp.minimum or jnp.maximum"
        )
        raise _at_users_line(error, remedy) from None
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise _at_users_line(error, "indexes with a boolean mask. Use jnp.where(mask, values, 0)") from None
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        remedy = (
            "passes a parameter or data value to NumPy, SciPy or math. Use jax.numpy and jax.scipy instead "
            "(jnp.exp for np.exp), and jnp.asarray(table)[index] to look a value up"
        )
        raise _at_users_line(error, remedy) from None


def _at_users_line(error: Exception, remedy: str) -> DataError:
    frames = traceback.extract_tb(error.__traceback__)
    users = [f for f in frames[2:] if "site-packages" not in f.filename and "_equations" not in f.filename]
    place = f"\n  {users[-1].filename}, line {users[-1].lineno}: {users[-1].line}" if users else ""
    return DataError(f"The function {remedy}.{place}")
