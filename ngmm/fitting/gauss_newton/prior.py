"""The normal prior on the weights, and its choice by the evidence."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ngmm.terms.model import Model
from ngmm.terms.smooth.network import Network
from ngmm.terms.smooth.parts import Part, parts

T = dict(
    kc=0.5,
    ks=1.0,
    ki=1.5,
    units=False,
    csurf=0.4,
    cin=1.5,
    cunit=0.3,
    weak=0.1,
    sparse=0.3,
    powers=(1.0, 2.0),
    out=4.0,
    inp=1.0,
    radial=1.0,
    surf=10.0,
    jump=4.0,
    idle=0.05,
)
_FLAT = 1e-8
_FEW_LEVELS = 10  # a factor with more has its levels shrunk together
_RANGE = (1e-6, 1e12)


@dataclass(frozen=True)
class Prior:
    """The precision of the parameters is the diagonal `fixed + strengths @ patterns`."""

    fixed: Tensor  # (parameters,)
    patterns: Tensor  # (penalties, parameters)
    strengths: Tensor  # (penalties,)
    owners: Tensor  # (penalties,) int64: those of one part of a network have the same
    costs: Tensor
    optional: Tensor  # (penalties,) bool: whether the part has to earn its place

    @classmethod
    def start(cls, model: Model, penalty: float | None) -> "Prior":
        fixed = torch.zeros(model.size, dtype=torch.float64)
        patterns, strengths, owners, optional, costs = [], [], [], [], []
        for place, term in enumerate(model.terms):
            if not isinstance(term, Network):
                continue
            is_random = place > len(model.networks)
            found = parts(term)
            if T["units"] and term.layers:
                found = found[:-1] + [
                    Part("output", i) for i in found[-1].index.view(-1, term.rank)
                ]
            for part in found:
                index = part.index + model.slices[place].start
                if part.kind == "bias":
                    fixed[index] = T["weak"] if is_random else _FLAT
                elif part.kind == "skip" and not is_random and len(index) <= _FEW_LEVELS:
                    fixed[index] = T["weak"]
                else:
                    for pattern, strength in _penalties(part, term):
                        patterns.append(torch.zeros_like(fixed).index_put_((index,), pattern))
                        strengths.append(strength if penalty is None else max(penalty, _RANGE[0]))
                        d = len(term.columns.sources.unique())
                        costs.append(
                            {
                                "curve": T["kc"] * math.log(1 + d),
                                "surface": T["ks"] * math.log(2 + d * (d - 1) / 2) + 1,
                                "input": T["ki"] * math.log(1 + d),
                            }.get(part.kind, 0.0)
                        )
                        owners.append(int(index[0]))
                        optional.append(
                            {
                                "curve": T["sparse"],
                                "surface": T["csurf"] * math.log(1 + len(term.blocks)),
                                "input": T["cin"],
                                "output": T["cunit"] * T["units"],
                            }.get(part.kind, 0.0)
                        )
        return cls(
            fixed,
            torch.stack(patterns) if patterns else fixed.new_zeros(0, model.size),
            fixed.new_tensor(strengths),
            torch.tensor(owners, dtype=torch.int64),
            fixed.new_tensor(costs),
            fixed.new_tensor(optional),
        )

    @property
    def precision(self) -> Tensor:
        return self.fixed + self.strengths @ self.patterns

    @property
    def learnt(self) -> Tensor:
        """Which parameters have a penalty that the evidence chooses."""
        return self.patterns.any(dim=0)

    @property
    def choices(self) -> int:
        """How many optional parts there are."""
        return len(self.owners[self.optional > 0].unique())

    def optional_parts(self) -> list[tuple[Tensor, float]]:
        """The parameters of each part that has to earn its place, and what it must earn."""
        rows = {int(self.owners[row]): row for row in self.costs.nonzero()[:, 0]}
        return [
            (self.patterns[row].nonzero()[:, 0], float(self.costs[row])) for row in rows.values()
        ]

    def updated(self, params: Tensor, edf: Tensor) -> "Prior":
        """A step towards the greatest evidence, given each parameter's degrees of freedom.

        This is MacKay's (1992) update, in Wood and Fasiolo's (2017) form for penalties that
        overlap. An optional part is charged a little more than it uses, so weak ones die out.
        """
        used = self._used(edf)
        charged = used * (1 + self.optional / self._by_part(used))
        wanted = charged / (self.patterns @ params**2).clamp(min=1e-300)
        strengths = wanted.clamp(self.strengths / T["jump"], self.strengths * T["jump"])
        return replace(self, strengths=strengths.clamp(*_RANGE))

    def idle(self, edf: Tensor) -> Tensor:
        """Which parameters are in parts that the data have no use for."""
        return self.patterns[self._by_part(self._used(edf)) < T["idle"]].any(dim=0)

    def take(self, kept: Tensor) -> "Prior":
        patterns = self.patterns[:, kept]
        rows = patterns.any(dim=1)
        return Prior(
            self.fixed[kept],
            patterns[rows],
            self.strengths[rows],
            self.owners[rows],
            self.costs[rows],
            self.optional[rows],
        )

    def _used(self, edf: Tensor) -> Tensor:
        shares = edf / self.precision.clamp(min=_FLAT)
        return (self.strengths * (self.patterns @ shares)).clamp(min=1e-12)

    def _by_part(self, values: Tensor) -> Tensor:
        return (self.owners[:, None] == self.owners).double() @ values


def _penalties(part: Part, network: Network) -> list[tuple[Tensor, float]]:
    """Each penalty's pattern, and its first strength."""
    if part.roughness is not None:
        # Two rates of decay let the evidence choose how smooth a curve is, as well as how large.
        powers = T["powers"]
        return [
            (
                part.roughness**power,
                (T["radial"] if part.kind == "curve" else T["surf"]) * 0.01 ** (power - 1),
            )
            for power in powers
        ]
    strength = 1.0
    if network.layers and part.kind == "input":
        strength = T["inp"] * len(network.columns.sources.unique())
    elif network.layers and part.kind == "inner":
        strength = max(network.layers.hidden) / 2
    elif part.kind == "output":
        strength = T["out"]
    return [(torch.ones(len(part.index), dtype=torch.float64), strength)]
