"""The priors of a layout's processes, and their levels for some rows."""

import hashlib
import math
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch

from ngmm.errors import DataError
from ngmm.formula.design import Design, Layout, ProcessSpec
from ngmm.priors.base import RESIDUAL, Levels, Prior
from ngmm.priors.covariance import CovariancePrior
from ngmm.priors.process import Process
from ngmm.priors.visits import MOST_UNSTRUCTURED, MOST_VISITS, STRUCTURES, ByArm, Visits
from ngmm.terms.linear import as_tensor

Map = Callable[[Callable[[Design], Any]], list[Any]]  # applies a function to each partition

# A trainer builds many likelihoods of the same rows, and their neighbours are dear to find.
_in_use: WeakValueDictionary[Any, Levels] = WeakValueDictionary()


def levels_of(
    prior: Prior, groups: np.ndarray, size: int, coordinates: np.ndarray | None
) -> Levels:
    """`Prior.levels`, shared with whatever still holds those of the same rows."""
    arrays = (groups,) if coordinates is None else (groups, coordinates)
    key = id(prior), size, *(hashlib.sha256(x.tobytes()).digest() for x in arrays)
    if (found := _in_use.get(key)) is None:
        places = None if coordinates is None else as_tensor(coordinates)
        found = _in_use[key] = prior.levels(as_tensor(groups), size, places)
        found.plans["prior"] = prior  # so that its id stays its own
    return found


def priors_of(layout: Layout, sample: Design, each: Map) -> dict[str, Prior]:
    """As `Model.priors`, with units that suit a sample of the rows. `each` reaches them all."""
    found = {name: _prior(name, spec, sample, each) for name, spec in layout.processes.items()}
    found |= layout.priors
    return {name: found[name] for name in (*layout.factors, RESIDUAL) if name in found}


def _prior(name: str, spec: ProcessSpec, design: Design, each: Map) -> Prior:
    coordinates = design.coordinates[name]
    groups = np.zeros(len(design), np.int64) if spec.group is None else design.codes[spec.group]
    own = coordinates[:, : len(spec.axes)]
    found: CovariancePrior = Process.of(spec.kind, spec.nu, spec.sphere, groups, own)
    if math.isnan(found.extent):  # type: ignore[attr-defined]
        raise DataError(
            f"In {spec.label}, no group has rows at two different points, so no correlation can be "
            "estimated. Remove it, or use a random intercept."
        )
    if spec.kind in STRUCTURES:
        visits = np.unique(np.concatenate(each(lambda x: np.unique(x.coordinates[name][:, 0]))))
        most = MOST_UNSTRUCTURED if spec.kind == "us" else MOST_VISITS
        if len(visits) > most:
            raise DataError(
                f"{spec.label} has {len(visits):,} different visits, and the limit is {most}. Use "
                "ar1 or ou, which need no common schedule."
            )
        found = Visits(spec.kind, torch.from_numpy(visits))
    return found if spec.arms is None else ByArm(found, len(spec.arms))
