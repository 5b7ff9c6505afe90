"""Averages within small groups, such as matched sets, whose subjects are then not independent units.

Each of m subjects moves the others' terms, and a variance that takes them one by one is short by about 1/m.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqsolve._data.frame import first_of_each, group_codes
from eqsolve._data.reads import Read
from eqsolve._data.sampling import Sampling
from eqsolve._data.sources import Sources
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.plan import Block

# A group of up to so many units is small. They matter once there is one for every so many units.
SMALL_GROUP = 20
_FEW_GROUPS = 5


class SmallGroups(NamedTuple):
    """The cells of `read` that `blocks` average within: each row's code, and whether its cell is small."""

    read: Read
    blocks: list[Block]
    codes: np.ndarray
    is_small: np.ndarray


def small_groups(compiler: Compiler, sources: Sources, sampling: Sampling) -> list[SmallGroups]:
    """If several data sets are pooled, the first stands for all."""
    rows = slice(None) if sources.data.pooled is None else sources.data.pooled == sources.data.pooled[0]
    clusters, found = sampling.design.clusters if sampling.design else None, []
    ways = sampling.stated_clusters or [clusters]
    for read in (each for each in compiler.reads if each.kind == "cell"):
        codes, count = sources.groups(read)
        # With two ways of clustering, one that holds the groups is enough.
        sizes = np.min(
            [
                _units_in(codes[rows], count, sampling.counts[rows], None if way is None else way[rows])
                for way in ways
            ],
            axis=0,
        )
        # A few groups are too few to be the units, however small they are.
        occupied = (sizes > 0).sum()
        is_small = (sizes > 1) & (sizes <= min(SMALL_GROUP, occupied if occupied >= _FEW_GROUPS else 0))
        pairs = zip(compiler.structure.blocks, compiler.sources_by_block, strict=True)
        blocks = [block for block, own in pairs if not block.pilot and set(read.sources) <= set(own)]
        if blocks and SMALL_GROUP * is_small.sum() >= sizes.sum():
            found.append(SmallGroups(read, blocks, codes, (is_small | (sizes <= 1))[codes]))
    return found


def _units_in(codes: np.ndarray, count: int, counts: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    if clusters is None:
        return np.bincount(codes, counts, count)
    return np.bincount(codes[first_of_each(*group_codes([codes, clusters]))], minlength=count)


def are_matched_sets(groups: Sequence[SmallGroups]) -> bool:
    return len(groups) == 1 and all(block.is_partial for block in groups[0].blocks)


def by_matched_sets(sampling: Sampling, groups: list[SmallGroups]) -> Sampling:
    """Take the small strata of a partial likelihood as clusters, since each one's score has a mean of 0."""
    if not are_matched_sets(groups) or sampling.design or len(sampling.clusters) > 1:
        return sampling
    from scipy.sparse import coo_array, csgraph

    _, _, codes, is_small = groups[0]
    units = next(iter(sampling.clusters), sampling.for_every_record(np.arange(len(codes))))
    if not sampling.clusters and (sampling.counts[~is_small] > 1).any():
        # A row that counts several subjects cannot be a cluster of one.
        is_small = np.ones(len(codes), bool)
    nodes = len(codes) + int(codes.max()) + 1
    links = coo_array(
        (np.ones(is_small.sum()), (units[is_small], len(codes) + codes[is_small])), (nodes, nodes)
    )
    joined, count = group_codes([csgraph.connected_components(links, directed=False)[1][units]])
    # Clusters that cross the sets can chain them all together.
    if 2 * count < len(np.unique(codes)):
        return sampling
    return replace(sampling, clusters=(joined,), stated=sampling.clusters)
