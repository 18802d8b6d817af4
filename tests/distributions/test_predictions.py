"""Predictions from the new models, against sums over dense grids of their random effects."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ngmm
from tests.distributions.catalogue import CASES, Case, fitted

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # scipy's, far out on the grids


def sd_of(part):
    return np.sqrt(part.cov_re["g"].iloc[0, 0]) if part.cov_re else 0.0


def predictors(fit, rows, gammas):
    """From the printed estimates alone: eta, the zero part's logit and the dispersion."""

    def linear(part, column, gamma):
        slope = part.params.get(column, 0.0) * rows[column].to_numpy()
        return part.params["Intercept"] + slope + sd_of(part) * gamma

    found = {name: linear(part, "w", gammas[:, 1:]) for name, part in fit.parts.items()}
    dispersion = (
        np.exp(found["dispersion"]) if "dispersion" in found else fit.family.fixed_dispersion
    )
    return linear(fit, "x", gammas[:, :1]), found.get("zero", 0.0), dispersion


def simulated(case, part, seed=1):
    rng = np.random.default_rng(seed)
    data = case.data(groups=12, rows=10)
    main, other = rng.normal(size=(2, 12))[:, data.g]
    zero = -0.7 + 1.5 * other * (part == "zero")
    dispersion = 0.4 * np.exp(other * (part == "dispersion"))
    return data.assign(
        y=case.draw(1.2 + 0.4 * data.x.to_numpy() + 0.6 * main, zero, dispersion, rng)
    )


@pytest.mark.parametrize(
    ("case", "terms", "part"),
    [
        (Case("poisson", "zero_inflation"), "x + (1 | g)", None),
        (Case("poisson", "zero_inflation"), "x + (1 | g)", "zero"),
        (Case("poisson", "hurdle"), "x + (1 | g)", "zero"),
        (Case("poisson", "zero_inflation"), "x", "zero"),
        (Case("gaussian", varying=True), "x + (1 | g)", "dispersion"),
    ],
    ids=str,
)
def test_the_predictive_matches_sums_over_the_effects(case, terms, part, tmp_path):
    data = simulated(case, part)
    fit = case.fit(terms, data, **({part: "(1 | g)"} if part else {}))
    new = data.iloc[[0, 11, 25, 37]].assign(g=[0, 1, 2, 99], x=0.3, y=[0, 2, 4, 1])
    side = np.linspace(-6, 6, 61)
    gammas = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    expected = []
    for place in range(len(new)):
        row = new.iloc[[place]]
        own = data[data.g == row.g.iloc[0]]
        before = case.log_density(own.y.to_numpy(), *predictors(fit, own, gammas)).sum(axis=1)
        weights = special.softmax(before + stats.norm.logpdf(gammas).sum(axis=1))
        eta, zero, dispersion = at = predictors(fit, row, gammas)
        y, mean = row.y.iloc[0], eta
        if case.zeros:
            mean = np.exp(eta) * special.expit(-zero)
            mean /= -np.expm1(-np.exp(eta)) if case.zeros == "hurdle" else 1
            cdf = sum(np.exp(case.log_density(np.array([k]), *at)) for k in range(y + 1))
        else:
            cdf = stats.norm.cdf(y, eta, np.sqrt(dispersion))
        other = special.expit(zero) if case.zeros else dispersion
        values = np.exp(case.log_density(np.array([y]), *at)), cdf, mean, other + 0 * eta
        expected.append([weights @ x[:, 0] for x in values])

    calls = [
        lambda fit: np.exp(fit.predictive(new).logp(new.y)),
        lambda fit: fit.predictive(new).cdf(new.y),
        lambda fit: fit.predict(new),
        lambda fit: fit.predict(new, which="zero" if case.zeros else "dispersion"),
    ]
    fit.save(tmp_path / "fit.ngmm", data=False)
    stored = ngmm.load(tmp_path / "fit.ngmm")
    for call, values in zip(calls, np.transpose(expected), strict=True):
        np.testing.assert_allclose(call(fit), values, rtol=5e-5)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            wrong = ~np.isclose(call(stored), values, rtol=1e-3, atol=0)
        counts = re.findall(r"approximate for (\d+) rows", str([x.message for x in caught]))
        assert wrong.sum() <= sum(map(int, counts))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_moments_and_quantiles_agree_with_draws(case):
    data = case.data()
    new = data.iloc[[0, 20, 50]].assign(g=[0, 2, 99])
    predictive = fitted(case).predictive(new)
    draws = predictive.sample(20_000, seed=0)
    error = np.sqrt(predictive.var() / len(draws))
    assert (np.abs(draws.mean(axis=0) - predictive.mean()) < 4.5 * error).all()
    if case.family != "student_t":  # whose draws' variance has no variance
        np.testing.assert_allclose(draws.var(axis=0), predictive.var(), rtol=0.15)
    for q in (0.1, 0.9):
        quantile = predictive.ppf(q).to_numpy()
        below = (draws <= quantile).mean(axis=0)
        np.testing.assert_allclose(predictive.cdf(quantile), below, atol=0.015)
        assert (below > q - 0.015).all() and ((draws < quantile).mean(axis=0) < q + 0.015).all()


