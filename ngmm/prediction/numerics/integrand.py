"""A function whose expectation is wanted, with what is known of its shape."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.prediction.numerics.trapezoid import LogFunction


@dataclass(frozen=True)
class Integrand:
    """A positive function of u for each task, which changes fastest within `width` of `centre`."""

    log: LogFunction
    centre: Tensor
    width: Tensor
    # Where it matters only on which side of this the log expectation lies, a rough one may do.
    threshold: Tensor | None = None
    cheap: bool = True  # whether it costs about as little as a density does

    def is_rough(self, value: Tensor, roughness: Tensor, limit: float) -> Tensor:
        """The error of a rule is far below its roughness, so long as that is small."""
        if self.threshold is None:
            return roughness > limit
        clear = (roughness < 0.3) & ((value - self.threshold).abs() > roughness)
        return (roughness > limit) & ~clear

    def take(self, tasks: Tensor) -> "Integrand":
        return Integrand(
            lambda at, u: self.log(tasks[at], u),
            self.centre[tasks],
            self.width[tasks],
            None if self.threshold is None else self.threshold[tasks],
            self.cheap,
        )

    def standardise(self, shift: Tensor, scale: Tensor) -> "Integrand":
        """As a function of x, where u = shift + scale * x."""
        return Integrand(
            lambda at, x: self.log(at, shift[at, None] + scale[at, None] * x),
            ((self.centre - shift) / scale).nan_to_num(0).clamp(-1e6, 1e6),
            (self.width / scale.abs()).nan_to_num(torch.inf),
        )
