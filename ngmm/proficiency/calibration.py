"""What a fit found, as it is saved. Nothing here has a value for each student."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from ngmm.fitting.estimate import Estimate
from ngmm.prediction.estimability import NullSpace
from ngmm.proficiency.items import Items


@dataclass(frozen=True)
class Calibration:
    """The estimates. Their model's family is a stand-in, as the real one holds the responses."""

    estimate: Estimate
    items: Items  # with every difficulty filled in
    estimated: np.ndarray  # as `items.difficulties`: which were not given
    errors: np.ndarray  # as `items.difficulties`: standard errors, NaN where given
    full: bool  # whether the residuals have a full covariance across domains
    variance: float  # of the residuals where they are isotropic, and otherwise 0
    null_spaces: dict[int, NullSpace] | None = None  # as `Estimability` takes them


@dataclass(frozen=True)
class Population:
    """What the training students say of their domains and schools."""

    students: int
    domains: pd.DataFrame  # as `LatentResults.domains`
    responses: np.ndarray  # (items,) how many students answered each
    effects: pd.DataFrame | None  # as `LatentResults.random_effects`
    nodes: tuple[Tensor, Tensor] | None  # as `StudentPosterior.nodes`
    notes: tuple[str, ...]
