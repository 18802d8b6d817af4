"""Each candidate's weight in the average, by how the average predicts rows that were left out.

This is stacking (Yao and others, 2018). Every row is predicted twice: as if its group were new,
and from the rest of its group. Each of the two losses is measured against its own noise, so that
they have an equal say.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.fitting.gauss_newton.candidate import CandidateModel
from ngmm.fitting.gauss_newton.rows import RowLoglik
from ngmm.likelihood.precision.arrays import sum_by

_LEAST_WEIGHT = 0.03  # a candidate with less would cost more time than it could save error
_LEAST_LINEAR = 0.1  # less is the pessimism of leaving rows out, and would only flatten curves
_TEMPERATURE = 3.0  # a difference in the total loss that luck often makes
_DIVERGED = 1e6  # a row's loss beyond the best candidate's, which is about 1
_LINEAR_ODDS = math.log(30)  # beforehand; a linear truth then keeps its GLMM 19 times in 20


class Stacking:
    def __init__(self, loglik: RowLoglik, clusters: Tensor) -> None:
        self.loglik, self.clusters = loglik, clusters

    def order(self, candidates: list[CandidateModel]) -> list[int]:
        """Their places, best first, each on its own."""
        return self._losses(candidates)[0].argsort(stable=True).tolist()

    def weights(self, candidates: list[CandidateModel]) -> Tensor:
        """The model weights with the least loss."""
        from scipy.optimize import minimize

        losses, etas, noise, optimism = self._losses(candidates)
        start = torch.zeros_like(losses).index_fill(0, losses.argmin(), 1)
        scale = etas[0].numel() ** 0.5  # so that the solver's tolerance suits any number of rows

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            weights = torch.tensor(point)
            loss, slope = self._loss(torch.tensordot(weights, etas, 1), noise)
            gradient = (etas * slope).sum((1, 2, 3)) + optimism
            value = loss.sum() + weights @ optimism - losses.min()
            return float(value) / scale, gradient.numpy() / scale

        simplex = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
        bounds = [(0, 1)] * len(start)
        found = minimize(objective, start.numpy(), jac=True, bounds=bounds, constraints=simplex)
        return _rounded(torch.from_numpy(found.x) if found.fun < 0 else start)

    def average(self, candidates: list[CandidateModel]) -> tuple[list[CandidateModel], Tensor]:
        """The candidates that count, heaviest first, and their model weights."""
        return _heaviest_first(candidates, self.weights(candidates))

    def smoothed_average(
        self, candidates: list[CandidateModel]
    ) -> tuple[list[CandidateModel], Tensor]:
        """As `average`, drawn halfway to weights that fall gently with each one's own loss.

        This is for random networks. Their candidates err alike, so that stacking would pick one
        by luck, and a rank too many costs less than a rank too few.
        """
        gentle = torch.softmax(-self._losses(candidates)[0] / _TEMPERATURE, dim=0)
        return _heaviest_first(candidates, _rounded((self.weights(candidates) + gentle) / 2))

    def guarded_average(
        self, curved: list[CandidateModel], glmm: CandidateModel, baseline: tuple[float, float]
    ) -> tuple[list[CandidateModel], Tensor]:
        """As `average`, with the GLMM taking what the others cannot show that they deserve.

        Among many tuned candidates, some win by luck. Two log Bayes factors speak to whether the
        gain is real: the held-out gain over its standard error, squared, which is blind to a gain
        in few groups; and the evidence beside the GLMM's `baseline`, which is not. From their
        mean comes a probability p, and the curved candidates keep 2 p - 1 of their weight.
        """
        candidates = [*curved, glmm]
        weights = self.weights(candidates)
        if weights[-1] < 1:
            evidence = max(_bayes_factor(candidate, baseline) for candidate in curved)
            odds = (self._significance(candidates, weights) ** 2 + evidence) / 2 - _LINEAR_ODDS
            weights[:-1] *= max(math.tanh(odds / 2), 0)
            weights[-1] = 1 - weights[:-1].sum()
            weights[-1] *= weights[-1] > _LEAST_LINEAR
        return _heaviest_first(candidates, _rounded(weights))

    def _significance(self, candidates: list[CandidateModel], weights: Tensor) -> float:
        """The average's gain on the last candidate, over its cluster-robust standard error."""
        _, etas, noise, _ = self._losses(candidates)
        average, count = torch.tensordot(weights, etas, 1), int(self.clusters.max()) + 1
        loss, slope = self._loss(average, noise)
        gain = (self._loss(etas[-1], noise)[0] - loss).sum().clamp(min=0)
        luck = sum_by(self.clusters, count, (slope * (average - etas[-1])).sum((0, 1)))
        return float(gain / (luck.var() * count).sqrt().clamp(min=1e-100))

    def _losses(self, candidates: list[CandidateModel]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each one's total; and its parts: the predictions, their noise, and the optimism.

        The penalties were chosen with no row left out, so each costs 1, as a parameter would.
        """
        etas = torch.stack([c.held_out.predictors for c in candidates if c.held_out])
        noise = self._noise(etas)
        optimism = torch.stack([c.prior.choices(c.edf).sum() for c in candidates])
        totals = torch.stack([self._loss(eta, noise)[0].sum() for eta in etas]) + optimism
        totals = totals.nan_to_num(torch.inf)
        # One that diverged would spoil every sum, so it stands as a dearer copy of the best.
        best, cost = totals.argmin(), float(etas.shape[-1])
        diverged = totals > totals[best] + _DIVERGED * cost
        etas[diverged], optimism[diverged] = etas[best].clone(), optimism[best] + cost
        return totals, etas, noise, optimism

    def _noise(self, etas: Tensor) -> Tensor:
        """(ways, 1): the dispersion of the best held-out predictions, times the number of ways."""
        found = self.loglik(etas)
        squares = (found.slopes[MAIN].square() / self.loglik.rows.count).sum(dim=2)
        noise = squares / found.curvatures[MAIN, MAIN].sum(dim=2).abs()
        best = found.value.sum(dim=2).nan_to_num(-torch.inf).argmax(dim=0, keepdim=True)
        return noise.gather(0, best).T.clamp(min=1e-100) * etas.shape[1]

    def _loss(self, eta: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's, (ways, rows); and its slopes, as `eta`."""
        found = self.loglik(eta)
        slopes = torch.stack([found.slopes[name] for name in self.loglik.names], dim=1)
        return -found.value / noise, -slopes / noise[:, None]


def _bayes_factor(candidate: CandidateModel, baseline: tuple[float, float]) -> float:
    """Its log, under the noise that was measured, less a cost for the parts that were picked."""
    fit, volume = (mine - theirs for mine, theirs in zip(candidate.evidence, baseline, strict=True))
    costs = sum(cost for _, cost in candidate.prior.optional_parts())
    return fit / candidate.prior.typical_noise(candidate.edf) + volume - costs / 2


def _rounded(weights: Tensor) -> Tensor:
    kept = weights * (weights > _LEAST_WEIGHT)
    return kept / kept.sum()


def _heaviest_first(
    candidates: list[CandidateModel], weights: Tensor
) -> tuple[list[CandidateModel], Tensor]:
    order = weights.argsort(descending=True, stable=True)[: int((weights > 0).sum())]
    return [candidates[k] for k in order], weights[order]
