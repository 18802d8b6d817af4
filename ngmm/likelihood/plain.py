"""A model with no random term: there is nothing to integrate."""

import torch

from ngmm.families.derivatives import constant_in_dispersion, in_eta, kernel_in_dispersion
from ngmm.likelihood.base import Integral, Integrator, Moments, Predictor, Tangents


class Plain(Integrator):
    name = "closed-form"

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, draft: bool = False
    ) -> Integral:
        family, data = self.family, self.observations
        eta, dispersion, mass = predictor.fixed, predictor.dispersion, data.weight * data.count
        kernel, slope, curvature = in_eta(family, data.y, eta, dispersion)
        loglik = kernel.add_(self.constants(dispersion)) @ mass

        score, bend, cross = eta.new_zeros(()), eta.new_zeros(()), torch.zeros_like(eta)
        if family.fixed_dispersion is None:
            first, second, cross = kernel_in_dispersion(family, data.y, eta, dispersion)
            once, twice = constant_in_dispersion(family, data.y, data.weight, dispersion)
            score, bend = first @ mass + once @ data.count, second @ mass + twice @ data.count

        information = None
        if tangents is not None:
            columns = tangents.matrix
            information = eta.new_empty(columns.shape[1] + 1, columns.shape[1] + 1)
            information[:-1, :-1] = columns.T @ (columns * (mass * curvature)[:, None])
            information[-1, :-1] = information[:-1, -1] = -(mass * cross) @ columns
            information[-1, -1] = -bend
        return Integral(loglik[None], 0.0, mass * slope, (), score[None], information)

    def moments(self, predictor: Predictor) -> tuple[Moments, ...]:
        return ()
