"""`random={g: "learned"}`, against sums over a fine grid of the effect."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import ngmm
from ngmm.fitting.learned import shape
from ngmm.fitting.learned.evidence import Evidence
from ngmm.fitting.objectives.objective import Likelihood

LEARNED = {"random": {"g": "learned"}}
GRID = np.linspace(-12, 12, 4801)
STEP = GRID[1] - GRID[0]
DRAWS = {
    "gaussian": lambda rng, eta: rng.normal(eta, 0.7),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "gamma": lambda rng, eta: rng.gamma(4, np.exp(eta) / 4),
}


def made(family, tied=1.0, gap=1.2, groups=80, seed=0):
    """Effects with two modes, around a mean that follows the groups' x. The slope is 0.5."""
    rng = np.random.default_rng(seed)
    g, level = np.repeat(np.arange(groups), 6), rng.normal(size=groups)
    effect = gap * rng.choice([-1, 1], groups) + rng.normal(0, 0.3, groups) + 0.7 * tied * level
    data = pd.DataFrame({"g": g, "x": level[g] + 0.6 * rng.normal(size=len(g))})
    return data.assign(y=DRAWS[family](rng, 1.5 + 0.5 * data.x + effect[g]))


@cache
def fitted(family, terms="x + (1 | g)"):
    data = made(family)
    chosen = ngmm.families.Gamma("log") if family == "gamma" else family
    return data, ngmm.glmm(f"y ~ {terms}", data, chosen, **LEARNED)


def prior_of(fit, rows):
    """The density of one group's effect on the grid, from the mixture's own numbers."""
    model, params = fit._fit.model, fit._fit.solution.params
    log_weights, means, sds = (
        x.numpy() for x in model.learned[1].components(params[model.prior_span])
    )
    sd = float(np.sqrt(fit.cov_re["g"].iloc[0, 0]))
    centre = fit.predict(rows, "linear", "marginal") - fit.predict(rows, "linear", "zero")
    each = stats.norm.pdf(GRID[:, None], centre.iloc[0] + sd * means, sd * sds)
    return each @ np.exp(log_weights)


def given_effect(fit, rows):
    """Each row's distribution at each point of the grid."""
    eta = fit.predict(rows, "linear", "zero").to_numpy() + GRID[:, None]
    if fit.family.name == "gaussian":
        return stats.norm(eta, np.sqrt(fit.scale))
    if fit.family.name == "gamma":
        return stats.gamma(1 / fit.scale, scale=np.exp(eta) * fit.scale)
    return stats.poisson(np.exp(eta))


def density(law, y):
    return (law.pmf if hasattr(law.dist, "pmf") else law.pdf)(np.asarray(y))


def joint(fit, rows):
    return prior_of(fit, rows) * density(given_effect(fit, rows), rows.y).prod(axis=1) * STEP


@pytest.mark.parametrize("family", DRAWS)
def test_the_density_integrates_to_one_and_the_likelihood_is_its_integral(family):
    data, fit = fitted(family)
    assert fit.converged and "more than one mode" in " ".join(str(fit.summary()).split())
    assert prior_of(fit, data[:6]).sum() * STEP == pytest.approx(1, abs=1e-9)
    record = fit._fit
    own = Likelihood(record.model, record.design, "auto")
    found = own.integrator.integrate(record.model.predictor(record.solution.params, own.rows))
    direct = [np.log(joint(fit, rows).sum()) for _, rows in data[:120].groupby("g")]
    np.testing.assert_allclose(found.loglik[:20], direct, atol=1e-6, rtol=0)
    assert fit.llf == pytest.approx(float(found.loglik.sum()), abs=1e-5)
    assert abs(fit.params["x"] - 0.5) < 3 * fit.bse["x"]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_posteriors_and_predictives_are_those_of_the_grid(family, tmp_path):
    data, whole = fitted(family)
    whole.save(tmp_path / "fit", data=False)
    rows = data[6:12]
    weights = joint(whole, rows) / joint(whole, rows).sum()
    for fit in (whole, ngmm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(whole))):
        posterior = fit.posterior()
        assert posterior.mean()[1] == pytest.approx(weights @ GRID, abs=1e-5)
        assert posterior.sd()[1] ** 2 == pytest.approx(weights @ (GRID - weights @ GRID) ** 2, 1e-4)
        np.testing.assert_allclose(posterior.density(1, GRID), weights / STEP, atol=1e-3)
        ends = np.interp([0.05, 0.95], weights.cumsum() - weights / 2, GRID)
        np.testing.assert_allclose(posterior.interval(0.9).loc[1], ends, atol=1e-3)
        for some, chances in ((rows, weights), (rows.assign(g=-1), prior_of(fit, rows) * STEP)):
            law, found = given_effect(fit, rows), fit.predictive(some)
            np.testing.assert_allclose(fit.predict(some), chances @ law.mean(), rtol=1e-4)
            spread = law.var() + (law.mean() - chances @ law.mean()) ** 2
            np.testing.assert_allclose(found.var(), chances @ spread, rtol=1e-3)
            np.testing.assert_allclose(found.cdf(rows.y), chances @ law.cdf(rows.y), atol=1e-4)
            np.testing.assert_allclose(
                np.exp(found.logp(rows.y)), chances @ density(law, rows.y), 1e-3
            )


