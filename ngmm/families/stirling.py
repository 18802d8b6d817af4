"""Log-gamma without the cancellation that large arguments bring."""

import math

import torch
from torch import Tensor

_SERIES_FROM = 30.0


def stirling_error(x: Tensor) -> Tensor:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2."""
    small, inverse = x.clamp(max=_SERIES_FROM), 1 / x.clamp(min=_SERIES_FROM)
    direct = small.lgamma() - (small - 0.5) * small.log() + small - 0.5 * math.log(2 * math.pi)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return torch.where(x < _SERIES_FROM, direct, series)
