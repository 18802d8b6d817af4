import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import ngmm


def test_likelihood_ratio_test_matches_lme4(recorded):
    herds, response = ngmm.datasets.load("cbpp"), "cbind(incidence, size - incidence)"
    fits = [
        ngmm.glmm(f"{response} ~ {fixed} + (1 | herd)", herds, family="binomial", method="laplace")
        for fixed in ("1", "period")
    ]
    table, expected = ngmm.compare(*fits, names=["flat", "periods"]), recorded["periods"]
    np.testing.assert_allclose(
        table[["aic", "bic"]].T, [expected["aic"], expected["bic"]], atol=0.01
    )
    for name in ("lr", "df", "pvalue"):
        assert table.loc["periods", name] == pytest.approx(expected[name], rel=5e-3)
    assert np.isnan(table.loc["flat", "pvalue"])
    assert table["delta_aic"].tolist() == pytest.approx([expected["lr"] - 6, 0], abs=0.01)


@pytest.mark.parametrize(
    ("small", "large", "mixture"),
    [
        ("x", "x + (1 | g)", (0, 1)),
        ("x + (1 | g)", "x + (x | g)", (1, 2)),
        ("x + (x || g)", "x + (x | g)", (1, 1)),
        ("I(2 * x + 1) + (1 | g)", "bs(x, df=4) + (1 | g)", (3, 3)),
        ("offset(0.5 * x) + (1 | g)", "x + (1 | g)", (1, 1)),
        ("x + (1 | g)", "w + f + (1 | g)", None),
        ("x + (0 + w | g)", "x + (x | g)", None),
        ("x + (1 | f)", "x + w + (1 | g)", None),
    ],
)
def test_only_nested_models_are_tested_each_by_its_own_distribution(made_up, small, large, mixture):
    table = ngmm.compare(*(ngmm.glmm(f"y ~ {side}", made_up) for side in (large, small)))
    if mixture is None:
        assert "pvalue" not in table
        return
    ratio = 2 * (table["llf"].iloc[0] - table["llf"].iloc[1])
    expected = np.mean([stats.chi2.sf(ratio, df) if df else 0 for df in mixture])
    assert table["pvalue"].iloc[0] == pytest.approx(expected, rel=1e-6, abs=0)


def test_poisson_lies_on_the_boundary_of_the_negative_binomial(made_up):
    fits = [ngmm.glmm("events ~ x", made_up, family=f) for f in ("poisson", "negative_binomial")]
    row = ngmm.compare(*fits).iloc[1]
    assert row["pvalue"] == pytest.approx(stats.chi2.sf(row["lr"], 1) / 2, abs=0)


def test_linear_counterpart_is_the_written_out_model_and_is_not_tested(neural, made_up):
    written = ngmm.glmm("curved ~ f + x + w + (1 | g)", made_up)
    pd.testing.assert_series_equal(neural.linear().params, written.params)
    table = ngmm.compare(neural.linear(), neural, names=["GLMM", "neural"])
    assert "pvalue" not in table and table.loc["GLMM", "delta_aic"] > 100
    assert f"{neural.aic:.1f}" in repr(table) and "GLMM" in table.summary().as_latex()


def test_linear_counterpart_keeps_the_rows_whose_holes_the_network_learnt(made_up):
    data = made_up[:121].assign(x=made_up["x"].shift(10), f=made_up["f"].shift(-9)[:112])
    training = ngmm.Training(ensemble=1)
    fit = ngmm.glmm("y ~ nn(x, f) + (1 | g)", data, missing="learn", training=training)
    with pytest.warns(ngmm.DataWarning, match="filled in"):
        linear = fit.linear()
    filled = data.fillna({"x": data["x"].median(), "f": "none"})
    assert linear.llf == pytest.approx(ngmm.glmm("y ~ x + f + (1 | g)", filled).llf)
    assert linear.nobs == 121 and "filled in" in linear.summary().as_text()


def test_statsmodels_rows_equal_our_fits_of_the_same_models(made_up):
    data = made_up.assign(trials=made_up["events"] + 3, share=lambda d: d["events"] / d["trials"])
    families, log = sm.families, sm.families.links.Log()
    pairs = [
        (smf.ols("y ~ x", data).fit(), ngmm.glmm("y ~ x", data)),
        (
            smf.wls("y ~ x", data, weights=data["w"]).fit(),
            ngmm.glmm("y ~ x", data, var_weights="w"),
        ),
        (
            smf.mixedlm("y ~ x", data, groups="g").fit(reml=False),
            ngmm.glmm("y ~ x + (1 | g)", data),
        ),
        (
            smf.mixedlm("y ~ x", data, groups="g").fit(),
            ngmm.glmm("y ~ x + (1 | g)", data, reml=True),
        ),
    ]
    for formula, family, options in (
        ("events ~ x", families.Poisson(), {"exposure": data["w"]}),
        ("cost ~ x", families.Gamma(log), {}),
        ("share ~ x", families.Binomial(), {"var_weights": data["trials"]}),
    ):
        theirs = smf.glm(formula, data, family=family, **options).fit()
        pairs.append((theirs, ngmm.glmm(formula, data, family=family, **options)))
    for pair in pairs:
        table = ngmm.compare(*pair)
        np.testing.assert_allclose(table.iloc[0], table.iloc[1], atol=1e-3)
    assert ngmm.compare(pairs[0][0], pairs[2][1])["df"].iloc[1] == 1


