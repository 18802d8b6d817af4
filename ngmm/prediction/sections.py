"""Integrals of a block's posterior over all its effects, or with one combination held fixed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ngmm.errors import ConvergenceWarning, warn
from ngmm.prediction.batches import chunks, where
from ngmm.prediction.blocks import Blocks
from ngmm.prediction.curves import Curves, log_normal
from ngmm.prediction.integrals import log_integral
from ngmm.prediction.rules import Rules
from ngmm.prediction.tabulation import DEPTH, leniency, tabulate

_ORDERS = (4, 6, 9, 13, 19, 28, 42, 63, 94, 141, 211)
_LINE_POINTS, _ROUGHEST = 16, 4e-4
_MOST_NODES = 150_000
_MOST_STEPS = 200
_NEAR = 1e-2  # squared standard deviations from the peak; the rules need no better centre
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Peak:
    """The highest point of each task's plane, and the normal density that fits it there."""

    point: Tensor  # (tasks, rank)
    value: Tensor  # (tasks,)
    root: Tensor  # (tasks, rank, free) maps standard normals into the plane
    log_volume: Tensor  # (tasks,) of that map


def climb(blocks: Blocks, which: Tensor, start: Tensor, basis: Tensor) -> Peak:
    """Newton's method from `start`, along the orthonormal columns of `basis`."""
    point, at = start.clone(), torch.arange(len(which))
    value, gradient, curvature = blocks.derivatives(which, point)
    root, log_volume = basis.clone(), torch.zeros_like(value)
    length = torch.ones_like(value)
    for _ in range(_MOST_STEPS):
        root[at], log_volume[at] = _whiten(curvature[at], basis[at])
        slope = (gradient[at, None] @ root[at])[:, 0]
        going = slope.square().sum(dim=1) * length[at] > _NEAR
        at, slope = at[going], slope[going]
        if not len(at):
            break
        trial = point[at] + length[at, None] * (root[at] @ slope[..., None])[..., 0]
        found = blocks.derivatives(which[at], trial)
        better = found[0] > value[at]
        moved = at[better]
        point[moved] = trial[better]
        value[moved], gradient[moved], curvature[moved] = (x[better] for x in found)
        length[at] = torch.where(better, (2 * length[at]).clamp(max=1), length[at] / 4)
    return Peak(point, value, root, log_volume)


def summit(blocks: Blocks, which: Tensor) -> Peak:
    everywhere = torch.eye(blocks.rank, dtype=torch.float64).repeat(len(which), 1, 1)
    return climb(blocks, which, blocks.guess[which], everywhere)


def orders(dimensions: int, least: int = 0) -> list[int]:
    """Ever more Gauss-Hermite nodes a dimension, as far as can be afforded."""
    return [n for n in _ORDERS if n >= least and n**dimensions <= _MOST_NODES]


def grid(order: int, dimensions: int) -> tuple[Tensor, Tensor]:
    """Gauss-Hermite nodes, and log weights for integrating against dx."""
    nodes, log_weights = _grid(order, dimensions)
    return torch.from_numpy(nodes), torch.from_numpy(log_weights)


def weigh(
    blocks: Blocks, which: Tensor, peak: Peak, tasks: Tensor, order: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """For a few of `tasks` at a time, the log of each node's share of the integral."""
    nodes, log_weights = grid(order, peak.root.shape[2])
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
    change, error = torch.zeros_like(result), torch.zeros_like(result)
    for step, order in enumerate(orders(free)):
        for at, logs in weigh(blocks, which, peak, tasks, order):
            found = logs.logsumexp(dim=1)
            # Two rules can agree by chance, so the pair before must have been close as well.
            error[at] = (found - result[at]).abs().maximum(change[at] / 100)
            change[at], result[at] = (found - result[at]).abs(), found
        if step:
            tasks = tasks[error[tasks] > _TOLERANCE * slack[tasks]]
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
    reach = torch.full_like(slack[skewed], 11.0)
    value[skewed] = log_integral(lambda at, x: log_density(skewed[at], x), -reach, reach)[0]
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
        peak = climb(blocks, which[at], start, across[at])
        return integrate(blocks, which[at], peak, top.value[at] - peak.value).view_as(x)

    return tabulate(section, centre, spread)


def _whiten(curvature: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    within = basis.transpose(1, 2) @ curvature @ basis
    if basis.shape[2] == 1:
        scale = within.clamp(min=0.5).rsqrt()
        return basis * scale, scale.log()[:, 0, 0]
    # The prior bounds the curvature from below, where rounding beside a huge one would not.
    values, vectors = torch.linalg.eigh(within)
    scale = values.clamp(min=0.5).rsqrt()
    # The symmetric root does not depend on the signs or the order of the eigenvectors.
    return basis @ (vectors * scale[:, None]) @ vectors.transpose(1, 2), scale.log().sum(dim=1)


@cache
def _grid(order: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import roots_hermitenorm

    nodes, weights = roots_hermitenorm(order)
    index = np.indices((order,) * dimensions).reshape(dimensions, -1).T
    return nodes[index], (np.log(weights) + nodes**2 / 2)[index].sum(axis=1)
