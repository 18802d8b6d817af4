"""The interface that every term shares."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor


class Term(ABC):
    """A function of some inputs and of `size` parameters.

    Terms are frozen dataclasses of plain values and tensors, so that they can be saved and sent to
    workers. A term of the fixed part has one output; a random term has one for each gamma.
    Outputs are in the model's `unit`, so that values near 1 are natural.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of parameters. A network that was trained apart has none."""

    @property
    @abstractmethod
    def outputs(self) -> int: ...

    @abstractmethod
    def prepare(self, inputs: Any) -> Any:
        """Whatever can be computed once from the term's array or `NetworkInputs`."""

    @abstractmethod
    def value(self, params: Tensor, prepared: Any) -> Tensor:
        """(rows, outputs), float64."""

    @abstractmethod
    def tangents(self, params: Tensor, prepared: Any) -> list[tuple[Tensor, Tensor]]:
        """For each output: its derivatives, (rows, some), and which parameters those are by."""
