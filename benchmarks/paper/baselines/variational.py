"""Black-box variational inference for the neural mixed model."""

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor, nn
from torch.func import functional_call

from benchmarks.paper.baselines.networks import Plain, Rows

PREDICTIVE_DRAWS = 10


class Variational(Plain):
    """Independent normal factors for every weight and effect, each with a N(0, 1) prior.

    A step takes one reparameterised draw. The effects are scaled by a learned standard deviation.
    """

    def __init__(self, family: str, known: Rows, generator: torch.Generator) -> None:
        super().__init__(family, known, generator)
        self.generator, self.training_rows = generator, len(known.y)
        # Log standard deviations. They move as slowly as the weights, or the prior prunes these.
        self.weight_spreads = nn.ParameterList(
            torch.full_like(weight, -5.0) for weight in self.network.parameters()
        )
        self.effect_means = nn.Parameter(torch.zeros(self.codes))
        self.effect_log_sds = nn.Parameter(torch.zeros(self.codes))
        self.log_sd = nn.Parameter(torch.tensor(-1.0))

    def forward(self, rows: Rows) -> Tensor:
        """The linear predictor at one draw. No training row has code 0, so it keeps its prior."""
        effects = self.log_sd.exp() * self.draw(self.effect_means, self.effect_log_sds)
        return self.fixed(rows) + effects[rows.group]

    def fixed(self, rows: Rows) -> Tensor:
        factors = zip(self.network.named_parameters(), self.weight_spreads, strict=True)
        weights = {name: self.draw(mean, log_sd) for (name, mean), log_sd in factors}
        return functional_call(self.network, weights, rows.x)

    def draw(self, mean: Tensor, log_sd: Tensor) -> Tensor:
        return mean + log_sd.exp() * torch.randn(mean.shape, generator=self.generator)

    def loss(self, rows: Rows) -> Tensor:
        """The batch's share of the negative evidence lower bound."""
        mean = nn.utils.parameters_to_vector([*self.network.parameters(), self.effect_means])
        log_sd = nn.utils.parameters_to_vector([*self.weight_spreads, self.effect_log_sds])
        divergence = ((mean**2 + torch.exp(2 * log_sd) - 1) / 2 - log_sd).sum()
        return super().loss(rows) + divergence * len(rows.y) / self.training_rows

    def mean(self, rows: Rows, known: Rows) -> Tensor:
        """An average over draws of the weights, and over each effect by Gauss-Hermite nodes."""
        nodes, masses = (torch.from_numpy(part).float() for part in hermegauss(15))
        effects = self.effect_means[:, None] + self.effect_log_sds.exp()[:, None] * nodes
        effects = self.log_sd.exp() * effects[rows.group]
        draws = [self.fixed(rows)[:, None] + effects for _ in range(PREDICTIVE_DRAWS)]
        return self.inverse_link(torch.stack(draws)).mean(dim=0) @ (masses / masses.sum())
