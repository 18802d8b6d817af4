"""One process's posterior on its own, at any times or places."""

from dataclasses import replace

import numpy as np
import torch
from scipy import sparse

from ngmm.formula import Design
from ngmm.priors.base import Conditional
from ngmm.results.record.fit import Fit


def process_posterior(
    fit: Fit, name: str, groups: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation at some (points, axes) places, in groups by code.

    A process with a learnt scale is given at that scale's root mean square.
    """
    from ngmm.prediction.effects.correlated import CorrelatedPosteriors
    from ngmm.prediction.random_part.kriging import Kriging, conditional, with_folded

    model, posteriors, size = fit.model, fit.rows.posteriors, len(places)
    assert isinstance(posteriors, CorrelatedPosteriors)
    zeros, codes = np.zeros(size), {model.layout.group_of(name) or "": groups}
    design = Design(np.arange(size), zeros, zeros, zeros, zeros, zeros[:, None], (), (), codes)
    design = replace(design, coordinates={name: places})
    loadings, conditionals = [], []
    factors = zip(model.integrated, posteriors.observations.factors, strict=True)
    for (other, factor), z in zip(factors, posteriors.sites.loadings, strict=True):
        if other == name:
            loadings.append(z.square().mean().sqrt().copysign(z.mean()).expand(size, 1))
            conditionals.append(conditional(posteriors, name, design, known=True))
        else:
            loadings.append(z.new_zeros(size, z.shape[1]))
            weights = sparse.csr_array((size, factor.size))
            conditionals.append(Conditional(weights, z.new_zeros(size), _no_draws))
    found = Kriging.of(posteriors, tuple(loadings), tuple(conditionals), size)
    found = with_folded(found, design, known=True) if name == model.folded else found
    return found.mean.numpy(), found.variance().clamp(min=0).sqrt().numpy()


def _no_draws(n: int, generator: torch.Generator) -> torch.Tensor:
    raise AssertionError("A factor that is left out is never drawn.")
