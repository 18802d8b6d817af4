"""Short Gauss rules, which serve wherever a function is smooth over a whole posterior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.prediction.numerics.batches import chunks
from ngmm.prediction.numerics.trapezoid import LogFunction

SHORT, LONG = 12, 26  # points in a rule


@dataclass(frozen=True)
class GaussRules:
    points: Tensor  # (rules, points)
    # (rules, 3, points). The first weights integrate. The others give the last two terms of the
    # integrand's series in the distribution's orthogonal polynomials.
    weights: Tensor

    @staticmethod
    def of(x: Tensor, weights: Tensor, size: int = SHORT) -> "GaussRules":
        """The rules of distributions that are each given by many weighted points."""
        points, vectors = torch.linalg.eigh(
            _jacobi(x, weights / weights.sum(dim=1, keepdim=True), size)
        )
        return GaussRules(points, vectors[:, :1] * vectors[:, [0, -2, -1]])

    @staticmethod
    def normal(size: int) -> "GaussRules":
        """The one rule of a standard normal."""
        x = torch.linspace(-15, 15, 121, dtype=torch.float64)[None]
        return GaussRules.of(x, (-0.5 * x.square()).exp(), size)

    def take(self, index: Tensor) -> "GaussRules":
        return GaussRules(self.points[index], self.weights[index])

    def moments(self) -> tuple[Tensor, Tensor]:
        """Means and standard deviations."""
        mean = (self.weights[:, 0] * self.points).sum(dim=1)
        return mean, (self.weights[:, 0] * (self.points - mean[:, None]).square()).sum(dim=1).sqrt()

    def apply(self, index: Tensor, function: LogFunction, width: Tensor) -> tuple[Tensor, Tensor]:
        """Log expectations, and how rough each function is: about the root of the relative error.

        A function with a feature of less than the points' spacing could hide it between them.
        """
        value, roughness = torch.empty_like(width), torch.empty_like(width)
        size = self.points.shape[1]
        for at in chunks(len(index), size):
            own = self if len(self.points) == 1 else self.take(index[at])
            logs = function(at, own.points.expand(len(at), -1))
            top = logs.amax(dim=1, keepdim=True)
            # With one rule for all, this is a single matrix product.
            terms = torch.einsum("rkp,rp->rk", own.weights, (logs - top).exp_())
            value[at] = terms[:, 0].log() + top[:, 0]
            last = (terms[:, 1:].abs().amax(dim=1) / terms[:, 0]).nan_to_num(torch.inf)
            narrow = width[at] < (own.points[:, -1] - own.points[:, 0]) / (4 * SHORT)
            roughness[at] = last.masked_fill(narrow, torch.inf)
        return value, roughness


def _jacobi(x: Tensor, weights: Tensor, size: int) -> Tensor:
    """Lanczos' recurrence for the polynomials that are orthogonal under the weighted points."""
    matrix = x.new_zeros(len(x), size, size)
    current, previous, step = weights.sqrt(), torch.zeros_like(x), x.new_zeros(len(x), 1)
    for degree in range(size):
        following = x * current
        matrix[:, degree, degree] = level = torch.linalg.vecdot(following, current)
        if degree + 1 < size:
            following.addcmul_(level[:, None], current, value=-1).addcmul_(step, previous, value=-1)
            step = following.norm(dim=1, keepdim=True).clamp(min=1e-150)
            matrix[:, degree + 1, degree] = step[:, 0]
            previous, current = current, following.div_(step)
    return matrix
