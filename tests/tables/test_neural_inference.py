"""Inference beside networks, and under uncertain parameters, judged by a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ngmm
from benchmarks.coverage import grouped, respond

SCREENS = ngmm.Training(ensemble=2)


@pytest.fixture(scope="module")
def varying():
    rng = np.random.default_rng(0)
    data = grouped(rng, 40, 15).assign(t=lambda d: rng.normal(10, 2, len(d)))
    data = respond(data, 0.5 * data.x1 + (data.t - 10) * np.sin(1.5 * data.x1) / 2, "gaussian", rng)
    return data, ngmm.glmm("y ~ t * nn(x1) + (1 | g)", data, training=SCREENS)


def test_the_effect_of_a_number_varies_as_the_truth_does(varying, tmp_path):
    (data, fit), x = varying, np.linspace(-1.5, 1.5, 7)
    fit.save(tmp_path / "fit")
    band = ngmm.load(tmp_path / "fit").contrasts("t", by="x1", at={"x1": x})
    assert (abs(band["estimate"] - np.sin(1.5 * x) / 2) < 3 * band["se"]).all()
    assert band["se"].max() < 0.08
    # The coefficient is the average effect.
    assert fit.params["t"] == pytest.approx(
        (fit.predict(data.assign(t=data.t + 1)) - fit.fittedvalues).mean()
    )
    assert fit.linear().formula == "y ~ t + x1 + t:x1 + (1 | g)"
    assert "effect of t: one more" in [x.get_ylabel() for x in fit.plot_effects("x1").axes]


def test_anova_tells_a_curved_network_from_a_linear_one(varying):
    tests = varying[1].anova()
    assert tests.loc["t:nn(x1)", "pvalue_linear"] < 1e-6
    assert tests.loc["nn(x1)", "pvalue"] < 1e-6 < 0.05 < tests.loc["nn(x1)", "pvalue_linear"]


def test_a_factor_gives_each_level_its_curve():
    rng = np.random.default_rng(1)
    data = grouped(rng, 40, 15).assign(f=lambda d: rng.choice(["a", "b"], len(d)))
    truth = np.where(data.f == "a", data.x1**2, 1 - data.x1)
    fit = ngmm.glmm(
        "y ~ f:nn(x1) + (1 | g)", respond(data, truth, "gaussian", rng), training=SCREENS
    )
    assert list(fit.anova().index) == ["f", "f[a]:nn(x1)", "f[b]:nn(x1)"]
    assert (fit.predict(data, effects="zero") - truth).std() < 0.2
    with pytest.raises(ValueError, match="Gauss-Newton only"):
        fit.update(training=ngmm.Training(trainer="adam"))


def test_a_neural_fits_variances_have_wald_intervals(varying):
    found = varying[1].variance_components().loc["sd(residual)"]
    half = 1.96 / (2 * (600 - 40)) ** 0.5  # of a log sd from that many degrees of freedom
    assert np.log(found["upper"] / found["lower"]) / 2 == pytest.approx(half, rel=0.05)


def test_a_coefficient_beside_adam_matches_the_fit_that_knows_the_confounding():
    rng = np.random.default_rng(0)
    data = grouped(rng, 50, 16, 16)
    shared = np.sin(1.5 * data.x1) + 0.6 * data.x2 * data.x3
    data = respond(data.assign(t=shared + 0.7 * rng.normal(size=800)), 0, "gaussian", rng)
    data["y"] += 0.5 * data.t + shared
    fit = ngmm.glmm("y ~ t + nn(.) + (1 | g)", data)
    oracle = ngmm.glmm("y ~ t + shared + (1 | g)", data.assign(shared=shared))
    assert fit.params["t"] == pytest.approx(oracle.params["t"], abs=oracle.bse["t"])
    assert fit.bse["t"] == pytest.approx(oracle.bse["t"], rel=0.3)
    assert np.isnan(fit.bse["Intercept"])
    assert fit.contrasts("t")[["estimate", "se"]].iloc[0].tolist() == pytest.approx(
        [fit.params["t"], fit.bse["t"]], 1e-4
    )
    assert fit.anova().loc["t", "pvalue"] == pytest.approx(fit.t_test("t").pvalue)


def test_uncertain_parameters_give_students_interval_in_a_regression():
    data = respond(grouped(rng := np.random.default_rng(0), 2, 5), 0, "gaussian", rng)
    x, new = np.column_stack([np.ones(10), data.x1]), pd.DataFrame({"x1": [0.0, 3.0]})
    beta, (squares,), *_ = np.linalg.lstsq(x, data.y)
    at = np.column_stack([np.ones(2), new.x1])
    leverage = (at @ np.linalg.inv(x.T @ x) * at).sum(axis=1)
    exact = stats.t(8, at @ beta, np.sqrt(squares / 8 * (1 + leverage)))
    found = ngmm.glmm("y ~ x1", data).predictive(new, parameters="uncertain")
    np.testing.assert_allclose(exact.cdf(found.ppf(0.95)), 0.95, atol=0.01)
    np.testing.assert_allclose(found.logp(1.0), exact.logpdf(1.0), atol=0.07)
    np.testing.assert_allclose(found.sample(4000, 0).var(axis=0), found.var(), rtol=0.15)


def test_with_few_groups_a_new_group_gets_students_interval():
    data = respond(grouped(rng := np.random.default_rng(0), 5, 20), 0, "gaussian", rng, sd=30)
    means = data.groupby("g").y.mean()
    exact = stats.t(4, means.mean(), means.std() * 1.2**0.5)
    found = ngmm.glmm("y ~ 1 + (1 | g)", data).predictive(
        data[:1], "marginal", parameters="uncertain"
    )
    np.testing.assert_allclose(exact.cdf(found.interval(0.9).iloc[0]), [0.05, 0.95], atol=0.012)


def test_with_much_data_uncertain_parameters_change_little():
    data = respond(grouped(rng := np.random.default_rng(0), 150, 10), 1, "poisson", rng)
    fit = ngmm.glmm("y ~ 1 + (1 | g)", data, "poisson")
    known, uncertain = (fit.predictive(data[:1], parameters=x) for x in ("known", "uncertain"))
    np.testing.assert_allclose(uncertain.cdf(2), known.cdf(2), atol=3e-3)
    np.testing.assert_allclose(uncertain.mean(), known.mean(), rtol=3e-3)
