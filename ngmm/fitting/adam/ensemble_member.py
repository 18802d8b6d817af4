"""One member of an ensemble in training: a module for each network, and the linear terms."""

import copy

import torch
from torch import Tensor, nn

from ngmm.fitting.adam.problem import Problem
from ngmm.terms.deep.blueprint import CPU


class EnsembleMember:
    """Steps move `modules` and `params`. Their running averages are what gets judged and kept."""

    def __init__(self, problem: Problem, seed: int, device: torch.device) -> None:
        self.problem, self.generator = problem, torch.Generator().manual_seed(seed)
        built = (slot.blueprint.build(self.generator).to(device) for slot in problem.slots)
        self.modules = nn.ModuleList(built).train()
        self.averaged_modules = copy.deepcopy(self.modules).eval()
        self.params, self.averaged_params = problem.start.clone(), problem.start.clone()
        self.params.grad = torch.zeros_like(self.params)
        self._pairs = [(self.params, self.averaged_params)]
        self._pairs += zip(_state(self.modules), _state(self.averaged_modules), strict=True)
        self._pending: list[Tensor] = []

    def forward(self, rows: Tensor) -> Tensor:
        """The channels of some rows. `backward` must follow."""
        outputs, self._pending = [], []
        for slot, module in zip(self.problem.slots, self.modules, strict=True):
            if len(rows) <= slot.blueprint.chunk:
                self._pending.append(module(slot.feed[rows]))
                outputs.append(self._pending[-1].detach().to(CPU, torch.float64))
            else:
                # Too many rows for one graph. The second pass must repeat any random draws.
                self._pending.append(self.generator.get_state())
                outputs.append(slot.blueprint.run(module, slot.feed, rows))
        return self.problem.channels(self.params, rows, outputs)

    def backward(self, rows: Tensor, scores: Tensor) -> None:
        """Set every `grad` to the gradient that these derivatives by the channels give."""
        problem = self.problem
        self.params.grad = problem.gradient(rows, scores)
        for slot, module, pending in zip(problem.slots, self.modules, self._pending, strict=True):
            own = scores[:, slot.channels] * slot.unit
            if len(rows) <= slot.blueprint.chunk:
                _push(pending, own)
                continue
            self.generator.set_state(pending)
            chunks = slot.blueprint.chunks(rows)
            for chunk, part in zip(chunks, own.split([len(x) for x in chunks]), strict=True):
                _push(module(slot.feed[chunk]), part)

    def average(self, share: float) -> None:
        for now, mean in self._pairs:
            if mean.is_floating_point():
                mean.lerp_(now, share)
            else:
                mean.copy_(now)

    def retreat(self) -> None:
        """Go back to the average, which holds only states that were found finite."""
        for now, mean in self._pairs:
            now.copy_(mean)

    def outputs(self, index: int, rows: Tensor) -> Tensor:
        """Of the averaged module in one slot."""
        slot = self.problem.slots[index]
        return slot.blueprint.run(self.averaged_modules[index], slot.feed, rows)

    def state(self, index: int) -> dict[str, Tensor]:
        """A copy of the averaged weights in one slot."""
        weights = self.averaged_modules[index].state_dict()
        return {name: x.to(CPU, copy=True) for name, x in weights.items()}


def _state(modules: nn.Module) -> list[Tensor]:
    """Views of the weights and of buffers such as batch normalisation's."""
    return list(modules.state_dict().values())


def _push(outputs: Tensor, scores: Tensor) -> None:
    if outputs.requires_grad:  # A module may be frozen whole.
        (outputs * scores.to(outputs)).sum().backward()
