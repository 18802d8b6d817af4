"""Some of a large table's rows, chosen without looking at the response."""

import numpy as np

from ngmm.formula.design import Design

_FEWEST_GROUPS = 50  # with fewer, or with one that large a share, groups would not stand for all
_LARGEST_SHARE = 0.1


def subsample(design: Design, rows: float, seed: int) -> Design:
    """About so many: whole groups of the factor that has most, or if need be single rows."""
    if (share := rows / len(design)) >= 1:
        return design
    units = max(design.codes.values(), key=np.max, default=np.zeros(1, dtype=np.int64))
    if share * units.max() < _FEWEST_GROUPS or np.bincount(units).max() > _LARGEST_SHARE * rows:
        units = np.arange(len(design))
    chosen = np.random.default_rng(seed).random(units.max() + 1) < share
    return design.take(np.flatnonzero(chosen[units]))
