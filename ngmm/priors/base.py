"""The interface that every prior shares.

A `Prior` belongs to a model, and is saved with it. For a set of rows it gives their `Levels`, and
at some parameters those give a `PriorPrecision`. A factor with several effects a level has one
independent copy of the prior for each.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from scipy import sparse
from torch import Tensor

RESIDUAL = "residual="  # the name under which a model keeps the prior of its rows' noise


class PriorPrecision(ABC):
    """Q, the inverse covariance of some levels. Columns are (levels, any number)."""

    matrices: list[Tensor]  # (cliques, width, width) for each of `Levels.cliques`; they sum to Q
    logdet: Tensor

    @abstractmethod
    def times(self, columns: Tensor) -> Tensor:
        """Q x."""

    @abstractmethod
    def solve(self, columns: Tensor) -> Tensor:
        """Q^-1 x."""

    @abstractmethod
    def whiten(self, columns: Tensor) -> Tensor:
        """B x, where B'B = Q. Each row of B belongs to one level."""

    @abstractmethod
    def correlate(self, noise: Tensor) -> Tensor:
        """Turns standard normal columns into draws from the prior."""

    def as_sparse(self) -> sparse.csr_array:
        """Q itself. Only a prior of the noise needs it."""
        raise NotImplementedError

    def slopes(self, columns: Tensor) -> Iterator[Tensor]:
        """dQ x, for each parameter in turn."""
        return iter(())

    def scores(self, moments: Iterable[Tensor]) -> Tensor:
        """The slopes of the expected log density, (levels, parameters), as each level's share.

        `moments` are E[gamma gamma'] among the levels of each clique.
        """
        raise NotImplementedError("A prior with parameters must give their scores.")


@dataclass(frozen=True)
class Conditional:
    """The effects in some new rows, given the levels': `weights @ gamma`, plus an innovation."""

    weights: sparse.csr_array  # (rows, levels)
    variance: Tensor  # (rows,) of the innovations
    draw: Callable[[int, torch.Generator], Tensor]  # (rows, n) joint draws of them


class Levels(ABC):
    """The distinct effects of some rows, and which of those the prior links."""

    codes: Tensor  # (rows,) each row's level
    size: int
    cliques: list[Tensor]  # (cliques, width) sets of levels; Q is zero outside of them

    @cached_property
    def plans(self) -> dict[Any, Any]:
        """Where a solver may keep what it has worked out from these levels' pattern."""
        return {}

    @abstractmethod
    def precision(self, params: Tensor) -> PriorPrecision:
        """Q at the prior's parameters."""

    @abstractmethod
    def conditional(
        self, params: Tensor, groups: Tensor, coordinates: Tensor | None, known: bool
    ) -> Conditional:
        """Of new rows, given these levels if they are `known`, and else under the prior alone."""

    def finer(self) -> "Levels | None":
        """The same levels under a better approximation; None where they are exact."""
        return None

    def notes(self, params: Tensor) -> list[str]:
        """What to tell the user about parameters that these rows cannot fix."""
        return []


class Prior(ABC):
    """What a factor's gammas are drawn from: a frozen dataclass of plain values and tensors.

    Its parameters are unconstrained, and a change of 1 in one is large.
    """

    is_standard: ClassVar[bool] = False  # whether its levels are independent standard normals
    is_independent: ClassVar[bool] = False  # whether it links no levels, so needs no precision
    links_groups: ClassVar[bool] = False  # whether groups cannot be fitted apart from each other
    takes_any_level: ClassVar[bool] = False  # whether it admits groups that it does not name

    def start(self) -> Tensor:
        """The parameters that a search begins from."""
        return torch.zeros(0, dtype=torch.float64)

    @property
    def size(self) -> int:
        return len(self.start())

    def variants(self) -> list[tuple["Prior", Tensor]]:
        """The priors and starts that the likelihood is to choose among, the cheapest first."""
        return [(self, self.start())]

    @property
    def choices(self) -> int:
        """The degrees of freedom that a choice among the `variants` costs."""
        return 0

    @property
    def typical_variance(self) -> float:
        """About that of a level, so that a fit can start from loadings of the right size."""
        return 1.0

    def report(self, params: Tensor) -> dict[str, Tensor]:
        """The parameters by name, in the user's units."""
        return {}

    def describe(self, params: Tensor) -> list[str]:
        """Sentences for the summary: what the prior is, or how it was approximated."""
        return []

    @abstractmethod
    def levels(self, groups: Tensor, size: int, coordinates: Tensor | None) -> Levels:
        """Of some rows, from the codes of their `size` groups and their (rows, axes) places."""
