"""Folds, mini-batches, and the gradients that they give."""

import numpy as np
import pytest
import torch

import ngmm
from ngmm.fitting.adam import ascent, folds
from ngmm.fitting.adam.batches import Sampler
from ngmm.fitting.adam.validation import align
from ngmm.formula.design import Design, NetworkInputs


def design(codes, numbers=None, rows=None):
    n = len(next(iter(codes.values())))
    numbers = np.arange(n) if numbers is None else numbers
    inputs = NetworkInputs(numbers[:, None].astype(float), np.zeros((n, 0), dtype=int), None)
    rows, ones = np.arange(n) if rows is None else rows, np.ones(n)
    return Design(rows, ones, ones, ones, 0 * ones, ones[:, None], (inputs,), (), codes)


def deal(data):
    return folds.deal(data, folds.clusters(data), 5, np.random.default_rng(0))


def stays_whole(codes, fold):
    return all(len(set(fold[codes == code])) == 1 for code in set(codes))


def epoch(sizes, size, rows_per_group=None):
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    rows = np.arange(len(cluster))
    sampler = Sampler(rows, cluster, rows, size, rows_per_group)
    return cluster, [batch.rows.numpy() for batch in sampler.epoch(np.random.default_rng(0))]


def test_folds_keep_groups_whole_but_share_out_a_dominant_one():
    g = np.repeat(np.arange(31), [500] + [10] * 30)
    fold = deal(design({"g": g}))
    assert stays_whole(g[500:], fold[500:])
    assert np.bincount(fold).tolist() == [160] * 5


def test_folds_follow_the_outer_of_nested_factors():
    inner = np.repeat(np.arange(60), 3)
    assert stays_whole(inner // 4, deal(design({"inner": inner, "outer": inner // 4})))


def test_folds_follow_the_crossed_factor_that_an_input_gives_away():
    person, item = np.divmod(np.arange(600), 15)
    assert stays_whole(person, deal(design({"person": person, "item": item})))
    assert stays_whole(item, deal(design({"person": person, "item": item}, numbers=item**2)))


def test_rows_of_one_subject_share_a_fold():
    student = np.repeat(np.arange(100), 2)
    codes = 2 * (student // 5) + np.tile([0, 1], 100)
    assert stays_whole(student // 5, deal(design({"school:domain": codes}, rows=student)))


def test_an_epoch_has_each_row_once_and_each_group_in_one_batch():
    cluster, batches = epoch([1, 2, 3, 200, 5, 40] * 7, size=64)
    assert sorted(np.concatenate(batches)) == list(range(len(cluster)))
    assert sum(len(set(cluster[rows])) for rows in batches) == 42
    assert min(map(len, batches)) > 32


def test_rows_per_group_caps_each_group():
    cluster, batches = epoch([1, 3, 200, 900], size=8, rows_per_group=4)
    assert np.bincount(cluster[np.concatenate(batches)]).tolist() == [1, 3, 4, 4]


def test_alignment_undoes_a_reflection():
    first = torch.randn(30, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    loadings = torch.stack([first, first.flip(1) * first.new_tensor([1, -1]), -first])
    assert torch.allclose(loadings @ align(loadings), first.expand(3, -1, -1))


@pytest.mark.parametrize(("batch_size", "tolerance"), [(20_000, 1e-9), (100, 0.02)])
def test_a_huge_group_gets_the_gradient_of_its_marginal_likelihood(
    curved, monkeypatch, batch_size, tolerance
):
    """Exactly, by chunks, in one batch; and nearly so summed over an epoch of pieces."""
    data = curved(groups=1000, size=8).assign(g=lambda d: np.where(d.g < 20, d.g, 20))
    data["y"] += 2.0 * (data.g == 20)
    line = torch.nn.Linear(2, 1, dtype=torch.float64)
    line.load_state_dict({"weight": torch.tensor([[0.3, -0.4]]), "bias": torch.tensor([0.5])})
    steps = []

    def stand_still(self, batches):
        self.differentiate(batches)
        (member,), rows = self.members, batches[0].rows
        weights = member.modules[0].module
        steps.append((rows, torch.cat([weights.weight.grad[0], weights.bias.grad]), self.problem))

    monkeypatch.setattr(ascent.Ascent, "step", stand_still)
    training = ngmm.Training(epochs=1, ensemble=1, batch_size=batch_size)
    formula = "y ~ nn(x1, x2, net='line') + (1 | g)"
    ngmm.glmm(formula, data, networks={"line": line}, training=training)

    rows, problem = torch.cat([step[0] for step in steps]), steps[0][2]
    outputs = line(problem.slots[0].feed[rows].numbers)
    fixed, sd = problem.channels(problem.start, rows, [outputs]).T
    residual = torch.tensor(data.y.to_numpy())[rows] - fixed
    noise, g = problem.model.dispersion(problem.start), torch.tensor(data.g.to_numpy())[rows]
    totals = residual.new_zeros(21).index_add(0, g, residual)
    between = sd[0] ** 2 / (noise + g.bincount() * sd[0] ** 2) * totals**2
    ((between.sum() - residual.square().sum()) / (2 * noise)).backward()
    expected, found = torch.cat([line.weight.grad[0], line.bias.grad]), sum(x[1] for x in steps)
    assert (len(steps) == 1) == (batch_size == 20_000)
    assert found.tolist() == pytest.approx(expected.tolist(), rel=tolerance)
