"""Every new family and part with each table, interval and habit that follows a fit."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

import ngmm
from ngmm.fitting.objectives.objective import Likelihood
from tests.distributions.catalogue import ALL, CASES, Case, fitted

every_case = pytest.mark.parametrize("case", CASES, ids=str)
pytestmark = pytest.mark.filterwarnings("ignore:Overdispersion")


@pytest.fixture
def loaded(case, tmp_path):
    """A saved fit can do no more than a fresh one, so it stands for both."""
    fitted(case).save(tmp_path / "fit.ngmm")
    return ngmm.load(tmp_path / "fit.ngmm")


def at(fit, params):
    """The fit with other parameters."""
    state = fit._state()
    state["estimate"] = replace(fit._fit.estimate, solution=replace(fit._solution, params=params))
    return type(fit)._from_state(state)


@every_case
def test_tests_means_and_contrasts_restate_each_formulas_coefficients(case, loaded):
    for view, column in [(loaded, "x"), *((part, "w") for part in loaded.parts.values())]:
        slope, se = view.params[column], view.bse[column]
        for kind in (1, 2, 3):
            assert view.anova(kind).loc[column, "statistic"] == pytest.approx((slope / se) ** 2)
        found = view.contrasts(column, at=[0, 2]).iloc[0]
        assert (found["estimate"], found["se"]) == pytest.approx((2 * slope, 2 * se))
        if "Intercept" in view.params:
            found = view.means(column, at=[0]).iloc[0]
            assert found["estimate"] == pytest.approx(view.params["Intercept"])
            assert found["se"] == pytest.approx(view.bse["Intercept"])
    for name, part in loaded.parts.items():
        row = case.data().iloc[:1].assign(w=0.5)
        found = part.means("w", at=[0.5], scale="response")["estimate"]
        np.testing.assert_allclose(found, loaded.predict(row, which=name))


def test_a_latent_mean_is_measured_from_the_mean_threshold():
    """Turning the categories round then changes only its sign."""
    case = Case("ordinal")
    data = case.data()
    up, down = (x.means("x", at=[1]) for x in (fitted(case), case.fit(data=data.assign(y=-data.y))))
    expected = fitted(case).params["x"] - fitted(case).thresholds.mean()
    assert up["estimate"].item() == pytest.approx(expected)
    assert down["estimate"].item() == pytest.approx(-expected, abs=1e-4)
    assert down["se"].item() == pytest.approx(up["se"].item(), rel=1e-3)
    with pytest.raises(ValueError, match="which='probabilities'"):
        fitted(case).means("x", scale="response")
    with pytest.raises(ValueError, match="which='probabilities'"):
        fitted(case).get_prediction()


@every_case
def test_a_profile_ends_where_a_refit_with_that_offset_loses_enough(case):
    fit, data = case.fit("x"), case.data()
    part = next(iter(fit.parts), None)
    view, column = (fit.parts[part], "w") if part else (fit, "x")
    data["end"] = view.conf_int(method="profile").loc[column, 1] * data[column]
    held = case.fit("x", data, **{part: "offset(end)"}) if part else case.fit("offset(end)", data)
    assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


@pytest.mark.parametrize("case", [Case("ordinal"), Case("gamma", "hurdle")], ids=str)
def test_variance_components_of_every_formula_hold_their_estimates(case):
    fit = case.fit(zero="(1 | g)")
    table, views = (
        fit.variance_components(),
        {"": fit} | {f"{k}: ": x for k, x in fit.parts.items()},
    )
    assert len(table) == len(views)
    for prefix, view in views.items():
        estimate, lower, upper = table.loc[f"{prefix}sd(Intercept | g)"]
        assert estimate**2 == pytest.approx(view.cov_re["g"].iloc[0, 0], abs=1e-8)
        assert 0 <= lower <= estimate < upper < 3


@pytest.mark.parametrize(
    ("case", "zero"), [*((x, "w") for x in CASES), (Case("gamma", "hurdle"), "(1 | g)")], ids=str
)
def test_cluster_errors_are_the_sandwich_of_each_groups_own_gradient(case, zero, tmp_path):
    fit = fitted(case) if zero == "w" else case.fit(zero=zero)
    robust, solution, codes = (
        fit.update(cov_type="cluster"),
        fit._solution,
        fit._fit.design.codes["g"],
    )
    groups = (
        Likelihood(fit._fit.model, fit._fit.design.take(codes == g), "auto") for g in range(12)
    )
    scores = torch.stack([x.evaluate(solution.params, False).gradient for x in groups])
    expected = solution.covariance @ scores.T @ scores @ solution.covariance * 12 / 11
    np.testing.assert_allclose(robust._solution.covariance, expected, rtol=1e-2, atol=1e-5)
    for view, column in [(robust, "x"), *((x, "Intercept") for x in robust.parts.values())]:
        assert view.pvalues[column] == pytest.approx(2 * stats.t.sf(abs(view.tvalues[column]), 11))


@pytest.mark.parametrize("case", [x for x in ALL if x.family != "ordinal"][:12], ids=str)
def test_a_means_error_is_the_delta_methods_in_every_parameter(case, loaded):
    new, params = case.data().iloc[:2], loaded._solution.params

    def mean(step):
        return at(loaded, params + step).predict(new, effects="zero").to_numpy()

    slopes = np.array([mean(x) - mean(-x) for x in 1e-4 * torch.eye(len(params))]) / 2e-4
    variance = np.einsum("pi,pq,qi->i", slopes, loaded._solution.covariance, slopes)
    found = loaded.get_prediction(new)
    np.testing.assert_allclose(found.predicted_mean, mean(0))
    np.testing.assert_allclose(found.se_mean, np.sqrt(variance), rtol=1e-3)


@every_case
def test_uncertain_parameters_give_the_average_of_the_fits_under_their_draws(case):
    fit, new = case.fit("x", case.data(groups=15)), case.data().iloc[:3]
    draws = fit._fit.rows.uncertainty
    kept = draws.weights.argsort()[-4:]
    weights = draws.weights[kept] / draws.weights[kept].sum()
    spread = draws.params.std(dim=0) / fit._solution.covariance.diagonal().sqrt()
    assert ((spread > 0.8) | (torch.arange(len(spread)) >= fit._fit.model.shape_slice.start)).all()
    vars(fit._fit.rows)["uncertainty"] = replace(draws, params=draws.params[kept], weights=weights)
    found, each = (
        fit.predictive(new, parameters="uncertain"),
        [at(fit, x) for x in draws.params[kept]],
    )
    cdfs = [x.predictive(new).cdf(new.y) for x in each]
    np.testing.assert_allclose(found.cdf(new.y), weights.numpy() @ cdfs, atol=1e-6)
    logps = np.array([x.predictive(new).logp(new.y) for x in each])
    expected = special.logsumexp(logps, axis=0, b=weights[:, None])
    np.testing.assert_allclose(found.logp(new.y), expected, atol=1e-6)


def test_an_uncertain_rare_category_leaves_the_chances_of_the_others_alone():
    """Its threshold is far less sure than the rest, whose chances stay the observed shares."""
    data = Case("ordinal").data(groups=50).assign(y=np.repeat([0, 1, 2, 3], [1, 99, 200, 100]))
    future = ngmm.glmm("y ~ 1", data, "ordinal").predictive(data[:2], parameters="uncertain")
    np.testing.assert_allclose(future.cdf([1, 2]), [0.25, 0.75], atol=0.01)


def test_uncertain_parameters_widen_intervals_and_may_leave_a_new_group_no_variance():
    """With few groups, E exp(2 sd^2) over the posterior of the sd is infinite."""
    case = Case("gamma", "hurdle")
    fit, new = case.fit(zero="(1 | g)"), case.data().iloc[:2].assign(g=[0, 99], x=2.0)
    known, uncertain = (fit.predictive(new, parameters=x) for x in ("known", "uncertain"))
    assert (uncertain.cdf(known.ppf(0.99)) < 0.99).all()
    with pytest.warns(ngmm.DataWarning, match="variance is NaN for 1 of 2"):
        seen, unseen = uncertain.var()
    assert np.isnan(unseen) and 1 < seen / known.var().iloc[0] < 2


@pytest.mark.parametrize(
    ("case", "groups"),
    [(Case("nbinom2", "zero_inflation"), 12), (Case("nbinom2"), 100), (Case("student_t"), 12)],
    ids=str,
)
def test_at_a_boundary_the_answers_are_those_of_the_simpler_model(case, groups):
    """These responses have no zeros, less than a Poisson's variance, and light tails."""
    data = case.data(groups, rows=6)
    data["y"] = 3 + data.g % 3 * 2 + np.random.default_rng(0).integers(0, 3, len(data))
    fit = case.fit("x", data, zero="1")
    simple = ngmm.glmm("y ~ x", data, "poisson" if case.is_discrete else "gaussian")
    cdfs = (x.predictive(data[:2], parameters="uncertain").cdf([0, 7]) for x in (fit, simple))
    np.testing.assert_allclose(*cdfs, atol=3e-3)


