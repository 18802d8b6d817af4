"""Where each group's posterior lies."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.likelihood.grids.integrand import Integrand
from ngmm.priors.standard import log_prior

MODE_TOLERANCE = 1e-3  # a grid need only be near the mode
_MOST_ITERATIONS = 300


@dataclass(frozen=True)
class Modes:
    point: Tensor  # (groups, rank)
    peak: Tensor  # (groups,) L there
    curvature: Tensor  # (groups, rank, rank)

    def take(self, places: Tensor) -> "Modes":
        return Modes(self.point[places], self.peak[places], self.curvature[places])

    @classmethod
    def join(cls, parts: list["Modes"]) -> "Modes":
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def log_mass(self) -> Tensor:
        """By Laplace's approximation, less a constant."""
        return self.peak + self.scale().diagonal(dim1=1, dim2=2).log().sum(dim=1)

    def scale(self) -> Tensor:
        """A triangular root of the inverse curvature."""
        if self.curvature.shape[1] == 1:
            return self.curvature.rsqrt()
        root = torch.linalg.cholesky_ex(self.curvature, upper=True).L
        identity = torch.eye(root.shape[1], dtype=torch.float64)
        return torch.linalg.solve_triangular(root, identity, upper=True)


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """For many small symmetric matrices, and without an error for a singular one."""
    if matrices.shape[1] == 1:
        return right / matrices
    if matrices.shape[1] > 2:
        return torch.linalg.solve_ex(matrices, right)[0]
    (a, b, _, d), (u, v) = matrices.flatten(1)[:, :, None].unbind(1), right.unbind(1)
    return torch.stack([d * u - b * v, a * v - b * u], dim=1) / (a * d - b * b)[:, None]


def newton_modes(
    expand: Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]],
    start: Tensor,
    tolerance: float,
) -> Modes:
    """Damped Newton on many functions at once. Each stops by itself, whatever the others do.

    `expand(chosen, points)` gives the value, gradient and curvature of the chosen functions.
    """
    point, moving = start.clone(), torch.ones(len(start), dtype=torch.bool)
    peak, gradient, curvature = expand(moving, point)
    length = torch.ones_like(peak)
    for iteration in range(_MOST_ITERATIONS):
        step = solve(curvature, gradient[:, :, None])[:, :, 0]
        gain = (step * gradient).sum(dim=1)
        moving = gain * length > tolerance
        if not moving.any() or iteration == _MOST_ITERATIONS - 1:
            break
        places = moving.nonzero()[:, 0]
        trial = (point + length[:, None] * step)[places]
        found: tuple[Tensor, ...] = expand(moving, trial)
        # Close to the mode the gain is lost in rounding, and a full step is safe.
        better = (found[0] > peak[places]) | (gain[places] < 1e-3) & (found[0] > peak[places] - 1)
        length[places] = torch.where(better, 4.0, 0.25).mul(length[places]).clamp(max=1)
        if not better.all():
            places, trial, found = places[better], trial[better], tuple(x[better] for x in found)
        point[places], peak[places], gradient[places], curvature[places] = trial, *found
    last = gain <= tolerance
    point = torch.where(last[:, None], point + step, point)
    return Modes(point, torch.where(last, peak + gain / 2, peak), curvature)


def find_modes(integrand: Integrand, start: Tensor, tolerance: float) -> Modes:
    if integrand.family._restricted:
        start = _best_start(integrand, start)
    return newton_modes(
        lambda chosen, gamma: integrand.where(chosen).expand(gamma), start, tolerance
    )


def _best_start(integrand: Integrand, start: Tensor) -> Tensor:
    """L is flat where a mean is out of range, so look along each axis for a place to climb from."""
    lengths = start.new_tensor([0, 0.5, -0.5, 1, -1, 2, -2, 4, -4, 8, -8])
    axes = torch.eye(start.shape[1], dtype=torch.float64)
    probes = (lengths[:, None, None] * axes).flatten(0, 1).expand(len(start), -1, -1)
    points = torch.cat([start[:, None], probes], dim=1)
    best = (integrand.loglik(points) + log_prior(points)).argmax(dim=1)
    return points[torch.arange(len(start)), best]


def level_set(
    along: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    modes: Modes,
    depth: float,
    slack: float,
) -> Tensor:
    """The two points, (groups, 2), where L is between `depth` and `slack` more below its peak.

    `along(chosen, points)` gives L and its slope for the chosen groups.
    Newton's method on log(drop) against log(distance), which is exact for a Gaussian. It falls back
    on bisection, because a group of zeros has a cliff on one side.
    """
    target = depth * (1 + slack / 2)
    side = modes.point.new_tensor([-1.0, 1.0])
    distance = (2 * target / modes.curvature[:, 0]).sqrt().repeat(1, 2)
    inside, outside = torch.zeros_like(distance), torch.full_like(distance, torch.inf)
    moving = torch.ones(len(distance), dtype=torch.bool)
    drop, rate = torch.empty_like(distance), torch.empty_like(distance)
    for _ in range(_MOST_ITERATIONS // 4):
        value, slope = along(moving, (modes.point + side * distance)[moving])
        drop[moving], rate[moving] = modes.peak[moving, None] - value, -slope * side
        short = drop < depth
        inside, outside = distance.where(short, inside), outside.where(short, distance)
        # The second test ends the search at a jump, where no point has the depth wanted.
        settled = ~short & (drop <= depth * (1 + slack)) | (outside - inside < slack * inside / 64)
        moving = ~(settled | drop.isnan()).all(dim=1)
        if not moving.any():
            break
        newton = distance * (target / drop).pow(drop / (distance * rate)).clamp(max=8)
        halfway = torch.minimum((inside + outside) / 2, 2 * distance)
        trial = newton.where((newton > inside) & (newton < outside), halfway)
        distance = distance.where(settled, trial)
    return modes.point + side * outside.where(outside.isfinite(), distance)
