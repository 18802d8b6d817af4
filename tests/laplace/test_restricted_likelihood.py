"""REML and condensed designs, against dense algebra and the analysis of variance."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import ngmm
from ngmm.families import Gaussian
from ngmm.fitting.linear.start import start
from ngmm.fitting.objectives.gaussian import Condensed, to_user
from ngmm.fitting.objectives.objective import Likelihood
from ngmm.fitting.objectives.reml import Restricted
from ngmm.fitting.source import LocalSource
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
    slopes = to_user(model) @ slopes @ to_user(model).T
    assert found.value == pytest.approx(dense_gls(model, design, params)[0], abs=1e-8)
    for place, step in enumerate(1e-5 * torch.eye(model.size, dtype=torch.float64)):
        up, down = dense_gls(model, design, params + step), dense_gls(model, design, params - step)
        assert float(found.gradient[place]) == pytest.approx((up[0] - down[0]) / 2e-5, abs=1e-5)
        if place >= model.linear.size:
            expected = (up[1] - down[1]) / 2e-5
            np.testing.assert_allclose(slopes[place - model.linear.size], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "rows", "shift", "tolerance"),
    [
        ("y ~ x + u + offset(w) + (x | g)", 9000, 0.0, 1e-7),
        ("y ~ x + u + (x | g)", 300, 1e9, 1e-4),
        ("y ~ x + I(2 * x) + (u + x | g)", 300, 0.0, 1e-8),
        ("y ~ x + (x | g) + (0 + w + n || g)", 30, 0.0, 1e-8),
        ("y ~ 0 + (1 | g)", 30, 0.0, 1e-8),
    ],
)
@pytest.mark.parametrize("reml", [False, True])
def test_condensed_rows_give_the_same_likelihood_and_its_hessian(
    formula, rows, shift, tolerance, reml
):
    model, design, params = problem(formula, rows, shift)
    whole = Restricted(model, design) if reml else Likelihood(model, design, "auto")
    short = Condensed(model, design, reml)
    expected, found = whole.evaluate(params), short.evaluate(params)
    assert found.value == pytest.approx(expected.value, abs=tolerance)
    np.testing.assert_allclose(found.gradient, expected.gradient, atol=tolerance)
    if reml:
        np.testing.assert_allclose(short.slopes(params), whole.slopes(params), atol=tolerance)
    for row, step in zip(found.information, torch.eye(model.size).double() / 2**12, strict=True):
        down, up = (short.evaluate(params + x).gradient for x in (-step, step))
        np.testing.assert_allclose(row, (down - up) * 2**11, rtol=1e-3, atol=1e3 * tolerance + 1e-3)


@pytest.mark.parametrize("sd", [0.5, 1e5])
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
