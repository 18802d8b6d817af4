"""Product rules with their own number of nodes along each principal axis of a group's loadings.

With three or four effects the covariance is often singular or nearly so. The predictors then hardly
move along some axes, where two or three nodes are enough, while another has a cliff.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ngmm.likelihood.grids.adapted import AdaptedRule
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.modes import Modes
from ngmm.likelihood.grids.refinement import guarded
from ngmm.likelihood.grids.rules import MOST_NODES, product_rule, product_size


def refine_by_axis(
    integrand: Integrand, modes: Modes, tolerance: float, budget: float
) -> Iterator[AdaptedRule]:
    """An axis climbs its ladder until the next rung changes no group's integral.

    The changes along the several axes add up, so their sum both mends the integral and bounds it.
    """
    scale, rank = modes.scale(), modes.point.shape[1]
    moves = scale.mT @ integrand.loadings * integrand.block.mass.sqrt()
    axes = torch.linalg.eigh((moves @ moves.mT).nan_to_num(0, 0, 0)).eigenvectors
    rungs, climbing = (1,) * rank, list(range(rank))
    here = AdaptedRule(integrand, modes.point, scale @ axes, product_rule(rungs))
    loglik, mean, covariance = here.summary()
    changes = torch.stack([loglik - _at(here, _moved(rungs, [k], -1)) for k in climbing], dim=1)
    errors = torch.zeros_like(changes)
    while True:
        for k in climbing:
            change = _at(here, _moved(rungs, [k], 1)) - loglik
            errors[:, k], changes[:, k] = guarded(change.abs(), changes[:, k].abs()), change
        allowed = tolerance + here.integrand.rounding()
        rough = errors.sum(dim=1) > allowed
        wanting = (errors > allowed[:, None] / rank)[rough].any(dim=0).nonzero()[:, 0].tolist()
        size = product_size(_moved(rungs, wanting, 1))
        if size > MOST_NODES or size * int(rough.sum()) > budget:
            rough = torch.zeros_like(rough)
        if not rough.all():
            mended = loglik + changes[:, climbing].sum(dim=1)
            finer = product_rule(_moved(rungs, climbing, 1)) if size < MOST_NODES / 4 else None
            yield replace(here, loglik=mended, error=errors.sum(dim=1), finer=finer).where(~rough)
        if not rough.any():
            return
        # An axis is watched until it is far within its share, as finer rules may show more.
        climbing = (errors > allowed[:, None] / 100)[rough].any(dim=0).nonzero()[:, 0].tolist()
        rungs, changes, errors = _moved(rungs, wanting, 1), changes[rough], errors[rough]
        here = _framed(replace(here, rule=product_rule(rungs)), mean, covariance, rungs).where(
            rough
        )
        loglik, mean, covariance = here.summary()


def _moved(rungs: tuple[int, ...], axes: list[int], by: int) -> tuple[int, ...]:
    return tuple(rung + by * (k in axes) for k, rung in enumerate(rungs))


def _at(adapted: AdaptedRule, rungs: tuple[int, ...]) -> Tensor:
    return replace(adapted, rule=product_rule(rungs)).summary()[0]


def _framed(
    old: AdaptedRule, mean: Tensor, covariance: Tensor, rungs: tuple[int, ...]
) -> AdaptedRule:
    """On the posterior's moments, with the same axes. Very few nodes cannot tell a spread."""
    spread = covariance.diagonal(dim1=1, dim2=2).clamp(min=0.25).sqrt()
    spread = spread.where(torch.tensor(rungs) > 3, 1)
    return replace(
        old,
        centre=old.centre + (old.scale @ mean[:, :, None])[:, :, 0],
        scale=old.scale * spread[:, None],
    )
