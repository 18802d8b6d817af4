"""REML and condensed designs, against dense algebra and the analysis of variance."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import ngmm
from ngmm.families import Gaussian
from ngmm.fitting.gaussian import condense
from ngmm.fitting.objective import Likelihood
from ngmm.fitting.reml import Restricted
from ngmm.fitting.source import LocalSource
from ngmm.fitting.start import start
from ngmm.formula import learn


def problem(formula, rows, shift=0.0):
    """A model, its design, and parameters that are not the best."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(0, 12, rows), "h": rng.integers(0, 5, rows)})
    data = data.assign(top=data.g // 3, x=rng.normal(50, 7, rows), w=rng.uniform(0.5, 3, rows))
    data = data.assign(u=rng.normal(size=12)[data.g], n=rng.integers(1, 3, rows))
    data["y"] = shift + 0.2 * data.x + rng.normal(size=12)[data.g] + rng.normal(size=rows)
    encoder, design, _ = learn(formula, data, "real", var_weights="w", freq_weights="n")
    model, params = start(LocalSource(encoder.layout, design), Gaussian())
    return model, design, params + torch.tensor(rng.normal(0, 0.1, len(params)))


def dense_gls(model, design, params):
    """The restricted log-likelihood at the given coefficients, and their covariance."""
    predictor = model.predictor(params, model.prepare(design))
    copies = np.repeat(np.arange(len(design)), design.count.astype(int))
    covariance = np.diag(float(predictor.dispersion) / design.weight[copies])
    for group, loadings in zip(model.layout.groups, predictor.loadings, strict=True):
        codes, z = design.codes[group][copies], loadings.numpy()[copies]
        covariance += (codes[:, None] == codes) * (z @ z.T)
    x = design.fixed[copies][:, model.linear.kept]
    precision = x.T @ np.linalg.solve(covariance, x)
    loglik = stats.multivariate_normal(predictor.fixed[copies], covariance).logpdf(design.y[copies])
    return loglik - 0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1], np.linalg.inv(precision)


@pytest.mark.parametrize(
    "formula",
    ["y ~ x + I(2 * x) + u + (x | g)", "y ~ x + (1 | top/g) + (x || h)", "y ~ 0 + (1 | g)"],
)
def test_restricted_likelihood_and_its_slopes_match_dense_algebra(formula):
    model, design, params = problem(formula, 60)
    objective = Restricted(model, design)
    found, slopes = objective.evaluate(params), objective.slopes(params)
    assert found.value == pytest.approx(dense_gls(model, design, params)[0], abs=1e-8)
    for place, step in enumerate(1e-5 * torch.eye(model.size, dtype=torch.float64)):
        up, down = dense_gls(model, design, params + step), dense_gls(model, design, params - step)
        assert float(found.gradient[place]) == pytest.approx((up[0] - down[0]) / 2e-5, abs=1e-5)
        if place >= model.linear.size:
            expected = (up[1] - down[1]) / 2e-5
            np.testing.assert_allclose(slopes[place - model.linear.size], expected, atol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + u + offset(w) + (x | g)",
        "y ~ x + I(2 * x) + (u + x | g)",
        "y ~ x + (1 | g) + (x || top)",
    ],
)
@pytest.mark.parametrize(("shift", "tolerance"), [(0.0, 1e-8), (1e9, 2e-3)])
def test_condensed_design_has_the_same_likelihoods(formula, shift, tolerance):
    model, design, params = problem(formula, 3000, shift)
    short = condense(design)
    assert len(short) < 50
    for objective in (Restricted, lambda *given: Likelihood(*given, "auto")):
        full, found = (objective(model, rows).evaluate(params) for rows in (design, short))
        assert found.value == pytest.approx(full.value, abs=tolerance)
        np.testing.assert_allclose(found.gradient, full.gradient, atol=tolerance)
        np.testing.assert_allclose(found.information, full.information, atol=10 * tolerance)


def test_crossed_design_is_not_condensed():
    _, design, _ = problem("y ~ x + (1 | g) + (1 | h)", 3000)
    assert condense(design) is design


@pytest.mark.parametrize("sd", [0.5, 1e4])
def test_balanced_design_gives_the_t_test_of_the_group_means(sd):
    rng = np.random.default_rng(1)
    y = sd * (2 + rng.normal(size=(7, 1))) + rng.normal(0, 0.3, (7, 5))
    data = pd.DataFrame({"y": y.ravel(), "g": np.arange(35) // 5})
    fit = ngmm.glmm("y ~ 1 + (1 | g)", data, reml=True)
    expected = stats.ttest_1samp(y.mean(axis=1), 0).pvalue
    assert fit.pvalues["Intercept"] == pytest.approx(expected, rel=1e-3)
    assert fit.scale == pytest.approx(y.var(axis=1, ddof=1).mean(), rel=1e-4)


def test_zero_variance_gives_the_t_test_of_the_rows():
    data = ngmm.datasets.load("dyestuff2")
    fit = ngmm.glmm("Yield ~ 1 + (1 | Batch)", data, reml=True)
    expected = stats.ttest_1samp(data["Yield"], 0).pvalue
    assert fit.pvalues["Intercept"] == pytest.approx(expected, rel=1e-3)
