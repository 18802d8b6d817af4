"""Two nested levels. Given the outer effect, the inner groups are independent."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ngmm.prediction.effects.expectations import AdaptiveGrids
from ngmm.prediction.effects.log_posterior import LogPosteriors, RowLikelihoods
from ngmm.prediction.effects.marginals import Mode, conditional_mode, integrate
from ngmm.prediction.numerics.batches import chunks, spans, starts_of
from ngmm.prediction.numerics.logsplines import TERMS, LogSplines
from ngmm.prediction.numerics.tabulation import divide, tabulate
from ngmm.prediction.numerics.trapezoid import log_integral
from ngmm.priors.standard import log_normal


@dataclass(frozen=True)
class NestedPosteriors:
    """A block for each inner group, in the order of their parents, with the outer effect first."""

    blocks: LogPosteriors
    parents: Tensor  # (blocks,) places among the outer groups
    groups: Tensor  # (outer groups,) their codes
    centre: Tensor  # (outer groups,) about where each one's posterior lies
    spread: Tensor

    def take(self, which: Tensor) -> "NestedPosteriors":
        """Some blocks, which must include all their siblings."""
        kept, parents = self.parents[which].unique_consecutive(return_inverse=True)
        outer = self.groups[kept], self.centre[kept], self.spread[kept]
        return NestedPosteriors(self.blocks.take(which), parents, *outer)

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

    def posteriors(self) -> tuple[LogSplines, LogPosteriors]:
        """Of the outer effects, and of each inner one with its outer.

        In such a pair, the outer effect's prior holds what the other inner groups say of it.
        """
        record: list[tuple[Tensor, ...]] = []
        outer = tabulate(lambda at, x: self.log_density(at, x, record), self.centre, self.spread)
        priors = divide(outer.take(self.parents), *map(torch.cat, zip(*record, strict=True)))
        own = torch.arange(len(self.parents))
        index = torch.stack([own, torch.full_like(own, -1)], dim=1)
        return outer, replace(self.blocks, priors=priors, prior_index=index)

    @cached_property
    def grids(self) -> AdaptiveGrids:
        """After the blocks comes an empty one for each outer group, for its new inner groups."""
        centre, spread = self.centre, self.spread
        parents = torch.cat([self.parents, torch.arange(len(centre))])
        sizes = torch.nn.functional.pad(self.blocks.sizes, (0, len(centre)))
        guess = torch.nn.functional.pad(self.blocks.guess, (0, 0, 0, len(centre)))
        blocks, every = (
            LogPosteriors(self.blocks.likelihoods, sizes, guess),
            torch.arange(len(parents)),
        )
        peak = _inner_peak(blocks, every, centre[parents, None])
        along = _ridge(blocks, every, peak.point) * spread[parents, None]
        root = torch.cat([along[..., None], peak.root], dim=2)
        return AdaptiveGrids(blocks, peak.point, root, parents)

    def log_ratio(
        self, densities: LogSplines, outer: Tensor, inner: Tensor, new: RowLikelihoods
    ) -> Tensor:
        """The log predictive density of each new row. `inner` is -1 for a new inner group."""
        before = self.blocks.take(inner.clamp(min=0))
        kept = torch.repeat_interleave(inner >= 0, before.sizes)
        assert before.likelihoods is not None
        before = LogPosteriors(
            before.likelihoods.take(kept), before.sizes * (inner >= 0), before.guess
        )
        after = before.with_rows(torch.arange(len(inner)), new)

        def numerator(at: Tensor, x: Tensor) -> Tensor:
            gain = _inner_loglik(after, at, x) - _inner_loglik(before, at, x)
            return self.log_density(outer[at], x) + gain

        groups, place = outer.unique(return_inverse=True)
        below = log_integral(
            lambda at, x: self.log_density(groups[at], x), *densities.bounds(groups)
        )
        return log_integral(numerator, *densities.bounds(outer))[0] - below[0][place]


def _inner_loglik(blocks: LogPosteriors, which: Tensor, x: Tensor) -> Tensor:
    """The log likelihood of the outer effect x, with the inner one integrated out."""
    each = which.repeat_interleave(x.shape[1])
    return integrate(blocks, each, _inner_peak(blocks, which, x)).view_as(x) - log_normal(x)


def _inner_peak(blocks: LogPosteriors, which: Tensor, x: Tensor) -> Mode:
    """For each of the outer effects x, (tasks, points), in turn."""
    guess, each = blocks.guess[which], which.repeat_interleave(x.shape[1])
    start = guess[:, None] + (x - guess[:, :1])[..., None] * _ridge(blocks, which, guess)[:, None]
    basis = x.new_tensor([[0], [1]]).repeat(len(each), 1, 1)
    return conditional_mode(blocks, each, start.flatten(0, 1), basis)


def _ridge(blocks: LogPosteriors, which: Tensor, point: Tensor) -> Tensor:
    """How both effects move for a unit of the outer one, if the inner one keeps to its mode."""
    curvature = blocks.derivatives(which, point)[2]
    slope = (-curvature[:, 1, 0] / curvature[:, 1, 1]).nan_to_num(0, 0, 0)
    return torch.stack([torch.ones_like(slope), slope], dim=1)
