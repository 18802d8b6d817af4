"""A student's responses in a domain as one observation, so that schools are ordinary groups.

The kernel is K(eta) = log of the integral of p(responses | theta) N(theta; eta, variance).
`y` is the row of `Answers` that holds the responses.
"""

import math
from abc import abstractmethod
from functools import partial

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.likelihood.grids.rules import normal_nodes
from ngmm.proficiency.curves import Curves, multiples
from ngmm.proficiency.rasch import Rasch

# Outside these, in squared logits, a lattice would need thousands of points to no purpose.
LEAST_VARIANCE, MOST_VARIANCE = 1e-4, 400.0
_STEP = 0.85  # in posterior standard deviations: the trapezoid rule is then good to 1e-11
_LEAST_EXPONENT = -350.0  # the product of two such is still a normal float
_STENCIL = 6


class Proficiency(Family):
    """One rule for the integral over theta. It keeps tables, so it serves one thread."""

    name = "partial_credit"

    def __init__(self, rasch: Rasch) -> None:
        super().__init__()
        self.calibrate(rasch)

    def calibrate(self, rasch: Rasch) -> None:
        """Move to other difficulties."""
        self.rasch = rasch
        self._spacing = 0.5 / max(2, int(rasch.items.steps.max()))
        self._tables: tuple[float, Curves] | None = None
        self.conditional = self._curves(18.0, partial(rasch.loglik, order=2))

    def residual_variance(self, dispersion: Tensor) -> Tensor:
        return (dispersion + LEAST_VARIANCE).clamp(max=MOST_VARIANCE)

    @abstractmethod
    def posterior(self, rows: Tensor, eta: Tensor, variance: float) -> tuple[Tensor, Tensor]:
        """One grid of theta, and (rows, nodes, grid) weights that give posterior means on it."""

    def mixture(
        self, rows: Tensor, eta: Tensor, variance: float, shares: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As `posterior`, averaged over the nodes: (rows, grid)."""
        theta, weights = self.posterior(rows, eta, variance)
        return theta, (shares[:, None] @ weights)[:, 0]

    def moments(self, rows: Tensor, eta: Tensor, variance: float) -> tuple[Tensor, Tensor]:
        """The mean and variance of theta given eta. With no residual, theta is eta."""
        return eta, torch.zeros_like(eta)

    def table_error(self, rows: Tensor, eta: Tensor, variance: float) -> float:
        """The mean error of these rows' K, if the rule reads it from a table."""
        return 0.0

    def _curves(self, margin: float, derive: partial[list[Tensor]]) -> Curves:
        knots = multiples(self._spacing, self.rasch.easiest - margin, self.rasch.hardest + margin)
        return Curves(len(self.rasch.answers.total), knots, derive)


class Lattice(Proficiency):
    """The trapezoid rule, on a lattice finer than the narrowest posterior and wider than any.

    K is tabulated in eta for each kind of row, by matrix products. Since exp K obeys the heat
    equation, its derivatives in the variance follow from those in eta.
    """

    def marginal(self, rows: Tensor, eta: Tensor, variance: float, order: int) -> list[Tensor]:
        """K, then its first `order` derivatives."""
        if self._tables is None or not math.isclose(self._tables[0], variance, rel_tol=1e-13):
            derive = partial(_smooth, self.rasch, variance)
            self._tables = variance, self._curves(14 + 3 * math.sqrt(variance), derive)
        found = self._tables[1](self.rasch.answers.kind[rows], eta, order)
        return [found[0] + self.rasch.constant[rows], *found[1:]]

    def log_kernel(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        variance = self.residual_variance(dispersion)
        at = float(variance.detach().reshape(-1)[0])
        if not variance.requires_grad:
            return self.marginal(y.long(), eta, at, 0)[0]
        # A Taylor polynomial about this point, so that autograd finds these derivatives.
        k0, k1, k2, k3, k4 = self.marginal(y.long(), eta.detach(), at, 4)
        v0, v1, v2 = (k2 + k1 * k1) / 2, k3 / 2 + k1 * k2, k4 / 2 + k2 * k2 + k1 * k3
        de, dv = eta - eta.detach(), variance - variance.detach()
        in_variance = v0 + de * (v1 + de * (v2 / 2)) + dv * ((v2 / 2 + k1 * v1) / 2)
        return k0 + de * (k1 + de * (k2 / 2 + de * (k3 / 6))) + dv * in_variance

    def _shortcut(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...]:
        variance = float(self.residual_variance(dispersion))
        kernel, slope, bend = self.marginal(y.long(), eta, variance, 2)
        return kernel, slope, bend.neg_().clamp_(min=0)

    def posterior(self, rows: Tensor, eta: Tensor, variance: float) -> tuple[Tensor, Tensor]:
        theta, joint = self._log_joint(rows, eta, variance)
        joint -= joint.amax(dim=2, keepdim=True)
        weights = joint.clamp_(min=_LEAST_EXPONENT).exp_()
        return theta, weights.div_(weights.sum(dim=2, keepdim=True))

    def moments(self, rows: Tensor, eta: Tensor, variance: float) -> tuple[Tensor, Tensor]:
        """The mean and variance of theta given eta, by Tweedie's formula."""
        _, slope, bend = self.marginal(rows[:, None], eta, variance, 2)
        return eta + variance * slope, variance * (1 + variance * bend)

    def table_error(self, rows: Tensor, eta: Tensor, variance: float) -> float:
        """The mean error of the tabulated K, against direct sums on a lattice twice as fine."""
        direct = self._log_joint(rows, eta[:, None], variance, refine=2)[1].logsumexp(dim=2)[:, 0]
        return float((direct - self.marginal(rows, eta, variance, 0)[0]).abs().mean())

    def _log_joint(
        self, rows: Tensor, eta: Tensor, variance: float, refine: int = 1
    ) -> tuple[Tensor, Tensor]:
        """A lattice, and (rows, nodes, lattice) the logs of the terms whose sum is exp K."""
        mean = eta + variance * self.marginal(rows[:, None], eta, variance, 1)[1]
        # No posterior is wider than its prior.
        step, reach = lattice_step(self.rasch, variance) / refine, 6.5 * math.sqrt(variance)
        theta = multiples(step, float(mean.min()) - reach, float(mean.max()) + reach)
        own = self.rasch.loglik(self.rasch.answers.kind[rows], theta)[0]
        own += self.rasch.constant[rows, None] + math.log(step / math.sqrt(2 * math.pi * variance))
        gap = theta - eta[..., None]
        return theta, torch.addcmul(own[:, None], gap, gap, value=-0.5 / variance)


class FixedNodes(Proficiency):
    """Gauss-Hermite nodes on the prior, as in the paper. With one node, theta is eta."""

    def __init__(self, rasch: Rasch, nodes: int) -> None:
        super().__init__(rasch)
        self._points, weights = map(torch.tensor, normal_nodes(nodes))
        self._log_weights = weights.log()
        self.fixed_dispersion = 1.0 if nodes == 1 else None

    def residual_variance(self, dispersion: Tensor) -> Tensor:
        return super().residual_variance(dispersion) * (len(self._points) > 1)

    def log_kernel(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        joint = self._at_nodes(y.long(), eta, self.residual_variance(dispersion), 0)[1]
        kernel = joint[..., 0] if len(self._points) == 1 else joint.logsumexp(dim=-1)
        return kernel + self.rasch.constant[y.long()]

    def _shortcut(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...]:
        rows = y.long()
        if len(self._points) == 1:
            kernel, slope, bend = self.conditional(self.rasch.answers.kind[rows], eta, 2)
            return kernel + self.rasch.constant[rows], slope, bend.neg_()
        _, joint, slopes, bends = self._at_nodes(rows, eta, self.residual_variance(dispersion), 2)
        weights = joint.softmax(dim=-1)
        slope = (weights * slopes).sum(dim=-1)
        curvature = slope.square() - (weights * (bends + slopes.square())).sum(dim=-1)
        return joint.logsumexp(dim=-1) + self.rasch.constant[rows], slope, curvature

    def posterior(self, rows: Tensor, eta: Tensor, variance: float) -> tuple[Tensor, Tensor]:
        return _interpolate(*self._shares(rows, eta, variance), self._spacing)

    def mixture(
        self, rows: Tensor, eta: Tensor, variance: float, shares: Tensor
    ) -> tuple[Tensor, Tensor]:
        theta, weights = self._shares(rows, eta, variance)
        weights *= shares[..., None]
        return _interpolate(theta.flatten(1), weights.flatten(1), self._spacing)

    def _shares(self, rows: Tensor, eta: Tensor, variance: float) -> tuple[Tensor, Tensor]:
        if len(self._points) == 1:
            return eta[..., None], torch.ones_like(eta)[..., None]
        theta, joint = self._at_nodes(rows[:, None], eta, eta.new_tensor(variance), 0)
        return theta, joint.softmax(dim=2)

    def _at_nodes(self, rows: Tensor, eta: Tensor, variance: Tensor, order: int) -> list[Tensor]:
        """Theta, the log of the weighted likelihood there, and its derivatives."""
        theta = eta[..., None] + variance.sqrt()[..., None] * self._points
        own, *rest = self.conditional(self.rasch.answers.kind[rows][..., None], theta, order)
        return [theta, own + self._log_weights, *rest]


def lattice_step(rasch: Rasch, variance: float) -> float:
    return _STEP / math.sqrt(1 / variance + rasch.sharpness)


def _smooth(rasch: Rasch, variance: float, kinds: Tensor, knots: Tensor) -> list[Tensor]:
    """K and two derivatives at the knots, from the posterior's first two moments."""
    step, reach = lattice_step(rasch, variance), 8 * math.sqrt(variance)
    theta = multiples(step, float(knots[0]) - reach, float(knots[-1]) + reach)
    loglik, found = rasch.loglik(kinds, theta)[0], []
    # K falls by at most the highest total a logit. Blocks this short can share one scale.
    width = 300 / (float(rasch.answers.possible.max()) * float(knots[1] - knots[0]))
    for block in knots.split(max(1, int(width))):
        gap = theta[:, None] - block
        prior = gap.square() / (-2 * variance)
        envelope = prior.amax(dim=1)
        scaled = loglik + envelope
        peak = scaled.amax(dim=1, keepdim=True)
        left = scaled.sub_(peak).clamp_(min=_LEAST_EXPONENT).exp_()
        right = (prior - envelope[:, None]).clamp_(min=_LEAST_EXPONENT).exp_()
        mass, first, second = (left @ (right * gap**power) for power in range(3))
        shift = first / mass
        value = mass.log() + peak + math.log(step / math.sqrt(2 * math.pi * variance))
        spread = second / mass - shift.square()
        found.append((value, shift / variance, (spread / variance - 1) / variance))
    return [torch.cat(parts, dim=1) for parts in zip(*found, strict=True)]


def _interpolate(points: Tensor, weights: Tensor, spacing: float) -> tuple[Tensor, Tensor]:
    """Move weighted points, along the last axis, to a grid where smooth functions sum alike."""
    reach = spacing * _STENCIL / 2
    grid = multiples(spacing, float(points.min()) - reach, float(points.max()) + reach)
    place = (points - grid[0]) / spacing
    first = place.floor().long() - (_STENCIL // 2 - 1)
    gaps = [place - (first + k) for k in range(_STENCIL)]
    moved = weights.new_zeros(*weights.shape[:-1], len(grid))
    for k in range(_STENCIL):
        others = [j for j in range(_STENCIL) if j != k]
        share = weights / math.prod(k - j for j in others)
        for j in others:  # Lagrange's polynomial
            share *= gaps[j]
        moved.scatter_add_(-1, first + k, share)
    return grid, moved
