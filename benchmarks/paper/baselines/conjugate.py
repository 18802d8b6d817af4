"""The two neural mixed models whose marginal likelihood has a closed form."""

import torch
from torch import Tensor, nn

from benchmarks.paper.baselines.networks import Plain, Rows


class Conjugate(Plain):
    whole_groups = True

    def __init__(self, family: str, known: Rows, generator: torch.Generator) -> None:
        super().__init__(family, known, generator)
        self.log_sd = nn.Parameter(torch.tensor(-1.0))

    def totals(self, rows: Rows, *values: Tensor) -> list[Tensor]:
        """Each value summed within groups, in double precision."""
        zeros = torch.zeros(self.codes, dtype=torch.float64)
        return [zeros.index_add(0, rows.group, value.double()) for value in values]


class LMMNN(Conjugate):
    """Simchoni and Rosset's model: y = f(x) + b + noise, with a normal b for each group."""

    def loss(self, rows: Rows) -> Tensor:
        residual = rows.y - self(rows)
        size, total = self.totals(rows, torch.ones_like(residual), residual)
        ratio = torch.exp(2 * (self.log_sd - self.log_noise))
        squares = residual.square().sum() - (ratio * total**2 / (1 + size * ratio)).sum()
        determinant = 2 * len(residual) * self.log_noise + torch.log1p(size * ratio).sum()
        return (squares / torch.exp(2 * self.log_noise) + determinant) / 2

    def mean(self, rows: Rows, known: Rows) -> Tensor:
        size, total = self.totals(known, torch.ones_like(known.y), known.y - self(known))
        ratio = torch.exp(2 * (self.log_sd - self.log_noise))
        return self(rows) + (ratio * total / (1 + size * ratio))[rows.group]


class PoissonGamma(Conjugate):
    """Lee et al.'s model: y ~ Poisson(u exp f(x)), with a gamma u of mean 1 for each group.

    It is fitted here by its marginal likelihood, with u integrated out.
    """

    def loss(self, rows: Rows) -> Tensor:
        eta, shape = self(rows), torch.exp(-2 * self.log_sd.double())
        count, expected = self.totals(rows, rows.y, eta.exp())
        groups = torch.lgamma(shape + count) - torch.lgamma(shape) + shape * shape.log()
        groups = groups - (shape + count) * torch.log(shape + expected)
        return -(rows.y * eta).sum() - groups.sum()

    def mean(self, rows: Rows, known: Rows) -> Tensor:
        shape = torch.exp(-2 * self.log_sd)
        count, expected = self.totals(known, known.y, self(known).exp())
        return self(rows).exp() * ((shape + count) / (shape + expected))[rows.group]
