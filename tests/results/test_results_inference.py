import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch

import ngmm


@pytest.fixture(scope="module")
def logistic(made_up):
    """The same model by us and by statsmodels."""
    formula = "hit ~ x + w + f"
    return ngmm.glmm(formula, made_up, family="binomial"), smf.logit(formula, made_up).fit(disp=0)


def test_t_and_wald_tests_match_statsmodels(logistic):
    ours, theirs = logistic
    constraints = "f[T.b] = f[T.c], 2 * x + w = 0.5"
    tables = (fit.t_test(constraints).summary_frame() for fit in logistic)
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)
    found, expected = ours.wald_test(constraints), theirs.wald_test(constraints, scalar=True)
    assert (found.statistic, found.pvalue) == pytest.approx(
        (expected.statistic, expected.pvalue), 1e-5
    )


def test_reml_tests_and_bands_match_lmertest(unbalanced, recorded):
    square = unbalanced.params.index[2]
    single = unbalanced.t_test(f"Days + 9 * {square} = 8")
    found = [single.tvalue[0], single.df_denom[0], single.pvalue]
    np.testing.assert_allclose(found, list(recorded["single"].values()), rtol=1e-3)
    joint = unbalanced.wald_test(f"Days, {square}")
    found = [joint.fvalue, joint.df_denom, joint.pvalue]
    np.testing.assert_allclose(found, list(recorded["joint"].values()), rtol=5e-3)
    band = unbalanced.effect("Days", at=5).iloc[0]
    assert band[["estimate", "lower", "upper"]].to_dict() == pytest.approx(
        recorded["day_five"], 1e-5
    )


def test_a_repeated_constraint_counts_once_and_a_contradiction_is_refused(slopes):
    twice = slopes.wald_test("Days = 8, 2 * Days = 16")
    assert twice.pvalue == pytest.approx(slopes.t_test("Days = 8").pvalue)
    with pytest.raises(ValueError, match="contradict"):
        slopes.wald_test("Days = 8, Days = 9")
    with pytest.raises(ValueError, match="Intercept, Days"):
        slopes.t_test("days = 8")


def test_effect_is_a_contrast_of_a_linear_models_coefficients(made_up):
    fit = ngmm.glmm("events ~ x * w + (1 | g)", made_up, family="poisson", exposure="w")
    found, w = fit.effect("x", at=[-1, 2]), made_up["w"].mean()
    contrasts = np.array([[1, x, w, x * w] for x in (-1, 2)])
    offset = np.log(made_up["w"]).mean()
    np.testing.assert_allclose(found["estimate"], contrasts @ fit.params + offset)
    variances = np.diag(contrasts @ fit.cov_params() @ contrasts.T)
    np.testing.assert_allclose(found["se"], np.sqrt(variances))
    assert list(found) == ["x", "estimate", "se", "lower", "upper"]


def test_effect_of_a_pair_averages_predictions(neural, made_up):
    found = neural.effect(["x", "f"], at={"x": [-1, 0.5]})
    for x, f, estimate in found[["x", "f", "estimate"]].to_numpy():
        moved = made_up.assign(x=x, f=f)
        assert estimate == pytest.approx(neural.predict(moved, "linear", "zero").mean())
    assert len(found) == 6


def test_network_band_covers_the_true_curve_and_widens_beyond_the_data(neural, made_up):
    found = neural.effect("x")
    truth = np.sin(1.5 * found["x"]) * made_up["w"].mean() + 0.4 * (made_up["f"] == "b").mean()
    assert truth.between(found["lower"], found["upper"]).mean() > 0.9
    assert found["se"].max() < 0.25 < neural.effect("x", at=[4])["se"].item()


def test_marginal_effects_match_statsmodels(logistic):
    ours, theirs = logistic
    expected = theirs.get_margeff().summary_frame().loc[["x", "w"]]
    found = ours.marginal_effects().loc[["x", "w"], ["estimate", "se"]]
    np.testing.assert_allclose(found, expected.iloc[:, :2], rtol=1e-4)


def test_marginal_effects_of_a_poisson_model_match_the_lognormal_mean(made_up):
    fit = ngmm.glmm("events ~ x + f + (1 | g)", made_up, family="poisson")
    boost, found = np.exp(fit.cov_re["g"].iat[0, 0] / 2), fit.marginal_effects()

    def mean(**moved):
        return fit.predict(made_up.assign(**moved), effects="zero").mean()

    assert found.loc["x", "estimate"] == pytest.approx(fit.params["x"] * mean() * boost, rel=1e-5)
    contrast = found.set_index("contrast").loc["c - a", "estimate"]
    assert contrast == pytest.approx((mean(f="c") - mean(f="a")) * boost, rel=1e-5)
    typical = fit.marginal_effects("zero").loc["x", "estimate"]
    assert typical == pytest.approx(fit.params["x"] * mean(), rel=1e-5)


def test_marginal_standard_error_includes_the_variances_uncertainty(made_up):
    """Against the delta method on the closed form, b mean(exp(a + b x + sd^2 / 2))."""
    fit = ngmm.glmm("events ~ x + (1 | g)", made_up, family="poisson")
    model, solution = fit._fit.model, fit._solution
    rows = model.prepare(fit._fit.design)

    def slope(params):
        predictor = model.predictor(params, rows)
        b = predictor.fixed.diff()[0] / made_up["x"].diff().iloc[1]
        return b * (predictor.fixed + predictor.loadings[0][:, 0] ** 2 / 2).exp().mean()

    params = solution.params.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(slope(params), params)
    expected = float(gradient @ solution.covariance @ gradient) ** 0.5
    assert fit.marginal_effects().loc["x", "se"] == pytest.approx(expected, rel=1e-4)