def test_draws_follow_the_learnt_density_and_a_group_shares_its_effect():
    data, fit = fitted("gaussian")
    new = data[:6].assign(g=-1)
    for found in (fit.predictive(new), fit.predictive(new, parameters="uncertain")):
        draws = found.sample(3000, seed=0)
        shares = [(draws[:, 0] < found.ppf(q).iloc[0]).mean() for q in (0.1, 0.3, 0.7)]
        np.testing.assert_allclose(shares, [0.1, 0.3, 0.7], atol=0.03)
        assert stats.kurtosis(draws.mean(axis=1)) < -1  # of two modes
    assert stats.kurtosis(fit.simulate(3000, seed=0)[:6].mean()) < -1
    draws = fit.posterior().sample(2000, seed=0)
    np.testing.assert_allclose(draws.mean(axis=0), fit.posterior().mean(), atol=0.08)


@pytest.mark.parametrize(
    ("family", "terms"), [("gaussian", "x + (x | g)"), ("gamma", "x + (1 | g)")]
)
def test_the_gradient_is_that_of_the_likelihood(family, terms):
    record = (fitted(family) if "1" in terms else fitted(family, terms))[1]._fit
    objective, params = (
        Likelihood(record.model, record.design, "auto"),
        record.solution.params + 0.05,
    )
    step = 1e-5 * torch.tensor(np.random.default_rng(0).normal(size=len(params)))
    above, below = (objective.evaluate(params + x, False).value for x in (step, -step))
    slope = float(objective.evaluate(params).gradient @ step)
    assert record.model.learned[1].count > 1 and slope == pytest.approx((above - below) / 2, 1e-4)


def test_the_search_for_a_shape_has_the_right_slopes():
    rng = np.random.default_rng(0)
    evidence = Evidence.of_moments(rng.normal(size=20), rng.uniform(0.1, 0.9, 20))
    mixture, step = rng.normal(size=(3, 3)) / 2, 1e-6 * rng.normal(size=(3, 3))
    values = [
        shape.penalised(evidence, shape.Total(1.5, 0.2, 0.3), mixture + k * step)
        for k in (1, -1, 0)
    ]
    assert (values[2][1] * step).sum() == pytest.approx((values[0][0] - values[1][0]) / 2, 1e-5)


def test_normal_effects_give_the_plain_fit():
    data = made("poisson", tied=0, gap=0)
    fit, plain = (ngmm.glmm("y ~ x + (1 | g)", data, "poisson", **x) for x in (LEARNED, {}))
    assert (fit.llf, fit.edf) == (plain.llf, plain.edf)
    np.testing.assert_allclose(fit.predict(data.assign(g=-1)), plain.predict(data.assign(g=-1)))


def test_marginal_effects_hold_the_groups_averages():
    data, fit = fitted("poisson")
    expected = fit.params["x"] * fit.predict(data, effects="marginal").mean()
    assert fit.marginal_effects().loc["x", "estimate"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("trainer", ["gauss-newton", "adam"])
def test_a_network_foretells_new_groups_better(trainer, tmp_path):
    data, new = made("gaussian", 2.0), made("gaussian", 2.0, seed=1).assign(g=lambda x: x.g + 100)
    training = ngmm.Training(trainer=trainer, epochs=10, ensemble=1)
    plain = ngmm.glmm("y ~ nn(x) + (1 | g)", data, training=training)
    plain.update(random={"g": "learned"}).save(tmp_path / "fit")
    fit = ngmm.load(tmp_path / "fit")
    assert fit.aic < plain.aic - 20
    assert str(ngmm.compare(plain, fit)).count("; learned effects for g") == 1
    assert np.mean((new.y - fit.predict(new)) ** 2) < 0.85 * np.mean(
        (new.y - plain.predict(new)) ** 2
    )
    ends = fit.predictive(new).interval(0.9)
    assert 0.84 < new.y.between(ends.lower, ends.upper).mean() < 0.96


@pytest.mark.filterwarnings("ignore:For 1 of 1 rows")
def test_groups_of_zeros_do_not_invent_huge_means():
    rng = np.random.default_rng(0)
    rates = np.repeat([0, 0, 0, 0, 40, 300, 900, 150, 2000, 4000], 8)
    data = pd.DataFrame({"g": np.repeat(np.arange(10), 8), "y": rng.poisson(rates)})
    plain, new = ngmm.glmm("y ~ 1 + (1 | g)", data, "poisson"), pd.DataFrame({"g": [99]})
    with pytest.warns(ngmm.DataWarning, match="effects larger than any"):
        assert plain.predict(new)[0] > 1e10
    assert plain.predict(data).max() < 5000  # and no warning for groups that were seen
    found = ngmm.glmm("y ~ 1 + (1 | g)", data, "poisson", **LEARNED).predict(new)[0]
    assert abs(np.log(found / data.y.mean())) < 1


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | g) + (1 | h)", {}, "also has 'h'"),
        ("(1 | g) + ou(x | g)", {}, r"also has ou\(x \| g\)"),
        ("(0 + x | g)", {}, "random intercept"),
        ("(1 | g)", {"reml": True}, "has no reml"),
    ],
)
def test_what_would_not_be_exact_is_refused(terms, options, message):
    data = made("gaussian").assign(h=lambda rows: rows.index % 7)
    with pytest.raises(ValueError, match=message):
        ngmm.glmm(f"y ~ x + {terms}", data, **LEARNED, **options)
