"""Integrals of a block's posterior over all its effects, or with one combination held fixed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.errors import ConvergenceWarning, warn
from ngmm.likelihood.grids.modes import newton_modes
from ngmm.likelihood.grids.refinement import Refinement
from ngmm.likelihood.grids.rules import Rule, ladder
from ngmm.likelihood.precision.arrays import product
from ngmm.prediction.effects.log_posterior import LEAST_CURVATURE, LogPosteriors
from ngmm.prediction.numerics.batches import chunks, where
from ngmm.prediction.numerics.logsplines import LogSplines
from ngmm.prediction.numerics.tabulation import DEPTH, tabulate, tolerance_factor

_NEAR = 1e-2  # squared standard deviations from the peak; the rules need no better centre
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Mode:
    """The highest point of each task's plane, and the normal density that fits it there."""

    point: Tensor  # (tasks, rank)
    value: Tensor  # (tasks,)
    root: Tensor  # (tasks, rank, free) maps standard normals into the plane
    log_volume: Tensor  # (tasks,) of that map


def conditional_mode(blocks: LogPosteriors, which: Tensor, start: Tensor, basis: Tensor) -> Mode:
    """The planes pass through `start`, along the orthonormal columns of `basis`."""

    def expand(chosen: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        at = where(chosen)
        axes = basis.index_select(0, at)
        point = start.index_select(0, at) + product(axes, x[..., None])[..., 0]
        value, gradient, curvature = blocks.derivatives(which[at], point)
        within = product(axes.mT, product(curvature, axes))
        return value, product(gradient[:, None], axes)[:, 0], within

    modes = newton_modes(expand, torch.zeros_like(basis[:, 0]), _NEAR)
    point = start + product(basis, modes.point[..., None])[..., 0]
    return Mode(point, modes.peak, *_whiten(modes.curvature, basis))


def posterior_mode(blocks: LogPosteriors, which: Tensor) -> Mode:
    everywhere = torch.eye(blocks.rank, dtype=torch.float64).repeat(len(which), 1, 1)
    return conditional_mode(blocks, which, blocks.guess[which], everywhere)


def weigh(
    blocks: LogPosteriors, which: Tensor, peak: Mode, tasks: Tensor, rule: Rule
) -> Iterator[Tensor]:
    """For a few of `tasks` at a time, the log of each node's share of the integral."""
    for part in chunks(len(tasks), len(rule)):
        at = tasks[part]
        points = peak.point[at, None] + rule.points @ peak.root[at].mT
        yield blocks.log_density(which[at], points) + rule.log_weights + peak.log_volume[at, None]


def integrate(
    blocks: LogPosteriors, which: Tensor, peak: Mode, fall: Tensor | None = None
) -> Tensor:
    """The log integral over each plane. `fall` is how far it lies below what matters."""
    fall = torch.zeros_like(peak.value) if fall is None else fall
    free = peak.root.shape[2]
    result = peak.value + peak.log_volume + free / 2 * math.log(2 * math.pi)
    tasks, slack = where(fall < 3 * DEPTH), tolerance_factor(fall)
    steps = Refinement(ladder(free), tasks, guess=result[tasks])
    for rule, at in steps:
        result[at] = torch.cat([x.logsumexp(dim=1) for x in weigh(blocks, which, peak, at, rule)])
        rough = steps.error(result[at]) > _TOLERANCE * slack[at]
        left = steps.change * (-fall[at].clamp(min=0)).exp()
        report(left[rough & steps.settle(rough)])
    return result


def report(errors: Tensor) -> None:
    if (errors > 1e-3).any():
        warn(
            "Some groups' posteriors are too irregular to integrate to full accuracy, so their "
            "predictions may be off by 0.1% or more. The usual causes are a link that lets the "
            "mean leave its range, and very large variances of several effects.",
            ConvergenceWarning,
        )


def marginals(blocks: LogPosteriors, which: Tensor, directions: Tensor) -> LogSplines:
    """The posterior of direction . gamma, for one unit direction a task."""
    top = posterior_mode(blocks, which)
    centre = (top.point * directions).sum(dim=1)
    reach = (directions[:, None] @ top.root)[:, 0]
    spread = reach.norm(dim=1)
    if blocks.rank == 1:
        return tabulate(
            lambda at, x: blocks.log_density(which[at], x[..., None] * directions[at, None]),
            centre,
            spread,
            None if blocks.hull is None else (blocks.hull[which] * directions).sort(dim=1).values,
        )
    # Under the normal fit, the other effects follow the fixed one along this line.
    ridge = (top.root @ reach[..., None])[..., 0] / spread[:, None] ** 2
    across = torch.linalg.qr(directions[..., None], mode="complete").Q[..., 1:]

    def log_marginal(tasks: Tensor, x: Tensor) -> Tensor:
        at = tasks.repeat_interleave(x.shape[1])
        start = top.point[at] + (x.flatten() - centre[at])[:, None] * ridge[at]
        peak = conditional_mode(blocks, which[at], start, across[at])
        return integrate(blocks, which[at], peak, top.value[at] - peak.value).view_as(x)

    return tabulate(log_marginal, centre, spread)


def _whiten(within: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    if basis.shape[2] == 1:
        scale = within.clamp(min=LEAST_CURVATURE).rsqrt()
        return basis * scale, scale.log()[:, 0, 0]
    # The prior bounds the curvature from below, where rounding beside a huge one would not.
    values, vectors = torch.linalg.eigh(within)
    scale = values.clamp(min=LEAST_CURVATURE).rsqrt()
    # The symmetric root does not depend on the signs or the order of the eigenvectors.
    return basis @ (vectors * scale[:, None]) @ vectors.transpose(1, 2), scale.log().sum(dim=1)
