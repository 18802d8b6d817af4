"""Many smooth log-likelihood curves, each tabulated once and then read at any point."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_CURVES_AT_ONCE = 2048
# The quintic's coefficients, from the value and two derivatives at 0, then at 1.
_HERMITE = (
    (1, 0, 0, -10, 15, -6),
    (0, 1, 0, -6, 8, -3),
    (0, 0, 0.5, -1.5, 1.5, -0.5),
    (0, 0, 0, 10, -15, 6),
    (0, 0, 0, -4, 7, -3),
    (0, 0, 0, 0.5, -1, 0.5),
)


def multiples(spacing: float, low: float, high: float) -> Tensor:
    """The multiples of `spacing` that cover an interval."""
    first, last = math.floor(low / spacing), math.ceil(high / spacing)
    return spacing * torch.arange(first, last + 1, dtype=torch.float64)


class Curves:
    """Quintic between even knots and straight beyond them. A curve is made when first read.

    `derive(which, knots)` gives the value and two derivatives, each (curves, knots).
    """

    def __init__(
        self, count: int, knots: Tensor, derive: Callable[[Tensor, Tensor], list[Tensor]]
    ) -> None:
        self._knots, self._derive = knots, derive
        self._spacing = float(knots[-1] - knots[0]) / (len(knots) - 1)
        self._cubics = knots.new_empty(count, len(knots) + 1, 6)
        self._ready = torch.zeros(count, dtype=torch.bool)

    def __call__(self, which: Tensor, x: Tensor, order: int = 0) -> list[Tensor]:
        """The values at `x`, then their first `order` derivatives. `which` broadcasts to `x`."""
        if not (ready := self._ready[which]).all():
            for lacking in which[~ready].unique().split(_CURVES_AT_ONCE):
                self._tabulate(lacking)
        place = (x - self._knots[0]) / self._spacing + 1
        cell = place.detach().nan_to_num().clamp_(0, len(self._knots)).floor_()
        index = cell.long() + which * self._cubics.shape[1]
        found = self._cubics.view(-1, 6).index_select(0, index.reshape(-1))
        terms, t = list(found.T.contiguous().view(6, *index.shape)), place - cell
        for done in range(order + 1):  # Horner's rule, once for each derivative
            for power in range(4, done - 1, -1):
                terms[power] = torch.addcmul(terms[power], terms[power + 1], t)
        return [terms[k] * (math.factorial(k) / self._spacing**k) for k in range(order + 1)]

    def _tabulate(self, which: Tensor) -> None:
        derivatives = self._derive(which, self._knots)
        ends = torch.stack([x * self._spacing**k for k, x in enumerate(derivatives)], dim=2)
        # A log probability levels off, where a straight line would rise past zero.
        ends[:, 0, 1].clamp_(min=0)
        ends[:, -1, 1].clamp_(max=0)
        cubics = ends.new_zeros(len(which), *self._cubics.shape[1:])
        cubics[:, 1:-1] = torch.cat([ends[:, :-1], ends[:, 1:]], dim=2) @ ends.new_tensor(_HERMITE)
        cubics[:, 0, :2], cubics[:, -1, :2] = ends[:, 0, :2], ends[:, -1, :2]
        cubics[:, 0, 0] -= ends[:, 0, 1]
        self._cubics[which], self._ready[which] = cubics, True
