"""The likelihood against sums over dense grids, and its derivatives against differences."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special, stats

from ngmm.families.lookup import as_family
from ngmm.fitting.linear.start import start
from ngmm.fitting.objectives.objective import Likelihood
from ngmm.fitting.source import LocalSource
from ngmm.formula import learn
from tests.distributions.catalogue import ALL, SHAPES, Case

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # scipy's, far out on the grids


def at_truth(case, data, terms, method="auto", sd=0.8, **parts):
    """A likelihood, and parameters with the catalogue's shapes."""
    family = as_family(case.family)
    encoder, design, _ = learn(case.formula(terms), data, family.support, **case.parts(**parts))
    model, params = start(LocalSource(encoder.layout, design), family)
    params[model.shape_slice] = torch.tensor(SHAPES.get(case.family, []), dtype=torch.float64)
    for place in range(1, len(model.terms)):
        params[model.slices[place]] = model.terms[place].start(sd / model.unit_of(place)) + 0.05
    if model.has_dispersion:
        params[-1] = np.log(case.dispersion)
    return Likelihood(model, design, method), params


def on_grid(case, data, likelihood, params, rows, points):
    """log p(y | gamma) of some rows, at (points, effects)."""
    predictor = likelihood.model.predictor(params, likelihood.rows)
    fixed = {"main": predictor.fixed, "zero": 0 * predictor.fixed}
    fixed |= {"dispersion": fixed["zero"] + predictor.dispersion.log(), **predictor.others}
    at = {name: x.numpy()[rows] + 0 * points[:, :1] for name, x in fixed.items()}
    loadings = torch.cat(predictor.loadings, dim=1).numpy()[rows]
    for a, part in enumerate(likelihood.integrator.observations.parts):
        at[part] = at[part] + points[:, a, None] * loadings[:, a]
    y = data.y.to_numpy()[rows]
    found = case.log_density(y, at["main"], at["zero"], np.exp(at["dispersion"]))
    return np.nan_to_num(found, nan=-np.inf, posinf=-np.inf).sum(axis=1)


def grid(size, rank):
    side = np.linspace(-8.5, 8.5, size)
    points = np.stack(np.meshgrid(*[side] * rank, indexing="ij"), axis=-1).reshape(-1, rank)
    return points, (stats.norm.logpdf(points) + np.log(side[1] - side[0])).sum(axis=1)


def assert_exact(case, data, likelihood, params, size):
    points, weights = grid(size, len(likelihood.integrator.observations.parts))
    expected = [
        special.logsumexp(on_grid(case, data, likelihood, params, rows, points) + weights)
        for rows in data.groupby("g").indices.values()
    ]
    found = likelihood.integrator.integrate(likelihood.model.predictor(params, likelihood.rows))
    np.testing.assert_allclose(found.loglik, expected, rtol=0, atol=1e-6)
    assert abs(float(found.loglik.sum()) - sum(expected)) <= found.error + 1e-9
    assert found.error < 1e-4


@pytest.mark.parametrize("case", ALL, ids=str)
def test_one_effect_matches_direct_integration(case):
    data = case.data(groups=6, rows=6)
    assert_exact(case, data, *at_truth(case, data, "x + (1 | g)"), size=301)


@pytest.mark.parametrize(
    ("case", "terms", "parts"),
    [
        (Case("poisson", "zero_inflation"), "(x | g)", {}),
        (Case("student_t"), "(x | g)", {}),
        (Case("ordinal"), "(x | g)", {}),
        (Case("poisson", "zero_inflation"), "(1 | g)", {"zero": "w + (1 | g)"}),
        (Case("nbinom2", "hurdle"), "(1 | g)", {"zero": "(1 | g)"}),
        (Case("gaussian", varying=True), "(1 | g)", {"dispersion": "w + (1 | g)"}),
        (Case("poisson", "zero_inflation"), "x", {"zero": "(1 | g)"}),
        (Case("tweedie", varying=True), "x", {"dispersion": "(0 + w | g)"}),
    ],
    ids=str,
)
def test_effects_in_any_formula_match_direct_integration(case, terms, parts):
    data = case.data(groups=4, rows=6)
    assert_exact(case, data, *at_truth(case, data, terms, sd=0.5, **parts), size=101)


