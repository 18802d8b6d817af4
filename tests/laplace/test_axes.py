"""Quadrature that refines each axis by itself, against one fine grid."""

import pytest
import torch

from ngmm import families
from ngmm.likelihood.base import Factor, Observations, Predictor
from ngmm.likelihood.choice import choose_integrator


@pytest.mark.parametrize("sds", [(6.0, 0.0, 0.0), (4.0, 1.0, 0.02), (1.5, 1.2, 1.0)], ids=str)
def test_three_binary_effects_are_within_the_error_of_an_even_grid(sds):
    source, ones = torch.Generator().manual_seed(0), torch.ones(24, dtype=torch.float64)
    z = torch.randn(24, 3, dtype=torch.float64, generator=source).mul(0.5) + torch.eye(3)[0]
    z, y = z * torch.tensor(sds), torch.tensor([1] * 8 + [1, 0] * 4 + [0] * 7 + [1]).double()
    sides = [torch.linspace(-6.5, 6.5, 20 + int(25 * sd), dtype=torch.float64) for sd in sds]
    points = torch.cartesian_prod(*sides)
    rows = torch.nn.functional.logsigmoid((2 * y - 1) * (0.3 + points @ z.T))
    prior = points.square().sum(dim=1).div(-2).log_softmax(dim=0)
    expected = (rows.view(-1, 3, 8).sum(dim=2) + prior[:, None]).logsumexp(dim=0)

    turn = torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64, generator=source)).Q
    data = Observations(y, ones, ones, (Factor(torch.arange(24) // 8, 3, 3),))
    integrator = choose_integrator("auto", families.Binomial(), data)
    found = integrator.integrate(Predictor(0.3 * ones, (z @ turn,), ones[0]))
    assert (found.loglik - expected).abs().sum() < found.error < 1e-4
