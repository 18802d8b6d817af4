"""The Gauss-Newton trainer, judged by the truth behind simulations."""

import numpy as np
import pandas as pd
import pytest
import torch

import ngmm
from benchmarks.grouped import draw_response, rmse
from ngmm.fitting.gauss_newton import objectives, sampling

ONE = ngmm.Training(ensemble=1)


def simulate(f, family="gaussian", groups=30, size=10, sd=0.5, seed=0):
    rng = np.random.default_rng(seed)
    g = np.arange(groups * size) // size
    data = pd.DataFrame(rng.normal(size=(len(g), 3)), columns=["a", "b", "w"])
    data = data.assign(g=g, z=rng.uniform(-2, 2, groups)[g], c=rng.choice(list("pqr"), len(g)))
    data["f"] = f(data)
    spread = sd(data) if callable(sd) else sd
    eta = data["f"] + spread * rng.normal(size=groups)[g]
    return data.assign(y=draw_response(family, eta.to_numpy(), rng))


def wave(data):
    return 1.5 * np.sin(2 * data.a)


def error(fit, data):
    return rmse(data["f"], fit.predict(data, which="linear", effects="zero"))


@pytest.mark.parametrize(
    ("family", "limit"), [("gaussian", 0.25), ("binomial", 0.45), ("poisson", 0.30)]
)
def test_the_papers_surface_is_recovered(family, limit):
    data = simulate(lambda d: np.sin(d.a + d.b) + d.a * d.b, family, groups=50, size=40)
    fit = ngmm.glmm("y ~ nn(a, b) + (1 | g)", data, family=family)
    assert fit.converged
    assert error(fit, data) < limit
    assert 8 < fit.edf < 35


def test_an_interaction_of_three_inputs_is_found_and_saved(tmp_path):
    data = simulate(lambda d: d.a * d.b * d.w, groups=50)
    fit, oracle = ngmm.glmm("y ~ nn(a, b, w) + (1 | g)", data), ngmm.glmm("y ~ f + (1 | g)", data)
    assert rmse(oracle.fittedvalues, fit.fittedvalues) < 0.2  # a plane is off by about 1
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(ngmm.load(tmp_path / "fit").predict(data), fit.predict(data))


def test_a_linear_truth_gives_nearly_the_linear_fit():
    data = simulate(lambda d: d.a - 0.5 * d.b)
    fit = ngmm.glmm("y ~ nn(a, b) + (1 | g)", data)
    assert abs(fit.aic - fit.linear().aic) < 2
    assert rmse(fit.fittedvalues, fit.linear().fittedvalues) < 0.05


def test_a_network_of_one_factor_is_the_glmm_with_its_standard_errors():
    data = simulate(lambda d: d.a + (d.c == "p"))
    fit = ngmm.glmm("y ~ a + nn(c) + (1 | g)", data)
    glmm = ngmm.glmm("y ~ a + c + (1 | g)", data)
    assert (fit.llf, fit.edf) == pytest.approx((glmm.llf, glmm.edf), abs=0.01)
    assert fit.bse["a"] == pytest.approx(glmm.bse["a"], rel=1e-3)


def test_a_confounded_coefficient_matches_the_fit_that_knows_the_curve():
    data = simulate(wave, groups=60)
    data["t"] = data.f + 0.5 * data.w
    data["y"] += 0.5 * data.t
    fit = ngmm.glmm("y ~ t + nn(a) + (1 | g)", data)
    oracle = ngmm.glmm("y ~ t + f + (1 | g)", data)
    assert fit.params["t"] == pytest.approx(oracle.params["t"], abs=oracle.bse["t"])
    assert fit.bse["t"] == pytest.approx(oracle.bse["t"], rel=0.1)


