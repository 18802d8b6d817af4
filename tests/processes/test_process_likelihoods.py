"""Likelihoods and predictions under processes, against dense covariances written out by hand."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import ngmm
from ngmm.families.lookup import as_family
from ngmm.fitting.linear.start import start
from ngmm.fitting.objectives.objective import Likelihood
from ngmm.fitting.objectives.reml import restricted
from ngmm.fitting.source import LocalSource
from ngmm.formula import learn

pytestmark = pytest.mark.filterwarnings("ignore::ngmm.DataWarning")


def correlation(kind, distance, value, nu=0.5):
    if kind == "ar1":
        return value**distance
    r = np.maximum(np.sqrt(2 * nu) * distance / value, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)


def panel(groups=12, rows=8, seed=0, nu=1.5):
    """Unequal groups, with gaps, in no order."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"g": np.arange(groups).repeat(rows), "t": np.tile(np.arange(rows), groups)})
    d = d.sample(frac=0.85, random_state=seed).reset_index(drop=True)
    d["day"], d["east"] = d.t + rng.uniform(0, 0.8, len(d)), rng.uniform(0, 6, len(d))
    d["x"], d["w"], d["h"] = rng.normal(size=len(d)), rng.uniform(0.5, 2, len(d)), d.index % 5
    same = np.equal.outer(d.g.values, d.g.values)
    kernel = correlation("matern", np.abs(np.subtract.outer(d.day.values, d.day.values)), 3, nu)
    drift = np.linalg.cholesky(kernel * same + 1e-8 * np.eye(len(d))) @ rng.normal(size=len(d))
    eta = 0.3 + 0.5 * d.x + drift + 0.7 * rng.normal(size=groups)[d.g] + 0.4 * np.sin(d.h)
    d["y"], d["count"] = eta + 0.5 * rng.normal(size=len(d)), rng.poisson(np.exp(eta / 2 + 0.5))
    return d.assign(yes=(rng.random(len(d)) < special.expit(eta)) * 1, positive=np.exp(d.y))


def process_covariance(fit, one, other, axes, by="g"):
    """Of a fit's one process, and its random intercepts."""
    model, params = fit._fit.model, fit._fit.solution.params
    ((name, prior),) = model.priors.items()
    (value,) = prior.report(params[model.prior_span]).values()
    sd = float(model.effects(params, name)[1])
    gaps = one[axes].to_numpy()[:, None] - other[axes].to_numpy()
    found = sd**2 * correlation(prior.kind, np.linalg.norm(gaps, axis=2), float(value), prior.nu)
    found = found * (np.equal.outer(one[by].values, other[by].values) if by else 1)
    for group, covariance in fit.cov_re.items():
        found += covariance.iloc[0, 0] * np.equal.outer(one[group].values, other[group].values)
    return found


CASES = {
    "ar1(t | g)": (["t"], "g", 12, 8),
    "ou(day | g) + (1 | g) + (1 | h)": (["day"], "g", 12, 8),
    "matern(day | g, nu=1.5) + (1 | g)": (["day"], "g", 12, 8),
    "matern(day | g, nu=2.5)": (["day"], "g", 2, 200),
    "ou(day | g) + (1 | g)": (["day"], "g", 3, 150),
    "matern(day, east) + (1 | g)": (["day", "east"], None, 12, 8),
    "ar1(t)": (["t"], None, 4, 30),
}


@pytest.mark.parametrize("terms", CASES)
def test_likelihood_and_forecasts_are_those_of_the_dense_covariance(terms):
    axes, by, groups, rows = CASES[terms]
    d = panel(groups, rows)
    fit = ngmm.glmm(f"y ~ x + {terms}", d, var_weights="w")
    covariance = process_covariance(fit, d, d, axes, by) + np.diag(fit.scale / d.w)
    residual = d.y - fit.params["Intercept"] - fit.params["x"] * d.x
    wanted = stats.multivariate_normal(cov=covariance).logpdf(residual)
    assert fit.converged and fit.llf == pytest.approx(wanted, abs=1e-4 + fit.llf_error)
    assert fit.llf_error < 0.01

    new = pd.concat(
        [d.head(3), d.head(6).assign(t=d.t + 3, day=d.day + 1.3), d.head(2).assign(g=99)]
    )
    cross = process_covariance(fit, new, d, axes, by)
    weights = np.linalg.solve(covariance, cross.T).T
    mean = fit.params["Intercept"] + fit.params["x"] * new.x + weights @ residual
    joint = process_covariance(fit, new, new, axes, by) - weights @ cross.T
    joint += np.diag(fit.scale / new.w)
    predictive = fit.predictive(new)
    np.testing.assert_allclose(fit.predict(new), mean, atol=1e-4)
    np.testing.assert_allclose(predictive.var(), joint.diagonal(), rtol=1e-4)
    sizes = np.sqrt(np.outer(joint.diagonal(), joint.diagonal()))
    draws = predictive.sample(8000, seed=0)
    np.testing.assert_allclose(np.cov(draws.T) / sizes, joint / sizes, atol=0.07)