def test_slopes_hold_at_the_edge_of_a_transform_and_steps_become_contrasts(made_up):
    data = made_up.assign(size=np.exp(4 * made_up["x"]), rooms=made_up["g"] % 5)
    fit = ngmm.glmm("y ~ log(size) + I(rooms > 2)", data)
    found = fit.marginal_effects()
    expected = [
        fit.params["log(size)"] * (1 / data["size"]).mean(),
        fit.params.filter(like="rooms").item(),
    ]
    np.testing.assert_allclose(found.loc[["size", "rooms"], "estimate"], expected, rtol=1e-4)


def test_marginal_effect_of_a_flag_is_its_coefficient_in_a_linear_model(made_up):
    fit = ngmm.glmm("y ~ flag + (x || g)", made_up.assign(flag=made_up["f"] == "b"), reml=True)
    (row,) = fit.marginal_effects().itertuples()
    assert (row.Index, row.contrast) == ("flag", "True - False")
    assert (row.estimate, row.pvalue) == pytest.approx((fit.params.iloc[1], fit.pvalues.iloc[1]))


def test_icc_and_r2_follow_their_definitions(sleep, slopes, made_up):
    z = np.column_stack([np.ones(len(sleep)), sleep["Days"]])
    between = np.trace(z @ slopes.cov_re["Subject"].to_numpy() @ z.T) / len(z)
    fixed = np.var(z @ slopes.params)
    assert slopes.icc() == pytest.approx(between / (between + slopes.scale))
    total = fixed + between + slopes.scale
    np.testing.assert_allclose(slopes.r2(), [fixed / total, (fixed + between) / total])
    binary = ngmm.glmm("hit ~ x + (1 | g)", made_up, family="binomial")
    variance = binary.cov_re["g"].iat[0, 0]
    assert binary.icc() == pytest.approx(variance / (variance + np.pi**2 / 3))


def test_r2_without_groups_is_that_of_least_squares(made_up):
    expected = smf.ols("y ~ x + f", made_up).fit().rsquared
    np.testing.assert_allclose(ngmm.glmm("y ~ x + f", made_up).r2(), expected, rtol=1e-6)


def test_frequency_weights_act_as_repeated_rows(made_up):
    data = made_up.assign(n=1 + made_up["g"] % 3 + (made_up["x"] > 0))
    formula, family = "events ~ x * f + (1 | g)", sm.families.Poisson()
    weighted = ngmm.glmm(formula, data, family=family, freq_weights="n")
    repeated = ngmm.glmm(formula, data.loc[data.index.repeat(data["n"])], family=family)
    for ask in (lambda fit: fit.effect("f"), lambda fit: fit.marginal_effects()):
        pd.testing.assert_frame_equal(ask(weighted), ask(repeated), rtol=1e-4)
    np.testing.assert_allclose(weighted.r2(), repeated.r2(), rtol=1e-5)
    np.testing.assert_allclose(weighted.bootstrap(2), repeated.bootstrap(2), atol=1e-4)


def test_bootstrap_spread_matches_the_exact_standard_errors(sleep):
    fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
    draws = fit.bootstrap(150, seed=1)
    assert list(draws) == ["Intercept", "Days", "sd(Intercept | Subject)", "scale"]
    np.testing.assert_allclose(draws[fit.params.index].std(), fit.bse, rtol=0.2)
    assert draws["scale"].std() == pytest.approx(fit.scale * np.sqrt(2 / 161), rel=0.2)
    pd.testing.assert_frame_equal(fit.bootstrap(3, seed=2), fit.bootstrap(3, seed=2))


def test_bootstrap_can_leave_a_zero_variance():
    fit = ngmm.glmm("Yield ~ 1 + (1 | Batch)", ngmm.datasets.load("dyestuff2"))
    # The estimate is positive when an F(5, 24) ratio exceeds 6/5: a third of the time.
    assert 0.2 < (fit.bootstrap(80)["sd(Intercept | Batch)"] > 0.01).mean() < 0.5


def test_failed_refits_are_counted_and_left_as_nan():
    data = pd.DataFrame({"x": np.arange(8.0), "y": [0, 0, 0, 1, 0, 1, 1, 1]})
    with pytest.warns(ngmm.ConvergenceWarning, match="of the 12 bootstrap fits failed") as caught:
        draws = ngmm.glmm("y ~ x", data, family="binomial").bootstrap(12)
    assert int(str(caught[0].message).split()[0]) == draws["x"].isna().sum() < 12
    assert draws["x"].max() < 5  # Separated samples would give huge slopes.


def test_bad_arguments_name_the_choices(slopes):
    with pytest.raises(ValueError, match="Choose from: 'Days'"):
        slopes.effect("days")
    with pytest.raises(ValueError, match="level=0.95"):
        slopes.effect("Days", level=95)
    with pytest.raises(ValueError, match="'Subject'"):
        slopes.icc("subject")
    with pytest.raises(ValueError, match="whole number"):
        slopes.bootstrap(0)
