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


@pytest.mark.parametrize("subscripts", ["ij,nj->in", "ji,jn->in", "ij,ajb->iab"])
@pytest.mark.parametrize("matrix", ["identity", "shifted", "doubled", "an argument"])
def test_only_a_constant_identity_is_left_out(subscripts, matrix, rng):
    other = rng.normal(size=[9 if axis == "j" else 5 for axis in subscripts[3:].split("-")[0]])

    def first(given, xp):
        made = xp.eye(9, k=int(matrix == "shifted")) * (2.0 if matrix == "doubled" else 1.0)
        return given if matrix == "an argument" else made

    def function(given, other):
        axes = ([subscripts.index("j")], [subscripts[3:].index("j")])
        return jax.lax.dot_general(first(given, jnp), other, (axes, ([], [])))

    with jax.enable_x64(True):
        arguments = np.eye(9), other
        lowered = with_thin_products_fused(jax.jit(function).trace(*arguments), arguments).lower()
        assert_allclose(lowered.compile()(*arguments), np.einsum(subscripts, first(np.eye(9), np), other))
    assert ("dot_general" in lowered.as_text()) == (matrix != "identity")
