"""Candidates joined into one model, with one covariance."""

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.candidate import (
    CandidateModel,
    hold_networks,
    network_places,
    with_terms,
)
from ngmm.fitting.gauss_newton.marquardt import Marquardt
from ngmm.fitting.gauss_newton.objectives import in_chunks
from ngmm.fitting.gauss_newton.prior import Prior
from ngmm.fitting.source import Source
from ngmm.likelihood.methods import Method
from ngmm.terms.model import Model
from ngmm.terms.smooth.ensemble import Ensemble
from ngmm.terms.smooth.network import Network

_MOST_STEPS = 50  # the variances start near their top, and take about five
_LEAST_GAINS = (1e-6, 5e-3)  # of a step; more where the priors leave the information rough
_FAINT = 1e-5  # of the largest variance: an effect with less is not needed
_NEGLIGIBLE = 0.05  # a correction under this is dropped, so that a variance can reach zero


def join(
    source: Source, candidates: list[CandidateModel], model_weights: Tensor
) -> tuple[Model, Tensor]:
    """The average of the candidates, which come best first. Random terms start as the best's."""
    best = candidates[0]
    terms = list(best.model.terms)
    own = [best.own(place) for place in range(len(terms))]
    own[0] = model_weights @ torch.stack([candidate.own(0) for candidate in candidates])
    for place in network_places(best.model):
        networks = tuple(t for m in candidates if isinstance(t := m.model.terms[place], Network))
        terms[place] = Ensemble(networks, _rotations(source, candidates, model_weights, place))
        own[place] = torch.cat([model_weights, *(candidate.own(place) for candidate in candidates)])
    tail = model_weights @ torch.stack([c.params[c.model.slices[-1].stop :] for c in candidates])
    return with_terms(best.model, terms), torch.cat([*own, tail])


def _rotations(
    source: Source, candidates: list[CandidateModel], model_weights: Tensor, place: int
) -> Tensor:
    """What takes each candidate's loadings to the principal axes of their average covariance.

    Loadings have no sign or order, so it is the covariances that are averaged. No more axes are
    kept than any candidate has; and none that is empty, unless the rank was given.
    """
    k = place - 1 - len(source.layout.networks)
    if k < 0:
        return torch.ones(len(candidates), 1, 1, dtype=torch.float64)
    inputs, values = source.sample.random[k], []
    for candidate in candidates:
        term = candidate.model.terms[place]
        values.append(term.value(candidate.own(place), term.prepare(inputs)))
    rank, roots = max(x.shape[1] for x in values), model_weights.sqrt()
    padded = [torch.nn.functional.pad(x, (0, rank - x.shape[1])) for x in values]
    joined = torch.cat([root * x for root, x in zip(roots, padded, strict=True)], dim=1)
    variances, axes = (x.flip(-1)[..., :rank] for x in torch.linalg.eigh(joined.T @ joined))
    if not ((spec := source.layout.random[k].network) and "rank" in spec.options):
        axes = axes[:, : max(int((variances > _FAINT * variances[0]).sum()), 1)]
    axes = axes * torch.ones(1).copysign((joined @ axes).sum(dim=0))
    return axes.reshape(len(candidates), rank, -1) / roots[:, None, None]


def settle(
    source: Source,
    method: Method,
    model: Model,
    params: Tensor,
    candidates: list[CandidateModel],
    model_weights: Tensor,
) -> tuple[Tensor, bool]:
    """Refit the coefficients and variances on the exact likelihood, with the networks held."""
    held, free = hold_networks(model, params)
    if not free.any():
        return params, True
    corrections = model_weights @ torch.stack([candidate.corrections for candidate in candidates])
    corrections = corrections * (corrections > _NEGLIGIBLE)
    candidate = CandidateModel(held, params[free], Prior.start(held, None), corrections, spent=1.0)
    solver = Marquardt(in_chunks(source, method, held), candidate, coarse=False)
    least = _LEAST_GAINS[model.is_correlated]
    converged = any(solver.step() < least for _ in range(_MOST_STEPS))
    return params.masked_scatter(free, solver.candidate.params), converged
