"""Which earlier points each point of a process is conditioned on.

Points are sorted by group, and then by their coordinates. A small group is one dense block, which
is exact. A large one gets Vecchia's (1988) approximation: its points are taken from coarse to fine
(Guinness, 2018), and each is conditioned on its nearest earlier neighbours.
"""

from collections.abc import Iterator

import numpy as np
import torch

from ngmm.priors.conditionals import Blocks
from ngmm.sparse.batches import batches, padded

_OPENING = 3  # times the neighbours: the coarsest points of a large group, which form a dense block
_SEARCHED = 3  # times the neighbours are looked at, since up to half of them come later
_COARSER = 6  # times fewer points at each scale that a new point takes neighbours from
_FINEST = 20  # halvings of a group's extent; closer points are taken in any order


def chain(groups: np.ndarray) -> list[Blocks]:
    """Each point given the one before it, which is exact for a Markov process in time."""
    own, follows = np.arange(len(groups)), np.diff(groups, prepend=-1) == 0
    return [_blocks(np.c_[own - follows, own], np.c_[follows, np.ones_like(follows)], 1)]


def vecchia(groups: np.ndarray, points: np.ndarray, exact: int, neighbours: int) -> list[Blocks]:
    """Groups of up to `exact` points are dense."""
    sizes = np.bincount(groups)
    rank, is_large = (
        np.arange(len(groups)) - (sizes.cumsum() - sizes)[groups],
        sizes[groups] > exact,
    )
    if is_large.any():
        rank[is_large] = coarse_to_fine(groups[is_large], points[is_large])
    is_dense = ~is_large | (rank < _OPENING * neighbours)
    order = np.flatnonzero(is_dense)[np.lexsort([rank[is_dense], groups[is_dense]])]
    counts, found = np.unique(groups[order], return_counts=True)[1], []
    for own in batches(counts):
        at, is_real = padded((counts.cumsum() - counts)[own], counts[own])
        found.append(_blocks(order[at][:, ::-1], is_real[:, ::-1], at.shape[1]))
    if is_dense.all():
        return found
    levels, is_real = _nearest_earlier(groups, points, np.where(is_large, rank, -1), neighbours)
    sets = batches(np.full(len(levels), neighbours + 1))
    return found + [_blocks(levels[own], is_real[own], 1) for own in sets]


def coarse_to_fine(groups: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each point's rank in its group: one for each cell of a grid, then of ever finer grids."""
    groups, shifted = np.unique(groups, return_inverse=True)[1], points - points.min(axis=0)
    sizes, scale = np.bincount(groups), np.full(len(points), _FINEST + 1)
    within = np.arange(len(groups)) - (sizes.cumsum() - sizes)[groups]
    lot = np.random.default_rng(0).random(sizes.max())[within]
    order, cell, shares = np.argsort(lot), groups, shifted / (1.001 * shifted.max() or 1)
    for depth in range(_FINEST + 1):
        for axis in shares.T:
            cell = 2 * cell + (axis * 2**depth).astype(np.int64) % 2
        # The first in the lot of a cell is also the first of its own finer cell.
        _, first, places = np.unique(cell[order], return_index=True, return_inverse=True)
        scale[order[first]], cell = np.minimum(scale[order[first]], depth), np.empty_like(cell)
        cell[order] = places
        if len(first) == len(points):
            break
    rank = np.empty_like(within)
    rank[np.lexsort([lot, scale, groups])] = within
    return rank


def around(
    groups: np.ndarray, points: np.ndarray, new_groups: np.ndarray, new: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The parents of new points, and which are real: the nearest, and some at each coarser scale.

    The coarser ones reach across a gap, whose nearest points all lie on one side.
    """
    rank, found = coarse_to_fine(groups, points), list[np.ndarray]()
    most, wanted = int(rank.max()) + 1, count
    while not found or most > wanted:
        found.append(_nearest(groups, points, np.flatnonzero(rank < most), new_groups, new, wanted))
        most, wanted = most // _COARSER, count // 3
    parents = np.sort(np.concatenate(found, axis=1), axis=1)
    is_real = np.diff(parents, axis=1, prepend=-1) > 0
    return np.where(is_real, parents, parents[:, -1:]), is_real


def beside(
    groups: np.ndarray, points: np.ndarray, new_groups: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points of a line just before and after each new one, and which of those there are."""
    order = np.lexsort([np.append(points, new), np.append(groups, new_groups)])
    before = np.empty_like(order)
    before[order] = np.cumsum(order < len(groups)) - 1
    pairs = before[len(groups) :, None] + np.arange(2)
    own = pairs.clip(0, len(groups) - 1)
    return own, (own == pairs) & (groups[own] == new_groups[:, None])


def whole_groups(
    groups: np.ndarray, new_groups: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """New points in padded sets of one group each: their group's points, the real ones, and them.

    The new points of a set are padded with the last of them.
    """
    order, sizes = np.argsort(new_groups, kind="stable"), np.bincount(groups)
    used, firsts, counts = np.unique(new_groups[order], return_index=True, return_counts=True)
    longest = np.maximum(sizes[used], 64)  # new points a set, so that no batch is long and thin
    owner = np.repeat(np.arange(len(used)), pieces := -(-counts // longest))
    done = (np.arange(len(owner)) - (pieces.cumsum() - pieces)[owner]) * longest[owner]
    firsts, counts = firsts[owner] + done, np.minimum(counts[owner] - done, longest[owner])
    starts, sizes = (sizes.cumsum() - sizes)[used[owner]], sizes[used[owner]]
    for own in batches(sizes, counts):
        yield *padded(starts[own], sizes[own]), order[padded(firsts[own], counts[own])[0]]


def _nearest_earlier(
    groups: np.ndarray, points: np.ndarray, rank: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For the points past the opening, in the order of their ranks: their parents, then them."""
    found, low = [], _OPENING * count
    while len(own := np.flatnonzero((rank >= low) & (rank < 2 * low))):
        own, among = own[rank[own].argsort(kind="stable")], (rank >= 0) & (rank < 2 * low)
        near = _nearest(
            groups, points, np.flatnonzero(among), groups[own], points[own], _SEARCHED * count
        )
        is_parent = (near >= 0) & (rank[near] < rank[own, None])
        kept = np.argsort(~is_parent, axis=1, kind="stable")[:, :count]
        found.append(np.c_[np.take_along_axis(np.where(is_parent, near, -1), kept, axis=1), own])
        low *= 2
    levels = np.concatenate(found)
    return np.where(levels < 0, levels[:, -1:], levels), levels >= 0


def _nearest(
    groups: np.ndarray,
    points: np.ndarray,
    among: np.ndarray,
    new_groups: np.ndarray,
    new: np.ndarray,
    count: int,
) -> np.ndarray:
    """The nearest points of each new one's own group, nearest first; -1 where there are too few."""
    from scipy.spatial import KDTree

    apart = 4 * (float(np.ptp(np.concatenate([points, new]), axis=0).max()) or 1)
    tree = KDTree(np.c_[points[among], apart * groups[among]])
    near = tree.query(np.c_[new, apart * new_groups], count, distance_upper_bound=apart / 2)[1]
    return np.append(among, -1)[near].reshape(len(new), count)


def _blocks(levels: np.ndarray, is_real: np.ndarray, children: int) -> Blocks:
    return Blocks(torch.from_numpy(levels.copy()), torch.from_numpy(is_real.copy()), children)