def two_modes(case):
    """Groups whose zeros may be extra or not, or whose rows lie in clusters far apart."""
    if case.family == "student_t":
        groups = [[-3, 3], [-2.5, -2.4, 2, 2.1], [0, 0.1, 4, 4.05, -6], [-1] * 6 + [3] * 6, [5]]
    else:
        groups = [[0] * 6, [0] * 12, [25] + [0] * 30, [20] + [0] * 45, [40, 55, 0]]
    rows = [(g, y) for g, values in enumerate(groups) for y in values]
    data = pd.DataFrame(rows, columns=["g", "y"]).assign(w=0.0)
    return data.assign(x=np.cos(np.arange(len(data))), h=data.g * 2 + np.arange(len(data)) % 2)


def bimodal(case, terms):
    data = two_modes(case)
    likelihood, params = at_truth(case, data, terms, sd=1.5, zero="1")
    if case.zeros:
        params[0], params[likelihood.model.part_slices["zero"]] = 3.0, -1.0
    return data, likelihood, params


BIMODAL = [Case("poisson", "zero_inflation"), Case("student_t", dispersion=0.02)]
WIDER = [BIMODAL[0], Case("student_t", dispersion=0.3)]


@pytest.mark.parametrize("case", BIMODAL, ids=str)
def test_both_modes_of_a_group_are_found(case):
    data, likelihood, params = bimodal(case, "(1 | g)")
    points, weights = grid(3001, 1)
    curves = [
        on_grid(case, data, likelihood, params, rows, points) + weights
        for rows in data.groupby("g").indices.values()
    ]
    peaks = [
        ((x[1:-1] > np.maximum(x[2:], x[:-2])) & (x[1:-1] > x.max() - 10)).sum() for x in curves
    ]
    assert sum(count > 1 for count in peaks) >= 2
    assert_exact(case, data, likelihood, params, size=3001)


@pytest.mark.parametrize("case", WIDER, ids=str)
def test_the_error_is_truthful_with_two_modes_in_two_dimensions(case):
    data, likelihood, params = bimodal(case, "(x || g)")
    params[likelihood.model.slices[-1].stop - 1] = 0.05
    side, across = grid(401, 1), grid(31, 1)
    points = np.stack(np.broadcast_arrays(side[0], across[0].T), axis=-1).reshape(-1, 2)
    weights = (side[1][:, None] + across[1]).ravel()
    expected = sum(
        special.logsumexp(on_grid(case, data, likelihood, params, rows, points) + weights)
        for rows in data.groupby("g").indices.values()
    )
    found = likelihood.evaluate(params, information=False)
    assert abs(found.value - expected) <= found.error + 1e-7
    assert abs(found.value - expected) < 5e-6


