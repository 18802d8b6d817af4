"""Where the nodes of the outer of two nested levels lie."""

import torch
from torch import Tensor

from ngmm.likelihood.grids.inner import InnerGroups
from ngmm.likelihood.grids.modes import MODE_TOLERANCE, Modes, newton_modes
from ngmm.likelihood.grids.multimodal import Frame, cover, search
from ngmm.likelihood.grids.rules import Rule, coarse_rule
from ngmm.priors.standard import log_prior

_OUTER_STARTS = (-3.0, 0.0, 3.0)  # of the searches for other modes


class OuterModes:
    """Each search starts from the modes, at both levels, that the last one found."""

    def __init__(self, outer: int, inner: int, adaptive: bool) -> None:
        self.starts = torch.zeros(outer, 1, dtype=torch.float64)
        self.inner_starts = torch.zeros(inner, 2, dtype=torch.float64)
        self.adaptive = adaptive

    def frame(self, rule: Rule, inner: list[InnerGroups], chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The mode and scale of each outer effect, with the inner ones integrated out.

        The joint mode would not do: with many small inner groups it is far from this one.
        """
        centre, scale = torch.zeros_like(self.starts), torch.ones_like(self.starts)[:, :, None]
        if not self.adaptive:
            return centre, scale
        places, starts = chosen.nonzero()[:, 0], self.inner_starts.clone()

        def expand(moving: Tensor, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            return self._expand(rule, inner, places[moving], effects, starts)

        modes = newton_modes(expand, self.starts[places], 10 * MODE_TOLERANCE)
        self.starts = self.starts.index_copy(
            0, places, modes.point.where(modes.point.abs() < 30, 0)
        )
        self.inner_starts = starts.where(starts.abs() < 30, 0)
        centre[places], scale[places] = modes.point, modes.scale()
        return centre, scale

    def covering(self, inner: list[InnerGroups], chosen: Tensor) -> Frame:
        """A frame around all the modes of each outer effect: `frame`'s, and any others."""
        places, spare = chosen.nonzero()[:, 0], self.inner_starts.clone()

        def expand(groups: Tensor, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            return self._expand(coarse_rule(1), inner, groups, effects, spare)

        def is_near(groups: Tensor, effects: Tensor) -> Tensor:
            gap = (effects - known.point[groups]) / known.scale()[groups, 0]
            return (gap[:, 0].abs() < 3) | ~chosen[groups]

        peak, curvature = (
            torch.zeros_like(self.starts[:, 0]),
            torch.ones_like(self.starts[:, None]),
        )
        peak[places], _, curvature[places] = expand(places, self.starts[places])
        known = Modes(self.starts, peak, curvature)
        starts = (torch.full_like(curvature, start) for start in _OUTER_STARTS)
        groups, others = zip(*(search(expand, known, x, is_near) for x in starts), strict=True)
        return cover(known, torch.cat(groups), Modes.join(list(others)))

    def _expand(
        self, rule: Rule, inner: list[InnerGroups], groups: Tensor, effects: Tensor, starts: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log integrand at an effect for each of some outer groups, its slope and curvature.

        It leaves the inner modes in `starts`.
        """
        points = torch.zeros_like(self.starts).index_copy_(0, groups, effects)
        mask = torch.zeros(len(points), dtype=torch.bool).index_fill_(0, groups, True)
        sums = points.new_zeros(len(points), 3)
        for part in (some for part in inner if len(some := part.within(mask))):
            for some in part.placed(points, rule, adaptive=True):
                sums.index_add_(0, some.parents, some.expand())
                starts[some.integrand.block.groups] = torch.cat([some.outer, some.centre], 1)
        value, slope, curvature = sums[groups, :, None].unbind(1)
        return value[:, 0] + log_prior(effects), slope - effects, curvature[:, None].abs() + 1
