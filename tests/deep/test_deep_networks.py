"""The built-in networks, and modules of the user's own."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import ngmm
from benchmarks import made_up

ONE = ngmm.Training(trainer="adam", ensemble=1, learning_rate=0.02, epochs=40)
LONGER = ngmm.Training(ensemble=1, learning_rate=0.03, epochs=80)
BRIEF = ngmm.Training(trainer="adam", ensemble=2, epochs=1)
OWN = "y ~ nn(x1, x2, net='own') + (1 | g)"

pytestmark = pytest.mark.filterwarnings("ignore:The networks were still improving")


def seeded(*layers):
    module, generator = nn.Sequential(*layers), torch.Generator().manual_seed(0)
    for weights in module.parameters():
        nn.init.normal_(weights, std=0.4, generator=generator)
    return module


class Spy(nn.Module):
    def __init__(self, call):
        super().__init__()
        self.call, self.weight = call, nn.Parameter(torch.ones(()))

    def forward(self, *inputs):
        return self.weight * self.call(*inputs)


def test_cnn_finds_spots_and_uses_the_input_beside_the_image():
    cells = made_up.cells(slides=30)
    cells["dose"] = np.random.default_rng(0).normal(size=360)
    cells["y"] = 2 * cells["label"] + cells["dose"]
    cells["images"] = cells["images"][:, :7].astype(np.float32) * 40
    train, test = ({k: x[rows] for k, x in cells.items()} for rows in (slice(300), slice(300, 360)))
    fit = ngmm.glmm("y ~ nn(images, dose, channels=8) + (1 | slide)", train, training=ONE)
    assert np.std(fit.predict(test) - test["y"]) < 0.4


def test_transformer_learns_from_numbers_categories_and_gaps(curved):
    data = curved().assign(kind=list("abc") * 160)
    gap = np.arange(480) % 5 == 0
    data["y"] = np.where(gap, 2, data.x1) * np.where(data.kind == "a", 1, -1) + data.y - data.f
    truth = data.y - curved().y + data.f
    data.loc[gap, "x1"] = np.nan
    formula = "y ~ nn(x1, kind, net='transformer', hidden=16, heads=2) + (1 | g)"
    fit = ngmm.glmm(formula, data, missing="learn", training=ONE)
    assert np.std(fit.predict(effects="zero") - truth) < 0.25 * truth.std()


def test_an_unseen_level_is_the_average_and_wild_numbers_stay_tame(curved):
    data = curved().assign(kind=list("aaab") * 120)
    data["y"] += 2 * (data.kind == "b")
    fit = ngmm.glmm("y ~ nn(x1, kind, hidden=16) + (1 | g)", data, training=ONE)
    with pytest.warns(ngmm.DataWarning, match="average level"):
        a, b, new = (fit.predict(data.assign(kind=kind)).mean() for kind in "abz")
    assert new == pytest.approx(0.75 * a + 0.25 * b, abs=0.25)
    assert fit.predict(data.assign(x1=1e12)).abs().max() < 2 * data.y.abs().max()


def test_own_module_is_trained_on_a_copy_with_repeatable_dropout(curved, tmp_path):
    layers = nn.Linear(2, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.05), nn.Linear(32, 1)
    networks, data = {"own": seeded(*layers)}, curved()
    weights, state = copy.deepcopy(networks["own"].state_dict()), torch.get_rng_state()
    fit = ngmm.glmm(OWN, data, networks=networks, training=LONGER)
    assert np.std(fit.predict(effects="zero") - data.f) < 0.35 * data.f.std()
    assert torch.equal(torch.get_rng_state(), state)
    assert all(torch.equal(x, weights[k]) for k, x in networks["own"].state_dict().items())
    assert fit.predict(data[:1])[0] == pytest.approx(fit.predict(data)[0], abs=1e-5)

    fit.save(tmp_path / "fit")
    assert ngmm.load(tmp_path / "fit", networks=networks).predict(data).equals(fit.predict(data))
    for wrong in ({}, {"own": nn.Linear(2, 1)}):
        with pytest.raises(ValueError, match="Pass networks="):
            ngmm.load(tmp_path / "fit", networks=wrong)


def test_own_module_is_given_channels_first_images_and_then_the_table():
    seen, cells = [], made_up.cells() | {"kind": list("ab") * 120, "dose": np.arange(240.0)}
    spy = Spy(lambda images, table: seen.append((images, table)) or table[:, 0])
    formula = "label ~ nn(kind, images, dose, net='spy')"
    ngmm.glmm(formula, cells, "binomial", networks={"spy": spy}, training=BRIEF)
    images, table = seen[0]
    assert images.numpy() == pytest.approx(cells["images"][:3].transpose(0, 3, 1, 2) / 255)
    assert table[:, 1:].tolist() == [[1, 0], [0, 1], [1, 0]]


def test_own_module_sets_the_rank_left_of_a_bar(curved):
    networks = {"own": seeded(nn.Linear(1, 3))}
    fit = ngmm.glmm("y ~ (nn(x1, net='own') | g)", curved(), networks=networks, training=BRIEF)
    assert fit._fit.estimate.solution.model.rank("g") == 3


def test_steps_that_are_not_finite_are_rejected(curved):
    calls = iter(range(10**6))

    class Flaky(nn.Module):
        def forward(self, x):
            return x * np.nan if self.training and next(calls) % 25 == 5 else x

    data = curved()
    networks = {"own": seeded(nn.Linear(2, 32), Flaky(), nn.SiLU(), nn.Linear(32, 1))}
    fit = ngmm.glmm(OWN, data, networks=networks, training=LONGER)
    assert np.std(fit.predict(effects="zero") - data.f) < 0.35 * data.f.std()
    assert "rejected" in str(fit.summary())


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (nn.Linear(5, 1), r"accept a table of shape \(rows, 2\)"),
        (nn.Linear(2, 4), "returns 4 values a row"),
        (Spy(torch.sum), r"returned shape \(\) for 3 rows"),
        (Spy(lambda x: x[:, 0] * np.nan), "never gave a finite likelihood"),
    ],
)
def test_a_module_that_does_not_fit_is_explained(curved, module, message):
    with pytest.raises(ValueError, match=message):
        ngmm.glmm(OWN, curved(), networks={"own": module}, training=BRIEF)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("net='resnet'", "known ones are mlp, cnn, transformer"),
        ("net='cnn'", "has no image"),
        ("heads=2", "heads= has no meaning"),
        ("activation='swoosh'", "swoosh"),
        ("net='transformer', hidden=(32, 16)", "one width"),
        ("net='transformer', heads=5", "not a multiple"),
        ("hidden=(900000, 900000)", "too large"),
    ],
)
def test_options_that_cannot_be_built_are_explained(curved, options, message):
    with pytest.raises(ngmm.FormulaError, match=message):
        ngmm.glmm(f"y ~ nn(x1, {options})", curved(), training=BRIEF)
