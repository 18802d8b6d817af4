"""A large network adds to predictions where held-out rows show a gain, and to nothing else."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import ngmm
from ngmm.fitting import large
from ngmm.fitting.adam import enlarge

SMALL_ONLY = ngmm.Training(trainer="gauss-newton")
FORMULA = "y ~ arm + nn(day, x, shop) + (1 | g)"


@pytest.fixture(autouse=True, scope="module")
def brief_training():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(large, "FEWEST_ROWS", 1500)
        patch.setattr(enlarge, "_HIDDEN", (32, 32))
        patch.setattr(enlarge, "_EPOCHS", 25)
        patch.setattr(enlarge, "_PASSES", (0, 10**6))
        yield


def draw(family="gaussian", roughness=1.0, rows=3000):
    """Each of 60 days has an effect of its own, which no smooth curve follows."""
    rng = np.random.default_rng(0)
    day, g, x = rng.integers(60, size=rows), rng.integers(100, size=rows), rng.normal(size=rows)
    data = pd.DataFrame({"day": day, "g": g, "x": x, "arm": rng.integers(2, size=rows)})
    data["shop"], data["t"] = rng.choice(list("abc"), rows), data.groupby("g").cumcount()
    eta = np.sin(x) + roughness * rng.normal(size=60)[day] + rng.normal(size=100)[g] / 2 + data.arm
    y = {
        "gaussian": rng.normal(eta),
        "binomial": rng.binomial(1, expit(eta)),
        "negative_binomial": rng.poisson(np.exp(eta) * rng.gamma(5, 0.2, rows)),
    }[family]
    data = data.assign(eta=eta, y=y)
    return data[:2000], data[2000:]


def error(fit, rows):
    return np.mean((fit.predict(rows, which="linear") - rows.eta) ** 2)


@pytest.fixture(scope="module")
def fits(brief_training):
    train, test = draw()
    return ngmm.glmm(FORMULA, train), ngmm.glmm(FORMULA, train, training=SMALL_ONLY), test


def test_predictions_come_nearer_the_truth_and_inference_is_untouched(fits):
    fit, small, test = fits
    assert error(fit, test) < 0.5 * error(small, test)
    pd.testing.assert_frame_equal(fit.conf_int(), small.conf_int())
    assert (fit.llf, fit.aic) == (small.llf, small.aic)
    assert "large network" in str(fit.summary())
    assert "large network" not in str(small.summary())


def test_every_way_to_predict_agrees(fits):
    fit, _, test = fits
    np.testing.assert_allclose(fit.predictive(test).mean(), fit.predict(test))
    np.testing.assert_allclose(fit.predict(test[:3]), fit.predict(test)[:3])
    np.testing.assert_allclose(fit.fittedvalues + fit.resid, draw()[0].y)
    lower, upper = fit.predictive(test).interval(0.9).to_numpy().T
    assert test.y.between(lower, upper).mean() > 0.89


def test_beyond_the_data_the_small_networks_stand_alone(fits):
    fit, small, test = fits
    later = test.assign(day=90)
    np.testing.assert_allclose(fit.predict(later), small.predict(later))


def test_the_large_network_is_saved(fits, tmp_path):
    fit, _, test = fits
    fit.save(tmp_path / "fit.ngmm")
    np.testing.assert_allclose(ngmm.load(tmp_path / "fit.ngmm").predict(test), fit.predict(test))


def test_a_seed_gives_one_fit_and_leaves_the_global_generator_alone(fits):
    (fit, _, test), state = fits, torch.get_rng_state()
    with torch.inference_mode():
        again = ngmm.glmm(FORMULA, draw()[0])
    pd.testing.assert_series_equal(again.predict(test), fit.predict(test))
    assert torch.equal(state, torch.get_rng_state())


def test_a_smooth_truth_gets_no_large_network():
    assert "large network" not in str(ngmm.glmm(FORMULA, draw(roughness=0)[0]).summary())


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("binomial", {}),
        ("negative_binomial", {"dispersion": "~ arm"}),
        ("gaussian", {"residual": "ar1(t | g)"}),
    ],
)
def test_other_families_and_parts_gain_too(family, options):
    train, test = draw(family)
    fit = ngmm.glmm("y ~ arm + nn(day, x) + (1 | g)", train, family, **options)
    # The days' effects have a variance of 1, of which a smooth curve finds little.
    assert error(fit, test) < 0.8
    assert "large network" in str(fit.summary())
