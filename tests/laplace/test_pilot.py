"""A start from some of the groups saves steps, and changes no estimate."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ngmm
from ngmm.fitting.linear import start


def simulate(sd):
    rng, g = np.random.default_rng(0), np.arange(8000) // 10
    x = rng.normal(size=len(g))
    eta = 0.5 * x + rng.normal(0, sd, 800)[g]
    y, count = rng.random(len(g)) < special.expit(eta), rng.negative_binomial(2, special.expit(eta))
    rare = np.isin(np.arange(len(g)), rng.choice(len(g), 12))
    return pd.DataFrame({"g": g, "x": x, "y": y, "count": count, "rare": rare})


def both_ways(monkeypatch, *model):
    whole = ngmm.glmm(*model)
    monkeypatch.setattr(start, "_FEWEST_PILOT_ROWS", 1000)
    return whole, ngmm.glmm(*model)


@pytest.mark.parametrize(
    ("formula", "family", "sd"),
    [
        ("y ~ x + rare + (1 | g)", "binomial", 1.5),
        ("y ~ x + (1 | g)", "binomial", 0.0),
        ("y ~ x + (1 | g)", "binomial", 0.25),
        ("count ~ x + (x | g)", "negative_binomial", 1.0),
    ],
)
def test_the_fit_is_that_from_all_the_rows(monkeypatch, formula, family, sd):
    whole, piloted = both_ways(monkeypatch, formula, simulate(sd), family)
    assert piloted.converged and piloted.llf == pytest.approx(whole.llf, abs=1e-4)
    np.testing.assert_allclose((piloted.params - whole.params) / whole.bse, 0, atol=1e-3)
    np.testing.assert_allclose(piloted.bse, whole.bse, rtol=1e-4)
    np.testing.assert_allclose(piloted.cov_re["g"], whole.cov_re["g"], atol=1e-4)


def test_the_search_starts_nearer_the_maximum(monkeypatch):
    fits = both_ways(monkeypatch, "y ~ x + (1 | g)", simulate(2.0), "binomial")
    whole, piloted = (x._solution.trace["training"] for x in fits)
    assert piloted[0] - piloted[-1] < 0.1 * (whole[0] - whole[-1])
