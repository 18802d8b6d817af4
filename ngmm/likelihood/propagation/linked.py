"""The pair correction of `correction.py` where a prior links the levels, and so all their rows.

The correlations are then found by a solve for each row. Rows of independent parts of the posterior
share a solve, and a large part stands on a sample of its rows.
"""

import numpy as np
import torch
from torch import Tensor

from ngmm.likelihood.precision.arrays import CHUNK, sum_by
from ngmm.likelihood.precision.frontal import FrontalCholesky
from ngmm.likelihood.propagation.sweep import Sweep

_DEGREE = 8
_WORK = 2e7  # rows times solves
_FEWEST_SOLVES = 32
_SHARE_LEFT = 0.5  # of the pairs' terms: a bound on what triples of rows were seen to add


def linked_correction(at: Sweep, copies: Tensor) -> tuple[float, float]:
    """What to add to the log-likelihood at a fixed point, and the error that is then left."""
    precision, sd = at.mode.precision, at.marginals.sd
    assert isinstance(precision.cholesky, FrontalCholesky)
    matrix, c = precision.loadings.matrix, at.tilted.coefficients()[3 : _DEGREE + 1]
    component = precision.cholesky.plan.fronts.tree.component[matrix.matrix.indices]
    part = torch.from_numpy(component.reshape(len(sd), -1)[:, 0].astype(np.int64))
    sizes, lot = torch.bincount(part), torch.from_numpy(np.random.default_rng(0).random(len(sd)))
    order, turn = (part + lot / 2).argsort(), torch.empty_like(part)
    turn[order] = torch.arange(len(sd)) - (sizes.cumsum(0) - sizes)[part[order]]
    solves = min(int(sizes.max()), max(_FEWEST_SOLVES, int(_WORK / len(sd))))

    terms = torch.zeros_like(sd)
    for turns in torch.arange(solves).split(max(1, 4 * CHUNK // len(sd))):
        is_chosen = turn[:, None] == turns
        picks = matrix.transposed_times(is_chosen / sd[:, None])
        rho = (matrix.times(precision.solve(picks)) / sd[:, None]).clamp_(-1, 1)
        rows, columns = is_chosen.nonzero().unbind(1)
        power = rho.square() * copies[:, None]
        for own in c:
            sums = sum_by(part, len(sizes), power.mul_(rho) * own[:, None])[part[rows], columns]
            terms[rows] += (
                own[rows] * (sums - own[rows] * rho[rows, columns] ** 2) * copies[rows] / 2
            )
    drawn = sizes.clamp(min=1, max=solves)
    means = sum_by(part, len(sizes), terms) / drawn
    spread = sum_by(part, len(sizes), terms.square()) / drawn - means.square()
    chance = (spread.clamp(min=0) * sizes * (sizes - drawn) / drawn).sum().sqrt()
    total = means * sizes
    return float(total.sum()), float(_SHARE_LEFT * total.abs().sum() + 2 * chance)
