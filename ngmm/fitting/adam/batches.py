"""Mini-batches of whole groups."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

LARGEST_WHOLE = 512  # rows of one group that stay together, whatever the batch size


@dataclass(frozen=True)
class Batch:
    rows: Tensor  # (rows,) their places in the design
    piece: Tensor  # (rows,) a code for the cluster, or for the piece of it
    pieces: Tensor  # (rows,) float64: how many the cluster was cut into


@dataclass(frozen=True)
class Sampler:
    """Shuffles some clusters, and takes them in turn until a batch has `size` rows.

    A huge cluster would leave few steps in an epoch, so it is cut at random into even pieces.
    """

    rows: np.ndarray
    cluster: np.ndarray  # of each of `rows`
    subject: np.ndarray  # of each of `rows`; a subject's rows stay side by side
    size: int
    rows_per_group: int | None

    def epoch(self, rng: np.random.Generator) -> list[Batch]:
        chance = rng.random(self.subject.max() + 1)[self.subject]
        order = np.argsort(self.cluster + chance / 2, kind="stable")
        cluster = self.cluster[order]
        sizes = np.bincount(cluster)
        place = np.arange(len(order)) - (sizes.cumsum() - sizes)[cluster]
        if self.rows_per_group is not None:
            kept = place < self.rows_per_group
            order, cluster, place = order[kept], cluster[kept], place[kept]
            sizes = sizes.clip(max=self.rows_per_group)
        pieces = -(-sizes // max(self.size, LARGEST_WHOLE))
        piece = (pieces.cumsum() - pieces)[cluster] + place * pieces[cluster] // sizes[cluster]
        piece = rng.permutation(pieces.sum())[piece]
        turn = np.argsort(piece, kind="stable")
        columns = self.rows[order], piece, pieces[cluster].astype(np.float64)
        lengths = self._lengths(np.bincount(piece).cumsum())
        parts = (torch.from_numpy(column[turn]).split(lengths) for column in columns)
        return [Batch(*part) for part in zip(*parts, strict=True)]

    def forever(self, rng: np.random.Generator) -> Iterator[Batch]:
        while True:
            yield from self.epoch(rng)

    def _lengths(self, ends: np.ndarray) -> list[int]:
        """Cut where pieces end. A short remainder joins the last batch."""
        cuts = [0]
        while cuts[-1] < ends[-1]:
            end = ends[np.searchsorted(ends, min(cuts[-1] + self.size, ends[-1]))]
            cuts.append(end if ends[-1] - end > self.size // 2 else ends[-1])
        return np.diff(cuts).tolist()
