"""Fits whose likelihood, or whose surroundings, could lead a search astray."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import ngmm


@pytest.mark.filterwarnings("ignore::ngmm.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(2))
def test_a_separated_level_keeps_the_finite_end_of_its_profile(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(120) // 10, "rare": 1.0 * (rng.random(120) < 0.2)})
    data["y"] = rng.poisson(np.exp(rng.normal(0, 0.5, 12)[data.g])) * (1 - data.rare)
    fit = ngmm.glmm("y ~ rare + (1 | g)", data, "poisson")
    low, high = fit.conf_int(method="profile").loc["rare"]
    held = ngmm.glmm("y ~ (1 | g)", data, "poisson", offset=high * data.rare)
    assert low == -np.inf
    assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.03)


def test_laplace_gives_up_at_a_pole_and_says_so():
    rng = np.random.default_rng(1)
    g, x = np.repeat(np.arange(23), 28), rng.normal(size=644)
    y = rng.negative_binomial(np.exp(-0.5 + 0.8 * x + 0.6 * rng.normal(size=23)[g]) / 1.5, 0.4)
    y *= rng.random(644) > special.expit(-3 + 1.6 * rng.normal(size=23)[g])
    data, options = {"g": g, "x": x, "y": y}, {"zero_inflation": "~ (1 | g)", "method": "laplace"}
    with pytest.warns(ngmm.ConvergenceWarning, match="Laplace's approximation breaks down"):
        ngmm.glmm("y ~ x + (1 | g)", data, "nbinom1", **options)


def test_the_quantiles_of_a_very_wide_lognormal_are_those_of_its_logarithm():
    data = pd.DataFrame({"y": np.exp(np.random.default_rng(0).normal(0, 30, 100))})
    ends = ngmm.glmm("y ~ 1", data, "lognormal").predictive(data[:1]).interval(0.9)
    wanted = stats.norm.interval(0.9, np.log(data.y).mean(), np.log(data.y).std(ddof=0))
    np.testing.assert_allclose(np.log(ends.iloc[0]), wanted, atol=1e-3)


def test_torchs_default_device_changes_nothing(tmp_path):
    data = ngmm.datasets.load("cbpp").assign(sick=lambda d: d.incidence > 1)

    def numbers():
        ngmm.glmm("sick ~ size + (1 | herd)", data, "binomial").save(tmp_path / "fit")
        fit = ngmm.load(tmp_path / "fit")
        fit.summary()
        return np.r_[fit.bse, fit.predictive(data).cdf(0), fit.posterior("herd").sd()]

    with torch.device("meta"):  # which stands in for an accelerator
        found = numbers()
    np.testing.assert_array_equal(found, numbers())