def test_row_order_does_not_stop_a_comparison(made_up):
    small, shuffled = ngmm.glmm("y ~ x + (1 | g)", made_up), made_up.sample(frac=1, random_state=0)
    tables = [ngmm.compare(small, ngmm.glmm("y ~ x + f + (1 | g)", d)) for d in (made_up, shuffled)]
    np.testing.assert_allclose(*tables, rtol=1e-5)


def test_fits_that_cannot_be_compared_are_refused(made_up):
    def fit(formula, data=made_up, **options):
        return ngmm.glmm(formula + " + (1 | g)", data, **options)

    ones = made_up.index[made_up["hit"] == 1]
    first = ones[np.diff(ones).argmin()]  # Dropping it or the next row leaves the same responses.
    for one, other, reason in (
        (fit("y ~ x"), fit("y ~ x", made_up[1:]), "different rows"),
        (*(fit("hit ~ x", made_up.drop(i)) for i in (first, first + 1)), "different rows"),
        (fit("cost ~ x"), fit("log(cost) ~ x"), "different responses"),
        (
            *(fit(f"cbind(hit, {n}) ~ x", family="binomial") for n in ("g + 1", "g + 2")),
            "responses",
        ),
        (fit("y ~ x"), fit("y ~ x", reml=True), "only one was fitted by REML"),
        (fit("y ~ x", reml=True), fit("y ~ x + w", reml=True), "different fixed parts"),
        (fit("y ~ x", reml=True), fit("y ~ I(2 * x)", reml=True), "different fixed parts"),
    ):
        with pytest.raises(ValueError, match=reason):
            ngmm.compare(one, other)
    with pytest.raises(TypeError, match="not a DataFrame"):
        ngmm.compare(made_up)


def test_leaving_out_each_row_gives_the_press_residuals(made_up):
    data = made_up[:25]
    press = smf.ols("y ~ x", data).fit().get_influence().resid_press
    scores = ngmm.cross_validate("y ~ x", data, split="rows", folds=25)
    np.testing.assert_allclose(np.sort(scores["rmse"]), np.sort(np.abs(press)), atol=1e-6)


@pytest.mark.parametrize(
    ("response", "family", "loss"),
    [("events", sm.families.Poisson(), "deviance"), ("hit", sm.families.Binomial(), "log_loss")],
)
def test_held_out_groups_score_as_statsmodels_scores_them(made_up, response, family, loss):
    """The spline's knots are quantiles, so this holds only if each fold learns its own."""
    data, formula = made_up.assign(w=made_up["w"].clip(1.3, 2.7)), f"{response} ~ x + bs(w, df=4)"
    expected = []
    for level in "abc":
        held, rest = data[data["f"] == level], data[data["f"] != level]
        mean = smf.glm(formula, rest, family=family).fit().predict(held).to_numpy()
        y = held[response].to_numpy()
        logp = family.loglike_obs(y, mean).mean()
        expected.append([logp, family.deviance(y, mean) / len(y) if loss == "deviance" else -logp])
    scores = ngmm.cross_validate(formula, data, family=family, folds=3, group="f")
    np.testing.assert_allclose(scores.sort_values("logp")[["logp", loss]], sorted(expected), 1e-6)


def test_seen_groups_are_predicted_better_than_new_ones(made_up):
    rows, groups = (
        ngmm.cross_validate("y ~ x + w + f + (1 | g)", made_up, split=split)
        for split in ("rows", "groups")
    )
    assert rows["nobs"].sum() == groups["nobs"].sum() == len(made_up)
    # The noise has a standard deviation of 0.5, and with a new group's effect, 0.78.
    assert 0.47 < rows["rmse"].mean() < 0.58 < 0.65 < groups["rmse"].mean() < 0.9


def test_holding_out_groups_needs_groups(made_up):
    with pytest.raises(ValueError, match="group="):
        ngmm.cross_validate("y ~ x", made_up)
    with pytest.raises(ngmm.DataError, match="3 groups cannot fill 5 folds"):
        ngmm.cross_validate("y ~ x + (1 | f)", made_up)
