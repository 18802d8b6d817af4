"""The choice among a prior's variants, such as a Matérn's smoothnesses, by the likelihood."""

import math
from dataclasses import replace

from torch import Tensor

from ngmm.fitting.estimate import Settings
from ngmm.fitting.linear.newton import objective_of, search_of
from ngmm.fitting.source import LocalSource, Source
from ngmm.fitting.subsample import subsample
from ngmm.terms.model import Model

_PILOT_ROWS = 8000  # of a larger table, which tell variants apart well enough, and give a start
_TIE = 0.01  # in the log-likelihood; the cheaper variant is then kept


def best_variants(
    source: Source, model: Model, params: Tensor, settings: Settings
) -> tuple[Model, Tensor]:
    """The model with each prior's best variant in turn, and parameters near its maximum."""
    is_large = len(source.sample) > 2 * _PILOT_ROWS or not source.is_local
    if is_large:
        source = LocalSource(source.layout, subsample(source.sample, _PILOT_ROWS, seed=0))
    for name, prior in model.priors.items():
        if len(variants := prior.variants()) == 1 and not (is_large and prior.size):
            continue
        best, here = (-math.inf, model, params), params
        for variant, start in variants:
            trial, point = replace(model, priors=model.priors | {name: variant}), here.clone()
            point[model.prior_slices[name]] = start
            search = search_of(objective_of(source, trial, settings), trial)
            found = search(point, coarse=True)
            if found.value > best[0] + _TIE:
                best = found.value, trial, found.params
        _, model, params = best
    return model, params
