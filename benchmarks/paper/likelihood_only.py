"""The paper's likelihood with the baselines' own network, training loop and tuning.

A fit by `ngmm.glmm` also scales and embeds its inputs. Here only the likelihood differs from the
baselines, so this is the test of the paper's claims about it.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

import ngmm
from benchmarks.paper.baselines.loop import checkpoints, train
from benchmarks.paper.baselines.networks import Plain, Rows
from benchmarks.paper.task import Task

LIKELIHOOD_ONLY = "NGMM likelihood only"
EFFECTS = torch.linspace(-10, 10, 401, dtype=torch.float64)


class Integrated(Plain):
    whole_groups = True

    def __init__(self, family: str, known: Rows, generator: torch.Generator) -> None:
        super().__init__(family, known, generator)
        self.log_sd = nn.Parameter(torch.tensor(-1.0))

    def loss(self, rows: Rows) -> Tensor:
        codes = rows.group.unique(return_inverse=True)[1]
        loadings = self.log_sd.exp().expand(len(codes), 1)
        scale = torch.exp(2 * self.log_noise) if self.family == "gaussian" else 1.0
        groups = ngmm.marginal_loglik(rows.y, self(rows), loadings, codes, self.family, scale=scale)
        return -groups.sum()

    def mean(self, rows: Rows, known: Rows) -> Tensor:
        """The posterior predictive mean, on a grid of effects. Code 0 has no rows: the prior."""
        effects = self.log_sd.exp() * EFFECTS
        eta, y = self(known)[:, None] + effects, known.y.double()[:, None]
        misfits = torch.vmap(self.misfit)(y.expand_as(eta).flatten(), eta.flatten()).view_as(eta)
        posterior = (EFFECTS**2 / 2).repeat(self.codes, 1).index_add(0, known.group, misfits)
        weights = torch.softmax(-posterior, dim=1)[rows.group]
        return (weights * self.inverse_link(self(rows)[:, None] + effects)).sum(dim=1)


def likelihood_only(pilot: Task, rates: list[float], epochs: int) -> Callable[[Task], np.ndarray]:
    """As `baselines.tuned`, but never cached, as the result depends on the package."""
    _, rate, best = min(
        (pilot.pilot_loss(mean), rate, epoch)
        for rate in rates
        for epoch, mean in train(Integrated, pilot, rate, checkpoints(epochs))
    )
    print(f"{LIKELIHOOD_ONLY}, {pilot.family}: learning rate {rate:g}, {best} epochs")
    return lambda task: dict(train(Integrated, task, rate, [best]))[best]
