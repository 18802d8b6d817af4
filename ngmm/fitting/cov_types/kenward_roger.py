"""Kenward and Roger's (1997) allowance for the variances' having been estimated.

With V = sum of s_k G_k and F = (X' V^-1 X)^-1, the coefficients' covariance is

    F + 2 F [sum of W_kl (Q_kl - P_k F P_l)] F,

where P_k = X' V^-1 G_k V^-1 X, Q_kl = X' V^-1 G_k V^-1 G_l V^-1 X, and W is the inverse of the
expected restricted information of the s_k.
"""

import numpy as np
import torch

from ngmm.fitting.cov_types.blocks import Block, blocks, with_covariance
from ngmm.fitting.cov_types.linked import linked_bias
from ngmm.fitting.degrees import KenwardRoger
from ngmm.fitting.estimate import Solution
from ngmm.fitting.objectives.gaussian import to_user
from ngmm.fitting.objectives.reml import satterthwaite
from ngmm.formula.design import Design


def kenward_roger(solution: Solution, design: Design) -> tuple[Solution, KenwardRoger]:
    if solution.model.is_correlated or solution.model.parts:
        return _with_observed_information(solution, design)
    scale, totals = float(solution.model.dispersion(solution.params)), [0.0] * 4
    for block in blocks(solution, design):
        totals = [a + b for a, b in zip(totals, _sums(block, scale), strict=True)]
    information, p, q, traces = map(np.asarray, totals)
    plain = np.linalg.inv(information)
    slopes = plain @ p @ plain
    twice = traces - 2 * np.einsum("ab,klba->kl", plain, q) + np.einsum("kab,lba->kl", slopes, p)
    sizes = np.outer(*[np.sqrt(twice.diagonal().clip(min=1e-300))] * 2)
    weights = 2 * np.linalg.pinv(twice / sizes, 1e-10, hermitian=True) / sizes
    bias = np.tensordot(weights, q - (p @ plain)[:, None] @ p, 2)
    linear = solution.model.linear
    user = linear.whitening.numpy()[linear.kept]
    parts = user @ slopes @ user.T, weights, user @ plain @ user.T
    found = with_covariance(solution, plain + 2 * plain @ bias @ plain)
    return found, KenwardRoger(*map(torch.from_numpy, parts))


def _with_observed_information(solution: Solution, design: Design) -> tuple[Solution, KenwardRoger]:
    """Where V is not linear in its parameters, W is the observed one, as in SAS and mmrm."""
    model = solution.model
    degrees, user = satterthwaite(model, design, solution.params), to_user(model)
    plain, bias = linked_bias(solution, design, degrees.covariance)
    found = with_covariance(solution, (plain + 2 * bias).numpy() * model.unit**2)
    return found, KenwardRoger(degrees.slopes, degrees.covariance, user @ plain @ user.T)


def _sums(block: Block, scale: float) -> tuple[np.ndarray, ...]:
    """A block's share of X' V^-1 X, P, Q, and tr(V^-1 G_k V^-1 G_l)."""
    inverse = np.linalg.inv(block.covariance)
    weighted, turned = inverse @ block.x, inverse @ block.patterns
    moved = block.patterns @ weighted
    traces = np.einsum("kab,lba->kl", turned, turned)
    traces[-1, -1] += block.others / scale**2
    return block.x.T @ weighted, weighted.T @ moved, moved.mT[:, None] @ (inverse @ moved), traces
