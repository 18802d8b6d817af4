"""L(gamma) = log p(y | gamma) + log p(gamma), for all the groups of a block at once."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import MAIN, Arguments, Expansion
from ngmm.families.derivatives import expand
from ngmm.likelihood.base import Integrator, Predictor
from ngmm.likelihood.grids.blocks import Block, pick
from ngmm.priors.standard import log_prior

CHUNK = 1 << 18  # cells evaluated at once: few enough to stay in the cache


@dataclass(frozen=True)
class Integrand:
    """Points are (groups, nodes, rank); values at them are (groups, nodes, width) a row."""

    family: Family
    names: tuple[str, ...]  # the predictors in which derivatives are wanted
    parts: tuple[str, ...]  # the predictor that each gamma adds to
    dispersion: Tensor
    block: Block
    fixed: dict[str, Tensor]  # (groups, 1, width) each predictor's fixed part
    loadings: Tensor  # (groups, rank, width)
    constant: Tensor  # (groups, 1, width) the log constant, in the units of the kernel

    @classmethod
    def all_of(
        cls,
        integrator: Integrator,
        blocks: list[Block],
        predictor: Predictor,
        flipped: bool = False,
    ) -> Iterator["Integrand"]:
        """One for each block. `flipped` takes the factors from the last to the first."""
        order = slice(None, None, -1 if flipped else 1)
        parts = tuple(x for f in integrator.observations.factors[order] for x in f.targets)
        columns = [x for loadings in predictor.loadings[order] for x in loadings.unbind(1)]
        fixed = {MAIN: predictor.fixed, **predictor.others}
        shared = integrator.family, integrator.names(predictor), parts, predictor.dispersion
        constants = integrator.constants.values(predictor.arguments())
        for block in blocks:
            rows = block.rows[:, None]
            loadings = torch.cat([column.take(rows) for column in columns], dim=1)
            own = {name: x.take(rows) for name, x in fixed.items()}
            yield cls(*shared, block, own, loadings, constants.take(rows))

    @cached_property
    def runs(self) -> list[tuple[str, slice]]:
        """The gammas, in runs that add to one predictor."""
        runs = (
            (x, list(run)) for x, run in groupby(range(len(self.parts)), self.parts.__getitem__)
        )
        return [(part, slice(run[0], run[-1] + 1)) for part, run in runs]

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def width(self) -> int:
        return self.constant.shape[2]

    def take(self, groups: Tensor | slice) -> "Integrand":
        if isinstance(groups, slice) and groups == slice(0, len(self)):
            return self
        shared = self.family, self.names, self.parts, self.dispersion
        fixed = {name: pick(x, groups) for name, x in self.fixed.items()}
        rest = pick(self.loadings, groups), pick(self.constant, groups)
        return Integrand(*shared, self.block.take(groups), fixed, *rest)

    def given(self, effects: Tensor) -> "Integrand":
        """With the first gamma known, (groups, 1, 1)."""
        part = self.parts[0]
        fixed = self.fixed | {part: torch.addcmul(self.fixed[part], effects, self.loadings[:, :1])}
        return replace(self, parts=self.parts[1:], fixed=fixed, loadings=self.loadings[:, 1:])

    def where(self, chosen: Tensor) -> "Integrand":
        return self if chosen.all() else self.take(chosen.nonzero()[:, 0])

    def group_chunks(self, cells_a_group: int) -> list[slice]:
        # Such densities hold many temporaries, whose memory would go back to the system each time.
        cells = CHUNK // 4 if self.family._multimodal else CHUNK
        return _slices(len(self), max(1, cells // cells_a_group))

    def node_chunks(self, nodes: int) -> list[slice]:
        """More than one only where a single group is too large for a chunk."""
        return _slices(nodes, max(4, CHUNK // self.width))

    def at(self, points: Tensor) -> Arguments:
        """Whichever of nodes and rows are more lie together in memory, where loops are fast."""
        by_node, found = points.shape[1] > self.width, dict(self.fixed)
        left, right = (self.loadings.mT, points.mT) if by_node else (points, self.loadings)
        for part, run in self.runs:
            total = found[part].mT if by_node else found[part]
            for a in range(run.start, run.stop):
                add = total.addcmul if a == run.start else total.addcmul_
                total = add(left[:, :, a, None], right[:, a, None])
            found[part] = total.mT if by_node else total
        if MAIN not in self.parts:
            found[MAIN] = found[MAIN].expand(-1, points.shape[1], -1)
        return Arguments.of(found, self.dispersion)

    def rows(self, points: Tensor, names: tuple[str, ...] | None = None) -> Expansion:
        """Each row's kernel; by default, in the predictors that the gammas add to."""
        names = names or tuple(dict.fromkeys([MAIN, *self.parts]))
        return expand(self.family, self.block.y, self.block.weight, self.at(points), names)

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
                at = part.at(points[groups, nodes])
                kernel = self.family.row_kernel(part.block.y, part.block.weight, at)
                found[groups, nodes] = part.total(kernel)
        return found

    def expand(self, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """L at one point a group, its gradient, and a positive definite curvature."""
        rows, pull = self.rows(gamma[:, None]), self.loadings * self.block.mass
        slopes = [pull[:, run] * rows.slopes.get(part, 0) for part, run in self.runs]
        gradient = _joined(slopes, dim=1).sum(dim=2) - gamma
        information = self._curvature(pull, rows.curvature)
        if len(rows.curvatures) > 1 or rows.curvatures[MAIN, MAIN].min() < 0:
            # Where L is not concave, any positive curvature still points uphill. So it is where a
            # second mode is about to form, and L is too flat to give the posterior's width.
            least = torch.eye(len(self.parts), dtype=torch.float64) * (
                0.1 * self.family._multimodal
            )
            if (bent := torch.linalg.cholesky_ex(information - least).info > 0).any():
                sizes = {(a, b): x.abs() for (a, b), x in rows.curvatures.items() if a == b}
                information[bent] = self._curvature(pull, lambda *pair: sizes.get(pair))[bent]
        return self.total(rows.value)[:, 0] + log_prior(gamma), gradient, information

    def along(self, chosen: Tensor, gammas: Tensor) -> tuple[Tensor, Tensor]:
        """With one effect: L and its slope at a few points a chosen group, (groups, points)."""
        part, points = self.where(chosen), gammas[:, :, None]
        rows = part.rows(points)
        slope = (rows.slopes[self.parts[0]] * (part.loadings * part.block.mass)).sum(dim=2)
        return part.total(rows.value) + log_prior(points), slope - gammas

    def _curvature(self, pull: Tensor, entry: Callable[[str, str], Tensor | None]) -> Tensor:
        """I + Lambda' W Lambda, where `pull` is the loadings times the rows' mass."""
        columns = []
        for b, other in self.runs:
            pairs = ((pull[:, run], entry(a, b)) for a, run in self.runs)
            weighted = _joined([x * (0 if w is None else w) for x, w in pairs], dim=1)
            if len(self.parts) == 1:
                return (weighted * self.loadings).sum(dim=2, keepdim=True) + 1
            columns.append(weighted @ self.loadings[:, other].mT)
        return _joined(columns, dim=2) + torch.eye(len(self.parts), dtype=torch.float64)

    def rounding(self) -> Tensor:
        """The size of the rounding error in each group's L."""
        sizes = (self.constant * self.block.mass).abs()
        return torch.finfo(torch.float64).eps * sizes.sum(dim=(1, 2))


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=dim)


def _slices(length: int, most: int) -> list[slice]:
    step = math.ceil(length / math.ceil(length / most))
    return [slice(start, start + step) for start in range(0, length, step)]
