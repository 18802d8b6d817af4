import numpy as np
import pandas as pd
import pytest
import statsmodels.genmod.families as sm_families
import torch
from scipy import stats
from statsmodels.genmod.generalized_linear_model import GLM

import ngmm
from ngmm.families import Family
from ngmm.families.derivatives import in_eta
from ngmm.families.lookup import as_family

RANGE_LINKS = ["identity", "log", "inverse", "sqrt"]
FAMILIES = [ngmm.Binomial(link) for link in ["logit", "probit", "cloglog", "log", "identity"]] + [
    kind(link)
    for kind in [
        ngmm.Gaussian,
        ngmm.Poisson,
        ngmm.NegativeBinomial,
        ngmm.Gamma,
        ngmm.InverseGaussian,
    ]
    for link in RANGE_LINKS
]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def scipy_log_density(name, y, mean, weight, scale):
    if name == "binomial":
        return stats.binom.logpmf(np.rint(y * weight), weight, mean)
    return {
        "gaussian": stats.norm.logpdf(y, mean, np.sqrt(scale / weight)),
        "poisson": weight * stats.poisson.logpmf(y, mean),
        "negative_binomial": weight * stats.nbinom.logpmf(y, 1 / scale, 1 / (1 + scale * mean)),
        "gamma": stats.gamma.logpdf(y, weight / scale, scale=mean * scale / weight),
        "inverse_gaussian": stats.invgauss.logpdf(y, mean * scale / weight, scale=weight / scale),
    }[name]


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize("scale", [0.01, 0.7])
def test_log_density_is_scipys(family, scale):
    binomial = family.name == "binomial"
    y = np.array([0, 0.5, 1, 0.25] if binomial else [1.0, 3, 40, 50_000])
    mean = np.array([0.1, 0.6, 0.99, 1e-4] if binomial else [0.3, 3.5, 30, 49_000])
    weight = np.array([1.0, 2, 3, 400])
    found = family.log_density(tensor(y), family.link(tensor(mean)), tensor(weight), tensor(scale))
    expected = scipy_log_density(family.name, y, mean, weight, scale)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_distribution_has_the_stated_mean_and_variance(family):
    mean = tensor([0.2, 0.7])
    law = family.distribution(mean.numpy(), np.ones(2), 0.4)
    np.testing.assert_allclose(law.mean(), mean)
    np.testing.assert_allclose(law.var(), family.variance(mean, tensor(0.4)))


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_derivatives_match_differences_and_are_never_nan(family):
    y, scale = tensor([1.0]), tensor(0.5)
    eta, step = family.link(tensor([0.2, 0.5, 0.8])), 1e-4
    below, here, above = (family.log_kernel(y, eta + k * step, scale) for k in (-1, 0, 1))
    kernel, slope, curvature = in_eta(family, y, eta, scale)
    np.testing.assert_allclose(kernel, here, atol=1e-12)
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(
        curvature, (2 * here - above - below) / step**2, rtol=1e-4, atol=1e-5
    )
    wild = tensor([-1e4, -800, -40, -1, 0, 1, 40, 800, 1e4])
    for response in (1.0,) if family.support == "positive" else (0.0, 1.0):
        assert all(x.isfinite().all() for x in in_eta(family, tensor([response]), wild, scale))


@pytest.mark.parametrize(
    "family",
    [
        sm_families.Binomial(sm_families.links.Probit()),
        sm_families.Binomial(sm_families.links.CLogLog()),
        sm_families.Poisson(sm_families.links.Sqrt()),
        sm_families.Poisson(sm_families.links.Identity()),
        sm_families.NegativeBinomial(alpha=0.3),
        sm_families.Gamma(),
        sm_families.InverseGaussian(),
        sm_families.Gaussian(sm_families.links.Log()),
    ],
    ids=lambda family: f"{type(family).__name__}-{type(family.link).__name__}",
)
@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
def test_without_a_bar_a_statsmodels_family_gives_its_glm(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=200), "n": rng.integers(1, 4, 200)})
    y = 1 + rng.poisson(3 + 2 * data.x)
    data["y"] = 1 * (y > 4) if isinstance(family, sm_families.Binomial) else y
    fit = ngmm.glmm("y ~ x", data, family, freq_weights="n")
    peer = GLM.from_formula("y ~ x", data, family=family, freq_weights=data.n).fit(
        tol=1e-13, scale=float(fit.scale)
    )
    np.testing.assert_allclose(fit.params, peer.params, rtol=1e-6)
    assert fit.llf == pytest.approx(family.loglike(data.y, peer.mu, 1, data.n, fit.scale), abs=1e-6)
    hessian = peer.model.hessian(peer.params, scale=fit.scale, observed=True)
    np.testing.assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4)


def test_a_new_family_takes_one_small_class():
    class Exponential(Family):
        name, support, default_link = "exponential", "positive", "log"
        fixed_dispersion = 1.0

        def log_kernel(self, y, eta, dispersion):
            return -eta - y * (-eta).exp()

        def variance(self, mean, dispersion):
            return mean**2

    rng = np.random.default_rng(1)
    g = np.arange(300) % 30
    data = {"g": g, "y": rng.exponential(np.exp(rng.normal(size=30)[g]))}
    fit = ngmm.glmm("y ~ (1 | g)", data, Exponential())
    fixed = torch.full((300,), fit.params.iloc[0], dtype=torch.float64)
    sd = torch.full((300, 1), fit.cov_re["g"].iloc[0, 0] ** 0.5, dtype=torch.float64)
    as_gamma = ngmm.marginal_loglik(data["y"], fixed, sd, g, "gamma", scale=1.0)
    assert fit.llf == pytest.approx(float(as_gamma.sum()), abs=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_family("poison"), "'poison' is not a family"),
        (lambda: as_family(sm_families.Tweedie()), "power must lie between 1 and 2"),
        (lambda: as_family(sm_families.Binomial(sm_families.links.Cauchy())), "not 'Cauchy'"),
        (lambda: ngmm.Poisson("logit"), "gives probabilities"),
        (lambda: ngmm.NegativeBinomial(alpha=-1), "alpha must be a positive number"),
    ],
)
def test_a_wrong_family_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
