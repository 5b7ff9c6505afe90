"""Repeatable results from users' code that draws from the global random generators."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from eqsolve._errors import host_lock


@contextmanager
def globally_seeded(*seed: int) -> Iterator[None]:
    """Seeds NumPy's and Python's global generators, and then puts them back."""
    word = int(np.random.SeedSequence(seed).generate_state(1)[0])
    with host_lock:
        states = np.random.get_state(), random.getstate()
        np.random.seed(word)
        random.seed(word)
        try:
            yield
        finally:
            np.random.set_state(states[0])
            random.setstate(states[1])
