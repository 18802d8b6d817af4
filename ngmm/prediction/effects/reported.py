"""The effects that users see, on the scale of the linear predictor.

Gamma itself is never shown: its sign and rotation are arbitrary. A factor's linear effects come
first, formula after formula. Then each network term has one: g(z) . gamma, averaged over the
group's training rows.
"""

from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ngmm.fitting.estimate import Solution
from ngmm.likelihood.base import Observations, Predictor
from ngmm.terms.linear import RandomLinear


def effect_names(solution: Solution, group: str, part: str) -> dict[str, int]:
    """Those of one formula, with their places among all the factor's."""
    model = solution.model
    found = [
        (name, x) for x in model.part_slices for name in model.effects(solution.params, group, x)[0]
    ]
    found += [
        (s.network.label, s.part) for s in model.layout.random if s.network and s.group == group
    ]
    return {name: place for place, (name, own) in enumerate(found) if own == part}


def effect_directions(
    solution: Solution, observations: Observations, predictor: Predictor
) -> tuple[Tensor, ...]:
    """(groups, effects, rank) for each factor."""
    model, count, found = solution.model, observations.count, []
    for group, factor, loadings in zip(
        model.integrated, observations.factors, predictor.loadings, strict=True
    ):
        roots = (model.effects(solution.params, group, part)[1] for part in model.part_slices)
        parts = [root.expand(factor.size, -1, -1) for root in roots]
        terms = [model.terms[place] for place in model.factors[group]]
        ends = pairwise(accumulate((term.outputs for term in terms), initial=0))
        for term, (start, end) in zip(terms, ends, strict=True):
            if not isinstance(term, RandomLinear):
                total = loadings.new_zeros(factor.size, factor.rank)
                total[:, start:end].index_add_(
                    0, factor.codes, count[:, None] * loadings[:, start:end]
                )
                rows = factor.codes.bincount(count, factor.size).clamp(min=1e-300)
                parts.append((total / rows[:, None])[:, None])
        found.append(torch.cat(parts, dim=1))
    return tuple(found)
