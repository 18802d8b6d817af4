"""Each row's correlations with the effects that it shares, and how the parameters move them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.likelihood.precision.arrays import inverse_root, product
from ngmm.likelihood.precision.matrix import Precision
from ngmm.likelihood.propagation.sharing import Partition

_MOST_DIRECTIONS = 12
_STEP = 0.1  # of a difference along a change in the precision that is itself small


@dataclass(frozen=True)
class Link:
    """Between the rows and t, their cell's effects made independent and of unit variance."""

    effects: Tensor  # as `Partition.effects`
    whitening: Tensor  # (rows, directions, effects) gives t
    r: Tensor  # (directions, rows) the correlations, none exactly zero

    @classmethod
    def of(cls, partition: Partition, precision: Precision, solves: Tensor, sd: Tensor) -> "Link":
        own = partition.effects
        if len(partition.factors) == 1:
            (place,) = partition.factors
            k = precision.pattern.order[place]
            covariance, codes = precision.covariances()[k], precision.pattern.factors[k].codes
        else:
            covariance = precision.row_covariances(partition.examples)[:, own[:, None], own]
            codes = partition.codes
        if len(own) > 1:  # nested intercepts, say, act only through their sum
            loadings = precision.loadings.values.index_select(1, own)
            sizes, axes = torch.linalg.eigh(loadings.T @ loadings)
            axes = axes[:, sizes >= 1e-11 * sizes[-1]][:, -_MOST_DIRECTIONS:]
            roots = inverse_root(axes.T @ covariance @ axes) @ axes.T
        else:
            roots = covariance.rsqrt()
        whitening = roots.nan_to_num(0, 0, 0).index_select(0, codes)
        r = product(whitening, solves[:, own, None])[:, :, 0].T.contiguous().div_(sd)
        return cls(own, whitening, r.add_(1e-30))

    def on_effects(self, vectors: Tensor) -> Tensor:
        """The loadings, (rows, effects), of each row's combination of t."""
        return product(vectors.T[:, None], self.whitening)[:, 0]


@dataclass(frozen=True)
class Sensitivity:
    """What a function of the correlations adds to the derivatives. Both are (rows, total rank)."""

    solves: Tensor  # to the rows' solves, wherever they give a variance or a score
    scores: Tensor  # to the loadings' scores

    @classmethod
    def of(
        cls, precision: Precision, solves: Tensor, sd: Tensor, slopes: list[tuple[Link, Tensor]]
    ) -> "Sensitivity":
        """From its slopes u in each r.

        With z the row's standardised predictor, it moves as the posterior mean of
        G = (u.t) z - (u.r) z^2 / 2 - (u.t)(r.t) / 2 does. So it acts as if the precision lost 2 G.
        """
        loadings = precision.loadings.values
        form = loadings.new_zeros(*loadings.shape, loadings.shape[1])
        pull, size = torch.zeros_like(loadings), torch.zeros_like(sd)
        for link, u in slopes:
            own, along = link.effects, link.on_effects(u)
            form[:, own[:, None], own] -= along[:, :, None] * link.on_effects(link.r / 2)[:, None]
            pull.index_add_(1, own, along / sd[:, None])
            size += (u * link.r).sum(dim=0) / (2 * sd.square())
        pull.addcmul_(loadings, size[:, None], value=-1)
        form.addcmul_(pull[:, :, None], loadings[:, None])
        changed = Precision(precision.loadings, precision.curvature, (form + form.mT).mul_(-_STEP))
        scores = precision.row_solves(pull).addcmul_(solves, size[:, None], value=-1)
        return cls(changed.row_solves().sub_(solves).div_(_STEP), scores)
