"""The baselines are the models that they are named for, and they learn."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special, stats

from benchmarks.grouped import split
from benchmarks.paper.baselines import BASELINES
from benchmarks.paper.baselines.loop import train
from benchmarks.paper.baselines.networks import Rows
from benchmarks.paper.likelihood_only import Integrated
from benchmarks.paper.report import against
from benchmarks.paper.task import Task

ROWS = Rows(torch.zeros(5, 1), torch.tensor([1.0, 0, 3, 2, 5]), torch.tensor([1, 1, 2, 2, 2]))
Y, GROUP = ROWS.y.double().numpy(), ROWS.group.numpy()


def test_lmmnn_has_the_dense_normal_likelihood_and_its_best_predictor():
    model = BASELINES["LMMNN"]("gaussian", ROWS, torch.Generator()).requires_grad_(False)
    shared = np.exp(2 * model.log_sd.item()) * (GROUP[:, None] == GROUP)
    covariance = shared + np.exp(2 * model.log_noise.item()) * np.eye(5)
    expected = -stats.multivariate_normal(cov=covariance).logpdf(Y) - 2.5 * np.log(2 * np.pi)
    assert model.loss(ROWS).item() == pytest.approx(expected, rel=1e-5)
    predictor = shared @ np.linalg.solve(covariance, Y)
    np.testing.assert_allclose(model.mean(ROWS, ROWS), predictor, rtol=1e-5)


def test_the_papers_gaussian_model_is_lmmnn():
    ours = Integrated("gaussian", ROWS, torch.Generator())
    theirs = BASELINES["LMMNN"]("gaussian", ROWS, torch.Generator())
    difference = ours.loss(ROWS) - theirs.loss(ROWS)
    assert difference.item() == pytest.approx(2.5 * np.log(2 * np.pi), rel=1e-5)
    with torch.no_grad():
        np.testing.assert_allclose(ours.mean(ROWS, ROWS), theirs.mean(ROWS, ROWS), rtol=1e-5)


def test_pgnn_integrates_out_a_gamma_effect():
    model = BASELINES["PGNN"]("poisson", ROWS, torch.Generator()).requires_grad_(False)
    shape = np.exp(-2 * model.log_sd.item())

    def moment(group: int, power: int) -> float:
        def integrand(u: float) -> float:
            rows = stats.poisson.pmf(Y[group == GROUP], u).prod()
            return u**power * rows * stats.gamma.pdf(u, shape, scale=1 / shape)

        return integrate.quad(integrand, 0, 20, epsabs=0)[0]

    expected = -np.log(moment(1, 0) * moment(2, 0)) - special.gammaln(Y + 1).sum()
    assert model.loss(ROWS).item() == pytest.approx(expected, rel=1e-5)
    assert model.mean(ROWS, ROWS)[-1].item() == pytest.approx(moment(2, 1) / moment(2, 0), rel=1e-5)


@pytest.mark.parametrize("name", ["LMMNN", "one-hot", "embedding", "BBVI"])
def test_a_baseline_learns_the_slope_and_the_groups(name):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(20), 20)
    x = rng.normal(size=400)
    y = x + rng.normal(size=20)[group] + rng.normal(0, 0.3, 400)
    task = Task("gaussian", 0, {"y": y, "group": group, "x": x}, split(group, rng, 0.2, 0.2))
    mean = dict(train(BASELINES[name], task, 0.02, [100]))[100]
    # The noise alone gives 0.3; missing the slope or the groups gives about 1.
    assert task.losses(mean)["seen"] < 0.45


def test_the_simulations_split_is_the_papers():
    group = np.repeat(np.arange(50), 40)
    table = pd.crosstab(group, split(group, np.random.default_rng(0), new=0.3, seen=0.3))
    counts = table[["train", "seen", "new"]].value_counts().to_dict()
    assert counts == {(28, 12, 0): 35, (0, 0, 40): 15}


def test_changes_are_paired_by_repetition():
    records = pd.DataFrame(
        {"method": list("aabb"), "repetition": [1, 2, 2, 1], "value": [2.0, 4.0, 5.0, 1.0]}
    )
    assert against(records, "a", relative=True)["value"].tolist() == [25, -50]
