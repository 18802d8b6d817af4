"""Densities on the line, kept as piecewise polynomials of their logarithms.

Each is the posterior of a variable whose prior is standard normal. Once it is tabulated, its
cost no longer depends on how many rows the group has.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from ngmm.prediction.numerics.batches import chunks, concatenate, padded, spans, starts_of
from ngmm.prediction.numerics.gauss_rules import GaussRules

TERMS = 16
_CELLS = 128  # a panel, for quantiles


def powers(x: Tensor) -> Tensor:
    """(TERMS, points), so that coefficients @ powers are a panel's values."""
    return x ** torch.arange(TERMS)[:, None]


@dataclass(frozen=True)
class LogSplines:
    sizes: Tensor  # (log-splines,) how many panels each has
    edges: Tensor  # (panels, 2), rising within a log-spline
    coefficients: Tensor  # (panels, TERMS) of the powers of a coordinate that runs from -1 to 1

    @cached_property
    def starts(self) -> Tensor:
        return starts_of(self.sizes)

    def bounds(self, index: Tensor) -> tuple[Tensor, Tensor]:
        first = self.starts[index]
        return self.edges[first, 0], self.edges[first + self.sizes[index] - 1, 1]

    def log_density(self, index: Tensor, x: Tensor) -> Tensor:
        """At x, (tasks, points). Past the bounds the log likelihood goes on along its tangent."""
        first, (low, high) = self.starts[index], self.bounds(index)
        panels, _ = padded(first, self.sizes[index])
        inside = x.clamp(low[:, None], high[:, None]).contiguous()
        place = torch.searchsorted(self.edges[:, 1].take(panels), inside)
        panel = (first[:, None] + place.minimum(self.sizes[index, None] - 1)).flatten()
        middle, half, *terms = (row.index_select(0, panel) for row in self._by_column)
        local, value = (inside.flatten() - middle) / half, terms.pop()
        for term in reversed(terms):
            value = term.addcmul_(value, local)
        value, beyond = value.view_as(x), x - inside
        if not beyond.any():
            return value
        falling, rising = self._end_slopes[index, :, None].unbind(dim=1)
        return value + beyond * (torch.where(beyond < 0, falling, rising) - beyond / 2)

    def quantile(self, index: Tensor, q: Tensor) -> Tensor:
        """At the probabilities q, (tasks, points)."""
        result = torch.empty_like(q)
        grid = powers(torch.linspace(-1, 1, 2 * _CELLS + 1, dtype=torch.float64))
        for at in chunks(len(index), max(4 * _CELLS, q.shape[1])):
            panels, real = padded(self.starts[index[at]], self.sizes[index[at]])
            left, right = self.edges[panels].unbind(dim=2)
            logs = self.coefficients[panels] @ grid
            density, width = logs.exp(), (right - left) / _CELLS
            simpson = density[..., :-1:2] + 4 * density[..., 1::2] + density[..., 2::2]
            mass = (simpson * (width * real)[..., None]).flatten(1)
            below = mass.cumsum(dim=1)
            wanted = q[at] * below[:, -1:]
            cell = torch.searchsorted(below, wanted)
            share = (1 - (below.gather(1, cell) - wanted) / mass.gather(1, cell)).nan_to_num(0.5)
            # Within a cell the density is taken as exponential.
            rise = logs[..., ::2].diff().flatten(1).gather(1, cell).clamp(-30, 30)
            rise = torch.where(rise.abs() < 1e-9, 1e-9, rise)
            share = (share.clamp(0, 1) * rise.expm1()).log1p() / rise
            panel = cell // _CELLS
            result[at] = left.gather(1, panel) + width.gather(1, panel) * (cell % _CELLS + share)
        return result

    def masses(self) -> tuple[Tensor, Tensor]:
        """Gauss-Legendre points in every panel, and the probability that each stands for."""
        nodes, weights = map(torch.from_numpy, leggauss(2 * TERMS))
        half = self.edges.diff() / 2
        points = self.edges.mean(dim=1, keepdim=True) + half * nodes
        return points, (self.coefficients @ powers(nodes)).exp() * weights * half

    def rules(self, index: Tensor) -> GaussRules:
        parts = []
        for at in chunks(len(index), 4 * TERMS):
            own = self.take(index[at])
            (points, masses), (panels, real) = own.masses(), padded(own.starts, own.sizes)
            weights = masses[panels] * real[..., None]
            parts.append(GaussRules.of(points[panels].flatten(1), weights.flatten(1)))
        return concatenate(parts)

    @cached_property
    def _by_column(self) -> Tensor:
        """The panels' middles, half widths and coefficients, a row each."""
        columns = self.edges.mean(dim=1, keepdim=True), self.edges.diff() / 2, self.coefficients
        return torch.cat(columns, dim=1).T.contiguous()

    @cached_property
    def _end_slopes(self) -> Tensor:
        """(log-splines, 2)."""
        ends = torch.stack([self.starts, self.starts + self.sizes - 1], dim=1)
        sides = powers(self.edges.new_tensor([-1, 1])).T[:, :-1] * torch.arange(1, TERMS)
        return (self.coefficients[ends, 1:] * sides).sum(dim=2) / self._by_column[1][ends]

    def take(self, index: Tensor) -> "LogSplines":
        _, panels = spans(self.starts[index], self.sizes[index])
        return LogSplines(self.sizes[index], self.edges[panels], self.coefficients[panels])
