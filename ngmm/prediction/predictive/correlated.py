"""Rows of a model with correlated priors: each is normal on its own, and draws are joint."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.families.derivatives import peak_eta
from ngmm.formula.design import Design
from ngmm.prediction.effects.correlated import CorrelatedPosteriors
from ngmm.prediction.numerics.batches import chunks
from ngmm.prediction.predictive.mixture import Mixture
from ngmm.prediction.predictive.residuals import Residuals
from ngmm.prediction.predictive.rows import PredictiveRows
from ngmm.prediction.random_part.joint import JointParts, covariances
from ngmm.prediction.random_part.kriging import (
    Kriging,
    conditional,
    joint_draws,
    new_noise,
    with_folded,
)
from ngmm.prediction.random_part.rows import RandomParts
from ngmm.priors.base import RESIDUAL
from ngmm.terms.model import Model


@dataclass(frozen=True)
class CorrelatedRows(PredictiveRows):
    """The posterior means are in the fixed parts, and the loadings give each row's variance."""

    krigings: dict[str, Kriging] = field(kw_only=True)  # by predictor
    # (rows, n) joint draws of correlated noise, in place of the family's own
    noise: Callable[[int, torch.Generator], Tensor] | None = field(kw_only=True)
    covariance: Tensor | None = field(kw_only=True)  # (rows, predictors, predictors) given the data

    @classmethod
    def of(
        cls,
        rows: PredictiveRows,
        posteriors: CorrelatedPosteriors,
        design: Design,
        effects: str,
        means_only: bool,
    ) -> "CorrelatedRows":
        """From the rows as they would be under standard priors, with every group new."""
        model, response, noise = posteriors.solution.model, rows.response, None
        names, known = model.integrated if rows.loadings else (), effects == "posterior"
        given = tuple(conditional(posteriors, name, design, known) for name in names)
        krigings = {
            part: Kriging.of(posteriors, rows.loadings_on(part), given, len(design))
            for part in JointParts.ordered(rows.random_predictors)
        }
        if model.folded and effects != "zero":
            krigings[MAIN] = with_folded(krigings[MAIN], design, known)
        if RESIDUAL in model.priors:
            weights, share, draw = new_noise(posteriors, design, known)
            sd = _noise_sd(rows)
            krigings[MAIN] = krigings[MAIN].with_residuals(sparse.diags_array(sd.numpy()) @ weights)
            response = replace(response, weight=response.weight / share)

            def noise(n: int, generator: torch.Generator) -> Tensor:
                return sd[:, None] * draw(n, generator)

        means = {part: own.mean for part, own in krigings.items()}
        others = {name: x + means.get(name, 0) for name, x in response.others.items()}
        covariance, parts, codes = None, rows.parts, torch.arange(len(design))
        pairs = zip(
            rows.loadings if parts else krigings[MAIN].loadings,
            krigings[MAIN].conditionals,
            strict=True,
        )
        loadings = tuple(z * own.variance.sqrt()[:, None] for z, own in pairs)
        if known and not means_only:
            each = list(krigings.values())
            covariance = covariances(
                lambda *which: reduce(Kriging.plus, (each[k] for k in which)).variance(), len(each)
            )
            loadings = (covariance.diagonal(dim1=1, dim2=2).sqrt(),)
            parts = (tuple(krigings),) if parts else ()
        own = replace(response, others=others), rows.fixed + means[MAIN], loadings
        rest = (codes,) * len(loadings), None, parts
        return cls(*own, *rest, krigings=krigings, noise=noise, covariance=covariance)

    @cached_property
    def mixture(self) -> Mixture:
        if not self.parts or self.covariance is None:
            return super().mixture
        mean, root = torch.zeros_like(self.loadings[0]), torch.linalg.cholesky_ex(self.covariance).L
        joint = JointParts(self.parts[0], (), self.codes, None, mean, root)
        margin = RandomParts(mean[:, 0], self.covariance[:, 0, 0])
        return Mixture(self.response, self.fixed, margin, joint)

    def _take(self, rows: Tensor) -> PredictiveRows:
        covariance = None if self.covariance is None else self.covariance[rows]
        return replace(super()._take(rows), covariance=covariance)  # type: ignore[call-arg]

    def draw_predictors(
        self, n: int, generator: torch.Generator
    ) -> tuple[Tensor, dict[str, Tensor]]:
        shifts = joint_draws(self.krigings, n, generator)
        return shifts.pop(MAIN).add_(self.fixed[:, None]), shifts

    def sample(self, n: int, generators: tuple[np.random.Generator, torch.Generator]) -> np.ndarray:
        if self.noise is None:
            return super().sample(n, generators)
        result = np.empty((n, len(self.fixed)))
        for some in chunks(n, len(self.fixed) // 32):
            eta = self.draw_predictors(len(some), generators[1])[0]
            eta += self.noise(len(some), generators[1])
            result[some.numpy()] = self.response.link.mean(eta).T.numpy()
        return result


def normalised(
    residuals: Residuals, rows: PredictiveRows, model: Model, design: Design, params: Tensor
) -> Residuals:
    """Under correlated noise: with each row's predictor moved to what its group's earlier rows say.

    Its residual is then the row's innovation, and these are independent if the model is true.
    """
    levels = model.structure(design.codes, design.coordinates, len(design))[1]
    assert levels is not None
    response, sd = rows.response, _noise_sd(rows)[:, None]
    observed = peak_eta(response.family, residuals.observed, response.weight)[:, None]
    standardised = observed.new_zeros(levels.size, 1)
    standardised[levels.codes] = (observed - residuals.eta) / sd
    precision = levels.precision(params[model.prior_slices[RESIDUAL]])
    eta = observed - sd * precision.whiten(standardised)[levels.codes]
    return replace(residuals, response=response, eta=eta)


def _noise_sd(rows: PredictiveRows) -> Tensor:
    """On the scale of the predictor, before the noise's prior scales it."""
    at = rows.response.at(torch.arange(len(rows.fixed)), rows.fixed[:, None])
    return (at.dispersion / rows.response.weight[:, None]).sqrt()[:, 0]