def test_an_infinite_coefficient_has_no_wald_test_but_has_a_profile():
    case = Case("poisson", "hurdle")
    data = case.data().assign(level=lambda d: np.where((d.y > 0) & (d.w > 0), "b", "a"))
    zero = case.fit(data=data, zero="level", cov_type="cluster").parts["zero"]
    assert zero.bse["level[T.b]"] > 1000 > 1 > zero.bse["Intercept"]
    assert np.isnan(zero.anova().loc["level", "pvalue"]) and "compare()" in str(zero.anova())
    fit = case.fit("x", data, zero="level")
    lower, upper = fit.parts["zero"].conf_int(method="profile").loc["level[T.b]"]
    held = case.fit("x", data.assign(end=upper * (data.level == "b")), zero="offset(end)")
    assert lower == -np.inf
    assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


def test_uncertain_networks_add_just_the_variance_of_their_bands():
    data = Case("gaussian").data(groups=25).assign(y=lambda d: d.y + 2 * np.sin(3 * d.x))
    fit, new = ngmm.glmm("y ~ nn(x, hidden=6)", data), data[:3].assign(x=[-1.0, 0.0, 2.0])
    variance = fit.predictive(new, parameters="uncertain").var()
    np.testing.assert_allclose(variance, fit.scale + fit.get_prediction(new).se_mean ** 2, rtol=0.1)


