"""Integrals of a block's posterior over all its effects, or with one combination held fixed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.errors import ConvergenceWarning, warn
from ngmm.likelihood.grids.modes import climb
from ngmm.likelihood.grids.rules import Rule, ladder
from ngmm.likelihood.precision.arrays import product
from ngmm.likelihood.quadrature import guarded
from ngmm.prediction.batches import chunks, where
from ngmm.prediction.blocks import Blocks
from ngmm.prediction.curves import Curves, log_normal
from ngmm.prediction.integrals import log_integral
from ngmm.prediction.rules import Rules
from ngmm.prediction.tabulation import DEPTH, leniency, tabulate

_LINE_POINTS, _ROUGHEST = 16, 4e-4
_NEAR = 1e-2  # squared standard deviations from the peak; the rules need no better centre
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Peak:
    """The highest point of each task's plane, and the normal density that fits it there."""

    point: Tensor  # (tasks, rank)
    value: Tensor  # (tasks,)
    root: Tensor  # (tasks, rank, free) maps standard normals into the plane
    log_volume: Tensor  # (tasks,) of that map


def plane_peak(blocks: Blocks, which: Tensor, start: Tensor, basis: Tensor) -> Peak:
    """The planes pass through `start`, along the orthonormal columns of `basis`."""

    def expand(chosen: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        at = where(chosen)
        axes = basis.index_select(0, at)
        point = start.index_select(0, at) + product(axes, x[..., None])[..., 0]
        value, gradient, curvature = blocks.derivatives(which[at], point)
        within = product(axes.mT, product(curvature, axes))
        return value, product(gradient[:, None], axes)[:, 0], within

    modes = climb(expand, torch.zeros_like(basis[:, 0]), _NEAR)
    point = start + product(basis, modes.point[..., None])[..., 0]
    return Peak(point, modes.peak, *_whiten(modes.curvature, basis))


def summit(blocks: Blocks, which: Tensor) -> Peak:
    everywhere = torch.eye(blocks.rank, dtype=torch.float64).repeat(len(which), 1, 1)
    return plane_peak(blocks, which, blocks.guess[which], everywhere)


def weigh(
    blocks: Blocks, which: Tensor, peak: Peak, tasks: Tensor, rule: Rule
) -> Iterator[tuple[Tensor, Tensor]]:
    """For a few of `tasks` at a time, the log of each node's share of the integral."""
    nodes, log_weights = rule.points, rule.log_weights
    for part in chunks(len(tasks), len(nodes)):
        at = tasks[part]
        points = peak.point[at, None] + nodes @ peak.root[at].transpose(1, 2)
        yield at, blocks.log_density(which[at], points) + log_weights + peak.log_volume[at, None]


def integrate(blocks: Blocks, which: Tensor, peak: Peak, fall: Tensor | None = None) -> Tensor:
    """The log integral over each plane. `fall` is how far it lies below what matters."""
    fall = torch.zeros_like(peak.value) if fall is None else fall
    free = peak.root.shape[2]
    result = peak.value + peak.log_volume + free / 2 * math.log(2 * math.pi)
    tasks, slack = where(fall < 3 * DEPTH), leniency(fall)
    if free == 1:
        result[tasks] = _along_lines(blocks, which, peak, tasks, slack[tasks])
        return result
    change, error = torch.ones_like(result), torch.ones_like(result)
    for rule in ladder(free):
        for at, logs in weigh(blocks, which, peak, tasks, rule):
            found = logs.logsumexp(dim=1)
            error[at] = guarded((found - result[at]).abs(), change[at])
            change[at], result[at] = (found - result[at]).abs(), found
        if not len(tasks := tasks[error[tasks] > _TOLERANCE * slack[tasks]]):
            break
    report(change[tasks] * (-fall[tasks].clamp(min=0)).exp())
    return result


def _along_lines(blocks: Blocks, which: Tensor, peak: Peak, tasks: Tensor, slack: Tensor) -> Tensor:
    def log_density(at: Tensor, x: Tensor) -> Tensor:
        own = tasks[at]
        points = peak.point[own, None] + x[..., None] * peak.root[own].mT
        return blocks.log_density(which[own], points) + peak.log_volume[own, None]

    value, roughness = Rules.normal(_LINE_POINTS).apply(
        torch.zeros_like(tasks),
        lambda at, x: log_density(at, x) - log_normal(x),
        torch.full_like(slack, torch.inf),
    )
    # Gauss-Hermite rules converge slowly on skewed shapes, and the trapezoid rule does not.
    skewed = where(roughness > _ROUGHEST * slack.sqrt())

    def stretched(at: Tensor, t: Tensor) -> Tensor:
        """x = 3 sinh(t) keeps the steps short near the peak, and reaches an exponential tail."""
        t = t.clamp(-30, 30)
        return log_density(skewed[at], 3 * t.sinh()) + (3 * t.cosh()).log()

    reach = torch.full_like(slack[skewed], 2.2)
    value[skewed] = log_integral(stretched, -reach, reach)[0]
    return value


def report(errors: Tensor) -> None:
    if (errors > 1e-3).any():
        warn(
            "Some groups' posteriors are too irregular to integrate to full accuracy, so their "
            "predictions may be off by 0.1% or more. The usual causes are a link that lets the "
            "mean leave its range, and very large variances of several effects.",
            ConvergenceWarning,
        )


def marginals(blocks: Blocks, which: Tensor, directions: Tensor) -> Curves:
    """The posterior of direction . gamma, for one unit direction a task."""
    top = summit(blocks, which)
    centre = (top.point * directions).sum(dim=1)
    reach = (directions[:, None] @ top.root)[:, 0]
    spread = reach.norm(dim=1)
    if blocks.rank == 1:
        return tabulate(
            lambda at, x: blocks.log_density(which[at], x[..., None] * directions[at, None]),
            centre,
            spread,
        )
    # Under the normal fit, the other effects follow the fixed one along this line.
    ridge = (top.root @ reach[..., None])[..., 0] / spread[:, None] ** 2
    across = torch.linalg.qr(directions[..., None], mode="complete").Q[..., 1:]

    def section(tasks: Tensor, x: Tensor) -> Tensor:
        at = tasks.repeat_interleave(x.shape[1])
        start = top.point[at] + (x.flatten() - centre[at])[:, None] * ridge[at]
        peak = plane_peak(blocks, which[at], start, across[at])
        return integrate(blocks, which[at], peak, top.value[at] - peak.value).view_as(x)

    return tabulate(section, centre, spread)


def _whiten(within: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    if basis.shape[2] == 1:
        scale = within.clamp(min=0.5).rsqrt()
        return basis * scale, scale.log()[:, 0, 0]
    # The prior bounds the curvature from below, where rounding beside a huge one would not.
    values, vectors = torch.linalg.eigh(within)
    scale = values.clamp(min=0.5).rsqrt()
    # The symmetric root does not depend on the signs or the order of the eigenvectors.
    return basis @ (vectors * scale[:, None]) @ vectors.transpose(1, 2), scale.log().sum(dim=1)
