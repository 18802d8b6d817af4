"""From the training rows to exact posteriors, and back to those rows for a surprising new one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.likelihood.base import Moments, Observations, Predictor
from ngmm.prediction.batches import chunks, find, where
from ngmm.prediction.blocks import Blocks, Evidence
from ngmm.prediction.clouds import gather
from ngmm.prediction.laws import polar
from ngmm.prediction.nesting import Nest
from ngmm.prediction.sections import integrate, marginals, summit
from ngmm.prediction.shapes import Joints, Lines, Shapes


class Exact:
    """One grouping factor, or two nested ones with one effect each."""

    def __init__(
        self,
        family: Family,
        observations: Observations,
        predictor: Predictor,
        moments: Sequence[Moments],
        constant: bool,
    ) -> None:
        codes = [factor.codes for factor in observations.factors]
        self._moments, self._nested = moments, len(codes) == 2
        self._outer = int(self._nested and len(codes[0].unique()) > len(codes[1].unique()))
        levels = [self._outer, 1 - self._outer] if self._nested else [0]
        outer, inner = codes[levels[0]], codes[levels[-1]]
        order = (outer * (int(inner.max()) + 1) + inner).argsort(stable=True)
        self._groups, sizes = inner[order].unique_consecutive(return_counts=True)
        first = order[sizes.cumsum(0) - 1]
        self._outer_groups, self._parents = outer[first].unique_consecutive(return_inverse=True)
        loadings = torch.cat([predictor.loadings[level] for level in levels], dim=1)
        guess = torch.cat([moments[level].mean[codes[level][first]] for level in levels], dim=1)
        self._axes = None
        if constant or loadings.shape[1] == 1:
            self._axes = polar(loadings[first])[1]
            axes = self._axes[find(self._groups, inner)]
            loadings = (loadings * axes).sum(dim=1, keepdim=True)
            guess = (guess * self._axes).sum(dim=1, keepdim=True)
        columns = observations.y, observations.weight, observations.count, predictor.fixed
        evidence = Evidence.of(family, predictor.dispersion, *columns, loadings).take(order)
        self._blocks = Blocks(evidence, sizes, guess)

    @cached_property
    def shapes(self) -> Shapes:
        if self._nested:
            nest, groups = Nest(self._blocks, self._parents), self._outer_groups
            moments = self._moments[self._outer]
            centre, variance = moments.mean[groups, 0], moments.covariance[groups, 0, 0]
            curves, pairs = nest.posteriors(centre, variance.clamp(min=1e-16).sqrt())
            lines = Lines(groups, torch.ones_like(centre)[:, None], curves)
            joints = Joints(self._groups, pairs, parents=self._parents)
            return Shapes(lines, joints, self._outer)
        if self._axes is None:
            return Shapes(None, Joints(self._groups, self._blocks))
        every = torch.arange(len(self._groups))
        curves = marginals(self._blocks, every, torch.ones_like(self._blocks.guess))
        return Shapes(Lines(self._groups, self._axes, curves), None)

    def without_rows(self, directions: Sequence[Tensor]) -> Shapes:
        """`directions` gives each factor's effects as (groups, effects, rank)."""
        joints = self.shapes.joints
        if joints is None:
            return self.shapes
        assert isinstance(joints.source, Blocks)
        every = torch.arange(len(joints.groups))
        if self._nested:
            effects = [torch.tensor([0.0, 1.0], dtype=torch.float64).repeat(len(every), 1)]
        else:
            effects = [polar(x)[1] for x in directions[0][joints.groups].unbind(dim=1)]
        margins = tuple(marginals(joints.source, every, effect) for effect in effects)
        joints = replace(joints, source=gather(joints.source, every), margins=margins)
        return replace(self.shapes, joints=joints)

    def log_ratio(self, new: Evidence, codes: Sequence[Tensor], focus: Tensor) -> Tensor:
        """The log predictive density of rows of seen groups, with the numerator integrated anew.

        `new` has the loadings of all factors side by side, and `focus` is the random part that
        would suit each row best. NaN marks a row that cannot be done.
        """
        result = torch.full_like(new.columns[:, 0], torch.nan)
        cost = int(self._blocks.sizes.max()) // 16
        if self._nested:
            if _levels_off(new.family):
                return result
            assert self.shapes.lines is not None
            outer, inner, paired = self.shapes.places(codes)
            new = replace(new, loadings=new.loadings[:, [self._outer, 1 - self._outer]])
            nest, curves = Nest(self._blocks, self._parents), self.shapes.lines.curves
            rows = where(paired | ((inner < 0) & (outer >= 0)))
            for part in chunks(len(rows), cost):
                at = rows[part]
                result[at] = nest.log_ratio(curves, outer[at], inner[at], new.take(at))
            return result
        slot = find(self._groups, codes[0])
        if self.shapes.lines is not None and new.loadings.shape[1] > 1:
            new = replace(new, loadings=self.shapes.lines.resolve(slot, new.loadings))
        for at in chunks(len(slot), cost):
            each = torch.arange(len(at))
            after = self._blocks.take(slot[at]).with_rows(each, new.take(at))
            result[at] = _log_evidence(after, each)
            if _levels_off(new.family):
                z = new.loadings[at]
                gap = (focus[at] - (z * after.guess).sum(dim=1)) / z.square().sum(dim=1)
                moved = replace(after, guess=after.guess + gap[:, None] * z)
                result[at] = result[at].fmax(_log_evidence(moved, each))
        groups, place = slot.unique(return_inverse=True)
        return result - _log_evidence(self._blocks, groups)[place]


def _levels_off(family: Family) -> bool:
    """Whether a row's likelihood has a plateau, so that it can give the posterior a second peak."""
    return family.name == "inverse_gaussian" or (
        family.name == "gaussian" and family.link.name != "identity"
    )


def _log_evidence(blocks: Blocks, which: Tensor) -> Tensor:
    return integrate(blocks, which, summit(blocks, which))
