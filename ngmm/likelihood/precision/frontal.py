"""H = Q + Lambda' W Lambda by the multifrontal method, for any priors and any noise."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ngmm.likelihood.precision.arrays import Sparse, product
from ngmm.likelihood.precision.frontal_plan import FrontalPlan
from ngmm.likelihood.precision.loadings import Loadings
from ngmm.sparse.cholesky import Cholesky
from ngmm.sparse.fronts import Places


class FrontalCholesky:
    """The methods are those of `Precision`, and those that the priors' scores need."""

    error = 0.0

    def __init__(
        self, plan: FrontalPlan, loadings: Loadings, curvature: Tensor, extra: Tensor | None
    ) -> None:
        self.plan, self.loadings, self.curvature = plan, loadings, curvature
        self.cholesky = Cholesky(plan.fronts, self._terms(extra))
        self.solve, self.correlate = self.cholesky.solve, self.cholesky.correlate

    def logdet(self) -> Tensor:
        return (self.cholesky.logdet - self.loadings.prior.logdet)[None]

    def covariances(self) -> list[Tensor]:
        return [self.cholesky.inverse(places) for places in self.plan.of_groups]

    def row_covariances(self, rows: Tensor) -> Tensor:
        return self.cholesky.inverse(self.plan.of_rows)[rows]

    def row_solves(self, values: Tensor) -> Tensor:
        return product(self.cholesky.inverse(self.plan.of_rows), values[:, :, None])[:, :, 0]

    def variances(self, values: Tensor, columns: Tensor) -> Tensor:
        return self.cholesky.variances(Sparse.of(columns, values, self.plan.fronts.size).matrix)

    def prior_covariances(self, factor: int) -> list[Tensor]:
        """H^-1 on each clique of a factor's prior, averaged over a level's effects."""
        rank, found = self.loadings.pattern.factors[factor].rank, self.plan.of_priors[factor]
        inverses = (self.cholesky.inverse(places) for places in found)
        return [x if rank == 1 else x.unflatten(0, (rank, -1)).mean(dim=0) for x in inverses]

    def noise_solves(self) -> tuple[Tensor, list[Tensor]]:
        """Each row of W Lambda H^-1 at its own gammas; and S Lambda H^-1 Lambda' S on the cliques.

        S is the root of the curvature, so that W = S Q S with the noise's Q. With no gammas, there
        is nothing on the cliques.
        """
        solves, covariances = torch.zeros_like(self.loadings.values), []
        for (rows, z, matrix), places in zip(self._noise(), self.plan.of_noise, strict=False):
            inverse = self.cholesky.inverse(places).view(*z.shape, *z.shape[1:])
            half = (inverse * z[:, None, None]).sum(dim=4)  # (cliques, row, effect, other row)
            covariances.append((half * z[..., None]).sum(dim=2))
            solves.index_add_(0, rows.ravel(), (half * matrix[:, :, None]).sum(dim=3).flatten(0, 1))
        return solves * self.curvature.sqrt()[:, None], covariances

    def _terms(self, extra: Tensor | None) -> Iterator[tuple[Places, Tensor]]:
        plan, z, prior = self.plan, self.loadings.values, self.loadings.prior
        for cliques, part, factor in zip(
            plan.of_priors, prior.parts, prior.pattern.factors, strict=True
        ):
            for places, matrices in zip(cliques, part.matrices, strict=True):
                yield places, matrices.expand(factor.rank, -1, -1, -1)
        if prior.noise is None:
            own = z[:, :, None] * (z * self.curvature[:, None])[:, None]
            yield plan.of_rows, own if extra is None else own + extra
        for (_, z, matrix), places in zip(self._noise(), plan.of_noise, strict=False):
            yield places, matrix[:, :, None, :, None] * z[..., None, None] * z[:, None, None]

    def _noise(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each set of the noise's cliques: their rows, S Lambda there, and their part of Q."""
        if (noise := self.loadings.prior.noise) is not None and self.plan.fronts.size:
            scaled = self.loadings.values * self.curvature.sqrt()[:, None]
            for rows, matrix in zip(self.plan.noise_rows, noise.precision.matrices, strict=True):
                yield rows, scaled[rows], matrix
