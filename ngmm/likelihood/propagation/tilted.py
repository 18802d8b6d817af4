"""Each row's tilted distribution, by quadrature on its normal marginal.

With x the row's standardised predictor and h_k the orthonormal Hermite polynomials, the tilted
density is phi(x) times the sum of c_k h_k(x). So c_3 measures its skewness, and c_4 its kurtosis.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import MAIN, Arguments
from ngmm.families.derivatives import expand
from ngmm.likelihood.base import Integrator
from ngmm.likelihood.grids.blocks import pick
from ngmm.likelihood.grids.rules import normal_nodes

DEGREE = 8
# The nodes of each rule: Gauss-Hermite, then even grids, with their reach, for cliffs and tails.
_RULES = ((6, None), (10, None), (16, None), (31, 8.0), (59, 10.0), (121, 13.0), (301, 18.0))
_MOST_TROUBLE = 5e-3  # a rule's error is about its square
_USUAL_SHARE = 0.6
_CHUNK = 1 << 16


@dataclass(frozen=True)
class Marginals:
    """Each row's predictor under the normal posterior, and one copy's site. All are (rows,)."""

    at: Arguments  # with the mean of the main predictor
    sd: Tensor
    slope: Tensor
    curvature: Tensor


@dataclass(frozen=True)
class Tilted:
    log_area: Tensor  # (rows,) log E[likelihood / site] of all copies; a site is 1 at the mean
    error: float  # of its sum
    # Some rows with their coefficients. Later parts overrule earlier ones.
    parts: list[tuple[Tensor | slice, Tensor]]

    def coefficients(self, degrees: slice = slice(DEGREE + 1)) -> Tensor:
        """(degrees, rows)."""
        return _assembled([(rows, x[degrees]) for rows, x in self.parts])


class RowQuadrature:
    """It remembers how many nodes each row needs.

    A row with a frequency weight stands for so many copies, each with a site of its own.
    """

    def __init__(self, integrator: Integrator) -> None:
        self.family, self.copies = integrator.family, integrator.observations.count.clamp(min=1)
        self.mass = integrator.mass / self.copies
        self.y, self.weight = integrator.observations.y, integrator.observations.weight
        self.levels = self._wanted = torch.zeros(len(self.y), dtype=torch.int8)
        self._spare, self.usual = self.levels > 0, 0

    def tilted(self, marginals: Marginals, adapt: bool) -> Tilted:
        """If it may `adapt`, a row whose rule was too coarse gets the next one in the next call."""
        if adapt:
            counts = np.bincount(self._wanted.numpy(), self.copies.numpy()).cumsum()
            self.usual = int(counts.searchsorted(_USUAL_SHARE * counts[-1]))
            self.levels = self._wanted.clamp(min=self.usual)
        parts, summaries = [], []
        for level, rows in self._chunks():
            joint, log_area = self._weights(level, rows, _own(marginals, rows))
            sums = _rule(level)[2].T @ joint
            troubles = sums[DEGREE + 1 :].abs_().view(2, 3, -1).sum(dim=1)
            parts.append((rows, sums))
            summaries.append((rows, torch.cat([log_area[None], troubles])))
        log_area, trouble, before = _assembled(summaries)
        if adapt:
            self._wanted = (self.levels + (trouble > _MOST_TROUBLE)).clamp_(max=len(_RULES) - 1)
            self._spare = trouble.maximum(before) < _MOST_TROUBLE / 3
        error = float(trouble.square().clamp_(max=0.1) @ self.copies)
        return Tilted(log_area * self.copies, error, parts)

    def relax(self) -> None:
        """Go back to coarser rules where they serve. Not between sweeps, which must converge."""
        self._wanted = (self._wanted - self._spare.to(torch.int8)).clamp_(min=0)

    def scores(
        self, marginals: Marginals, names: tuple[str, ...], series: Tensor | None
    ) -> list[Tensor]:
        """The kernels' tilted mean slopes in all names but the first.

        The tilted densities are first multiplied by 1 plus a Hermite series, if one is given.
        """
        found = {name: torch.zeros_like(self.y) for name in names[1:]}
        for level, rows in self._chunks():
            own, (x, _, hermite) = _own(marginals, rows), _rule(level)
            at = own.at.replace(**{MAIN: torch.addcmul(own.at.eta, x, own.sd)})
            kernel = expand(self.family, self.y[rows], self.weight[rows], at, names)
            weights = self._weights(level, rows, own, kernel.value)[0]
            if series is not None:
                weights *= 1 + hermite[:, : len(series)] @ series[:, rows]
            for name in found.keys() & kernel.slopes.keys():
                found[name][rows] = (weights * kernel.slopes[name]).sum(dim=0) * self.mass[rows]
        return [x * self.copies for x in found.values()]

    def _chunks(self) -> Iterator[tuple[int, Tensor | slice]]:
        """All rows in order by the usual rule, which is quick; then those that need a finer one."""
        step = _CHUNK // _RULES[self.usual][0]
        yield from ((self.usual, slice(x, x + step)) for x in range(0, len(self.y), step))
        for level in range(self.usual + 1, int(self.levels.max()) + 1):
            if len(rows := torch.from_numpy(np.flatnonzero(self.levels.numpy() == level))):
                yield from ((level, some) for some in rows.split(_CHUNK // _RULES[level][0]))

    def _weights(
        self, level: int, rows: Tensor | slice, own: Marginals, kernel: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Of the nodes, (nodes, rows), and the log of what they summed to."""
        x, powers, _ = _rule(level)
        if kernel is None:
            at = own.at.replace(**{MAIN: torch.addcmul(own.at.eta, x, own.sd)})
            kernel = self.family.row_kernel(pick(self.y, rows), pick(self.weight, rows), at)
        site = torch.ones_like(own.sd), own.slope * own.sd, own.curvature * own.sd.square()
        joint = (powers @ torch.stack(site)).addcmul_(kernel, pick(self.mass, rows))
        peak = joint.amax(dim=0)
        area = joint.sub_(peak).clamp_(min=-600).exp_().sum(dim=0)
        return joint.div_(area), area.log_().add_(peak)


