"""The fitted terms at some rows, and the way from results back to the caller's index."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.fitting.estimate import Solution
from ngmm.formula.design import Design
from ngmm.likelihood.base import Predictor
from ngmm.terms.group_inputs import new_means

_ROWS_AT_ONCE = 2**15


def evaluate(solution: Solution, design: Design) -> Predictor:
    """For `Model.fitted_density`. It has no loadings if the random terms were not encoded."""
    model, params = solution.model, solution.params
    groups = list(model.integrated) if design.random else []
    fixed = {name: params.new_empty(len(design)) for name in model.part_slices}
    loadings = tuple(params.new_empty(len(design), model.rank(group)) for group in groups)
    with torch.no_grad():
        for start in range(0, len(design), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            rows = model.prepare(design.take(part))
            for name, whole in fixed.items():
                whole[part] = model.fixed(params, rows, name)
            for whole, found in zip(
                loadings, model.loadings(params, rows) if groups else (), strict=True
            ):
                whole[part] = found
    if model.learned:
        fixed[MAIN] += new_means(model, params, design)
    return Predictor(
        fixed.pop(MAIN), loadings, model.dispersion(params), fixed, model.prior_params(params)
    )


@dataclass(frozen=True)
class RowIndex:
    """Where the usable rows stand among all those that were given. The others get NaN."""

    index: pd.Index
    rows: np.ndarray

    def array(self, values: Tensor | np.ndarray) -> np.ndarray:
        """Rows are the last axis."""
        full = np.full((*values.shape[:-1], len(self.index)), np.nan)
        full[..., self.rows] = values.numpy() if isinstance(values, Tensor) else values
        return full

    def series(self, values: Tensor | np.ndarray, name: str) -> pd.Series:
        return pd.Series(self.array(values), index=self.index, name=name)
