"""The settings of training, with those left open chosen from the data."""

from dataclasses import dataclass

import numpy as np
import torch

from ngmm.fitting.adam.folds import FOLDS
from ngmm.fitting.adam.problem import Problem
from ngmm.fitting.training import Training
from ngmm.terms.deep.blueprint import Blueprint

_RATES = {"mlp": 0.01, "cnn": 0.003, "transformer": 0.005}
# Weight decay is set by the epoch, so that it fades as the data grow.
_DECAY_AN_EPOCH = 12.0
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
    return int(np.clip(4 * np.sqrt(len(problem.design)), 64, 512))


def plan(training: Training, problem: Problem, steps_an_epoch: int) -> Schedule:
    steps = max(_MOST_EPOCHS * steps_an_epoch, _MOST_STEPS_ON_LITTLE_DATA)
    if training.epochs:
        steps = int(training.epochs) * steps_an_epoch
    blueprints = [slot.blueprint for slot in problem.slots]
    decay = min(1.0, _DECAY_AN_EPOCH / steps_an_epoch) if training.penalty is None else 0.0
    return Schedule(
        members(training),
        batch_size(training, problem),
        steps,
        int(np.clip(steps_an_epoch, 20, 200)),
        tuple(float(training.learning_rate or _rate(x)) for x in blueprints),
        # A user's weights may be pretrained, and decay would erase them.
        tuple(0.0 if x.is_custom else decay for x in blueprints),
        float(training.penalty or 0) / steps_an_epoch,
    )


def _rate(blueprint: Blueprint) -> float:
    """Networks larger than the defaults take smaller steps."""
    shape = blueprint.architecture
    if blueprint.template is not None:
        weights = sum(x.numel() for x in blueprint.template.parameters() if x.requires_grad)
        usual = _RATES["cnn" if blueprint.encoding.image_shape else "mlp"]
        return min(usual, max(weights, 1) ** -0.5)
    return _RATES[shape.net] * min(1.0, (32 if shape.heads else 128) / max(shape.hidden))


def device(training: Training) -> torch.device:
    try:
        found = torch.device("cpu" if training.device is None else training.device)
        torch.zeros(1, dtype=torch.float32, device=found).cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(
            f"device={training.device!r} cannot be used here ({reason}). Leave it out for the CPU."
        ) from error
    return found
