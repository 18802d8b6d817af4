"""The random parts of new rows under correlated priors. They are jointly normal:

    u = known + weights @ (gamma - its posterior mean) + innovations,

where gamma is the training levels' effects, and the innovations are what those leave unexplained.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ngmm.formula.design import Design
from ngmm.likelihood.precision.frontal import FrontalCholesky
from ngmm.prediction.effects.correlated import CorrelatedPosteriors
from ngmm.prediction.numerics.batches import chunks
from ngmm.priors.base import RESIDUAL, Conditional, Levels
from ngmm.terms.linear import as_tensor
from ngmm.terms.model import Model

_SEEN = 1e-9  # of a residual's variance: with less left, the group has a row at that very visit


@dataclass(frozen=True)
class Kriging:
    """Of one predictor's random part, in some rows."""

    posteriors: CorrelatedPosteriors
    mean: Tensor  # (rows,)
    weights: sparse.csr_array  # (rows, gammas)
    loadings: tuple[Tensor, ...]  # (rows, rank) a factor: what multiplies its innovations
    conditionals: tuple[Conditional, ...]

    @classmethod
    def of(
        cls,
        posteriors: CorrelatedPosteriors,
        loadings: tuple[Tensor, ...],
        conditionals: tuple[Conditional, ...],
        rows: int,
    ) -> "Kriging":
        parts = [sparse.csr_array((rows, 0))]
        for z, given in zip(loadings, conditionals, strict=True):
            own, rank = given.weights.tocoo(), z.shape[1]
            values = own.data[:, None] * z.numpy()[own.row]
            places = own.row.repeat(rank), (own.col[:, None] * rank + np.arange(rank)).ravel()
            parts.append(sparse.csr_array((values.ravel(), places), (rows, own.shape[1] * rank)))
        weights, mean = sparse.hstack(parts, format="csr"), torch.zeros(rows, dtype=torch.float64)
        if weights.nnz:
            mean = torch.from_numpy(weights @ posteriors.gammas.numpy())
        return cls(posteriors, mean, weights, loadings, conditionals)

    def with_residuals(self, weights: sparse.csr_array) -> "Kriging":
        """With a combination of the training rows' standardised residuals added to each row."""
        if not weights.nnz:
            return self
        precision, posteriors = self.posteriors.precision, self.posteriors
        weights = weights @ sparse.diags_array(precision.curvature.sqrt().numpy())
        matrix = precision.loadings.matrix
        residuals = precision.unweigh(posteriors.sites.slope[:, 0]) - matrix.times(
            posteriors.gammas
        )
        mean, joined = (
            self.mean + torch.from_numpy(weights @ residuals.numpy()),
            -weights @ matrix.matrix,
        )
        joined = (self.weights + joined) if self.weights.shape[1] else joined
        return Kriging(posteriors, mean, joined.tocsr(), self.loadings, self.conditionals)

    def plus(self, other: "Kriging") -> "Kriging":
        """The sum with another predictor's."""
        loadings = tuple(a + b for a, b in zip(self.loadings, other.loadings, strict=True))
        parts = self.mean + other.mean, self.weights + other.weights, loadings
        return Kriging(self.posteriors, *parts, self.conditionals)

    def variance(self) -> Tensor:
        pairs = zip(self.loadings, self.conditionals, strict=True)
        total = sum(
            (z.square().sum(dim=1) * x.variance for z, x in pairs), torch.zeros_like(self.mean)
        )
        if not self.weights.nnz:
            return total
        cholesky = self.posteriors.precision.cholesky
        assert isinstance(cholesky, FrontalCholesky)
        return total + cholesky.cholesky.variances(self.weights)


