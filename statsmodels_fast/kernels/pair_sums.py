"""Sums over all pairs of two lists, in O(n log n) by a Fenwick tree."""

import numpy as np

from ..numerics.arrays import Floats, Ints
from .jit import kernel


@kernel
def signed_sums(
    keys: Ints, ranks: Ints, weights: Floats, limits: Ints, own_ranks: Ints, out: Floats
) -> None:
    """For each limit, the sum of ``weight * sign(own rank - rank)`` over the keys up to it.

    Both the keys and the limits are ascending.
    """
    size = 1 + max(ranks.max(), own_ranks.max())
    tree, level = np.zeros(size + 1), np.zeros(size)
    item, total = 0, 0.0
    for query in range(len(limits)):
        while item < len(keys) and keys[item] <= limits[query]:
            total += weights[item]
            level[ranks[item]] += weights[item]
            node = ranks[item] + 1
            while node <= size:
                tree[node] += weights[item]
                node += node & -node
            item += 1
        below, node = 0.0, own_ranks[query]
        while node > 0:
            below += tree[node]
            node -= node & -node
        out[query] = 2 * below + level[own_ranks[query]] - total
