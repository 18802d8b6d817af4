"""Adam's steps, taken by all members together."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# The Optimizer classes import torch's compiler, which takes seconds and adds warning filters.
from torch.optim.adam import adam

from ngmm.fitting.adam.batches import Batch
from ngmm.fitting.adam.ensemble_member import EnsembleMember
from ngmm.fitting.adam.schedule import Schedule
from ngmm.fitting.adam.scoring import Scorer

_LINEAR_RATE = 0.01  # of the linear terms and the variances, which are few and well determined
_DISPERSION_SPEED = 5.0
_WARM_UP = 10  # steps
_MEMORY = 8  # The average of the weights looks back over about one part in so many of the steps.


class Adam:
    """Uphill, on the tensors' `grad`. `decay` is decoupled; `penalty` is part of the objective."""

    def __init__(
        self,
        tensors: Sequence[Tensor],
        rate: float,
        decay: float = 0,
        penalty: float = 0,
        memory: float = 0.99,
    ) -> None:
        self.memory = memory  # of the squared gradients
        self.tensors, self.rate, self.decay, self.penalty = tensors, rate, decay, penalty
        self._moments = [
            (torch.zeros_like(x), torch.zeros_like(x), x.new_zeros((), dtype=torch.float32))
            for x in tensors
        ]

    def gradients(self) -> list[Tensor]:
        return [x.grad for x in self.tensors if x.grad is not None]

    def step(self, throttle: float) -> None:
        pairs = zip(self.tensors, self._moments, strict=True)
        used = [(x, x.grad, *moments) for x, moments in pairs if x.grad is not None]
        if not used:
            return
        tensors, gradients, first, second, steps = map(list, zip(*used, strict=True))
        with torch.no_grad():
            adam(
                *(tensors, gradients, first, second, [], steps),
                fused=True,
                amsgrad=False,
                beta1=0.9,
                beta2=self.memory,
                lr=self.rate * throttle,
                weight_decay=self.penalty or self.decay,
                decoupled_weight_decay=not self.penalty,
                eps=1e-8,
                maximize=True,
            )

    def clear(self) -> None:
        for x in self.tensors:
            x.grad = None


class Ascent:
    def __init__(self, members: list[EnsembleMember], scorer: Scorer, schedule: Schedule) -> None:
        self.members, self.scorer, self.problem = members, scorer, members[0].problem
        self.taken, self.rejected, self.cooling, self._throttle = 0, 0, 1.0, 1.0
        # The members share the shapes and dispersion, so one call to the integrator serves all.
        self._shared = self.problem.start.clone()
        self._optimisers = [
            Adam([member.params for member in members], _LINEAR_RATE),
            Adam([self._shared], _LINEAR_RATE * _DISPERSION_SPEED),
        ]
        for index, (rate, decay) in enumerate(zip(schedule.rates, schedule.decays, strict=True)):
            weights = [x for m in members for x in m.modules[index].parameters() if x.requires_grad]
            self._optimisers.append(Adam(weights, rate, decay, schedule.penalty))

    def step(self, batches: list[Batch]) -> float | None:
        """The batches' log-likelihood before the step, or None if the step was rejected."""
        loglik = self.differentiate(batches)
        gradients = (x for optimiser in self._optimisers for x in optimiser.gradients())
        if loglik is None or not all(math.isfinite(x.norm()) for x in gradients):
            self.rejected += 1
            self._throttle /= 2
            for member in self.members:
                member.retreat()
            return None
        self.taken += 1
        self._throttle = min(1.0, 1.05 * self._throttle)
        for member in self.members:
            member.average(_MEMORY / (_MEMORY + self.taken - 1))
        for optimiser in self._optimisers:
            optimiser.step(self.cooling * self._throttle * min(1.0, self.taken / _WARM_UP))
        return loglik

    def differentiate(self, batches: list[Batch]) -> float | None:
        """Leave the gradient of the batches' log-likelihood in each `grad`, if that is finite."""
        for optimiser in self._optimisers:
            optimiser.clear()
        pairs = list(zip(self.members, batches, strict=True))
        channels = [member.forward(batch.rows) for member, batch in pairs]
        if not all(math.isfinite(x.sum()) for x in channels):
            return None
        loglik, scores, by_shared = self.scorer(batches, channels, self._shared)
        if not math.isfinite(loglik):
            return None
        for (member, batch), score in zip(pairs, scores, strict=True):
            member.backward(batch.rows, score)
        if self.problem.model.size > self.problem.model.shape_slice.start:
            self._shared.grad = by_shared
        return loglik