@pytest.mark.parametrize("case", WIDER, ids=str)
def test_the_error_is_truthful_with_two_modes_in_nested_groups(case):
    data, likelihood, params = bimodal(case, "(1 | g) + (1 | h)")
    params[likelihood.model.slices[-1]] *= 0.3
    outer, inner = grid(121, 1), grid(151, 1)
    points = np.stack(np.broadcast_arrays(outer[0], inner[0].T), axis=-1).reshape(-1, 2)
    given = np.zeros((data.g.max() + 1, len(outer[1])))
    for h, rows in data.groupby("h").indices.items():
        joint = on_grid(case, data, likelihood, params, rows, points).reshape(len(outer[1]), -1)
        given[h // 2] += special.logsumexp(joint + inner[1], axis=1)
    expected = special.logsumexp(given + outer[1], axis=1).sum()
    found = likelihood.evaluate(params, information=False)
    assert abs(found.value - expected) <= found.error + 1e-7
    assert abs(found.value - expected) < 1e-5


def assert_derivatives(likelihood, params):
    found, step = likelihood.evaluate(params), 1e-4
    direction = torch.linspace(1, 2, len(params), dtype=torch.float64).mul(7).sin()
    up, down = (likelihood.evaluate(params + x * direction, False) for x in (step, -step))
    slope = (up.value - down.value) / (2 * step)
    assert float(found.gradient @ direction) == pytest.approx(slope, rel=1e-4, abs=1e-3)
    if likelihood.exact_information:
        bend, model = (down.gradient - up.gradient) / (2 * step), likelihood.model
        if model.layout.categories:  # the information leaves out the curvature of the gaps' exp
            bend[model.shape_slice] += (found.gradient * direction)[model.shape_slice]
        np.testing.assert_allclose(found.information @ direction, bend, rtol=1e-3, atol=5e-3)
    else:
        assert torch.linalg.eigvalsh(found.information)[0] > -1e-8


@pytest.mark.parametrize("case", ALL, ids=str)
@pytest.mark.parametrize("terms", ["x", "x + (1 | g)", "x + (1 | g) + (1 | k)"])
def test_derivatives_match_differences(case, terms):
    method = "laplace" if "k" in terms else "auto"
    assert_derivatives(*at_truth(case, case.data(groups=4, rows=6), terms, method))


@pytest.mark.parametrize(
    ("terms", "zero", "dispersion", "method"),
    [
        ("(z | g)", "w", "w", "auto"),
        ("(1 | g)", "(1 | g)", "w", "auto"),
        ("x", "(1 | g)", "w", "auto"),
        ("(1 | h)", "(1 | g)", "w", "auto"),
        ("(1 | g)", "w", "(1 | h)", "auto"),
        ("(1 | g)", "(1 | g)", "(1 | g)", "laplace"),
        ("(x | g)", "(1 | k)", "w", "auto"),
        ("x", "w", "(1 | k) + (1 | g)", "auto"),
    ],
)
def test_derivatives_with_effects_in_several_formulas(terms, zero, dispersion, method):
    case = Case("nbinom2", "zero_inflation", varying=True)
    data = case.data(groups=4, rows=6)
    assert_derivatives(*at_truth(case, data, terms, method, 0.5, zero=zero, dispersion=dispersion))


@pytest.mark.parametrize(
    "case", [Case("nbinom2", "hurdle"), Case("tweedie", "hurdle", True)], ids=str
)
def test_derivatives_of_a_hurdles_two_integrals(case):
    data = case.data(groups=4, rows=6)
    assert_derivatives(*at_truth(case, data, "x + (1 | g)", sd=0.5, zero="w + (w | g)"))


def test_laplace_with_effects_in_two_formulas_matches_dense_algebra():
    case = Case("poisson", "zero_inflation")
    data = case.data(groups=4, rows=8)
    likelihood, params = at_truth(case, data, "x + (1 | g)", zero="w + (1 | k)")
    predictor = likelihood.model.predictor(params, likelihood.rows)
    main, zero = (z[0, 0].item() for z in predictor.loadings)

    y, g, k = (data[name].to_numpy() for name in "ygk")

    def loss(gamma):
        mean = np.exp(predictor.fixed.numpy() + main * gamma[g])
        chance = special.expit(predictor.others["zero"].numpy() + zero * gamma[4 + k])
        counts = mean**y * np.exp(-mean) / special.factorial(y)
        return gamma @ gamma / 2 - np.log(chance * (y == 0) + (1 - chance) * counts).sum()

    mode, steps = (
        optimize.minimize(loss, np.zeros(10), jac="3-point", tol=1e-8).x,
        1e-3 * np.eye(10),
    )
    hessian = [
        [
            loss(mode + a + b) - loss(mode + a - b) - loss(mode - a + b) + loss(mode - a - b)
            for a in steps
        ]
        for b in steps
    ]
    expected = -loss(mode) - np.linalg.slogdet(np.array(hessian) / 4e-6)[1] / 2
    assert likelihood.evaluate(params).value == pytest.approx(expected, abs=1e-5)