OBJECTIVES = [
    ("y ~ x + matern(day | g, nu=2.5) + (x | g)", "gaussian", "auto", {}),
    ("y ~ x + ar1(t | g) + (1 | h)", "gaussian", "reml", {"dispersion": "~ x"}),
    ("y ~ x + (t | g) + (1 | h)", "gaussian", "reml", {"residual": "ou(day | g)"}),
    ("y ~ x", "gaussian", "reml", {"residual": "us(t | g)", "dispersion": "~ x"}),
    ("y ~ x + ou(day | g)", "gaussian", "auto", {"residual": "toeph(t | g)", "var_weights": "w"}),
    ("positive ~ x", "lognormal", "auto", {"residual": "ar1(t | I(g % 2)/g)"}),
    ("count ~ x + ar1(t | g) + (1 | g)", "negative_binomial", "laplace", {}),
    ("count ~ x + matern(day, east, nu=1.5)", "poisson", "laplace", {"hurdle": "~ ou(day | g)"}),
    ("yes ~ x + matern(day | g, nu=1.5) + (1 | h)", "binomial", "ep", {}),
]


@pytest.mark.parametrize(("formula", "family", "method", "options"), OBJECTIVES)
def test_gradient_is_the_slope_of_the_likelihood(formula, family, method, options):
    family = as_family(family)
    encoder, design, _ = learn(formula, panel(rows=5), family.support, **options)
    model, params = start(LocalSource(encoder.layout, design), family)

    def at(point):
        is_reml = method == "reml"
        objective = restricted(model, design) if is_reml else Likelihood(model, design, method)
        return objective.evaluate(point, information=False)

    params = params + 0.1 * torch.arange(len(params)).double().sin()
    steps = 1e-4 * torch.eye(len(params), dtype=torch.float64)
    slopes = [(at(params + x).value - at(params - x).value) / 2e-4 for x in steps]
    np.testing.assert_allclose(at(params).gradient, slopes, atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize("response", ["yes", "count"])
def test_propagation_is_within_its_error_of_importance_sampling(response):
    d = panel(groups=40, rows=6)
    family = "binomial" if response == "yes" else "poisson"
    fit = ngmm.glmm(f"{response} ~ x + ou(day | g)", d, family)
    rng, total = np.random.default_rng(0), 0.0
    for _, rows in d.groupby("g"):
        root = np.linalg.cholesky(process_covariance(fit, rows, rows, ["day"]))
        noise = special.ndtri(stats.qmc.Sobol(len(rows), seed=rng).random(2**15))
        eta, y = fit.predict(rows, "linear", "zero").values + noise @ root.T, rows[response].values
        kernel = np.logaddexp(0, eta) if response == "yes" else np.exp(eta) + special.gammaln(y + 1)
        total += special.logsumexp((y * eta - kernel).sum(axis=1)) - 15 * np.log(2)
    assert fit.method == "ep" and fit.llf_error < 0.2
    assert fit.llf == pytest.approx(total, abs=fit.llf_error + 0.02)


def test_a_large_map_is_within_its_error_of_the_dense_covariance():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((1300, 3)), columns=["a", "b", "x"])
    distance = np.hypot(
        np.subtract.outer(d.a.values, d.a.values), np.subtract.outer(d.b.values, d.b.values)
    )
    d["y"] = np.linalg.cholesky(np.exp(-distance / 0.2) + 0.1 * np.eye(len(d))) @ rng.normal(
        size=len(d)
    )
    fit = ngmm.glmm("y ~ 1 + matern(a, b, nu=0.5)", d)
    covariance = process_covariance(fit, d, d, ["a", "b"], None) + fit.scale * np.eye(len(d))
    wanted = stats.multivariate_normal(cov=covariance).logpdf(d.y - fit.params["Intercept"])
    assert 0 < fit.llf_error < 5 and fit.llf == pytest.approx(wanted, abs=fit.llf_error + 0.1)
