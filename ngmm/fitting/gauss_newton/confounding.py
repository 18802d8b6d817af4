"""Freeing linear coefficients of the bias that a network's penalty gives them.

Where a linear column t is itself a curved function of a network's inputs, whatever the penalty
shrinks out of the network is credited to t. The remedy is that of Hahn, Murray and Carvalho (2020):
let the fitted E[t | inputs] into the model almost unpenalised. Here that is one Newton step, and
only the coefficients and their covariance are kept from it.
"""

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.fitting.gauss_newton.candidate import with_terms
from ngmm.fitting.gauss_newton.expectation import MOST_ROWS, independent_values, probe_prior, ridge
from ngmm.fitting.gauss_newton.objectives import for_inference
from ngmm.fitting.gauss_newton.posterior import positive
from ngmm.fitting.gauss_newton.prior import Prior
from ngmm.fitting.gauss_newton.sampling import Sample
from ngmm.likelihood.precision.arrays import sum_by
from ngmm.terms.model import Model
from ngmm.terms.smooth.ensemble import Ensemble
from ngmm.terms.smooth.network import Network
from ngmm.terms.smooth.parts import without

_NOTICEABLE = 10.0  # a curved part's sum of squares, over the column's residual variance


def deconfound(
    sample: Sample,
    model: Model,
    params: Tensor,
    covariance: Tensor,
    penalty_slope: Tensor,
    probes: list[Network],
) -> tuple[Tensor, Tensor]:
    """The new parameters, and what to add to their covariance.

    `penalty_slope` is the gradient of the networks' penalty at `params`.
    `probes` has a network for each fixed one, that is linear in its weights.
    """
    if not (columns := model.outside_columns()):
        return params, torch.zeros_like(covariance)
    found = [_curved_parts(sample, model, k, probe, columns) for k, probe in enumerate(probes)]
    if not any(weights.numel() for _, weights in found):
        return params, torch.zeros_like(covariance)
    wider, is_old, is_probe, point = _widen(model, params, [probe for probe, _ in found])
    evaluation = for_inference(sample.whole, sample.method, wider).evaluate(point, coarse=True)
    assert evaluation.information is not None
    directions = torch.block_diag(*(weights for _, weights in found))
    along = evaluation.information[:, is_probe] @ directions
    pull = covariance @ along[is_old]
    # Each direction is of unit size, and has a standard normal prior.
    precision = directions.T @ along[is_probe] - along[is_old].T @ pull
    precision = positive(precision) + torch.eye(len(precision), dtype=torch.float64)

    picks = params.new_zeros(len(columns), model.size)
    picks[:, model.slices[0]] = model.linear.whitening[columns]
    picks /= picks.norm(dim=1, keepdim=True)
    # The other parameters follow the coefficients, as their posterior says that they should.
    regression = torch.linalg.solve(picks @ covariance @ picks.T, picks @ covariance).T @ picks
    follow, slope = regression @ pull, evaluation.gradient[is_probe] @ directions
    # An average of candidates is not at its own peak. The networks nearly span the probes, which
    # would take up what is left to climb, many times over, unless the networks climbed too.
    uphill = (evaluation.gradient[is_old] - penalty_slope) * ~model.is_variance
    step = torch.linalg.solve(precision, slope - uphill @ pull)
    moved = params + regression @ (covariance @ uphill) - follow @ step
    return moved, follow @ torch.linalg.solve(precision, follow.T)


def _curved_parts(
    sample: Sample, model: Model, k: int, probe: Network, columns: list[int]
) -> tuple[Network, Tensor]:
    """The probe, trimmed, and its weights (size, some) for the columns that curve with it."""
    found = [torch.zeros(probe.size, 0, dtype=torch.float64)]
    prior = probe_prior(model.layout, probe)
    if prior.learnt.any() and model.part_of(1 + k) == MAIN and not model.layout.networks[k].by:
        some = slice(None, None, 1 + len(sample.design) // MOST_ROWS)
        rows, clusters = sample.design.take(some), sample.clusters[some]
        features = probe.prepare(rows.networks[k])[0]
        features = features - features.mean(dim=0)
        gram = features.T @ features / len(rows)
        for t in rows.fixed[:, columns].T:
            scaled = torch.from_numpy((t - t.mean()) / (t.std() or 1.0))
            count = len(rows) / _design_effect(features * scaled[:, None], clusters)
            count = min(count, independent_values(rows, t))
            found.append(_regress(gram, scaled @ features / len(rows), count, prior))
    weights = torch.cat(found, dim=1)
    probe, kept = without(probe, ~weights.any(dim=1))
    return probe, weights[kept]


def _design_effect(scores: Tensor, clusters: Tensor) -> float:
    """How many rows are worth one independent row, going by the variance of their sums."""
    centred = scores - scores.mean(dim=0)
    sums = sum_by(clusters, int(clusters.max()) + 1, centred)
    return max(float((sums.square().sum(dim=0) / centred.square().sum(dim=0)).nanmean()), 1.0)


def _regress(gram: Tensor, cross: Tensor, count: float, prior: Prior) -> Tensor:
    """The penalised part of a standardised column's fit: (size, 1), or (size, 0) if slight."""
    weights, idle, variance = ridge(gram, cross, count, prior)
    weights = weights * (prior.learnt & ~idle)
    size = float(weights @ gram @ weights)
    if size * count / variance < _NOTICEABLE:
        return weights.new_zeros(len(weights), 0)
    return weights[:, None] / size**0.5


def _widen(
    model: Model, params: Tensor, probes: list[Network]
) -> tuple[Model, Tensor, Tensor, Tensor]:
    """The model with a probe in each ensemble, masks of old and new weights, and its params."""
    terms, kinds = list(model.terms), [torch.zeros(model.linear.size, dtype=torch.int64)]
    old, share, weight = range(3)
    for place, probe in enumerate(probes, start=1):
        term = terms[place]
        assert isinstance(term, Ensemble)
        count = len(term.members)
        terms[place] = Ensemble((*term.members, probe), params.new_ones(count + 1, 1, 1))
        sizes = torch.tensor([count, 1, term.size - count, probe.size])
        kinds.append(torch.tensor([old, share, old, weight]).repeat_interleave(sizes))
    wider, kind = with_terms(model, terms), torch.cat(kinds)
    kind = torch.cat([kind, kind.new_zeros(wider.size - len(kind))])
    point = (kind == share).double().masked_scatter(kind == old, params)
    return wider, kind == old, kind == weight, point
