"""Independent standard normal effects: the prior of the paper, and the default."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ngmm.priors.base import Conditional, Levels, Prior, PriorPrecision


@dataclass(frozen=True)
class StandardNormal(Prior):
    """Integrators that see only this prior take their fast paths, and never build its precision."""

    is_standard = True

    def levels(self, groups: Tensor, size: int, coordinates: Tensor | None) -> Levels:
        return Groups(groups, size)


class Groups(Levels):
    """A level for each group. A prior that relates named groups builds on this."""

    def __init__(self, codes: Tensor, size: int) -> None:
        self.codes, self.size = codes, size

    @cached_property
    def cliques(self) -> list[Tensor]:  # type: ignore[override]
        return [torch.arange(self.size)[:, None]]

    def precision(self, params: Tensor) -> PriorPrecision:
        return _Identity(self.size)

    def variances(self, params: Tensor) -> Tensor:
        """Each level's prior variance, and last that of a group which the prior does not name."""
        return torch.ones(self.size + 1, dtype=torch.float64)

    def conditional(
        self, params: Tensor, groups: Tensor, coordinates: Tensor | None, known: bool
    ) -> Conditional:
        variances, is_new = self.variances(params), groups >= self.size
        is_given = ~is_new & known
        rows, shape = np.flatnonzero(is_given), (len(groups), self.size)
        weights = sparse.csr_array((np.ones(len(rows)), (rows, groups.numpy()[rows])), shape)
        variance = variances[groups.clamp(max=self.size)] * ~is_given

        def draw(n: int, generator: torch.Generator) -> Tensor:
            distinct, place = groups.unique(return_inverse=True)
            found = normal(generator, len(distinct), n)[place] * variance.sqrt()[:, None]
            if not known and type(self) is not Groups:
                related = self.precision(params).correlate(normal(generator, self.size, n))
                found[~is_new] = related[groups[~is_new]]
            return found

        return Conditional(weights, variance, draw)


class _Identity(PriorPrecision):
    def __init__(self, size: int) -> None:
        self.logdet = torch.zeros((), dtype=torch.float64)
        self.matrices = [self.logdet.new_ones(()).expand(size, 1, 1)]

    def times(self, columns: Tensor) -> Tensor:
        return columns

    solve = whiten = correlate = times  # type: ignore[assignment]


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    """Standard normal draws."""
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def log_normal(x: Tensor) -> Tensor:
    """The log density of a standard normal, for each element."""
    return -0.5 * x.square() - 0.5 * math.log(2 * math.pi)


def log_prior(points: Tensor) -> Tensor:
    """The joint log density of the standard normals along the last axis."""
    found = points.new_tensor(-0.5 * points.shape[-1] * math.log(2 * math.pi))
    for coordinate in points.unbind(-1):
        found = torch.addcmul(found, coordinate, coordinate, value=-0.5)
    return found
