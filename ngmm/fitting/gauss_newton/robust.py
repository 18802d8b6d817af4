"""The covariance of a neural fit by the jackknife, and whether the data call for it.

With C the posterior covariance, P the penalty and s_u the score of cluster u, inflated by its
leverage, it is

    C (sum of s_u s_u' + noise P) C.

C has the likelihood's own curvature, over all parameters. That of training is kept positive row by
row, so it is too large in a zero part or under heavy tails, and would make the errors too small.
"""

import torch
from scipy import special
from torch import Tensor

from ngmm.fitting.cov_types.sandwich import (
    sandwich,
    single_cluster_directions,
    unmeasured_covariance,
)
from ngmm.fitting.gauss_newton.jackknife import Jackknife
from ngmm.fitting.source import Source

_DOUBT = 0.01  # the p-value under which the jackknife is believed over the family


def robust(
    source: Source, jackknife: Jackknife, modelled: Tensor, always: bool
) -> tuple[Tensor, float] | None:
    """The covariance by the jackknife and the noise, if that is clearly more than the family's.

    `modelled` is C. The variances and the networks that scale random effects keep their part of it.
    """
    model, working, count = jackknife.candidate.model, jackknife.working, jackknife.count
    inflated, plain = jackknife.scores()
    penalty = jackknife.candidate.prior.precision.diag()
    unmeasured = unmeasured_covariance(modelled, single_cluster_directions(source, model))

    def covariance(meat: Tensor) -> Tensor:
        return sandwich(model, source.sample, modelled, meat) + unmeasured

    # One factor of the leverage leaves no bias. Two, as in the jackknife, err on the safe side.
    products = inflated.T @ plain * jackknife.growth
    expected = modelled - modelled @ penalty @ modelled
    noise, pvalue = _excess_noise(jackknife, covariance((products + products.T) / 2), expected)
    if not (always or pvalue < _DOUBT):
        return None
    noise, meat = max(noise, 1.0), inflated.T @ inflated * (jackknife.growth * (count - 1) / count)
    is_robust = torch.zeros_like(model.is_variance)
    is_robust[working.index[working.is_fixed]] = is_robust[model.shape_slice] = True
    found = covariance(meat + noise * penalty).where(is_robust, modelled)
    return found * (is_robust[:, None] == is_robust), noise


def _excess_noise(jackknife: Jackknife, measured: Tensor, expected: Tensor) -> tuple[float, float]:
    """The measured sampling variance over the family's, and the least p-value of an excess.

    It is tested in f as a whole and in each linear coefficient, by the scaled chi-squared law
    that a variance estimated from the clusters has.
    """
    model, working, df = jackknife.candidate.model, jackknife.working, jackknife.count - 1
    lines = model.linear.whitening[model.linear.kept]
    own, fixed = model.slices[0], working.index[working.is_fixed]
    found, wanted = (((lines @ x[own, own]) * lines).sum(dim=1) for x in (measured, expected))
    by_line = len(lines) * special.chdtrc(df, df * (found / wanted).numpy())
    information = working.information[working.is_fixed][:, working.is_fixed]
    spent = information @ expected[fixed][:, fixed]
    noise = float((information * measured[fixed][:, fixed]).sum() / spent.trace())
    # Directions that are weighted unevenly count as fewer. Half, since their noises correlate.
    directions = max(float(spent.trace() ** 2 / (spent * spent.T).sum()) / 2, 1)
    return noise, min([special.chdtrc(df * directions, df * directions * noise), *by_line])
