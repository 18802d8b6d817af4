"""Two nested levels. Given the outer effect, the inner groups are independent."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ngmm.prediction.batches import chunks, spans, starts_of
from ngmm.prediction.blocks import Blocks, Evidence
from ngmm.prediction.curves import TERMS, Curves, log_normal
from ngmm.prediction.integrals import log_integral
from ngmm.prediction.sections import climb, integrate
from ngmm.prediction.tabulation import divide, tabulate


@dataclass(frozen=True)
class Nest:
    """A block for each inner group, in the order of their parents, with the outer effect first."""

    blocks: Blocks
    parents: Tensor  # (blocks,)

    def log_density(
        self, outer: Tensor, x: Tensor, record: list[tuple[Tensor, ...]] | None = None
    ) -> Tensor:
        """The unnormalised log posterior of some outer effects. `record` keeps its terms."""
        sizes = self.parents.bincount()
        owner, inner = spans(starts_of(sizes)[outer], sizes[outer])
        total = log_normal(x)
        for at in chunks(len(inner), 2 * x.shape[1]):
            points = x[owner[at]]
            terms = _inner_loglik(self.blocks, inner[at], points)
            total.index_add_(0, owner[at], terms)
            if record is not None and x.shape[1] == TERMS:
                record.append((inner[at], points, terms))
        return total

    def posteriors(self, centre: Tensor, spread: Tensor) -> tuple[Curves, Blocks]:
        """Of the outer effects, given roughly where they lie; and of each inner one with its outer.

        In such a pair, the outer effect's prior holds what the other inner groups say of it.
        """
        record: list[tuple[Tensor, ...]] = []
        outer = tabulate(lambda at, x: self.log_density(at, x, record), centre, spread)
        priors = divide(outer.take(self.parents), *map(torch.cat, zip(*record, strict=True)))
        own = torch.arange(len(self.parents))
        index = torch.stack([own, torch.full_like(own, -1)], dim=1)
        return outer, replace(self.blocks, priors=priors, prior_index=index)

    def log_ratio(self, curves: Curves, outer: Tensor, inner: Tensor, new: Evidence) -> Tensor:
        """The log predictive density of each new row. `inner` is -1 for a new inner group."""
        before = self.blocks.take(inner.clamp(min=0))
        kept = torch.repeat_interleave(inner >= 0, before.sizes)
        assert before.evidence is not None
        before = Blocks(before.evidence.take(kept), before.sizes * (inner >= 0), before.guess)
        after = before.with_rows(torch.arange(len(inner)), new)

        def numerator(at: Tensor, x: Tensor) -> Tensor:
            gain = _inner_loglik(after, at, x) - _inner_loglik(before, at, x)
            return self.log_density(outer[at], x) + gain

        groups, place = outer.unique(return_inverse=True)
        below = log_integral(lambda at, x: self.log_density(groups[at], x), *curves.bounds(groups))
        return log_integral(numerator, *curves.bounds(outer))[0] - below[0][place]


def _inner_loglik(blocks: Blocks, which: Tensor, x: Tensor) -> Tensor:
    """The log likelihood of the outer effect x, with the inner one integrated out."""
    each = which.repeat_interleave(x.shape[1])
    start = torch.stack([x.flatten(), blocks.guess[each, 1]], dim=1)
    basis = x.new_tensor([[0], [1]]).repeat(len(each), 1, 1)
    return integrate(blocks, each, climb(blocks, each, start, basis)).view_as(x) - log_normal(x)
