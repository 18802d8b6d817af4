"""Poisson log-likelihoods on a product grid, for the price of its sides.

With eta = c + a x1 + b x2, the mean is exp(c + a x1) exp(b x2). So its sum over a group's rows, at
every pair of x1 and x2, is one matrix product.
"""

import torch
from torch import Tensor

from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.rules import Rule, log_volume
from ngmm.priors.standard import log_prior

_MOST_EXPONENT = 100.0


def separable_loglik(part: Integrand, centre: Tensor, scale: Tensor, rule: Rule) -> Tensor | None:
    """The log of each node's part of the likelihood; None where this way does not serve."""
    family, block = part.family, part.block
    if not family.is_loglinear_poisson or rule.points.shape[1] != 2:
        return None
    side, places = rule.sides
    level, slopes = part.at(centre[:, None]).eta, scale.mT @ part.loadings
    reach = level.abs().max() + slopes.abs().max() * side.max()
    counts = block.y * block.mass
    # Large counts need the sums taken row by row, to keep their digits.
    if not (reach < _MOST_EXPONENT and block.y.max() < 1000 and counts.sum(dim=2).max() < 1e5):
        return None
    first = torch.addcmul(level, side[:, None], slopes[:, :1]).exp_().mul_(block.mass)
    second = (side[:, None] * slopes[:, 1:]).exp_()
    means = (first @ second.mT).flatten(1).index_select(1, places)
    constant = (counts * level + block.mass * part.constant).sum(dim=2)
    # All else, the prior included, is a quadratic in the rule's coordinates.
    constant += log_prior(centre)[:, None] + log_volume(scale)
    linear = (slopes * counts).sum(dim=2) - (centre[:, :, None] * scale).sum(dim=1)
    terms = torch.cat([constant, linear, -0.5 * (scale.mT @ scale).flatten(1)], dim=1)
    return torch.addmm(rule.log_weights, terms, rule.powers.T).sub_(means)
