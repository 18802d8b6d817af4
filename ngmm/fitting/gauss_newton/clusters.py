"""The sets of rows that are left out together, as their noise may be shared."""

import numpy as np
from torch import Tensor

from ngmm.fitting.subsample import patches
from ngmm.formula.design import Design, Layout
from ngmm.terms.linear import as_tensor

_FEWEST = 4.5  # groups, counted as if of equal size; with fewer, a jackknife is mostly noise
_MOST = 100  # smaller groups are pooled, since each cluster costs a solve
_RUNS = 50  # of neighbouring rows, where the groups are too few
_BLOCKS = 32  # of a process that no factor splits
_NEIGHBOURS = 10  # the distance to this many rows is the yardstick of what is near
_CHANCE = 0.25  # "near" is a ball that would hold this many rows by chance
_ALIKE = 0.6  # duplicates' residuals differ by under this much of what their neighbours' do
_FEWEST_PAIRS = 20  # fewer could look alike by chance


def clusters(design: Design, layout: Layout, inputs: np.ndarray, residuals: np.ndarray) -> Tensor:
    """Each row's cluster, from 0: the groups of the coarsest factor that has enough.

    Near-duplicates go with the first of their kind, whatever their groups. They are found from
    the networks' scaled `inputs` and the GLMM's `residuals`.
    """
    factors = [np.unique(codes, return_inverse=True)[1] for codes in design.codes.values()]
    usable = [codes for codes in factors if _effective_number(codes) >= _FEWEST]
    whole = [name for name, spec in layout.processes.items() if spec.group is None or not usable]
    if whole:  # one series or one map is left out in blocks
        found = patches(design.coordinates[whole[0]], _BLOCKS)
    elif usable:
        found = _pooled(min(usable, key=np.max))
    else:
        order = np.lexsort([np.arange(len(design)), *factors])
        found = order.argsort() * _RUNS // len(design)
    found = found[_originals(inputs, residuals, found)]
    return as_tensor(np.unique(found, return_inverse=True)[1])


def _effective_number(codes: np.ndarray) -> float:
    return len(codes) ** 2 / np.square(np.bincount(codes)).sum()


def _pooled(codes: np.ndarray) -> np.ndarray:
    """Deal the groups out by size, so that the pools are alike. The largest stay alone."""
    sizes = np.bincount(codes)
    if len(sizes) <= _MOST:
        return codes
    order = np.argsort(-sizes, kind="stable")
    alone = int((sizes * _MOST > len(codes)).sum())
    ranks = order.argsort()
    return np.where(ranks < alone, ranks, alone + ranks % (_MOST - alone))[codes]


def _originals(inputs: np.ndarray, residuals: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """The first row that each nearly duplicates, if duplicates across clusters share noise."""
    from scipy import sparse, spatial

    rows, own = len(inputs), np.arange(len(inputs))
    # On a designed grid, rows repeat their inputs without being copies.
    points = len(np.unique(inputs, axis=0))
    dimension = sum(len(np.unique(column)) > points / 4 for column in inputs.T)
    if not dimension or points < _RUNS:
        return own
    distances, others = spatial.KDTree(inputs).query(inputs, _NEIGHBOURS + 1)
    is_near = distances < distances[:, -1:] * (_CHANCE / _NEIGHBOURS) ** (1 / min(dimension, 3))
    is_across = clusters[others] != clusters[:, None]
    twins, strangers = is_near & is_across, ~is_near & is_across
    gaps = np.abs(residuals[others] - residuals[:, None])
    if min(twins.sum(), strangers.sum()) < max(2 * _FEWEST_PAIRS, 2 * _CHANCE * rows):
        return own
    if gaps[twins].mean() > _ALIKE * gaps[strangers].mean():
        return own
    links = sparse.coo_array(
        (is_near[is_near], (is_near.nonzero()[0], others[is_near])), (rows,) * 2
    )
    kinds = sparse.csgraph.connected_components(links, directed=False)[1]
    return np.unique(kinds, return_index=True)[1][kinds]
