"""The pattern of H where a prior links levels, or the noise links rows."""

import hashlib
from collections.abc import Sequence

from torch import Tensor

from ngmm.errors import DataError
from ngmm.likelihood.base import Factor
from ngmm.likelihood.precision.chain import effects_by_group
from ngmm.likelihood.precision.strategy import memory
from ngmm.priors.base import Levels
from ngmm.sparse.fronts import Fronts

_COPIES = 4  # of the fronts that are held at once: two factors, an inverse, and one being made


class FrontalPlan:
    """Where the cliques lie in the fronts. `columns` holds each row's gammas."""

    def __init__(self, factors: Sequence[Factor], columns: Tensor, noise: Levels | None) -> None:
        effects = effects_by_group(factors)
        # Each effect of a level has a copy of the prior's cliques: (effects * cliques, width).
        priors = [
            [own[x].movedim(2, 0).flatten(0, 1) for x in factor.levels.cliques]
            for own, factor in zip(effects, factors, strict=True)
        ]
        self.noise_rows = [] if noise is None else [noise.codes.argsort()[x] for x in noise.cliques]
        noises = [columns[rows].flatten(1) for rows in self.noise_rows]
        cliques = [columns, *effects, *noises, *(x for own in priors for x in own)]
        self.fronts = fronts = Fronts(sum(x.numel() for x in effects), cliques)
        if (needed := 8 * _COPIES * fronts.length) > max(2**28, available := memory()):
            raise DataError(
                f"The {fronts.size:,} random effects are linked so closely that their factor "
                f"would take about {needed / 2**30:,.1f} GiB, and this process can have "
                f"{available / 2**30:,.1f}. Drop a crossed factor, or fit a part of the data."
            )
        self.of_rows, self.of_groups = fronts.places(columns), list(map(fronts.places, effects))
        self.of_priors = [list(map(fronts.places, own)) for own in priors]
        self.of_noise = list(map(fronts.places, noises))


def frontal_plan(factors: Sequence[Factor], columns: Tensor, noise: Levels | None) -> FrontalPlan:
    """A fit asks for one plan many times, so it is kept for as long as the levels are."""
    linked = [x for x in (*(f.prior for f in factors), noise) if x is not None]
    if not linked:
        return FrontalPlan(factors, columns, noise)
    shapes = tuple((f.size, f.rank) for f in factors)
    key = shapes, tuple(map(id, linked)), hashlib.sha256(columns.numpy().tobytes()).digest()
    kept = linked[0].plans
    if (found := kept.get(key)) is None:
        # The other levels are held too, so that their ids stay theirs.
        found = kept[key] = FrontalPlan(factors, columns, noise), linked[1:]
    return found[0]
