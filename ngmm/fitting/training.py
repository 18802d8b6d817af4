"""The settings of network training."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import torch

_TRAINERS = ("auto", "gauss-newton", "adam")


@dataclass(frozen=True)
class Training:
    """How networks are trained. Whatever is left as None is chosen from the data.

    trainer: "gauss-newton" gives standard errors; "adam" takes wide inputs and any network.
    epochs: the most passes over the data.
    learning_rate, batch_size (in rows), rows_per_group, device: for Adam.
    penalty: a fixed weight penalty.
    ensemble: how many networks are averaged.
    """

    trainer: str = "auto"
    epochs: int | None = None
    learning_rate: float | None = None
    batch_size: int | None = None
    penalty: float | None = None
    ensemble: int | None = None
    rows_per_group: int | None = None
    device: str | torch.device | None = None

    def __post_init__(self) -> None:
        if self.trainer not in _TRAINERS:
            raise ValueError(f"trainer must be one of {_TRAINERS}, not {self.trainer!r}.")
        for name in ("epochs", "batch_size", "ensemble", "rows_per_group"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
                raise ValueError(f"{name} must be a positive whole number, not {value!r}.")
        rate, penalty = self.learning_rate, self.penalty
        if rate is not None and not (isinstance(rate, Real) and 0 < rate < math.inf):
            raise ValueError(f"learning_rate must be a positive number, not {rate!r}.")
        if penalty is not None and not (isinstance(penalty, Real) and 0 <= penalty < math.inf):
            raise ValueError(f"penalty must be zero or a positive number, not {penalty!r}.")
