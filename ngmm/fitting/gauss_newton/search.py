"""Which candidates are trained."""

from dataclasses import replace
from functools import partial
from itertools import cycle, islice

import numpy as np

from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.gauss_newton.architecture import Recipe
from ngmm.fitting.gauss_newton.climb import Climber
from ngmm.fitting.gauss_newton.member import Member
from ngmm.fitting.gauss_newton.shares import merit
from ngmm.fitting.gauss_newton.starts import Starts
from ngmm.fitting.gauss_newton.surrogate import Expansion, Surrogate
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source
from ngmm.formula.design import Design

_SCOUTS = (Recipe("products"), Recipe("layers"))
_LAYERS = tuple(Recipe("layers", name, focused=True) for name in ("tanh", "sin", "silu"))
_FOCUSED = (Recipe("surface", focused=True), Recipe("products", focused=True), *_LAYERS)
_PLAIN_STARTS = 3
_STEPS = 60
_FEWEST_STEPS = 10
_WORK = 2e9  # times the root of the number of rows: what one fit may spend
_HOPELESS = 12.0  # so far behind the best in its rehearsal, a member gets no share
_SUBSAMPLE = 6000


class Search:
    """Two scouts find which inputs curve and which interact. Other candidates focus on those."""

    def __init__(self, source: Source, baseline: Solution, settings: Settings, progress: Progress):
        self.source, self.settings, self.progress = source, settings, progress
        self.starts, self.learn = (
            Starts(source, baseline, settings),
            settings.training.penalty is None,
        )
        objective = partial(source.objective, method=settings.method)
        self.climber = Climber(objective, source.nobs, self.learn, False, progress)
        self.budget = _WORK * source.nobs**0.5
        self.stages: list[Design] = []  # the rows that members rehearse on, in turn
        if not any(spec.network for spec in source.layout.random):
            if len(source.sample) > 2 * _SUBSAMPLE:
                self.stages.append(_subsample(source.sample, settings.seed))
            if source.is_local or not self.stages:
                self.stages.append(source.sample)
        self.expansions: list[Expansion] = []

    def run(self) -> tuple[Member | None, list[Member]]:
        """The linear member, unless the penalty was given, and those that found some curvature."""
        self.progress.stage("Linear fit")
        wanted = self.settings.training.ensemble
        linear = self.climber.climb(self.starts.member(Recipe("linear"), None, []), _STEPS, np.inf)
        recipes, members = self._recipes(wanted), []
        for number, recipe in enumerate(recipes, start=1):
            member = self.starts.member(recipe, linear, _leads(members))
            left = self.budget - self.climber.work
            is_dear = left < _FEWEST_STEPS * self.climber.step_work(member)
            if not wanted and number > len(_SCOUTS) and (is_dear or _has_only_curves(member)):
                continue
            self.progress.stage(f"Network {number} of {len(recipes)}")
            anchor = max(members, key=merit, default=None)
            members.append(self._train(member, anchor, self.budget / 2 if wanted else left * 0.6))
        best = max(range(len(members)), key=lambda k: merit(members[k]))
        if not (members[best].converged or self.settings.training.epochs):
            self.progress.stage("Finishing")
            members[best] = self.climber.climb(members[best], 5 * _STEPS, 4 * self.budget)
        return linear if self.learn else None, [member for member in members if member.is_curved]

    def _recipes(self, wanted: int | None) -> list[Recipe]:
        if all(architect.plain for architect in self.starts.architects.values()):
            return [Recipe("layers")] * (wanted or _PLAIN_STARTS)
        if wanted == 1:
            return [Recipe("layers")]
        return list(islice((*_SCOUTS, *_FOCUSED, *islice(cycle(_LAYERS), wanted or 0)), wanted))

    def _train(self, member: Member, anchor: Member | None, work: float) -> Member:
        if epochs := self.settings.training.epochs:
            return self.climber.climb(member, epochs, np.inf)
        work = max(work, _FEWEST_STEPS * self.climber.step_work(member))
        if anchor is None or not self.stages:
            return self.climber.climb(member, _STEPS, work)
        if not self.expansions or self.expansions[0].anchor is not anchor:
            self.expansions = [Expansion(anchor, x, self.settings.method) for x in self.stages]
        for expansion in self.expansions:
            # On a part of the rows the penalties stay put: all of them may show what these cannot.
            rows = float(expansion.design.count.sum())
            learn = self.learn and rows >= self.source.nobs
            if learn or member.has_layers:
                climber = Climber(partial(Surrogate, expansion), rows, learn, True, self.progress)
                member = climber.climb(expansion.adopt(member), _STEPS if learn else 25, work * 0.7)
                self.climber.work += climber.work
            if learn and merit(member) < merit(anchor) - _HOPELESS:
                return member
        steps = len(member.losses)
        if steps:
            member = replace(member, spent=float(member.edf[member.prior.learnt].sum()))
        member = self.climber.climb(member, _STEPS // 2, work * 0.3)
        return replace(member, losses=member.losses[steps:])


def _leads(members: list[Member]) -> list[Member]:
    """The scouts worth following. The layers are, only where they found more than pairs can."""
    scouts = members[: len(_SCOUTS)]
    return scouts[:1] if len(scouts) > 1 and merit(scouts[1]) < merit(scouts[0]) else scouts


def _has_only_curves(member: Member) -> bool:
    """The first scout would have found whatever such a member can."""
    blocks = [block for network in member.networks for block in network.blocks]
    return not member.has_layers and all(len(block.columns) == 1 for block in blocks)


def _subsample(design: Design, seed: int) -> Design:
    """Whole groups of the factor that has most, if there are enough; otherwise single rows."""
    share = _SUBSAMPLE / len(design)
    units = max(design.codes.values(), key=np.max, default=np.zeros(1, dtype=np.int64))
    if share * units.max() < 50 or np.bincount(units).max() > _SUBSAMPLE / 10:
        units = np.arange(len(design))
    chosen = np.random.default_rng(seed).random(units.max() + 1) < share
    return design.take(np.flatnonzero(chosen[units]))
