"""The paper's networks, and the baselines that treat the group as one more input."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional


@dataclass(frozen=True)
class Rows:
    x: Tensor  # (rows, inputs), or (rows, channels, height, width)
    y: Tensor  # (rows,)
    group: Tensor  # (rows,): 1, 2, ... for the training groups, and 0 for any other

    def __getitem__(self, chosen: Tensor) -> "Rows":
        return Rows(self.x[chosen], self.y[chosen], self.group[chosen])


class Network(nn.Module):
    """32 hidden units for a table; for images, two convolutions and two layers of 64.

    `extra` more inputs join the table's columns, or the features of the image.
    """

    def __init__(self, x: Tensor, extra: int, generator: torch.Generator) -> None:
        super().__init__()
        if x.ndim == 2:
            self.body = nn.Sequential()
            self.head = nn.Sequential(
                nn.Linear(x.shape[1] + extra, 32), nn.ReLU(), nn.Linear(32, 1)
            )
        else:
            self.body = nn.Sequential(
                *[nn.Conv2d(x.shape[1], 16, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()],
                *[nn.Conv2d(16, 32, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()],
                *[nn.AdaptiveAvgPool2d(4), nn.Flatten()],
            )
            self.head = nn.Sequential(
                *[nn.Linear(32 * 4 * 4 + extra, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()],
                nn.Linear(64, 1),
            )
        for layer in self.modules():
            if isinstance(layer, nn.Linear | nn.Conv2d):
                nn.init.kaiming_uniform_(layer.weight, nonlinearity="relu", generator=generator)
                nn.init.zeros_(layer.bias)
        # A flat start, or a Poisson mean overflows on an outlying row.
        nn.init.zeros_(self.head[-1].weight)

    def forward(self, x: Tensor, *extra: Tensor) -> Tensor:
        features = torch.cat([self.body(chunk) for chunk in x.split(256)])
        return self.head(torch.cat([features, *extra], dim=1))[:, 0]


class Plain(nn.Module):
    """A network that ignores the groups. The other baselines build on it."""

    whole_groups = False

    def __init__(self, family: str, known: Rows, generator: torch.Generator) -> None:
        super().__init__()
        self.family, self.codes = family, int(known.group.max()) + 1
        self.network = Network(known.x, self.extra_inputs(known), generator)
        self.log_noise = nn.Parameter(torch.tensor(-0.5))

    def extra_inputs(self, known: Rows) -> int:
        return 0

    def forward(self, rows: Rows) -> Tensor:
        """The linear predictor."""
        return self.network(rows.x)

    def loss(self, rows: Rows) -> Tensor:
        """The negative log-likelihood of a batch, up to a constant."""
        return self.misfit(rows.y, self(rows))

    def mean(self, rows: Rows, known: Rows) -> Tensor:
        """The predicted response. `known` holds the training rows."""
        return self.inverse_link(self(rows))

    def misfit(self, y: Tensor, eta: Tensor) -> Tensor:
        if self.family == "gaussian":
            return (((y - eta) / self.log_noise.exp()) ** 2 / 2 + self.log_noise).sum()
        if self.family == "poisson":
            return (eta.exp() - y * eta).sum()
        return functional.binary_cross_entropy_with_logits(eta, y, reduction="sum")

    def inverse_link(self, eta: Tensor) -> Tensor:
        return {"gaussian": torch.clone, "poisson": torch.exp, "binomial": torch.sigmoid}[
            self.family
        ](eta)


class OneHot(Plain):
    """An indicator for each training group. A new group has none set."""

    def extra_inputs(self, known: Rows) -> int:
        return self.codes - 1

    def forward(self, rows: Rows) -> Tensor:
        return self.network(rows.x, functional.one_hot(rows.group, self.codes)[:, 1:].float())


class Embedding(Plain):
    """A learned vector for each training group. A new group gets their average."""

    def __init__(self, family: str, known: Rows, generator: torch.Generator) -> None:
        super().__init__(family, known, generator)
        shape = (self.codes - 1, self.extra_inputs(known))
        self.vectors = nn.Parameter(0.05 * torch.randn(shape, generator=generator))

    def extra_inputs(self, known: Rows) -> int:
        return 16 if known.x.ndim == 2 else 64

    def forward(self, rows: Rows) -> Tensor:
        vectors = torch.cat([self.vectors.mean(dim=0, keepdim=True), self.vectors])
        return self.network(rows.x, vectors[rows.group])
