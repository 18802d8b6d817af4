"""Simulations in which the truth is known, and the paper's two results on new groups."""

import numpy as np
import pytest
from scipy import stats

import ngmm


@pytest.mark.parametrize(
    ("kind", "bars"),
    [
        ("gaussian", "(1 | g)"),
        ("logit", "(1 | g)"),
        ("poisson", "(1 | g)"),
        ("gamma", "(1 | g)"),
        ("negative_binomial", "(1 | g)"),
        ("poisson", "(x | g)"),
    ],
)
def test_held_out_rows_have_uniform_transforms_and_covering_intervals(lab, kind, bars):
    data = lab.simulate(kind, bars, groups=1000, rows=5, sd=0.6)
    held_out = data.index % 5 == 0  # one row a group, so that the rows are independent
    train, test = data[~held_out & (data.g < 700)], data[held_out]
    response, family = ("cbind(y, n - y)", "binomial") if kind == "logit" else ("y", kind)
    predictive = ngmm.glmm(f"{response} ~ x + {bars}", train, family=family).predictive(test)
    transform, discrete = predictive.cdf(test.y), kind not in ("gaussian", "gamma")
    if discrete:
        share = np.random.default_rng(1).random(len(test))
        transform -= share * np.exp(predictive.logp(test.y))
    assert stats.kstest(transform[test.g < 700], "uniform").pvalue > 0.005
    assert stats.kstest(transform[test.g >= 700], "uniform").pvalue > 0.005
    interval = predictive.interval(0.9)
    assert 0.87 < test.y.between(interval.lower, interval.upper).mean() < (1 if discrete else 0.93)


@pytest.mark.parametrize("kind", ["gaussian", "logit", "poisson", "gamma"])
def test_quantile_residuals_are_standard_normal_even_in_groups_of_two(lab, kind):
    residuals = lab.case(kind, groups=1000, rows=2).fit.quantile_residuals(seed=0)
    assert stats.kstest(residuals, "norm").pvalue > 0.005
    assert residuals.std() == pytest.approx(1, abs=0.05)
    assert abs(np.corrcoef(residuals[::2], residuals[1::2])[0, 1]) < 0.1


def test_gaussian_mean_in_a_new_group_depends_on_f_alone(lab):
    fit = lab.case("gaussian", "(w | g)").fit
    new = lab.new_rows(g=999, w=[-20.0, 0.0, 5.0])
    assert fit.random_sd(new).max() > 5 * fit.random_sd(new).min()
    expected = fit.params["Intercept"] + 0.4 * fit.params["x"]
    assert fit.predict(new).to_numpy() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("kind", "symmetric"), [("logit", 1), ("probit", 1), ("cloglog", 0)])
def test_class_in_a_new_group_depends_on_f_alone_under_a_symmetric_link(lab, kind, symmetric):
    fit = lab.case(kind, "(w | g)").fit
    x, w = np.meshgrid(np.linspace(-3, 3, 201), [0, 3, 30])
    new = lab.new_rows(g=999, x=x.ravel(), w=w.ravel())
    agree = (fit.predict(new) > 0.5) == (fit.predict(new, effects="zero") > 0.5)
    assert agree.all() == symmetric


def test_simulate_draws_new_effects_that_rows_of_a_group_share(lab):
    case = lab.case("gaussian", "(1 | g/h)")
    draws = case.fit.simulate(4000, seed=0).to_numpy()[[0, 3, 1, 6]]
    outer, inner = (case.fit.cov_re[key].iloc[0, 0] for key in ("g", "g:h"))
    expected = [outer + inner + case.fit.scale, outer + inner, outer, 0]
    assert np.cov(draws)[0] == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize("bars", ["(1 | g)", "(x | g)", "(z | g)", "(1 | g/h)"])
def test_draws_follow_the_predictive_and_share_their_groups_effect(lab, bars):
    new = lab.new_rows(g=[2, 2, 7, 999, 999], h=[0, 0, 77, 0, 0], t=8.0)
    predictive = lab.case("poisson", bars).fit.predictive(new)
    draws = predictive.sample(10_000, seed=0)
    for q in (0.03, 0.5, 0.97):
        below = (draws <= predictive.ppf(q).to_numpy()).mean(axis=0)
        assert below == pytest.approx(q, abs=4 * np.sqrt(q * (1 - q) / 10_000))
    correlation = np.corrcoef(np.log1p(draws.T))
    assert min(correlation[0, 1], correlation[3, 4]) > 0.98
    assert abs(correlation[0, 2:]).max() < 0.04
