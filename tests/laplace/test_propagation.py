"""Expectation propagation, against direct integration and finite differences."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import ngmm
from benchmarks.crossed import persons_by_items, sampled_loglik
from ngmm import families
from ngmm.likelihood.base import Factor, Observations, Predictor
from ngmm.likelihood.choice import choose_integrator
from ngmm.likelihood.propagation import integrator as propagation
from ngmm.likelihood.propagation.integrator import Propagation
from tests.laplace.test_gaussian_posteriors import differences, directions, gradient, problem

ROWS = np.arange(360)


def simulate(family, codes, sds, level=0.0, rank=1):
    rng = np.random.default_rng(0)
    fixed, ones = rng.normal(level, 0.5, len(ROWS)), torch.ones(len(ROWS), dtype=torch.float64)
    z = np.column_stack([ones, rng.normal(0, 0.6, (len(ROWS), rank - 1))])
    parts = (sd * z * rng.normal(size=(360, rank))[x] for x, sd in zip(codes, sds, strict=True))
    mean = family.mean(torch.tensor(fixed + sum(parts).sum(axis=1))).numpy()
    y = family.distribution(mean, ones.numpy(), 1.0).rvs(random_state=rng)
    factors = tuple(Factor(torch.tensor(x), x.max() + 1, rank) for x in codes)
    predictor = Predictor(torch.tensor(fixed), tuple(torch.tensor(sd * z) for sd in sds), ones[0])
    return Observations(torch.tensor(y).double(), ones, ones, factors), predictor


def on_grid(sd, points=41):
    """An even grid for a normal effect, and its log weights."""
    x = np.linspace(-6, 6, points)
    return sd * x, stats.norm.logpdf(x) + math.log(x[1] - x[0])


def test_fit_of_few_rows_a_person_is_within_its_error_of_importance_sampling():
    data, formula = persons_by_items(120, 10, seed=0)
    fit = ngmm.glmm(formula, data, "binomial")
    expected = sampled_loglik(fit, data, fit.params.iloc[0] + fit.params.x * data.x.to_numpy())
    assert abs(fit.llf - expected) < min(0.05, fit.llf_error)
    assert fit.method == "ep" and "expectation propagation" in str(fit.summary())


def test_three_nested_levels_are_within_the_error_of_nested_grids():
    family, sds = families.Binomial(), (1.5, 1.2, 1.0)
    rows, predictor = simulate(family, [ROWS // 3, ROWS // 9, ROWS // 36], sds)
    (a, by_a), (b, by_b), (c, by_c) = (on_grid(sd, 21) for sd in sds)
    eta = predictor.fixed.numpy().reshape(-1, 1, 1, 1) + c[:, None, None] + b[:, None] + a
    logs = special.log_expit((2 * rows.y.numpy() - 1).reshape(-1, 1, 1, 1) * eta)
    for size, weights in ((3, by_a), (3, by_b), (4, by_c)):
        logs = special.logsumexp(logs.reshape(-1, size, *logs.shape[1:]).sum(1) + weights, axis=-1)
    found = choose_integrator("auto", family, rows).integrate(predictor)
    assert abs(float(found.loglik) - logs.sum()) < found.error < 0.1


@pytest.mark.parametrize(
    ("family", "size", "sd", "level", "rank"),
    [
        (families.Binomial("probit"), 2, 1.2, 0, 1),
        (families.Binomial(), 8, 3.0, -2, 1),
        (families.Binomial(), 6, 1.8, 0, 2),
        (families.Binomial(), 12, 1.5, 0, 3),
        (families.Poisson(), 3, 2.0, -2, 1),
        (families.Poisson(), 3, 1.0, 9, 1),
        (families.NegativeBinomial(), 4, 1.5, -1, 2),
    ],
    ids=str,
)
def test_one_factor_is_within_the_error_of_quadrature(family, size, sd, level, rank):
    rows, predictor = simulate(family, [ROWS // size], [sd], level, rank)
    exact, found = (choose_integrator(x, family, rows).integrate(predictor) for x in ("auto", "ep"))
    assert abs(float((found.loglik - exact.loglik).sum())) < found.error + exact.error < 0.5


@pytest.mark.parametrize(
    ("structure", "family"),
    [
        ("crossed", families.Binomial()),
        ("sparsely crossed", families.Poisson()),
        ("nested", families.NegativeBinomial()),
    ],
    ids=str,
)
def test_gradient_includes_that_of_the_correction(structure, family):
    rows, at = problem(structure, family)
    at = Predictor(at.fixed, tuple(4 * x for x in at.loadings), at.dispersion)
    integrator, tangents = Propagation(family, rows), directions(rows)
    found, coarse = (Propagation(family, rows).integrate(at, coarse=x) for x in (False, True))
    expected = differences(lambda p: integrator.integrate(p).loglik.sum(), at, tangents, 1e-3)
    gaps = [(gradient(x, tangents) - expected).norm() for x in (found, coarse)]
    assert gaps[0] < 0.1 * gaps[1] and gaps[0] < 1e-3 * expected.norm()


def test_standard_errors_match_the_exact_likelihood():
    data = ngmm.datasets.load("immunization")[:700]
    formula = "immun ~ kid2p + rural + (1 | mom)"
    exact, found = (ngmm.glmm(formula, data, "binomial", method=x) for x in ("auto", "ep"))
    np.testing.assert_allclose(found.bse, exact.bse, rtol=0.01)
    np.testing.assert_allclose((found.params - exact.params) / exact.bse, 0, atol=0.03)


def test_zero_variances_leave_the_plain_likelihood_and_wild_ones_spoil_nothing():
    family = families.Poisson()
    rows, at = problem("crossed", family)
    integrator, tangents = Propagation(family, rows), directions(rows)
    for size in (1e4, math.inf):
        integrator.integrate(Predictor(at.fixed * size, at.loadings, at.dispersion), tangents)
    zero = Predictor(at.fixed, tuple(0 * x for x in at.loadings), at.dispersion)
    found, plain = (
        x.integrate(zero, tangents)
        for x in (integrator, choose_integrator("laplace", family, rows))
    )
    assert float(found.loglik) == pytest.approx(float(plain.loglik), abs=1e-6)
    np.testing.assert_allclose(found.information[:2, :2], plain.information[:2, :2], rtol=1e-5)


def test_a_fit_that_cannot_go_beyond_laplace_says_so(monkeypatch):
    rng = np.random.default_rng(0)
    a, b = rng.integers(12, size=(2, 200))
    data = pd.DataFrame({"a": a, "b": b, "y": rng.poisson(20 + 3 * np.sin(a) + 3 * np.cos(b))})
    formula = "y ~ 1 + (1 | a) + (1 | b)"
    with pytest.raises(ValueError, match="method='ep' needs"):
        ngmm.glmm(formula, data, families.Poisson("sqrt"), method="ep")
    assert "does not serve" in str(ngmm.glmm(formula, data, families.Poisson("sqrt")).summary())
    monkeypatch.setattr(propagation, "_MOST_SWEEPS", 0)
    with pytest.raises(ngmm.DataError, match="propagation does not converge.*method='auto'"):
        ngmm.glmm(formula, data, "poisson", method="ep")
    fit, expected = (ngmm.glmm(formula, data, "poisson", method=x) for x in ("auto", "laplace"))
    assert fit.method == "laplace" and "propagation did not converge" in str(fit.summary())
    np.testing.assert_allclose(fit.predict(data), expected.predict(data))


@pytest.mark.filterwarnings("ignore:Overdispersion")
@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_frequency_weights_give_the_fit_and_the_error_of_repeated_rows(family):
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(40, size=150), rng.integers(8, size=150), rng.normal(size=150)
    mean = np.exp(x + rng.normal(size=40)[a] + rng.normal(size=8)[b])
    y = rng.poisson(mean * rng.gamma(2, 0.25, 150))
    data = pd.DataFrame({"a": a, "b": b, "x": x, "n": rng.integers(1, 5, size=150)})
    data["y"], formula = y > 0 if family == "binomial" else y, "y ~ x + (1 | a) + (1 | b)"
    fit = ngmm.glmm(formula, data, family, freq_weights="n")
    repeated = ngmm.glmm(formula, data.loc[data.index.repeat(data.n)], family)
    assert fit.method == "ep"
    np.testing.assert_allclose([fit.llf, fit.llf_error], [repeated.llf, repeated.llf_error], 1e-6)
    np.testing.assert_allclose([fit.params, fit.bse], [repeated.params, repeated.bse], atol=1e-6)
