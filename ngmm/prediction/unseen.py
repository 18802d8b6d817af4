"""The warning that a mean rests on effects larger than any in the data.

Under a log link, the mean of a normal random part u with variance v is made up of values around v,
not around 0. With a large v those lie far beyond every group that was seen, where only the assumed
shape of the tail speaks.
"""

import math

import torch
from torch import Tensor

from ngmm.errors import DataWarning, warn
from ngmm.families.arguments import MAIN
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.predictive.mixed import MixedRows
from ngmm.prediction.predictive.rows import PredictiveRows
from ngmm.terms.model import Model

_LEAST_VARIANCE = 1.0  # under this the tail adds little to a mean, however few groups there are
_EXTREMES = 100  # groups that are searched for the largest effect


def warn_of_unseen_effects(rows: PredictiveRows, posteriors: Posteriors, model: Model) -> None:
    """Warn if, in some row, over half of the mean comes from beyond the largest effect."""
    response = rows.response
    if response.link.name != "log" or response.is_binomial or not rows.loadings:
        return
    variance, reach = torch.zeros_like(rows.fixed), torch.zeros_like(rows.fixed)
    sizes = [len(model.layout.groups.get(name, ())) for name in model.integrated]
    loadings = list(rows.loadings_on(MAIN))
    if rows.posteriors is not None:
        pairs = zip(loadings, rows.codes, sizes, strict=True)
        loadings = [z * (codes >= size)[:, None] for z, codes, size in pairs]
    for z in loadings:
        variance += z.square().sum(dim=1)
    if not (is_wide := variance > _LEAST_VARIANCE).any():
        return
    if model.is_correlated:  # the largest of so many normal draws
        reach = variance.sqrt() * math.sqrt(2 * math.log(max([*sizes, _EXTREMES])))
    for z, moments in () if model.is_correlated else zip(loadings, posteriors.moments, strict=True):
        far = moments.mean.norm(dim=1).argsort(descending=True)[:_EXTREMES]
        far = torch.cat([far, moments.mean.argmax(dim=0), moments.mean.argmin(dim=0)])
        spread = moments.covariance[far].diagonal(dim1=1, dim2=2).mT
        reach += _largest(z, moments.mean[far].T, spread)
    share = torch.special.ndtr((variance - reach) / variance.sqrt())
    if isinstance(rows, MixedRows):
        each = [(x.fixed - rows.fixed, x.loadings_on(MAIN)[0].norm(dim=1)) for x in rows.within]
        masses = (rows.log_weights + torch.stack([m + sd**2 / 2 for m, sd in each])).softmax(dim=0)
        scores = torch.stack([(m + sd**2 - reach) / sd for m, sd in each])
        share = (masses * torch.special.ndtr(scores)).sum(dim=0)
    if count := int((is_wide & (share > 0.5)).sum()):
        remedy = "" if model.learned else ", or refit with random={...: 'learned'}"
        warn(
            f"For {count:,} of {len(variance):,} rows, the mean is mostly made of effects larger "
            "than any that the data showed, so it rests on the shape of their tail and may be far "
            f"too high. Use the median, predictive(...).ppf(0.5), or effects='zero'{remedy}.",
            DataWarning,
        )


def _largest(loadings: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """Return each row's largest random part over some groups, one posterior sd above its mean."""
    parts = loadings.split(2**14)
    return torch.cat([(z @ means + (z.square() @ variances).sqrt()).amax(dim=1) for z in parts])
