"""Log-gamma without the cancellation that large arguments bring."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_SERIES_FROM = 30.0
_HUGE = 1e4  # from here on, one term of the series is exact to rounding
_MOST_LOG = 200.0
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)
_FEW = 2000  # values, for which one slow pass of torch's beats twenty quick ones


def stirling_error(x: Tensor) -> Tensor:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2."""
    small, inverse = x.clamp(max=_SERIES_FROM), 1 / x.clamp(min=_SERIES_FROM)
    direct = small.lgamma() - (small - 0.5) * small.log() + small - 0.5 * math.log(2 * math.pi)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return torch.where(x < _SERIES_FROM, direct, series)


def log_rising(log_x: Tensor, n: Tensor) -> Tensor:
    """lgamma(x + n) - lgamma(x) for whole n, from a tiny x to a huge one."""
    log_x = log_x.clamp(max=_MOST_LOG)
    start, more = log_x.exp() + 1, (n - 1).clamp(min=0)
    rest = log_gamma(start + more) - log_gamma(start)
    if (huge := start > _HUGE).any():
        rest = torch.where(huge, _huge_rising(start, more), rest)
    return torch.addcmul(rest, log_x, n.clamp(max=1))


def rising_expansion(log_x: Tensor, n: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`log_rising`, and its first and second derivatives in log x."""
    log_x = log_x.clamp(max=_MOST_LOG)
    x, more, is_some = log_x.exp(), (n - 1).clamp(min=0), n.clamp(max=1)
    start = x + 1
    pairs = zip(gamma_expansion(end := start + more), gamma_expansion(start), strict=True)
    rest, first, second = (high.sub_(low) for high, low in pairs)
    if (huge := start > _HUGE).any():
        gap, total = more / (start * end), 1 / start + 1 / end
        rest = torch.where(huge, _huge_rising(start, more), rest)
        first = torch.where(huge, (more / start).log1p() + gap * (0.5 + total / 12), first)
        second = torch.where(huge, -gap * (1 + total / 2), second)
    first.mul_(x)
    return rest.addcmul_(log_x, is_some), first + is_some, second.mul_(x.square()).add_(first)


def _huge_rising(start: Tensor, more: Tensor) -> Tensor:
    end = start + more
    series = (end - 0.5) * (more / start).log1p() + more * (start.log() - 1)
    return series - more / (12 * start * end)


def log_gamma(x: Tensor) -> Tensor:
    """For x from 1 up. On many values it takes half of torch's time."""
    return x.lgamma() if x.requires_grad or x.numel() < _FEW else _Shifted(x).value()


def gamma_expansion(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """lgamma, digamma and trigamma to 1e-12, for x from 1 to 1e50."""
    shifted = _Shifted(x)
    return x.lgamma() if x.numel() < _FEW else shifted.value(), *shifted.slopes()


class _Shifted:
    """Stirling's series at s = x + 6, where it serves, and the recurrence back to x.

    Gamma(s) = Gamma(x) u (u + 4) (u + 6), with u = x (x + 5).
    """

    def __init__(self, x: Tensor) -> None:
        self.s, self.u = x + 6, (x + 5).mul_(x)
        self.log, self.inverse = self.s.log(), self.s.reciprocal()
        self.square = self.inverse.square()

    def value(self) -> Tensor:
        product = (self.u + 10).mul_(self.u).add_(24).mul_(self.u)
        found = self._series(lambda k: 2 * k * (2 * k - 1)).mul_(self.inverse).sub_(product.log_())
        return found.addcmul_(self.s - 0.5, self.log - 1).add_(math.log(2 * math.pi) / 2 - 0.5)

    def slopes(self) -> tuple[Tensor, Tensor]:
        a, b, c = ((self.u + step).reciprocal_() for step in (0, 4, 6))
        total, slope = (a + b).add_(c), (self.s * 2).sub_(7)  # the slope is that of u
        first = self._series(lambda k: -2 * k).mul_(self.square).add_(self.log)
        first.sub_(self.inverse, alpha=0.5).addcmul_(slope, total, value=-1)
        second = self._series(lambda _: 1).mul_(self.inverse).add_(0.5).mul_(self.square)
        squares = a.square_().addcmul_(b, b).addcmul_(c, c)
        return first, second.add_(self.inverse).sub_(total, alpha=2).addcmul_(
            slope.square_(), squares
        )

    def _series(self, divisor: Callable[[int], int]) -> Tensor:
        """The sum from k = 1 of B(2k) / divisor(k) / s^(2k - 2)."""
        *terms, last = (b / divisor(k) for k, b in enumerate(_BERNOULLI, 1))
        found = self.square * last
        for term in terms[:0:-1]:
            found.add_(term).mul_(self.square)
        return found.add_(terms[0])
