"""The pattern of an elimination that takes whole factors at a time.

A chain of factors, each nested in the next, is eliminated without creating new entries among them.
The chain with the most effects is taken. The effects of the other factors are the remainder.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ngmm.likelihood.base import Factor
from ngmm.likelihood.precision.arrays import Slots
from ngmm.likelihood.precision.edges import Edges


class Chain:
    """`columns` holds each row's gammas. The first factors are the chain, finest first."""

    def __init__(self, factors: Sequence[Factor], parents: list[Tensor], columns: Tensor) -> None:
        self.factors, self.others = factors[: len(parents) + 1], factors[len(parents) + 1 :]
        self.parents, leaf = parents, factors[0]
        self.nested = sum(f.size * f.rank for f in self.factors)
        self.remainder = sum(f.size * f.rank for f in self.others)
        self.width = sum(f.rank for f in self.factors)  # of a row's loadings on the chain
        self.probes = 0  # with any, the remainder is never formed, and is solved by iteration
        if len(factors) > 1:
            fronts = leaf.codes[:, None] * self.width + torch.arange(self.width)
            self.front_slots = Slots(fronts, leaf.size * self.width)
        self.edges: list[Edges] = []
        if self.remainder:
            self.columns = columns[:, self.width :] - self.nested  # each row's effects there
            self.edges = [Edges(leaf.codes[:, None], self.columns, (leaf.size, self.remainder))]
            self.edge_slots = Slots(self.edges[0].place, len(self.edges[0].groups))
            for parent, factor in zip(parents, self.factors[1:], strict=True):
                below, shape = self.edges[-1], (factor.size, self.remainder)
                self.edges.append(Edges(parent[below.groups], below.columns, shape))

    @cached_property
    def cells(self) -> "Cells":
        return Cells(self.columns, self.others, is_dense=not self.probes)


class Cells:
    """Where the remainder's entries lie in one vector.

    A dense matrix keeps all. Otherwise those are kept whose two effects share a row or a group.
    """

    def __init__(self, columns: Tensor, factors: Sequence[Factor], is_dense: bool) -> None:
        effects = effects_by_group(factors)
        size = sum(x.numel() for x in effects)
        places = [x[:, :, None] * size + x[:, None] for x in (columns, *effects)]
        self.count = size**2
        if not is_dense:
            flat = torch.cat([x.ravel() for x in places]).numpy()
            keys, found = np.unique(flat, return_inverse=True)
            parts = torch.from_numpy(found).split([x.numel() for x in places])
            places = [part.view(x.shape) for part, x in zip(parts, places, strict=True)]
            self.count, (self.rows, self.columns) = len(keys), np.divmod(keys, size)
            self.starts = np.searchsorted(self.rows, np.arange(size + 1))
        self.of_rows = places[0]  # (rows, effects a row, effects a row)
        self.of_groups = places[1:]  # (groups, rank, rank) for each factor


def effects_by_group(factors: Sequence[Factor]) -> list[Tensor]:
    """The numbers of each factor's gammas: (groups, rank)."""
    sizes = [f.size * f.rank for f in factors]
    parts = torch.arange(sum(sizes)).split(sizes)
    return [x.view(f.size, f.rank) for x, f in zip(parts, factors, strict=True)]


def longest_chain(factors: Sequence[Factor]) -> tuple[list[int], list[Tensor]]:
    """The factors of the chain, finest first, and each group's group in the next."""
    used = [int(torch.bincount(f.codes).count_nonzero()) for f in factors]
    chains: dict[int, tuple[int, list[int], list[Tensor]]] = {}
    for k in sorted(range(len(factors)), key=used.__getitem__):
        inner, own = factors[k], factors[k].size * factors[k].rank
        best: tuple[int, list[int], list[Tensor]] = own, [k], []
        for outer, (effects, chain, parents) in chains.items():
            if own + effects > best[0] and (parent := inner.parents(factors[outer])) is not None:
                best = own + effects, [k, *chain], [parent, *parents]
        chains[k] = best
    return max(chains.values(), key=lambda found: found[0])[1:]
