"""A few effects a group, by quadrature that adapts to each group's posterior."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.likelihood.base import Observations
from ngmm.likelihood.grids.adapted import AdaptedRule
from ngmm.likelihood.grids.axes import refine_by_axis
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.multimodal import cover, other_modes
from ngmm.likelihood.grids.refinement import Refinement
from ngmm.likelihood.grids.rules import Rule, coarse_rule, gauss_hermite, ladder
from ngmm.likelihood.grids.single import GridIntegrator
from ngmm.likelihood.methods import Quadrature

TOLERANCE = 1e-3  # of the whole log-likelihood, or of each `MANY_GROUPS` groups of it
MANY_GROUPS = 5000  # past these a group is held to no more, so that time keeps pace with the rows
MOST_EFFECTS = 4
FREE_SIDE = 7  # nodes an axis that are spent whatever they cost: the first rule with a known error
_GOOD_DERIVATIVES = 1e-6
_COARSE_TOLERANCE, _COARSE_CELLS = 3e-3, 4e5  # of a group; and nodes times rows that cost little
_FEWEST_COARSE_NODES = 1000


def group_tolerance(family: Family, groups: int) -> float:
    """Rules converge less steadily on a posterior with heavy tails, so they get less slack."""
    return min(0.9 * TOLERANCE / min(groups, MANY_GROUPS), 1e-6 if family._multimodal else 1e-5)


def affordable_nodes(family: Family, rows: int) -> float:
    """The most nodes a row, on average, that one rule may spend."""
    if family._restricted:  # at the kink where a mean leaves its range, more would gain little
        return 2_000
    return max(3e8 / rows, 800)


class QuadratureIntegrator(GridIntegrator):
    """Each group climbs a ladder of rules until two in a row agree."""

    name, description = "quadrature", "by quadrature"
    scope = f"integrates up to {MOST_EFFECTS} effects of one factor, or two nested scalar levels"

    @classmethod
    def serves(cls, family: Family, observations: Observations) -> bool:
        first, *others = observations.factors
        is_lone = not (others or observations.is_correlated)
        return observations.is_nested or (is_lone and first.rank <= MOST_EFFECTS)

    def place(self, integrands: Iterable[Integrand]) -> Iterator[AdaptedRule]:
        return (placed for integrand in integrands for placed in self._refine(integrand))

    def place_coarse(self, integrands: Iterable[Integrand]) -> Iterator[AdaptedRule]:
        """A fixed rule in three or four dimensions is very crude, so few rows get a better one."""
        nodes = _COARSE_CELLS / len(self.observations.y)
        if not self._is_by_axis or nodes < _FEWEST_COARSE_NODES:
            yield from super().place_coarse(integrands)
            return
        for x in integrands:
            yield from refine_by_axis(x, self.modes(x), _COARSE_TOLERANCE, nodes * len(x))

    @property
    def _is_by_axis(self) -> bool:
        return self.factor.rank > 2 and not self.family._multimodal

    def _refine(self, integrand: Integrand) -> Iterator[AdaptedRule]:
        tolerance = group_tolerance(self.family, self.factor.size)
        budget = affordable_nodes(self.family, len(self.observations.y)) * len(integrand)
        modes, rank = self.modes(integrand), self.factor.rank
        if self._is_by_axis:
            yield from refine_by_axis(integrand, modes, tolerance, budget)
            return
        frame = cover(modes, *other_modes(integrand, modes) if self.family._multimodal else ())
        steps = Refinement(
            ladder(rank),
            torch.arange(len(integrand)),
            lambda rule, groups: len(rule) <= max(FREE_SIDE**rank, budget / len(groups)),
        )
        coarser = AdaptedRule(integrand, frame.centre, frame.scale, coarse_rule(rank))
        centre, scale = frame.centre, frame.scale
        for number, (rule, _) in enumerate(steps):
            if number < 2:  # too few nodes to have found the moments
                centre, scale = frame.centre, frame.scale
            # A skewed posterior is better framed by its moments than by its mode.
            fine = AdaptedRule(coarser.integrand, *frame.unless_several(centre, scale), rule)
            loglik, centre, scale = _apply(fine)
            error = steps.error(loglik).maximum(frame.unresolved(rule.spacing))
            if (done := steps.settle(error > tolerance + fine.integrand.rounding())).any():
                # The derivatives are most of the work. The coarser rule will do, where it is as
                # good as the finer one has to be among fewer groups.
                enough = max(float(error[done].max()), tolerance) < _GOOD_DERIVATIVES
                yield replace(coarser if enough else fine, loglik=loglik, error=error).where(done)
            if not done.all():
                coarser, frame = fine.where(~done), frame.take(~done)
                centre, scale = centre[~done], scale[~done]


class GaussHermiteIntegrator(GridIntegrator):
    """The number of nodes that the user chose, whatever their error."""

    name = "quadrature"

    def __init__(self, family: Family, observations: Observations, method: Quadrature) -> None:
        super().__init__(family, observations)
        assert method.nodes is not None
        self.rule: Rule = gauss_hermite(method.nodes, self.factor.rank)
        self.follows_posterior = method.adaptive

    def place(self, integrands: Iterable[Integrand]) -> Iterator[AdaptedRule]:
        for integrand in integrands:
            if self.follows_posterior:
                modes = self.modes(integrand, tolerance=1e-14)
                yield AdaptedRule(integrand, modes.point, modes.scale(), self.rule)
            else:
                identity = torch.eye(self.factor.rank, dtype=torch.float64)
                scale = identity.expand(len(integrand), -1, -1)
                yield AdaptedRule(integrand, torch.zeros_like(scale[:, 0]), scale, self.rule)

    def place_coarse(self, integrands: Iterable[Integrand]) -> Iterator[AdaptedRule]:
        return self.place(integrands)


def _apply(adapted: AdaptedRule) -> tuple[Tensor, Tensor, Tensor]:
    """Each group's log-likelihood, posterior mean, and a root of its posterior covariance."""
    (loglik, mean, covariance), rank = adapted.summary(), adapted.centre.shape[1]
    # The old frame keeps a small share, in case the nodes missed the posterior and it collapsed.
    blended = 0.99 * covariance + 0.01 * torch.eye(rank, dtype=torch.float64)
    scale = adapted.scale
    root = torch.linalg.cholesky_ex(scale @ blended @ scale.mT).L
    return loglik, adapted.centre + (scale @ mean[:, :, None])[:, :, 0], root
