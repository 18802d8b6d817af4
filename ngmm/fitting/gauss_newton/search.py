"""Which candidates are trained, and on which rows."""

from dataclasses import replace
from functools import partial
from itertools import cycle, islice

import numpy as np

from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.gauss_newton.architecture import Recipe
from ngmm.fitting.gauss_newton.climb import Climber
from ngmm.fitting.gauss_newton.member import Member
from ngmm.fitting.gauss_newton.pieces import in_pieces, subsample
from ngmm.fitting.gauss_newton.scope import network_specs
from ngmm.fitting.gauss_newton.shares import merit
from ngmm.fitting.gauss_newton.starts import Starts
from ngmm.fitting.gauss_newton.surrogate import Expansion, Surrogate
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source

_SCOUTS = (Recipe("products"), Recipe("layers"))
_LAYERS = tuple(Recipe("layers", name, focused=True) for name in ("tanh", "sin", "silu"))
_FOCUSED = (Recipe("surface", focused=True), Recipe("products", focused=True), *_LAYERS)
_PLAIN_STARTS = 3
_STEPS = 60
_FEWEST_STEPS = 8
_FINISHING_ROUNDS = 20
_HOPELESS = 12.0  # so far behind the best, a member would get no share
# Work is counted, not timed, so that a seed gives the same fit on any machine.
_SEARCH_WORK = 1e9  # times the root of the number of rows
_FINISHING_WORK = 1e6  # a row
_SEARCH_ROWS = (10_000, 150_000)  # the fewest; and otherwise this over the number of inputs


class Search:
    """Two scouts find which inputs curve and which interact. Other candidates focus on those.

    A large table is searched on a subsample, and the best candidates are then trained on all of it.
    """

    def __init__(self, source: Source, baseline: Solution, settings: Settings, progress: Progress):
        self.settings, self.progress = settings, progress
        self.learn, self.epochs = settings.training.penalty is None, settings.training.epochs
        inputs = sum(len(s.numeric) + len(s.categorical) for s in network_specs(source.layout))
        rows = max(_SEARCH_ROWS[0], _SEARCH_ROWS[1] // max(inputs, 2))
        self.source = self.searched = source
        if not source.is_local or len(source.sample) > 1.5 * rows:
            self.searched = subsample(source, rows, settings.seed)
        self.starts = Starts(source, baseline, settings)
        self.climber = self._climber(self.searched)
        self.expansion: Expansion | None = None

    def run(self) -> tuple[Member | None, list[Member]]:
        """The linear member, unless the penalty was given, and those that found some curvature."""
        self.progress.stage("Linear fit")
        linear = self.climber.climb(self.starts.member(Recipe("linear"), None, []), _STEPS, np.inf)
        members = sorted((m for m in self._explore(linear) if m.is_curved), key=merit, reverse=True)
        climber = self._climber(self.source)
        if self.searched is not self.source:
            self.progress.stage("All rows")
            members = self._promote(climber, members)
            linear = climber.climb(replace(linear, losses=()), _STEPS, np.inf)
        if members and not (members[0].converged or self.epochs):
            self.progress.stage("Finishing")
            for _ in range(_FINISHING_ROUNDS):
                members[0] = climber.climb(members[0], _FEWEST_STEPS, np.inf)
                if members[0].converged:
                    break
        return linear if self.learn or not members else None, members

    def _climber(self, source: Source) -> Climber:
        objective = partial(in_pieces, source, self.settings.method)
        rows = len(source.sample) if source.is_local else source.nobs
        return Climber(objective, rows, self.learn, False, self.progress)

    def _explore(self, linear: Member) -> list[Member]:
        wanted, budget = self.settings.training.ensemble, _SEARCH_WORK * self.climber.rows**0.5
        recipes = self._recipes(wanted)
        members: list[Member] = []
        for number, recipe in enumerate(recipes, start=1):
            member = self.starts.member(recipe, linear, _leads(members))
            left, least = budget - self.climber.work, _FEWEST_STEPS * self.climber.step_work(member)
            if not wanted and number > len(_SCOUTS) and (left < least or _has_only_curves(member)):
                continue
            self.progress.stage(f"Network {number} of {len(recipes)}")
            work = max(budget / 2 if wanted else 0.7 * left, 2 * least)
            members.append(self._train(member, max(members, key=merit, default=None), work))
        return members

    def _recipes(self, wanted: int | None) -> list[Recipe]:
        if all(architect.plain for architect in self.starts.architects.values()):
            return [Recipe("layers")] * (wanted or _PLAIN_STARTS)
        if wanted == 1:
            return [Recipe("layers")]
        return list(islice((*_SCOUTS, *_FOCUSED, *islice(cycle(_LAYERS), wanted or 0)), wanted))

    def _train(self, member: Member, best: Member | None, work: float) -> Member:
        if self.epochs:
            return self.climber.climb(member, self.epochs, np.inf)
        if best is None or member.has_random_network:
            return self.climber.climb(member, _STEPS, work)
        if self.expansion is None or self.expansion.anchor is not best:
            self.expansion = Expansion(best, self.searched.sample, self.settings.method)
        objective = partial(Surrogate, self.expansion)
        rehearsal = replace(self.climber, objective=objective, rehearsing=True, work=0.0)
        member = rehearsal.climb(self.expansion.adopt(member), _STEPS, 0.8 * work)
        self.climber.work += rehearsal.work
        if self.learn and merit(member) < merit(best) - _HOPELESS:
            return member
        member = replace(member, spent=float(member.edf[member.prior.learnt].sum()))
        return self.climber.climb(member, _STEPS // 2, 0.2 * work)

    def _promote(self, climber: Climber, members: list[Member]) -> list[Member]:
        """The best members, trained on all rows: as many as the work allows, and at least one."""
        promoted: list[Member] = []
        budget, growth = _FINISHING_WORK * climber.rows, climber.rows / self.climber.rows
        for member in members:
            least = _FEWEST_STEPS / 2 * climber.step_work(member)
            is_dear = budget - climber.work < least and not self.settings.training.ensemble
            if promoted and (is_dear or merit(member) < merit(members[0]) - _HOPELESS):
                break
            member = replace(member, losses=(), damping=member.damping * growth)
            promoted.append(climber.climb(member, self.epochs or _STEPS, max(budget, least)))
        return sorted((m for m in promoted if m.is_curved), key=merit, reverse=True)


def _leads(members: list[Member]) -> list[Member]:
    """The scouts worth following. The layers are, only where they found more than pairs can."""
    scouts = members[: len(_SCOUTS)]
    return scouts[:1] if len(scouts) > 1 and merit(scouts[1]) < merit(scouts[0]) else scouts


def _has_only_curves(member: Member) -> bool:
    """The first scout would have found whatever such a member can."""
    blocks = [block for network in member.networks for block in network.blocks]
    return not member.has_layers and all(len(block.columns) == 1 for block in blocks)
