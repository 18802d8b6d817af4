"""L(gamma) = log p(y | gamma) + log p(gamma), for all the groups of a block at once."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.derivatives import in_eta
from ngmm.likelihood.base import Integrator, Predictor
from ngmm.likelihood.grids.blocks import Block, pick

CHUNK = 1 << 18  # cells evaluated at once: few enough to stay in the cache


@dataclass(frozen=True)
class Integrand:
    """Points are (groups, nodes, rank); values at them are (groups, nodes, width) a row."""

    family: Family
    dispersion: Tensor
    block: Block
    fixed: Tensor  # (groups, 1, width)
    loadings: Tensor  # (groups, rank, width)
    constant: Tensor  # (groups, 1, width) the log constant, at weight 1

    @classmethod
    def of(cls, integrator: Integrator, block: Block, predictor: Predictor) -> "Integrand":
        dispersion, rows = predictor.dispersion, block.rows[:, None]
        columns = (column for loadings in predictor.loadings for column in loadings.unbind(1))
        loadings = torch.cat([column.take(rows) for column in columns], dim=1)
        fixed, constant = predictor.fixed.take(rows), integrator.constants(dispersion).take(rows)
        return cls(integrator.family, dispersion, block, fixed, loadings, constant)

    def __len__(self) -> int:
        return len(self.fixed)

    @property
    def width(self) -> int:
        return self.fixed.shape[2]

    def take(self, groups: Tensor | slice) -> "Integrand":
        if isinstance(groups, slice) and groups == slice(0, len(self)):
            return self
        parts = (pick(x, groups) for x in (self.fixed, self.loadings, self.constant))
        return Integrand(self.family, self.dispersion, self.block.take(groups), *parts)

    def where(self, chosen: Tensor) -> "Integrand":
        return self if chosen.all() else self.take(chosen.nonzero()[:, 0])

    def group_chunks(self, cells_a_group: int) -> list[slice]:
        return _slices(len(self), max(1, CHUNK // cells_a_group))

    def node_chunks(self, nodes: int) -> list[slice]:
        """More than one only where a single group is too large for a chunk."""
        return _slices(nodes, max(4, CHUNK // self.width))

    def eta(self, points: Tensor) -> Tensor:
        """Whichever of nodes and rows are more lie together in memory, where loops are fast."""
        by_node = points.shape[1] > self.width
        found, left, right = self.fixed, points, self.loadings
        if by_node:
            found, left, right = found.mT, right.mT, left.mT
        found = torch.addcmul(found, left[:, :, :1], right[:, :1])
        for a in range(1, points.shape[2]):
            found.addcmul_(left[:, :, a, None], right[:, a, None])
        return found.mT if by_node else found

    def total(self, kernel: Tensor) -> Tensor:
        """log p(y | gamma) from the rows' kernels, which it overwrites."""
        # With large counts the kernel and the constant nearly cancel, so add them row by row.
        return kernel.add_(self.constant).mul_(self.block.mass).sum(dim=2)

    def loglik(self, points: Tensor) -> Tensor:
        """log p(y | gamma): (groups, nodes)."""
        found = points.new_empty(points.shape[:2])
        for groups in self.group_chunks(points.shape[1] * self.width):
            part = self.take(groups)
            for nodes in self.node_chunks(points.shape[1]):
                eta = part.eta(points[groups, nodes])
                kernel = self.family.log_kernel(part.block.y, eta, self.dispersion)
                found[groups, nodes] = part.total(kernel)
        return found

    def expand(self, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """L at one point a group, its gradient, and a positive definite curvature."""
        eta = self.eta(gamma[:, None])
        kernel, slope, curvature = in_eta(self.family, self.block.y, eta, self.dispersion)
        pull = self.loadings * self.block.mass
        gradient = (pull * slope).sum(dim=2) - gamma
        information = _curvature(pull * curvature, self.loadings)
        if curvature.min() < 0:
            # Where L is not concave, any positive curvature still points uphill.
            bent = torch.linalg.cholesky_ex(information).info > 0
            information[bent] = _curvature(pull * curvature.abs(), self.loadings)[bent]
        return self.total(kernel)[:, 0] + log_prior(gamma), gradient, information

    def along(self, gammas: Tensor) -> tuple[Tensor, Tensor]:
        """With one effect: L and its slope at a few points a group, (groups, points) each."""
        points = gammas[:, :, None]
        kernel, slope, _ = in_eta(self.family, self.block.y, self.eta(points), self.dispersion)
        slope = slope.mul_(self.loadings * self.block.mass).sum(dim=2)
        return self.total(kernel) + log_prior(points), slope - gammas

    def rounding(self) -> Tensor:
        """The size of the rounding error in each group's L."""
        sizes = (self.constant * self.block.mass).abs()
        return torch.finfo(torch.float64).eps * sizes.sum(dim=(1, 2))


def log_prior(points: Tensor) -> Tensor:
    found = points.new_tensor(-0.5 * points.shape[-1] * math.log(2 * math.pi))
    for coordinate in points.unbind(-1):
        found = torch.addcmul(found, coordinate, coordinate, value=-0.5)
    return found


def _curvature(weighted: Tensor, loadings: Tensor) -> Tensor:
    if loadings.shape[1] == 1:
        return (weighted * loadings).sum(dim=2, keepdim=True) + 1
    return weighted @ loadings.mT + torch.eye(loadings.shape[1], dtype=torch.float64)


def _slices(length: int, most: int) -> list[slice]:
    step = math.ceil(length / math.ceil(length / most))
    return [slice(start, start + step) for start in range(0, length, step)]
