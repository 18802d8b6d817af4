"""Which candidates are trained."""

from dataclasses import replace
from itertools import cycle, islice

import numpy as np

from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.gauss_newton.architecture import Recipe
from ngmm.fitting.gauss_newton.climb import Climber
from ngmm.fitting.gauss_newton.member import Member
from ngmm.fitting.gauss_newton.shares import merit
from ngmm.fitting.gauss_newton.starts import Starts
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import LocalSource, Source
from ngmm.terms.smooth.network import Network

_SCOUTS = (Recipe("layers"), Recipe("products"))
_LAYERS = tuple(Recipe("layers", name, focused=True) for name in ("tanh", "sin", "silu"))
_FOCUSED = (Recipe("surface", focused=True), Recipe("products", focused=True), *_LAYERS)
_PLAIN_STARTS = 3
_STEPS = 60
_FEWEST_STEPS = 12
_WORK = 2.5e9  # times the root of the number of rows: what one fit may spend
_REHEARSAL_ROWS = 6000


class Search:
    """Two scouts find which inputs curve and which interact. Other candidates focus on those."""

    def __init__(self, source: Source, baseline: Solution, settings: Settings, progress: Progress):
        self.training, self.starts = settings.training, Starts(source, baseline, settings)
        self.learn = self.training.penalty is None
        self.climber = Climber(source, settings.method, progress)
        self.work = _WORK * source.nobs**0.5
        self.rehearsal = None
        if len(source.sample) > 2 * _REHEARSAL_ROWS:
            self.rehearsal = Climber(_subsample(source, settings.seed), settings.method, progress)

    def run(self) -> list[Member]:
        """The trained members. The first is linear, unless the penalty was given."""
        progress, wanted = self.climber.progress, self.training.ensemble
        progress.stage("Linear fit")
        first = self.starts.member(Recipe("linear"), None, [])
        linear = self.climber.climb(first, _STEPS, np.inf, self.learn)
        if all(architect.plain for architect in self.starts.architects.values()):
            recipes = [Recipe("layers")] * (wanted or _PLAIN_STARTS)
        else:
            recipes = [*_SCOUTS, *_FOCUSED, *islice(cycle(_LAYERS), wanted or 0)][: wanted or None]
        members: list[Member] = []
        for number, recipe in enumerate(recipes, start=1):
            member = self.starts.member(recipe, linear, _leads(members))
            left = self.work - self.climber.work
            if not wanted and members and recipe != _SCOUTS[1]:
                is_dear = left < _FEWEST_STEPS * self.climber.step_work(member)
                if is_dear or _is_redundant(member):
                    continue
            progress.stage(f"Network {number} of {len(recipes)}")
            members.append(self._train(member, self.work / 2 if wanted or number < 3 else left))
        best = max(range(len(members)), key=lambda k: merit(members[k]))
        if not (members[best].converged or self.training.epochs):
            progress.stage("Finishing")
            members[best] = self.climber.climb(members[best], 5 * _STEPS, 4 * self.work, self.learn)
        return [linear, *members] if self.learn else members

    def _train(self, member: Member, work: float) -> Member:
        epochs = self.training.epochs
        if self.rehearsal and member.has_layers:
            # The penalties stay put, since all the rows may show what these few cannot.
            member = self.rehearsal.climb(member, epochs or _STEPS // 2, np.inf, learn=False)
            member = replace(member, losses=member.losses[-1:])
        work = np.inf if epochs else max(work, _FEWEST_STEPS * self.climber.step_work(member))
        return self.climber.climb(member, epochs or _STEPS, work, self.learn)


def _leads(members: list[Member]) -> list[Member]:
    """The scouts worth following. The layers are, only where they found more than pairs can."""
    scouts = members[: len(_SCOUTS)]
    return scouts[1:] if len(scouts) > 1 and merit(scouts[0]) < merit(scouts[1]) else scouts


def _is_redundant(member: Member) -> bool:
    """Whether it has only curves, as the scouts had."""
    networks = [term for term in member.model.terms if isinstance(term, Network)]
    joint = any(len(block.columns) > 1 for network in networks for block in network.blocks)
    return not (joint or member.has_layers)


def _subsample(source: Source, seed: int) -> LocalSource:
    """Whole groups of the factor that has most, if there are enough; otherwise single rows."""
    design, rng = source.sample, np.random.default_rng(seed)
    share = _REHEARSAL_ROWS / len(design)
    units = max(design.codes.values(), key=np.max, default=np.zeros(1, dtype=np.int64))
    if share * units.max() < 50 or np.bincount(units).max() > _REHEARSAL_ROWS / 10:
        units = np.arange(len(design))
    chosen = rng.random(units.max() + 1) < share
    return LocalSource(source.layout, design.take(np.flatnonzero(chosen[units])))
