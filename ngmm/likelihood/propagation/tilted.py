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

DEGREE = 8
# The nodes of each rule: Gauss-Hermite, then even grids, with their reach, for cliffs and tails.
_RULES = ((6, None), (10, None), (16, None), (31, 8.0), (59, 10.0), (121, 13.0), (301, 18.0))
_MOST_TROUBLE = 2e-3  # a rule's error is about its square
_CHUNK = 1 << 16


@dataclass(frozen=True)
class Marginals:
    """Each row's predictor under the normal posterior, and its site there. All are (rows,)."""

    at: Arguments  # with the mean of the main predictor
    sd: Tensor
    slope: Tensor
    curvature: Tensor


@dataclass(frozen=True)
class Tilted:
    log_area: Tensor  # (rows,) log E[likelihood / site], where the site is 1 at the mean
    coefficients: Tensor  # (DEGREE + 1, rows)
    error: float  # of the sum of `log_area`


class RowQuadrature:
    """It remembers how many nodes each row needs."""

    def __init__(self, integrator: Integrator) -> None:
        self.family, self.mass = integrator.family, integrator.mass
        self.y, self.weight = integrator.observations.y, integrator.observations.weight
        self.levels = self._wanted = torch.zeros(len(self.y), dtype=torch.int8)
        self._spare = self.levels > 0

    def tilted(self, marginals: Marginals, adapt: bool) -> Tilted:
        """If it may `adapt`, a row whose rule was too coarse gets the next one in the next call."""
        if adapt:
            self.levels = self._wanted
        found = self.y.new_empty(DEGREE + 3, len(self.y))
        for level, rows in self._chunks():
            joint, log_area = self._weights(level, rows, _own(marginals, rows))
            sums = _rule(level)[2].T @ joint
            troubles = sums[DEGREE + 1 :].abs_().view(2, 3, -1).sum(dim=1)
            sums[0], sums[DEGREE + 1 : DEGREE + 3] = log_area, troubles
            found.index_copy_(1, rows, sums[: DEGREE + 3])
        log_area, trouble, before = found[0].clone(), found[-2], found[-1]
        if adapt:
            self._wanted = (self.levels + (trouble > _MOST_TROUBLE)).clamp_(max=len(_RULES) - 1)
            self._spare = trouble.maximum(before) < _MOST_TROUBLE / 3
        found[0] = 1
        return Tilted(log_area, found[:-2], float(trouble.square().clamp_(max=0.1).sum()))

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
        return list(found.values())

    def _chunks(self) -> Iterator[tuple[int, Tensor]]:
        for level, (nodes, _) in enumerate(_RULES):
            if len(rows := torch.from_numpy(np.flatnonzero(self.levels.numpy() == level))):
                yield from ((level, some) for some in rows.split(_CHUNK // nodes))

    def _weights(
        self, level: int, rows: Tensor, own: Marginals, kernel: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Of the nodes, (nodes, rows), and the log of what they summed to."""
        x, powers, _ = _rule(level)
        if kernel is None:
            at = own.at.replace(**{MAIN: torch.addcmul(own.at.eta, x, own.sd)})
            kernel = self.family.row_kernel(self.y.take(rows), self.weight.take(rows), at)
        site = torch.ones_like(own.sd), own.slope * own.sd, own.curvature * own.sd.square()
        joint = (powers @ torch.stack(site)).addcmul_(kernel, self.mass.take(rows))
        peak = joint.amax(dim=0)
        area = joint.sub_(peak).clamp_(min=-600).exp_().sum(dim=0)
        return joint.div_(area), area.log_().add_(peak)


def _own(marginals: Marginals, rows: Tensor) -> Marginals:
    at = Arguments({name: x.take(rows) if x.ndim else x for name, x in marginals.at.items()})
    rest = marginals.sd, marginals.slope, marginals.curvature
    return Marginals(at, *(x.take(rows) for x in rest))


@cache
def _rule(level: int) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes; their log weights, -x and x^2 / 2; and the functions to average over them.

    Those are the Hermite polynomials, then the signs of trouble for this rule and the one before.
    """
    nodes, reach = _RULES[level]
    if reach is None:
        x, weights = np.polynomial.hermite_e.hermegauss(nodes)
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
