"""The degrees of freedom of an HC2 variance, for any contrast or joint hypothesis.

The variance is Σ zᵢzᵢ', where zᵢ = aᵢ'uᵢ is a unit's corrected influence. Its estimated score is the true one
less Ωᵢ V Σu, where Ωᵢ is its share of −∂U/∂θ and V = (ΣΩᵢ)⁻¹. Given a working covariance Φᵢ of the true
scores, the covariance of zᵢ and zₖ is a diagonal term plus one of low rank. Matching two moments to a Wishart
distribution gives Bell and McCaffrey's degrees of freedom, and for several restrictions those of Hotelling's
approximation (Pustejovsky and Tipton, 2018).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from eqsolve._data.sampling import Clustering
from eqsolve._inference.leverage import Inflate, inflated, jacobian_shares, score_scale
from eqsolve._jax.arrays import as_index, by_row
from eqsolve._solve.root import Root

# Contrasts are taken together until an array has about so many numbers.
_MOST_NUMBERS = 1 << 21


class Satterthwaite:
    """Made once for a root, and then asked about any number of hypotheses."""

    def __init__(self, root: Root, inflate: Inflate = inflated) -> None:
        shares, self._root = jacobian_shares(root), root
        self._ways = [_Way(root, shares, way, inflate) for way in root.sampling.clusterings()[:2]]

    def each(self, slopes: Any) -> Any:
        """For each row of `slopes`, which is a function's derivative in θ."""
        most = max(1, _MOST_NUMBERS // max(way.scores.size for way in self._ways))
        parts = [self._of(slopes[at : at + most, None]) for at in range(0, len(slopes) or 1, most)]
        return self._root.xp.concatenate(parts)

    def joint(self, slopes: Any) -> Any:
        """Hotelling's degrees of freedom for all the rows together."""
        return self._of(slopes[None])[0]

    def _of(self, slopes: Any) -> Any:
        xp, root = self._root.xp, self._root
        with np.errstate(all="ignore"):
            rows = slopes[..., as_index(root.plan.free)] @ root.of_free(root.bread)
            found = [way.degrees(rows) for way in self._ways]
        return xp.minimum(found[0], found[-1])


class _Way:
    """The units of one way of clustering. In a hypothesis's `rows`, each restriction c has become c'V."""

    def __init__(self, root: Root, shares: Any, way: Clustering, inflate: Inflate) -> None:
        xp, sampling, self._root = root.xp, root.sampling, root
        self._bread, self._scale = root.of_free(root.bread), score_scale(root)
        self._shares, self._counts = sampling.unit_sums(shares, way)
        # A weight multiplies a score's variance twice, and its slope only once.
        self._variances = sampling.unit_sums(shares * by_row(sampling.weights, shares), way).sums
        self.scores = sampling.unit_sums(root.scores[:, as_index(root.plan.free)], way).sums
        axes = xp.broadcast_to(xp.diag(self._scale), self._shares.shape)
        self._factors = inflate(root, axes, self._shares @ self._bread, "HC2") / self._scale
        self._pairing = root.of_free(xp.asarray(root.plan.pairing))

    def degrees(self, rows: Any) -> Any:
        """For each hypothesis, along the first axis."""
        root, xp, is_plain = self._root, self._root.xp, self._is_plain(rows)
        # Unless Ωᵢ is a covariance, it only says what part of the whole sample's a unit has.
        right = xp.where(by_row(is_plain, rows), self._pairing, self._bread @ root.of_free(root.meat))
        contrasts = xp.einsum("msp,gpr->msgr", rows, self._factors)
        found = self._by_working_covariance(contrasts, right)
        found = xp.where(is_plain, found, xp.minimum(found, self._by_influences(contrasts)))
        # What has no variance, as a parameter that is held, needs none.
        return xp.maximum(xp.where(xp.isnan(found), self._counts.sum() - 1, found), 1.0)

    def _is_plain(self, rows: Any) -> Any:
        """Whether a hypothesis concerns one block alone, which is like a likelihood of independent rows."""
        root, xp = self._root, self._root.xp
        sizes = abs(rows) * self._scale
        involved = (sizes > 1e-9 * sizes.max(axis=2, keepdims=True)).any(axis=1)
        found, paired = xp.zeros(len(rows), bool), self._shares @ self._pairing
        for block, traced in zip(root.plan.structure.blocks, root.system.program.traced, strict=True):
            is_own = (root.plan.free >= block.span.start) & (root.plan.free < block.span.stop)
            if is_own.any() and not (
                traced.uses_averages or any(each.function for each in block.multipliers)
            ):
                own = as_index(np.flatnonzero(is_own))
                shares = paired[:, own, own] / xp.outer(self._scale[own], self._scale[own])
                is_symmetric = abs(shares - shares.swapaxes(1, 2)).max() <= 1e-7 * abs(shares).max()
                found |= is_symmetric & ~(involved & ~is_own).any(axis=1)
        return found

    def _by_working_covariance(self, contrasts: Any, right: Any) -> Any:
        """`contrasts` has aᵢ by hypothesis, restriction and unit. Φᵢ is the symmetric part of Ωᵢ `right`."""
        xp, counts, bread, count = self._root.xp, self._counts, self._bread, contrasts.shape[1]
        covaried = xp.einsum("gpr,msgr->msgp", self._variances, contrasts @ right[:, None].swapaxes(2, 3))
        covaried = (covaried + xp.einsum("msgp,gpr->msgr", contrasts, self._variances) @ right[:, None]) / 2
        whole = bread @ xp.tensordot(counts, self._variances, 1) @ right @ bread.T
        own, pulled = covaried @ bread.T, xp.einsum("msgp,gpr->msgr", contrasts, self._shares)
        # The covariance of zᵢ and zₖ is leftᵢ·factorsₖ, plus `diagonal` if i is k.
        factors = xp.concatenate([own, pulled], axis=3)
        left = xp.concatenate([-pulled, pulled @ (whole + whole.swapaxes(1, 2))[:, None] / 2 - own], axis=3)
        diagonal, low_rank = (
            xp.einsum("msgp,mtgp->mgst", *pair) for pair in ((contrasts, covaried), (left, factors))
        )
        precision = self._inverse(xp.tensordot(counts, diagonal + low_rank, (0, 1)))
        left = xp.einsum("mst,mtgp->msgp", precision, left)
        lefts, rights = (
            (each * counts[:, None]).swapaxes(2, 3)[:, :, None] @ each[:, None] for each in (left, factors)
        )

        def spread(covariances: Any) -> Any:
            each = precision[:, None] @ covariances
            return (xp.trace(each, 0, 2, 3) ** 2 + (each * each.swapaxes(2, 3)).sum(axis=(2, 3))) @ counts

        variance = (lefts * (rights + rights.swapaxes(1, 2))).sum(axis=(1, 2, 3, 4))
        return count * (count + 1) / (variance + spread(diagonal + low_rank) - spread(low_rank))

    def _by_influences(self, contrasts: Any) -> Any:
        """The same if each unit's influence is normal, with a variance that only its own square estimates."""
        xp, count = self._root.xp, contrasts.shape[1]
        influences = (contrasts * self.scores).sum(axis=3)
        precision = self._inverse((influences * self._counts) @ influences.swapaxes(1, 2))
        shares = xp.sum(influences * (precision @ influences), axis=1)
        return count * (count + 2) / (shares**2 @ self._counts) - 2

    def _inverse(self, matrices: Any) -> Any:
        """There is only one hypothesis if it has several restrictions."""
        return 1 / matrices if matrices.shape[1] == 1 else self._root.inverse(matrices[0])[None]
