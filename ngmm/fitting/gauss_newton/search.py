"""Which candidates are trained, and on which rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import cycle, islice

import numpy as np
from torch import Tensor

from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.gauss_newton.architecture import NetworkForm
from ngmm.fitting.gauss_newton.average import join
from ngmm.fitting.gauss_newton.candidate import CandidateModel, hold_networks
from ngmm.fitting.gauss_newton.jackknife import Jackknife
from ngmm.fitting.gauss_newton.objectives import for_training
from ngmm.fitting.gauss_newton.outliers import outlier_weights
from ngmm.fitting.gauss_newton.sampling import Sample
from ngmm.fitting.gauss_newton.starts import Starts
from ngmm.fitting.gauss_newton.training import Trainer
from ngmm.fitting.linear.variants import better_variants
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source
from ngmm.likelihood.choice import has_closed_form
from ngmm.likelihood.quadrature import MOST_EFFECTS

_SCREENS = (NetworkForm("products"), NetworkForm("layers"))
_LAYERS = tuple(NetworkForm("layers", name, focused=True) for name in ("tanh", "sin", "silu"))
_FOCUSED = (NetworkForm("surface", focused=True), NetworkForm("products", focused=True), *_LAYERS)
_PLAIN_STARTS = 3  # of a network that the user chose, whose local maxima differ
_GAUSSIAN_RANKS = (1, 2, 3, 4, 7)  # the last is all but a curve for each group
_STEPS = 60  # a candidate; layers mostly settle within 40, and the others within 12
_FEWEST_STEPS = 8  # with room for fewer, layers would barely be past their warm-up
_FINISHING_ROUNDS = 20  # of those few steps, if no candidate that counts has settled
# Work is counted, not timed, so that a seed gives the same fit on any machine.
_SEARCH_WORK = 0.55e9  # times the root of the number of rows: about 10 s for 3,000
_CANDIDATE_SHARE = 0.7  # the share of the work still left that one candidate may take
_FINISHING_WORK = 1e6  # a row: a few passes over a large table


class Search:
    """Two screens find which inputs curve and which interact. Other candidates focus on those.

    A large table is searched on a subsample, and the best candidates are then trained on all of it.
    """

    def __init__(self, source: Source, baseline: Solution, settings: Settings, progress: Progress):
        self.source, self.settings, self.progress = source, settings, progress
        self.learn, self.epochs = settings.training.penalty is None, settings.training.epochs
        self.starts = Starts(source, baseline, settings)
        progress.stage("Linear fit")
        start = self.starts.candidate(NetworkForm("linear"), None, [])
        self.sample = Sample(source, settings.method, settings.seed, start)
        self.trainer = self._trainer(self.sample.source, self.sample.jackknife)
        # A variance can collapse while the lines are still being found, so it is started twice.
        self.glmm = self.lines = self._lines(self._lines(None))
        self.stacking = self.sample.stacking(self.glmm)
        assert self.glmm.held_out is not None
        if ((weights := outlier_weights(self.stacking.loglik, self.glmm.held_out)) < 1).any():
            self.sample.downweight(weights)
            self.trainer = self._trainer(self.sample.source, self.sample.jackknife)
            self.lines = self._lines(self.glmm)  # what the curved candidates start from

    def run(self) -> tuple[list[CandidateModel], Tensor, bool]:
        """The candidates that count, heaviest first; their model weights; whether it finished."""
        glmm, lines, trainer = self.glmm, self.lines, self.trainer
        curved = list(filter(self._is_new, self._explore()))
        if self.sample.is_part:
            self.progress.stage("All rows")
            trainer = self._trainer(self.source, self.sample.jackknife_whole)
            curved = self._promote(trainer, curved)
            glmm = lines = trainer.train(replace(glmm, losses=()), _STEPS, np.inf)
        if curved and not self.learn:
            found, weights = self.stacking.average(curved)
        elif any(builder.is_rank_free for builder in self.starts.builders.values()):
            found, weights = self.stacking.smoothed_average([*curved, glmm])
        else:
            found, weights = self.stacking.guarded_average(curved, glmm, lines.evidence)
        found = self._under_best_priors(trainer, found, weights)
        # A network that the user stopped early may have lost for that reason alone.
        judged = curved if self.epochs and curved else found
        for _ in range(0 if self.epochs else _FINISHING_ROUNDS):
            if any(candidate.converged for candidate in found):
                break
            found[0] = trainer.train(found[0], _FEWEST_STEPS, np.inf)
        return found, weights, any(candidate.converged for candidate in judged)

    def _under_best_priors(
        self, trainer: Trainer, found: list[CandidateModel], weights: Tensor
    ) -> list[CandidateModel]:
        """The candidates, trained on if their average prefers other variants of the priors."""
        if not found[0].model.is_correlated:
            return found
        model, params = join(self.source, found, weights)
        held, is_free = hold_networks(model, params)
        if (better := better_variants(self.source, held, params[is_free], self.settings)) is None:
            return found
        moved = []
        for candidate in found:
            model, params = replace(candidate.model, priors=better[0]), candidate.params.clone()
            params[model.prior_span] = better[1]
            moved.append(
                trainer.train(replace(candidate, model=model, params=params), _STEPS // 3, np.inf)
            )
        return moved

    def _lines(self, start: CandidateModel | None) -> CandidateModel:
        candidate = self.starts.candidate(NetworkForm("linear"), start, [])
        return self.trainer.train(candidate, _STEPS, np.inf)

    def _is_new(self, candidate: CandidateModel) -> bool:
        """Whether it has anything that the GLMM has not."""
        return candidate.is_curved or candidate.model.size != self.glmm.model.size

    def _trainer(self, source: Source, jackknife: Callable[..., Jackknife]) -> Trainer:
        objective = partial(for_training, source, self.settings.method)
        rows = len(source.sample) if source.is_local else source.nobs
        return Trainer(objective, jackknife, rows, self.learn, self.progress)

    def _explore(self) -> list[CandidateModel]:
        wanted, budget = self.settings.training.ensemble, _SEARCH_WORK * self.trainer.rows**0.5
        forms = self._forms(wanted)
        rank, ladder = self._by_rank(forms[0], budget / 2)
        found = ladder[:1]
        for number, form in list(enumerate(forms, start=1))[len(found) :]:
            form = replace(form, rank=rank)
            candidate = self.starts.candidate(form, self.lines, self._leads(found))
            left = budget - self.trainer.work
            least = _FEWEST_STEPS * self.trainer.step_work(candidate)
            is_optional = not wanted and number > len(_SCREENS)
            if is_optional and (left < least or _has_only_curves(candidate)):
                continue
            self.progress.stage(f"Network {number} of {len(forms)}")
            work = max(budget / 2 if wanted else _CANDIDATE_SHARE * left, 2 * least)
            found.append(self._train(self._with_noise(candidate, found), work))
        return [*found, *ladder[1:]]

    def _by_rank(self, form: NetworkForm, work: float) -> tuple[int, list[CandidateModel]]:
        """The rank for later candidates, and one of each rank that was tried, best first."""
        found = []
        for rank in (ranks := self._ranks()):
            self.progress.stage(f"Rank {rank}")
            start = self.starts.candidate(replace(form, rank=rank), self.lines, [])
            found.append(self._train(start, work / 2))
        if not found:
            return form.rank, []
        self.trainer.work = max(self.trainer.work, work)
        order = self.stacking.order(found)
        return min(ranks[order[0]], MOST_EFFECTS), [found[k] for k in order]

    def _train(self, candidate: CandidateModel, work: float) -> CandidateModel:
        return self.trainer.train(candidate, self.epochs or _STEPS, np.inf if self.epochs else work)

    def _ranks(self) -> tuple[int, ...]:
        """Those to try for the random networks that were given none. The integral stays exact."""
        model, free = self.glmm.model, sum(a.is_rank_free for a in self.starts.builders.values())
        if not free:
            return ()
        if has_closed_form(model.density) and self.settings.method == "auto":
            return _GAUSSIAN_RANKS
        room = MOST_EFFECTS - max(map(model.rank, model.factors))
        return (1, 2, 3) if room >= free else (1, 2)

    def _with_noise(
        self, candidate: CandidateModel, earlier: list[CandidateModel]
    ) -> CandidateModel:
        """Its first steps are taken under the noise that earlier candidates found."""
        noises = [c.prior.typical_noise(c.edf) for c in earlier if c.is_curved]
        if not (self.learn and noises):
            return candidate
        prior, noise = candidate.prior, float(np.median(noises))
        prior = replace(prior, noise=prior.noise * noise, strengths=prior.strengths * noise)
        return replace(candidate, prior=prior, damping=candidate.damping * noise)

    def _forms(self, wanted: int | None) -> list[NetworkForm]:
        if all(builder.plain for builder in self.starts.builders.values()):
            return [NetworkForm("layers")] * (wanted or _PLAIN_STARTS)
        if wanted == 1:
            return [NetworkForm("layers")]
        return list(islice((*_SCREENS, *_FOCUSED, *islice(cycle(_LAYERS), wanted or 0)), wanted))

    def _leads(self, found: list[CandidateModel]) -> list[CandidateModel]:
        """The screens worth following. The layers are, only where they add to what pairs do."""
        screens = found[: len(_SCREENS)]
        is_useful = len(screens) > 1 and self.stacking.weights(screens)[1] > 0.5
        return screens if is_useful else screens[:1]

    def _promote(self, trainer: Trainer, curved: list[CandidateModel]) -> list[CandidateModel]:
        """The best, trained on all rows: as many as the work allows, and at least one."""
        promoted: list[CandidateModel] = []
        budget, growth = _FINISHING_WORK * trainer.rows, trainer.rows / self.trainer.rows
        for candidate in self.stacking.average(curved)[0] if curved else ():
            least = _FEWEST_STEPS / 2 * trainer.step_work(candidate)
            if promoted and budget - trainer.work < least and not self.settings.training.ensemble:
                break
            candidate = replace(candidate, losses=(), damping=candidate.damping * growth)
            promoted.append(trainer.train(candidate, self.epochs or _STEPS, max(budget, least)))
        return [candidate for candidate in promoted if self._is_new(candidate)]


def _has_only_curves(candidate: CandidateModel) -> bool:
    """The first screen would have found whatever such a candidate can."""
    blocks = [block for network in candidate.networks for block in network.blocks]
    return not candidate.has_layers and all(len(block.columns) == 1 for block in blocks)
