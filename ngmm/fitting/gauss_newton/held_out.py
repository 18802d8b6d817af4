"""Each row's predictors by a fit that never saw its cluster."""

import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN
from ngmm.fitting.gauss_newton.candidate import HeldOut
from ngmm.fitting.gauss_newton.working import Channel, WorkingModel
from ngmm.likelihood.grids.rules import normal_nodes
from ngmm.likelihood.precision.arrays import row_dots
from ngmm.likelihood.precision.matrix import Precision

_NODES = 9  # for the mean over a row's effects; candidates differ by far more than its error


def held_out(working: WorkingModel, moves: Tensor) -> HeldOut:
    """`moves` is (rows, index): what leaving out each row's cluster does to the weights."""

    def shifts(channels: list[Channel]) -> Tensor:
        return torch.stack([(x * moves[:, at]).sum(dim=1) for x, at in channels])

    fixed, shapes = working.fixed + shifts(working.fixed_channels), len(working.parts)
    ways = [(fixed, torch.zeros_like(fixed[0]))]
    if working.rows.noise is not None and not working.rows.factors:
        ways.append(_given_the_group(working, fixed, ()))
    if loadings := working.predictor.loadings:
        joined = torch.cat(loadings, dim=1)
        if working.loading_channels:
            joined = joined + shifts(working.loading_channels).T
        prior = joined.square() @ joined.new_tensor([x == MAIN for x in working.rows.parts])
        moved = joined.split([z.shape[1] for z in loadings], dim=1)
        ways = [(fixed, prior), _given_the_group(working, fixed, moved)]
    eta, variance = map(torch.stack, zip(*ways, strict=True))
    inflation = 1 + variance * working.curvature[:, 0, 0] / working.rows.count
    eta[:, 0] = _marginal(working, eta[:, 0], variance)
    if DISPERSION in working.parts:
        eta[:, working.parts.index(DISPERSION)] += inflation.log()
    rest = working.loglik.fixed[shapes:].expand(len(eta), -1, -1)
    return HeldOut(torch.cat([eta, rest], dim=1), inflation)


def _given_the_group(
    working: WorkingModel, fixed: Tensor, loadings: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor]:
    """The predictors, and the main one's variance, with effects from the groups' other rows."""
    precision = Precision(working.loadings_of(loadings), working.weights)
    residual = precision.regress(working.response - working.turned(fixed))[1]
    if working.rows.noise is None:
        spread = row_dots(precision.row_solves(), precision.loadings.values)
        kept = (1 - spread * working.weights).clamp(min=1e-12)
    else:
        kept = (precision.left_out_precisions() / working.weights).clamp(min=1e-12)
        spread, residual = (1 - kept) / working.weights, precision.weigh(residual) / working.weights
    variance = (spread / kept).view_as(fixed).sum(dim=0) * (MAIN in working.rows.parts)
    return working.unturned(working.response - residual / kept), variance


def _marginal(working: WorkingModel, eta: Tensor, variance: Tensor) -> Tensor:
    """The link of the mean over the effects, which is what `predict` would give."""
    family = working.model.family
    if family.link.name == "identity" or family.support == "ordinal":
        return eta
    nodes, masses = map(torch.tensor, normal_nodes(_NODES))
    means = family.mean(eta[..., None] + variance.clamp(min=0).sqrt()[..., None] * nodes)
    found = family.link(means @ masses)
    return found.where(found.isfinite(), eta)
