"""A quadratic stand-in for the log-likelihood, on which a member can rehearse cheaply."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ngmm.families.derivatives import in_eta
from ngmm.fitting.gauss_newton.member import Member
from ngmm.fitting.objective import Evaluation, Likelihood
from ngmm.formula.design import Design
from ngmm.likelihood.base import Factor
from ngmm.likelihood.methods import Method
from ngmm.terms.model import Model


class Expansion:
    """Around an anchor's f, a change d gains  score . d - d' H d / 2.

    H = W - W Z (I + Z' W Z)^-1 Z' W, where W holds the rows' curvatures and Z the loadings. The
    variances stay at the anchor's.
    """

    def __init__(self, anchor: Member, design: Design, method: Method) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.anchor, self.design = anchor, design
        likelihood = Likelihood(anchor.model, design, method)
        integrator, rows = likelihood.integrator, likelihood.integrator.observations
        predictor = anchor.model.predictor(anchor.params, likelihood.rows)
        self.fixed = eta = predictor.fixed
        integral = integrator.integrate(predictor, draft=True)
        self.loglik, self.score = float(integral.loglik.sum()), integral.fixed_score
        factors = list(zip(rows.factors, predictor.loadings, strict=True))
        for (factor, loadings), moments in zip(factors, integrator.moments(predictor), strict=True):
            eta = eta + (loadings * moments.mean[factor.codes]).sum(dim=1)
        _, slope, curvature = in_eta(anchor.model.family, rows.y, eta, predictor.dispersion)
        self.root = (rows.weight * rows.count * curvature.where(curvature > 0, slope**2)).sqrt()
        self.effects = None  # Z' W^(1/2)
        if factors:
            blocks = [_sparse(factor, z * self.root[:, None]) for factor, z in factors]
            self.effects = sparse.hstack(blocks).T.tocsr()
            matrix = sparse.identity(self.effects.shape[0]) + self.effects @ self.effects.T
            self.solver = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def quadratic(self, columns: Tensor) -> Tensor:
        """columns' H columns. It overwrites them."""
        weighted = columns.mul_(self.root[:, None])
        found = weighted.T @ weighted
        if self.effects is not None:
            sums = self.effects @ weighted.numpy()
            found -= torch.from_numpy(sums).T @ torch.from_numpy(self.solver.solve(sums))
        return found

    def adopt(self, member: Member) -> Member:
        """The member with the anchor's variances."""
        count = member.model.size - member.model.slices[len(member.model.networks)].stop
        own, theirs = member.params, self.anchor.params
        params = torch.cat([own[: len(own) - count], theirs[len(theirs) - count :]])
        return replace(member, params=params, rates=self.anchor.rates)


class Surrogate:
    """An `Objective` for a model whose random terms are the anchor's."""

    method, exact_information = "surrogate", False

    def __init__(self, expansion: Expansion, model: Model) -> None:
        self.expansion, self.model, self.rows = expansion, model, model.prepare(expansion.design)

    def evaluate(self, params: Tensor, information: bool = True, draft: bool = False) -> Evaluation:
        change = self.model.fixed(params, self.rows) - self.expansion.fixed
        tangents = self.model.tangents(params, self.rows, random=False)[0].matrix
        columns, size = torch.cat([tangents, change[:, None]], dim=1), tangents.shape[1]
        linear = self.expansion.score @ columns
        square = self.expansion.quadratic(columns)
        gradient, matrix = torch.zeros_like(params), params.new_zeros(len(params), len(params))
        gradient[:size], matrix[:size, :size] = (linear - square[-1])[:size], square[:size, :size]
        value = self.expansion.loglik + float(linear[-1] - square[-1, -1] / 2)
        return Evaluation(value, np.nan, gradient, matrix)


def _sparse(factor: Factor, loadings: Tensor) -> object:
    """(rows, groups * rank)."""
    from scipy import sparse

    places = factor.codes[:, None] * factor.rank + torch.arange(factor.rank)
    starts = np.arange(len(loadings) + 1) * factor.rank
    entries = loadings.flatten().numpy(), places.flatten().numpy(), starts
    return sparse.csr_array(entries, shape=(len(loadings), factor.size * factor.rank))
