"""Small dense problems of unequal sizes, padded into a few batches of one size each."""

from collections.abc import Iterator

import numpy as np

_OVERHEAD = 30_000  # entries that take as long to work on as one more batch takes to set up
_MOST_ENTRIES = 1 << 20  # of one batch, so that its temporaries stay in the cache
_RATIOS = (1e9, 2.0, 1.25)  # of the largest size in a batch to the least: those that are tried


def batches(*sizes: np.ndarray) -> Iterator[np.ndarray]:
    """The members of each batch. A problem's matrix has the sum of its `sizes` on a side."""
    if not len(sizes[0]):
        return
    _, members = min((_banded(sizes, ratio) for ratio in _RATIOS), key=lambda found: found[0])
    for own in members:
        side = sum(int(size[own].max()) for size in sizes)
        yield from np.array_split(own, min(len(own), -(-len(own) * side**2 // _MOST_ENTRIES)))


def padded(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ranges as the rows of a matrix, with the last place repeated; and which places are real."""
    steps = np.arange(counts.max(initial=0))
    return starts[:, None] + np.minimum(steps, counts[:, None] - 1), steps < counts[:, None]


def _banded(sizes: tuple[np.ndarray, ...], ratio: float) -> tuple[float, list[np.ndarray]]:
    """The cost and the members of batches whose sizes are within a ratio."""
    key = np.zeros(len(sizes[0]), dtype=np.int64)
    for size in sizes:
        key = key * 128 + (np.log1p(size) / np.log(ratio)).astype(np.int64)
    order = np.argsort(key, kind="stable")
    members = np.split(order, 1 + np.flatnonzero(np.diff(key[order])))
    entries = (len(own) * sum(float(size[own].max()) for size in sizes) ** 2 for own in members)
    return sum(entries) + _OVERHEAD * len(members), members
