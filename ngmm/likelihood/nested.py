"""Two nested scalar levels, by quadrature at both.

    likelihood of an outer group = integral of p(a) * product over its inner groups of I(a) da,
    I(a) = integral of p(y | a, b) p(b) db.

The inner nodes are placed afresh for each outer node.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.likelihood.base import (
    Integral,
    Integrator,
    Moments,
    Nodes,
    Observations,
    Predictor,
    Tangents,
)
from ngmm.likelihood.grids.blocks import make_blocks
from ngmm.likelihood.grids.inner import InnerGroups
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.louis import differentiate
from ngmm.likelihood.grids.outer import OuterModes
from ngmm.likelihood.grids.refinement import Refinement
from ngmm.likelihood.grids.rules import Rule, coarse_rule, gauss_hermite, ladder
from ngmm.likelihood.grids.single import RowScores, moments_of
from ngmm.likelihood.methods import Quadrature
from ngmm.likelihood.quadrature import FREE_SIDE, affordable_nodes, group_tolerance


@dataclass(frozen=True)
class _Tier:
    """Some outer groups under one rule. Tensors have a row for every outer group."""

    chosen: Tensor  # (outer,) bool
    rule: Rule
    points: Tensor  # (outer, nodes)
    joint: Tensor  # (outer, nodes) the log of each node's part of the likelihood
    inner: list[InnerGroups]
    error: Tensor | None = None

    def members(self) -> Iterator[InnerGroups]:
        return (some for part in self.inner if len(some := part.within(self.chosen)))

    def unresolved(self) -> Tensor:
        """Each outer group's error from modes of its inner groups that the rule may miss."""
        total = torch.zeros_like(self.joint)
        for part in self.inner:
            total.index_add_(0, part.parents, part.unresolved)
        return (total * self.joint.softmax(dim=1)).sum(dim=1)


