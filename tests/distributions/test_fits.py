"""Estimates against recorded R fits and known equivalents; boundaries; and refusals."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ngmm
from tests.distributions.catalogue import Case

RECORDS = json.loads(Path(__file__).with_name("recorded.json").read_text())


@pytest.mark.parametrize("record", RECORDS, ids=lambda x: x["name"])
def test_laplace_fits_agree_with_glmmtmb_and_ordinal(record):
    data = ngmm.datasets.load(record["data"])
    fit = ngmm.glmm(
        record["formula"], data, record["family"], method="laplace", **dict(record["parts"])
    )
    assert fit.llf == pytest.approx(record["llf"], abs=1e-3)
    np.testing.assert_allclose(fit.params, record["params"], atol=0.01 * fit.bse.min())
    np.testing.assert_allclose(fit.bse, record["bse"], rtol=0.01)
    further = fit.parts["zero"].params if "zero" in fit.parts else getattr(fit, "thresholds", [])
    np.testing.assert_allclose(further, record["further"], atol=2e-3)


@pytest.fixture(scope="module")
def data():
    """Responses that vary less than each family's simplest case."""
    rng, g = np.random.default_rng(0), np.arange(200) // 10
    x, effect = rng.normal(size=200), 0.5 * rng.normal(size=20)[g]
    chance = 1 / (1 + np.exp(-effect - 0.3 * x))
    frame = pd.DataFrame({"g": g, "x": x, "n": 10, "count": rng.binomial(6, chance)})
    frame["even"] = np.round(10 * chance + rng.uniform(-1, 1, 200)).clip(0, 10)
    return frame.assign(real=effect + x + rng.uniform(size=200), f=np.tile(["a", "b"], 100))


def test_a_lognormal_fit_is_the_gaussian_fit_of_the_logarithm(data):
    data = data.assign(w=1 + data.g % 3)
    fit = ngmm.glmm("exp(real) ~ x + (1 | g)", data, "lognormal", var_weights="w")
    logged = ngmm.glmm("real ~ x + (1 | g)", data, var_weights="w")
    assert (fit.method, fit.llf_error) == ("closed-form", 0)
    assert fit.llf == pytest.approx(logged.llf - data.real.sum(), abs=1e-6)
    normal = logged.predictive()
    np.testing.assert_allclose(fit.predict(), np.exp(normal.mean() + normal.var() / 2), rtol=1e-5)


def test_a_hurdle_fit_is_a_logistic_fit_and_a_fit_of_the_positive_rows():
    data = Case("gamma", "hurdle").data(groups=20).assign(v=lambda d: 1 + d.g % 2)
    fit = ngmm.glmm("y ~ x + (1 | g)", data, "gamma", hurdle="~ w + (1 | g)", var_weights="v")
    zeros = ngmm.glmm("I(y == 0) ~ w + (1 | g)", data, "binomial")
    rest = ngmm.glmm("y ~ x + (1 | g)", data[data.y > 0], "gamma", var_weights="v")
    assert fit.llf == pytest.approx(zeros.llf + rest.llf, abs=1e-5)
    for ours, theirs in ((fit.parts["zero"], zeros), (fit, rest)):
        np.testing.assert_allclose(ours.params, theirs.params, atol=1e-4)
        np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
        np.testing.assert_allclose(ours.cov_re["g"], theirs.cov_re["g"], atol=1e-4)
        np.testing.assert_allclose(ours.random_effects["g"], theirs.random_effects["g"], atol=1e-4)


