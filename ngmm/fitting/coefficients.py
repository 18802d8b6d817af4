"""The linear coefficients in the user's units, with each network's linear part moved into them."""

from dataclasses import replace
from functools import partial
from itertools import compress

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.fitting.cov_types.sandwich import single_cluster_directions
from ngmm.fitting.degrees import BellMcCaffrey, ClusterCount, Degrees, Satterthwaite
from ngmm.fitting.estimate import LinearEstimate, Solution
from ngmm.fitting.source import Source
from ngmm.formula.design import Design
from ngmm.terms.linear import as_tensor
from ngmm.terms.model import Model

THRESHOLDS = "thresholds"
_ROWS_AT_ONCE = 8192
_NO_MOVE = 1e-10  # in standard errors: what rounding leaves of a move that is zero


def coefficients(
    source: Source, solution: Solution, degrees: Degrees | None = None
) -> dict[str, LinearEstimate]:
    """Each predictor's estimates, with their covariance by the delta method.

    An ordinal model's intercept goes into its thresholds.
    """
    model, params = solution.model, solution.params
    found = {part: _with_jacobian(source, solution, part) for part in model.part_slices}
    if model.layout.categories:
        names, values, jacobian = found[MAIN]
        gaps = params[model.shape_slice].exp()
        passed = (torch.arange(len(gaps) + 1)[:, None] > torch.arange(len(gaps))) * gaps
        slopes = -jacobian[:1].repeat(len(passed), 1)
        slopes[:, model.shape_slice] += passed
        found[MAIN] = names[1:], values[1:], jacobian[1:]
        found[THRESHOLDS] = (
            tuple(map(str, range(len(passed)))),
            passed.sum(dim=1) - values[0],
            slopes,
        )
    covariance = solution.covariance
    estimates = {
        part: LinearEstimate(
            names, values, None if covariance is None else by @ covariance @ by.T, degrees
        )
        for part, (names, values, by) in found.items()
    }
    if isinstance(degrees, Satterthwaite):  # they are the main formula's alone
        estimates |= {part: replace(estimates[part], degrees=None) for part in model.parts}
    if solution.linear_covariance is not None:
        own = slice(-len(estimates[MAIN].names), None)
        estimates[MAIN] = replace(estimates[MAIN], covariance=solution.linear_covariance[own, own])
    if isinstance(degrees, BellMcCaffrey | ClusterCount):
        directions = single_cluster_directions(source, model)
        for part, (_, _, by) in found.items():
            unmeasured = _in_errors(by @ directions, estimates[part].covariance)
            own_degrees = replace(degrees, unmeasured=unmeasured)
            estimates[part] = replace(estimates[part], degrees=own_degrees)
    return estimates


def _in_errors(moves: Tensor, covariance: Tensor | None) -> Tensor | None:
    """The moves that are not zero, each scaled to shift no coefficient by more than its error."""
    if covariance is None or not moves.numel():
        return None
    sizes = (moves.abs() / covariance.diagonal().sqrt()[:, None]).nan_to_num(0.0).amax(dim=0)
    return (moves / sizes)[:, sizes > _NO_MOVE] if (sizes > _NO_MOVE).any() else None


def _with_jacobian(
    source: Source, solution: Solution, part: str
) -> tuple[tuple[str, ...], Tensor, Tensor]:
    model, params, linear = solution.model, solution.params, solution.model.linear_of(part)
    whitened = params[model.part_slices[part]]
    jacobian = params.new_zeros(linear.size, model.size)
    jacobian[:, model.part_slices[part]].diagonal().fill_(1)
    matrix = linear.whitening[linear.kept]
    if (networks := _networks(model, part)) and linear.size:
        sums = sum(source.map(partial(_cross_products, model, params, part)), params.new_zeros(()))
        means = sums[:-1] / sums[-1, -1]
        for place in networks:
            own, value = model.slices[1 + place], model.size + place
            if model.layout.networks[place].by:
                # Its mean over all rows goes to the multiplier's coefficient: the average effect.
                moved = means[:, value + len(model.networks)].outer(sums[-1] / sums[-1, -1])
            else:
                moved = _projection(model, place, matrix, means[:, -1]) @ means
            whitened, jacobian[:, own] = whitened + moved[:, value], moved[:, own]
    names = tuple(compress(model.layout.part(part).fixed_names, linear.kept))
    matrix = matrix * (model.unit if part == MAIN else 1)
    return names, matrix @ whitened, matrix @ jacobian


def _networks(model: Model, part: str) -> list[int]:
    return [place for place in range(len(model.networks)) if model.part_of(1 + place) == part]


def _cross_products(model: Model, params: Tensor, part: str, design: Design) -> Tensor:
    """Of the whitened columns and 1, with the tangents, the networks, their multipliers, and 1."""
    linear = model.linear_of(part)
    sums = params.new_zeros(linear.size + 1, model.size + 2 * len(model.networks) + 1)
    for start in range(0, len(design), _ROWS_AT_ONCE):
        some = design.take(slice(start, start + _ROWS_AT_ONCE))
        mass = as_tensor(some.weight * some.count)
        left = torch.cat([linear.prepare(some.part(part).fixed).T * mass, mass[None]])
        sums[:, -1] += left.sum(dim=1)
        for place in _networks(model, part):
            term, own = model.networks[place], model.slices[1 + place]
            prepared = term.prepare(some.networks[place])
            sums[:, model.size + place] += left @ term.value(params[own], prepared)[:, 0]
            if (by := some.networks[place].by) is not None:
                sums[:, model.size + len(model.networks) + place] += left @ as_tensor(by)
            ((tangents, index),) = term.tangents(params[own], prepared)
            sums.index_add_(1, own.start + index, left @ tangents)
    return sums


def _projection(model: Model, place: int, matrix: Tensor, constant: Tensor) -> Tensor:
    """Onto the constant, and the columns that read only this network's inputs."""
    inputs, part = set(model.layout.networks[place].columns), model.part_of(1 + place)
    sources = compress(model.layout.part(part).fixed_columns, model.linear_of(part).kept)
    own = torch.tensor([set(columns) <= inputs for columns in sources], dtype=torch.bool)
    identity = torch.eye(len(matrix), dtype=torch.float64)
    directions = torch.linalg.solve_triangular(matrix, identity, upper=True)[:, own]
    basis = torch.linalg.qr(directions).Q
    rest = constant - basis @ (basis.T @ constant)
    if constant.norm() > 1 - 1e-9 and rest.norm() > 1e-6:  # dummies span it, with no intercept
        basis = torch.cat([basis, (rest / rest.norm())[:, None]], dim=1)
    return basis @ basis.T
