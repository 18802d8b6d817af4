"""Quantiles of the predictive, by a safeguarded secant search on normal scores."""

import torch
from torch import Tensor

from ngmm.prediction.numerics.batches import where
from ngmm.prediction.predictive.mixture import Mixture, report

_ALIKE = {"nonnegative": "positive", "unit_or_zero": "unit", "ordinal": "binomial"}
_MOST_STEPS = 200
_ROUNDING = 1e-9  # in a score, so that the quantile of cdf(k) is k
_TOLERANCE = 1e-6  # in a score


def quantiles(mixture: Mixture, q: Tensor) -> Tensor:
    """For each row the least y with P(Y <= y) >= q."""
    least, most = mixture.response.ends()
    result = torch.where(q == 0, least, most).masked_fill(q.isnan(), torch.nan)
    rows = where((q > 0) & (q < 1))
    if mixture.response.has_atom:
        is_zero = mixture.score(rows, least[rows])[0] >= torch.special.ndtri(q[rows]) - _ROUNDING
        result[rows[is_zero]], rows = 0.0, rows[~is_zero]
    result[rows] = _search(mixture, rows, torch.special.ndtri(q[rows]))
    return result + 0.0  # rounding up can give minus zero


class _Scale:
    """A transformation of y under which the normal score is nearly a straight line."""

    def __init__(self, mixture: Mixture, rows: Tensor) -> None:
        support, self.trials = mixture.response.support, mixture.response.ends()[1][rows]
        self.support = _ALIKE.get(support, support)

    def forward(self, at: Tensor, y: Tensor) -> Tensor:
        if self.support == "binomial":
            return ((y + 1) / (self.trials[at] - y + 1).clamp(min=0.5)).log()
        if self.support == "unit":
            return y.logit()
        return {"real": y, "positive": y.log(), "count": (y + 1).log()}[self.support]

    def back(self, at: Tensor, t: Tensor) -> Tensor:
        if self.support == "real":
            return t
        if self.support == "binomial":
            return (self.trials[at] + 2) * t.sigmoid() - 1
        if self.support == "unit":
            return t.clamp(-700, 36).sigmoid()
        y = t.clamp(-700, 700).exp()
        return y - 1 if self.support == "count" else y


def _search(mixture: Mixture, rows: Tensor, target: Tensor) -> Tensor:
    discrete, scale = mixture.response.is_discrete, _Scale(mixture, rows)
    low, high = (end[rows] for end in mixture.response.ends())
    low = low - 1 if discrete else low
    middle, slope = _guess(mixture, rows, scale)
    proposal = middle + slope * target
    result, doubtful = torch.empty_like(target), torch.zeros_like(rows, dtype=torch.bool)
    last_t, last_miss = torch.full_like(target, torch.nan), torch.full_like(target, torch.nan)
    at = torch.arange(len(rows))
    for step in range(_MOST_STEPS):
        if not len(at):
            break
        y = scale.back(at, proposal[at])
        if discrete:
            y = y.ceil().clamp(low[at] + 1, high[at] - 1)
        score, doubtful[at] = mixture.score(rows[at], y, target[at])
        miss, t = score - target[at], scale.forward(at, y)
        over = miss >= -_ROUNDING
        low[at], high[at] = torch.where(over, low[at], y), torch.where(over, y, high[at])
        secant = (t - last_t[at]) / (miss - last_miss[at])
        usable = (secant > 0) & secant.isfinite()
        slope[at] = torch.where(usable, secant.minimum(8 * slope[at]), slope[at] * min(step + 1, 2))
        last_t[at], last_miss[at] = t, miss
        ahead = t - slope[at] * miss.clamp(-6, 6)
        left, right = scale.forward(at, low[at]), scale.forward(at, high[at])
        astray = (ahead < left) | (ahead > right) | (step > 5 and step % 2 == 0)
        proposal[at] = torch.where(astray & (right - left).isfinite(), (left + right) / 2, ahead)
        settled = high[at] - low[at] <= (1e-13 * y.abs()).clamp(min=1 if discrete else 0)
        if not discrete:
            settled |= miss.abs() < _TOLERANCE
        result[at] = high[at] if discrete else y
        at = at[~settled]
    doubtful[at] = True  # those that never settled
    report(doubtful)
    return result


def _guess(mixture: Mixture, rows: Tensor, scale: _Scale) -> tuple[Tensor, Tensor]:
    """A rough centre and standard deviation of the transformed response."""
    response, every = mixture.response, torch.arange(len(rows))
    units, sd = response.units[rows], mixture.random.variance[rows].sqrt()
    if (within := response.log_sd(rows)) is not None:
        return mixture.centre[rows], torch.hypot(sd, within)
    means = response.mean(
        rows, mixture.centre[rows, None] + sd[:, None] * sd.new_tensor([-1, 0, 1])
    )
    noise = response.spread(rows, mixture.centre[rows]) * units
    shift = 0.5 if response.is_discrete else 0.0
    below, middle, above = (scale.forward(every, y * units - shift) for y in means.unbind(dim=1))
    within = scale.forward(every, means[:, 1] * units - shift + noise / 8) - middle
    slope = torch.hypot((above - below) / 2, 8 * within).nan_to_num(1.0, 1.0)
    slope = slope.where(slope > 0, 1.0)  # a mean that is held at its ceiling shows no spread
    return middle.nan_to_num(0.0, 0.0, 0.0), slope.clamp(
        1e-300, None if scale.support == "real" else 10
    )
