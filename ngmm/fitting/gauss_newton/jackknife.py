"""What a candidate would have been without each cluster of rows.

One Newton step in the working model gives it: without cluster u, the weights move by

    -(H + S - H_u)^-1 s_u,

where H is the information, S the penalty, and H_u and s_u the cluster's information and score.
The spread of these moves measures the noise without trusting the family, and the predictions that
they give are those of a fit that never saw the cluster.
"""

from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ngmm.fitting.cov_types.sandwich import row_scores
from ngmm.fitting.gauss_newton.candidate import CandidateModel, HeldOut, skip_mask
from ngmm.fitting.gauss_newton.held_out import held_out
from ngmm.fitting.gauss_newton.posterior import cholesky
from ngmm.fitting.gauss_newton.spectrum import random_walk_prior
from ngmm.fitting.gauss_newton.working import WorkingModel, gram
from ngmm.likelihood.precision.arrays import sum_by

_RIDGE = 1e-6  # of a coefficient's information: what holds it, if one cluster alone informs it
_LEAST_NOISE = 0.05  # of the family's, so that constant counts do not lift every penalty


class Jackknife:
    """Its vectors and matrices are over `working.index`: the coefficients and weights.

    `growth` is the number of rows that trained the candidate, over the number in `working`.
    """

    def __init__(
        self, candidate: CandidateModel, working: WorkingModel, clusters: Tensor, growth: float
    ) -> None:
        self.candidate, self.working = candidate, working
        self.clusters, self.count, self.growth = clusters, int(clusters.max()) + 1, growth
        self.penalty = candidate.prior.precision[working.index]
        information = growth * working.information
        ridge = _RIDGE * information.diagonal() * (self.penalty < _RIDGE) + _RIDGE**2
        ridge += random_walk_prior(candidate, candidate.params)[2][working.index]
        self.factor = cholesky(information, self.penalty + ridge)
        # Both are (clusters, index). The second neglects that a cluster's information goes too.
        self.moves, self.influences = self._moves()

    @cached_property
    def covariances(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weights' sampling covariance by the moves, and by the family; and their bias's."""
        centred = self.moves - self.moves.mean(dim=0)
        measured = centred.T @ centred * (self.growth * (self.count - 1) / self.count)
        posterior = torch.cholesky_inverse(self.factor)
        shrinkage = (posterior * self.penalty) @ posterior
        return measured, posterior - shrinkage, shrinkage

    @cached_property
    def unbiased(self) -> Tensor:
        """The sampling covariance, without the jackknife's excess where leverage is high."""
        found = self.moves.T @ self.influences * self.growth
        return (found + found.T) / 2

    def scores(self) -> tuple[Tensor, Tensor]:
        """Each cluster's centred score in all parameters: inflated by its leverage, and plain.

        They are (clusters, parameters), and free of the working model's curvature but for the
        leverage, so a sandwich can put the likelihood's own around them.
        """
        working = self.working
        by = working.by[working.is_variance]
        by_row = row_scores(working.model, working.integral, working.variances, by)
        found = sum_by(self.clusters, self.count, by_row).repeat(2, 1, 1)
        for own, moves in zip(found, (self.moves, self.influences), strict=True):
            own[:, working.index] = -moves @ self.factor @ self.factor.T
        inflated, plain = found - found.mean(dim=1, keepdim=True)
        return inflated, plain

    def calibrated(self) -> CandidateModel:
        """The candidate, with the noise that each part of its networks shows."""
        measured, modelled, _ = (x.diagonal().clamp(min=0) for x in self.covariances)
        # The jackknife overstates what rests on few clusters. That is a safeguard for a curve, but
        # a factor's levels are meant to, so they get the unbiased estimate.
        unbiased = self.unbiased.diagonal().abs()
        measured = unbiased.where(skip_mask(self.candidate.model)[self.working.index], measured)
        # The loadings' information is too rough for a ratio.
        measured = measured.where(self.working.is_fixed, modelled)
        variances = self.candidate.params.new_zeros(2, self.candidate.model.size)
        variances[:, self.working.index] = torch.stack([measured, modelled])
        prior = self.candidate.prior.calibrated(
            variances[0], variances[1], self.count, self._least_noise()
        )
        return replace(self.candidate, prior=prior)

    def _least_noise(self) -> float:
        """1, unless counts clearly vary less than the family says, as those of rooms do."""
        working = self.working
        if working.model.family.support != "count" or working.model.parts:
            return 1.0
        pearson = (working.score.square() / working.rows.count).sum() / working.weights.sum()
        return min(1.0, max(2 * float(pearson), _LEAST_NOISE))

    def held_out(self) -> HeldOut:
        return held_out(self.working, self.moves[self.clusters])

    def _moves(self) -> tuple[Tensor, Tensor]:
        owners, factor, root = self._owners(), self.factor, self.working.root
        order = owners.argsort(stable=True)
        whitened = torch.linalg.solve_triangular(factor.T, root[order], upper=True, left=False)
        sizes = torch.bincount(owners, minlength=self.count).tolist()
        blocks = whitened.split(sizes)
        if self.working.loading_channels:
            scores = torch.linalg.solve_triangular(factor.T, self._scores(), upper=True, left=False)
        else:
            residuals = self.working.residuals[order]
            if self.growth == 1 and len(self.candidate.prior.strengths):
                # Training may have stopped short, so the moves are those about the top.
                pull = self.penalty * self.candidate.params[self.working.index]
                pull = torch.linalg.solve_triangular(factor, pull[:, None], upper=False)[:, 0]
                residuals -= whitened @ (residuals @ whitened - pull)
            parts = zip(residuals.split(sizes), blocks, strict=True)
            scores = torch.stack([own @ block for own, block in parts])
        moves = -torch.stack([_without(*pair) for pair in zip(blocks, scores, strict=True)])
        unwhiten = partial(torch.linalg.solve_triangular, factor, upper=False, left=False)
        return unwhiten(moves), unwhiten(-scores)

    def _scores(self) -> Tensor:
        """The clusters' exact scores, since a loading's is not that of least squares."""
        working = self.working
        by_row = *working.scores, *torch.cat(working.integral.loading_scores, dim=1).unbind(1)
        found = self.penalty.new_zeros(self.count, len(self.penalty))
        channels = [*working.fixed_channels, *working.loading_channels]
        for (x, at), score in zip(channels, by_row, strict=True):
            found.index_add_(1, at, sum_by(self.clusters, self.count, x * score[:, None]))
        return found

    def _owners(self) -> Tensor:
        """The cluster of each row of the root. An effect goes with one of its rows."""
        clusters, working = self.clusters, self.working
        copies = clusters.repeat(len(working.parts))
        if (pattern := working.pattern) is None:
            return copies
        owners = clusters.new_zeros(pattern.size)
        for own, factor in zip(pattern.split(owners), working.rows.factors, strict=True):
            own.copy_(own[:, 0].scatter_reduce(0, factor.codes, clusters, "amax")[:, None])
        return torch.cat([copies, owners])


def _without(block: Tensor, score: Tensor) -> Tensor:
    """(I - B'B)^-1 score, through the smaller of B's two sides."""
    is_wide = len(block) < block.shape[1]
    matrix = gram(block.T if is_wide else block).neg_()
    matrix.diagonal().add_(1 + _RIDGE)
    factor = torch.linalg.cholesky_ex(matrix).L
    solved = torch.cholesky_solve((block @ score if is_wide else score)[:, None], factor)[:, 0]
    return score + solved @ block if is_wide else solved
