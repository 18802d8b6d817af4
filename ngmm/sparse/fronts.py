"""Where the entries of a multifrontal factorisation lie (Duff and Reid, 1983).

A supernode's front is a dense matrix over its own variables, the pivots, and then its boundary: the
later variables that they are linked to. Every clique lies whole within one front.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ngmm.sparse.batches import batches, padded
from ngmm.sparse.tree import Tree, elimination_tree


@dataclass(frozen=True)
class Places:
    """Where some cliques' matrices lie in the vector that holds all the fronts."""

    rows: Tensor  # (cliques, width) where each variable's row of its front begins
    columns: Tensor  # (cliques, width) each variable's column there

    def entries(self) -> Tensor:
        """(cliques, width, width)."""
        return self.rows[:, :, None] + self.columns[:, None]


@dataclass(frozen=True)
class Batch:
    """Fronts of one level, padded to one shape. The number past the last variable pads them."""

    supernodes: Tensor  # (fronts,)
    pivots: Tensor  # (fronts, pivots)
    boundary: Tensor  # (fronts, boundary)
    start: int  # of the first front, in the vector

    @property
    def side(self) -> int:
        return self.pivots.shape[1] + self.boundary.shape[1]

    def within(self, vector: Tensor) -> Tensor:
        """Its fronts, as a view: (fronts, side, side)."""
        count, side = len(self.pivots), self.side
        return vector[self.start : self.start + count * side**2].view(count, side, side)


class Fronts:
    """The symbolic factorisation of a pattern: that of some cliques, and the diagonal."""

    def __init__(self, size: int, cliques: Sequence[Tensor]) -> None:
        graph = _graph(size, cliques)
        self.size, self.tree = size, elimination_tree(graph)
        count = len(self.tree.parent)
        self.batches: list[Batch] = []
        self.length = 0  # of the vector
        self._spare: list[Tensor] = []
        # Of each supernode: its batch, its place in that, and where its front begins.
        self.batch_of, self.place_of, self._starts = np.zeros((3, count), dtype=np.int64)
        own = self.tree.supernode.argsort(kind="stable"), np.bincount(self.tree.supernode)
        linked = _boundaries(graph, self.tree)
        for level in np.unique(self.tree.level):
            nodes = np.flatnonzero(self.tree.level == level)
            for members in batches(own[1][nodes], linked[1][nodes]):
                self._add(nodes[members], own, linked)
        self._sides = np.array([batch.side for batch in self.batches], dtype=np.int64)

    def borrow(self) -> Tensor:
        """A vector with room for every front. Fresh memory costs as much as the factorisation."""
        try:
            return self._spare.pop()
        except IndexError:
            return torch.empty(self.length, dtype=torch.float64)

    def give_back(self, vector: Tensor) -> None:
        """Keep a borrowed vector for the next factorisation."""
        self._spare.append(vector)

    def __getstate__(self) -> dict:
        return {**vars(self), "_spare": []}

    def places(self, cliques: Tensor) -> Places:
        """Of cliques that the pattern holds."""
        nodes = self.tree.supernode[cliques.numpy()].min(axis=1, initial=len(self.tree.parent) - 1)
        return self._places(nodes, cliques.numpy())

    def columns(self, supernodes: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """The variables' columns in the fronts of these supernodes; 0 for one that only pads."""
        keys, columns = self._directory
        found = keys.searchsorted(supernodes * (self.size + 1) + variables)
        return np.where(variables < self.size, columns[found.clip(max=len(keys) - 1)], 0)

    @cached_property
    def updates(self) -> list[Places]:
        """For each batch, where its boundaries lie in their parents' fronts."""
        parents = (self.tree.parent[x.supernodes.numpy()].clip(min=0) for x in self.batches)
        pairs = zip(parents, self.batches, strict=True)
        return [self._places(nodes, batch.boundary.numpy()) for nodes, batch in pairs]

    def _places(self, nodes: np.ndarray, variables: np.ndarray) -> Places:
        if not variables.size:
            return Places(*torch.zeros((2, *variables.shape), dtype=torch.int64))
        columns = self.columns(nodes[:, None], variables)
        rows = self._starts[nodes, None] + columns * self._sides[self.batch_of[nodes], None]
        return Places(torch.from_numpy(rows), torch.from_numpy(columns))

    def _add(self, nodes: np.ndarray, *parts: tuple[np.ndarray, np.ndarray]) -> None:
        found = []
        for variables, counts in parts:
            at, is_real = padded((counts.cumsum() - counts)[nodes], counts[nodes])
            found.append(torch.from_numpy(np.where(is_real, variables[at], self.size)))
        batch = Batch(torch.from_numpy(nodes), found[0], found[1], self.length)
        self.batch_of[nodes], self.place_of[nodes] = len(self.batches), np.arange(len(nodes))
        self._starts[nodes] = self.length + self.place_of[nodes] * batch.side**2
        self.length += len(nodes) * batch.side**2
        self.batches.append(batch)

    @cached_property
    def _directory(self) -> tuple[np.ndarray, np.ndarray]:
        """A sorted key for each variable of each front, and its column there."""
        keys, columns = [], []
        for batch in self.batches:
            variables = torch.cat([batch.pivots, batch.boundary], dim=1).numpy()
            fronts, places = np.nonzero(variables < self.size)
            keys.append(
                batch.supernodes.numpy()[fronts] * (self.size + 1) + variables[fronts, places]
            )
            columns.append(places)
        order = np.concatenate(keys).argsort(kind="stable")
        return np.concatenate(keys)[order], np.concatenate(columns)[order]


def _graph(size: int, cliques: Sequence[Tensor]) -> sparse.csr_array:
    found = sparse.eye_array(size, dtype=bool, format="csr")
    if not (cliques := [x for x in cliques if x.shape[1] > 1]):
        return found
    widths = np.concatenate([[0], *(np.full(len(x), x.shape[1]) for x in cliques)])
    members = np.concatenate([x.numpy().ravel() for x in cliques])
    parts = np.ones(len(members), bool), members.astype(np.int32), widths.cumsum().astype(np.int32)
    incidence = sparse.csr_array(parts, shape=(len(widths) - 1, size))
    return found + incidence.T.tocsr() @ incidence


def _boundaries(graph: sparse.csr_array, tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """The boundary's variables, one supernode after another, and how many each has."""
    size, rows = graph.shape[0], np.repeat(tree.supernode, np.diff(graph.indptr))
    is_later = tree.supernode[graph.indices] > rows
    waiting, found = rows[is_later] * size + graph.indices[is_later], [np.zeros(0, np.int64)]
    for level in np.unique(tree.level):
        is_due = waiting < size * tree.level.searchsorted(level, side="right")
        due = np.sort(waiting[is_due])
        found.append(due[np.diff(due, prepend=-1) > 0])
        nodes, variables = np.divmod(found[-1], size)
        passed = tree.supernode[variables] != tree.parent[nodes]
        waiting = np.concatenate(
            [waiting[~is_due], (tree.parent[nodes] * size + variables)[passed]]
        )
    nodes, variables = np.divmod(np.concatenate(found), max(size, 1))
    return variables, np.bincount(nodes, minlength=len(tree.parent))
