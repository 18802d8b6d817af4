"""Trained networks as a term of the model."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, nn

from ngmm.formula.design import NetworkInputs
from ngmm.terms.base import Term
from ngmm.terms.deep.blueprint import CPU, Blueprint
from ngmm.terms.deep.encoding import Feed


@dataclass(frozen=True)
class Ensemble(Term):
    """shift + the sum over members of member(inputs) @ mixing. It has no parameters left to fit."""

    blueprint: Blueprint
    members: tuple[dict[str, Tensor], ...]  # each one's state dict, on the CPU
    mixing: Tensor  # (members, outputs, outputs)
    shift: Tensor  # (outputs,)

    @property
    def size(self) -> int:
        return 0

    @property
    def outputs(self) -> int:
        return len(self.shift)

    def prepare(self, inputs: NetworkInputs) -> Tensor:
        feed = Feed(self.blueprint.encoding, inputs, self._dtype, CPU)
        rows = torch.arange(len(feed))
        pairs = zip(self._modules, self.mixing, strict=True)
        return sum((self.blueprint.run(x, feed, rows) @ mix for x, mix in pairs), self.shift)

    def value(self, params: Tensor, prepared: Tensor) -> Tensor:
        return prepared

    def tangents(self, params: Tensor, prepared: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(prepared[:, :0], torch.arange(0))] * self.outputs

    def with_networks(self, networks: Mapping[str, nn.Module]) -> Self:
        """After loading: the same term, with the user's module given again."""
        if not self.blueprint.is_custom:
            return self
        name = self.blueprint.architecture.net
        remedy = f"Pass networks={{'{name}': module}}, with a module built like the one fitted."
        if not isinstance(networks.get(name), nn.Module):
            raise ValueError(f"The file holds the weights of '{name}', but not its code. {remedy}")
        template = copy.deepcopy(networks[name]).to(CPU)
        term = replace(self, blueprint=replace(self.blueprint, template=template))
        try:
            term._modules  # noqa: B018
        except RuntimeError as error:
            raise ValueError(f"The saved weights do not fit '{name}'. {remedy}\n{error}") from error
        return term

    @property
    def _dtype(self) -> torch.dtype:
        # In float32 the last digits depend on the batch. Convolutions are too slow without it.
        is_table = not (self.blueprint.is_custom or self.blueprint.encoding.image_shape)
        return torch.float64 if is_table else self.blueprint.dtype

    @cached_property
    def _modules(self) -> list[nn.Module]:
        modules = [self.blueprint.build(torch.Generator()) for _ in self.members]
        for module, state in zip(modules, self.members, strict=True):
            if not self.blueprint.is_custom:
                module.to(self._dtype)
            module.load_state_dict(state)
        return [module.eval() for module in modules]
