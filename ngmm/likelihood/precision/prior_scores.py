"""The derivatives of a normal posterior's likelihood in the parameters of the priors.

By Fisher's identity, a prior's score is the posterior mean of the slope of its log density.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ngmm.likelihood.precision.frontal import FrontalCholesky
from ngmm.likelihood.precision.matrix import Precision


def prior_scores(precision: Precision, effects: Tensor, shift: Tensor | None = None) -> Tensor:
    """(the pattern's rows, parameters). A level's score stands on one of its rows.

    The posterior's second moment is H^-1 plus the square of the columns `effects`. A `shift` of
    the mode, which Laplace's gradient has, adds its products with them.
    """
    pattern, prior = precision.pattern, precision.loadings.prior
    found = [effects.new_zeros(len(precision.curvature), 0)]
    for k, (factor, part) in enumerate(zip(pattern.factors, prior.parts, strict=False)):
        if not len(prior.params[k]):
            continue
        assert isinstance(precision.cholesky, FrontalCholesky)
        own = pattern.split(effects)[k].flatten(1)
        other = own if shift is None else own + 2 * pattern.split(shift)[k].flatten(1)
        moments = precision.cholesky.prior_covariances(k)
        for second, clique in zip(moments, factor.levels.cliques, strict=True):
            products = _outer(own[clique], other[clique]) / factor.rank
            second += products if shift is None else (products + products.mT) / 2
        rows = factor.codes.new_zeros(factor.size).scatter_(
            0, factor.codes, torch.arange(len(found[0]))
        )
        scores = part.scores(moments) * factor.rank
        found.append(scores.new_zeros(len(found[0]), scores.shape[1]).index_add_(0, rows, scores))
    return torch.cat(found, dim=1)


def noise_scores(precision: Precision, covariances: list[Tensor], residuals: Tensor) -> Tensor:
    """(rows, parameters), from `noise_solves`' covariances and some columns of residuals."""
    noise = precision.loadings.prior.noise
    assert noise is not None
    scaled = (residuals * precision.curvature.sqrt()[:, None]).index_select(0, noise.rows)
    squares = (_outer(own, own) for own in (scaled[clique] for clique in noise.levels.cliques))
    moments = map(torch.add, squares, covariances) if covariances else squares
    return noise.precision.scores(moments).index_select(0, noise.levels.codes)


# With V the rows' covariance, these give dV V^-1 x, where x = Lambda effects + left, as `regress`
# splits some columns.


def prior_moves(
    precision: Precision, effects: Tensor, left: Tensor | None = None
) -> Iterator[Tensor]:
    """For each parameter of the factors' priors, and then of the noise's."""
    yield from map(precision.loadings.matrix.times, precision.loadings.prior.moves(effects))
    if (noise := precision.loadings.prior.noise) is not None and left is not None:
        scale = precision.curvature.sqrt()[:, None]
        yield from (x / scale for x in noise.moves(left * scale))


def dispersion_move(precision: Precision, tangent: Tensor, left: Tensor) -> Tensor:
    """For a direction, (rows, 1), of the rows' log dispersions."""
    if precision.loadings.prior.noise is None:
        return tangent * left
    return (tangent * left + precision.unweigh(tangent * precision.weigh(left))) / 2


def loading_move(
    precision: Precision, factor: int, effect: int, tangent: Tensor, effects: Tensor, left: Tensor
) -> Tensor:
    """For a direction, (rows, 1), of the loadings on one effect of one factor."""
    pattern, pulls = precision.pattern, torch.zeros_like(effects)
    codes = pattern.factors[factor].codes
    pattern.split(pulls)[factor][:, effect].index_add_(0, codes, tangent * precision.weigh(left))
    spread = precision.loadings.matrix.times(precision.loadings.prior.solve(pulls))
    return spread + tangent * pattern.split(effects)[factor][:, effect][codes]


def _outer(one: Tensor, other: Tensor) -> Tensor:
    return one * other.mT if one.shape[2] == 1 else one @ other.mT