def test_a_posterior_with_two_modes_keeps_both():
    case, rng = Case("student_t"), np.random.default_rng(0)
    g = np.repeat(np.arange(30), 6)
    y = 3 * rng.normal(size=30)[g] + 0.05 * rng.standard_t(3, len(g))
    data = pd.DataFrame({"g": g, "y": np.where(g == 0, np.tile([-2.0, 2.2], 90), y)})
    fit = ngmm.glmm("y ~ (1 | g)", data, ngmm.StudentT(df=3))
    u = np.linspace(-9, 9, 9001)
    rows = case.log_density(data.y[:6].to_numpy(), fit.params.iloc[0] + u[:, None], 0, fit.scale)
    weights = special.softmax(rows.sum(axis=1) + stats.norm.logpdf(u, 0, sd_of(fit)))
    below = weights[u + fit.params.iloc[0] < 0].sum()
    assert 0.2 < below < 0.8
    assert fit.random_effects["g"].iloc[0, 0] == pytest.approx(weights @ u, abs=1e-5)
    assert fit.predictive(data.iloc[:1]).cdf(0.0).iloc[0] == pytest.approx(below, abs=1e-3)


def test_the_mean_is_the_conditional_mean_times_the_chance_of_no_zero():
    fit = Case("nbinom2", "hurdle").fit()
    parts = [fit.predict(which=which) for which in ("conditional", "zero")]
    np.testing.assert_allclose(fit.predict(), parts[0] * (1 - parts[1]), rtol=1e-5)
    assert parts[0].min() > 1
    np.testing.assert_allclose(fit.predict(which="dispersion"), fit.family.alpha, rtol=1e-6)


def test_ordinal_results_are_in_the_users_categories():
    data, names = Case("ordinal").data(), ["poor", "fair", "good", "best"]
    data["y"] = pd.Categorical.from_codes(data.y.astype(int), names, ordered=True)
    fit = ngmm.glmm("y ~ x + (1 | g)", data, "ordinal")
    assert list(fit.params.index) == ["x"]
    assert list(fit.thresholds.index) == ["poor|fair", "fair|good", "good|best"]
    eta = fit.predict(which="linear", effects="zero").to_numpy()
    np.testing.assert_allclose(eta, fit.params["x"] * data.x, atol=1e-12)
    chances = fit.predict(effects="zero")
    assert list(chances.columns) == names
    expected = special.expit(fit.thresholds.to_numpy() - eta[:, None])
    np.testing.assert_allclose(chances.cumsum(axis=1).iloc[:, :3], expected, rtol=1e-10)
    at = fit.effect("x", at=[data.x[0]], which="probabilities")
    np.testing.assert_allclose(at["estimate"], chances.iloc[0], rtol=1e-10)
    assert fit.simulate()[0].dtype == data.y.dtype
    assert set(fit.predictive().ppf(0.5)) <= set(names)
    np.testing.assert_allclose(np.exp(fit.predictive().logp("good")), fit.predict()["good"], 1e-5)


def test_a_negative_binomial_with_no_overdispersion_keeps_its_mean():
    data = {"y": (np.arange(2000) % 200 == 0) * 1}
    for family in ("nbinom1", "nbinom2"):
        fit = ngmm.glmm("y ~ 1", data, family)
        assert fit.family.alpha < 1e-7
        assert fit.simulate(50).sum().mean() == pytest.approx(10, abs=2)
        assert 1 - fit.predictive().cdf(0).iloc[0] == pytest.approx(-np.expm1(-0.005), rel=1e-6)
