"""Training one member: steps in the weights, in turn with steps in the penalties."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ngmm.fitting.gauss_newton.allowance import measure_rates
from ngmm.fitting.gauss_newton.ascent import Ascent
from ngmm.fitting.gauss_newton.member import Member
from ngmm.fitting.gauss_newton.posterior import Posterior
from ngmm.fitting.objective import Objective
from ngmm.fitting.progress import Progress
from ngmm.terms.model import Model

_WARM_UP = 6  # steps before the penalties move: a network that is still flat would be shrunk away
_MEASURED_AT = (3, 12, 30)  # the steps at which the allowances are measured
_AMPLE_ROWS = 50_000  # with more, those measured on a subsample will do
_ROUNDS = 4  # penalty updates a step, where the weights' response to them can be foreseen


@dataclass
class Climber:
    """Trains members on one kind of objective, and counts the work."""

    objective: Callable[[Model], Objective]
    rows: float
    learn: bool  # whether the penalties move
    rehearsing: bool  # whether the objective is a surrogate, in which the variances stay put
    progress: Progress
    work: float = 0.0  # in multiplications, roughly

    def step_work(self, member: Member) -> float:
        size = member.model.size
        return self.rows * (size + 100) ** 2 * (1 if self.rehearsing else 2) + size**3

    def climb(self, member: Member, steps: int, work: float) -> Member:
        """Stop at the top, or after `steps` or `work`."""
        is_new = not len(member.edf)
        ascent = self._ascent(member, member.damping if member.has_layers else 0.0)
        warm_up = _WARM_UP if member.has_layers and is_new else int(is_new)
        limit = self.work + work
        losses = [-ascent.evaluation.value]
        # Gains that are small beside the noise of a large sample are not worth a pass over it.
        tolerance = (0.05 if is_new else 0.15) + 2e-5 * self.rows
        history = [ascent.posterior.evidence(ascent.evaluation.value)]
        for step in range(1, steps + 1):
            promised = ascent.step()
            losses.append(-ascent.evaluation.value)
            self.work += self.step_work(ascent.member)
            self.progress.advance()
            if not ascent.failures:
                history.append(ascent.posterior.evidence(ascent.evaluation.value))
            taken = len(history) - 1
            window = (4 if is_new else 2) if member.has_layers else 1 + member.has_random_network
            pace = _pace(history[warm_up:], window)
            if promised < tolerance / 10 and (ascent.failures or not self.learn):
                pace = 0.0  # there is nothing left to gain
            if step == steps or self.work > limit:
                break
            if ascent.failures and pace:
                continue
            member = self._allow(ascent, taken)
            if self.learn and taken >= warm_up:
                review = pace < tolerance or taken % (20 if member.has_layers else 3) == 0
                member, idle = _learn(member, ascent, review)
                if idle.any() and (smaller := member.pruned(idle)) is not member:
                    ascent = self._ascent(smaller, ascent.damping if smaller.has_layers else 0.0)
                    continue
            if pace < tolerance:
                break
            ascent.member = member
        loglik, posterior = ascent.evaluation.value, ascent.posterior
        return replace(
            posterior.member,
            loglik=loglik,
            evidence=posterior.evidence(loglik),
            edf=posterior.edf,
            converged=pace < 0.5 + 1e-4 * self.rows,
            damping=ascent.damping,
            losses=(*member.losses, *(() if self.rehearsing else losses)),
        )

    def _allow(self, ascent: Ascent, taken: int) -> Member:
        """The ascent's member, with its allowances brought up to date."""
        member, posterior = ascent.member, ascent.posterior
        if self.rehearsing:
            return member
        if taken in _MEASURED_AT and self.rows < _AMPLE_ROWS:
            member = replace(member, rates=measure_rates(ascent.objective, member, posterior))
        return replace(member, spent=float(posterior.edf[member.prior.learnt].sum()))

    def _ascent(self, member: Member, damping: float) -> Ascent:
        self.work += self.step_work(member)
        return Ascent(self.objective(member.model), member, True, damping)


def _pace(history: list[float], window: int) -> float:
    """How fast the evidence is changing, a step."""
    recent = history[-window - 1 :]
    return (max(recent) - min(recent)) / window if len(recent) > window else float("inf")


def _learn(member: Member, ascent: Ascent, review: bool) -> tuple[Member, Tensor]:
    """The member with better penalties, and the parameters that it can do without."""
    posterior, params = ascent.posterior, member.params
    if not (member.has_layers or member.has_random_network or ascent.damping > 1):
        for _ in range(_ROUNDS - 1):
            prior = member.prior.updated(posterior.peak(ascent.evaluation.gradient), posterior.edf)
            member = replace(member, prior=prior)
            posterior = Posterior(member, ascent.information)
        params = posterior.peak(ascent.evaluation.gradient)
    idle = member.prior.idle(posterior.edf)
    if review:
        idle |= posterior.unearned(params)
    return replace(member, prior=member.prior.updated(params, posterior.edf)), idle
