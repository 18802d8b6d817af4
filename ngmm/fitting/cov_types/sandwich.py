"""The pieces of a sandwich covariance, for linear and neural fits alike.

The bread is the inverse of the likelihood's own curvature, and the meat is the sum of the outer
products of the clusters' scores. Two kinds of direction have no scores, and a plain sandwich would
call them exact: those on their way to infinity, and those that a single cluster informs.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION
from ngmm.fitting.review.boundaries import vague_directions
from ngmm.fitting.source import Source
from ngmm.formula.design import Design
from ngmm.likelihood.base import Integral, Tangents
from ngmm.terms.model import Model

_FULL_LEVERAGE = 1 - 1e-8  # 1, less rounding: no other cluster informs such a direction


def row_scores(model: Model, integral: Integral, tangents: Tangents, index: Tensor) -> Tensor:
    """Each row's score, (rows, parameters), along the tangents and in a shared dispersion."""
    by_channel = [integral.fixed_score, *(x for s in integral.loading_scores for x in s.unbind(1))]
    by_channel += [integral.scores[name] for name in tangents.others]
    rows = integral.fixed_score.new_zeros(len(integral.fixed_score), model.size)
    for score, span in zip(by_channel, tangents.spans, strict=True):
        rows.index_add_(1, index[span], tangents.matrix[:, span] * score[:, None])
    if model.has_dispersion:
        rows[:, -1] = integral.scores[DISPERSION]
    if integral.prior_scores is not None:
        rows.index_add_(1, torch.cat(model.prior_places), integral.prior_scores)
    return rows


def sandwich(model: Model, design: Design, bread: Tensor, meat: Tensor) -> Tensor:
    """bread @ meat @ bread, except that parameters at infinity keep the bread's variance."""
    infinite = vague_directions(model, bread, design)
    kept = torch.eye(len(infinite)) - infinite
    finite = kept @ bread @ kept
    return finite @ meat @ finite + infinite @ bread @ infinite


def single_cluster_directions(source: Source, model: Model) -> Tensor:
    """A basis, (parameters, some), of the moves of linear terms that touch one cluster alone.

    The clusters are the groups of the coarsest factor.
    """
    groups, found = source.layout.groups, [torch.zeros(model.size, 0, dtype=torch.float64)]
    factor = min(groups, key=lambda name: len(groups[name]), default=None)
    for part, own in model.part_slices.items():
        if factor is None or own.start == own.stop:
            continue
        root = np.linalg.cholesky(sum(source.map(partial(_cross_products, model, part))))
        search = partial(_of_full_leverage, model, part, factor, np.linalg.inv(root).T)
        directions = torch.from_numpy(np.hstack(list(source.map(search))))
        found.append(directions.new_zeros(model.size, directions.shape[1]))
        found[-1][own] = directions
    return torch.cat(found, dim=1)


def unmeasured_covariance(bread: Tensor, directions: Tensor) -> Tensor:
    """What the model says that noise in these directions adds, as no score can measure it."""
    if not directions.shape[1]:
        return torch.zeros_like(bread)
    scale = bread.diagonal().sqrt()[:, None]
    scaled = directions / scale
    information = scaled.T @ torch.linalg.solve(bread / scale / scale.T, scaled)
    return directions @ torch.linalg.solve(information, directions.T)


def _columns(model: Model, part: str, design: Design) -> np.ndarray:
    columns = model.linear_of(part).prepare(design.part(part).fixed).numpy()
    return columns * np.sqrt(design.weight * design.count)[:, None]


def _cross_products(model: Model, part: str, design: Design) -> np.ndarray:
    columns = _columns(model, part, design)
    return columns.T @ columns


def _of_full_leverage(
    model: Model, part: str, factor: str, whitening: np.ndarray, design: Design
) -> np.ndarray:
    """`whitening` makes the columns orthonormal over the rows of all partitions."""
    columns, codes = _columns(model, part, design) @ whitening, design.codes[factor]
    found = [whitening[:, :0]]
    leverages = np.bincount(codes, np.square(columns).sum(axis=1))
    for cluster in np.flatnonzero(leverages > _FULL_LEVERAGE):
        _, sizes, axes = np.linalg.svd(columns[codes == cluster], full_matrices=False)
        found.append(whitening @ axes[sizes**2 > _FULL_LEVERAGE].T)
    return np.hstack(found)
