"""A toy prior: levels on a ring, with Q = I + exp(parameter) times the ring's Laplacian."""

from dataclasses import dataclass

import pandas as pd
import torch

from ngmm.priors.base import Prior
from ngmm.priors.related import Linked, Related, SparsePrecision


class Ring(Related):
    def __init__(self, labels):
        super().__init__(pd.Index(labels), Circular(len(labels)))


@dataclass(frozen=True)
class Circular(Prior):
    length: int

    links_groups = True

    def start(self):
        return torch.zeros(1, dtype=torch.float64)

    def report(self, params):
        return {"pull": params[0].exp()}

    def levels(self, groups, size, coordinates):
        each = torch.arange(self.length)
        return _Seats(groups, size, torch.stack([each, each.roll(1)], dim=1))


class _Seats(Linked):
    def precision(self, params):
        pull = params[0].exp().expand(self.size)
        return SparsePrecision(self, (1 + 2 * pull, -pull), (2 * pull, -pull))
