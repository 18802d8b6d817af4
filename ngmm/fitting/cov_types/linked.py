"""Kenward and Roger's sums, and the clusters of CR2, for any covariance V of a normal response.

They need only products with V, with its inverse and with its slopes, so they serve processes,
correlated residuals, relatives and dispersion formulas alike.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ngmm.errors import DataError
from ngmm.fitting.cov_types.blocks import Block
from ngmm.fitting.estimate import Solution
from ngmm.fitting.objectives.reml import Restricted
from ngmm.formula.design import Design

_MOST_NUMBERS = 2e8  # held at once: 1.6 GB


def linked_bias(solution: Solution, design: Design, weights: Tensor) -> tuple[Tensor, Tensor]:
    """F, and F [sum of W_kl (Q_kl - P_k F P_l)] F, for the linear term's parameters.

    `weights` is W, the covariance of the variance parameters. The sum has no term in V's second
    derivatives, so it does not depend on how V is parametrised.
    """
    model, objective = solution.model, Restricted(solution.model, design)
    _require_room(len(design) * len(weights) * model.linear.size, "kenward-roger")
    mode = objective.integrator.mode(model.predictor(solution.params, objective.rows))
    precision, fixed = mode.precision, objective.fixed(mode)
    moves = fixed.left.new_zeros(len(weights), *fixed.left.shape)
    for place, move in objective.moves(mode, fixed):
        moves[place - model.linear.size] += move
    values, vectors = torch.linalg.eigh(weights)
    total = fixed.turn.new_zeros(fixed.turn.shape)
    for direction in (vectors * values.clamp(min=0).sqrt()).T:
        move = torch.tensordot(direction, moves, dims=1)
        weighted = precision.weigh(precision.regress(move)[1])
        cross = objective.columns.T @ weighted
        total += move.T @ weighted - (fixed.turn.T @ cross).T @ (fixed.turn.T @ cross)
    return fixed.turn @ fixed.turn.T, fixed.turn @ total @ fixed.turn.T


def linked_blocks(solution: Solution, design: Design, factor: str) -> Iterator[Block]:
    """Each of a factor's groups, whole. The groups' k-th rows share one product with V."""
    model, objective = solution.model, Restricted(solution.model, design)
    predictor = model.predictor(solution.params, objective.rows)
    precision, codes = objective.integrator.mode(predictor).precision, design.codes[factor]
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    _require_room(4 * len(design) * int(sizes.max()), "cluster")
    turn = np.empty_like(order)
    turn[order] = np.arange(len(order)) - (sizes.cumsum() - sizes)[codes[order]]
    root = torch.tensor(design.weight * design.count).sqrt()[:, None]
    picks, matrix = (
        torch.nn.functional.one_hot(torch.from_numpy(turn)) * root,
        precision.loadings.matrix,
    )
    spread = matrix.times(precision.loadings.prior.solve(matrix.transposed_times(picks)))
    covariance = ((spread + precision.unweigh(picks)) * root).numpy()
    x = (objective.columns / model.unit * root).numpy()
    residual = ((objective.integrator.response - predictor.fixed) * root[:, 0]).numpy()
    for rows in filter(len, np.split(order, sizes.cumsum()[:-1])):
        yield Block(x[rows], residual[rows], np.zeros(0), covariance[rows, : len(rows)], 0)


def _require_room(numbers: int, cov_type: str) -> None:
    if numbers > _MOST_NUMBERS:
        raise DataError(
            f"cov_type='{cov_type}' would take {numbers / 2**27:,.1f} GiB for this model. Leave "
            "it out: with so many rows it changes little."
        )
