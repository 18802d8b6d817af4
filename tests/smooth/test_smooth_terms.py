"""The small networks' values, derivatives and pruning."""

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

from ngmm.formula.design import NetworkInputs
from ngmm.terms.smooth.ensemble import Ensemble
from ngmm.terms.smooth.inputs import Columns
from ngmm.terms.smooth.layers import ACTIVATIONS, Layers
from ngmm.terms.smooth.network import Network
from ngmm.terms.smooth.parts import parts, without
from ngmm.terms.smooth.product import Margin, Product
from ngmm.terms.smooth.radial import Radial
from ngmm.terms.smooth.scaling import Scaler

RNG = np.random.default_rng(0)
INPUTS = NetworkInputs(RNG.normal(size=(40, 2)), RNG.integers(0, 3, (40, 1)), None)


def network(rank=1, scale=False, hidden=(4, 3), activation="silu"):
    columns = Columns.learn(INPUTS, (3,))
    x = columns(INPUTS)
    curve, surface = Radial.learn(x, torch.tensor([0]), 4), Radial.learn(x, torch.arange(2), 5)
    margins = Margin.learn(x, torch.tensor([0]), curve), Margin.learn(x, torch.arange(2, 5), None)
    layers = Layers(torch.arange(5), hidden, rank, activation)
    return Network(
        columns, (curve, surface, Product(*margins, 2)), layers, rank, True, scale, False
    )


def draw(size):
    return torch.from_numpy(np.random.default_rng(size).normal(0, 0.4, size))


def assert_tangents_match_differences(term):
    params, prepared = draw(term.size), term.prepare(INPUTS)
    steps = 1e-6 * torch.eye(term.size, dtype=torch.float64)
    rises = [term.value(params + h, prepared) - term.value(params - h, prepared) for h in steps]
    expected = torch.stack(rises, dim=2) / 2e-6
    for output, (columns, index) in enumerate(term.tangents(params, prepared)):
        found = torch.zeros_like(expected[:, output]).index_add_(1, index, columns)
        torch.testing.assert_close(found, expected[:, output], atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_activations_and_their_slopes_match_torch(name):
    u = torch.linspace(-4, 4, 20, dtype=torch.float64, requires_grad=True)
    expected = (getattr(torch, name, None) or getattr(torch.nn.functional, name))(u)
    value, slope = ACTIVATIONS[name](u.detach())
    torch.testing.assert_close(value, expected.detach())
    torch.testing.assert_close(slope, torch.autograd.grad(expected.sum(), u)[0])


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"scale": True, "hidden": (3,)}])
def test_network_tangents_match_finite_differences(options):
    assert_tangents_match_differences(network(**options))


@pytest.mark.parametrize("rank", [1, 2])
def test_ensemble_tangents_match_finite_differences(rank):
    rotations = torch.linalg.qr(draw(2 * rank**2).view(2, rank, rank)).Q
    members = network(rank), network(rank, hidden=(2,), activation="sin")
    assert_tangents_match_differences(Ensemble(members, rotations))


def test_every_weight_is_in_one_part():
    term = network(rank=2)
    assert sorted(torch.cat([part.index for part in parts(term)]).tolist()) == [*range(term.size)]


@pytest.mark.parametrize("kind", ["curve", "surface", "input", "inner", "output"])
def test_dropping_weights_of_zero_leaves_a_smaller_equal_network(kind):
    term = network(rank=2, activation="tanh")
    idle = torch.zeros(term.size, dtype=torch.bool)
    idle[next(part.index for part in parts(term) if part.kind == kind)] = True
    params = draw(term.size) * ~idle
    smaller, kept = without(term, idle)
    assert smaller.size == kept.sum() < term.size
    change = smaller.value(params[kept], smaller.prepare(INPUTS))
    change -= term.value(params, term.prepare(INPUTS))
    # Layers that are cut off from their inputs still gave a constant.
    assert (change - change[0] * (kind == "inner")).abs().max() < 1e-12


def test_roughness_is_proportional_to_a_cubic_splines_bending_energy():
    x = torch.linspace(-2, 2, 200, dtype=torch.float64)[:, None]
    curve = Radial.learn(x, torch.tensor([0]), 6)
    knots = curve.centres.sort(dim=0).values
    spline = CubicSpline(knots[:, 0].numpy(), curve(knots).numpy(), bc_type="natural")
    energy = np.mean(spline(np.linspace(-2, 2, 20_001), 2) ** 2, axis=0)
    np.testing.assert_allclose(energy / energy[0], curve.roughness, rtol=1e-3)


def test_an_input_with_two_values_has_no_curve():
    assert Radial.learn((torch.arange(9) % 2).double()[:, None], torch.tensor([0]), 5) is None


def test_an_unseen_level_is_the_average_of_the_rows():
    columns = Columns.learn(INPUTS, (3,))
    unseen = NetworkInputs(INPUTS.numbers[:1], np.array([[-1]]), None)
    torch.testing.assert_close(columns(unseen)[0, 2:], columns(INPUTS)[:, 2:].mean(dim=0))


def test_scaling_ignores_units_and_outliers_and_stays_bounded():
    x = np.random.default_rng(1).normal(size=(2000, 1))
    wild = 5e8 + 1e6 * x
    wild[0] = 1e30
    scaler = Scaler.learn(wild)
    np.testing.assert_allclose(scaler(wild)[1:], x[1:], atol=0.2)
    assert scaler(np.array([[-1e300]])).item() >= x.min() - 1.2


def test_a_missing_number_is_the_median_with_an_indicator():
    x = np.array([[1.0, 1.0], [2.0, np.nan], [3.0, 5.0], [4.0, 9.0]])
    scaled = Scaler.learn(x)(x)
    assert scaled[1, 1] == scaled[2, 1]
    assert scaled[:, 2:].flatten().tolist() == [0, 1, 0, 0]
