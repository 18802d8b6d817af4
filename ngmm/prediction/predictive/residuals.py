"""Randomised quantile residuals (Dunn and Smyth, 1996)."""

import torch
from torch import Tensor

from ngmm.prediction.effects.draws import uniform
from ngmm.prediction.predictive.rows import PredictiveRows

_LARGEST = 37.0  # the normal score of the smallest probability that a float can hold


def quantile_residuals(predictive: PredictiveRows, y: Tensor, generator: torch.Generator) -> Tensor:
    """Independent standard normals, if the model is true.

    Posterior means have been drawn towards the responses, so residuals from them are too small.
    One posterior draw, with the data, is distributed as the true effects are with the data
    (Waagepetersen, 2006).
    """
    response, rows = predictive.response, torch.arange(len(y))
    eta, shifts = predictive.draw_predictors(1, generator)
    y = y.round() if response.is_discrete else y
    has_mass = (y == 0) & response.has_atom | response.is_discrete
    below = response.log_tail(rows, y - has_mass.double(), eta, False, **shifts).exp()[:, 0]
    above = response.log_tail(rows, y, eta, True, **shifts).exp()[:, 0]
    if has_mass.any():
        mass = response.log_density(rows, y, eta, **shifts).exp()[:, 0].where(has_mass, 0)
        share = uniform(generator, len(y))
        below, above = below + share * mass, above + (1 - share) * mass
    score = torch.special.ndtri(below.minimum(above)).clamp(min=-_LARGEST)
    return torch.where(below < above, score, -score)
