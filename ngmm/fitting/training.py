"""The settings of network training."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import torch

_TRAINERS = ("auto", "gauss-newton", "adam")


@dataclass(frozen=True)
class Training:
    """Settings for the training of networks, to pass to `ngmm.glmm` as `training=`.

    Whatever is left as None is chosen from the data. Any setting here turns off the large network
    that the default `nn()` tries on a long table.

    Args:
        trainer: `"gauss-newton"` suits small networks, and gives them standard errors. `"adam"`
            takes wide tables, images and your own modules. `"auto"` chooses the first wherever it
            suits.
        epochs: The most passes over the data under Adam, or the most steps for each candidate
            network under Gauss-Newton. Raise it if the fit warns that it stopped early.
        learning_rate: The size of Adam's steps. By default it is 0.01 for an `mlp`, and less for
            other kinds of network and for larger ones.
        batch_size: The number of rows in each of Adam's batches. By default it is from 64 to 512,
            and grows with the data.
        penalty: A fixed penalty. Half of it, times the sum of the squared weights, is taken from
            the log-likelihood.
        ensemble: The number of networks that are averaged, which is 5 by default under Adam. Under
            Gauss-Newton, it is the number of candidates that are tried.
        rows_per_group: The most rows of a group that each of Adam's epochs draws. By default it
            draws all. The final likelihood uses every row.
        device: The torch device on which Adam trains the networks. By default it is the CPU.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> training = ngmm.Training(ensemble=1)
        >>> ngmm.glmm("Reaction ~ nn(Days) + (1 | Subject)", sleep, training=training).converged
        True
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
