"""From the training rows to exact posteriors, and back to those rows for a surprising new one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import MAIN
from ngmm.likelihood.base import Moments, Observations, Predictor
from ngmm.prediction.effects.expectations import AdaptiveGrids, Function, expect, expect_in_blocks
from ngmm.prediction.effects.grids import fit_grids
from ngmm.prediction.effects.log_posterior import LogPosteriors, RowLikelihoods
from ngmm.prediction.effects.marginals import integrate, marginals, posterior_mode
from ngmm.prediction.effects.nested import NestedPosteriors
from ngmm.prediction.effects.tabulated import (
    ExactPosteriors,
    MultivariatePosteriors,
    UnivariatePosteriors,
    is_minor,
    resolve,
)
from ngmm.prediction.numerics.batches import chunks, find, polar, where

_FEW = 100  # blocks, which take no longer to tabulate than one does


@dataclass(frozen=True)
class ExactConditioning:
    """One grouping factor, or two nested ones with one effect each."""

    blocks: LogPosteriors  # one for each of the innermost groups
    groups: Tensor  # (blocks,) their codes
    axes: Tensor | None = None  # (blocks, rank) where the blocks were reduced to one effect
    nest: NestedPosteriors | None = None
    outer: int = 0  # which of two nested factors

    @staticmethod
    def of(
        family: Family,
        observations: Observations,
        predictor: Predictor,
        rough: Sequence[Moments],
        constant: bool,
        hull: Tensor | None = None,
    ) -> "ExactConditioning":
        """`rough` says about where the posteriors lie; `hull` is `LogPosteriors`', by code."""
        codes = [factor.codes for factor in observations.factors]
        nested = len(codes) == 2
        top = int(nested and len(codes[0].unique()) > len(codes[1].unique()))
        levels = [top, 1 - top] if nested else [0]
        outer, inner = codes[levels[0]], codes[levels[-1]]
        order = (outer * (int(inner.max()) + 1) + inner).argsort(stable=True)
        groups, sizes = inner[order].unique_consecutive(return_counts=True)
        first = order[sizes.cumsum(0) - 1]
        loadings = torch.cat([predictor.loadings[level] for level in levels], dim=1)
        guess = torch.cat([rough[level].mean[codes[level][first]] for level in levels], dim=1)
        axes = None
        if constant or loadings.shape[1] == 1:
            axes = polar(loadings[first])[1]
            loadings = (loadings * axes[find(groups, inner)]).sum(dim=1, keepdim=True)
            guess = (guess * axes).sum(dim=1, keepdim=True)
        columns = observations.y, observations.weight, observations.count
        fixed = {MAIN: predictor.fixed, **predictor.others}
        parts = tuple(x for level in levels for x in observations.factors[level].targets)
        rows = RowLikelihoods.of(family, predictor.dispersion, *columns, fixed, loadings, parts)
        blocks = LogPosteriors(
            rows.take(order), sizes, guess, hull=None if hull is None else hull[groups]
        )
        if not nested:
            return ExactConditioning(blocks, groups, axes)
        heads, parents = outer[first].unique_consecutive(return_inverse=True)
        spread = rough[top].covariance[heads, 0, 0].clamp(min=1e-16).sqrt()
        nest = NestedPosteriors(blocks, parents, heads, rough[top].mean[heads, 0], spread)
        return ExactConditioning(blocks, groups, nest=nest, outer=top)

    def around(self, codes: Sequence[Tensor]) -> "ExactConditioning":
        """Without the groups that say nothing of these rows, if that saves much tabulating."""
        wanted = torch.isin(self.groups, codes[-1 - self.outer])
        if nest := self.nest:
            heads = torch.isin(nest.groups, codes[self.outer])
            wanted = heads.index_fill_(0, nest.parents[wanted], True)[nest.parents]
        kept = where(wanted)
        if "tabulated" in vars(self) or not 0 < len(kept) < len(wanted) / 2 - _FEW:
            return self
        nest = nest.take(kept) if nest else None
        blocks = nest.blocks if nest else self.blocks.take(kept)
        axes = None if self.axes is None else self.axes[kept]
        return ExactConditioning(blocks, self.groups[kept], axes, nest, self.outer)

    @cached_property
    def tabulated(self) -> ExactPosteriors:
        if nest := self.nest:
            splines, pairs = nest.posteriors()
            outer = UnivariatePosteriors(
                nest.groups, torch.ones_like(nest.centre)[:, None], splines
            )
            inner = MultivariatePosteriors(self.groups, pairs, parents=nest.parents)
            return ExactPosteriors(outer, inner, self.outer)
        if self.axes is None:
            return ExactPosteriors(None, MultivariatePosteriors(self.groups, self.blocks))
        every = torch.arange(len(self.groups))
        densities = marginals(self.blocks, every, torch.ones_like(self.blocks.guess))
        return ExactPosteriors(UnivariatePosteriors(self.groups, self.axes, densities), None)

    def expect(
        self,
        loadings: Sequence[Tensor],
        codes: Sequence[Tensor],
        function: Function,
        moments: Moments | None = None,
    ) -> Tensor:
        """As `Posteriors.expect`. Grids that a lone factor's `moments` frame see all its modes."""
        result = loadings[0].new_full((len(codes[0]),), torch.nan)
        if moments is None and not self.blocks.is_smooth:
            return result
        slot, z = find(self.groups, codes[-1 - self.outer]), loadings[0]
        if nest := self.nest:
            z = torch.cat([loadings[self.outer], loadings[1 - self.outer]], dim=-1)
            head = find(nest.groups, codes[self.outer])
            rows = where((head >= 0) & ((slot < 0) | (nest.parents[slot] == head)))
            slot = torch.where(slot < 0, len(self.groups) + head, slot)
            sums = partial(expect, nest.grids)
        else:
            seen, sums = slot >= 0, partial(expect_in_blocks, self.blocks)
            if moments is not None:
                root = torch.linalg.cholesky_ex(moments.covariance[self.groups]).L
                sums = partial(expect, AdaptiveGrids(self.blocks, moments.mean[self.groups], root))
            if self.axes is not None and z.shape[-1] > 1:
                z, rest = resolve(self.axes[slot], z).split(1, dim=1)
                seen &= is_minor(rest, z)[:, 0]
            rows = where(seen)
        if len(rows):
            result[rows] = sums(slot[rows], z[rows], lambda at, u: function(rows[at], u))
        return result

    def without_rows(self, directions: Sequence[Tensor]) -> ExactPosteriors:
        """`directions` gives each factor's effects as (groups, effects, rank)."""
        multivariate = self.tabulated.multivariate
        if multivariate is None:
            return self.tabulated
        assert isinstance(multivariate.source, LogPosteriors)
        every = torch.arange(len(multivariate.groups))
        if self.nest:
            effects = [torch.tensor([0.0, 1.0], dtype=torch.float64).repeat(len(every), 1)]
        else:
            effects = [polar(x)[1] for x in directions[0][multivariate.groups].unbind(dim=1)]
        densities = tuple(marginals(multivariate.source, every, effect) for effect in effects)
        grids = fit_grids(multivariate.source, every)
        multivariate = replace(multivariate, source=grids, effect_densities=densities)
        return replace(self.tabulated, multivariate=multivariate)

    def log_ratio(self, new: RowLikelihoods, codes: Sequence[Tensor], focus: Tensor) -> Tensor:
        """The log predictive density of rows of seen groups, with the numerator integrated anew.

        `new` has the loadings of all factors side by side, and `focus` is the random part that
        would suit each row best. NaN marks a row that cannot be done.
        """
        result = torch.full_like(new.columns[:, 0], torch.nan)
        cost = int(self.blocks.sizes.max()) // 16
        if nest := self.nest:
            if new.family.levels_off:
                return result
            assert self.tabulated.univariate is not None
            outer, inner, paired = self.tabulated.places(codes)
            new = replace(new, loadings=new.loadings[:, [self.outer, 1 - self.outer]])
            densities = self.tabulated.univariate.densities
            rows = where(paired | ((inner < 0) & (outer >= 0)))
            for part in chunks(len(rows), cost):
                at = rows[part]
                result[at] = nest.log_ratio(densities, outer[at], inner[at], new.take(at))
            return result
        slot = find(self.groups, codes[0])
        if self.axes is not None and new.loadings.shape[1] > 1:
            new = replace(new, loadings=resolve(self.axes[slot], new.loadings))
        for at in chunks(len(slot), cost):
            each = torch.arange(len(at))
            after = self.blocks.take(slot[at]).with_rows(each, new.take(at))
            result[at] = _log_evidence(after, each)
            if new.family.levels_off:
                z = new.loadings[at]
                gap = (focus[at] - (z * after.guess).sum(dim=1)) / z.square().sum(dim=1)
                moved = replace(after, guess=after.guess + gap[:, None] * z)
                result[at] = result[at].fmax(_log_evidence(moved, each))
        groups, place = slot.unique(return_inverse=True)
        return result - _log_evidence(self.blocks, groups)[place]


def _log_evidence(blocks: LogPosteriors, which: Tensor) -> Tensor:
    return integrate(blocks, which, posterior_mode(blocks, which))
