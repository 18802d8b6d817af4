"""Densities, their derivatives and their distributions, up to the limits of their parameters."""

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import ngmm
from ngmm.families.arguments import Arguments
from ngmm.families.derivatives import differentiate, expand
from ngmm.families.lookup import as_family
from ngmm.families.parts import with_parts
from ngmm.families.stirling import gamma_expansion, log_gamma
from tests.distributions.catalogue import ALL, CUTS, SHAPES, TRIALS, Case

OLD = [Case("nbinom2"), Case("gamma"), Case("gaussian")]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def density(case, known=True):
    family, shape = as_family(case.family), tensor(SHAPES.get(case.family, []))
    family = family.with_categories(len(CUTS) + 1) if case.family == "ordinal" else family
    return with_parts(family._given(shape) if known else family, [case.zeros])


def point(eta, dispersion, zero=-0.7):
    return Arguments(main=tensor(eta), dispersion=tensor(dispersion), zero=tensor(zero))


def mass_up_to(case, family, weight, at, end, power=0):
    """The sum or the integral of y^power times the density."""

    def terms(y):
        share = tensor(y) / (TRIALS if case.has_trials else 1)
        each = at.replace(main=at.eta.expand_as(share))
        return (family.row_density(share, weight, each).exp() * share**power).numpy()

    if case.is_discrete:
        return terms(np.arange(end + 1.0)).sum()
    start = -np.inf if family.support == "real" else 0.0
    atom = terms([0.0])[0] if family.support in ("nonnegative", "unit_or_zero") else 0.0
    found = integrate.tanhsinh(lambda y: terms(np.ravel(y)).reshape(np.shape(y)), start, end)
    return atom + found.integral


@pytest.mark.parametrize("case", ALL, ids=str)
def test_a_density_adds_up_to_one_and_to_its_distribution(case):
    family, at = density(case), point([0.4], 0.3)
    weight = tensor([TRIALS if case.has_trials else 1.0 if case.is_discrete else 1.7])
    ends = {"binomial": TRIALS, "ordinal": len(CUTS), "count": 200, "unit": 1, "unit_or_zero": 1}
    total, first, second = (
        mass_up_to(case, family, weight, at, ends.get(family.support, np.inf), k) for k in range(3)
    )
    assert total == pytest.approx(1, abs=1e-8)
    assert float(family.row_mean(weight, at)) == pytest.approx(first, rel=1e-7)
    assert float(family.row_variance(weight, at)) == pytest.approx(second - first**2, rel=1e-6)
    given, y = family.row_distribution(weight, at), 2.0 if case.is_discrete else 0.6
    assert given.cdf(y) == pytest.approx(mass_up_to(case, family, weight, at, y), abs=1e-8)
    assert given.cdf(y) + given.sf(y) == pytest.approx(1, abs=1e-12)
    assert given.ppf(given.cdf(y) - 1e-10) == pytest.approx(y, abs=1e-7)


@pytest.mark.parametrize("case", ALL + OLD, ids=str)
@pytest.mark.parametrize("dispersion", [0.4, 1e-5])
def test_derivatives_by_hand_match_autograd(case, dispersion):
    family, y = density(case, known=False), tensor(case.data(4).y.to_numpy())
    weight = torch.full_like(y, TRIALS if case.has_trials else 1.5)
    y = y / weight if case.has_trials else y
    at = point(np.linspace(-3, 3, len(y)), dispersion)
    inner, shape = getattr(family, "inner", family), tensor(SHAPES.get(case.family, []))
    shapes = inner._shape_predictors(y, shape)
    at.update(shapes)
    names = ("main", *["zero"] * bool(case.zeros), *shapes, "dispersion")
    for wanted in (names, names[:1]):
        found = expand(family, y, weight, at, wanted)
        expected = differentiate(family.row_kernel, y, weight, at, wanted)[0]
        pairs = [(found.value, expected.value)]
        pairs += [(found.slopes.get(x), expected.slopes.get(x)) for x in wanted]
        pairs += [(found.curvature(a, b), expected.curvature(a, b)) for a in wanted for b in wanted]
        for both in pairs:
            ours, theirs = torch.broadcast_tensors(
                y, *(tensor(0) if x is None else x for x in both)
            )[1:]
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=2e-6)


