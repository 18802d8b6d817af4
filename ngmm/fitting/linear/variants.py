"""The choice among a prior's variants, such as a Matérn's smoothnesses, by the likelihood."""

import math
from dataclasses import replace

from torch import Tensor

from ngmm.fitting.estimate import Settings
from ngmm.fitting.linear.newton import objective_of, search_of
from ngmm.fitting.source import LocalSource, Source
from ngmm.fitting.subsample import subsample
from ngmm.priors.base import Prior
from ngmm.terms.model import Model

_PILOT_ROWS = 8000  # of a larger table, which tell variants apart well enough, and give a start
_WORTH_RETRAINING = 2.0  # in the log-likelihood: less is within what luck gives
_TIE = 0.01  # in the log-likelihood; the cheaper variant is then kept


def best_variants(
    source: Source, model: Model, params: Tensor, settings: Settings, rough: bool = False
) -> tuple[Model, Tensor, float]:
    """Each prior's best variant in turn, parameters near its maximum, and the gain on the first."""
    is_large = (len(source.sample) if source.is_local else source.nobs) > 2 * _PILOT_ROWS
    if is_large:
        source = LocalSource(source.layout, subsample(source.sample, _PILOT_ROWS, seed=0))
    gain = 0.0
    for name, prior in model.priors.items():
        if len(variants := prior.variants()) == 1 and not (is_large and prior.size):
            continue
        found = []
        for place, (variant, start) in enumerate(variants):
            trial, point = replace(model, priors=model.priors | {name: variant}), params.clone()
            if place:
                point[model.prior_slices[name]] = start
            search = search_of(objective_of(source, trial, settings), trial)
            best = search(point, coarse=True, rough=rough)
            value = best.value - _TIE * place if math.isfinite(best.value) else -math.inf
            found.append((value, trial, best.params))
        value, model, params = max(found, key=lambda x: x[0])
        gain += value - found[0][0]
    return model, params, gain


def better_variants(
    source: Source, model: Model, params: Tensor, settings: Settings
) -> tuple[dict[str, Prior], Tensor] | None:
    """The priors and their parameters that trained networks clearly prefer to their own, if any.

    The model's networks are held. They were trained under the first variants, since their inputs
    may explain what another variant would.
    """
    if all(len(prior.variants()) == 1 for prior in model.priors.values()):
        return None
    chosen, found, gain = best_variants(
        source, model, params, settings, not model.density._quadratic
    )
    return (chosen.priors, found[chosen.prior_span]) if gain > _WORTH_RETRAINING else None
