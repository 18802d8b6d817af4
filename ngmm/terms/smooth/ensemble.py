"""A weighted average of networks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.formula.design import NetworkInputs
from ngmm.terms.base import Term
from ngmm.terms.smooth.network import Network, Prepared


@dataclass(frozen=True)
class Ensemble(Term):
    """The parameters are each member's share, then each member's own.

    The shares are parameters so that a covariance can carry the disagreement between members.
    """

    members: tuple[Network, ...]
    # (members, rank, outputs): what takes each member's loadings to the average's axes.
    # A member of lower rank uses the first rows.
    rotations: Tensor

    @property
    def size(self) -> int:
        return sum(1 + member.size for member in self.members)

    @property
    def outputs(self) -> int:
        return self.rotations.shape[2]

    def split(self, params: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Views of the shares, and of each member's parameters."""
        shares, *own = params.split([len(self.members), *(m.size for m in self.members)])
        return shares, own

    def prepare(self, inputs: NetworkInputs) -> list[Prepared]:
        return [member.prepare(inputs) for member in self.members]

    def value(self, params: Tensor, prepared: list[Prepared]) -> Tensor:
        return self._values(params, prepared) @ self.split(params)[0]

    def tangents(self, params: Tensor, prepared: list[Prepared]) -> list[tuple[Tensor, Tensor]]:
        shares, own = self.split(params)
        shares_at, own_at = self.split(torch.arange(self.size))
        values = self._values(params, prepared)
        matrix = values.new_zeros(self.outputs, len(values), self.size)
        matrix[:, :, shares_at] = values.transpose(0, 1)
        for k, member in enumerate(self.members):
            block = matrix.narrow(2, int(own_at[k][0]), member.size)
            for output, (columns, index) in enumerate(member.tangents(own[k], prepared[k])):
                turned = (shares[k] * self.rotations[k, output])[:, None, None] * columns
                if len(index) == member.size:
                    block += turned
                else:
                    block.index_add_(2, index, turned)
        return [(columns, torch.arange(self.size)) for columns in matrix]

    def _values(self, params: Tensor, prepared: list[Prepared]) -> Tensor:
        """(rows, outputs, members)."""
        parts = zip(self.members, self.split(params)[1], prepared, self.rotations, strict=True)
        values = [member.value(own, x) @ turn[: member.rank] for member, own, x, turn in parts]
        return torch.stack(values, dim=2)


@dataclass(frozen=True)
class Held(Term):
    """A term with its parameters held still, while the others are fitted."""

    term: Term
    params: Tensor

    @property
    def size(self) -> int:
        return 0

    @property
    def outputs(self) -> int:
        return self.term.outputs

    def prepare(self, inputs: NetworkInputs) -> Tensor:
        return self.term.value(self.params, self.term.prepare(inputs))

    def value(self, params: Tensor, prepared: Tensor) -> Tensor:
        return prepared

    def tangents(self, params: Tensor, prepared: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(prepared[:, :0], torch.arange(0))] * self.outputs
