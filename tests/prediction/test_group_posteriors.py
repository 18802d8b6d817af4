"""Each group's posterior, with and without the training rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import ngmm
from ngmm.errors import DataWarning
from ngmm.prediction import Forecaster, condition, merge

STRUCTURES = ["(1 | g)", "(x | g)", "(z | g)", "(1 | g/h)"]


def forecaster(fit, posteriors):
    return Forecaster(fit._solution, fit._encoder, posteriors, fit._fit.estimability)


@pytest.mark.parametrize("bars", STRUCTURES[:3])
def test_the_intercepts_posterior_matches_a_fine_grid(lab, bars):
    case = lab.case("poisson", bars)
    label = case.data.groupby("g").y.sum().idxmin()
    row = next(lab.new_rows(g=[label], x=0.0, z=0.0).itertuples())
    _, log_weights, u = case.reference(row, 1201, reach=8)
    weights, posterior = np.exp(log_weights), case.fit.posterior("g")
    mean, below = weights @ u, integrate.cumulative_simpson(weights, initial=0)
    assert posterior.mean("Intercept")[label] == pytest.approx(mean, abs=1e-4)
    assert posterior.sd("Intercept")[label] ** 2 == pytest.approx(weights @ (u - mean) ** 2, 1e-3)
    ends = posterior.interval(0.9, "Intercept").loc[label]
    assert np.interp(ends, u, below) == pytest.approx([0.05, 0.95], abs=1e-4)
    assert posterior.density(label, u, "Intercept") == pytest.approx(
        weights / (u[1] - u[0]), abs=1e-5
    )
    assert not posterior.approximate


@pytest.mark.parametrize(
    ("bars", "group"),
    [("(1 | g)", "g"), ("(x | g)", "g"), ("(1 | g/h)", "g"), ("(1 | g/h)", "g:h")],
)
def test_draws_moments_and_intervals_agree_with_each_other(lab, bars, group):
    fit = lab.case("logit", bars).fit
    posterior = fit.posterior(group)
    draws, interval = posterior.sample(1000, seed=0), posterior.interval(0.9)
    assert draws.shape[1:] == posterior.mean().shape == interval["lower"].shape
    assert pd.DataFrame(posterior.mean()).equals(fit.random_effects[group])
    scores = (draws - posterior.mean().to_numpy()) / posterior.sd().to_numpy()
    assert abs(scores.mean(axis=0)).max() < 0.14
    assert scores.std() == pytest.approx(1, abs=0.015)
    assert (draws < interval["lower"].to_numpy()).mean() == pytest.approx(0.05, abs=0.004)
    assert (draws > interval["upper"].to_numpy()).mean() == pytest.approx(0.05, abs=0.004)


def test_a_laplace_posterior_is_gaussian_and_says_so(lab):
    posterior = lab.case("poisson", method="laplace").fit.posterior("g")
    assert posterior.approximate and "Gaussian" in repr(posterior)
    expected = stats.norm(posterior.mean()[3], posterior.sd()[3])
    assert posterior.interval(0.8).loc[3].to_numpy() == pytest.approx(expected.interval(0.8))
    assert posterior.density(3, [0.0, 1.0]) == pytest.approx(expected.pdf([0.0, 1.0]))


def test_a_network_terms_effect_is_the_groups_average_random_part(lab):
    data = lab.simulate("gaussian", "(w | g)")
    fit = ngmm.glmm("y ~ x + (nn(w) | g)", data)
    random = fit.predict(which="linear") - fit.predict(which="linear", effects="zero")
    assert fit.random_effects["g"]["nn(w)"].to_numpy() == pytest.approx(
        random.groupby(data.g).mean()
    )


@pytest.mark.parametrize("bars", [*STRUCTURES, "(x | g) + (1 | c)"])
def test_posteriors_without_rows_predict_the_same(lab, bars):
    fit = lab.case("logit", bars).fit
    bare = forecaster(fit, pickle.loads(pickle.dumps(fit._fit.rows.posteriors.without_rows())))
    new = lab.new_rows(g=[1, 2, 999, 4], h=[0, 77, 0, 1], n=2)
    full, found = fit.predictive(new), bare.predictive(new, "posterior")
    assert found.mean().to_numpy() == pytest.approx(full.mean(), abs=1e-5)
    assert found.logp(1).to_numpy() == pytest.approx(full.logp(1), abs=1e-4)
    for group in fit.cov_re:
        expected = fit.posterior(group).interval(0.9).to_numpy()
        assert bare.posterior(group).interval(0.9).to_numpy() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("bars", STRUCTURES[:2])
def test_without_rows_an_outlandish_count_is_said_to_be_approximate(lab, bars):
    fit = lab.case("poisson", bars).fit
    predictive = forecaster(fit, fit._fit.rows.posteriors.without_rows()).predictive(
        lab.new_rows(g=[1]), "posterior"
    )
    with pytest.warns(DataWarning, match="approximate for 1 row"):
        predictive.logp(900)


@pytest.mark.parametrize(
    ("kind", "bars"), [("gaussian", "(x | g)"), *(("logit", b) for b in STRUCTURES[:3])]
)
def test_merged_partitions_predict_as_the_whole_does(lab, kind, bars):
    case = lab.case(kind, bars)
    fit, design = case.fit, case.fit._fit.design
    parts = [design.take(np.flatnonzero(design.codes["g"] % 3 == k)) for k in (2, 0, 1)]
    merged = forecaster(
        fit, merge([condition(fit._solution, "auto", p).without_rows() for p in parts])
    )
    found = merged.predict(case.data, "mean", "posterior")
    assert found.to_numpy() == pytest.approx(fit.predict(), abs=1e-5)
    expected = fit.posterior("g").interval(0.9).to_numpy()
    assert merged.posterior("g").interval(0.9).to_numpy() == pytest.approx(expected, abs=1e-4)


def test_an_unknown_group_or_effect_is_named(lab):
    fit = lab.case("poisson").fit
    with pytest.raises(ValueError, match="'g', not 'school'"):
        fit.posterior("school")
    with pytest.raises(ngmm.DataError, match="no group 999"):
        fit.posterior("g").density(999, [0.0])
    with pytest.raises(ValueError, match="'Intercept', not 'x'"):
        fit.posterior("g").mean("x")
