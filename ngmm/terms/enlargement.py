"""What a large network adds to one `nn()` term, in predictions alone."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ngmm.formula.design import Design, NetworkInputs
from ngmm.terms.base import Term
from ngmm.terms.deep.ensemble import Ensemble
from ngmm.terms.model import Model

_FADE = 0.25  # spreads of an input beyond its training range, over which the addition vanishes
_ROWS_AT_ONCE = 2**15


@dataclass(frozen=True)
class Enlargement:
    """The large network, less the share of the term's own networks that it stands in for."""

    place: int  # among `Model.networks`
    large: Ensemble  # on the scale of the linear predictor
    replaced: float

    def added_to(self, design: Design, model: Model, params: Tensor) -> Design:
        """The rows, with the addition in their offset."""
        inputs = design.networks[self.place]
        own = network_value(model, params, self.place, inputs)
        addition = (self.large.prepare(inputs)[:, 0] - self.replaced * own) * self._trust(inputs)
        return replace(design, offset=design.offset + addition.numpy())

    def _trust(self, inputs: NetworkInputs) -> Tensor:
        """1 within the inputs' training ranges. Fine detail says nothing of what lies beyond."""
        scaler = self.large.blueprint.encoding.scaler
        scaled = scaler(inputs.numbers)[:, : len(scaler.low)]
        beyond = (scaled - scaled.clamp(scaler.low, scaler.high)).abs().sum(dim=1)
        return (1 - beyond / _FADE).clamp(min=0)


def network_value(model: Model, params: Tensor, place: int, inputs: NetworkInputs) -> Tensor:
    """One of `model.networks`, on the scale of the linear predictor: (rows,)."""
    term: Term = model.networks[place]
    starts = range(0, max(len(inputs.codes), 1), _ROWS_AT_ONCE)
    parts = (term.prepare(inputs.take(slice(x, x + _ROWS_AT_ONCE))) for x in starts)
    own = params[model.slices[1 + place]]
    return model.unit * torch.cat([term.value(own, x)[:, 0] for x in parts])
