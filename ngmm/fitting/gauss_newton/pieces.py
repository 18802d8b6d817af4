"""Parts of a large table: a subsample to search on, and pieces that bound the memory of a pass."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from torch import Tensor

from ngmm.fitting.objective import Evaluation, Likelihood, Objective, constant_loadings
from ngmm.fitting.source import LocalSource, Source
from ngmm.formula.design import Design
from ngmm.likelihood.methods import Method
from ngmm.terms.model import Model

_PIECE_ROWS = 8000


def subsample(source: Source, rows: int, seed: int) -> LocalSource:
    """Whole groups of the factor that has most, if there are enough; otherwise single rows."""
    design = source.sample
    share = rows / len(design)
    units = max(design.codes.values(), key=np.max, default=np.zeros(1, dtype=np.int64))
    if share * units.max() < 50 or np.bincount(units).max() > rows / 10:
        units = np.arange(len(design))
    chosen = np.random.default_rng(seed).random(units.max() + 1) < share
    return LocalSource(source.layout, design.take(np.flatnonzero(chosen[units])))


def in_pieces(source: Source, method: Method, model: Model) -> Objective:
    """The source's objective, without all the rows' tangents in memory at once if that can be."""
    if source.is_local and len(source.sample) > 2 * _PIECE_ROWS and len(source.layout.groups) < 2:
        return _Pieces(model, source.sample, method)
    return source.objective(model, method)


class _Pieces:
    def __init__(self, model: Model, design: Design, method: Method) -> None:
        units = next(iter(design.codes.values()), np.arange(len(design)))
        places = (np.bincount(units).cumsum() // _PIECE_ROWS)[units]
        constant, self.parts = constant_loadings(model, design), []
        for place in np.unique(places):
            rows = design.take(np.flatnonzero(places == place))
            codes = {g: np.unique(x, return_inverse=True)[1] for g, x in rows.codes.items()}
            groups = {g: pd.RangeIndex(x.max() + 1) for g, x in codes.items()}
            own = replace(model, layout=replace(model.layout, groups=groups))
            self.parts.append(Likelihood(own, replace(rows, codes=codes), method, constant))
        self.method, self.exact_information = self.parts[0].method, self.parts[0].exact_information

    def evaluate(self, params: Tensor, information: bool = True, draft: bool = False) -> Evaluation:
        return reduce(add, (part.evaluate(params, information, draft) for part in self.parts))
