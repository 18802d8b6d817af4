"""The inner groups of a nested design, given the nodes of their outer groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ngmm.likelihood.base import Tangents
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.louis import differentiate
from ngmm.likelihood.grids.modes import find_modes
from ngmm.likelihood.grids.rules import Rule, draft_rule
from ngmm.likelihood.grids.single import MODE_TOLERANCE


@dataclass(frozen=True)
class InnerGroups:
    """The integrand has two loadings: of the outer effect, then of the group's own."""

    integrand: Integrand
    parents: Tensor  # (groups,) the outer group of each
    outer: Tensor  # (groups, outer nodes) the outer effect
    centre: Tensor  # (groups, outer nodes) of the inner grid at each
    scale: Tensor
    rule: Rule

    @classmethod
    def of(cls, integrand: Integrand, parents: Tensor, starts: Tensor) -> "InnerGroups":
        """`starts` holds, for every inner group, an outer effect and its own mode there."""
        outer, centre = starts[integrand.block.groups].split(1, dim=1)
        return cls(integrand, parents, outer, centre, torch.ones_like(centre), draft_rule(1))

    def __len__(self) -> int:
        return len(self.parents)

    def take(self, groups: Tensor | slice) -> "InnerGroups":
        parts = (x[groups] for x in (self.parents, self.outer, self.centre, self.scale))
        parents, outer, centre, scale = parts
        return InnerGroups(self.integrand.take(groups), parents, outer, centre, scale, self.rule)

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
            centre, scale = torch.zeros_like(effects), torch.ones_like(effects)
            if adaptive:
                copies = part.integrand.take(torch.arange(len(part)).repeat_interleave(nodes))
                fixed = torch.addcmul(copies.fixed, effects.view(-1, 1, 1), copies.loadings[:, :1])
                given = replace(copies, fixed=fixed, loadings=copies.loadings[:, 1:])
                modes = find_modes(given, part._guess(effects).reshape(-1, 1), MODE_TOLERANCE)
                centre, scale = modes.point.view_as(effects), modes.scale().view_as(effects)
            yield replace(part, outer=effects, centre=centre, scale=scale, rule=rule)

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
        found = differentiate(self.integrand, *self.nodes(), none, torch.ones_like(self.outer))
        assert found.outer_scores is not None and found.outer_information is not None
        parts = [found.loglik, found.outer_scores[:, :, -1], found.outer_information[:, -1:]]
        return torch.cat(parts, dim=1)
