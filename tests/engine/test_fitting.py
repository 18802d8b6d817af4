"""Whole linear fits, against the truth behind a simulation and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ngmm

DRAWS = {
    "gaussian": lambda rng, eta: rng.normal(eta, 0.5),
    "binomial": lambda rng, eta: rng.binomial(8, special.expit(eta)) / 8,
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta: rng.negative_binomial(4, 4 / (4 + np.exp(eta))),
    "gamma": lambda rng, eta: rng.gamma(4, np.exp(eta) / 4),
    "inverse_gaussian": lambda rng, eta: rng.wald(np.exp(eta), 20),
}
STRUCTURES = {
    "(1 | a)": "ode",
    "(z | a)": "ode",
    "(x | a)": "quadrature",
    "(x || a)": "quadrature",
    "(0 + f | a)": "quadrature",
    "(1 | a) + (0 + x | a)": "quadrature",
    "(1 | a/f)": "quadrature",
    "(1 | a) + (1 | c)": "ep",
}


def simulate(family, terms, seed=0):
    rng = np.random.default_rng(seed)
    a, f, c = np.arange(288) // 12, np.arange(288) % 2, rng.integers(0, 12, 288)
    data = pd.DataFrame({"a": a, "f": np.array(["p", "q"])[f], "c": c, "x": rng.normal(size=288)})
    eta = 1 + 0.3 * data.x + 0.5 * rng.normal(size=24)[a]
    eta += ("x |" in terms) * 0.3 * rng.normal(size=24)[a] * data.x
    eta += ("f" in terms) * 0.3 * rng.normal(size=48)[2 * a + f]
    eta += ("c" in terms) * 0.3 * rng.normal(size=12)[c]
    return data.assign(y=DRAWS[family](rng, eta), z=np.sin(a))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terms", STRUCTURES)
@pytest.mark.parametrize("family", DRAWS)
def test_every_family_recovers_the_truth_in_every_structure(family, terms):
    weights = np.full(288, 8) if family == "binomial" else None
    fit = ngmm.glmm(f"y ~ x + {terms}", simulate(family, terms), family, var_weights=weights)
    assert fit.converged
    assert fit.method == ("closed-form" if family == "gaussian" else STRUCTURES[terms])
    assert (np.abs(fit.params - [1, 0.3]) < 3.5 * fit.bse).all()
    assert 0.25 < fit.cov_re["a"].iloc[0, 0] ** 0.5 < 0.9
    truth = {"binomial": 1, "poisson": 1, "inverse_gaussian": 0.05}.get(family, 0.25)
    assert getattr(fit.family, "alpha", fit.scale) == pytest.approx(truth, rel=0.5)


@pytest.mark.parametrize("terms", ["(1 | a)", "(x | a)", "(1 | a/f)"])
def test_gaussian_grids_agree_with_the_closed_form(terms):
    data = simulate("gaussian", terms)
    closed, grid = (ngmm.glmm(f"y ~ x + {terms}", data, method=m) for m in ("auto", "quadrature"))
    assert grid.llf == pytest.approx(closed.llf, abs=1e-6)
    np.testing.assert_allclose(grid.bse, closed.bse, rtol=1e-4)
    np.testing.assert_allclose(grid.random_effects["a"], closed.random_effects["a"], atol=1e-5)


@pytest.mark.parametrize("ratio", [0, 0.05, 1, 1e3, 1e5])
def test_a_balanced_design_gives_the_anova_estimates_at_any_variance_ratio(ratio):
    rng = np.random.default_rng(4)
    y = ratio * rng.normal(size=(15, 1)) + rng.normal(size=(15, 6))
    within = y.var(axis=1, ddof=1).mean()
    between = max(0, y.mean(axis=1).var() - within / 6)
    fit = ngmm.glmm("y ~ (1 | g)", {"y": y.ravel(), "g": np.arange(90) // 6})
    assert fit.converged
    assert fit.cov_re["g"].iloc[0, 0] == pytest.approx(between, rel=1e-5)
    assert ("singular fit" in fit.summary().as_text().lower()) == (between == 0)


@pytest.mark.parametrize(
    ("family", "mean"),
    [
        (ngmm.Poisson("identity"), lambda eta: eta),
        (ngmm.Poisson("sqrt"), lambda eta: eta**2),
        (ngmm.Poisson("inverse"), lambda eta: 1 / eta),
    ],
    ids=["identity", "sqrt", "inverse"],
)
def test_links_that_can_leave_the_range_reach_the_maximum_of_a_dense_grid(family, mean):
    rng = np.random.default_rng(5)
    y = rng.poisson(rng.gamma(8, 1.0, size=(20, 1)), size=(20, 5))
    fit = ngmm.glmm("y ~ (1 | g)", {"y": y.ravel(), "g": np.arange(100) // 5}, family)
    grid = np.linspace(-7, 7, 701)

    def loss(theta):
        means = mean(np.maximum(theta[0] + theta[1] * grid, 1e-30))
        joint = stats.poisson.logpmf(y[:, :, None], means).sum(axis=1) + stats.norm.logpdf(grid)
        return -(special.logsumexp(joint, axis=1) + np.log(0.02)).sum()

    found = np.array([fit.params.iloc[0], fit.cov_re["g"].iloc[0, 0] ** 0.5])
    assert fit.llf == pytest.approx(-loss(found), abs=1e-5)
    best = optimize.minimize(loss, 1.05 * found, method="Nelder-Mead")
    assert fit.llf > -best.fun - 1e-5


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("sign ~ x + (1 | a)", "binomial", "Separation: .*'x'"),
        ("partly ~ x + f + (1 | a)", "binomial", r"Separation: 'f\[T.q\]'"),
        ("partly ~ x + f", "poisson", r"Separation: 'f\[T.q\]'"),
        ("odd ~ x + (1 | a)", "binomial", "Separation by groups"),
        ("y ~ x + (1 | a) + (1 | same)", "gaussian", "not identified"),
        ("partly ~ x + (0 + C(odd) | a)", "poisson", "not identified for 'a'"),
        ("partly ~ x + (odd | a) + (1 | c)", "binomial", "not identified for 'a':"),
    ],
)
def test_estimates_that_do_not_exist_are_named(formula, family, message):
    data = simulate("gaussian", "")
    data = data.assign(sign=data.x > 0.1, partly=1 * ((data.y > 1) & (data.f == "p")))
    with pytest.warns(ngmm.ConvergenceWarning, match=message):
        ngmm.glmm(formula, data.assign(odd=data.a % 2, same=-data.a), family)


def test_a_random_network_at_zero_is_a_singular_fit():
    data = simulate("gaussian", "")
    data["y"] -= data.groupby("a").y.transform("mean")
    fit = ngmm.glmm("y ~ x + (nn(z) | a)", data)
    assert fit.singular and fit.random_sd().max() < 1e-3


def test_reml_without_a_bar_is_least_squares():
    data = simulate("gaussian", "").head(12)
    fit, line = ngmm.glmm("y ~ x", data, reml=True), stats.linregress(data.x, data.y)
    assert (fit.bse["x"], fit.pvalues["x"]) == pytest.approx((line.stderr, line.pvalue), rel=1e-5)
    x = np.column_stack([np.ones(12), data.x])
    expected = -5 * (np.log(2 * np.pi * fit.scale) + 1) - np.linalg.slogdet(x.T @ x)[1] / 2
    assert fit.llf == pytest.approx(expected)


def test_a_repeated_factor_is_named_under_reml_too():
    data = simulate("gaussian", "").assign(same=lambda d: -d.a)
    with pytest.warns(ngmm.ConvergenceWarning, match="not identified"):
        ngmm.glmm("y ~ x + (1 | a) + (1 | same)", data, reml=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_counts_in_the_billions_give_the_variance_of_the_log_means(method):
    rng = np.random.default_rng(6)
    g, effects = np.arange(60) % 12, rng.normal(size=12)
    data = {"y": rng.poisson(1e10 * np.exp(effects[g])), "g": g}
    fit = ngmm.glmm("y ~ (1 | g)", data, "poisson", method=method)
    assert fit.cov_re["g"].iloc[0, 0] == pytest.approx(effects.var(), rel=1e-4)
    assert fit.bse["Intercept"] == pytest.approx(effects.std() / 12**0.5, rel=1e-3)


def test_counts_with_no_extra_spread_give_the_poisson_fit():
    data = simulate("poisson", "").assign(
        y=lambda d: np.random.default_rng(0).binomial(6, 0.5, 288)
    )
    negative, poisson = (
        ngmm.glmm("y ~ x + (1 | a)", data, f) for f in ("negative_binomial", "poisson")
    )
    assert negative.converged
    assert negative.llf == pytest.approx(poisson.llf, abs=1e-6)
    np.testing.assert_allclose(negative.bse, poisson.bse, rtol=1e-4)
    assert "alpha is at zero" in negative.summary().as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson", "reml": True}, "reml=True is for the Gaussian"),
        ({"method": "exact"}, "method must be one of"),
        ({"seed": 1.5}, "seed must be"),
        ({"progress": "yes"}, "progress must be"),
        ({"training": {"epochs": 3}}, "training must be"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ngmm.glmm("y ~ x + (1 | a)", simulate("poisson", ""), **options)
