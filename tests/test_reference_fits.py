"""ngmm against fits by lme4, lmerTest and glmmTMB, recorded by reference/record.R."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ngmm

RECORDS = json.loads((Path(__file__).parent / "reference" / "fits.json").read_text())


def each_record(having="llf"):
    cases = [
        pytest.param(number, id=f"{number}-{record['data']}-{record['family']}")
        for number, record in enumerate(RECORDS)
        if having in record
    ]
    return pytest.mark.parametrize("number", cases)


@functools.cache
def fit_and_record(number):
    record = RECORDS[number]
    data = ngmm.datasets.load(record["data"])
    data["weight"] = 1 + np.arange(len(data)) % 3
    if record["data"] == "cbpp":
        data["share"] = data["incidence"] / data["size"]
    family = getattr(ngmm.families, record["family"])(link=record.get("link", "identity"))
    return ngmm.glmm(record["formula"], data, family=family, **record["options"]), record


@each_record()
def test_estimates_match_r(number):
    fit, record = fit_and_record(number)
    assert fit.converged
    assert fit.llf == pytest.approx(record["llf"], abs=2e-3)
    assert set(fit.params.index) == set(record["params"])
    for name, se in record["bse"].items():
        assert fit.params[name] == pytest.approx(record["params"][name], abs=0.01 * se)
        assert fit.bse[name] == pytest.approx(se, rel=0.02)
    sds = sorted(np.sqrt(np.concatenate([np.diag(cov) for cov in fit.cov_re.values()])))
    assert sds == pytest.approx(record["re_sd"], rel=0.01, abs=2e-3 * record.get("scale", 1) ** 0.5)
    assert fit.scale == pytest.approx(record.get("scale", 1), rel=5e-3)


@each_record("re_correlation")
def test_correlation_of_effects_matches_r(number):
    fit, record = fit_and_record(number)
    (cov,) = (frame.to_numpy() for frame in fit.cov_re.values())
    correlation = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
    assert correlation == pytest.approx(record["re_correlation"], abs=5e-3)


@each_record("alpha")
def test_negative_binomial_dispersion_matches_glmmtmb(number):
    fit, record = fit_and_record(number)
    assert fit.family.alpha == pytest.approx(record["alpha"], rel=0.01)


@each_record("df")
def test_reml_inference_uses_satterthwaites_degrees_of_freedom(number):
    fit, record = fit_and_record(number)
    for name, df in record["df"].items():
        lower, upper = fit.conf_int().loc[name]
        assert (upper - lower) / 2 / fit.bse[name] == pytest.approx(
            stats.t.ppf(0.975, df), rel=1e-3
        )
        assert np.log(fit.pvalues[name]) == pytest.approx(np.log(record["pvalues"][name]), rel=0.01)


@each_record("modes")
def test_random_effects_match_the_conditional_modes(number):
    """Posteriors are Gaussian in the closed form and under Laplace, so means are modes."""
    fit, record = fit_and_record(number)
    for factor, modes in record["modes"].items():
        expected = np.array(modes["values"])
        found = fit.random_effects[factor].rename(index=str).loc[modes["labels"]]
        np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())
