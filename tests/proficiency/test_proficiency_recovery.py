"""Estimates and intervals against the truth behind simulations."""

import numpy as np
import pandas as pd
import pytest
import torch

import ngmm

TRUTH = np.array([[0.2, -0.4], [0.6, -0.3]])


@pytest.fixture(scope="module")
def large(simulate):
    data = simulate(150, 12, 9, seed=1)
    return data, data.fit(items=data.hiding(["m0", *data.names("reading")]))


def test_coefficients_variances_and_difficulties_are_recovered(large):
    data, fit = large
    assert fit.converged
    assert (np.abs(fit.params - TRUTH) < 3 * fit.bse).all(axis=None)
    assert (fit.bse < 0.08).all(axis=None)
    np.testing.assert_allclose(fit.domains["school_sd"], [0.8, 0.5], atol=0.12)
    np.testing.assert_allclose(np.diag(fit.cov_re["school"]), fit.domains["school_sd"] ** 2)
    np.testing.assert_allclose(fit.cov_resid, 0.7**2 * np.eye(2), atol=0.07)
    deltas, hidden = ["delta1", "delta2"], fit.items["estimated"]
    pd.testing.assert_frame_equal(fit.items.loc[~hidden, deltas], data.items.loc[~hidden, deltas])
    z = (fit.items[deltas] - data.items[deltas]).to_numpy() / fit.items[["se1", "se2"]].to_numpy()
    assert np.isfinite(z).sum() == 14
    assert 0.5 < np.sqrt(np.nanmean(z**2)) < 1.6


def test_a_domain_with_no_given_difficulty_is_centred_on_its_items(large):
    items = large[1].items.query("domain == 'reading'")
    assert items[["delta1", "delta2"]].mean(axis=1).mean() == pytest.approx(0, abs=1e-12)
    assert "No difficulty was given in 'reading'" in large[1].summary().as_text()


def test_posterior_intervals_cover_at_their_level(large):
    data, fit = large
    z = (fit.proficiency() - data.theta).abs() / fit.proficiency_sd()
    np.testing.assert_allclose((z < 1.645).mean(), 0.9, atol=0.025)
    draws = fit.plausible_values(39, seed=1)
    for domain, theta in data.theta.items():
        rank = draws[domain].lt(theta, axis=0).sum(axis=1)
        assert rank.between(2, 37).mean() == pytest.approx(0.9, abs=0.025)
        assert draws[domain].std().mean() == pytest.approx(theta.std(), rel=0.05)


def test_plausible_values_share_their_schools_draw(tiny):
    """Without responses, classmates differ by their residuals alone."""
    responses = tiny.responses.mask(tiny.students["school"] == 0, axis=0)
    fit = tiny.fit(responses=responses)
    found = np.cov(fit.plausible_values(1500).loc[:5, "math"])
    expected = fit.cov_re["school"].at["math", "math"] + fit.cov_resid.iat[0, 0] * np.eye(6)
    np.testing.assert_allclose(found, expected, atol=0.12 * expected.max())
    prior = fit.params.at["Intercept", "math"] + fit.params.at["x", "math"] * tiny.students["x"]
    np.testing.assert_allclose(fit.proficiency().loc[:5, "math"], prior[:6], atol=1e-6)


def test_standard_errors_allow_for_estimated_difficulties(simulate):
    """With one anchor item, a shift of all the others is known only through that item."""
    data = simulate(1, 400, 9, seed=2, school_sd=(0, 0))
    fit = data.fit("~ x", items=data.hiding(data.names("math")[:-1]))
    known = data.fit("~ x", items=fit.items)
    assert known.llf == pytest.approx(fit.llf, abs=1e-6)
    # The profile likelihood falls by a half when the intercept is held one error away.
    step = fit.params.at["Intercept", "math"] + fit.bse.at["Intercept", "math"]
    items = data.hiding(data.names("math")[:-1])
    items.loc[items["domain"] == "reading", ["delta1", "delta2"]] += step - fit.params.iat[0, 1]
    students = data.students.assign(level=step)
    held = data.fit("~ 0 + x + offset(level)", students=students, items=items)
    assert fit.llf - held.llf == pytest.approx(0.5, abs=0.03)
    assert fit.bse.at["Intercept", "math"] > 2 * known.bse.at["Intercept", "math"]


def test_the_constraint_costs_no_likelihood(tiny, tiny_fit):
    anchored = tiny.fit(items=tiny.hiding(tiny.names("reading")[:-1]))
    assert anchored.llf == pytest.approx(tiny_fit.llf, abs=1e-6)
    assert anchored.edf == tiny_fit.edf


def test_full_covariance_is_recovered(simulate):
    data = simulate(1, 800, 12, school_sd=(0, 0), sd=1.0, correlation=0.7)
    fit = data.fit("~ x", covariance="full")
    np.testing.assert_allclose(fit.cov_resid, [[1, 0.7], [0.7, 1]], atol=0.16)
    residuals = fit.plausible_values(1).to_numpy() - np.outer(data.students["x"], TRUTH[1])
    np.testing.assert_allclose(np.cov(residuals.T), fit.cov_resid, atol=0.1)
    assert fit.random_effects == {}


def test_random_slopes_are_recovered(simulate):
    fit = simulate(60, 12, 9, slope=0.5).fit("~ x + (x | school)")
    sd = np.sqrt(np.diag(fit.cov_re["school"]))
    np.testing.assert_allclose(sd, [0.8, 0.5, 0.5, 0.5], atol=0.2)
    assert fit.random_effects["school"].columns[1] == ("math", "x")
    assert "Effects of school in reading" in fit.summary().as_text()


@pytest.mark.filterwarnings("ignore::ngmm.ConvergenceWarning")
@pytest.mark.parametrize(
    "training", [ngmm.Training(epochs=10, ensemble=1), ngmm.Training("adam", 25, ensemble=1)]
)
def test_networks_find_each_domains_curve(simulate, training):
    data = simulate(30, 16, 9, curve=1.0)
    train, items = data.students.index % 5 > 0, data.hiding(data.names("reading"))
    given = {"students": data.students[train], "responses": data.responses[train], "items": items}
    linear = data.fit(**given)
    neural = data.fit("~ nn(x) + (1 | school)", training=training, **given)
    assert neural.aic < linear.aic - 100
    np.testing.assert_allclose(neural.domains["residual_sd"], 0.7, atol=0.13)
    scores = [f.score(data.students[~train], data.responses[~train]) for f in (neural, linear)]
    assert (scores[0]["nll"] < scores[1]["nll"]).all()
    assert neural.items.query("estimated")["se1"].between(0.05, 0.3).all()
    if training.trainer != "adam":
        # Each domain's network is centred, so its intercept is the mean of f.
        np.testing.assert_allclose(neural.params.iloc[0], linear.params.iloc[0], atol=0.1)
        np.testing.assert_allclose(neural.bse.iloc[0], linear.bse.iloc[0], rtol=0.2)


def test_fit_ignores_torchs_mode_and_leaves_its_state(tiny, tiny_fit):
    state = torch.random.get_rng_state()
    with torch.inference_mode():
        fit = tiny.fit(items=tiny.hiding(tiny.names("reading")))
        draws = fit.plausible_values(2, seed=4)
    pd.testing.assert_frame_equal(draws, tiny_fit.plausible_values(2, seed=4))
    assert not draws.equals(fit.plausible_values(2, seed=5))
    assert torch.equal(state, torch.random.get_rng_state())
