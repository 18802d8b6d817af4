"""Train your own torch model of grouped counts, with the marginal likelihood as its loss."""

import torch

import ngmm

GROUPS, ROWS_A_GROUP, TRUE_SD = 100, 10, 0.7


def true_curve(x: torch.Tensor) -> torch.Tensor:
    return 1 + torch.sin(2 * x[:, 0])


class Model(torch.nn.Module):
    """log E[y] = curve(x) + sd * effect, where each group's effect is standard normal."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.curve = torch.nn.Sequential(
            torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
        )
        for weights in self.curve.parameters():
            torch.nn.init.normal_(weights, std=0.5, generator=generator)
        self.log_sd = torch.nn.Parameter(torch.tensor(-1.0))

    def forward(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The fixed part, (rows,), and each row's loading on its group's effect, (rows, 1)."""
        return self.curve(x).squeeze(1), self.log_sd.exp().expand(len(x), 1)


def main() -> None:
    generator = torch.Generator().manual_seed(0)
    groups = torch.arange(GROUPS).repeat_interleave(ROWS_A_GROUP)
    x = 4 * torch.rand(len(groups), 1, dtype=torch.float64, generator=generator) - 2
    effects = TRUE_SD * torch.randn(GROUPS, generator=generator)
    y = torch.poisson(torch.exp(true_curve(x) + effects[groups]), generator)

    model = Model(generator).double()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for step in range(101):
        fixed, loadings = model(x)
        loss = -ngmm.marginal_loglik(y, fixed, loadings, groups, ngmm.Poisson()).sum() / len(y)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if step % 25 == 0:
            print(f"step {step:3}: loss {loss.item():.4f} a row")

    error = (model(x)[0] - true_curve(x)).square().mean().sqrt()
    print(f"RMSE of the curve: {error.item():.3f}")
    print(f"SD of the groups: {model.log_sd.exp().item():.3f} (truly {TRUE_SD})")


if __name__ == "__main__":
    main()
