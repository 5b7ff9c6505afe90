"""Names for the types that every layer shares."""

from typing import TypeAlias

import jax
import numpy as np

# For code that is written once and runs in NumPy on the host or in JAX under a trace.
Array: TypeAlias = np.ndarray | jax.Array
