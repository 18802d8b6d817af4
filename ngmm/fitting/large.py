"""Which fits get a large network, and what their summary then says."""

from dataclasses import replace

import torch

from ngmm.families.arguments import MAIN
from ngmm.fitting.estimate import Estimate
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source
from ngmm.fitting.training import Training

FEWEST_ROWS = 4500  # with fewer, the small networks are level with boosted trees
_NOTE = (
    "On held-out rows a large network improved {}, so it enters predict(), predictive(), "
    "fittedvalues and resid. All else describes the smooth fit without it: the numbers above, "
    "tests, bands, effects and checks. Predictive intervals keep that fit's noise, so they err on "
    "the wide side."
)


def enlarged(source: Source, estimate: Estimate, progress: Progress) -> Estimate:
    """The estimate with a large network for its widest default `nn()`, where that helps."""
    solution, settings = estimate.solution, estimate.settings
    widths = {
        place: len(spec.numeric) + len(spec.categorical)
        for place, spec in enumerate(source.layout.networks)
        if spec.part == MAIN and not (spec.options or spec.by or spec.image)
    }
    is_default = settings.training == Training() and not settings.networks
    is_large = source.is_local and len(source.sample) >= FEWEST_ROWS
    # A lone input is a curve, which the small networks resolve as finely as the data allow.
    if not (is_default and is_large and max(widths.values(), default=0) > 1):
        return estimate
    # An addition could push a mean out of its range; and learned effects are meant for new groups.
    if solution.model.family._restricted or source.layout.learned:
        return estimate
    from ngmm.fitting.adam.enlarge import enlarge

    place = max(widths, key=widths.__getitem__)
    with torch.inference_mode(False), torch.no_grad():
        found = enlarge(source.sample, solution, settings, progress, place)
    if found is None:
        return estimate
    notes = *solution.notes, _NOTE.format(source.layout.networks[place].label)
    return replace(estimate, solution=replace(solution, notes=notes), enlargement=found)
