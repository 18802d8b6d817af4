"""Where each gamma lies in the vector of them all, and which ones each row loads on."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from ngmm.likelihood.base import Factor
from ngmm.likelihood.precision.arrays import Slots
from ngmm.likelihood.precision.chain import Chain, longest_chain
from ngmm.likelihood.precision.frontal_plan import FrontalPlan, frontal_plan
from ngmm.likelihood.precision.ordering import Elimination
from ngmm.likelihood.precision.strategy import check_memory, plan
from ngmm.priors.base import Levels

_DEAR_FRONTS = 100  # entries an effect, from which a factorisation costs a dozen solves


class Pattern:
    """All gammas lie in one vector: factor after factor in `order`, then group after group."""

    def __init__(
        self, factors: Sequence[Factor], noise: Levels | None = None, rows: int = 0
    ) -> None:
        """`rows` counts them where no factor does."""
        self.factors, self.noise, self.rows = (
            factors,
            noise,
            len(factors[0].codes) if factors else rows,
        )
        self.is_correlated = noise is not None or not factors or any(f.prior for f in factors)
        chain, parents = ([], []) if self.is_correlated else longest_chain(factors)
        self.order = chain + [k for k in range(len(factors)) if k not in chain]
        ordered = [factors[k] for k in self.order]
        if factors:
            check_memory(ordered, len(chain))
        self.starts = list(accumulate((f.size * f.rank for f in ordered), initial=0))
        self.size, self.fills_in = self.starts[-1], len(chain) < len(factors)
        columns = self.columns([f.codes for f in factors])
        self.slots = Slots(columns, self.size)
        self.plan: Chain | Elimination | FrontalPlan
        if self.is_correlated:
            self.plan = frontal_plan(factors, columns, noise)
            self.fills_in = self.plan.fronts.length > _DEAR_FRONTS * self.size
        else:
            self.plan = plan(ordered, parents, columns)
        self.is_iterative = isinstance(self.plan, Chain) and self.plan.probes > 0

    def columns(self, codes: Sequence[Tensor]) -> Tensor:
        """The gammas that each row loads on: (rows, total rank)."""
        parts = []
        for k, start in zip(self.order, self.starts, strict=False):
            rank = self.factors[k].rank
            parts.append(start + codes[k][:, None] * rank + torch.arange(rank))
        return torch.cat(parts, dim=1) if parts else torch.zeros(self.rows, 0, dtype=torch.int64)

    def join(self, loadings: Sequence[Tensor]) -> Tensor:
        """The factors' loadings side by side, as `columns`."""
        if not loadings:
            return torch.zeros(self.rows, 0, dtype=torch.float64)
        if len(loadings) == 1:
            return loadings[0].contiguous()
        return torch.cat([loadings[k] for k in self.order], dim=1)

    def unjoin(self, joined: Tensor) -> tuple[Tensor, ...]:
        if not self.factors:
            return ()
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
        return found.view(self.slots.shape[0], sum(f.rank for f in self.factors), *gammas.shape[1:])
