"""Some of a large table's rows, chosen without looking at the response."""

import numpy as np
import pandas as pd

from ngmm.formula.design import Design

_FEWEST_GROUPS = 50  # with fewer, or with one that large a share, groups would not stand for all
_LARGEST_SHARE = 0.1
_PATCH = 8  # rows


def subsample(design: Design, rows: float, seed: int) -> Design:
    """About so many: whole groups of the factor that has most, or if need be single rows."""
    if (share := rows / len(design)) >= 1:
        return design
    units = max(design.codes.values(), key=np.max, default=np.zeros(1, dtype=np.int64))
    if share * units.max() < _FEWEST_GROUPS or np.bincount(units).max() > _LARGEST_SHARE * rows:
        units = np.arange(len(design))
        if whole := list(design.coordinates.values()):
            # A process needs its near neighbours, so patches are taken.
            units = patches(whole[0], max(int(len(design) / _PATCH), 1))
    chosen = np.random.default_rng(seed).random(units.max() + 1) < share
    return design.take(np.flatnonzero(chosen[units]))


def patches(coordinates: np.ndarray, count: int) -> np.ndarray:
    """Each row's patch: at least `count` areas or spells of about equally many rows.

    Every patch is halved along its longest side, until there are enough.
    """
    found = np.zeros(len(coordinates), dtype=np.int64)
    for _ in range(int(np.ceil(np.log2(count)))):
        frame = pd.DataFrame(coordinates).groupby(found)
        longest = (frame.transform("max") - frame.transform("min")).to_numpy().argmax(axis=1)
        along = pd.Series(coordinates[np.arange(len(found)), longest])
        found = 2 * found + (along > along.groupby(found).transform("median")).to_numpy()
    return np.unique(found, return_inverse=True)[1]
