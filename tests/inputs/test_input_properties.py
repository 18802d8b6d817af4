"""What must not matter to a fit, or to a row's prediction."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import comb

import ngmm

quick = settings(max_examples=6, derandomize=True, deadline=None, database=None)
SEEDS = st.integers(0, 2**32 - 1)
MODELS = st.sampled_from(
    [
        ("y", "gaussian", "(x | g)"),
        ("y", "gaussian", "(1 | g) + (1 | h)"),
        ("count", "poisson", "(1 | g)"),
        ("cbind(k, n - k)", "binomial", "(1 | g)"),
        ("count", "poisson", "(1 | g) + (1 | h)"),
    ]
)


def simulate(seed):
    random, rows = np.random.default_rng(seed), 120
    g, h = random.integers(0, 12, rows), random.integers(0, 6, rows)
    x, z, n = random.normal(size=rows), random.normal(size=rows), random.integers(1, 5, rows)
    effects = random.normal(size=(3, 12))
    eta = 0.5 + 0.3 * z + 0.7 * effects[0, g] + 0.3 * effects[1, g] * x + 0.5 * effects[2, h]
    return pd.DataFrame({"x": x, "z": z, "g": g, "h": h, "n": n}).assign(
        a=random.choice(list("pqr"), rows),
        y=eta + 0.5 * random.normal(size=rows),
        count=random.poisson(np.exp(eta)),
        k=random.binomial(n, 1 / (1 + np.exp(-eta))),
    )


@quick
@given(SEEDS, MODELS)
def test_the_order_of_rows_and_terms_and_the_group_labels_do_not_matter(seed, model):
    (response, family, bars), data = model, simulate(seed)
    expected = ngmm.glmm(f"{response} ~ x + z + a + {bars}", data, family)
    labels = np.random.default_rng(seed).permutation(list("abcdefghijkl"))
    other = data.assign(g=labels[data.g]).sample(frac=1, random_state=seed)
    terms = " + ".join(f"x + z + a + {bars}".split(" + ")[::-1])
    fit = ngmm.glmm(f"{response} ~ {terms}", other, family)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-8)
    assert_allclose(fit.params[expected.params.index], expected.params, atol=1e-8)
    assert_allclose(fit.cov_re["g"], expected.cov_re["g"], atol=1e-7)


@quick
@given(SEEDS, MODELS, st.floats(-8, 9), st.floats(-3000, 3000))
def test_shifting_and_scaling_a_covariate_only_rescales_its_slope(seed, model, power, shift):
    (response, family, bars), data, scale = model, simulate(seed), 10**power
    formula = f"{response} ~ x + z + {bars}"
    expected = ngmm.glmm(formula, data, family)
    fit = ngmm.glmm(formula, data.assign(x=(data.x + shift) * scale), family)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-7)
    assert fit.params["x"] * scale == pytest.approx(expected.params["x"], abs=1e-7)
    assert_allclose(fit.fittedvalues, expected.fittedvalues, atol=1e-6)


@quick
@given(SEEDS, MODELS)
def test_a_frequency_weight_equals_repeated_rows(seed, model):
    (response, family, bars), data = model, simulate(seed)
    formula = f"{response} ~ x + a + {bars}"
    fit = ngmm.glmm(formula, data, family, freq_weights="n")
    expected = ngmm.glmm(formula, data.loc[data.index.repeat(data.n)], family)
    assert_allclose([fit.llf, fit.bic, fit.nobs], [expected.llf, expected.bic, expected.nobs])
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], atol=1e-6)


@quick
@given(SEEDS, st.sampled_from(["logit", "probit", "cloglog"]))
def test_cbind_equals_its_expanded_rows_but_for_the_binomial_constant(seed, link):
    data, family = simulate(seed), ngmm.Binomial(link)
    trials = data.loc[data.index.repeat(data.n)]
    trials = trials.assign(y=trials.groupby(level=0).cumcount() < trials.k)
    fit = ngmm.glmm("cbind(k, n - k) ~ x + (1 | g)", data, family)
    expected = ngmm.glmm("y ~ x + (1 | g)", trials, family)
    assert fit.llf - np.log(comb(data.n, data.k)).sum() == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], atol=1e-6)


@pytest.fixture(
    scope="module",
    params=["scale(x) + bs(z, df=4) + a + (x | g)", "nn(x, a) + poly(z, 2) + (1 | g)"],
)
def fitted(request):
    training = ngmm.Training(ensemble=1) if "nn" in request.param else None
    return ngmm.glmm(f"count ~ {request.param}", simulate(0), "poisson", training=training)


@quick
@given(SEEDS, st.integers(0, 19), st.sampled_from(["posterior", "marginal", "zero"]))
def test_a_row_predicts_the_same_alone_as_in_a_batch(fitted, seed, row, effects):
    batch = simulate(seed)[:20].eval("g = g + 6")
    alone = fitted.predict(batch.iloc[[row]], effects=effects)
    assert alone.item() == pytest.approx(fitted.predict(batch, effects=effects)[row], rel=1e-9)
