"""The likelihood as training and inference take it, in chunks that bound the memory of a pass."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from torch import Tensor

from ngmm.fitting.gauss_newton.candidate import has_random_network
from ngmm.fitting.gauss_newton.working import WorkingModel
from ngmm.fitting.objectives.objective import (
    Evaluation,
    Likelihood,
    Objective,
    constant_loadings,
    fold,
)
from ngmm.fitting.source import Source
from ngmm.formula.design import Design
from ngmm.likelihood.methods import Method
from ngmm.terms.model import Model

_CHUNK_ROWS = 8000  # whose tangents take some tens of megabytes
_MOST_EXACT = 60  # parameters


@dataclass(frozen=True)
class Scored(Evaluation):
    working: WorkingModel


class Scoring(Likelihood):
    """Fisher scoring: the coarse likelihood, with the working model's information."""

    def evaluate(self, params: Tensor, information: bool = True, coarse: bool = True) -> Scored:
        working, model = WorkingModel(self, params), self.model
        integral, index = working.integral, working.index
        found = fold(replace(integral, information=None), working.tangents, working.by, model)
        by = working.by[working.is_variance]
        matrix = fold(integral, working.variances, by, model).information
        assert matrix is not None
        matrix[index[:, None], index] = working.information
        return Scored(found.value, found.error, found.gradient, matrix, working)


def in_chunks(source: Source, method: Method, model: Model) -> Objective:
    """The source's objective, without all the rows' tangents in memory at once if that can be."""
    if _is_split(source, model):
        return _Chunks(model, source.sample, method, Likelihood)
    return source.objective(model, method)


def for_training(source: Source, method: Method, model: Model) -> Objective:
    """As `in_chunks`, by Fisher scoring where that can serve."""
    if has_random_network(model) or not source.is_local:
        return in_chunks(source, method, model)
    if _is_split(source, model):
        return _Chunks(model, source.sample, method, Scoring)
    return Scoring(model, source.sample, method)


def for_inference(source: Source, method: Method, model: Model) -> Objective:
    """The observed information of a small model, as a GLMM has.

    For a large one that is dear, and Fisher's information is as good if the density has one
    predictor and is concave in it.
    """
    is_exact = model.size <= _MOST_EXACT or not model.is_simple or model.density._multimodal
    return (in_chunks if is_exact else for_training)(source, method, model)


def _is_split(source: Source, model: Model) -> bool:
    is_large = source.is_local and len(source.sample) > 2 * _CHUNK_ROWS
    return is_large and model.splits_by_group


class _Chunks:
    def __init__(
        self, model: Model, design: Design, method: Method, kind: type[Likelihood]
    ) -> None:
        units = next(iter(design.codes.values()), np.arange(len(design)))
        places = (np.bincount(units).cumsum() // _CHUNK_ROWS)[units]
        constant, self.parts = constant_loadings(model, design), []
        for place in np.unique(places):
            rows = design.take(np.flatnonzero(places == place))
            codes = {g: np.unique(x, return_inverse=True)[1] for g, x in rows.codes.items()}
            groups = {g: pd.RangeIndex(x.max() + 1) for g, x in codes.items()}
            own = replace(model, layout=replace(model.layout, groups=groups))
            self.parts.append(kind(own, replace(rows, codes=codes), method, constant))
        self.method, self.exact_information = self.parts[0].method, self.parts[0].exact_information

    def evaluate(
        self, params: Tensor, information: bool = True, coarse: bool = False
    ) -> Evaluation:
        return reduce(add, (part.evaluate(params, information, coarse) for part in self.parts))
