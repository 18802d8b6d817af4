"""Families far from their usual range."""

import inspect

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ngmm
from ngmm.families.beta_binomial_tails import beta_binomial_cdf


@pytest.mark.parametrize(("a", "b"), [(30, 3000), (0.3, 0.5), (1e6, 3e6), (0.05, 40), (500, 0.2)])
def test_the_beta_binomials_tails_with_many_trials_are_the_sums_of_scipys(a, b):
    trials, most = 3000, np.r_[np.arange(0, 3000, 37), 2901, 2999]
    wanted = stats.betabinom.pmf(np.arange(trials), trials, a, b).cumsum()[most]
    found = beta_binomial_cdf(*(np.asarray(x, dtype=float) for x in (most, trials, a, b)))
    np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-40)


def test_a_very_wide_lognormal_is_the_normal_of_its_logs():
    rng, g = np.random.default_rng(0), np.arange(150) % 15
    data = pd.DataFrame({"g": g, "y": np.exp(10 * rng.normal(size=15)[g] + rng.normal(0, 30, 150))})
    logs = ngmm.glmm("log(y) ~ (1 | g)", data).predictive(data.head(2))
    found = ngmm.glmm("y ~ (1 | g)", data, "lognormal").predictive(data.head(2))
    np.testing.assert_allclose(np.log(found.interval(0.9)), logs.interval(0.9), atol=0.01)


def test_the_negative_binomial_shows_its_arguments():
    assert list(inspect.signature(ngmm.NegativeBinomial).parameters) == [
        "link",
        "alpha",
        "variance",
    ]
