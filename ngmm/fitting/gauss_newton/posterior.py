"""The normal approximation to the posterior of a candidate's weights."""

from functools import cached_property

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.candidate import CandidateModel, layer_mask


def positive(matrix: Tensor, floor: float = 0.0) -> Tensor:
    """The nearest symmetric matrix with no eigenvalue under `floor`."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=floor)) @ vectors.T


def cholesky(information: Tensor, precision: Tensor) -> Tensor:
    """The factor of the information plus a diagonal prior precision."""
    matrix = information.clone()
    matrix.diagonal().add_(precision)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        matrix = positive(information, 1e-12 * float(information.abs().max()))
        matrix.diagonal().add_(precision + 1e-12)
        factor = torch.linalg.cholesky(matrix)
    return factor


class WeightPosterior:
    """Of the coefficients and weights, given the variances."""

    def __init__(self, candidate: CandidateModel, information: Tensor) -> None:
        self.candidate, self.precision = candidate, candidate.prior.precision
        self.index = (~candidate.model.is_variance).nonzero()[:, 0]
        self.information = self.observed = self.block(information)
        if candidate.has_random_network:
            self.information = positive(self.information)  # it need not be concave in loadings

    def block(self, information: Tensor) -> Tensor:
        return information.index_select(0, self.index).index_select(1, self.index)

    def factorise(self, precision: Tensor) -> Tensor:
        return cholesky(self.information, precision[self.index])

    def peak(self, gradient: Tensor) -> Tensor:
        """The mode, if the log-likelihood is quadratic and has this gradient at the candidate."""
        params = self.candidate.params
        uphill = (gradient - self.precision * params)[self.index]
        return params.index_add(0, self.index, self.covariance @ uphill)

    @cached_property
    def factor(self) -> Tensor:
        return self.factorise(self.precision)

    @cached_property
    def covariance(self) -> Tensor:
        return torch.cholesky_inverse(self.factor)

    @cached_property
    def edf(self) -> Tensor:
        """Each parameter's effective degrees of freedom."""
        edf = torch.ones_like(self.precision)
        edf[self.index] -= self.precision[self.index] * self.covariance.diagonal()
        return edf.clamp(min=0)

    def evidence(self, loglik: float) -> tuple[float, float]:
        """The log marginal likelihood by Laplace's method: the penalised fit, and the volume."""
        penalty = self.precision @ self.candidate.params**2
        volume = self.precision[self.precision > 0].log().sum() / 2
        return loglik - float(penalty) / 2, float(volume - self.factor.diagonal().log().sum())

    def unearned(self, params: Tensor, noise: Tensor) -> Tensor:
        """Which parameters are in optional parts that add less to the evidence than they cost.

        The worst goes first, so that of two parts that can stand in for each other, one stays.
        """
        dropped = torch.zeros_like(self.precision, dtype=torch.bool)
        mean, covariance = params[self.index], self.covariance
        precision = self.precision[self.index]
        # In a linearisation, units seem able to stand in for the very input that they are fed.
        hidden = layer_mask(self.candidate.model)
        parts = [
            (torch.searchsorted(self.index, index), cost)
            for index, cost in self.candidate.prior.optional_parts()
            if not hidden[index[0]]
        ]
        while parts:
            margins = []
            for own, cost in parts:
                # The Bayes factor is the prior density at zero over the posterior's.
                block = covariance[own][:, own]
                volume = torch.linalg.slogdet(block * precision[own]).logabsdet
                wald = mean[own] @ torch.linalg.solve(block, mean[own]) / noise[self.index[own[0]]]
                margins.append(float(wald + volume) / 2 - cost)
            if min(margins) >= 0:
                break
            own, _ = parts.pop(margins.index(min(margins)))
            dropped[self.index[own]] = True
            gain = torch.linalg.solve(covariance[own][:, own], covariance[own]).T
            mean, covariance = mean - gain @ mean[own], covariance - gain @ covariance[own]
        return dropped
