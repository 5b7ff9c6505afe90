"""Thin products give what NumPy's do, wherever they are in a program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eqsolve._jax.products import with_thin_products_fused

SIZES = {"b": 3, "c": 2, "n": 40, "m": 5, "i": 2, "j": 4, "w": 20}
THIN = ["bin,bnj->bij", "nib,jbn->bij", "bn,bn->b", "bcnm,cmbjn->bcj", "bnic,bnj->bicj"]


@pytest.mark.parametrize("subscripts", [*THIN, "in,nj->ij", "bwn,bnj->bwj", "bim,bmj->bij"])
def test_a_product_inside_loops_and_branches(subscripts, rng):
    operands = [
        rng.normal(size=[SIZES[axis] for axis in side]) for side in subscripts.split("-")[0].split(",")
    ]
    expected = np.einsum(subscripts, *operands)

    def function(first, second):
        def add(_, total):
            return jax.lax.cond(
                total.sum() < jnp.inf, lambda: total + jnp.einsum(subscripts, first, second), lambda: total
            )

        return {"thrice": jax.lax.fori_loop(0, 3, add, jnp.zeros(expected.shape))}

    with jax.enable_x64(True):
        lowered = with_thin_products_fused(jax.jit(function).trace(*operands), tuple(operands)).lower()
        assert_allclose(lowered.compile()(*operands)["thrice"], 3 * expected, rtol=1e-11)
    assert ("dot_general" in lowered.as_text()) == (subscripts not in THIN)
