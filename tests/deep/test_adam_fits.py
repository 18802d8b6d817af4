"""Adam's fits against the truth behind simulated data."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

import ngmm

FORMULA = "y ~ nn(x1, x2, hidden=32) + (1 | g)"
ADAM = ngmm.Training(trainer="adam", epochs=50)
ONE = ngmm.Training(trainer="adam", ensemble=1, learning_rate=0.02, epochs=25)
BRIEF = ngmm.Training(trainer="adam", ensemble=2, epochs=2)

pytestmark = pytest.mark.filterwarnings("ignore:The networks were still improving")


def error(fit, data):
    """The RMSE of f, up to a constant."""
    return np.std(fit.predict(data, which="linear", effects="zero") - data.f)


@pytest.fixture(scope="module")
def fit(curved):
    return ngmm.glmm(FORMULA, curved(), training=ADAM)


def test_curve_and_variances_are_recovered(fit, curved):
    assert fit.converged
    assert error(fit, curved(seed=1)) < 0.15
    assert fit.scale**0.5 == pytest.approx(0.5, abs=0.05)
    assert fit.random_sd().mean() == pytest.approx(curved().b.std(), abs=0.08)


def test_llf_is_the_normal_density_of_the_averaged_model(fit, curved):
    data = curved()
    residuals = (data.y - fit.predict(data, effects="zero")).to_numpy().reshape(60, 8)
    covariance = fit.scale * np.eye(8) + fit.cov_re["g"].iloc[0, 0]
    assert fit.llf == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(residuals).sum()
    )


def test_no_standard_errors_are_claimed(fit):
    assert fit.bse.isna().all()
    assert "no valid standard errors" in " ".join(str(fit.summary()).split())


def test_a_row_predicts_the_same_alone(fit, curved):
    data = curved()
    assert fit.predict(data.iloc[[7]]).iloc[0] == pytest.approx(fit.predict(data)[7], abs=1e-12)


def test_inputs_that_identify_groups_do_not_shrink_the_variances(curved):
    data, rng = curved(), np.random.default_rng(1)
    noise = {f"z{j}": rng.normal(size=60)[data.g] for j in range(10)}
    data = data.assign(**noise).drop(columns=["f", "b"])
    fit = ngmm.glmm("y ~ nn(., hidden=32) + (1 | g)", data, training=ADAM)
    assert fit.random_sd().mean() > 0.9 * curved().b.std()
    assert fit.scale**0.5 > 0.48


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gamma"])
def test_each_family_recovers_the_curve(curved, family):
    data, rng = curved(groups=100), np.random.default_rng(1)
    mean = np.exp(data.f + data.b + 1)
    data["y"] = {
        "binomial": rng.binomial(1, special.expit(data.f + data.b)),
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.poisson(rng.gamma(4, mean / 4)),
        "gamma": rng.gamma(4, mean / 4),
    }[family]
    fit = ngmm.glmm(FORMULA, data, family, training=ONE)
    assert error(fit, data) < (0.5 if family == "binomial" else 0.25) * data.f.std()


@pytest.mark.parametrize("random", ["", "+ (1 | g) + (1 | h)", "+ (1 | outer/g)", "+ (x1 | g)"])
def test_each_random_structure_recovers_the_curve(curved, random):
    data = curved().assign(h=np.tile(np.arange(12), 40), outer=lambda d: d.g // 4)
    fit = ngmm.glmm(f"y ~ nn(x1, x2, hidden=32) {random}", data, training=ONE)
    assert error(fit, data) < 0.3 * data.f.std()


def test_a_spread_that_depends_on_the_group_is_recovered(curved):
    data, rng = curved(groups=400, size=4), np.random.default_rng(1)
    data["z"] = rng.uniform(-2, 2, 400)[data.g]
    sd = 0.3 + 0.35 * data.z**2
    data["y"] = rng.normal(data.x1 + sd * data.b / 0.6, 0.3)
    fit = ngmm.glmm("y ~ x1 + (nn(z) | g)", data, training=replace(ADAM, epochs=25))
    assert np.sqrt(np.mean((fit.random_sd() - sd) ** 2)) < 0.4 * sd.std()


def test_threads_reproduce_a_fit_and_leave_the_global_state(curved):
    def llf(seed):
        with torch.inference_mode():
            return ngmm.glmm(FORMULA, curved(groups=20), training=BRIEF, seed=seed).llf

    before = torch.get_rng_state()
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(llf, [0, 1]))
    assert found == [llf(0), llf(1)]
    assert found[0] != found[1]
    assert torch.equal(torch.get_rng_state(), before)


def test_running_out_of_epochs_is_reported(curved):
    with pytest.warns(ngmm.ConvergenceWarning, match="still improving"):
        assert not ngmm.glmm(FORMULA, curved(), training=BRIEF).converged


def test_divergence_is_reported(curved):
    training = ngmm.Training(ensemble=1, learning_rate=1e3, penalty=0)
    with pytest.warns(ngmm.ConvergenceWarning, match="Lower Training"):
        assert not ngmm.glmm(FORMULA, curved(), training=training).converged


def test_a_heavy_penalty_flattens_the_network(curved):
    training = ngmm.Training(trainer="adam", ensemble=1, penalty=1e6)
    assert ngmm.glmm(FORMULA, curved(), training=training).predict(effects="zero").std() < 0.05


def test_a_missing_device_is_named(curved):
    with pytest.raises(ValueError, match="device='abacus' cannot be used"):
        ngmm.glmm(FORMULA, curved(), training=ngmm.Training(trainer="adam", device="abacus"))


def test_the_summary_names_the_method_and_the_bias_of_coefficients(fit):
    text = " ".join(str(fit.summary()).split())
    assert "fitted by Adam with early stopping" in text
    assert "linear coefficients beside them can be biased" in text
    assert "too rough" not in text


def test_a_small_ensemble_disowns_its_aic(curved):
    text = " ".join(str(ngmm.glmm(FORMULA, curved(groups=20), training=BRIEF).summary()).split())
    assert "edf and AIC are too rough" in text
    assert "err on the high side" not in text


@pytest.mark.parametrize("has_effects", [False, True])
def test_a_random_network_is_noted_only_if_it_is_zero(curved, has_effects):
    data = curved().assign(z=lambda d: d.g % 7, noise=lambda d: d.y - d.f - d.b)
    data["y"] = data.noise - data.noise.groupby(data.g).transform("mean") + has_effects * data.b
    fit = ngmm.glmm("y ~ 1 + (nn(z) | g)", data, training=replace(ADAM, epochs=5))
    assert ("has shrunk to zero" in " ".join(str(fit.summary()).split())) != has_effects
