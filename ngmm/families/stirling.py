"""Log-gamma without the cancellation that large arguments bring."""

import math

import torch
from torch import Tensor

_SERIES_FROM = 30.0
_HUGE = 1e4  # from here on, one term of the series is exact to rounding
_MOST_LOG = 200.0


def stirling_error(x: Tensor) -> Tensor:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2."""
    small, inverse = x.clamp(max=_SERIES_FROM), 1 / x.clamp(min=_SERIES_FROM)
    direct = small.lgamma() - (small - 0.5) * small.log() + small - 0.5 * math.log(2 * math.pi)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return torch.where(x < _SERIES_FROM, direct, series)


def log_rising(log_x: Tensor, n: Tensor) -> Tensor:
    """lgamma(x + n) - lgamma(x) for whole n, from a tiny x to a huge one."""
    start, more = log_x.clamp(max=_MOST_LOG).exp() + 1, (n - 1).clamp(min=0)
    rest = (start + more).lgamma() - start.lgamma()
    if (huge := start > _HUGE).any():
        end = start + more
        series = (end - 0.5) * (more / start).log1p() + more * (start.log() - 1)
        rest = torch.where(huge, series - more / (12 * start * end), rest)
    return torch.addcmul(rest, log_x.clamp(max=_MOST_LOG), n.clamp(max=1))