@pytest.mark.parametrize("case", ALL, ids=str)
def test_nothing_overflows_at_wild_predictors(case):
    family, y = density(case), tensor(np.unique(case.data().y)[[0, 1, -1], None])
    weight = torch.full_like(y, TRIALS if case.has_trials else 1.0)
    for dispersion in (1e-12, 1.0, 1e8):
        at = point([[-2000.0, -60, 0, 60, 2000]] * 3, dispersion, [[30.0, -800, 0, 800, -30]])
        found = expand(family, y / weight, weight, at, ("main", *["zero"] * bool(case.zeros)))
        parts = found.value, *found.slopes.values(), *found.curvatures.values()
        assert all(x.isfinite().all() for x in parts)
        assert not case.is_discrete or (family.row_density(y / weight, weight, at) < 1e-4).all()


@pytest.mark.parametrize(
    ("family", "dispersion", "weight", "limit"),
    [
        (ngmm.NegativeBinomial(), 1e-17, 1, stats.poisson(np.e)),
        (ngmm.NegativeBinomial(variance="linear"), 1e-17, 1, stats.poisson(np.e)),
        (ngmm.BetaBinomial(), 1e-15, 9, stats.binom(9, 1 / (1 + np.exp(-1)))),
        (ngmm.StudentT(df=1e15), 2.0, 1, stats.norm(1, 2**0.5)),
        (ngmm.Tweedie(power=2 - 1e-8), 0.5, 1, stats.gamma(2, scale=np.e / 2)),
    ],
    ids=lambda x: repr(x) if isinstance(x, ngmm.families.Family) else "",
)
def test_a_family_at_its_boundary_is_the_simpler_one(family, dispersion, weight, limit):
    y, at, weight = np.array([1.0, 2, 5, 8]), point([1.0], dispersion), tensor([weight])
    log = getattr(limit, "logpmf", None) if hasattr(limit.dist, "pmf") else limit.logpdf
    np.testing.assert_allclose(family.row_density(tensor(y) / weight, weight, at), log(y), 1e-5)
    given = family.row_distribution(weight, at)
    np.testing.assert_allclose(given.sf(y), limit.sf(y), rtol=1e-5)
    np.testing.assert_allclose(given.cdf(y), limit.cdf(y), rtol=1e-5)
    draws = given.rvs(size=(4000, 1), random_state=np.random.default_rng(0))
    assert draws.mean() == pytest.approx(limit.mean(), abs=4 * limit.std() / 4000**0.5)


@pytest.mark.parametrize(
    "family", [ngmm.Gamma(), ngmm.InverseGaussian(), ngmm.LogNormal(), ngmm.Beta()], ids=repr
)
def test_a_tiny_dispersion_gives_a_normal_distribution(family):
    at, one = point([0.5], 1e-9), tensor([1.0])
    mean, sd = float(family.row_mean(one, at)), float(family.row_variance(one, at)) ** 0.5
    assert family.row_distribution(one, at).cdf(mean + sd) == pytest.approx(0.84134, abs=1e-4)
    found = family.row_density(tensor([mean + sd]), one, at)
    assert float(found) == pytest.approx(stats.norm.logpdf(sd, 0, sd), abs=1e-3)


@pytest.mark.parametrize("power", [1.02, 1.3, 1.9])
@pytest.mark.parametrize("dispersion", [3.0, 0.05, 2e-4, 5e-5])
def test_tweedies_series_matches_its_every_term(power, dispersion):
    from tests.distributions.catalogue import CompoundPoisson

    y = 1 + np.sqrt(dispersion) * np.array([-0.5, 0.0, 2.0])
    found = ngmm.Tweedie(power=power).row_density(
        tensor(y), tensor([1.0]), point([0.0], dispersion)
    )
    terms = 200 + int(1.5 / (dispersion * (2 - power)))
    np.testing.assert_allclose(
        found, CompoundPoisson(1.0, dispersion, power).logpdf(y, terms), atol=2e-8
    )


def test_a_truncated_count_with_a_tiny_mean_is_one():
    for name in ("poisson", "nbinom1", "nbinom2"):
        family, at, one = density(Case(name, "hurdle")), point([-40.0], 1e-3, -50), tensor([1.0])
        assert float(family.row_density(one, one, at)) == pytest.approx(0, abs=1e-3)
        draws = family.row_distribution(one, at).rvs((50, 1), np.random.default_rng(0))
        assert (draws == 1).all()


def test_the_quick_gamma_functions_match_scipys():
    x = np.geomspace(1, 1e40, 5000)
    expected = special.gammaln(x), special.digamma(x), special.polygamma(1, x)
    for found, truth in zip(gamma_expansion(torch.tensor(x)), expected, strict=True):
        np.testing.assert_allclose(found, truth, rtol=1e-13, atol=1e-12)
    np.testing.assert_allclose(log_gamma(torch.tensor(x)), expected[0], rtol=1e-13, atol=1e-13)
