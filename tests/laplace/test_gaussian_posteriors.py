"""The closed form and Laplace, against dense algebra and finite differences."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from ngmm import families
from ngmm.likelihood.base import Factor, Observations, Predictor, Tangents
from ngmm.likelihood.closed_form import ClosedForm
from ngmm.likelihood.laplace import Laplace

ROWS = 90
STRUCTURES = {  # each factor's kind and rank
    "intercept": [("fine", 1)],
    "slope": [("fine", 2)],
    "wide": [("coarse", 5)],
    "nested": [("coarse", 2), ("fine", 1)],
    "three levels": [("middle", 2), ("fine", 2), ("coarse", 1)],
    "crossed": [("across", 1), ("fine", 1)],
    "sparsely crossed": [("scattered", 1), ("row", 1), ("pair", 2)],
    "nested and crossed": [("across", 2), ("coarse", 1), ("fine", 2), ("other", 1), ("middle", 3)],
}
each_structure = pytest.mark.parametrize("structure", STRUCTURES)


def problem(structure, family, seed=0):
    """Observations and a predictor. The last group of each factor has no rows."""
    rng = np.random.default_rng(seed)
    fine = rng.integers(0, 18, ROWS)
    kinds = {"fine": fine, "middle": fine // 3, "coarse": fine // 6, "row": np.arange(ROWS)}
    kinds |= {"across": rng.integers(0, 5, ROWS), "other": rng.integers(0, 3, ROWS)}
    kinds |= {"pair": np.arange(ROWS) // 2, "scattered": rng.integers(0, 80, ROWS)}
    factors = tuple(
        Factor(torch.tensor(kinds[kind]), int(kinds[kind].max()) + 2, rank)
        for kind, rank in STRUCTURES[structure]
    )
    weight = rng.integers(1, 4, ROWS).astype(float)
    y = {
        "real": rng.normal(2, 1, ROWS),
        "positive": rng.gamma(4, 0.5, ROWS),
        "count": rng.poisson(2, ROWS) + 1.0,
        "binomial": rng.binomial(weight.astype(int), 0.4) / weight,
    }[family.support]
    count = rng.integers(1, 3, ROWS).astype(float)
    observations = Observations(*map(torch.tensor, (y, weight, count)), factors)
    centre = family.link(torch.tensor(y.mean()))
    size = 0.05 if family._restricted else 0.4
    loadings = tuple(torch.tensor(rng.normal(size, size, (ROWS, f.rank))) for f in factors)
    fixed = centre + torch.tensor(rng.normal(0, size, ROWS))
    dispersion = torch.tensor(family.fixed_dispersion or 0.6, dtype=torch.float64)
    return observations, Predictor(fixed, loadings, dispersion)


def dense(factors, loadings, codes=None):
    blocks = []
    for k, (factor, values) in enumerate(zip(factors, loadings, strict=True)):
        indicator = (factor.codes if codes is None else codes[k])[:, None] == torch.arange(
            factor.size
        )
        blocks.append((indicator[:, :, None] * values[:, None, :]).flatten(1))
    return torch.cat(blocks, dim=1).numpy()


def dense_posterior(observations, predictor):
    matrix = dense(observations.factors, predictor.loadings)
    weight = (observations.weight * observations.count / predictor.dispersion).numpy()
    covariance = np.linalg.inv(np.eye(matrix.shape[1]) + matrix.T * weight @ matrix)
    residual = (observations.y - predictor.fixed).numpy()
    return covariance @ matrix.T @ (weight * residual), covariance


def directions(observations):
    widths = (2, *(1 + a % 2 for factor in observations.factors for a in range(factor.rank)))
    return Tangents(torch.tensor(np.random.default_rng(1).normal(size=(ROWS, sum(widths)))), widths)


def moved(predictor, tangents, step):
    parts = (tangents.matrix * step[:-1]).split(list(tangents.widths), dim=1)
    shifts = torch.stack([part.sum(dim=1) for part in parts], dim=1)
    by_factor = shifts[:, 1:].split([x.shape[1] for x in predictor.loadings], dim=1)
    loadings = tuple(x + dx for x, dx in zip(predictor.loadings, by_factor, strict=True))
    return Predictor(
        predictor.fixed + shifts[:, 0], loadings, predictor.dispersion * step[-1].exp()
    )


def gradient(integral, tangents):
    scores = torch.cat([integral.fixed_score[:, None], *integral.loading_scores], dim=1)
    along = (scores[:, tangents.channels()] * tangents.matrix).sum(dim=0)
    return torch.cat([along, integral.scores.get("dispersion", along[:0]).sum()[None]])


def differences(function, predictor, tangents, step=1e-5):
    steps = step * torch.eye(tangents.matrix.shape[1] + 1, dtype=torch.float64)
    ends = [[function(moved(predictor, tangents, s * h)) for s in (1, -1)] for h in steps]
    return torch.stack([(up - down) / (2 * step) for up, down in ends])


@each_structure
@pytest.mark.parametrize("kind", [ClosedForm, Laplace])
def test_gaussian_likelihood_is_the_multivariate_normal_density(structure, kind):
    family = families.Gaussian()
    rows, predictor = problem(structure, family)
    copies = np.repeat(np.arange(ROWS), rows.count.numpy().astype(int))
    matrix = dense(rows.factors, predictor.loadings)[copies]
    covariance = matrix @ matrix.T + np.diag((predictor.dispersion / rows.weight)[copies])
    expected = stats.multivariate_normal(predictor.fixed[copies], covariance).logpdf(rows.y[copies])
    tangents = directions(rows)
    integral = kind(family, rows).integrate(predictor, tangents)
    assert float(integral.loglik.sum()) == pytest.approx(expected, abs=1e-9)
    design = tangents.matrix[copies, :2].numpy()
    gls = design.T @ np.linalg.solve(covariance, design)
    np.testing.assert_allclose(integral.information[:2, :2], gls, rtol=1e-9)


@each_structure
def test_moments_variances_and_draws_match_the_dense_posterior(structure):
    rows, predictor = problem(structure, families.Gaussian())
    integrator = ClosedForm(families.Gaussian(), rows)
    mean, covariance = dense_posterior(rows, predictor)
    moments = integrator.moments(predictor)
    np.testing.assert_allclose(torch.cat([m.mean.ravel() for m in moments]), mean, atol=1e-10)
    blocks = [block for m in moments for block in m.covariance]
    inside = torch.block_diag(*map(torch.ones_like, blocks)).numpy()
    np.testing.assert_allclose(torch.block_diag(*blocks), covariance * inside, atol=1e-10)

    # These rows pair groups that never met, break the nesting, and bring new groups.
    rng = np.random.default_rng(2)
    codes = tuple(torch.tensor(rng.integers(0, f.size + 2, ROWS)) for f in rows.factors)
    matrix = dense(rows.factors, predictor.loadings, codes)
    expected = ((matrix @ covariance) * matrix).sum(axis=1)
    for factor, values, code in zip(rows.factors, predictor.loadings, codes, strict=True):
        expected += (values.square().sum(dim=1) * (code >= factor.size)).numpy()
    precision = integrator.mode(predictor).precision
    np.testing.assert_allclose(precision.variances(predictor.loadings, codes), expected)

    draws = precision.pattern.split(precision.draw(10_000, torch.Generator().manual_seed(0)))
    flat = torch.cat([x.flatten(0, 1) for x in draws]).numpy()
    white = np.linalg.solve(np.linalg.cholesky(covariance), flat)
    np.testing.assert_allclose(white @ white.T / 10_000, np.eye(len(mean)), atol=0.06)


FAMILIES = [
    families.Binomial(),
    families.Binomial("cloglog"),
    families.Poisson("sqrt"),
    families.NegativeBinomial(),
    families.Gamma("inverse"),
    families.InverseGaussian(),
    families.Gaussian("log"),
]


@pytest.mark.parametrize("structure", ["slope", "crossed"])
@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_laplace_matches_a_dense_search_for_the_mode(structure, family):
    rows, predictor = problem(structure, family)
    matrix = torch.tensor(dense(rows.factors, predictor.loadings))

    def loss(gammas):
        eta = predictor.fixed + matrix @ gammas
        density = family.log_density(rows.y, eta, rows.weight, predictor.dispersion)
        return 0.5 * gammas @ gammas - rows.count @ density

    def slope(x):
        return torch.autograd.functional.jacobian(loss, torch.tensor(x)).numpy()

    start = np.zeros(matrix.shape[1])
    found = optimize.minimize(lambda x: float(loss(torch.tensor(x))), start, jac=slope, tol=1e-8)
    hessian = torch.autograd.functional.hessian(loss, torch.tensor(found.x))
    expected = -found.fun - 0.5 * float(hessian.logdet())
    loglik = Laplace(family, rows).integrate(predictor).loglik
    assert float(loglik.sum()) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "structure", "family"),
    [(ClosedForm, structure, families.Gaussian()) for structure in STRUCTURES]
    + [(Laplace, structure, families.NegativeBinomial()) for structure in STRUCTURES]
    + [(Laplace, structure, family) for structure in ("slope", "crossed") for family in FAMILIES],
)
def test_gradient_matches_finite_differences_and_information_is_positive(kind, structure, family):
    rows, predictor = problem(structure, family)
    integrator, tangents = kind(family, rows), directions(rows)
    integral = integrator.integrate(predictor, tangents)
    expected = differences(lambda p: integrator.integrate(p).loglik.sum(), predictor, tangents)
    np.testing.assert_allclose(gradient(integral, tangents), expected, rtol=1e-5, atol=1e-5)
    if not integrator.exact_information:
        assert torch.linalg.eigvalsh(integral.information).min() > -1e-8


@pytest.mark.parametrize("structure", ["intercept", "slope", "wide"])
def test_information_of_one_gaussian_factor_is_the_observed_hessian(structure):
    rows, predictor = problem(structure, families.Gaussian())
    integrator, tangents = ClosedForm(families.Gaussian(), rows), directions(rows)
    slopes = differences(lambda p: gradient(integrator.integrate(p), tangents), predictor, tangents)
    found = integrator.integrate(predictor, tangents).information
    np.testing.assert_allclose(found, -slopes, rtol=1e-6, atol=1e-5)


@each_structure
def test_zero_loadings_leave_the_plain_likelihood(structure):
    family = families.Poisson()
    rows, at = problem(structure, family)
    zero = Predictor(at.fixed, tuple(map(torch.zeros_like, at.loadings)), at.dispersion)
    integral = Laplace(family, rows).integrate(zero, directions(rows))
    expected = (rows.count * rows.weight).numpy() @ stats.poisson(at.fixed.exp()).logpmf(rows.y)
    assert float(integral.loglik.sum()) == pytest.approx(expected)
    assert integral.information.isfinite().all()


@pytest.mark.parametrize("structure", ["slope", "wide", "nested and crossed"])
@pytest.mark.parametrize(
    ("kind", "family"), [(ClosedForm, families.Gaussian()), (Laplace, families.Gamma())]
)
def test_hopeless_parameters_neither_raise_nor_spoil_the_next_call(structure, kind, family):
    rows, at = problem(structure, family)
    integrator = kind(family, rows)
    before = float(integrator.integrate(at).loglik.sum())
    for size in (1e4, 1e200, math.inf, math.nan):
        wild = Predictor(at.fixed * size, tuple(x * size for x in at.loadings), at.dispersion)
        assert not integrator.integrate(wild, directions(rows)).loglik.sum() > before
    assert float(integrator.integrate(at).loglik.sum()) == pytest.approx(before, abs=1e-8)


@pytest.mark.parametrize(
    ("family", "fixed", "y"),
    [
        (families.Poisson(), 0.0, [1_000_000, 1_001_000, 999_500]),
        (families.Poisson(), 60.0, [0, 0, 1]),
        (families.Poisson("identity"), -1.0, [3, 1, 4]),
        (families.Poisson("sqrt"), -0.5, [3, 1, 4]),
        (families.Gamma("identity"), -1.0, [0.5, 2, 1]),
        (families.Gamma("inverse"), -1.0, [0.5, 2, 1]),
        (families.InverseGaussian("inverse"), -1.0, [0.5, 2, 1]),
        (families.Binomial("log"), 0.5, [0, 1, 0]),
        (families.Binomial("identity"), 1.5, [0, 1, 0]),
        (families.Gaussian("log"), -3.0, [50, 60, 40]),
    ],
    ids=str,
)
def test_mode_is_found_from_far_away_and_from_outside_the_range_of_the_mean(family, fixed, y):
    y, ones = torch.tensor(y, dtype=torch.float64), torch.ones(3, dtype=torch.float64)
    rows = Observations(y, ones, ones, (Factor(torch.zeros(3, dtype=torch.int64), 1, 1),))
    predictor = Predictor(fixed + torch.tensor([0, 0.1, 0.2]).double(), (ones[:, None],), ones[0])
    grid = torch.linspace(-70, 20, 90_001, dtype=torch.float64)
    joint = family.log_kernel(y, predictor.fixed + grid[:, None], ones[0]).sum(dim=1) - grid**2 / 2
    (moments,) = Laplace(family, rows).moments(predictor)
    assert float(moments.mean) == pytest.approx(float(grid[joint.argmax()]), abs=1e-3)


def test_group_whose_mode_is_on_the_edge_of_the_range_has_no_laplace_value():
    y, ones = torch.tensor([0.0, 0, 3, 4]).double(), torch.ones(4, dtype=torch.float64)
    rows = Observations(y, ones, ones, (Factor(torch.tensor([0, 0, 1, 1]), 2, 1),))
    integrator = Laplace(families.Poisson("identity"), rows)
    loglik = integrator.integrate(Predictor(0.7 * ones, (ones[:, None],), ones[0])).loglik
    assert loglik.isnan().tolist() == [True, False]
