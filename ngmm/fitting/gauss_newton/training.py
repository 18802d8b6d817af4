"""Training one candidate: steps in the weights, in turn with steps in the penalties."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ngmm.fitting.gauss_newton.candidate import CandidateModel
from ngmm.fitting.gauss_newton.jackknife import Jackknife
from ngmm.fitting.gauss_newton.marquardt import Marquardt
from ngmm.fitting.gauss_newton.posterior import WeightPosterior
from ngmm.fitting.gauss_newton.variance_correction import measure_rates
from ngmm.fitting.objectives.objective import Evaluation, Objective
from ngmm.fitting.progress import Progress
from ngmm.likelihood.choice import has_closed_form
from ngmm.terms.model import Model

_WARM_UP = 6  # steps before the layers' penalties move: while flat, they would be shrunk away
_CORRECTED_AT = (3, 12, 30)  # the steps that measure the variance corrections, which move slowly
_NOISE_AT = (1, 4, 8, 16, 32)  # and the noise, which is as dear as two steps
_AMPLE_ROWS = 50_000  # with more, what was measured on a subsample will do
_OVERHEAD = 100  # a step costs what a matrix product would with this many more columns
_INTEGRAL_WORK = 20_000  # multiplications a row that take as long as an integral on a grid
_CORRELATED_WORK = (20_000, 100_000)  # and as a sparse factor, or expectation propagation on it
_TOLERANCES = (0.05, 0.15)  # a step's gain in evidence that ends a search, and a finish
_ROW_TOLERANCE = 2e-5  # added a row: such gains are lost in the noise of a large sample
_CONVERGED = (0.5, 1e-4)  # as those two: a pace above this is reported as unfinished
_WINDOWS = (4, 2)  # steps over which layers' pace is judged, as it is uneven: when new, and later
_REVIEWS = (3, 20)  # steps between looks for unearned parts, without layers and with them
_ROUNDS = 4  # penalty updates a step, where the weights' response to them can be foreseen


@dataclass
class Trainer:
    """Trains candidates on one kind of objective, and counts the work."""

    objective: Callable[[Model], Objective]
    jackknife: Callable[[CandidateModel, Evaluation], Jackknife]
    rows: float
    learn: bool  # whether the penalties move
    progress: Progress
    work: float = 0.0  # in multiplications, roughly

    def step_work(self, candidate: CandidateModel) -> float:
        model = candidate.model
        sizes = {name: len(labels) for name, labels in model.layout.groups.items()}
        effects = sum(sizes.get(name, self.rows) * model.rank(name) for name in model.factors)
        rows = self.rows * len(model.part_slices) + min(effects, self.rows / 2)
        integral = 0 if has_closed_form(model.density) else _INTEGRAL_WORK
        integral += model.is_correlated * _CORRELATED_WORK[not model.density._quadratic]
        rows *= 1 + candidate.has_random_network * max(n.rank for n in candidate.networks)
        return rows * ((model.size + _OVERHEAD) ** 2 + integral) + model.size**3

    def train(self, candidate: CandidateModel, steps: int, work: float) -> CandidateModel:
        """Stop when the evidence does, or after `steps` or `work`."""
        is_new = not len(candidate.edf)
        solver = self._solver(candidate, candidate.damping)
        warm_up = _WARM_UP if candidate.has_layers and is_new else int(is_new)
        limit = self.work + work
        losses = [-solver.evaluation.value]
        tolerance = _TOLERANCES[not is_new] + _ROW_TOLERANCE * self.rows
        history = [solver.posterior.evidence(solver.evaluation.value)]
        for step in range(1, steps + 1):
            promised = solver.step()
            losses.append(-solver.evaluation.value)
            self.work += self.step_work(solver.candidate)
            self.progress.advance()
            if not solver.failures:
                history.append(solver.posterior.evidence(solver.evaluation.value))
            taken, candidate = len(history) - 1, solver.candidate
            noise = candidate.prior.typical_noise(solver.posterior.edf)
            window = _WINDOWS[not is_new] if candidate.has_layers else 1
            window = max(window, 1 + candidate.has_random_network)
            pace = _pace([fit / noise + volume for fit, volume in history[warm_up:]], window)
            if promised < noise * tolerance / 10 and (solver.failures or not self.learn):
                pace = 0.0  # there is nothing left to gain
            if step == steps or self.work > limit:
                break
            if solver.failures and pace:
                continue
            candidate = self._corrected(solver, taken)
            if self.learn and taken >= warm_up:
                if is_new and taken in _NOISE_AT and candidate.prior.learnt.any():
                    candidate = self._jackknife(candidate, solver).calibrated()
                review = pace < tolerance or taken % _REVIEWS[candidate.has_layers] == 0
                candidate, idle = _learn(candidate, solver, review)
                if idle.any() and (smaller := candidate.pruned(idle)) is not candidate:
                    solver = self._solver(smaller, solver.damping)
                    continue
            if pace < tolerance:
                break
            solver.candidate = candidate
        candidate = replace(
            solver.posterior.candidate,
            edf=solver.posterior.edf,
            evidence=solver.posterior.evidence(solver.evaluation.value),
            converged=pace < _CONVERGED[0] + _CONVERGED[1] * self.rows,
            damping=solver.damping,
            losses=(*candidate.losses, *losses),
        )
        jackknife = self._jackknife(candidate, solver)
        return replace(jackknife.calibrated(), held_out=jackknife.held_out())

    def _jackknife(self, candidate: CandidateModel, solver: Marquardt) -> Jackknife:
        self.work += self.step_work(candidate)
        return self.jackknife(candidate, solver.evaluation)

    def _corrected(self, solver: Marquardt, taken: int) -> CandidateModel:
        """The solver's candidate, with its variance corrections brought up to date."""
        candidate, posterior = solver.candidate, solver.posterior
        if taken in _CORRECTED_AT and self.rows < _AMPLE_ROWS:
            rates = measure_rates(solver.objective, candidate, posterior)
            candidate = replace(candidate, rates=rates)
        return replace(candidate, spent=float(posterior.edf[candidate.prior.learnt].sum()))

    def _solver(self, candidate: CandidateModel, damping: float) -> Marquardt:
        self.work += self.step_work(candidate)
        damping = damping if candidate.has_layers else 0.0
        return Marquardt(self.objective(candidate.model), candidate, True, damping)


def _pace(history: list[float], window: int) -> float:
    """How fast the evidence is changing, a step."""
    recent = history[-window - 1 :]
    return (max(recent) - min(recent)) / window if len(recent) > window else float("inf")


def _learn(
    candidate: CandidateModel, solver: Marquardt, review: bool
) -> tuple[CandidateModel, Tensor]:
    """The candidate with better penalties, and the parameters that it can do without."""
    posterior, params = solver.posterior, candidate.params
    if not (candidate.has_layers or candidate.has_random_network or solver.damping > 1):
        for _ in range(_ROUNDS - 1):
            peak = posterior.peak(solver.evaluation.gradient)
            candidate = replace(candidate, prior=candidate.prior.updated(peak, posterior.edf))
            posterior = WeightPosterior(candidate, solver.information)
        params = posterior.peak(solver.evaluation.gradient)
    idle = candidate.prior.idle(posterior.edf)
    if review:
        idle |= posterior.unearned(params, candidate.prior.parameter_noise)
    return replace(candidate, prior=candidate.prior.updated(params, posterior.edf)), idle
