"""The normal prior on the weights, and its choice by the evidence."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ngmm.terms.model import Model
from ngmm.terms.smooth.network import Network
from ngmm.terms.smooth.parts import Part, diagonal, parts

_WEAK = 0.1  # the precision of a linear effect, which is all but free
_FLAT = 1e-8  # that of a constant, which only keeps the matrix invertible
_FEW_LEVELS = 10  # a factor with more has its levels shrunk together
_RANGE = (1e-6, 1e12)  # of a strength: from no penalty to no part, short of overflow
_LARGEST_JUMP = 4.0  # of a strength in one step, so that the weights can follow it
_POOLING = 2.0  # clusters' worth of the overall noise in each part's, which steadies small parts
_IDLE = 0.05  # degrees of freedom, under which a part changes nothing
_TRAINING_COST_SHARE = 0.3  # the share of its cost that an optional part pays while training


@dataclass(frozen=True)
class Prior:
    """The precision of the parameters is the diagonal `fixed + strengths @ patterns`."""

    fixed: Tensor  # (parameters,)
    patterns: Tensor  # (penalties, parameters)
    strengths: Tensor  # (penalties,)
    owners: Tensor  # (penalties,) int64: those of one part of a network have the same
    costs: Tensor  # (penalties,) the log odds against an optional part; 0 for any other
    noise: Tensor  # (penalties,) the variance of the part's weights, over what the family says

    @classmethod
    def start(cls, model: Model, penalty: float | None) -> "Prior":
        """`penalty` is the strength of all penalties, if the user gave one."""
        fixed = torch.zeros(model.size, dtype=torch.float64)
        patterns, strengths, owners, costs = [], [], [], []
        for place, term in enumerate(model.terms):
            if not isinstance(term, Network):
                continue
            is_random, inputs = place > len(model.networks), len(term.columns.sources.unique())
            for part in parts(term):
                if is_random and part.kind in ("curve", "surface"):
                    # Effects are shrunk towards independent curves, and not towards none.
                    own = torch.isin(part.index, diagonal(term))
                    fixed[part.index[own] + model.slices[place].start] = _WEAK
                    part = replace(part, index=part.index[~own], roughness=part.roughness[~own])
                index = part.index + model.slices[place].start
                if part.kind == "bias":
                    fixed[index] = _WEAK if is_random else _FLAT
                elif part.kind == "skip" and not is_random and len(index) <= _FEW_LEVELS:
                    fixed[index] = _WEAK
                else:
                    for pattern, strength in _penalties(part, term, inputs):
                        patterns.append(torch.zeros_like(fixed).index_put_((index,), pattern))
                        strengths.append(strength if penalty is None else max(penalty, _RANGE[0]))
                        owners.append(int(index[0]))
                        costs.append(_cost(part, inputs) if penalty is None else 0.0)
        return cls(
            fixed,
            torch.stack(patterns) if patterns else fixed.new_zeros(0, model.size),
            fixed.new_tensor(strengths),
            torch.tensor(owners, dtype=torch.int64),
            fixed.new_tensor(costs),
            fixed.new_ones(len(costs)),
        )

    @classmethod
    def given(cls, precision: Tensor) -> "Prior":
        """With no penalty to choose."""
        none = precision[:0]
        return cls(precision, none.view(0, len(precision)), none, none.long(), none, none)

    @cached_property
    def precision(self) -> Tensor:
        return self.fixed + self.strengths @ self.patterns

    @property
    def learnt(self) -> Tensor:
        """Which parameters have a penalty that the evidence chooses."""
        return self.patterns.any(dim=0)

    def optional_parts(self) -> list[tuple[Tensor, float]]:
        """The parameters of each part that has to earn its place, and what it must earn."""
        rows = {int(self.owners[row]): row for row in self.costs.nonzero()[:, 0]}.values()
        return [(self.patterns[row].nonzero()[:, 0], float(self.costs[row])) for row in rows]

    def updated(self, params: Tensor, edf: Tensor) -> "Prior":
        """A step towards the greatest evidence, given each parameter's degrees of freedom.

        This is MacKay's (1992) update, in Wood and Fasiolo's (2017) form for penalties that
        overlap. An optional part is charged a little more than it uses, so weak ones die quickly.
        """
        used = self._used(edf)
        charged = used * (1 + _TRAINING_COST_SHARE * self.costs / self._by_part(used))
        wanted = self.noise * charged / (self.patterns @ params**2).clamp(min=1e-300)
        strengths = wanted.clamp(self.strengths / _LARGEST_JUMP, self.strengths * _LARGEST_JUMP)
        return replace(self, strengths=strengths.clamp(*_RANGE))

    @property
    def parameter_noise(self) -> Tensor:
        """`noise` for each parameter; 1 for those with no penalty to choose."""
        covers = (self.patterns > 0).double()
        return (self.noise @ covers / covers.sum(dim=0)).nan_to_num(1.0)

    def typical_noise(self, edf: Tensor) -> float:
        used = self._used(edf)
        return float(used @ self.noise / used.sum()) if len(used) else 1.0

    def calibrated(
        self, measured: Tensor, modelled: Tensor, clusters: int, least: float
    ) -> "Prior":
        """With each part's noise, from its weights' sampling variances found in two ways.

        A part that uses few degrees of freedom is drawn towards the noise of all.
        """
        measured, modelled = (
            self._by_part(self.strengths * (self.patterns @ x)) for x in (measured, modelled)
        )
        pooled = _POOLING / clusters
        overall = measured.sum() / modelled.sum().clamp(min=1e-300)
        noise = (measured + pooled * overall) / (modelled + pooled)
        return replace(self, noise=noise.nan_to_num(1.0).clamp(min=least))

    def idle(self, edf: Tensor) -> Tensor:
        """Which parameters are in parts that the data have no use for."""
        return self.patterns[self._by_part(self._used(edf)) < _IDLE].any(dim=0)

    def choices(self, edf: Tensor) -> Tensor:
        """For each parameter, its share in a count of the parts whose penalty was chosen."""
        used = self._used(edf)
        counted = used / self._by_part(used).clamp(min=1)
        return counted / self.patterns.count_nonzero(dim=1) @ (self.patterns > 0).double()

    def take(self, kept: Tensor) -> "Prior":
        patterns = self.patterns[:, kept]
        rows = patterns.any(dim=1)
        by_penalty = (
            x[rows] for x in (patterns, self.strengths, self.owners, self.costs, self.noise)
        )
        return Prior(self.fixed[kept], *by_penalty)

    def _used(self, edf: Tensor) -> Tensor:
        shares = edf / self.precision.clamp(min=_FLAT)
        return (self.strengths * (self.patterns @ shares)).clamp(min=1e-12)

    def _by_part(self, values: Tensor) -> Tensor:
        return (self.owners[:, None] == self.owners).double() @ values


def _penalties(part: Part, network: Network, inputs: int) -> list[tuple[Tensor, float]]:
    """Each penalty's pattern, and its first strength."""
    if part.kind == "curve":
        return [(part.roughness, 1.0)]
    if part.kind == "surface":
        # Two rates of decay let the evidence choose how smooth it is, as well as how large.
        return [(part.roughness, 10.0), (part.roughness**2, 0.1)]
    widest = max(network.layers.hidden) if network.layers else 1
    return [(part.roughness, {"input": inputs, "inner": widest / 2, "output": 4}.get(part.kind, 1))]


def _cost(part: Part, inputs: int) -> float:
    """It grows with the number of such parts that could have been picked by chance."""
    return {
        "curve": 0.5 * math.log(1 + inputs),
        "surface": 1 + math.log(max(math.comb(inputs, 2), 1)),
        "input": 0.5 + 1.5 * math.log(inputs),
    }.get(part.kind, 0.0)
