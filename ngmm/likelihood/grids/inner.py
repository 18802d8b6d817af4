"""The inner groups of a nested design, given the nodes of their outer groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.likelihood.base import Tangents
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.louis import differentiate
from ngmm.likelihood.grids.modes import MODE_TOLERANCE, find_modes
from ngmm.likelihood.grids.multimodal import best_modes, cover, other_modes
from ngmm.likelihood.grids.rules import Rule, coarse_rule


@dataclass(frozen=True)
class InnerGroups:
    """The integrand has two loadings: of the outer effect, then of the group's own."""

    integrand: Integrand
    parents: Tensor  # (groups,) the outer group of each
    outer: Tensor  # (groups, outer nodes) the outer effect
    centre: Tensor  # (groups, outer nodes) of the inner grid at each
    scale: Tensor
    unresolved: Tensor  # (groups, outer nodes) the error from modes that the rule may miss
    several: Tensor  # (groups,) whether there may be several modes
    rule: Rule

    @classmethod
    def of(cls, integrand: Integrand, parents: Tensor, starts: Tensor) -> "InnerGroups":
        """`starts` holds, for every inner group, an outer effect and its own mode there."""
        outer, centre = starts[integrand.block.groups].split(1, dim=1)
        ones, several = torch.ones_like(centre), torch.zeros_like(parents, dtype=torch.bool)
        return cls(integrand, parents, outer, centre, ones, 0 * ones, several, coarse_rule(1))

    def __len__(self) -> int:
        return len(self.parents)

    def take(self, groups: Tensor | slice) -> "InnerGroups":
        parts: dict[str, Any] = {
            k: x[groups] for k, x in vars(self).items() if isinstance(x, Tensor)
        }
        return replace(self, integrand=self.integrand.take(groups), **parts)

    def within(self, chosen: Tensor) -> "InnerGroups":
        """Those whose outer group is chosen."""
        mask = chosen[self.parents]
        return self if mask.all() else self.take(mask.nonzero()[:, 0])

    def chunks(self, columns: int) -> Iterator["InnerGroups"]:
        cells = self.outer.shape[1] * len(self.rule) * max(self.integrand.width, columns)
        return map(self.take, self.integrand.group_chunks(cells))

    def placed(self, outer: Tensor, rule: Rule, adaptive: bool) -> Iterator["InnerGroups"]:
        """With a grid for each of the `outer` nodes, (outer groups, nodes)."""
        nodes = outer.shape[1]
        for groups in self.integrand.group_chunks(
            nodes * max(self.integrand.width, len(rule) // 4)
        ):
            part = self.take(groups)
            effects = outer[part.parents]
            zeros = torch.zeros_like(effects)
            part = replace(part, rule=rule)
            placed = replace(part, outer=effects, centre=zeros, scale=zeros + 1, unresolved=zeros)
            yield part._adapted(effects) if adaptive else placed

    def surveyed(self, outer: Tensor) -> "InnerGroups":
        """With a mark on the groups that have several modes at any of the `outer` nodes."""
        every = replace(self, several=torch.ones_like(self.several))
        parts = every.placed(outer, coarse_rule(1), adaptive=True)
        return replace(self, several=torch.cat([x.unresolved.amax(dim=1) > 0 for x in parts]))

    def _adapted(self, effects: Tensor) -> "InnerGroups":
        copies = torch.arange(len(self)).repeat_interleave(effects.shape[1])
        given = self.integrand.take(copies).given(effects.view(-1, 1, 1))
        modes = find_modes(given, self._guess(effects).reshape(-1, 1), MODE_TOLERANCE)
        centre, scale, unresolved = modes.point, modes.scale(), torch.zeros_like(modes.peak)
        if len(places := self.several[copies].nonzero()[:, 0]):
            some = given.take(places)
            best = best_modes(some, centre[places], MODE_TOLERANCE)
            frame = cover(best, *other_modes(some, best))
            centre[places], scale[places] = frame.centre, frame.scale
            # A mode that the first search missed is a second one too.
            missed = 1e-300 * (best.peak > modes.peak[places] + 0.1).double()
            unresolved[places] = frame.unresolved(self.rule.spacing) + missed
        centre, scale, unresolved = (x.reshape(effects.shape) for x in (centre, scale, unresolved))
        return replace(self, outer=effects, centre=centre, scale=scale, unresolved=unresolved)

    def _guess(self, effects: Tensor) -> Tensor:
        """The modes at other outer effects, along the tangent at the one that is known."""
        _, _, curvature = self.integrand.expand(torch.cat([self.outer, self.centre], dim=1))
        slope = (curvature[:, 1, :1] / curvature[:, 1, 1:]).nan_to_num(0, 0, 0)
        return self.centre - slope * (effects - self.outer)

    def nodes(self) -> tuple[Tensor, Tensor]:
        """Points, (groups, outer nodes * inner nodes, 2), and the inner level's log weights."""
        own, log_weights = self.rule.placed(self.centre.view(-1, 1), self.scale.view(-1, 1, 1))
        own = own.view(*self.outer.shape, -1)
        points = torch.stack([self.outer[:, :, None].expand_as(own), own], dim=1)
        return points.flatten(2).mT, log_weights.view(len(self), -1)

    def joint(self) -> Tensor:
        """The log of each node's part of I(a): (groups, outer nodes, inner nodes)."""
        points, log_weights = self.nodes()
        return (self.integrand.loglik(points) + log_weights).unflatten(1, (-1, len(self.rule)))

    def loglik(self) -> Tensor:
        """log I(a): (groups, outer nodes)."""
        return torch.cat([part.joint().logsumexp(dim=2) for part in self.chunks(2)])

    def expand(self) -> Tensor:
        """At a single outer node: log I(a), its slope and its curvature, side by side."""
        rows = int(self.integrand.block.rows.max()) + 1
        none = Tangents(self.outer.new_empty(rows, 0), (0, 0, 0))
        integrand = replace(
            self.integrand, names=tuple(dict.fromkeys([MAIN, *self.integrand.parts]))
        )
        found = differentiate(integrand, *self.nodes(), none, torch.ones_like(self.outer))
        assert found.outer_scores is not None and found.outer_information is not None
        parts = [found.loglik, found.outer_scores[:, :, -1], found.outer_information[:, -1:]]
        return torch.cat(parts, dim=1)
