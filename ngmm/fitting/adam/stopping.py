"""Early stopping."""

import math
from dataclasses import replace

from ngmm.fitting.adam.validation import Candidate, Judge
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

    def __init__(self, judge: Judge, method: Method, interval: int) -> None:
        self.judge, self.method, self.interval = judge, method, interval
        self.cooling, self.is_final = 1.0, False
        self.candidate: Candidate | None = None
        self.loglik = -math.inf
        self._first = self._last = judge.variances(judge.problem.start)
        self._looks, self._idle, self._mark = 0, 0, -math.inf

    def offer(self, new: Candidate) -> float:
        """Keep what is better in a new state. Returns the held-out loss a row of its fixed side."""
        sides = [slot.is_random for slot in self.judge.problem.slots]
        if self.candidate is None or not any(sides):
            loglik = self._try(new)
        else:
            loglik = self._try(_join(new, self.candidate, sides))
            self._try(_join(self.candidate, new, sides))
        self._looks += 1
        self._idle += 1
        if self.loglik > self._mark + max(_LEAST_GAIN * self.judge.nobs, _LEAST_TOTAL_GAIN):
            self._idle, self._mark = 0, self.loglik
        if self._idle >= max(_PATIENCE, _PATIENT_SHARE * self._looks):
            margin = max(_OVERFIT * self.judge.nobs, _TOTAL_OVERFIT)
            if self.cooling < 1 or not self.loglik - loglik < margin:
                self.is_final = True
            elif self._idle * self.interval >= _PLATEAU_STEPS:
                self.cooling, self._idle = _COOLING, 0
        return -loglik / self.judge.nobs

    @property
    def is_improving(self) -> bool:
        return self._idle == 0 and self.cooling == 1

    def _try(self, candidate: Candidate) -> float:
        outputs = (candidate.fixed, *(snapshot.held_out for snapshot in candidate.snapshots))
        if not all(math.isfinite(x.sum()) for x in outputs):
            return math.nan
        likelihood = self.judge.source(candidate).objective(self.judge.model, self.method)
        # Start from the last estimates, but not from a zero, which is always stationary.
        start = self._last.where(self._last.abs() > 0.02, self._first)
        found = maximise(likelihood, start, coarse=True)
        if not math.isfinite(found.value):
            return math.nan
        self._last = found.params
        if found.value > self.loglik:
            self.candidate, self.loglik = candidate, found.value
        return found.value


def _join(fixed: Candidate, random: Candidate, sides: list[bool]) -> Candidate:
    chosen = zip(fixed.snapshots, random.snapshots, sides, strict=True)
    return replace(fixed, snapshots=tuple(b if is_random else a for a, b, is_random in chosen))
