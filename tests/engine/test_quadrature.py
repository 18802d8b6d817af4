"""Several effects a group and nested levels, against sums over dense even grids."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import ngmm
from ngmm.likelihood.base import Factor, Observations, Predictor
from ngmm.likelihood.choice import choose_integrator

GRID = np.linspace(-7, 7, 281)
LOG_PRIOR = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])


def run(family, y, fixed, factors, method="auto"):
    """`factors` holds each one's codes and loadings."""
    y, ones = torch.tensor(y, dtype=torch.float64), torch.ones(len(y), dtype=torch.float64)
    kinds = tuple(Factor(torch.tensor(c), c.max() + 1, z.shape[1]) for c, z in factors)
    integrator = choose_integrator(method, family, Observations(y, ones, ones, kinds))
    predictor = Predictor(torch.tensor(fixed), tuple(torch.tensor(z) for _, z in factors), ones[0])
    return integrator.integrate(predictor), integrator.moments(predictor)


def on_plane(y, fixed, loadings):
    """The binary rows' log-likelihood at each pair of grid points."""
    eta = fixed + GRID[:, None, None] * loadings[:, 0] + GRID[:, None] * loadings[:, 1]
    return special.log_expit((2 * y - 1) * eta).sum(axis=2)


@pytest.mark.parametrize("sd", [0.5, 2, 7])
def test_binary_slopes_in_tiny_groups_match_a_dense_grid(sd):
    rng = np.random.default_rng(int(10 * sd))
    codes, fixed = np.arange(60) // 3, rng.normal(size=60)
    loadings = sd * np.column_stack([np.ones(60), 0.5 * rng.normal(size=60)])
    eta = fixed + (loadings * rng.normal(size=(20, 2))[codes]).sum(axis=1)
    y = 1.0 * (rng.random(60) < special.expit(eta))
    found, (moments,) = run(ngmm.Binomial(), y, fixed, [(codes, loadings)])
    errors = []
    for code in range(20):
        joint = on_plane(*(x[codes == code] for x in (y, fixed, loadings)))
        joint += LOG_PRIOR[:, None] + LOG_PRIOR
        errors.append(abs(special.logsumexp(joint) - float(found.loglik[code])))
        mean = special.softmax(joint).sum(axis=1) @ GRID
        assert float(moments.mean[code, 0]) == pytest.approx(mean, abs=1e-4)
    assert sum(errors) < found.error < 1e-3


def test_poisson_slopes_match_a_dense_grid():
    rng = np.random.default_rng(0)
    codes, fixed = np.repeat(np.arange(5), [1, 2, 3, 6, 12]), rng.normal(size=24)
    loadings = np.column_stack([np.ones(24), 0.5 * rng.normal(size=24)])
    y = rng.poisson(np.exp(fixed))
    found, _ = run(ngmm.Poisson(), y, fixed, [(codes, loadings)])
    eta = fixed + GRID[:, None, None] * loadings[:, 0] + GRID[:, None] * loadings[:, 1]
    rows = y * eta - np.exp(eta) - special.gammaln(y + 1)
    joint = rows @ np.eye(5)[codes] + (LOG_PRIOR[:, None] + LOG_PRIOR)[:, :, None]
    errors = np.abs(special.logsumexp(joint, axis=(0, 1)) - found.loglik.numpy())
    assert errors.sum() < found.error < 1e-3


@pytest.mark.parametrize("sds", [(1, 2), (7, 1), (1, 7), (7, 7)])
@pytest.mark.parametrize("inner_first", [False, True])
def test_nested_binary_levels_match_a_dense_grid(sds, inner_first):
    rng = np.random.default_rng(sum(sds))
    inner, fixed = np.arange(48) // 2, rng.normal(size=48)
    outer, loadings = inner // 4, np.tile(np.array(sds, dtype=float), (48, 1))
    eta = fixed + sds[0] * rng.normal(size=6)[outer] + sds[1] * rng.normal(size=24)[inner]
    y = 1.0 * (rng.random(48) < special.expit(eta))
    factors, order = [(outer, loadings[:, :1]), (inner, loadings[:, 1:])], 1 - 2 * inner_first
    found, moments = run(ngmm.Binomial(), y, fixed, factors[::order])
    planes = np.stack([on_plane(*(x[inner == j] for x in (y, fixed, loadings))) for j in range(24)])
    given_outer = special.logsumexp(planes + LOG_PRIOR, axis=2)
    joint = given_outer.reshape(6, 4, -1).sum(axis=1) + LOG_PRIOR
    assert (
        np.abs(special.logsumexp(joint, axis=1) - found.loglik.numpy()).sum() < found.error < 1e-3
    )
    shares = special.softmax(joint, axis=1)
    inner_means = (special.softmax(planes + LOG_PRIOR, axis=2) @ GRID * shares.repeat(4, 0)).sum(1)
    np.testing.assert_allclose(moments[::order][0].mean[:, 0], shares @ GRID, atol=1e-4)
    np.testing.assert_allclose(moments[::order][1].mean[:, 0], inner_means, atol=1e-4)


@pytest.mark.parametrize("rank", [2, 3, 4])
def test_gaussian_quadrature_matches_dense_algebra(rank):
    rng = np.random.default_rng(rank)
    y, loadings = rng.normal(size=9), 3 * rng.normal(size=(9, rank))
    factors = [(np.zeros(9, dtype=int), loadings)]
    found, (moments,) = run(ngmm.Gaussian(), y, np.zeros(9), factors, "quadrature")
    dense = stats.multivariate_normal(cov=loadings @ loadings.T + np.eye(9)).logpdf(y)
    assert float(found.loglik) == pytest.approx(dense, abs=1e-8)
    posterior = np.linalg.inv(loadings.T @ loadings + np.eye(rank))
    np.testing.assert_allclose(moments.covariance[0], posterior, atol=1e-8)


def test_three_binary_effects_that_act_as_one_match_the_ode():
    rng = np.random.default_rng(3)
    codes, z = np.arange(24) // 3, 3 + rng.normal(size=(24, 1))
    y, fixed = 1.0 * (rng.random(8) < 0.5)[codes], rng.normal(size=24)
    three, _ = run(ngmm.Binomial(), y, fixed, [(codes, z * np.array([2, 1, 2]) / 3)])
    one, _ = run(ngmm.Binomial(), y, fixed, [(codes, z)])
    assert float((three.loglik - one.loglik).abs().sum()) < three.error < 1e-3


@pytest.mark.parametrize(
    ("terms", "method", "remedy"),
    [
        ("(x | a)", "ode", "quadrature"),
        ("(1 | a/b)", "ode", "quadrature"),
        ("(1 | a) + (1 | b)", "quadrature", "ep"),
        ("(0 + b | a)", ngmm.Quadrature(nodes=5), "laplace"),
    ],
)
def test_a_method_that_cannot_serve_names_one_that_can(terms, method, remedy):
    rng = np.random.default_rng(0)
    data = {"y": rng.poisson(2, 90), "x": rng.normal(size=90), "a": np.arange(90) // 10}
    data["b"] = np.array(list("pqrst"))[np.arange(90) % 5]
    with pytest.raises(ValueError, match=f"Use method='{remedy}'"):
        ngmm.glmm(f"y ~ {terms}", data, "poisson", method=method)
