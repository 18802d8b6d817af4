"""Tests, means, contrasts and intervals, against lmerTest, emmeans, clubSandwich and car."""

import numpy as np
import pandas as pd
import pytest

import ngmm


def agree(found, wanted, rtol=2e-3):
    for name in wanted.keys() & set(found):
        np.testing.assert_allclose(found[name], wanted[name], rtol, 1e-6, err_msg=name)
    assert len(wanted.keys() & set(found)) >= 3


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_f_tests_are_lmertests(restricted, recorded, kind):
    agree(restricted.anova(kind), recorded["anova"][kind - 1], 2e-2 if kind < 3 else 2e-3)


def test_type_three_does_not_depend_on_the_coding(restricted):
    recoded = restricted.update(
        ". ~ C(arm, Sum) * relevel(shift, ref='night') + C(arm, Sum) * Days + (Days | Subject)"
    )
    np.testing.assert_allclose(recoded.anova()["statistic"], restricted.anova()["statistic"], 1e-4)


def test_kenward_roger_is_pbkrtests(restricted, recorded):
    fit = restricted.update(cov_type="kenward-roger")
    agree(fit.anova(), recorded["kenward_roger"])
    np.testing.assert_allclose(fit.bse, recorded["kenward_roger"]["se"], 1e-3)


def test_cr2_is_clubsandwichs_and_survives_saving(restricted, recorded, tmp_path):
    restricted.update(cov_type="cluster").save(tmp_path / "fit", data=False)
    fit, wanted = ngmm.load(tmp_path / "fit"), recorded["cluster"]
    np.testing.assert_allclose(fit.bse, wanted["se"], 1e-3)
    np.testing.assert_allclose(fit.t_test(np.eye(9)).df_denom, wanted["df"], 1e-3)
    np.testing.assert_allclose(
        fit.anova().loc["arm:Days", ["statistic", "den_df"]], wanted["joint"], 1e-3
    )


def test_means_and_tukey_contrasts_are_emmeans(restricted, recorded):
    agree(restricted.means("arm", by="shift", at={"Days": 2}), recorded["means"])
    agree(restricted.means("arm", weights="observed"), recorded["observed"])
    agree(restricted.contrasts("arm"), recorded["tukey"])


def test_ratios_and_chi_squared_tests_of_counts(seizures, recorded):
    found = seizures.contrasts("period", scale="response", adjust="holm")
    names = {"ratio": "estimate", "SE": "se", "p.value": "pvalue"}
    agree(found, {names[k]: x for k, x in recorded["ratios"].items()}, 5e-3)
    np.testing.assert_allclose(seizures.anova(2)["statistic"], recorded["wald"], 5e-3)


def test_profile_intervals_are_lme4s(trial, recorded):
    fit = ngmm.glmm("Reaction ~ Days + (Days | Subject)", trial, reml=True)
    wanted = np.array(recorded["profile"])
    np.testing.assert_allclose(fit.conf_int(method="profile"), wanted[4:], 1e-3)
    found = fit.variance_components()[["lower", "upper"]]
    np.testing.assert_allclose(found, wanted[[0, 2, 1, 3]], 5e-3, 2e-3)


def test_a_variance_at_zero_has_an_interval_from_zero():
    data = ngmm.datasets.load("dyestuff2")
    found = ngmm.glmm("Yield ~ 1 + (1 | Batch)", data).variance_components().iloc[0]
    assert found.tolist() == pytest.approx([0, 0, 2.08404], abs=5e-3)  # lme4's confint


def test_natural_splines_are_rs(trial, recorded):
    fit = ngmm.glmm("Reaction ~ ns(Days, df=3)", trial)
    wanted = fit.params.iloc[0] + recorded["natural"] @ fit.params.iloc[1:].to_numpy()
    np.testing.assert_allclose(fit.predict(pd.DataFrame({"Days": [-2, 1.5, 7, 12]})), wanted, 1e-6)


def test_what_needs_an_empty_cell_is_nan_with_a_note(trial):
    data = trial[(trial["arm"] != "c") | (trial["shift"] != "night")]
    with pytest.warns(ngmm.DataWarning, match="Dropped"):
        fit = ngmm.glmm("Reaction ~ arm * shift + (1 | Subject)", data)
    means, tests = fit.means("arm"), fit.anova()
    assert means["estimate"].isna().tolist() == [False, False, True]
    assert "cannot be estimated" in str(means)
    assert fit.contrasts("arm")["pvalue"].notna().tolist() == [True, False, False]
    assert tests["df"].tolist() == [2, 1, 1]  # as lmerTest and SAS have them
    assert "cells of 'arm:shift' that hold rows" in " ".join(str(tests).split())
    assert r"\begin{tabular}" in tests.summary().as_latex()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.anova(4), "kind must be"),
        (lambda fit: fit.means("Arm"), "Choose from: 'arm'"),
        (lambda fit: fit.means("arm", by="arm"), "each column once"),
        (lambda fit: fit.contrasts("arm", adjust="fdr"), "'tukey', 'holm' or 'none'"),
        (lambda fit: fit.conf_int(method="boot"), "'wald' or 'profile'"),
        (lambda fit: fit.update(reml=False, cov_type="kenward-roger"), "reml=True"),
        (lambda fit: fit.update(". ~ . + (1 | Days)", cov_type="cluster"), "crossed"),
        (lambda fit: fit.update(cov_type="cluster").conf_int(method="profile"), "method='wald'"),
    ],
)
def test_bad_requests_name_the_remedy(restricted, call, message):
    with pytest.raises(ValueError, match=message):
        call(restricted)
