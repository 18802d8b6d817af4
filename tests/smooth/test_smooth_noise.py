"""The default network under noise that is not the family's, judged by a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import ngmm
from benchmarks import noise
from benchmarks.grouped import rmse
from ngmm.fitting.gauss_newton.clusters import clusters
from ngmm.fitting.gauss_newton.search import Search

pytestmark = pytest.mark.filterwarnings("ignore::ngmm.DataWarning")
SCREENS = ngmm.Training(ensemble=2)


@pytest.mark.parametrize("kind", noise.NOISES)
def test_wrong_noise_is_not_taken_for_curvature(kind):
    found = noise.measure(kind, seed=0, training=SCREENS)
    assert (found["network"] / found["GLMM"]) ** 0.5 < 1.3
    assert not found["AIC misleads"]


def test_a_curve_under_overdispersion_is_found_with_honest_errors():
    data = noise.simulate("overdispersed", seed=0, groups=40)
    curve = 0.6 * np.sin(2 * data.a)
    data["y"] = np.random.default_rng(0).binomial(data.y, np.exp(curve - 0.6))
    fit = ngmm.glmm("y ~ t + nn(a) + (1 | g)", data, "poisson", training=SCREENS)
    oracle = ngmm.glmm("y ~ t + a + b + sin(2 * a) + (1 | g)", data, "negative_binomial")
    gap = fit.predict(data, "linear", "zero") - 0.3 * data.a - 0.2 * data.t - curve
    assert gap.std() < 0.15  # a line is off by 0.4
    assert 0.8 < fit.bse["t"] / oracle.bse["t"] < 1.6  # the Poisson's own would give 0.45
    assert "jackknife" in str(fit.summary())


def test_the_jackknife_agrees_with_refitting_without_each_group(monkeypatch):
    data, searches, run = noise.simulate("uneven", seed=0, groups=8), [], Search.run
    monkeypatch.setattr(Search, "run", lambda self: searches.append(self) or run(self))
    ngmm.glmm("y ~ nn(a) + (1 | g)", data, training=ngmm.Training(ensemble=1))
    glmm = searches[0].glmm
    sd, scale = float(glmm.params[-2]) * glmm.model.unit, float(glmm.params[-1].exp())
    x, y, g = np.column_stack([np.ones(len(data)), data.a]), data.y.to_numpy(), data.g.to_numpy()
    covariance = sd**2 * (g[:, None] == g) + scale * np.eye(len(g))
    for group in range(8):
        rest, own = g != group, g == group
        left = np.linalg.solve(covariance[rest][:, rest], x[rest]).T
        fixed = x[own] @ np.linalg.solve(left @ x[rest], left @ y[rest])
        precision = np.linalg.inv(covariance[own][:, own])
        given = y[own] - precision @ (y[own] - fixed) / precision.diagonal()
        found = glmm.held_out.predictors[:, 0, torch.from_numpy(own)]
        np.testing.assert_allclose(found, [fixed, given], atol=2e-3)


def test_an_outlier_in_a_corner_bends_no_prediction():
    data = noise.simulate("uneven", seed=1, groups=30)
    data["y"] = data.f + np.sin(2 * data.a) + 0.3 * np.random.default_rng(0).normal(size=600)
    data.loc[:1, ["a", "b", "y"]] = [[3.0, 3.0, 60.0], [3.05, 3.0, 60.0]]
    fit = ngmm.glmm("y ~ nn(a, b) + (1 | g)", data, training=SCREENS)
    corner = pd.DataFrame({"a": [2.5, 3.0, 3.5], "b": [2.5, 3.0, 3.5]})
    assert fit.predict(corner, effects="marginal").abs().max() < 6


def test_inputs_that_are_constant_in_groups_do_not_stand_in_for_them():
    rng = np.random.default_rng(0)
    g, z = np.arange(800) // 20, rng.normal(size=(40, 3))
    data = pd.DataFrame(z[g], columns=list("abc")).assign(g=g)
    data["y"] = rng.poisson(np.exp(3 + 0.3 * data.a + 0.5 * rng.normal(size=40)[g]))
    fit = ngmm.glmm("y ~ nn(a, b, c) + (1 | g)", data, "poisson", training=SCREENS)
    assert fit.random_sd().iloc[0] == pytest.approx(fit.linear().random_sd().iloc[0], rel=0.1)


@pytest.mark.parametrize("rank", [1, 3])
def test_a_random_network_learns_its_rank(rank):
    rng = np.random.default_rng(rank)
    g, t = np.arange(600) // 12, np.tile(np.linspace(0, 1, 12), 50)
    waves = np.cos(np.pi * t[:, None] * [0, 2, 3][:rank])
    truth = (waves * rng.normal(size=(50, rank))[g]).sum(axis=1)
    data = pd.DataFrame({"g": g, "t": t, "y": truth + 0.3 * rng.normal(size=600)})
    one = ngmm.Training(ensemble=1) if rank == 1 else ngmm.Training(ensemble=2)
    fit = ngmm.glmm("y ~ (nn(t) | g)", data, training=one)
    best = 0.3 * (rank / 12) ** 0.5  # that of least squares on the true curves
    assert rmse(truth, fit.fittedvalues) < 1.25 * best
    assert fit._fit.model.rank("g") >= rank
    if rank == 3:
        fixed = ngmm.glmm("y ~ (nn(t, rank=2) | g)", data, training=ngmm.Training(ensemble=1))
        assert fixed._fit.model.rank("g") == 2


def test_a_candidate_that_diverges_changes_nothing(monkeypatch):
    data = noise.simulate("uneven", seed=0, groups=15).eval("y = y + 2 * sin(2 * b)")
    expected, explore = ngmm.glmm("y ~ nn(b) + (1 | g)", data, training=SCREENS), Search._explore

    def with_a_wreck(search):
        found = explore(search)
        held_out = replace(found[0].held_out, predictors=found[0].held_out.predictors * np.nan)
        return [*found, replace(found[0], held_out=held_out)]

    monkeypatch.setattr(Search, "_explore", with_a_wreck)
    fit = ngmm.glmm("y ~ nn(b) + (1 | g)", data, training=SCREENS)
    np.testing.assert_allclose(fit.fittedvalues, expected.fittedvalues, atol=0.02)


def test_few_groups_are_cut_into_runs_of_neighbouring_rows():
    data = noise.simulate("serial", seed=0, groups=10).assign(g=lambda d: d.index % 2)
    fit = ngmm.glmm("y ~ a + (1 | g)", data)._fit
    found = clusters(fit.design, fit.model.layout, fit.design.fixed, fit.design.y).numpy()
    runs = data.groupby(found)
    assert (runs["g"].nunique() == 1).all()
    assert all(np.ptp(rows) == 2 * (len(rows) - 1) for rows in runs.groups.values())
