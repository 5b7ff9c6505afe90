"""The rewritten special functions against SciPy, as a user's function reaches them."""

import jax
import numpy as np
import pytest
from jax.extend import core
from jax.scipy import special as traced
from numpy.testing import assert_allclose
from scipy import special

from eqsolve._jax.recording import Recording
from eqsolve._jax.rewriting import checked_and_simplified

LINE = np.r_[np.linspace(-30, 30, 2001) + 1e-3, -1e-9, 1e-9, -1e3 - 0.3]
POSITIVE = np.geomspace(1e-8, 1e12, 500)


def mills(x):
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


CASES = {
    "log_ndtr": (traced.log_ndtr, LINE, [special.log_ndtr, mills, lambda x: -mills(x) * (x + mills(x))]),
    "erf": (traced.erf, LINE, [special.erf, lambda x: 2 / np.sqrt(np.pi) * np.exp(-(x**2))]),
    "gammaln": (
        traced.gammaln,
        POSITIVE,
        [special.gammaln, special.digamma, lambda x: special.polygamma(1, x)],
    ),
    "digamma": (traced.digamma, LINE, [special.digamma]),
    "tetragamma": (
        traced.digamma,
        POSITIVE,
        [special.digamma, *(lambda x, k=k: special.polygamma(k, x) for k in (1, 2))],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives(name):
    original, points, expected = CASES[name]
    with jax.enable_x64(True):
        closed, _ = checked_and_simplified(Recording(original, np.float64(1)).closed)
        assert "special.py" in closed.eqns[-1].params["call_jaxpr"].jaxpr.debug_info.func_src_info.replace(
            "scipy/special", ""
        )

        def function(x):
            return core.jaxpr_as_fun(closed)(x)[0]

        for reference in expected:
            assert_allclose(
                jax.jit(jax.vmap(function))(points),
                reference(points),
                rtol=2e-9 if reference is expected[-1] and name == "log_ndtr" else 1e-11,
                atol=1e-14,
            )
            function = jax.grad(function)
