"""The pattern of a sparse Cholesky factor, by multiple minimum degree (Liu, 1985).

Each round eliminates effects that have few neighbours and are not neighbours of one another, so a
round's arithmetic is a few operations on long vectors. What is left when that stops paying is
dense. A round's cost is known beforehand, so a design that fills in is given up in time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ngmm.likelihood.base import Factor
from ngmm.likelihood.precision.chain import effects_by_group

_PAIR_COST, _ROUND_COST = 1.5e-8, 3e-4
_MOST_PAIRS = 4e7  # at 12 bytes each


def dense_cost(size: int) -> float:
    return 1e-10 * size**3


@dataclass(frozen=True)
class Round:
    """Its pivots' columns of the factor, below the diagonal. Places are among the entries."""

    pivots: slice  # their positions in the order, which are also the places of their diagonals
    entries: slice  # the places of the columns' entries, one column after another
    starts: np.ndarray  # (pivots + 1,) each column's first entry
    owners: Tensor  # (entries,) each one's pivot, within the round
    later: np.ndarray  # (entries,) each one's row, counted from the end of the round
    diagonals: Tensor  # (entries,) the place of that row's diagonal
    first: Tensor  # (pairs,) with `second`, every two entries of one column
    second: Tensor
    targets: Tensor  # (pairs,) the place where those two rows meet


class Elimination:
    """The entries are one vector: the pivots' diagonals, their columns, then the dense tail."""

    def __init__(
        self, order: np.ndarray, rounds: list[sparse.csr_array], cliques: list[Tensor]
    ) -> None:
        """`rounds` has a row for each pivot, with its neighbours when it was eliminated."""
        self.size, self.head = len(order), sum(x.shape[0] for x in rounds)
        self.order, self.position = torch.from_numpy(order), torch.from_numpy(np.argsort(order))
        self.tail = self.size - self.head
        spans = list(pairwise(accumulate((x.shape[0] for x in rounds), initial=0)))
        keys = [
            np.arange(*span).repeat(np.diff(x.indptr)) * self.size
            + self.position.numpy()[x.indices]
            for span, x in zip(spans, rounds, strict=True)
        ]
        self._keys = np.sort(np.concatenate([np.zeros(0, np.int64), *keys]))
        self.corner = self.head + len(self._keys)  # where the tail starts
        self.rounds = [self._round(*span) for span in spans]
        positions = (self.position[x].numpy() for x in cliques)
        # (rows, rank, rank) for the rows, then (groups, rank, rank) for each factor
        self.of_rows, *self.of_groups = (self._place(x[:, :, None], x[:, None]) for x in positions)
        self.diagonal = self._place(np.arange(self.size), np.arange(self.size))

    def _place(self, one: np.ndarray, other: np.ndarray) -> Tensor:
        low, high = np.minimum(one, other), np.maximum(one, other)
        found = self.corner + (high - self.head) * self.tail + low - self.head
        found = np.where(low < self.head, low, found)
        below = (low < self.head) & (low < high)
        found[below] = self.head + self._keys.searchsorted(low[below] * self.size + high[below])
        return torch.from_numpy(found).int()

    def _round(self, start: int, stop: int) -> Round:
        starts = self._keys.searchsorted(np.arange(start, stop + 1) * self.size)
        owners, rows = np.divmod(self._keys[starts[0] : starts[-1]], self.size)
        entries = slice(self.head + int(starts[0]), self.head + int(starts[-1]))
        starts, owners, numbers = starts - starts[0], owners - start, np.arange(len(rows))
        after = starts[owners + 1] - numbers - 1
        first = numbers.repeat(after)
        second = np.arange(len(first)) + (numbers + 1 - after.cumsum() + after).repeat(after)
        return Round(
            slice(start, stop),
            entries,
            starts.astype(np.int32),
            torch.from_numpy(owners),
            (rows - stop).astype(np.int32),
            self._place(rows, rows),
            torch.from_numpy(first).int(),
            torch.from_numpy(second).int(),
            self._place(rows[first], rows[second]),
        )


def minimum_degree(factors: Sequence[Factor], columns: Tensor, budget: float) -> Elimination | None:
    """None if it would cost more than the budget. `columns` holds each row's gammas."""
    cliques, size = [columns, *effects_by_group(factors)], sum(f.size * f.rank for f in factors)
    members = sparse.vstack([_incidence(x.numpy(), size) for x in cliques], format="csr")
    graph, nodes = members.T.tocsr() @ members, np.arange(size)
    ties, largest_tail = (
        np.random.default_rng(0).permutation(size),
        (budget / dense_cost(1)) ** (1 / 3),
    )
    rounds: list[sparse.csr_array] = []
    order, pairs, crowded = [], 0.0, max(1.5 * graph.nnz, _MOST_PAIRS / 25)
    while len(nodes):
        if graph.nnz > crowded and len(nodes) > 3 * largest_tail:
            return None  # it is filling in, with most of the way still to go
        degrees = np.diff(graph.indptr).astype(np.int64) - 1
        chosen = _independent(graph, degrees, degrees * size + ties[nodes])
        new = float(degrees[chosen] @ (degrees[chosen] - 1)) / 2
        saved = dense_cost(len(nodes)) - dense_cost(len(nodes) - int(chosen.sum()))
        # Even within a clique, where degrees fall fastest, an effect costs a third of the first.
        ahead = max(new, (len(nodes) - largest_tail) * degrees.min() ** 2 / 6)
        spent = _PAIR_COST * (pairs + ahead) + _ROUND_COST * len(rounds)
        if saved < _PAIR_COST * new + _ROUND_COST or pairs + ahead > _MOST_PAIRS or spent > budget:
            break
        kept = np.flatnonzero(~chosen)
        border = graph[np.flatnonzero(chosen)][:, kept]
        graph = graph[kept][:, kept] + border.T.tocsr() @ border
        order.append(nodes[chosen])
        nodes, pairs = nodes[kept], pairs + new
        parts = border.data, nodes[border.indices], border.indptr
        rounds.append(sparse.csr_array(parts, shape=(border.shape[0], size)))
    if _PAIR_COST * pairs + _ROUND_COST * len(rounds) + dense_cost(len(nodes)) > budget:
        return None
    return Elimination(np.concatenate([*order, nodes]), rounds, cliques)


def _incidence(members: np.ndarray, size: int) -> sparse.csr_array:
    count, width = members.shape
    starts = np.arange(count + 1, dtype=np.int32) * width
    parts = np.ones(members.size, bool), members.ravel().astype(np.int32), starts
    return sparse.csr_array(parts, shape=(count, size))


def _independent(graph: sparse.csr_array, degrees: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Nodes of low degree, no two of them neighbours: each has the least key around it."""
    is_free = degrees <= max(1.3 * degrees.min() + 2, np.quantile(degrees, 0.3))
    chosen = np.zeros_like(is_free)
    for _ in range(3):
        if not len(free := np.flatnonzero(is_free)):
            break
        rows, rivals = graph[free], np.where(is_free, keys, np.iinfo(np.int64).max)
        wins = keys[free] == np.minimum.reduceat(rivals[rows.indices], rows.indptr[:-1])
        chosen[free[wins]] = True
        is_free[rows.indices[wins.repeat(np.diff(rows.indptr))]] = False
    return chosen