def _assembled(parts: list[tuple[Tensor | slice, Tensor]]) -> Tensor:
    found = torch.cat([x for rows, x in parts if isinstance(rows, slice)], dim=1)
    for rows, x in parts:
        if isinstance(rows, Tensor):
            found.scatter_(1, rows.expand_as(x), x)
    return found


def _own(marginals: Marginals, rows: Tensor | slice) -> Marginals:
    at = Arguments({name: pick(x, rows) if x.ndim else x for name, x in marginals.at.items()})
    rest = marginals.sd, marginals.slope, marginals.curvature
    return Marginals(at, *(pick(x, rows) for x in rest))


@cache
def _rule(level: int) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes; their log weights, -x and x^2 / 2; and the functions to average over them.

    Those are the Hermite polynomials, then the signs of trouble for this rule and the one before.
    """
    nodes, reach = _RULES[level]
    if reach is None:
        x, weights = normal_nodes(nodes)
    else:
        x = np.linspace(-reach, reach, nodes)
        weights = np.exp(-(x**2) / 2)
    powers = np.column_stack([np.log(weights / np.sum(weights)), -x, x**2 / 2])
    hermite = _hermite(x, DEGREE) * (np.arange(DEGREE + 1) < nodes)
    signs = (_troubles(x, *_RULES[max(k, 0)]) for k in (level, level - 1))
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        functions = torch.tensor(np.column_stack([hermite, *signs]))
        return torch.tensor(x[:, None]), torch.tensor(powers), functions


def _troubles(x: np.ndarray, nodes: int, reach: float | None) -> np.ndarray:
    """The two fastest oscillations that a rule can see, and the ends of an even one."""
    if reach is None:
        return np.column_stack([_hermite(x, nodes - 1)[:, -2:], 0 * x])
    phase = 0.45 * math.pi * (nodes - 1) / reach * x
    return np.column_stack([np.cos(phase), np.sin(phase), 1e3 * (np.abs(x) > 0.99 * reach)])


def _hermite(x: np.ndarray, degree: int) -> np.ndarray:
    sizes = np.sqrt([float(math.factorial(k)) for k in range(degree + 1)])
    return np.polynomial.hermite_e.hermevander(x, degree) / sizes