@every_case
def test_update_keeps_the_family_and_every_formula(case, loaded):
    assert loaded.update(". ~ . - (1 | g)").llf == pytest.approx(case.fit("x").llf)


def test_pearson_residuals_take_the_effects_of_every_formula():
    case = Case("gaussian", varying=True)
    data = case.data().assign(y=lambda d: d.y * (1 + 4 * (d.g % 2)))
    fit = case.fit("x", data, dispersion="(1 | g)")
    part = fit.parts["dispersion"]
    log_variance = part.params["Intercept"] + part.random_effects["g"]["Intercept"][data.g]
    np.testing.assert_allclose(fit.resid_pearson, fit.resid / np.exp(log_variance.to_numpy() / 2))


@pytest.mark.parametrize("case", ALL, ids=str)
def test_a_true_model_passes_its_checks(case):
    assert not fitted(case).check()["advice"].any()


@pytest.mark.parametrize(
    ("truth", "options", "check", "call"),
    [
        (Case("nbinom2", dispersion=1), {"family": "poisson"}, "dispersion", "negative_binomial"),
        (
            Case("nbinom2", dispersion=1),
            {"family": ngmm.NegativeBinomial(alpha=0.1)},
            "dispersion",
            "negative_binomial",
        ),
        (Case("beta_binomial"), {"family": ngmm.Binomial("probit")}, "dispersion", "BetaBinomial"),
        (Case("poisson", "zero_inflation"), {"family": "poisson"}, "zeros", "zero_inflation="),
        (Case("student_t"), {"reml": True, "cov_type": "kenward-roger"}, "tails", "student_t"),
        (Case("gaussian", varying=True), {"reml": True}, "unequal variance", "'~ nn(w)'"),
        (Case("gaussian", varying=True), {"dispersion": "~ x"}, "unequal variance", "x + nn(w)"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_the_advice_runs_as_typed_and_mends_the_fault(truth, options, check, call):
    data = truth.data(groups=10, rows=50)
    fit = ngmm.glmm(truth.formula("x + w + (1 | g)"), data, **options)
    calls = re.findall(r"fit\.update\(.*?\)(?= or |\.$)", fit.check().loc[check, "advice"])
    assert call in calls[0]
    for code in calls:
        assert not eval(code, {"fit": fit, "ngmm": ngmm}).check().loc[check, "advice"]
