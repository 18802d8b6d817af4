"""Judging the members on the rows that they never saw, and estimating the variances there."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ngmm.fitting.adam.ensemble_member import EnsembleMember
from ngmm.fitting.adam.problem import Problem
from ngmm.fitting.source import LocalSource
from ngmm.terms.linear import Linear, RandomLinear

_ALIGNED_ROWS = 1000
_ENOUGH_GROUPS = 100


@dataclass(frozen=True)
class Snapshot:
    """The members of one network at one step."""

    states: tuple[dict[str, Tensor], ...]
    rotations: Tensor  # (members, outputs, outputs)
    shifts: Tensor  # (members, outputs) the baseline's random intercept, for a random network
    held_out: Tensor  # (held-out rows, outputs), shifted and rotated


@dataclass(frozen=True)
class Checkpoint:
    """A state that training could end in."""

    snapshots: tuple[Snapshot, ...]  # as `Problem.slots`
    params: Tensor  # (members, the baseline's parameters)
    fixed: Tensor  # (held-out rows, predictors) their whole fixed parts


class Validation:
    """Evaluates each member of an ensemble on the rows that it was not trained on."""

    def __init__(self, problem: Problem, held: list[np.ndarray]) -> None:
        """`held` has the rows that each member never sees."""
        self.problem, self._held = problem, [torch.from_numpy(rows) for rows in held]
        self.rows = np.concatenate(held)
        self.folds = np.repeat(np.arange(len(held)), [len(rows) for rows in held])  # of `rows`
        self._design = problem.design.take(self.rows)
        self.nobs, count = float(self._design.count.sum()), len(problem.design)
        self._common = torch.arange(0, count, 1 + count // _ALIGNED_ROWS)

        # What is left to fit once the networks are given: variances, shapes and dispersion.
        # A random network becomes a linear term in its outputs, so each of them is rescaled.
        model, terms = problem.model, list(problem.model.terms)
        for slot in problem.slots:
            width = slot.blueprint.architecture.outputs
            terms[slot.place] = RandomLinear(
                torch.eye(width, dtype=torch.float64), correlated=False
            )
        self.model = replace(
            model,
            layout=replace(model.layout, networks=()),
            linear=Linear(model.linear.whitening[:, :0]),
            networks=(),
            random=tuple(terms[problem.first_random :]),
            parts={name: Linear(term.whitening[:, :0]) for name, term in model.parts.items()},
        )

    def look(self, members: list[EnsembleMember]) -> Checkpoint:
        problem, snapshots = self.problem, []
        pairs = list(zip(members, self._held, strict=True))
        params = torch.stack([member.averaged_params for member in members])
        outputs = [[m.outputs(j, rows) for j in range(len(problem.slots))] for m, rows in pairs]
        for index, slot in enumerate(problem.slots):
            width = slot.blueprint.architecture.outputs
            shifts = params.new_zeros(len(members), width)
            rotations = torch.eye(width, dtype=torch.float64).repeat(len(members), 1, 1)
            if slot.is_random:
                shifts[:, :1] = params[:, problem.model.slices[slot.place]]
                common = torch.stack([member.outputs(index, self._common) for member in members])
                rotations = align(common + shifts[:, None])
            held_out = [(x[index] + shifts[k]) @ rotations[k] for k, x in enumerate(outputs)]
            states = tuple(member.state(index) for member in members)
            snapshots.append(Snapshot(states, rotations, shifts, torch.cat(held_out)))
        parts = zip(params, self._held, outputs, strict=True)
        channels = list(problem.fixed_channels.values())
        fixed = torch.cat([problem.channels(*part)[:, channels] for part in parts])
        return Checkpoint(tuple(snapshots), params, fixed)

    def source(self, checkpoint: Checkpoint) -> LocalSource:
        """The held-out rows as data for `model`."""
        problem, random = self.problem, list(self._design.random)
        for slot, snapshot in zip(problem.slots, checkpoint.snapshots, strict=True):
            if slot.is_random:
                random[slot.place - problem.first_random] = snapshot.held_out.numpy()
        main, *others = checkpoint.fixed.T.contiguous().numpy()
        pairs = zip(self._design.parts.items(), others, strict=True)
        parts = {name: replace(own, offset=offset) for (name, own), offset in pairs}
        design = replace(self._design, offset=main, networks=(), random=tuple(random), parts=parts)
        return LocalSource(self.model.layout, design)

    def variances(self, params: Tensor) -> Tensor:
        """The parameters of `model` that a member's own amount to."""
        model = self.problem.model
        parts = [params[own] for own in model.slices]
        for slot in self.problem.slots:
            parts[slot.place] = params.new_ones(slot.blueprint.architecture.outputs)
        return torch.cat([*parts[self.problem.first_random :], params[model.shape_slice.start :]])

    @property
    def has_few_groups(self) -> bool:
        """Whether some factor has too few of its groups held out to give its variance."""
        pairs = zip(self._design.codes.values(), self.problem.design.codes.values(), strict=True)
        return any(len(np.unique(held)) < min(_ENOUGH_GROUPS, x.max() + 1) for held, x in pairs)


def align(loadings: Tensor) -> Tensor:
    """For (members, rows, rank): rotations that bring each member closest to the first.

    The likelihood is blind to the sign and rotation of the loadings, but their average is not.
    """
    left, _, right = torch.linalg.svd((loadings.mT @ loadings[0]).nan_to_num(0.0, 0.0, 0.0))
    return left @ right