def joint_draws(parts: dict[str, Kriging], n: int, generator: torch.Generator) -> dict[str, Tensor]:
    """(rows, n) draws of each predictor's random part, about its mean."""
    first = next(iter(parts.values()))
    found = {name: first.mean.new_zeros(len(first.mean), n) for name in parts}
    if any(own.weights.nnz for own in parts.values()):
        precision = first.posteriors.precision
        for some in chunks(n, precision.pattern.size // 32):
            gammas = precision.draw(len(some), generator).numpy()
            for name, own in parts.items():
                found[name][:, some] = torch.from_numpy(own.weights @ gammas)
    for k, given in enumerate(first.conditionals):
        rank = first.loadings[k].shape[1]
        innovations = given.draw(n * rank, generator).view(-1, rank, n)
        for name, own in parts.items():
            found[name] += (own.loadings[k][:, :, None] * innovations).sum(dim=1)
    return found


def conditional(
    posteriors: CorrelatedPosteriors, name: str, design: Design, known: bool
) -> Conditional:
    """Of one factor's effects, or of the noise. If not `known`, the training rows say nothing."""
    solution = posteriors.solution
    model, group = solution.model, solution.model.layout.group_of(name)
    groups = np.zeros(len(design), np.int64) if group is None else design.codes[group]
    places = design.coordinates.get(name)
    if places is not None and name != RESIDUAL and (unplaced := np.isnan(places).any(axis=1)).any():
        groups = np.where(unplaced, groups.max() + 1 + np.arange(len(groups)), groups)
        places = np.nan_to_num(places)
    params = model.prior_params(solution.params)[_place(model, name)]
    where = as_tensor(groups), None if places is None else as_tensor(places)
    return _levels(posteriors, name, design, known).conditional(params, *where, known)


def new_noise(
    posteriors: CorrelatedPosteriors, design: Design, known: bool
) -> tuple[sparse.csr_array, Tensor, Callable[[int, torch.Generator], Tensor]]:
    """A `Conditional`'s parts, for the standardised residuals, with weights on the training rows.

    A row at a visit that its group has already is another measurement, with a residual of its own.
    """
    fresh = conditional(posteriors, RESIDUAL, design, known=False)
    if not known:
        return fresh.weights, fresh.variance, fresh.draw
    given, noise = conditional(posteriors, RESIDUAL, design, known), posteriors.observations.noise
    assert noise is not None
    is_new = ~(given.variance < _SEEN * fresh.variance)
    weights = (sparse.diags_array(is_new.double().numpy()) @ given.weights)[:, noise.codes.numpy()]
    weights.eliminate_zeros()

    def draw(n: int, generator: torch.Generator) -> Tensor:
        return given.draw(n, generator).where(is_new[:, None], fresh.draw(n, generator))

    return weights, given.variance.where(is_new, fresh.variance), draw


def with_folded(kriging: Kriging, design: Design, known: bool) -> Kriging:
    """With the map that the likelihood took as a part of the noise, as one more factor."""
    posteriors = kriging.posteriors
    model, params = posteriors.solution.model, posteriors.solution.params
    assert model.folded is not None
    given, sd = (
        conditional(posteriors, model.folded, design, known),
        model.dispersion(params).sqrt(),
    )
    if known and (noise := posteriors.observations.noise) is not None:
        kriging = kriging.with_residuals(given.weights[:, noise.codes.numpy()] * float(sd))
    loadings = *kriging.loadings, sd.expand(len(design), 1)
    return replace(kriging, loadings=loadings, conditionals=(*kriging.conditionals, given))


def _levels(posteriors: CorrelatedPosteriors, name: str, design: Design, known: bool) -> Levels:
    """Those of the training rows; if these say nothing, any that cost little."""
    model = posteriors.solution.model
    if not known:
        first = design.take(slice(1))
        places = {key: np.nan_to_num(x) for key, x in first.coordinates.items()}
        factors, noise = model.structure({k: 0 * x for k, x in first.codes.items()}, places, 1)
    else:
        factors, noise = posteriors.observations.factors, posteriors.observations.noise
    found = [*(factor.levels for factor in factors), noise][_place(model, name)]
    assert found is not None
    return found


def _place(model: Model, name: str) -> int:
    """Among `Predictor.priors`, where the noise's is the last."""
    return list(model.integrated).index(name) if name in model.integrated else -1
