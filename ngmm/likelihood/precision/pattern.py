"""Which entries of the precision are not zero, and the order in which to eliminate them.

A chain of factors, each nested in the next, is eliminated a factor at a time without creating new
entries among them. The chain with the most effects is taken. The effects of the other factors are
the remainder, which is dense.
"""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from ngmm.errors import DataError
from ngmm.likelihood.base import Factor
from ngmm.likelihood.precision.arrays import Slots
from ngmm.likelihood.precision.edges import Edges

MOST_DENSE = 12_000  # effects in the remainder; its matrices then take about 5 GB


class Pattern:
    """All gammas lie in one vector: factor after factor in `order`, then group after group."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = factors
        chain, self.parents = _longest_chain(factors)
        self.order = chain + [k for k in range(len(factors)) if k not in chain]
        self.chain = [factors[k] for k in chain]
        ordered = [factors[k] for k in self.order]
        self.starts = list(accumulate((f.size * f.rank for f in ordered), initial=0))
        self.size, self.nested = self.starts[-1], self.starts[len(chain)]
        self.dense = self.size - self.nested
        _check_fits(self.dense)
        self.width = sum(f.rank for f in self.chain)  # of a row's loadings on the chain
        columns = self.columns([f.codes for f in factors])
        self.slots = self.front_slots = Slots(columns, self.size)
        leaf = self.chain[0]
        if len(factors) > 1:
            fronts = leaf.codes[:, None] * self.width + torch.arange(self.width)
            self.front_slots = Slots(fronts, leaf.size * self.width)
        self.edges: list[Edges] = []
        if self.dense:
            self.remainder = columns[:, self.width :] - self.nested  # each row's effects there
            self.edges = [Edges(leaf.codes[:, None], self.remainder, (leaf.size, self.dense))]
            self.edge_slots = Slots(self.edges[0].place, len(self.edges[0].groups))
            for parent, factor in zip(self.parents, self.chain[1:], strict=True):
                below, shape = self.edges[-1], (factor.size, self.dense)
                self.edges.append(Edges(parent[below.groups], below.columns, shape))

    def columns(self, codes: Sequence[Tensor]) -> Tensor:
        """The gammas that each row loads on: (rows, total rank)."""
        parts = []
        for k, start in zip(self.order, self.starts, strict=False):
            rank = self.factors[k].rank
            parts.append(start + codes[k][:, None] * rank + torch.arange(rank))
        return torch.cat(parts, dim=1)

    def join(self, loadings: Sequence[Tensor]) -> Tensor:
        """The factors' loadings side by side, as `columns`."""
        if len(loadings) == 1:
            return loadings[0].contiguous()
        return torch.cat([loadings[k] for k in self.order], dim=1)

    def unjoin(self, joined: Tensor) -> tuple[Tensor, ...]:
        parts = joined.split([self.factors[k].rank for k in self.order], dim=1)
        return tuple(parts[self.order.index(k)] for k in range(len(parts)))

    def split(self, gammas: Tensor) -> tuple[Tensor, ...]:
        """(gammas, ...) as a view of (groups, rank, ...) for each factor."""
        found = []
        for k, factor in enumerate(self.factors):
            start = self.starts[self.order.index(k)]
            own = gammas[start : start + factor.size * factor.rank]
            found.append(own.view(factor.size, factor.rank, *gammas.shape[1:]))
        return tuple(found)

    def at_rows(self, gammas: Tensor) -> Tensor:
        """Each row's gammas, as `columns`."""
        found = gammas.index_select(0, torch.from_numpy(self.slots.indices))
        return found.view(self.slots.shape[0], sum(f.rank for f in self.factors))


def _longest_chain(factors: Sequence[Factor]) -> tuple[list[int], list[Tensor]]:
    """The factors of the chain, finest first, and each group's group in the next."""
    used = [int(torch.bincount(f.codes).count_nonzero()) for f in factors]
    chains: dict[int, tuple[int, list[int], list[Tensor]]] = {}
    for k in sorted(range(len(factors)), key=used.__getitem__):
        inner, own = factors[k], factors[k].size * factors[k].rank
        best: tuple[int, list[int], list[Tensor]] = own, [k], []
        for outer, (effects, chain, parents) in chains.items():
            codes = factors[outer].codes
            parent = codes.new_zeros(inner.size).scatter_(0, inner.codes, codes)
            if own + effects > best[0] and torch.equal(parent[inner.codes], codes):
                best = own + effects, [k, *chain], [parent, *parents]
        chains[k] = best
    return max(chains.values(), key=lambda found: found[0])[1:]


def _check_fits(dense: int) -> None:
    if dense > MOST_DENSE:
        raise DataError(
            f"Beside the largest grouping factor and those nested with it, the crossed factors "
            f"have {dense:,} random effects, which would take {32 * dense**2 / 1e9:.0f} GB. The "
            f"limit is {MOST_DENSE:,}. Drop a crossed factor or its slopes, or pool rare levels."
        )
