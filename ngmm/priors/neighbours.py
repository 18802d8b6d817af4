"""Areas whose effects are like their neighbours', as in Leroux, Lei and Breslow (2000):

    Q = rho (D - A) + (1 - rho) I,

where A marks the neighbours and D counts them. At rho = 0 the areas are independent.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ngmm.devices import methods_on_cpu
from ngmm.priors.base import Levels, Prior, PriorPrecision
from ngmm.priors.identifiers import first_columns, shared_codes
from ngmm.priors.related import Linked, Related, SparsePrecision

_FAINT = 1e-3  # rho this near 0 or 1 is taken to be at its boundary


@methods_on_cpu
class Neighbours(Related):
    """Random effects of areas that resemble their neighbours: Leroux's conditional autoregression.

    The fit estimates rho, from 0 for independent areas to 1 for Besag's intrinsic model. Pass it to
    `ngmm.glmm` under its grouping factor's name, as in `random={"county": neighbours}`.

    Args:
        pairs: A table whose first two columns are neighbouring areas, listed one way or both. An
            area that is in the data and in no pair has no neighbours.

    Attributes:
        labels: The areas.

    Example:
        >>> import pandas as pd, ngmm
        >>> ngmm.Neighbours(pd.DataFrame({"a": ["Kent", "Kent"], "b": ["Surrey", "Sussex"]}))
        <Neighbours of 3 levels>
    """

    def __init__(self, pairs: Any) -> None:
        what = "Neighbours() takes a table with two columns of neighbouring areas"
        codes, labels = shared_codes(first_columns(pairs, 2, what))
        codes = np.sort(codes, axis=1)
        codes = np.unique(codes[(codes[:, 0] >= 0) & (codes[:, 0] < codes[:, 1])], axis=0)
        super().__init__(labels, Leroux(torch.from_numpy(codes.astype(np.int64))))


@dataclass(frozen=True)
class Leroux(Prior):
    """Its parameter is the logit of rho."""

    pairs: Tensor  # (pairs, 2)

    links_groups = takes_any_level = True

    def start(self) -> Tensor:
        return torch.zeros(1, dtype=torch.float64)

    def report(self, params: Tensor) -> dict[str, Tensor]:
        return {"rho": params[0].sigmoid()}

    def describe(self, params: Tensor) -> list[str]:
        return [
            f"The effects follow Leroux's autoregression on {len(self.pairs):,} pairs of "
            f"neighbours, with rho = {float(params[0].sigmoid()):.3f}."
        ]

    def variance_between(self, params: Tensor, size: int) -> float:
        """The expected variance of the areas about their mean, which an intercept absorbs."""
        of_mean = 1 / float((-params[0]).sigmoid()) / size
        variances = _Areas(torch.arange(0), size, self.pairs).variances(params)
        return (float(variances[:-1].mean()) - of_mean) * size / (size - 1)

    def levels(self, groups: Tensor, size: int, coordinates: Tensor | None) -> Levels:
        return _Areas(groups, size, self.pairs)


class _Areas(Linked):
    def precision(self, params: Tensor) -> PriorPrecision:
        pairs, rho, rest = self.cliques[1], params[0].sigmoid(), (-params[0]).sigmoid()
        counts, links = (
            pairs.ravel().bincount(minlength=self.size).double(),
            -params.new_ones(len(pairs)),
        )
        slopes = rho * rest * (counts - 1), rho * rest * links
        return SparsePrecision(self, (rho * counts + rest, rho * links), slopes)

    def notes(self, params: Tensor) -> list[str]:
        if (rho := float(params[0].sigmoid())) < _FAINT:
            return [
                "rho is 0: neighbours are no more alike than others, so random= can be left out"
            ]
        return ["rho is 1: the effects are as smooth as the model allows"] * (rho > 1 - _FAINT)
