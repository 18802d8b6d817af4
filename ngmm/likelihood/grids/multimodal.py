"""Posteriors with several modes, as a zero-inflated or a heavy-tailed density can give.

Newton's method is started wherever a mode could be: at the prior's centre, and where some one row
is fitted exactly. A search that reaches the neighbourhood of the known mode is dropped.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.families.derivatives import peak_eta
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.modes import MODE_TOLERANCE, Modes, find_modes, newton_modes, solve
from ngmm.priors.standard import log_prior

_ROWS = 8  # of a group, evenly spread over its residuals
_NEGLIGIBLE = -16.0  # the log of a mode's mass over the known mode's
_NEAR = 3.0  # in standard deviations: every rule sees a mode this close
_FAR = 2.5  # on the prior, the start for an effect that the rows do not point to

Expand = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]  # of groups' places, and points


@dataclass(frozen=True)
class Frame:
    """Where each group's grid goes, and what it must resolve."""

    centre: Tensor  # (groups, rank)
    scale: Tensor  # (groups, rank, rank)
    spacing: Tensor  # (groups,) the widest that resolves every mode; infinite for a lone mode
    share: Tensor  # (groups,) what a grid that is too wide may be off by

    def take(self, groups: Tensor) -> "Frame":
        return Frame(*(x[groups] for x in vars(self).values()))

    def unless_several(self, centre: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Another centre and scale, for the groups with one mode. The rest keep their own."""
        lone = self.spacing.isinf()[:, None]
        return centre.where(lone, self.centre), scale.where(lone[:, None], self.scale)

    def unresolved(self, spacing: float) -> Tensor:
        return self.share * (spacing > self.spacing)


def best_modes(integrand: Integrand, start: Tensor, tolerance: float) -> Modes:
    """The mode above the best of `start` and the places where another could be."""
    if integrand.family._multimodal:
        points = torch.cat([start[:, None], _starts(integrand, start)], dim=1)
        best = (integrand.loglik(points) + log_prior(points)).nan_to_num(-torch.inf).argmax(dim=1)
        start = points[torch.arange(len(start)), best]
    return find_modes(integrand, start, tolerance)


def other_modes(
    integrand: Integrand, known: Modes, is_near: Callable[[Tensor, Tensor], Tensor] | None = None
) -> tuple[Tensor, Modes]:
    """The places of groups that have another mode that matters, once for each search that did."""

    def expand(groups: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return integrand.take(groups).expand(points)

    return search(expand, known, _starts(integrand, known.point, known.curvature), is_near)


def search(
    expand: Expand,
    known: Modes,
    starts: Tensor,
    is_near: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> tuple[Tensor, Modes]:
    """As `other_modes`, for any function, from `starts`: (groups, starts, rank)."""

    def is_within(groups: Tensor, points: Tensor) -> Tensor:
        gap = (points - known.point[groups])[:, None]
        return (gap @ known.curvature[groups] * gap).sum(dim=(1, 2)) < _NEAR**2

    is_near = is_near or is_within
    groups, points = (
        torch.arange(len(starts)).repeat_interleave(starts.shape[1]),
        starts.flatten(0, 1),
    )
    away = ~is_near(groups, points)
    groups, points = groups[away], points[away]

    def until_near(chosen: Tensor, at: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        own = groups[chosen]
        value, gradient, curvature = known.peak[own], torch.zeros_like(at), known.curvature[own]
        if (far := ~is_near(own, at)).any():
            value[far], gradient[far], curvature[far] = expand(own[far], at[far])
        return value, gradient, curvature

    if not len(groups):
        return groups, known.take(groups)
    found = newton_modes(until_near, points, MODE_TOLERANCE)
    matters = found.log_mass() - known.log_mass()[groups] > _NEGLIGIBLE
    kept = (matters & ~is_near(groups, found.point)).nonzero()[:, 0]
    return groups[kept], found.take(kept)


def cover(known: Modes, groups: Tensor | None = None, others: Modes | None = None) -> Frame:
    """A frame that holds all of a group's modes, however unequal their masses."""
    centre, scale = known.point, known.scale()
    spacing, share = torch.full_like(known.peak, torch.inf), torch.zeros_like(known.peak)
    if groups is None or others is None or not len(groups):
        return Frame(centre, scale, spacing, share)
    several, places = groups.unique(return_inverse=True)
    places = torch.cat([torch.arange(len(several)), places])
    modes = Modes.join([known.take(several), others])
    points, roots, counts = modes.point, modes.scale(), torch.bincount(places)

    def mean(values: Tensor) -> Tensor:
        total = values.new_zeros(len(several), *values.shape[1:]).index_add_(0, places, values)
        return (total.movedim(0, -1) / counts).movedim(-1, 0)

    gaps = (points - mean(points)[places])[:, :, None]
    root = torch.linalg.cholesky_ex(mean(gaps * gaps.mT + roots @ roots.mT)).L
    relative = torch.linalg.solve_triangular(root[places], roots, upper=False).nan_to_num(0, 0, 0)
    narrowest = torch.linalg.svdvals(relative)[:, -1]
    ratio = (others.log_mass() - known.log_mass()[groups]).clamp(min=_NEGLIGIBLE)
    return Frame(
        centre.index_copy(0, several, mean(points)),
        scale.index_copy(0, several, root),
        spacing.scatter_reduce(0, several[places], narrowest, "amin"),
        share.scatter_reduce(0, groups, torch.nn.functional.softplus(ratio), "amax"),
    )


def _starts(integrand: Integrand, point: Tensor, curvature: Tensor | None = None) -> Tensor:
    """(groups, starts, rank). `curvature` says which way from `point` costs least."""
    identity = torch.eye(point.shape[1], dtype=torch.float64)
    is_main = torch.tensor([part == MAIN for part in integrand.parts])
    found = [torch.zeros_like(point)[:, None]]
    found += [point[:, None] * is_main + side * identity[~is_main] for side in (-_FAR, _FAR)]
    if is_main.any():
        block, loadings = integrand.block, integrand.loadings * is_main[:, None]
        ways = loadings if curvature is None else solve(curvature, loadings)
        gaps = peak_eta(integrand.family, block.y, block.weight) - integrand.at(point[:, None]).eta
        moves = (ways * (gaps / (ways * loadings).sum(dim=1, keepdim=True))).nan_to_num(0, 0, 0)
        if integrand.width > _ROWS:
            real = block.mass[:, 0] > 0
            order = moves[:, int(is_main.double().argmax())].where(real, torch.inf).argsort(dim=1)
            ranks = torch.linspace(0, 1, _ROWS) * (real.sum(dim=1, keepdim=True) - 1)
            rows = order.gather(1, ranks.round().long())
            moves = moves.gather(2, rows[:, None].expand(-1, len(identity), -1))
        found.append((point[:, None] + moves.mT).clamp(-30, 30))
    return torch.cat(found, dim=1)
