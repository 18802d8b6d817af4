"""Response scales, slopes, custom contrasts, `tidy` and `glance`."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ngmm
from tests.tables.designs import frame

DATA = frame(0).assign(share=lambda d: d.y / 10)


def words(table):
    return " ".join(str(table).split())


@pytest.mark.parametrize(
    ("response", "inverse", "is_ratio"),
    [
        ("log(y)", np.exp, True),
        ("np.log10(y)", lambda x: 10**x, True),
        ("log(y, 3)", lambda x: 3**x, True),
        ("scale(log(y))", lambda x: np.exp(x * np.log(DATA.y).std() + np.log(DATA.y).mean()), True),
        ("log(y + 1)", np.expm1, False),
        ("log1p(y)", np.expm1, False),
        ("I(2 * sqrt(y))", lambda x: x**2 / 4, False),
        ("I(1/y)", lambda x: 1 / x, False),
        ("I(y^2)", np.sqrt, False),
        ("log(share/(1 - share))", special.expit, False),
        ("arcsin(sqrt(share))", lambda x: np.sin(x) ** 2, False),
        ("I(y - x)", lambda x: x, False),
    ],
)
def test_a_transformed_response_is_undone(response, inverse, is_ratio):
    fit = ngmm.glmm(f"{response} ~ a + z", DATA)
    link, back = fit.means("a"), fit.means("a", scale="response")
    np.testing.assert_allclose(back["estimate"], wanted := inverse(link["estimate"].to_numpy()))
    ends = ["lower", "upper"]
    np.testing.assert_allclose(back[ends], np.sort(inverse(link[ends].to_numpy()), axis=1))
    slope = (inverse(link["estimate"] + 1e-6) - inverse(link["estimate"] - 1e-6)) / 2e-6
    np.testing.assert_allclose(back["se"], abs(slope) * link["se"], 1e-5)
    first = fit.contrasts("a", scale="response")["estimate"].iloc[0]
    assert first == pytest.approx(wanted[0] / wanted[1] if is_ratio else wanted[0] - wanted[1])


@pytest.mark.parametrize("response", ["abs(x)", "I(x^2)", "I(y + log(y))", "log(pmax(y, 3))"])
def test_a_transform_with_no_known_inverse_is_refused(response):
    with pytest.raises(ValueError, match="cannot undo"):
        ngmm.glmm(f"{response} ~ a", DATA).means("a", scale="response")


@pytest.mark.filterwarnings("ignore::ngmm.DataWarning")
def test_means_say_their_exposure_and_take_another():
    fit = ngmm.glmm("count ~ a", DATA, "poisson", exposure=DATA.z.to_numpy())
    assert f"exposure = {DATA.z.mean():.4g}, its mean" in words(fit.means("a"))
    sums = DATA.groupby("a")[["count", "z"]].sum()
    rates = fit.means("a", at={"exposure": 1}, scale="response")
    np.testing.assert_allclose(rates["estimate"], sums["count"] / sums["z"], 1e-5)


@pytest.mark.parametrize("cov_type", ["model", "kenward-roger", "cluster"])
def test_slopes_and_custom_contrasts_are_t_tests_of_the_coefficients(cov_type):
    fit = ngmm.glmm("y ~ a * x + log(z) + (1 | g)", DATA, reml=True, cov_type=cov_type)
    late = fit.contrasts("a", method={"late": {"q": 0.5, "r": 0.5, "p": -1}}, at={"x": 0})
    for row, constraint in [
        (fit.trends("x", by="a").loc["q"], "x + a[T.q]:x"),
        (fit.trends("z", at=[2]).iloc[0], "0.5 * log(z)"),
        (late.loc["late"], "0.5 * a[T.q] + 0.5 * a[T.r]"),
    ]:
        test = fit.t_test(constraint)
        wanted = np.concatenate([test.effect, test.sd, test.df_denom])
        np.testing.assert_allclose(row[["estimate", "se", "df"]], wanted, 1e-5)


def test_slopes_and_custom_contrasts_are_emmeans(restricted, recorded):
    contrasts = {"rest - a": {"a": -1, "b": 0.5, "c": 0.5}, "b - c": [0, 1, -1]}
    for found, wanted in [
        (restricted.trends("Days", by="arm"), recorded["trends"]),
        (restricted.contrasts("arm", method=contrasts), recorded["custom"]),
    ]:
        np.testing.assert_allclose(found[list(wanted)], pd.DataFrame(wanted), 2e-3)


def test_nested_terms_are_lmertests_and_the_note_has_emmeans_test(trial, recorded):
    tests = ngmm.glmm("Reaction ~ arm/shift + arm/Days + (1 | Subject)", trial, reml=True).anova()
    wanted = recorded["nested"]
    np.testing.assert_allclose(tests[["statistic", "df", "den_df"]], pd.DataFrame(wanted), 2e-3)
    assert f"F = {recorded['averaged']:.2f}" in words(tests)


def test_a_slope_along_dates_is_by_the_day():
    data = DATA.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA.x * 100, "D"))
    slopes = (ngmm.glmm(f"y ~ {x}", data) for x in ("as.numeric(day)", "x"))
    by_day, by_x = (fit.trends(x).iloc[0, :2] for fit, x in zip(slopes, ("day", "x"), strict=True))
    np.testing.assert_allclose(100 * by_day, by_x, 1e-5)


def test_tidy_and_glance_are_glmmtmbs(trial, recorded):
    fit = ngmm.glmm("Reaction ~ Days + (Days | Subject)", trial)
    found = fit.tidy().set_index("term")
    wanted = pd.DataFrame(recorded["wald_intervals"]["ends"], recorded["wald_intervals"]["terms"])
    np.testing.assert_allclose(found.loc[wanted.index, ["lower", "upper"]], wanted, 5e-3)
    assert found["effect"].tolist() == ["fixed"] * 2 + ["random"] * 4
    assert fit.glance().iloc[0].to_dict() == {
        "nobs": len(trial),
        "llf": fit.llf,
        "edf": 6,
        "aic": pytest.approx(recorded["wald_intervals"]["aic"]),
        "bic": fit.bic,
        "converged": True,
        "method": "closed-form",
    }


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.trends("arm"), r"Use contrasts\('arm'\)"),
        (lambda fit: fit.contrasts("arm", method={"x": {"d": 1}}), "'d', which is not among"),
        (lambda fit: fit.contrasts("arm", method={"x": [1, -1]}), "a weight for each of"),
        (lambda fit: fit.contrasts("arm", method={"x": [0, 0, 0]}), "not all 0"),
        (lambda fit: fit.contrasts("arm", method="consecutive"), "'pairwise' or 'control'"),
    ],
)
def test_bad_requests_name_the_remedy(restricted, call, message):
    with pytest.raises(ValueError, match=message):
        call(restricted)


def test_a_report_prints_after_any_edit(restricted):
    table = restricted.means("arm")
    table["estimate"], table["se"], table["list"] = "big", ["1", 2.0, None], [[1, 2]] * 3
    assert "big" in str(table) and "[1, 2]" in str(table)


@pytest.mark.parametrize(("bend", "is_straight"), [(0, True), (1, False)])
def test_the_summary_says_where_a_network_found_no_curve(bend, is_straight, tmp_path):
    data = DATA.assign(y=DATA.y + DATA.z + bend * np.sin(3 * DATA.z))
    ngmm.glmm("y ~ nn(z) + (1 | g)", data).save(tmp_path / "fit", data=False)
    assert ("nn(z) found no curve" in words(ngmm.load(tmp_path / "fit").summary())) == is_straight
