"""What expectation propagation leaves out, to second order (Opper, Paquet and Winther, 2013):

    C = sum over pairs of rows i, j and degrees k >= 3 of  c_ik c_jk rho_ij^k.

rho is the posterior correlation of two rows' predictors. It is large only where they share effects,
and is then about r_i . r_j, with r a row's correlations with those effects, whitened.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.likelihood.precision.arrays import row_dots, sum_by
from ngmm.likelihood.precision.pattern import Pattern
from ngmm.likelihood.propagation.correlations import Link, Sensitivity
from ngmm.likelihood.propagation.sharing import partitions
from ngmm.likelihood.propagation.sweep import MomentShift, Sweep

_DEGREE = 6
# What is still left out, as a share of each term. Higher degrees add a share by the last that is
# summed; triples, the skewness of the row's partners; and pairs that are linked only through
# further rows, a share of the variance that the row's cell leaves.
_SHARE_LEFT, _SHARE_UNLINKED = {3: 0.4, 4: 0.1, 6: 0.04}, 0.5


@dataclass(frozen=True)
class Correction:
    terms: Tensor  # (rows,) they sum to C
    error: float
    coefficients: Tensor  # (degrees, rows) of the tilted densities
    influence: Tensor  # (degrees, rows) C's influence function on each, as a Hermite series
    sensitivity: Sensitivity
    loadings: Tensor

    def moment_shift(self, share: float) -> MomentShift:
        """With this share of C, the value is stationary where the shifted moments match."""
        degrees = len(self.influence)
        times_x = torch.arange(1, degrees + 2, dtype=torch.float64).sqrt().diag(1)
        times_x = times_x + times_x.T  # x h_k = sqrt(k + 1) h_(k + 1) + sqrt(k) h_(k - 1)
        both = torch.cat([times_x[:degrees], (times_x @ times_x)[:degrees]]) @ self.coefficients
        mean, variance = both.view(2, degrees, -1).mul_(self.influence).sum(dim=1).mul_(share)
        return MomentShift(
            row_dots(self.sensitivity.solves, self.loadings).mul_(share), mean, variance
        )

    def loading_scores(self, curvature: Tensor) -> Tensor:
        """Of C, while the sites and the tilted densities stay put."""
        return self.sensitivity.scores.addcmul(
            self.sensitivity.solves, curvature[:, None], value=-1
        )


class Pairs:
    def __init__(self, pattern: Pattern, copies: Tensor) -> None:
        factors, self.copies = [pattern.factors[k] for k in pattern.order], copies
        self.partitions, self.moebius = partitions(factors, copies)

    def correction(self, at: Sweep) -> Correction:
        """At a fixed point, where each c_1 and c_2 is zero."""
        precision, sd, series = at.mode.precision, at.marginals.sd, at.tilted.coefficients()
        c = series[3 : _DEGREE + 1]
        fields, error, slopes = torch.zeros_like(c), 0.0, []
        for partition, weights in zip(self.partitions, self.moebius, strict=True):
            link = Link.of(partition, precision, at.solves, sd)
            degree = _DEGREE if len(link.r) <= 2 else 4 if len(link.r) <= 5 else 3
            own, slope = self._fields(link.r, c, weights.tolist(), degree)
            fields += own
            slopes.append((link, slope))
            unlinked = (1 - link.r.square().sum(dim=0)).abs_()
            left = own[0].abs().add_(unlinked, alpha=_SHARE_UNLINKED).add_(_SHARE_LEFT[degree])
            error += float((own.mul_(c) @ left.mul_(self.copies)).abs().sum()) / 2
        terms = (fields * c).sum(dim=0) * self.copies / 2
        sensitivity = Sensitivity.of(precision, at.solves, sd, slopes)
        influence = _influence(fields, c)
        return Correction(terms, error, series, influence, sensitivity, precision.loadings.values)

    def _fields(
        self, r: Tensor, c: Tensor, weights: list[float], degree: int
    ) -> tuple[Tensor, Tensor]:
        """The slopes of one partition's part of C: in each c_ik, and in each r_i."""
        cells = [(x, w) for x, w in zip(self.partitions, weights, strict=True) if w]
        fields, slopes = torch.zeros_like(c), torch.zeros_like(r)
        for chosen, count, monomial in _monomials(r, degree):
            values = monomial * c[len(chosen) - 3]
            others, values = values * -sum(weights), values.mul_(self.copies)
            for x, w in cells:
                sums = sum_by(x.codes, len(x.examples), values)
                others.add_(sums.index_select(0, x.codes), alpha=w)
            fields[len(chosen) - 3].addcmul_(monomial, others, value=count)
            for a in set(chosen):
                slopes[a].addcmul_(values, others, value=count * chosen.count(a))
        return fields, slopes.div_(r)


def _monomials(
    r: Tensor, degree: int, chosen: tuple[int, ...] = (), value: Tensor | float = 1.0
) -> Iterator[tuple[tuple[int, ...], int, Tensor]]:
    """The terms of (r_i . r_j)^k from k = 3: their factors, multiplicities, and each row's part."""
    for a in range(chosen[-1] if chosen else 0, len(r)):
        longer, found = (*chosen, a), r[a] * value
        if len(longer) >= 3:
            repeats = math.prod(math.factorial(longer.count(x)) for x in set(longer))
            yield longer, math.factorial(len(longer)) // repeats, found
        if len(longer) < degree:
            yield from _monomials(r, degree, longer, found)


def _influence(fields: Tensor, c: Tensor) -> Tensor:
    """The sum of each field times h_k, less what only moves a density's area, mean and variance."""
    k = torch.arange(_DEGREE + 1, dtype=torch.float64)
    slope = k[1:].sqrt().diag(-1)  # takes each h_k to its derivative
    moves = torch.stack([torch.eye(len(k)), slope, (k.diag() + slope @ slope) / math.sqrt(2)])
    low = (moves[:, 3:, 3:].flatten(0, 1) @ c).unflatten(0, (3, -1)).mul_(fields).sum(dim=1)
    return torch.cat([low.neg_(), fields])
