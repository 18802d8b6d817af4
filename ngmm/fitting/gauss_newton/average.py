"""Members joined into one model, with one covariance."""

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.ascent import Ascent
from ngmm.fitting.gauss_newton.member import (
    Member,
    network_places,
    with_terms,
)
from ngmm.fitting.gauss_newton.pieces import in_pieces
from ngmm.fitting.gauss_newton.prior import Prior
from ngmm.fitting.source import Source
from ngmm.likelihood.methods import Method
from ngmm.terms.model import Model
from ngmm.terms.smooth.ensemble import Ensemble, Held
from ngmm.terms.smooth.network import Network

_MOST_STEPS = 50
_NEGLIGIBLE = 0.05  # an allowance under this is dropped, so that a variance can reach zero


def join(source: Source, members: list[Member], shares: Tensor) -> tuple[Model, Tensor]:
    """The average of the members, which come best first. Variances are those of the best."""
    best = members[0]
    terms = list(best.model.terms)
    own = [best.own(place) for place in range(len(terms))]
    own[0] = shares @ torch.stack([member.own(0) for member in members])
    for place in network_places(best.model):
        networks = tuple(t for m in members if isinstance(t := m.model.terms[place], Network))
        terms[place] = Ensemble(networks, _rotations(source, members, place))
        own[place] = torch.cat([shares, *(member.own(place) for member in members)])
    dispersion = best.params[best.model.slices[-1].stop :]
    return with_terms(best.model, terms), torch.cat([*own, dispersion])


def _rotations(source: Source, members: list[Member], place: int) -> Tensor:
    """What turns each member's loadings nearest to the first's (orthogonal Procrustes)."""
    k = place - 1 - len(source.layout.networks)
    if k < 0:
        return torch.ones(len(members), 1, 1, dtype=torch.float64)
    terms, inputs = [member.model.terms[place] for member in members], source.sample.random[k]
    values = [t.value(m.own(place), t.prepare(inputs)) for t, m in zip(terms, members, strict=True)]
    left, _, right = torch.linalg.svd(torch.stack(values).mT @ values[0])
    return left @ right


def settle(
    source: Source,
    method: Method,
    model: Model,
    params: Tensor,
    members: list[Member],
    shares: Tensor,
) -> tuple[Tensor, bool]:
    """Refit the coefficients and variances on the exact likelihood, with the networks held."""
    terms, free = list(model.terms), torch.ones(model.size, dtype=torch.bool)
    for place in network_places(model):
        terms[place] = Held(terms[place], params[model.slices[place]])
        free[model.slices[place]] = False
    if not free.any():
        return params, True
    held = with_terms(model, terms)
    allowances = shares @ torch.stack([member.allowances for member in members])
    allowances = allowances * (allowances > _NEGLIGIBLE)
    member = Member(held, params[free], Prior.start(held, None), allowances, spent=1.0)
    ascent = Ascent(in_pieces(source, method, held), member, draft=False)
    converged = any(ascent.step() < 1e-6 for _ in range(_MOST_STEPS))
    return params.masked_scatter(free, ascent.member.params), converged