def test_shrunken_levels_leave_the_groups_the_variance_that_a_nested_model_does():
    data = simulate(lambda d: np.sin(d.g // 2), groups=40, sd=0.7)
    data["pair"] = "p" + (data.g // 2).astype(str)
    fit = ngmm.glmm("y ~ nn(pair) + (1 | g)", data, training=ONE)
    nested = ngmm.glmm("y ~ 1 + (1 | pair) + (1 | g)", data)
    # The evidence is nearly flat within a tenth. With no correction, the SD is a third too small.
    assert fit.random_sd().iloc[0] == pytest.approx(nested.cov_re["g"].iloc[0, 0] ** 0.5, rel=0.1)


def test_several_terms_categories_and_missing_values_are_learnt():
    data = simulate(lambda d: wave(d) + 2 * d.b * (d.c == "p") + 2 * (d.w > 1), groups=60)
    data.loc[data.w > 1, "w"] = np.nan
    fit = ngmm.glmm("y ~ nn(a) + nn(b, c, w) + (1 | g)", data, missing="learn")
    assert fit.nobs == len(data)
    assert error(fit, data) < 0.25


def test_a_spread_that_curves_with_a_group_input_is_recovered():
    def spread(data):
        return 0.4 + 0.4 * data.z**2

    data = simulate(lambda d: d.a, groups=400, size=5, sd=spread)
    fit = ngmm.glmm("y ~ a + (nn(z) | g)", data)
    assert rmse(spread(data), fit.random_sd()) < 0.15


def test_a_curved_random_slope_is_recovered_at_rank_two():
    data = simulate(lambda d: d.a, groups=100, sd=1.0)
    data["curve"] = np.tanh(2 * data.w)
    data["y"] += 1.5 * data.curve * np.random.default_rng(5).normal(size=100)[data.g]
    fit = ngmm.glmm("y ~ a + (nn(w) | g)", data)
    oracle = ngmm.glmm("y ~ a + (curve | g)", data).random_sd()
    assert rmse(oracle, fit.random_sd()) < rmse(oracle, fit.linear().random_sd()) / 3


def test_a_deep_relu_network_fits_kinks():
    data = simulate(lambda d: 3 * d.a.abs())
    formula = "y ~ nn(a, hidden=(16, 8, 4), activation='relu') + (1 | g)"
    fit, oracle = ngmm.glmm(formula, data, training=ONE), ngmm.glmm("y ~ f + (1 | g)", data)
    assert rmse(oracle.fittedvalues, fit.fittedvalues) < 0.25  # a line is off by 1.8


def test_the_network_holds_the_constant_when_there_is_no_intercept():
    data = simulate(lambda d: 50 + wave(d))
    bare = ngmm.glmm("y ~ 0 + nn(a) + (1 | g)", data, training=ONE)
    usual = ngmm.glmm("y ~ nn(a) + (1 | g)", data, training=ONE)
    assert rmse(usual.fittedvalues, bare.fittedvalues) < 0.01


def test_a_heavier_penalty_leaves_fewer_degrees_of_freedom():
    data = simulate(wave)
    light, heavy = (
        ngmm.glmm("y ~ nn(a)", data, training=ngmm.Training(penalty=penalty, ensemble=1))
        for penalty in (0.1, 1e6)
    )
    assert heavy.edf == pytest.approx(3, abs=0.05)  # a line and the residual variance
    assert light.edf > 6


def test_a_seed_gives_one_fit_under_any_torch_settings():
    data = simulate(wave)
    first = ngmm.glmm("y ~ nn(a) + (1 | g)", data, training=ONE, seed=3)
    state = torch.get_rng_state()
    with torch.inference_mode():
        again = ngmm.glmm("y ~ nn(a) + (1 | g)", data, training=ONE, seed=3)
    other = ngmm.glmm("y ~ nn(a) + (1 | g)", data, training=ONE, seed=4)
    assert again.llf == first.llf != other.llf
    assert torch.equal(state, torch.get_rng_state())


def test_too_few_epochs_are_reported():
    with pytest.warns(ngmm.ConvergenceWarning, match="still improving"):
        fit = ngmm.glmm("y ~ nn(a)", simulate(wave), training=ngmm.Training(epochs=2, ensemble=1))
    assert not fit.converged


def test_a_network_that_separates_the_responses_is_reported():
    data = simulate(wave).assign(y=lambda d: d.a.abs() > 1)
    with pytest.warns(ngmm.ConvergenceWarning, match="Separation"):
        ngmm.glmm("y ~ nn(a)", data, family="binomial")


def test_a_weak_trend_in_the_spread_converges():
    fit = ngmm.glmm("y ~ 0 + (nn(z) | g)", simulate(wave), training=ONE)
    assert fit.converged
    assert fit.llf > ngmm.glmm("y ~ 0 + (1 | g)", simulate(wave)).llf + 1


def test_curvature_that_the_penalty_removes_is_not_credited_to_a_coefficient():
    data = simulate(lambda d: 0.25 * d.a**2, sd=0.0)
    data["t"] = data.a**2 + 0.3 * data.w
    fit, oracle = ngmm.glmm("y ~ t + nn(a)", data), ngmm.glmm("y ~ t + a + f", data)
    assert fit.params["t"] == pytest.approx(oracle.params["t"], abs=oracle.bse["t"] / 2)
    assert fit.bse["t"] == pytest.approx(oracle.bse["t"], rel=0.15)


def test_an_unknown_activation_is_named():
    with pytest.raises(ngmm.FormulaError, match=r"'rleu'.*relu"):
        ngmm.glmm("y ~ nn(a, activation='rleu')", simulate(wave))


def test_settings_for_adam_are_refused():
    training = ngmm.Training(trainer="gauss-newton", batch_size=64)
    with pytest.raises(ValueError, match="batch_size"):
        ngmm.glmm("y ~ nn(a)", simulate(wave), training=training)


def test_chunks_give_the_same_fit_as_the_whole(monkeypatch):
    data, training = simulate(wave, "poisson"), ngmm.Training(ensemble=1, penalty=1.0)
    whole = ngmm.glmm("y ~ w + nn(a) + (1 | g)", data, family="poisson", training=training)
    monkeypatch.setattr(objectives, "_CHUNK_ROWS", 120)
    split = ngmm.glmm("y ~ w + nn(a) + (1 | g)", data, family="poisson", training=training)
    assert split.llf == pytest.approx(whole.llf, abs=1e-3)
    assert split.bse["w"] == pytest.approx(whole.bse["w"], rel=1e-3)


def test_a_search_on_a_subsample_is_finished_on_all_rows(monkeypatch):
    monkeypatch.setattr(sampling, "_SEARCH_ROWS", (400, 400))
    data = simulate(wave, groups=600)
    fit = ngmm.glmm("y ~ nn(a) + (1 | g)", data)
    assert fit.converged
    assert error(fit, data) < 0.08  # 400 rows alone give about 0.15
