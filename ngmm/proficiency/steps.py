"""Derivatives of the log-likelihood in the step difficulties, by Louis' identity.

Given theta, a step's score is its chance of being passed, S(theta), less 1 if it was passed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ngmm.likelihood.base import Integrator, Predictor, Tangents
from ngmm.likelihood.grids.louis import centred_scores
from ngmm.likelihood.precision.arrays import sum_by
from ngmm.proficiency.batches import Batch, at_once, batches, linear_predictor
from ngmm.proficiency.family import Proficiency
from ngmm.proficiency.responses import score_counts

_MOST_ROWS = 512  # in a block, whose rows all share one grid of theta


@dataclass(frozen=True)
class _Block:
    """Rows of one domain, at each of their group's nodes."""

    place: Tensor  # (rows,) positions in the batch
    own: Tensor  # positions of the domain's steps among those estimated
    y: Tensor  # (rows,)
    gamma: Tensor  # (rows, nodes, rank)
    eta: Tensor  # (rows, nodes)
    node_weights: Tensor  # (rows, nodes)
    given: Tensor  # (rows, own steps)


class Steps:
    """The derivatives in the steps that `estimated` marks, at one predictor."""

    def __init__(
        self, family: Proficiency, estimated: np.ndarray, y: Tensor, predictor: Predictor
    ) -> None:
        self.family, self.rasch, self.estimated = family, family.rasch, estimated
        self.y, self.predictor = y.long(), predictor
        self.item, self.step = torch.from_numpy(estimated).nonzero().T
        self.variance = float(family.residual_variance(predictor.dispersion))

    def gradient(self, integrator: Integrator) -> Tensor:
        counts = score_counts(self.rasch.items, self.rasch.answers.scores)
        passed = counts.sum(axis=1, keepdims=True) - counts.cumsum(axis=1)[:, :-1]
        gradient = -torch.from_numpy(passed[self.estimated]).double()
        for batch in batches(integrator, self.predictor):
            for block in self._blocks(batch):
                theta, weights = self.family.mixture(
                    block.y, block.eta, self.variance, block.node_weights
                )
                chance = self.rasch.reach(theta, self.item[block.own], self.step[block.own])[0]
                gradient[block.own] += ((block.given.T @ weights) * chance.T).sum(dim=1)
        return gradient

    def information(self, integrator: Integrator, tangents: Tangents) -> tuple[Tensor, Tensor]:
        """Minus the Hessian: among the steps, and across the tangents and log dispersion."""
        size, matrix = len(self.item), tangents.matrix
        among, across = matrix.new_zeros(size, size), matrix.new_zeros(matrix.shape[1] + 1, size)
        channels = len(tangents.widths) + 1  # the last is the log dispersion
        for batch in batches(integrator, self.predictor):
            weights = batch.weights[:, None]
            scores = matrix.new_zeros(len(weights), size, weights.shape[2])
            slopes = matrix.new_zeros(len(batch.rows), channels, weights.shape[2])
            mixed = matrix.new_zeros(len(batch.rows), channels, size)
            for block in self._blocks(batch, every_domain=True):
                own, (score, hessian, slopes[block.place], cross) = block.own, self._within(block)
                scores[:, own] += sum_by(batch.group[block.place], len(scores), score.mT)
                among[own[:, None], own] -= hessian
                mixed[block.place[:, None], :, own] = cross.mT
            # What remains is the covariance of the scores over each group's posterior.
            root = centred_scores(scores, weights, weights)[1].flatten(1)
            among -= root @ root.T
            for place in torch.arange(len(batch.rows)).split(at_once(batch.points)):
                mixed[place] += slopes[place] @ scores[batch.group[place]].mT
            columns = matrix[batch.rows].split(list(tangents.widths), dim=1)
            along = [part.T @ mixed[:, channel] for channel, part in enumerate(columns)]
            across -= torch.cat([*along, mixed[:, -1].sum(dim=0, keepdim=True)])
        return among, across

    def _within(self, block: _Block) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Derivatives of the kernels, taking theta as eta + sigma * noise.

        They are: in the steps, (rows, nodes, steps); twice in the steps, summed; in each channel,
        times the weights, (rows, channels, nodes); and in both, (rows, channels, steps).
        """
        item, step, node_weights = self.item[block.own], self.step[block.own], block.node_weights
        theta, weights = self.family.posterior(block.y, block.eta, self.variance)
        kinds = self.rasch.answers.kind[block.y]
        chance, rise = self.rasch.reach(theta, item, step)
        pull = self.rasch.loglik(kinds, theta, order=1)[1]  # (rows, grid)
        score = (weights @ chance) * block.given[:, None]

        # How theta moves along each channel; with the dispersion, by a multiple of theta - eta.
        stretch = float(self.predictor.dispersion) / (2 * self.variance) if self.variance else 0.0
        ones = torch.ones_like(node_weights)[:, None]
        moves = torch.cat([ones, block.gamma.mT, -stretch * block.eta[:, None]], dim=1)
        moves *= node_weights[:, None]
        measures = moves @ weights  # (rows, channels, grid)
        measures[:, -1] += stretch * theta * measures[:, 0]
        pulls = torch.stack([pull, pull * theta], dim=1) @ weights.mT
        slope = moves * pulls[:, :1]
        slope[:, -1] += stretch * node_weights * pulls[:, 1]
        cross = (measures @ rise + (measures * pull[:, None]) @ chance) * block.given[:, None]

        forms, form = self.rasch.answers.form[kinds].unique(return_inverse=True)
        mass = theta.new_zeros(len(forms), len(theta)).index_add_(0, form, measures[:, 0])
        chances = chance * self.rasch.answers.forms[forms][:, None, item]
        weighted = (chances * mass[..., None]).flatten(0, 1)
        products, means = weighted.T @ chances.flatten(0, 1), weighted.sum(dim=0)
        # Two steps of one item are both passed whenever the higher is.
        both = torch.where(step[:, None] > step, means[:, None], means)
        hessian = products - (item[:, None] == item) * (both - products)
        hessian -= (score * node_weights[..., None]).flatten(0, 1).T @ score.flatten(0, 1)
        return score, hessian, slope, cross - slope @ score

    def _blocks(self, batch: Batch, every_domain: bool = False) -> Iterator[_Block]:
        answers, items = self.rasch.answers, self.rasch.items
        y, most = self.y[batch.rows], min(_MOST_ROWS, at_once(batch.points))
        for domain in range(len(items.domains)):
            own = (torch.from_numpy(items.domain)[self.item] == domain).nonzero()[:, 0]
            places = (y % len(items.domains) == domain).nonzero()[:, 0]
            for place in places.split(most) if len(places) and (len(own) or every_domain) else ():
                gamma, weights = (x[batch.group[place]] for x in (batch.points, batch.weights))
                eta = linear_predictor(self.predictor, batch.rows[place], gamma)
                given = answers.forms[answers.form[answers.kind[y[place]]][:, None], self.item[own]]
                yield _Block(place, own, y[place], gamma, eta, weights, given)
