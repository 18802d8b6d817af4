"""The settings of training, with those left open chosen from the data."""

from dataclasses import dataclass

import numpy as np
import torch

from ngmm.fitting.adam.folds import FOLDS
from ngmm.fitting.adam.problem import Problem
from ngmm.fitting.training import Training

# The learning rate and the decoupled weight decay of each kind of network.
_PACES = {"mlp": (0.005, 0.05), "cnn": (0.003, 0.05), "transformer": (0.003, 0.05)}
_CUSTOM_PACE = (0.003, 0.01)
_MOST_EPOCHS = 200
_MOST_STEPS_ON_LITTLE_DATA = 4000


@dataclass(frozen=True)
class Schedule:
    members: int
    batch_size: int
    steps: int  # at most
    interval: int  # steps between looks at the held-out rows
    rates: tuple[float, ...]  # as `Problem.slots`
    decays: tuple[float, ...]
    penalty: float  # a step's share of `Training.penalty`


def members(training: Training) -> int:
    return int(training.ensemble or FOLDS)


def batch_size(training: Training, problem: Problem) -> int:
    if training.batch_size:
        return int(training.batch_size)
    if any(slot.blueprint.encoding.image_shape for slot in problem.slots):
        return 64
    return int(np.clip(2 * np.sqrt(len(problem.design)), 64, 512))


def plan(training: Training, problem: Problem, steps_an_epoch: int) -> Schedule:
    steps = max(_MOST_EPOCHS * steps_an_epoch, _MOST_STEPS_ON_LITTLE_DATA)
    if training.epochs:
        steps = int(training.epochs) * steps_an_epoch
    rates, decays = [], []
    for slot in problem.slots:
        shape = slot.blueprint.architecture
        rate, decay = _CUSTOM_PACE if slot.blueprint.is_custom else _PACES[shape.net]
        if shape.heads:
            rate *= min(1, 32 / shape.hidden[0])
        rates.append(float(training.learning_rate or rate))
        decays.append(decay if training.penalty is None else 0.0)
    return Schedule(
        members(training),
        batch_size(training, problem),
        steps,
        int(np.clip(steps_an_epoch, 20, 200)),
        tuple(rates),
        tuple(decays),
        float(training.penalty or 0) / steps_an_epoch,
    )


def device(training: Training) -> torch.device:
    try:
        found = torch.device(training.device or "cpu")
        torch.zeros(1, dtype=torch.float32, device=found).cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(
            f"device={training.device!r} cannot be used here ({reason}). Leave it out for the CPU."
        ) from error
    return found
