"""Log-gamma without the cancellation that large arguments bring."""

import math

import torch
from torch import Tensor

_SERIES_FROM = 30.0
_HUGE = 1e4  # from here on, one term of the series is exact to rounding
_MOST_LOG = 200.0
_SHIFT, _BERNOULLI = 6, (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66)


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


def rising_slopes(x: Tensor, n: Tensor) -> tuple[Tensor, Tensor]:
    """The first and second derivatives of `log_rising` in log x."""
    start, more = x + 1, (n - 1).clamp(min=0)
    (first, second), (low_first, low_second) = gamma_slopes(start + more), gamma_slopes(start)
    first, second = first.sub_(low_first), second.sub_(low_second)
    if (huge := start > _HUGE).any():
        end = start + more
        gap, total = more / (start * end), 1 / start + 1 / end
        first = torch.where(huge, (more / start).log1p() + gap * (0.5 + total / 12), first)
        second = torch.where(huge, -gap * (1 + total / 2), second)
    first.mul_(x)
    return first + n.clamp(max=1), second.mul_(x.square()).add_(first)


def gamma_slopes(x: Tensor) -> tuple[Tensor, Tensor]:
    """Digamma and trigamma to 1e-11, for x from 1 up, in a fraction of torch's time.

    The recurrence takes x to where the asymptotic series serve.
    """
    first, second = torch.zeros_like(x), torch.zeros_like(x)
    for step in range(_SHIFT):
        inverse = (x + step).reciprocal_()
        first -= inverse
        second.addcmul_(inverse, inverse)
    inverse = (x + _SHIFT).reciprocal_()
    square = inverse.square()
    once, twice = torch.zeros_like(x), torch.zeros_like(x)
    for order, bernoulli in reversed(list(enumerate(_BERNOULLI, 1))):
        once.add_(bernoulli / (2 * order)).mul_(square)
        twice.add_(bernoulli).mul_(square)
    second.addcmul_(twice.add_(1), inverse).add_(square, alpha=0.5)
    return first.sub_(once).sub_(inverse, alpha=0.5).sub_(inverse.log_()), second
