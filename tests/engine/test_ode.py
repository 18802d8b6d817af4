"""One effect a group, against scipy's adaptive quadrature."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, special, stats

import ngmm
from ngmm.likelihood.base import Factor, Observations, Predictor
from ngmm.likelihood.choice import choose_integrator

LOG_DENSITIES = {
    "logit": lambda y, eta: special.log_expit((2 * y - 1) * eta),
    "probit": lambda y, eta: special.log_ndtr((2 * y - 1) * eta),
    "cloglog": lambda y, eta: np.where(y, np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)),
    "log": lambda y, eta: y * eta - np.exp(eta) - special.gammaln(y + 1),
}


def exact(link, y, fixed, sd):
    def log_integrand(gamma):
        with np.errstate(all="ignore"):
            return LOG_DENSITIES[link](y, fixed + sd * gamma).sum() - gamma**2 / 2

    grid = np.linspace(-40, 40, 161)
    near = grid[np.nanargmax([log_integrand(x) for x in grid])]
    mode = optimize.minimize_scalar(
        lambda x: -log_integrand(x), bounds=(near - 0.5, near + 0.5), options={"xatol": 1e-9}
    ).x
    peak = log_integrand(mode)
    ends = [
        optimize.brentq(lambda x: max(log_integrand(x) - peak, -99) + 32, mode, mode + side)
        for side in (-9, 9)
    ]
    area = integrate.quad(lambda x: np.exp(log_integrand(x) - peak), *ends, points=[mode], epsabs=0)
    return peak + np.log(area[0]) - 0.5 * np.log(2 * np.pi)


def integrate_groups(link, groups, method="auto"):
    family = ngmm.Poisson() if link == "log" else ngmm.Binomial(link)
    y, fixed, sd = (
        torch.cat([torch.as_tensor(np.broadcast_to(g[k], len(g[0])).astype(float)) for g in groups])
        for k in range(3)
    )
    codes = torch.repeat_interleave(torch.tensor([len(g[0]) for g in groups]))
    ones = torch.ones_like(y)
    data = Observations(y, ones, ones, (Factor(codes, len(groups), 1),))
    integrator = choose_integrator(method, family, data)
    return integrator.integrate(Predictor(fixed, (sd[:, None],), ones[0]))


def awkward_groups(link):
    rng = np.random.default_rng(0)
    groups = []
    for rows, level, sd in [(1, 0, 1), (1, -3, 4), (5, 1, 7), (40, -2, 4), (20_000, 0.5, 0.3)]:
        fixed = level + 0.3 * rng.normal(size=rows)
        y = rng.poisson(np.exp(fixed + 1)) if link == "log" else rng.random(rows) < 0.7
        groups += [(y, fixed, sd), (0 * y, fixed, sd)]
    if link == "log":
        return [*groups, (rng.poisson(1e6, 10), 12.0, 1.0), (np.array([900]), 0.0, 4.0)]
    return [*groups, (np.ones(300), -2.0, 4.0)]


@pytest.mark.parametrize("link", LOG_DENSITIES)
def test_ode_is_within_a_millionth_on_awkward_groups_and_knows_it(link):
    groups = awkward_groups(link)
    found = integrate_groups(link, groups)
    errors = np.abs(found.loglik.numpy() - [exact(link, *group) for group in groups])
    assert errors.max() < 1e-6
    assert errors.sum() < found.error < 1e-6 * len(groups)


@pytest.mark.parametrize("link", ["logit", "log"])
def test_ode_is_within_a_millionth_on_random_small_groups(link):
    rng = np.random.default_rng(1)
    groups = []
    for _ in range(60):
        sd, fixed = rng.uniform(0, 8), rng.normal(rng.normal(0, 5), 1, rng.integers(1, 8))
        eta = np.minimum(fixed + sd * rng.normal(), 10)
        y = rng.poisson(np.exp(eta)) if link == "log" else rng.random(len(eta)) < special.expit(eta)
        groups.append((y, fixed, sd))
    expected = [exact(link, *group) for group in groups]
    np.testing.assert_allclose(integrate_groups(link, groups).loglik, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "bound"),
    [
        (ngmm.ODE(steps=8), 1e-1),
        (ngmm.ODE(steps=64, solver="rk4"), 1e-5),
        (ngmm.ODE(solver="midpoint"), 1e-6),
        (ngmm.ODE(steps=8, solver="dopri5"), 1e-6),
        (ngmm.ODE(truncation=3.0), 1e-2),
        (ngmm.ODE(steps=200, bounds=(-6, 6)), 1e-6),
        (ngmm.Quadrature(nodes=25), 1e-5),
        (ngmm.Quadrature(nodes=10, adaptive=False), 1.0),
        ("quadrature", 1e-5),
    ],
    ids=repr,
)
def test_a_chosen_grid_is_as_good_as_expected_and_reports_its_error(method, bound):
    groups = [(np.array([0, 2, 1]), 0.2, 1.0), (np.zeros(4), -1.0, 1.5), (np.array([9]), 1.0, 1.0)]
    found = integrate_groups("log", groups, method)
    errors = np.abs(found.loglik.numpy() - [exact("log", *group) for group in groups])
    assert errors.max() < bound
    assert errors.sum() <= found.error < errors.sum() + 3e-5


def test_ode_matches_the_gaussian_closed_form():
    data = ngmm.datasets.load("sleepstudy")
    closed, ode = (
        ngmm.glmm("Reaction ~ Days + (1 | Subject)", data, method=m) for m in ("auto", "ode")
    )
    assert (closed.method, ode.method, closed.llf_error) == ("closed-form", "ode", 0)
    assert ode.llf == pytest.approx(closed.llf, abs=1e-6)
    np.testing.assert_allclose(ode.bse, closed.bse, rtol=1e-4)


def test_loadings_shared_by_a_group_reduce_to_their_norm():
    rng = np.random.default_rng(2)
    codes = np.arange(12) % 3
    loadings, y = rng.normal(size=(3, 6))[codes], rng.normal(size=12)
    found = ngmm.marginal_loglik(
        y, torch.zeros(12), torch.tensor(loadings), codes, "gaussian", "ode", scale=0.5
    )
    for code in range(3):
        z = loadings[codes == code]
        dense = stats.multivariate_normal(cov=z @ z.T + 0.5 * np.eye(4)).logpdf(y[codes == code])
        assert float(found[code]) == pytest.approx(dense, abs=1e-6)


def test_a_fixed_interval_that_misses_the_posteriors_warns():
    data = ngmm.datasets.load("cbpp")
    formula = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
    with pytest.warns(ngmm.ConvergenceWarning, match="may be off by"):
        ngmm.glmm(formula, data, "binomial", method=ngmm.ODE(steps=4, bounds=(-2, 2)))
