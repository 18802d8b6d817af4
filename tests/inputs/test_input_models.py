"""Responses, weights and models at the edge of what can be estimated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ngmm


@pytest.mark.parametrize(
    ("family", "good", "bad"),
    [("poisson", 1, -1), ("negative_binomial", 1, 2.5), ("binomial", 1, 2), ("gamma", 1, 0)],
)
def test_a_response_outside_the_family_names_the_value(clean, family, good, bad):
    data = clean.assign(y=np.where(clean.index == 4, bad, good))
    with pytest.raises(ngmm.DataError, match=f"'y' is {bad} in row 4"):
        ngmm.glmm("y ~ x + (1 | g)", data, family)


def test_two_labels_are_a_binomial_response_and_three_are_not(clean, same_fit):
    expected = ngmm.glmm("flag ~ x", clean, "binomial")
    labels = np.where(clean.flag, "alive", "dead")
    fit = ngmm.glmm("y ~ x", clean.assign(y=pd.Categorical(labels, ["dead", "alive"])), "binomial")
    same_fit(fit, expected)
    assert "success is y = 'alive'" in str(fit.summary())
    flipped = ngmm.glmm("y ~ x", clean.assign(y=labels), "binomial")
    np.testing.assert_allclose(flipped.params, -expected.params, atol=1e-8)
    with pytest.raises(ngmm.DataError, match="Pass family='binomial'"):
        ngmm.glmm("y ~ x", clean.assign(y=labels))
    with pytest.raises(ngmm.DataError, match="3 labels, 'p', 'q', 'r'"):
        ngmm.glmm("a ~ x", clean, "binomial")


def test_proportions_need_their_trials_and_then_equal_cbind(clean, same_fit):
    fit = ngmm.glmm("k/n ~ x + (1 | g)", clean, "binomial", var_weights="n")
    same_fit(fit, ngmm.glmm("cbind(k, n - k) ~ x + (1 | g)", clean, "binomial"))
    with pytest.raises(ngmm.DataError, match="needs its number of trials"):
        ngmm.glmm("k/n ~ x + (1 | g)", clean, "binomial")


@pytest.mark.parametrize("argument", ["freq_weights", "var_weights"])
def test_a_weight_of_zero_leaves_the_row_out(clean, same_fit, argument):
    fit = ngmm.glmm("y ~ scale(x) + (1 | g)", clean, **{argument: (clean.index >= 8) * 1.0})
    same_fit(fit, ngmm.glmm("y ~ scale(x) + (1 | g)", clean[8:]))
    assert fit.n_groups["g"] == 11


@pytest.mark.parametrize("argument", ["freq_weights", "var_weights", "offset", "exposure"])
def test_a_side_series_must_share_the_datas_index(clean, argument):
    with pytest.raises(ngmm.DataError, match=f"{argument}= is a series whose index differs"):
        ngmm.glmm("count ~ x", clean, "poisson", **{argument: clean.n[::-1]})


def test_the_later_collinear_column_is_dropped_and_named(clean, same_fit):
    data = clean.assign(both=clean.x + 2 * clean.z)
    with pytest.warns(UserWarning, match="both"):
        fit = ngmm.glmm("y ~ x + z + both + (1 | g)", data)
    expected = ngmm.glmm("y ~ x + z + (1 | g)", data)
    same_fit(fit, expected)
    np.testing.assert_allclose(fit.predict(data), expected.predict(data))


def test_an_empty_cell_is_dropped_and_the_others_predict_their_means(clean):
    data = clean[~((clean.a == "r") & clean.flag)]
    with pytest.warns(UserWarning, match=r"a\[T.r\]:flag"):
        fit = ngmm.glmm("y ~ a * flag", data)
    np.testing.assert_allclose(fit.predict(data), data.groupby(["a", "flag"]).y.transform("mean"))


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e9, 0), (1, 2024)])
def test_a_covariates_units_only_rescale_its_slope(clean, scale, shift):
    formula = "count ~ x + I(x^2) + (1 | g)"
    fit = ngmm.glmm(formula, clean.assign(x=clean.x * scale + shift), "poisson")
    expected = ngmm.glmm(formula, clean, "poisson")
    assert fit.converged and fit.llf == pytest.approx(expected.llf, abs=1e-6)
    assert fit.params.iloc[2] * scale**2 == pytest.approx(expected.params.iloc[2], rel=1e-5)
    assert fit.bse.iloc[2] * scale**2 == pytest.approx(expected.bse.iloc[2], rel=1e-5)


def test_a_variance_at_zero_or_a_perfect_correlation_is_a_converged_singular_fit(clean):
    noise = np.tile([1.0, -1, -1, 1, 0, 0], 12)
    data = clean.assign(t=np.tile([0, 1, 2, 3, 4, 5], 12))
    flat = ngmm.glmm("y ~ (1 | g)", data.assign(y=noise))
    fanned = ngmm.glmm("y ~ t + (t | g)", data.assign(y=noise + data.g * (1 + data.t)))
    for fit in (flat, fanned):
        assert fit.converged and "singular fit" in str(fit.summary()).lower()


@pytest.mark.parametrize(
    "formula", ["x > 2 ~ x + (1 | g)", "flag & a != 'r' ~ a", "x > 2 ~ x", "x > 2 ~ nn(x)"]
)
def test_separation_is_named(clean, formula):
    with pytest.warns(ngmm.ConvergenceWarning, match="(?i)separat"):
        fit = ngmm.glmm(formula, clean, "binomial")
    assert "separat" in str(fit.summary()).lower()


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_constant_response_is_an_error(clean, family):
    with pytest.raises(ngmm.DataError, match="'y' is constant"):
        ngmm.glmm("y ~ x + (1 | g)", clean.assign(y=0), family)


def test_single_rows_a_huge_group_and_huge_counts_are_integrated_exactly():
    random = np.random.default_rng(0)
    g = np.concatenate([np.zeros(100_000, int), np.arange(1, 12)])
    y = random.poisson(np.exp(14 + random.normal(size=12))[g])
    fit = ngmm.glmm("y ~ (1 | g)", {"y": y, "g": g}, "poisson")
    # Counts this large fix each group's mean, so Laplace's formula is exact to about 1e-7.
    total, size = np.bincount(g, y), np.bincount(g)
    logs = np.log(total / size)
    prior = stats.norm.logpdf(logs, logs.mean(), logs.std())
    llf = stats.poisson.logpmf(y, (total / size)[g]).sum()
    llf += (prior + 0.5 * np.log(2 * np.pi / total)).sum()
    assert fit.converged and fit.llf == pytest.approx(llf, abs=2e-3)
    assert fit.cov_re["g"].iloc[0, 0] == pytest.approx(logs.var(), rel=1e-4)


def test_a_variance_that_cannot_be_estimated_is_an_error(clean):
    with pytest.raises(ngmm.DataError, match="'g' has one level"):
        ngmm.glmm("y ~ x + (1 | g)", clean.assign(g="all"))
    with pytest.raises(ngmm.DataError, match="'g'.*residual"):
        ngmm.glmm("y ~ x + (1 | g)", clean.assign(g=clean.index))


def test_fits_that_cannot_be_compared_are_refused(clean):
    fit = ngmm.glmm("y ~ x + (1 | g)", clean[1:])
    with pytest.raises(ValueError, match="rows"):
        ngmm.compare(fit, ngmm.glmm("y ~ x + (1 | g)", clean[:-1]))
    with pytest.raises(ValueError, match="response"):
        ngmm.compare(fit, ngmm.glmm("z ~ x + (1 | g)", clean[1:]))
    restricted = [ngmm.glmm(f"y ~ {x} + (1 | g)", clean, reml=True) for x in ("x", "x + a")]
    with pytest.raises(ValueError, match="REML"):
        ngmm.compare(*restricted)


def test_labels_stay_text_in_every_form_of_output(clean):
    label = r"<b>$\bad{_1}$ | *5%* &"
    fit = ngmm.glmm("y ~ a + (1 | g)", clean.assign(a=clean.a.replace("r", "z" + label)))
    summary = fit.summary()
    assert label in summary.as_text()
    assert "<b>$" not in summary.as_html() and "&lt;b&gt;" in summary.as_html()
    assert r"\bad" not in summary.as_latex() and r"5\%" in summary.as_latex()
    assert "$ | *" not in summary.as_markdown() and r"\|" in summary.as_markdown()
    # matplotlib would read the label as mathematics, and fail on it.
    fit.plot_effects().draw_without_rendering()
    grouped = ngmm.glmm("y ~ (1 | g)", clean.assign(g=clean.g.astype(str) + label))
    grouped.plot_random_effects().draw_without_rendering()
