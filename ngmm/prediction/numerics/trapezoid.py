"""Many integrals over the line, each between its own bounds and with its own number of steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from ngmm.prediction.numerics.batches import chunks

# Given some tasks' numbers (tasks,) and points for each (tasks, points), the log integrands there.
LogFunction = Callable[[Tensor, Tensor], Tensor]

_STEPS = 32
_MOST_STEPS = 8192
_MOST_MOVES = 60
_DEPTH = 23.0  # an integrand this far below its peak is left out


def log_integral(function: LogFunction, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The log of each integral, and where its integrand peaks. The bounds are first guesses.

    The trapezoid rule converges geometrically on a smooth integrand that vanishes at both ends.
    """
    result, peak = torch.empty_like(low), torch.empty_like(low)
    for tasks in chunks(len(low), _STEPS):
        start, end, values = _frame(function, tasks, low[tasks], high[tasks])
        peak[tasks] = start + (end - start) * values.argmax(dim=1) / _STEPS
        result[tasks] = _refine(function, tasks, start, end - start, values)
    return result, peak


def _frame(
    function: LogFunction, tasks: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Widen or narrow each interval until the integrand just fills it."""
    grid = torch.linspace(0, 1, _STEPS + 1, dtype=torch.float64)
    values = low.new_empty(len(tasks), _STEPS + 1)
    at = torch.arange(len(tasks))
    for move in range(_MOST_MOVES + 1):
        start, width = low[at], high[at] - low[at]
        values[at] = found = function(tasks[at], start[:, None] + width[:, None] * grid)
        top = found.amax(dim=1, keepdim=True)
        matters = (found >= top - _DEPTH).to(torch.int8)
        first, last = matters.argmax(dim=1) - 1, _STEPS + 1 - matters.flip(1).argmax(dim=1)
        loose = (first < 0) | (last > _STEPS) | (last - first < _STEPS // 2)
        loose &= top[:, 0].isfinite()
        if move == _MOST_MOVES or not loose.any():
            break
        first = torch.where(first < 0, -last // 2, first)
        last = torch.where(last > _STEPS, _STEPS + (_STEPS - first) // 2, last)
        at = at[loose]
        low[at] = (start + width * first / _STEPS)[loose]
        high[at] = (start + width * last / _STEPS)[loose]
    return low, high, values


def _refine(
    function: LogFunction, tasks: Tensor, low: Tensor, width: Tensor, values: Tensor
) -> Tensor:
    """Halve the step of each integral until it has settled."""
    steps = values.shape[1] - 1
    total = values.logsumexp(dim=1)
    result = total + (width / steps).log()
    if steps >= _MOST_STEPS:
        return result
    masses = (values[:, :-1] - total[:, None]).exp().view(len(tasks), -1, 4).sum(dim=1)
    a, b, c, d = masses.unbind(dim=1)
    # The error at twice the step can vanish by luck of phase. That at four times has both phases.
    rough = ((a + c - b - d).abs() > 5e-5) | (torch.hypot(a - c, b - d) > 0.07)
    rough = rough.nonzero()[:, 0]
    middles = (torch.arange(steps, dtype=torch.float64) + 0.5) / steps
    for part in chunks(len(rough), steps):
        at = rough[part]
        finer = values.new_empty(len(at), 2 * steps + 1)
        finer[:, ::2] = values[at]
        finer[:, 1::2] = function(tasks[at], low[at, None] + width[at, None] * middles)
        result[at] = _refine(function, tasks[at], low[at], width[at], finer)
    return result
