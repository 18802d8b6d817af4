"""The covariance of a subject's residuals over a fixed schedule of visits, as in an MMRM.

The first visit has variance 1, since the model's dispersion multiplies the whole matrix.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ngmm.priors.covariance import CovariancePrior

STRUCTURES = ("us", "cs", "csh", "toep", "toeph", "ar1h")
MOST_UNSTRUCTURED = 40  # visits: 819 parameters, each of which costs a pass for Satterthwaite
MOST_VISITS = 200
_STEP = 1e-5  # of the central differences of a small, well-conditioned matrix
_FIRST_CORRELATION = 0.4  # atanh of that of neighbouring visits, at the start
_SINGULAR = 1e-4  # an eigenvalue of the correlation matrix


@dataclass(frozen=True)
class Visits(CovariancePrior):
    """The parameters are those of the correlations, then any log ratios of standard deviations."""

    kind: str  # one of `STRUCTURES`
    visits: Tensor  # (visits,) their coordinates, rising

    repeats = True

    def start(self) -> Tensor:
        found, later = torch.zeros(sum(self._sizes), dtype=torch.float64), len(self.visits) - 1
        if self.kind == "ar1h":
            return found.index_fill(0, torch.tensor(0), (0.5 ** (1 / self._step)).atanh())
        found[: later if self.kind == "us" else 1] = _FIRST_CORRELATION
        return found

    def report(self, params: Tensor) -> dict[str, Tensor]:
        if self.kind == "ar1h":
            return {"rho": params[0].tanh()}
        first = self._correlations(params[None, : self._sizes[0]])[0, 0]
        return {"rho": first[1]} if self.kind in ("cs", "csh") else {}

    def matrices(self, params: Tensor) -> Tensor:
        """(sets, visits, visits) for (sets, parameters)."""
        own, logs = params.split(list(self._sizes), dim=1)
        sd = torch.nn.functional.pad(logs, (len(self.visits) - logs.shape[1], 0)).exp()
        return self._correlations(own) * sd[:, :, None] * sd[:, None]

    def covariance(self, params: Tensor, one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """NaN at a visit that is not on the schedule."""
        steps = _STEP * torch.eye(len(params), dtype=torch.float64)
        found = self.matrices(torch.cat([params[None], params + steps, params - steps]))
        found = torch.nn.functional.pad(found, (0, 1, 0, 1), value=torch.nan)
        here, above, below = found.split([1, len(params), len(params)])
        rows, columns = self._places(one)[:, :, None], self._places(other)[:, None]
        return here[0, rows, columns], ((above - below) / (2 * _STEP))[:, rows, columns]

    def notes(self, params: Tensor, groups: np.ndarray, points: Tensor) -> list[str]:
        seen = np.zeros((groups.max() + 1, len(self.visits)))
        seen[groups, self._places(points[None])[0]] = 1
        lags = np.abs(np.subtract.outer(*[np.arange(len(self.visits))] * 2))
        is_met = seen.T @ seen > 0
        is_met = np.isin(lags, lags[is_met]) if self.kind.startswith("toep") else is_met
        if self.kind in ("us", "toep", "toeph") and not is_met.all():
            return [
                "some pairs of visits are never seen together, so their covariances are not "
                "estimated. ar1h or csh would do without them"
            ]
        correlations = self._correlations(params[None, : self._sizes[0]])[0]
        if torch.linalg.eigvalsh(correlations)[0] < _SINGULAR:
            return ["one visit is determined by the others. Drop it, or use ar1 or cs"]
        return []

    @property
    def _sizes(self) -> tuple[int, int]:
        """The numbers of parameters of the correlations, and of the standard deviations."""
        later = len(self.visits) - 1
        own = {"us": later * (later + 1) // 2, "toep": later, "toeph": later}.get(self.kind, 1)
        return own, 0 if self.kind in ("cs", "toep") else later

    @property
    def _step(self) -> Tensor:
        return self.visits.diff().median()

    def _places(self, points: Tensor) -> Tensor:
        """Each point's visit, or the number of visits if it is none of them."""
        times, count = points[:, :, 0].contiguous(), len(self.visits)
        found = torch.searchsorted(self.visits, times).clamp(max=count - 1)
        return found.where(self.visits[found] == times, count)

    def _correlations(self, params: Tensor) -> Tensor:
        count = len(self.visits)
        lags = (torch.arange(count)[:, None] - torch.arange(count)).abs()
        if self.kind == "ar1h":
            return params.tanh()[:, :, None] ** (self.visits[:, None] - self.visits).abs()
        if self.kind in ("cs", "csh"):  # from -1 / (visits - 1) to 1
            odds = (2 * params).exp()[:, :, None]
            return torch.where(lags > 0, (odds - 1) / (odds + count - 1), 1)
        if self.kind != "us":
            return _autocorrelations(params.tanh())[:, lags]
        # Each visit's partial correlations with the earlier ones give a row of a Cholesky factor.
        partial = torch.eye(count, dtype=torch.float64).repeat(len(params), 1, 1)
        columns, rows = torch.triu_indices(count, count, 1)
        partial[:, rows, columns] = params.tanh()
        left = (1 - partial[:, :, :-1].square()).sqrt().cumprod(dim=2)
        lower = partial * torch.nn.functional.pad(left, (1, 0), value=1.0)
        return lower @ lower.mT


@dataclass(frozen=True)
class ByArm(CovariancePrior):
    """A covariance of its own for each arm, whose number is the points' last coordinate.

    Each arm has the parameters of `within`. Then come the later arms' log standard deviations.
    """

    within: CovariancePrior
    arms: int

    repeats = True

    def start(self) -> Tensor:
        return torch.nn.functional.pad(self.within.start().repeat(self.arms), (0, self.arms - 1))

    def of_arm(self, params: Tensor, arm: int) -> tuple[Tensor, Tensor]:
        """An arm's parameters, and what multiplies its covariance."""
        size = self.within.size
        scale = (2 * params[size * self.arms + arm - 1]).exp() if arm else params.new_ones(())
        return params[size * arm : size * (arm + 1)], scale

    def covariance(self, params: Tensor, one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        found = params.new_full((*one.shape[:2], other.shape[1]), torch.nan)
        slopes, size = params.new_zeros(len(params), *found.shape), self.within.size
        for arm in range(self.arms):
            own, scale = self.of_arm(params, arm)
            at = one[:, 0, -1] == arm
            within, moved = self.within.covariance(own, one[at, :, :-1], other[at, :, :-1])
            found[at], slopes[size * arm : size * (arm + 1), at] = scale * within, scale * moved
            if arm:
                slopes[size * self.arms + arm - 1, at] = 2 * scale * within
        return found, slopes

    def notes(self, params: Tensor, groups: np.ndarray, points: Tensor) -> list[str]:
        found = []
        for arm in range(self.arms):
            at, own = points[:, -1] == arm, self.of_arm(params, arm)[0]
            found += self.within.notes(own, groups[at.numpy()], points[at, :-1])
        return list(dict.fromkeys(found))


def _autocorrelations(partial: Tensor) -> Tensor:
    """From partial autocorrelations, by Durbin and Levinson's recursion: (sets, 1 + lags)."""
    found, weights, left = torch.ones_like(partial[:, :1]), partial[:, :0], 1.0
    for step in partial.split(1, dim=1):
        explained = (weights * found[:, 1:].flip(1)).sum(dim=1, keepdim=True)
        found = torch.cat([found, explained + step * left], dim=1)
        weights, left = torch.cat([weights - step * weights.flip(1), step], 1), left * (1 - step**2)
    return found
