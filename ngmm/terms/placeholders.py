"""What stands in for a network until it is trained."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.formula.design import NetworkInputs
from ngmm.terms.base import Term


@dataclass(frozen=True)
class Constant(Term):
    """Zero, or with `free` one parameter: left of a bar, that is a random intercept."""

    free: bool

    @property
    def size(self) -> int:
        return int(self.free)

    @property
    def outputs(self) -> int:
        return 1

    def prepare(self, inputs: NetworkInputs) -> Tensor:
        return torch.ones(len(inputs.numbers), self.size, dtype=torch.float64)

    def value(self, params: Tensor, prepared: Tensor) -> Tensor:
        return (prepared @ params)[:, None]

    def tangents(self, params: Tensor, prepared: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(prepared, torch.arange(self.size))]
