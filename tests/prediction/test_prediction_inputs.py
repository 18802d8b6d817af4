"""New data as users bring it, and the edges of the model."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import ngmm
from ngmm.errors import DataWarning


def summaries(fit, rows):
    predictive = fit.predictive(rows)
    found = predictive.mean(), predictive.var(), predictive.logp(rows.y), predictive.cdf(rows.y)
    return pd.concat([*found, predictive.interval(0.8)], axis=1)


@pytest.mark.parametrize("bars", ["(1 | g)", "(x | g)", "(z | g)", "(1 | g/h)", "(1|g) + (1|c)"])
def test_a_row_predicts_the_same_alone_as_in_a_batch(lab, bars):
    fit = lab.case("poisson", bars).fit
    new = lab.new_rows(g=[1, 1, 999, 8], h=[0, 77, 0, 2], t=[0, 3.0, 0, 0], y=[0, 30, 2, 90])
    alone = pd.concat([summaries(fit, new[k : k + 1]) for k in range(len(new))])
    pd.testing.assert_frame_equal(alone, summaries(fit, new), rtol=1e-9)


def test_missing_inputs_give_nan_and_a_missing_label_gives_the_prior(lab):
    fit = lab.case("poisson").fit
    new = lab.new_rows(g=[1, 1, np.nan, 999], x=[0.2, np.nan, 0.2, 0.2], y=1)
    new.index = ["b", "a", "a", "c"]
    found = summaries(fit, new)
    assert found.index.equals(new.index)
    assert found.isna().sum(axis=1).tolist() == [0, 6, 0, 0]
    assert found.iloc[2].equals(found.iloc[3]) and not found.iloc[0].equals(found.iloc[3])
    assert np.isnan(fit.predictive(new).sample(3, seed=0)).any(axis=0).tolist() == [0, 1, 0, 0]
    assert fit.predict(new.drop(columns="g"), effects="marginal").iloc[0] == found["mean"].iloc[3]
    assert summaries(fit, new[1:2]).isna().all(axis=None)
    assert summaries(fit, new[:0]).shape == (0, 6)


def test_a_group_is_found_whatever_the_type_of_its_label(lab):
    fit = lab.case("poisson").fit
    found = {fit.predict(lab.new_rows(g=[label])).item() for label in (7, 7.0, "7")}
    assert len(found) == 1 and fit.predict(lab.new_rows(g=[999])).item() not in found


def test_binomial_responses_may_be_labels_or_bools_but_not_proportions(lab):
    data = lab.simulate("logit", "")
    fit = ngmm.glmm("y ~ x + (1 | g)", data.assign(y=np.where(data.y > 2, "yes", "no")), "binomial")
    predictive, chance = fit.predictive(data[:2]), fit.predict(data[:2]).to_numpy()
    for y in (["yes", "no"], [True, False], [1, 0]):
        assert np.exp(predictive.logp(y)).to_numpy() == pytest.approx([chance[0], 1 - chance[1]])
    with pytest.raises(ngmm.DataError, match="successes, not proportions"):
        predictive.logp(0.5)


def test_variance_weights_and_exposures_come_from_the_new_rows(lab):
    data = lab.simulate("gaussian", "")
    fit = ngmm.glmm("y ~ x + (1 | g)", data, var_weights="n")
    expected = fit.cov_re["g"].iloc[0, 0] + fit.scale / np.array([1, 4])
    assert fit.predictive(lab.new_rows(g=999, n=[1, 4])).var().to_numpy() == pytest.approx(expected)
    data = lab.simulate("poisson", "")
    fit = ngmm.glmm("y ~ x + (1 | g)", data, family="poisson", exposure=data.n.to_numpy())
    low, high = fit.predict(lab.new_rows(g=[1, 1]), exposure=[1, 10])
    assert high == pytest.approx(10 * low)
    with pytest.raises(ngmm.DataError, match="exposure"):
        fit.predict(lab.new_rows(g=[1]))


def test_quantiles_invert_the_cdf_at_its_own_steps_and_ends(lab):
    predictive = lab.case("poisson").fit.predictive(lab.new_rows(g=np.repeat([3, 999], 8)))
    counts = np.tile(np.arange(8), 2)
    assert predictive.ppf(predictive.cdf(counts)).tolist() == counts.tolist()
    assert (predictive.ppf(0) == 0).all() and (predictive.ppf(1) == np.inf).all()
    assert (predictive.cdf(-1) == 0).all() and (predictive.logp(-1) == -np.inf).all()
    assert predictive.cdf(2.5).equals(predictive.cdf(2))


def test_a_model_without_random_effects_gives_its_familys_distribution(lab):
    fit = ngmm.glmm("y ~ x", lab.simulate("poisson", ""), family="poisson")
    predictive = fit.predictive({"x": [0.0, 2.0]})
    expected = stats.poisson(np.exp(fit.params["Intercept"] + fit.params["x"] * np.array([0, 2])))
    assert predictive.logp(3).to_numpy() == pytest.approx(expected.logpmf(3))
    assert predictive.ppf(0.9).tolist() == expected.ppf(0.9).tolist()
    assert predictive.var().to_numpy() == pytest.approx(expected.var())


def test_a_mean_that_does_not_exist_is_nan_with_a_warning():
    random, g = np.random.default_rng(0), np.arange(400) % 40
    data = pd.DataFrame({"g": g, "x": random.uniform(size=400)})
    data["y"] = random.gamma(20, 1 / 20 / (1 + data.x + 0.2 * random.normal(size=40)[g]))
    fit = ngmm.glmm("y ~ x + (1 | g)", data, family=ngmm.Gamma("inverse"))
    new = pd.DataFrame({"g": 999, "x": [1.0, -0.6]})
    with pytest.warns(DataWarning, match="mean is NaN for 1 of 2 rows"):
        found = fit.predict(new)
    eta = stats.norm(fit.params.sum(), np.sqrt(fit.cov_re["g"].iloc[0, 0]))
    assert found[0] == pytest.approx(integrate.quad(lambda x: eta.pdf(x) / x, 0.3, 4)[0], rel=1e-6)
    assert np.isnan(found[1])
    assert np.isfinite(fit.predictive(new).ppf(0.5)).all() and fit.fittedvalues.notna().all()


def test_mean_slopes_match_the_lognormal_formula(lab):
    fit = lab.case("poisson", "(x | g)").fit
    mean = fit._fit.forecaster.mean(fit._fit.design, "marginal")
    by_fixed, (by_loadings,) = fit._fit.forecaster.mean_slopes(fit._fit.design, "marginal")
    expected = mean.numpy() * fit.random_sd().to_numpy()
    assert by_fixed["main"].numpy() == pytest.approx(mean.numpy(), rel=1e-5)
    assert by_loadings.norm(dim=1).numpy() == pytest.approx(expected, rel=1e-4)


def test_prediction_ignores_and_keeps_global_state(lab):
    case = lab.case("probit", "(w | g)")
    fresh, before = (
        ngmm.glmm("cbind(y, n - y) ~ x + (w | g)", case.data, ngmm.Binomial("probit")),
        torch.get_rng_state(),
    )
    with torch.inference_mode():
        found, draws = summaries(fresh, case.data[:3]), fresh.predictive().sample(2, seed=1)
    pd.testing.assert_frame_equal(found, summaries(case.fit, case.data[:3]), rtol=1e-6)
    assert np.array_equal(draws, fresh.predictive().sample(2, seed=1))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.interval(95), "between 0 and 1"),
        (lambda p: p.ppf(90), "from 0 to 1"),
        (lambda p: p.logp([1, 2, 3]), "there are 2 rows"),
        (lambda p: p.logp(pd.Series([1, 2], index=[1, 0])), "index differs"),
        (lambda p: p.sample(0), "at least 1"),
        (lambda p: p.sample(2, seed="a"), "seed must be"),
    ],
)
def test_bad_arguments_are_explained(lab, call, message):
    with pytest.raises(ValueError, match=message):
        call(lab.case("poisson").fit.predictive(lab.new_rows(g=[1, 2])))


def test_a_missing_group_column_points_to_the_other_kinds_of_effects(lab):
    with pytest.raises(ngmm.DataError, match="no column 'g'.*effects='marginal'"):
        lab.case("poisson").fit.predict(lab.new_rows(g=[1]).drop(columns="g"))
