"""The model as the trainer sees it: a matrix with a row a row, and a column a channel.

Channel 0 is the fixed part of the predictor. Then each column of each factor's loadings has one,
and last the fixed part of each further predictor.
"""

from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.linear.start import random_start
from ngmm.formula.design import Design, NetworkInputs
from ngmm.terms.deep.blueprint import Blueprint, draw_up
from ngmm.terms.deep.encoding import Feed

_LEAST_SD = 0.2  # at the start, in the model's unit: a loading of zero has no gradient


@dataclass(frozen=True)
class Slot:
    """One network's part in the model."""

    place: int  # in `Model.terms`
    blueprint: Blueprint
    feed: Feed
    channels: slice
    is_random: bool
    unit: float


class Problem:
    def __init__(
        self, design: Design, baseline: Solution, settings: Settings, device: torch.device
    ) -> None:
        self.design, self.model = design, baseline.model
        model, layout = self.model, self.model.layout
        found = [(spec, x, None) for spec, x in zip(layout.networks, design.networks, strict=True)]
        blueprints = {1 + j: draw_up(*x, design, settings.networks) for j, x in enumerate(found)}
        self.first_random = 1 + len(found)
        for place, (spec, z) in enumerate(zip(layout.random, design.random, strict=True)):
            if spec.network is not None and isinstance(z, NetworkInputs):
                rank = 1 if design.constant_within(z, spec.group) else 2
                blueprints[self.first_random + place] = draw_up(
                    spec.network, z, rank, design, settings.networks
                )

        widths = [term.outputs for term in model.terms]
        for place, blueprint in blueprints.items():
            widths[place] = blueprint.architecture.outputs
        order = [place for places in model.integrated.values() for place in places]
        starts = dict(zip(order, accumulate((widths[x] for x in order), initial=1), strict=False))
        self.ranks = [sum(widths[x] for x in places) for places in model.integrated.values()]
        self.targets = [
            tuple(model.part_of(x) for x in places for _ in range(widths[x]))
            for places in model.integrated.values()
        ]
        self.fixed_channels = {MAIN: 0} | {
            x: k for k, x in enumerate(model.parts, 1 + sum(self.ranks))
        }
        starts |= {x: self.fixed_channels[model.part_of(x)] for x in range(self.first_random)}
        inputs = (design.fixed, *design.networks, *design.random)
        self.slots = [
            Slot(
                place,
                blueprint,
                Feed(blueprint.encoding, inputs[place], blueprint.dtype, device),  # type: ignore[arg-type]
                slice(starts[place], starts[place] + widths[place]),
                place >= self.first_random,
                model.unit_of(place),
            )
            for place, blueprint in blueprints.items()
        ]

        # The baseline is linear in its parameters, so its tangents give it in one product.
        rows = model.prepare(design)
        tangents, index = model.tangents(baseline.params, rows)
        channels = [0, *(starts[x] + a for x in order for a in range(model.terms[x].outputs))]
        channels += [self.fixed_channels[part] for part in model.parts]
        own = slice(tangents.spans[len(channels) - 1].stop)  # the shapes' columns come after
        identity = torch.eye(sum(self.ranks) + len(self.fixed_channels), dtype=torch.float64)
        self._spread = identity[channels][tangents.channels()[own]]
        self._matrix, self._index = tangents.matrix[:, own].contiguous(), index[own]
        offsets = torch.stack([rows.offset, *(offset for _, offset in rows.parts.values())], dim=1)
        self._offset = offsets @ identity[list(self.fixed_channels.values())]
        self.start = baseline.params.clone()
        span, least = (
            slice(model.slices[len(found)].stop, model.slices[-1].stop),
            random_start(model, _LEAST_SD),
        )
        self.start[span] = self.start[span].where(self.start[span].abs() >= least, least)

    def channels(self, params: Tensor, rows: Tensor, outputs: list[Tensor]) -> Tensor:
        """The baseline's terms at `params`, plus each slot's outputs."""
        weights = self._spread * params[self._index, None]
        total = torch.addmm(self._offset[rows], self._matrix.index_select(0, rows), weights)
        for slot, found in zip(self.slots, outputs, strict=True):
            total[:, slot.channels] += slot.unit * found
        return total

    def gradient(self, rows: Tensor, scores: Tensor) -> Tensor:
        """By the baseline's parameters, given the derivatives by the channels."""
        along = (self._matrix.index_select(0, rows).T @ scores * self._spread).sum(dim=1)
        return along.new_zeros(self.model.size).index_add_(0, self._index, along)
