"""The predictive against brute-force sums over fine grids, with scipy's distributions."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import ngmm

KINDS = (
    "gaussian gaussian-log logit probit cloglog poisson negative_binomial gamma inverse_gaussian"
)
MODELS = [(kind, "(1 | g)") for kind in KINDS.split()] + [
    ("poisson", "(x | g)"),
    ("logit", "(x | g)"),
    ("gaussian", "(x | g)"),
    ("poisson", "(z | g)"),
    ("poisson", "(1 | g/h)"),
    ("logit", "(1 | g/h)"),
    ("gaussian", "(1 | g/h)"),
]
STRUCTURES = ["(1 | g)", "(x | g)", "(z | g)", "(1 | g/h)"]


@pytest.mark.parametrize(("kind", "bars"), MODELS)
def test_every_summary_matches_a_fine_grid_for_seen_and_new_groups(lab, kind, bars):
    case = lab.case(kind, bars)
    new = lab.new_rows(g=[3, 11, 999], h=[1, 77, 0], x=[-1.0, 0.8, 0.3], y=[1, 4, 2])
    predictive = case.fit.predictive(new)
    found = {"mean": predictive.mean(), "var": predictive.var(), "q": predictive.ppf(0.9)}
    found = pd.DataFrame(found).assign(logp=predictive.logp(new.y), cdf=predictive.cdf(new.y))
    for row, got in zip(new.itertuples(), found.itertuples(), strict=True):
        given, log_weights, _ = case.reference(row, 6001 if bars == "(1 | g)" else 601)
        weights = np.exp(log_weights)
        mean = weights @ given.mean()
        assert got.logp == pytest.approx(
            special.logsumexp(log_weights + lab.logp(given, row.y)), abs=1e-5
        )
        assert got.cdf == pytest.approx(weights @ given.cdf(row.y), abs=1e-5)
        assert got.mean == pytest.approx(mean, rel=1e-5, abs=1e-7)
        assert got.var == pytest.approx(weights @ (given.var() + (given.mean() - mean) ** 2), 1e-4)
        if hasattr(given.dist, "pmf"):
            assert weights @ given.cdf(got.q - 1) < 0.9 <= weights @ given.cdf(got.q)
        else:
            assert weights @ given.cdf(got.q) == pytest.approx(0.9, abs=1e-5)


@pytest.mark.parametrize("bars", STRUCTURES)
def test_a_count_of_900_is_scored_exactly_in_new_and_in_seen_groups(lab, bars):
    case = lab.case("poisson", bars)
    quiet = case.data.groupby("g").y.sum().idxmin()
    new = lab.new_rows(g=[999, quiet, quiet], h=[0, 0, 77], y=900)
    for row, got in zip(new.itertuples(), case.fit.predictive(new).logp(900), strict=True):
        given, log_weights, _ = case.reference(row, 1001, reach=10)
        assert got == pytest.approx(special.logsumexp(log_weights + given.logpmf(900)), abs=1e-4)


@pytest.mark.parametrize("bars", STRUCTURES)
@pytest.mark.parametrize("group", [5, 999])
def test_a_response_far_sharper_than_the_effect_reveals_the_effects_quantiles(lab, bars, group):
    case = lab.case("poisson", bars)
    new = lab.new_rows(g=[group], h=77, t=20.0)
    given, log_weights, u = case.reference(next(new.itertuples()), 1601, reach=8)
    below = integrate.cumulative_simpson(np.exp(log_weights), initial=0)
    predictive = case.fit.predictive(new)
    for place in np.searchsorted(below, [0.02, 0.5, 0.95]):
        count = np.round(given.mean()[place])
        assert predictive.cdf(count).item() == pytest.approx(below[place], abs=1e-5)
        assert predictive.ppf(below[place]).item() == pytest.approx(count, rel=1e-4)
        density = log_weights[place] - np.log((u[1] - u[0]) * count)
        assert predictive.logp(count).item() == pytest.approx(density, abs=1e-4)


def test_groups_of_all_zeros_with_a_wide_prior_keep_their_skew(lab):
    case = lab.case("logit", sd=5.0)
    empty = case.data.groupby("g").y.sum().idxmin()
    new = lab.new_rows(g=[empty, empty, 999], n=[1, 400, 400], y=[1, 390, 3])
    predictive = case.fit.predictive(new)
    for row, logp, cdf in zip(
        new.itertuples(), predictive.logp(new.y), predictive.cdf(new.y), strict=True
    ):
        given, log_weights, _ = case.reference(row, 8001, reach=45)
        assert logp == pytest.approx(special.logsumexp(log_weights + given.logpmf(row.y)), abs=1e-5)
        assert cdf == pytest.approx(np.exp(log_weights) @ given.cdf(row.y), abs=1e-6)


def test_a_group_of_100000_rows_scores_ordinary_and_outlandish_counts():
    random = np.random.default_rng(1)
    g = np.concatenate([np.zeros(100_000, dtype=int), np.arange(200) % 20 + 1])
    data = pd.DataFrame({"g": g, "y": random.poisson(np.exp(1 + random.normal(size=21)[g]))})
    fit = ngmm.glmm("y ~ 1 + (1 | g)", data, family="poisson")
    own, y = data.y[g == 0], np.array([0, 3, 900, 50_000])
    eta = np.log(own.mean()) + np.linspace(-0.05, 0.4, 4001)
    prior = stats.norm.logpdf(eta, fit.params["Intercept"], np.sqrt(fit.cov_re["g"].iloc[0, 0]))
    log_weights = special.log_softmax(prior + own.sum() * eta - len(own) * np.exp(eta))
    expected = special.logsumexp(
        log_weights + stats.poisson.logpmf(y[:, None], np.exp(eta)), axis=1
    )
    assert fit.predictive({"g": np.zeros(4, dtype=int)}).logp(y).to_numpy() == pytest.approx(
        expected, abs=1e-5
    )


def test_three_effects_match_a_product_grid(lab):
    case = lab.case("logit", "(x + w | g)")
    axis, weights = special.roots_hermitenorm(45)
    root = np.linalg.cholesky(case.fit.cov_re["g"].to_numpy())
    effects = root @ np.stack(np.meshgrid(axis, axis, axis)).reshape(3, -1)
    log_weights = np.log(weights[:, None, None] * weights[:, None] * weights).ravel()
    for row in case.data[case.data.g == 2].itertuples():
        log_weights += case.given(row, [1, row.x, row.w] @ effects).logpmf(row.y)
    new = lab.new_rows(g=2, n=[1, 12], y=[1, 0])
    for row, got in zip(new.itertuples(), case.fit.predictive(new).logp(new.y), strict=True):
        given = case.given(row, [1, row.x, row.w] @ effects)
        expected = special.logsumexp(special.log_softmax(log_weights) + given.logpmf(row.y))
        assert got == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("bars", STRUCTURES)
def test_binomial_probabilities_sum_to_one_over_the_new_rows_trials(lab, bars):
    new = lab.new_rows(g=np.repeat([4, 999], 32), n=30, y=np.tile(np.arange(32), 2))
    predictive = lab.case("logit", bars).fit.predictive(new)
    mass = np.exp(predictive.logp(new.y)).to_numpy().reshape(2, 32)
    assert mass.sum(axis=1) == pytest.approx(1, abs=1e-5)
    assert not mass[:, 31].any()
    assert predictive.cdf(new.y).to_numpy() == pytest.approx(mass.cumsum(axis=1).ravel(), abs=1e-5)


def test_crossed_gaussian_predictive_is_the_dense_conditional_normal(lab):
    case = lab.case("gaussian", "(1 | g) + (1 | c)")
    fit, new = case.fit, lab.new_rows(g=[1, 1, 999, 999], c=[2, 99, 2, 99])
    rows, n = pd.concat([case.data, new]), len(case.data)
    joint = fit.scale * np.eye(len(rows))
    for name in "gc":
        joint += fit.cov_re[name].iloc[0, 0] * np.equal.outer(*[rows[name].to_numpy()] * 2)
    fixed = (fit.params["Intercept"] + fit.params["x"] * rows.x).to_numpy()
    gain = np.linalg.solve(joint[:n, :n], joint[:n, n:]).T
    covariance = joint[n:, n:] - gain @ joint[:n, n:]
    predictive = fit.predictive(new)
    assert predictive.mean().to_numpy() == pytest.approx(
        fixed[n:] + gain @ (case.data.y - fixed[:n])
    )
    assert predictive.var().to_numpy() == pytest.approx(np.diag(covariance))
    assert np.cov(predictive.sample(40_000, seed=0).T) == pytest.approx(covariance, abs=0.03)


def test_posteriors_that_end_at_the_edge_of_an_identity_link_are_exact():
    random, g = np.random.default_rng(0), np.arange(48) % 12
    data = pd.DataFrame(
        {"g": g, "y": random.poisson((3 + 2 * random.normal(size=12)[g]).clip(0.05))}
    )
    fit = ngmm.glmm("y ~ 1 + (1 | g)", data, family=ngmm.Poisson("identity"))
    eta = np.linspace(-12, 18, 12_001)
    prior = stats.norm.logpdf(eta, fit.params["Intercept"], np.sqrt(fit.cov_re["g"].iloc[0, 0]))
    mean, totals = eta.clip(0), data.groupby("g").y.sum().to_numpy()[:, None]
    weights = special.softmax(prior + stats.poisson.logpmf(totals, 4 * mean), axis=1)
    predictive = fit.predictive(data[:12])
    assert predictive.mean().to_numpy() == pytest.approx(weights @ mean, abs=1e-4)
    expected = np.log(weights @ stats.poisson.pmf(2, mean))
    assert predictive.logp(2).to_numpy() == pytest.approx(expected, abs=1e-4)


def test_an_inner_group_under_another_parent_is_independent_of_it(lab):
    data = lab.simulate("poisson", "h", groups=12).eval("h = 3 * g + h")
    fit = ngmm.glmm("y ~ 1 + (1 | h) + (1 | g)", data, family="poisson")
    u = np.linspace(-8, 8, 801)
    inner, outer = (
        fit.posterior(g).density(label, u) @ np.exp(u) * 0.02 for g, label in [("h", 0), ("g", 5)]
    )
    new = np.exp(fit.cov_re["g"].iloc[0, 0] / 2)
    expected = np.exp(fit.params["Intercept"]) * inner * np.array([outer, new])
    assert fit.predict({"h": [0, 0], "g": [5, 999]}).to_numpy() == pytest.approx(expected, rel=1e-5)


def test_a_likelihood_with_a_plateau_finds_its_far_peak():
    random, g = np.random.default_rng(0), np.arange(120) % 40
    data = pd.DataFrame({"g": g, "t": np.where(g < 10, -12.0, 0.0)})
    data["y"] = random.normal(np.exp(1 + data.t + 0.5 * random.normal(size=40)[g]), 0.5)
    fit = ngmm.glmm("y ~ 1 + offset(t) + (1 | g)", data, family=ngmm.Gaussian("log"))
    eta, sd = np.linspace(-6, 14, 20_001), np.sqrt(fit.scale)
    joint = stats.norm.logpdf(eta, fit.params["Intercept"], np.sqrt(fit.cov_re["g"].iloc[0, 0]))
    joint += sum(stats.norm.logpdf(y, np.exp(eta - 12), sd) for y in data.y[g == 0])
    likelihood = stats.norm.logpdf(12, np.exp(eta - 6), sd)
    expected = special.logsumexp(special.log_softmax(joint) + likelihood)
    assert fit.predictive({"g": [0], "t": [-6.0]}).logp(12).item() == pytest.approx(expected)


@pytest.mark.parametrize(("bars", "groups"), [("(1 | g)", 260), ("(1 | g/h)", 90)])
def test_a_few_rows_of_a_large_fit_are_exact_without_its_other_groups(lab, bars, groups):
    case = lab.case("poisson", bars, groups=groups)
    new = lab.new_rows(g=[80, 7, 7], h=[2, 77, 0], y=[2, 0, 300])
    predictive = case.fit.predictive(new)
    for row, logp, cdf in zip(
        new.itertuples(), predictive.logp(new.y), predictive.cdf(1), strict=True
    ):
        given, log_weights, _ = case.reference(row, 801, reach=9)
        assert logp == pytest.approx(special.logsumexp(log_weights + given.logpmf(row.y)), abs=1e-5)
        assert cdf == pytest.approx(np.exp(log_weights) @ given.cdf(1), abs=1e-5)


def test_binary_rows_with_wide_slopes_match_a_fine_grid(lab):
    data = lab.simulate("logit", "x", groups=30, sd=3.0).eval("y = 1 * (2 * y > n)")
    fit = ngmm.glmm("y ~ x + (x | g)", data, family="binomial")
    own = data[data.g == data.groupby("g").y.sum().idxmin()]
    nodes = np.stack(np.meshgrid(*[np.linspace(-8, 8, 201)] * 2)).reshape(2, -1)
    effects = fit.params.to_numpy()[:, None] + np.linalg.cholesky(fit.cov_re["g"]) @ nodes
    eta = effects[0] + own.x.to_numpy()[:, None] * effects[1]
    loglik = special.log_expit((2 * own.y.to_numpy()[:, None] - 1) * eta).sum(axis=0)
    expected = special.expit(eta) @ special.softmax(loglik - (nodes**2).sum(axis=0) / 2)
    predictive = fit.predictive(own)
    assert fit.fittedvalues[own.index].to_numpy() == pytest.approx(expected, rel=2e-5)
    assert predictive.cdf(0).to_numpy() == pytest.approx(1 - expected, abs=1e-5)
    assert not predictive.ppf(1 - expected - 1e-4).any()
    assert predictive.ppf(1 - 0.99 * expected).all()


def test_without_the_rows_a_slope_models_logp_is_accurate_or_warns(lab, tmp_path):
    case = lab.case("logit", "(x | g)", groups=20, rows=3, sd=1.5)
    case.fit.save(tmp_path / "fit", data=False)
    stored = ngmm.load(tmp_path / "fit")
    new = case.data.assign(x=np.roll(case.data.x, 7))
    exact, silent = case.fit.predictive(new).logp(new.y), 0
    for label, row in new.groupby(level=0):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ngmm.DataWarning)
            error = abs(stored.predictive(row).logp(row.y).item() - exact[label])
        assert caught or error < 5e-5
        silent += not caught
    assert len(new) / 3 < silent < len(new)