@pytest.mark.parametrize(
    ("response", "simple", "family", "parts", "note"),
    [
        ("count", "poisson", "poisson", {"zero_inflation": "~ 1"}, "extra zero is 0 in every row"),
        ("count", "poisson", "nbinom1", {}, "alpha is at zero"),
        ("cbind(even, n - even)", "binomial", "beta_binomial", {}, "dispersion is at zero"),
        ("real", "gaussian", "student_t", {}, "df is infinite"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_boundary_is_a_note_and_compare_allows_for_it(
    data, response, simple, family, parts, note
):
    formula = f"{response} ~ x + (1 | g)"
    small, large = ngmm.glmm(formula, data, simple), ngmm.glmm(formula, data, family, **parts)
    assert large.converged and note in " ".join(large.summary().as_text().split())
    assert large.llf == pytest.approx(small.llf, abs=1e-6)
    np.testing.assert_allclose(large.bse, small.bse, rtol=1e-3)
    table = ngmm.compare(small, large)
    assert "on its boundary" in table.attrs["notes"][0] and table["pvalue"].iloc[1] > 0.49


def test_compare_halves_the_test_of_extra_zeros_and_does_not_test_a_hurdle():
    data = Case("poisson", "zero_inflation").data()
    plain, inflated, hurdle = (
        ngmm.glmm("y ~ x + (1 | g)", data, "poisson", **parts)
        for parts in ({}, {"zero_inflation": "~ 1"}, {"hurdle": "~ 1"})
    )
    found = ngmm.compare(plain, inflated, hurdle)["pvalue"]
    assert found.iloc[1] == pytest.approx(stats.chi2.sf(2 * (inflated.llf - plain.llf), 1) / 2)
    assert np.isnan(found.iloc[2])


def test_a_row_missing_in_any_formula_is_dropped_and_offsets_reach_their_own():
    case = Case("gaussian", varying=True)
    data = case.data()
    fit = case.fit(
        data=data.assign(w=data.w.where(data.index != 3)), dispersion="w + offset(2 * w)"
    )
    clean = case.fit(data=data.drop(index=3))
    assert fit.llf == pytest.approx(clean.llf, abs=1e-6)
    slopes = [x.parts["dispersion"].params["w"] for x in (fit, clean)]
    assert slopes[0] + 2 == pytest.approx(slopes[1], abs=1e-4)


@pytest.mark.parametrize(
    ("response", "family", "options", "message"),
    [
        ("real", "gaussian", {"zero_inflation": "~ 1"}, "no meaning for the gaussian"),
        ("count", "ordinal", {"hurdle": "~ 1"}, "no meaning for the ordinal"),
        ("count", "gamma", {"zero_inflation": "~ 1"}, "Use hurdle="),
        ("count", "poisson", {"dispersion": "~ x"}, "family='negative_binomial'"),
        ("count", "poisson", {"hurdle": "~ 1", "zero_inflation": "~ 1"}, "the same zeros"),
        ("count", "poisson", {"hurdle": True}, "one-sided formula"),
        ("count", "poisson", {"hurdle": "count ~ x"}, "remove 'count'"),
        ("f", "beta_binomial", {}, "one trial"),
        ("f", "binomial", {"zero_inflation": "~ 1"}, "one trial"),
        ("count / 6", "beta", {}, "is [01] .* hurdle='~ 1'"),
        ("count / 6", "beta", {"hurdle": "~ 1"}, "is 1 .* model 1 - y"),
        ("real", "tweedie", {}, "is -.* 0 or more"),
        ("count", "lognormal", {}, "is 0 .* family='tweedie'"),
        ("f", "ordinal", {}, "no stated order"),
        ("unordered", "ordinal", {}, "no stated order"),
        ("gappy", "ordinal", {}, "no row in its category 'c'"),
        ("real", "ordinal", {}, "200 different values"),
    ],
)
def test_what_has_no_meaning_is_refused(data, response, family, options, message):
    data = data.assign(
        unordered=data.f.astype("category"), gappy=pd.Categorical(data.f, list("acb"), True)
    )
    with pytest.raises(ValueError, match=message):
        ngmm.glmm(f"{response} ~ x + (1 | g)", data, family, **options)


def test_a_saved_part_formula_may_call_only_known_functions(data, tmp_path):
    fit = ngmm.glmm("count ~ x", data, "poisson", hurdle="~ np.sinc(x.to_numpy().copy())")
    fit.save(tmp_path / "fit.ngmm")
    with pytest.raises(ValueError, match="trusted=True"):
        ngmm.load(tmp_path / "fit.ngmm")


def test_a_users_family_gets_a_zero_part_and_a_dispersion_formula():
    class Mine(ngmm.families.Family):
        """The negative binomial, with its chance of a zero partly in the constant."""

        name, support, default_link = "mine", "count", "log"

        def log_kernel(self, y, eta, dispersion):
            return y * eta - (y + 1 / dispersion) * (1 / dispersion + eta.exp()).log()

        def log_constant(self, y, weight, dispersion):
            size = 1 / dispersion
            return weight * (
                (y + size).lgamma() - size.lgamma() - (y + 1).lgamma() + size * size.log()
            )

    case = Case("nbinom2", "zero_inflation", varying=True)
    data = case.data(groups=25)
    fit = ngmm.glmm("y ~ x + (1 | g)", data, Mine(), **case.parts())
    assert fit.llf == pytest.approx(case.fit(data=data).llf, abs=1e-5)


@pytest.mark.filterwarnings("ignore:The networks were still improving")
def test_adam_learns_a_network_in_the_zero_part():
    rng, n = np.random.default_rng(0), 500
    data = pd.DataFrame({"w": rng.uniform(-2, 2, n), "g": np.arange(n) // 10})
    chance = 1 / (1 + np.exp(2 - 1.5 * data.w**2))
    data["y"] = rng.gamma(3, 1, n) * (rng.random(n) > chance)
    training = ngmm.Training(trainer="adam", ensemble=1, epochs=40)
    fit = ngmm.glmm("y ~ 1", data, "gamma", hurdle="~ nn(w)", training=training)
    assert (
        np.abs(fit.predict(which="zero") - chance).mean()
        < 0.3 * np.abs(chance - chance.mean()).mean()
    )
    assert fit.scale == pytest.approx(1 / 3, rel=0.25)
