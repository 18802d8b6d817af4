"""A prior on how a random network shares its variance among ever rougher curves.

Few groups cannot tell the variances of the rough curves apart, and maximum likelihood sets some of
them to zero. So they are drawn towards the proportions of a random walk, whose j-th curve has a
standard deviation of order 1 / j. Their common size is left to the data.
"""

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.candidate import CandidateModel
from ngmm.terms.smooth.network import Network
from ngmm.terms.smooth.parts import diagonal

_SPREAD = 0.3  # of the log of a standard deviation, about the random walk's
_TINY = 1e-12  # keeps the log of a zero finite


def random_walk_prior(candidate: CandidateModel, params: Tensor) -> tuple[float, Tensor, Tensor]:
    """Its log density, gradient, and a bound on its curvature."""
    model = candidate.model
    value, gradient, curvature = 0.0, torch.zeros_like(params), torch.zeros_like(params)
    for term, own in zip(model.random, model.slices[1 + len(model.networks) :], strict=True):
        if not isinstance(term, Network) or len(at := diagonal(term)[term.direct_widths[0] :]) < 2:
            continue
        at = at + own.start
        roughness = torch.cat([block.roughness for block in term.blocks]).sort().values[: len(at)]
        squares = params[at] ** 2 + _TINY
        gaps = squares.log() / 2 + roughness.log() / 4  # a cubic spline's roughness goes as j^4
        gaps = (gaps - gaps.mean()) / _SPREAD
        value -= float(gaps @ gaps) / 2
        gradient[at] = -gaps / _SPREAD * params[at] / squares
        curvature[at] = 1 / (_SPREAD**2 * squares)
    return value, gradient, curvature
