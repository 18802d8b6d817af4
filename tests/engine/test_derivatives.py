"""Gradients and Hessians, against finite differences."""

import numpy as np
import pytest
import torch

import ngmm
from ngmm.families.lookup import as_family
from ngmm.fitting.linear.start import start
from ngmm.fitting.objectives.objective import Likelihood
from ngmm.fitting.source import LocalSource
from ngmm.formula import learn


def response(family, rng, size):
    return {
        "binomial": rng.integers(0, 2, size),
        "count": rng.poisson(2, size),
        "positive": rng.gamma(3, 0.5, size),
        "real": rng.normal(size=size),
    }[family.support].astype(float)


@pytest.mark.parametrize(
    "family",
    [ngmm.Gaussian(), ngmm.Binomial(), ngmm.Binomial("cloglog"), ngmm.NegativeBinomial()],
    ids=repr,
)
@pytest.mark.parametrize(
    ("method", "rank"),
    [
        ("auto", 1),
        ("auto", 2),
        ("laplace", 2),
        (ngmm.ODE(steps=12, solver="rk4", bounds=(-5, 5)), 1),
        (ngmm.Quadrature(nodes=4, adaptive=False), 2),
    ],
    ids=repr,
)
def test_marginal_loglik_passes_gradcheck(family, method, rank):
    rng = np.random.default_rng(0)
    y, groups = response(family, rng, 5), torch.tensor([0, 2, 0, 2, 2])
    inputs = [0.5 * rng.normal(size=5), 0.7 * rng.normal(size=(5, rank))]
    inputs += [0.8] * (family.fixed_dispersion is None)

    def loglik(fixed, loadings, scale=None):
        return ngmm.marginal_loglik(y, fixed, loadings, groups, family, method, scale=scale)

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in inputs]
    assert torch.autograd.gradcheck(loglik, inputs)
    assert loglik(*inputs)[1] == 0  # a group with no rows


def test_shared_loadings_pass_gradcheck_row_by_row():
    y, groups = torch.tensor([0.0, 3, 1, 2]), torch.tensor([0, 0, 1, 1])
    loadings = torch.tensor([[0.5, -0.3], [0.2, 0.9]], dtype=torch.float64)[groups]
    assert torch.autograd.gradcheck(
        lambda z: ngmm.marginal_loglik(y, torch.zeros(4), z, groups, "poisson"),
        loadings.requires_grad_(),
    )


@pytest.mark.parametrize("name", ["binomial", "gamma"])
@pytest.mark.parametrize(
    "terms", ["", "(1 | a)", "(x | a)", "(z | a)", "(1 | a) + (1 | b)", "(0 + x | b) + (1 | a)"]
)
def test_information_is_the_derivative_of_the_gradient(name, terms):
    rng, family = np.random.default_rng(1), as_family(name)
    b = np.sort(rng.integers(0, 12, 50))
    data = {"y": response(family, rng, 50), "x": rng.normal(size=50), "a": b // 3, "b": b}
    data |= {"z": np.sin(b // 3), "n": rng.integers(1, 3, 50)}
    encoder, design, _ = learn(f"y ~ x + {terms or 1}", data, family.support, freq_weights="n")
    model, params = start(LocalSource(encoder.layout, design), family)
    params = params + 0.1 * torch.tensor(rng.normal(size=len(params)))
    objective = Likelihood(model, design, "auto")
    here = objective.evaluate(params)
    for place, step in enumerate(1e-4 * torch.eye(len(params), dtype=torch.float64)):
        above, below = (objective.evaluate(params + s, information=False) for s in (step, -step))
        assert here.gradient[place] == pytest.approx((above.value - below.value) / 2e-4, abs=2e-4)
        difference = (below.gradient - above.gradient) / 2e-4
        np.testing.assert_allclose(here.information[place], difference, atol=3e-3)


def test_huge_counts_keep_the_standard_error_of_the_group_means():
    rng = np.random.default_rng(2)
    g, effects = np.arange(12_000) % 6, rng.normal(size=6)
    fit = ngmm.glmm("y ~ (1 | g)", {"y": rng.poisson(1e6 * np.exp(effects[g])), "g": g}, "poisson")
    assert fit.cov_re["g"].iloc[0, 0] == pytest.approx(effects.var(), rel=1e-3)
    assert fit.bse["Intercept"] == pytest.approx(effects.std() / 6**0.5, rel=1e-3)
    assert fit.llf_error < 6e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [0.5, 1]}, "y holds 0.5"),
        ({"groups": [-1, 0]}, "groups holds -1"),
        ({"fixed": torch.zeros(2, 1)}, "fixed must have the shape"),
        ({"loadings": torch.ones(2)}, "loadings must be"),
        ({"scale": 2.0}, "no free dispersion"),
    ],
)
def test_marginal_loglik_names_a_bad_argument(change, message):
    given = {"y": [0, 1], "fixed": torch.zeros(2), "loadings": torch.ones(2, 1), "groups": [0, 0]}
    with pytest.raises(ValueError, match=message):
        ngmm.marginal_loglik(family="poisson", **given | change)