class NestedIntegrator(Integrator):
    name = "quadrature"

    def __init__(self, family: Family, observations: Observations, method: Quadrature) -> None:
        super().__init__(family, observations)
        first, second = observations.factors
        self.flipped = second.parents(first) is None  # whether the inner factor comes first
        self.outer, self.inner = (second, first) if self.flipped else (first, second)
        found = self.inner.parents(self.outer)
        assert found is not None
        self.parents, self.method = found, method
        self.blocks = make_blocks(self, self.inner)
        self.follows_posterior = method.adaptive
        self.exact_information = not family._restricted
        self._rows = torch.bincount(self.outer.codes, minlength=self.outer.size)
        self.modes = OuterModes(self.outer.size, self.inner.size, method.adaptive)

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        directions = tangents = self.directions(predictor, tangents)
        order = None
        if tangents is not None and self.flipped:
            fixed, first, second, *rest = torch.arange(sum(tangents.widths)).split(
                list(tangents.widths)
            )
            channels = fixed, second, first, *rest
            order = torch.cat(channels)
            tangents = Tangents(
                tangents.matrix[:, order], tuple(map(len, channels)), tangents.others
            )
        size = 1 + (0 if tangents is None else sum(tangents.widths))
        loglik = predictor.fixed.new_zeros(self.outer.size)
        rows, error = RowScores(predictor, self.names(predictor)), 0.0
        information = loglik.new_zeros(size - 1, size - 1)
        for tier in self._tiers(predictor, coarse):
            shares, chosen = tier.joint.softmax(dim=1), tier.chosen
            loglik[chosen] = tier.joint[chosen].logsumexp(dim=1)
            error += torch.nan if tier.error is None else float(tier.error[chosen].sum())
            own = loglik.new_zeros(self.outer.size, size)
            scores = loglik.new_zeros(*shares.shape, size)
            for part in (x for members in tier.members() for x in members.chunks(size)):
                found = differentiate(
                    part.integrand,
                    *part.nodes(),
                    tangents,
                    shares[part.parents],
                    self.follows_posterior,
                )
                rows.add(part.integrand.block, found.rows)
                if found.information is not None:
                    assert found.outer_information is not None and found.outer_scores is not None
                    information += found.information[:-1, :-1]
                    own.index_add_(0, part.parents, found.outer_information)
                    scores.index_add_(0, part.parents, found.outer_scores)
            if tangents is not None:
                information -= self._missing(tier, own[chosen], scores[chosen], shares[chosen])
        by_part, loadings = rows.split()
        if order is not None:
            information = information[order.argsort()][:, order.argsort()]
        loadings = loadings[::-1] if self.flipped else loadings
        known = None if tangents is None else information
        return self.completed(predictor, directions, loglik, error, by_part, loadings, known)

    def moments(self, predictor: Predictor) -> tuple[Moments, ...]:
        tiers = list(self._tiers(predictor))
        joint = (some for tier in tiers for some in _joint_nodes(tier))
        own = (replace(some, points=some.points[:, :, 1:]) for some in joint)
        outer = moments_of(map(_outer_nodes, tiers), self.outer.size, 1)
        inner = moments_of(own, self.inner.size, 1)
        return (inner, outer) if self.flipped else (outer, inner)

    def _missing(self, tier: _Tier, own: Tensor, scores: Tensor, shares: Tensor) -> Tensor:
        """The information lost by not knowing the outer effects: as in `louis`, one level up."""
        coupling, direct = own[:, :-1], scores[:, :, :-1]
        follow = -coupling / (own[:, -1:] + 1) * self.follows_posterior
        direct = (
            direct + (scores[:, :, -1] - tier.points[tier.chosen])[:, :, None] * follow[:, None]
        )
        spread = ((direct - shares[:, None] @ direct) * shares.sqrt()[:, :, None]).flatten(0, 1)
        return spread.T @ spread - follow.T @ coupling

    def _tiers(self, predictor: Predictor, coarse: bool = False) -> Iterator[_Tier]:
        """The outer groups, each under the first rule that agrees with the one before."""
        inner = [
            InnerGroups.of(integrand, self.parents[integrand.block.groups], self.modes.inner_starts)
            for integrand in Integrand.all_of(self, self.blocks, predictor, self.flipped)
        ]
        chosen, nodes = self._rows > 0, self.method.nodes
        if nodes is not None or coarse:
            rule = gauss_hermite(nodes, 1) if nodes else coarse_rule(1)
            yield self._apply(rule, inner, chosen, self.modes.frame(rule, inner, chosen))
            return
        budget = affordable_nodes(self.family, len(predictor.fixed)) * len(predictor.fixed)
        tolerance = torch.full_like(
            self.modes.starts[:, 0], group_tolerance(self.family, self.outer.size)
        )
        for part in inner:
            tolerance.index_add_(0, part.parents, part.integrand.rounding())
        frame = self.modes.frame(coarse_rule(1), inner, chosen)
        covering = self.modes.covering(inner, chosen) if self.family._multimodal else None
        if covering is not None:
            frame = covering.unless_several(*frame)
            inner = [
                part.surveyed(gauss_hermite(5, 1).placed(*frame)[0][:, :, 0]) for part in inner
            ]
        steps = Refinement(
            ladder(1),
            chosen.nonzero()[:, 0],
            lambda rule, own: (
                len(rule) ** 2 <= max(FREE_SIDE**2, budget / int(self._rows[own].sum()))
            ),
        )
        for rule, groups in steps:
            none = torch.zeros_like(chosen)
            chosen = none.index_fill(0, groups, True)
            if len(rule) > 2 * len(coarse_rule(1)):  # the coarse rule may have missed the mode
                frame = self.modes.frame(rule, inner, chosen)
                frame = frame if covering is None else covering.unless_several(*frame)
            tier = self._apply(rule, inner, chosen, frame)
            error = torch.zeros_like(tolerance)
            error[groups] = steps.error(tier.joint[groups].logsumexp(dim=1))
            if covering is not None:
                error = error.maximum(covering.unresolved(rule.spacing) + tier.unresolved())
            if (done := steps.settle((error > tolerance)[groups])).any():
                yield replace(tier, chosen=none.index_fill(0, groups[done], True), error=error)

    def _apply(
        self, rule: Rule, inner: list[InnerGroups], chosen: Tensor, frame: tuple[Tensor, Tensor]
    ) -> _Tier:
        inner = [some for part in inner if len(some := part.within(chosen))]
        points, joint = rule.placed(*frame)
        placed = []
        for part in inner:
            for some in part.placed(points[:, :, 0], rule, self.follows_posterior):
                joint.index_add_(0, some.parents, some.loglik())
                placed.append(some)
        return _Tier(chosen, rule, points[:, :, 0], joint, placed)


def _outer_nodes(tier: _Tier) -> Nodes:
    groups = tier.chosen.nonzero()[:, 0]
    return Nodes(groups, tier.points[groups, :, None], tier.joint[groups].log_softmax(dim=1))


def _joint_nodes(tier: _Tier) -> Iterator[Nodes]:
    shares = tier.joint.log_softmax(dim=1)
    for part in tier.members():
        joint = part.joint().log_softmax(dim=2) + shares[part.parents, :, None]
        yield Nodes(part.integrand.block.groups, part.nodes()[0], joint.flatten(1))
