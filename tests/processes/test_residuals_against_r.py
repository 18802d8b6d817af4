"""Correlated residuals against fits recorded from mmrm and nlme by record.R."""

import json
from pathlib import Path

import numpy as np
import pytest

import ngmm

RECORDED = json.loads(Path(__file__).with_name("recorded.json").read_text())


@pytest.mark.parametrize("cov_type", ["model", "kenward-roger"])
@pytest.mark.parametrize("residual", RECORDED["mmrm"])
def test_an_mmrm_has_the_table_of_mmrm(residual, cov_type):
    trial, theirs = ngmm.datasets.load("depression"), RECORDED["mmrm"][residual]
    options = {"residual": residual, "reml": True, "cov_type": cov_type}
    fit = ngmm.glmm("change ~ baseline + therapy * visit", trial, **options)
    table, tests = fit.tidy().query("effect == 'fixed'"), theirs[cov_type]
    assert fit.llf == pytest.approx(theirs["llf"], abs=1e-3)
    np.testing.assert_allclose(table["estimate"], theirs["params"], atol=2e-3)
    np.testing.assert_allclose(table["se"], tests["se"], rtol=1e-3)
    np.testing.assert_allclose(table["df"], tests["df"], rtol=2e-3)
    joint = fit.anova().loc["therapy:visit", ["statistic", "den_df"]]
    np.testing.assert_allclose(joint, [tests["f"], tests["den_df"]], rtol=3e-3)
    matrices = fit.residual_cov if "/" in residual else {"all": fit.residual_cov}
    assert all(list(x.index) == list(x) == ["v4", "v5", "v6", "v7"] for x in matrices.values())
    np.testing.assert_allclose(np.ravel([*matrices.values()]), theirs["covariance"], rtol=3e-3)


@pytest.mark.parametrize(
    ("name", "terms", "options", "parameter"),
    [
        ("ar1", "", {"residual": "ar1(Time | Cow)", "dispersion": "~ Diet"}, "rho"),
        ("ou", "+ (0 + Time | Cow)", {"residual": "ou(Time | Cow)"}, "range"),
        ("nugget", "+ ou(Time | Cow)", {}, "range"),
    ],
)
def test_serial_correlation_is_that_of_nlme(name, terms, options, parameter):
    milk, theirs = ngmm.datasets.load("milk"), RECORDED["nlme"][name]
    fit = ngmm.glmm(f"protein ~ Diet + Time {terms}", milk, reml=True, **options)
    assert fit.llf == pytest.approx(theirs["llf"], abs=1e-3)
    np.testing.assert_allclose(fit.params, theirs["params"], atol=1e-4)
    np.testing.assert_allclose(fit.bse, theirs["se"], rtol=1e-3)
    estimates = fit.tidy().set_index("term")["estimate"]
    assert estimates[parameter] == pytest.approx(theirs["value"], rel=2e-3)
    assert parameter.title() in str(fit.summary()).title()
