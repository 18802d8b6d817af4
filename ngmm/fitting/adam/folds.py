"""Which rows belong together, and which of them each member of an ensemble never sees."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ngmm.formula.design import Design, NetworkInputs

FOLDS = 5
_ENOUGH_GROUPS = 2 * FOLDS


def clusters(design: Design) -> np.ndarray:
    """A code for each row: its group in the leading factor, or itself where there is none.

    Rows that stand for the same row of the table are joined, and so are their groups.
    """
    subjects = np.unique(design.rows, return_inverse=True)[1]
    if not design.codes:
        return subjects
    groups = design.codes[max(design.codes, key=lambda name: _precedence(design, name))]
    first = groups.max() + 1
    size = first + subjects.max() + 1
    links = coo_array((np.ones(len(groups)), (groups, first + subjects)), shape=(size, size))
    return np.unique(connected_components(links, directed=False)[1][groups], return_inverse=True)[1]


def deal(design: Design, cluster: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's fold. A cluster stays whole unless it is larger than a fold should be."""
    subjects = np.unique(design.rows, return_inverse=True)[1]
    is_large = np.bincount(cluster)[cluster] > len(cluster) / FOLDS
    unit = np.unique(np.where(is_large, -1 - subjects, cluster), return_inverse=True)[1]
    sizes = np.bincount(unit)
    # From the largest down, back and forth across the folds, so that their sizes are alike.
    order = np.lexsort((rng.random(len(sizes)), -sizes))
    turn = np.arange(len(sizes)) % (2 * folds)
    fold = np.empty(len(sizes), dtype=np.int64)
    fold[order] = rng.permutation(min(folds, len(sizes)))[np.minimum(turn, 2 * folds - 1 - turn)]
    return fold[unit]


def recognisable(design: Design, fold: np.ndarray) -> list[str]:
    """The factors whose groups are mostly not held out whole, and which an input gives away."""
    return [
        name
        for name, codes in design.codes.items()
        if _share_split(codes, fold) > 0.5 and _has_group_input(design, name)
    ]


def _precedence(design: Design, name: str) -> tuple[bool, bool, bool, int]:
    """Holding out an outer factor's groups holds out those within them too.

    Among crossed factors, the one to hold out is the one that a network could learn by heart.
    """
    codes = design.codes[name]
    is_inner = any(
        _ENOUGH_GROUPS <= other.max() + 1 <= codes.max() and not _share_split(codes, other)
        for other in design.codes.values()
    )
    count = int(codes.max()) + 1
    return count >= _ENOUGH_GROUPS, not is_inner, _has_group_input(design, name), count


def _share_split(codes: np.ndarray, values: np.ndarray) -> float:
    """The share of rows whose group has several values."""
    one = np.empty(codes.max() + 1, dtype=values.dtype)
    one[codes] = values
    return float((np.bincount(codes, values != one[codes]) > 0)[codes].mean())


def _has_group_input(design: Design, name: str) -> bool:
    """Whether an input of a network varies between a factor's groups, and not within them."""
    tables = [x for x in (*design.networks, *design.random) if isinstance(x, NetworkInputs)]
    columns = (column for x in tables for column in (*x.numbers.T, *x.codes.T))
    return any(design.constant_within(x, name) and (x != x[0]).any() for x in columns)
