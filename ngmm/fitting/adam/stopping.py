"""Early stopping."""

import math
from dataclasses import replace

from ngmm.fitting.adam.validation import Checkpoint, Validation
from ngmm.fitting.linear.optimiser import maximise
from ngmm.likelihood.methods import Method

_PATIENCE = 4  # looks without a gain, at least
_PATIENT_SHARE = 0.2  # or this share of all looks so far
_PLATEAU_STEPS = 250  # A young network can stay level this long, and then go on learning.
_COOLING = 0.3  # of the learning rate, after a plateau
_OVERFIT = 0.003  # a fall from the best, in the log-likelihood of a row
_TOTAL_OVERFIT = 3.0  # Among few rows, a smaller fall may be chance.
_LEAST_GAIN = 3e-4  # in the log-likelihood of a row
_LEAST_TOTAL_GAIN = 0.1


class Best:
    """The state with the best held-out likelihood so far, and whether to look for a better.

    Overfitting ends the training. A plateau first lowers the learning rate, and a second ends it.

    The networks on the two sides of the bar are chosen apart. A spread is learnt from groups and
    a mean from rows, so the one may overfit long before the other has finished.
    """

    def __init__(self, validation: Validation, method: Method, interval: int) -> None:
        self.validation, self.method, self.interval = validation, method, interval
        self.cooling, self.is_final = 1.0, False
        self.checkpoint: Checkpoint | None = None
        self.loglik = -math.inf
        self._first = self._last = validation.variances(validation.problem.start)
        self._looks, self._idle, self._mark = 0, 0, -math.inf

    def offer(self, new: Checkpoint) -> float:
        """Keep what is better in a new state. Returns the held-out loss a row of its fixed side."""
        sides = [slot.is_random for slot in self.validation.problem.slots]
        if self.checkpoint is None or not any(sides):
            loglik = self._try(new)
        else:
            loglik = self._try(_join(new, self.checkpoint, sides))
            self._try(_join(self.checkpoint, new, sides))
        self._looks += 1
        self._idle += 1
        if self.loglik > self._mark + max(_LEAST_GAIN * self.validation.nobs, _LEAST_TOTAL_GAIN):
            self._idle, self._mark = 0, self.loglik
        if self._idle >= max(_PATIENCE, _PATIENT_SHARE * self._looks):
            margin = max(_OVERFIT * self.validation.nobs, _TOTAL_OVERFIT)
            if self.cooling < 1 or not self.loglik - loglik < margin:
                self.is_final = True
            elif self._idle * self.interval >= _PLATEAU_STEPS:
                self.cooling, self._idle = _COOLING, 0
        return -loglik / self.validation.nobs

    @property
    def is_improving(self) -> bool:
        return self._idle == 0 and self.cooling == 1

    def _try(self, checkpoint: Checkpoint) -> float:
        outputs = (checkpoint.fixed, *(snapshot.held_out for snapshot in checkpoint.snapshots))
        if not all(math.isfinite(x.sum()) for x in outputs):
            return math.nan
        likelihood = self.validation.source(checkpoint).objective(
            self.validation.model, self.method
        )
        # Start from the last estimates, but not from a zero, which is always stationary.
        start = self._last.where(self._last.abs() > 0.02, self._first)
        found = maximise(likelihood, start, coarse=True)
        if not math.isfinite(found.value):
            return math.nan
        self._last = found.params
        if found.value > self.loglik:
            self.checkpoint, self.loglik = checkpoint, found.value
        return found.value


def _join(fixed: Checkpoint, random: Checkpoint, sides: list[bool]) -> Checkpoint:
    chosen = zip(fixed.snapshots, random.snapshots, sides, strict=True)
    return replace(fixed, snapshots=tuple(b if is_random else a for a, b, is_random in chosen))
