"""The marginal log-likelihood as a loss, for models written in torch."""

from typing import Any

import torch
from torch import Tensor

from ngmm.devices import on_cpu
from ngmm.errors import DataError
from ngmm.families import Family
from ngmm.families.arguments import DISPERSION
from ngmm.families.lookup import as_family
from ngmm.likelihood.base import Factor, Integrator, Observations, Predictor
from ngmm.likelihood.choice import check_method, choose_integrator
from ngmm.likelihood.methods import Method


@on_cpu
def marginal_loglik(
    y: Any,
    fixed: Tensor,
    loadings: Tensor,
    groups: Any,
    family: Any,
    method: Method = "auto",
    *,
    scale: float | Tensor | None = None,
    weights: Any = None,
) -> Tensor:
    """Compute each group's marginal log-likelihood, as a loss for your own torch model.

    The model is `link(mean) = fixed + loadings @ gamma`, where each group has its own vector gamma
    of k standard normal effects, which are integrated out. The work is done in float64 on the CPU.

    Args:
        y: The n responses. A binomial's are proportions of `weights` trials.
        fixed: The fixed part of each row's linear predictor, as a tensor of shape (n,).
        loadings: What multiplies the effects in each row, as a tensor of shape (n, k). For a random
            intercept it is one column that holds the standard deviation.
        groups: Each row's group, as a code from 0 to m - 1.
        family: The response's distribution, as in `ngmm.glmm`. Any `df` or `power` must be given,
            and the ordinal family does not serve.
        method: How to integrate, as in `ngmm.glmm`.
        scale: The residual variance, dispersion or alpha, if the family has one. By default it is
            1.
        weights: Each row's precision weight, or a binomial's trials. By default they are 1.

    Returns:
        A tensor of the m groups' log-likelihoods. It can be differentiated once, in `fixed`,
        `loadings` and `scale`.

    Example:
        >>> import torch, ngmm
        >>> herds = ngmm.datasets.load("cbpp")
        >>> y, groups = herds["incidence"], herds["herd"].factorize()[0]
        >>> fixed, loadings = torch.zeros(56, requires_grad=True), torch.full((56, 1), 0.5)
        >>> loglik = ngmm.marginal_loglik(y, fixed, loadings, groups, "poisson")
        >>> loglik.sum().backward()
        >>> len(loglik), len(fixed.grad)
        (15, 56)
    """
    family = as_family(family)
    check_method(method)
    if family._shapes or family.support == "ordinal":
        raise ValueError(
            f"{family!r} has shape parameters to estimate, which this function does not take. "
            "Give them, as in StudentT(df=4), or use glmm()."
        )
    if family.fixed_dispersion is not None:
        if scale is not None and float(scale) not in (1.0, family.fixed_dispersion):
            raise ValueError(f"{family!r} has no free dispersion. Leave scale= out.")
        scale = family.fixed_dispersion
    fixed, loadings = _tensor(fixed), _tensor(loadings)
    dispersion = _tensor(1.0 if scale is None else scale)
    if dispersion.numel() != 1 or not dispersion > 0:
        raise ValueError(f"scale must be one positive number, not {scale!r}.")
    observations = _observations(y, fixed, loadings, groups, weights, family)

    codes, plain = observations.factors[0].codes, _plain(loadings)
    by_group = plain.new_zeros(observations.factors[0].size, plain.shape[1]).index_put_(
        (codes,), plain
    )
    constant = torch.equal(by_group[codes], plain)
    integrator = choose_integrator(method, family, observations, constant)
    return _Marginal.apply(fixed, loadings, dispersion, integrator)


class _Marginal(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, fixed: Tensor, loadings: Tensor, dispersion: Tensor, integrator: Integrator
    ) -> Tensor:
        scale = _plain(dispersion).reshape(())
        found = integrator.integrate(Predictor(_plain(fixed), (_plain(loadings),), scale))
        ctx.found, ctx.scale, ctx.codes = found, scale, integrator.observations.factors[0].codes
        ctx.like = [torch.empty_like(x) for x in (fixed, loadings, dispersion)]
        return found.loglik.to(fixed.device, copy=True)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        found, upstream = ctx.found, _plain(upstream)
        by_row = upstream[ctx.codes]
        gradients = (
            by_row * found.fixed_score,
            by_row[:, None] * found.loading_scores[0],
            (by_row * found.scores.get(DISPERSION, 0)).sum() / ctx.scale,
        )
        return *(g.to(x).reshape(x.shape) for g, x in zip(gradients, ctx.like, strict=True)), None


def _observations(
    y: Any, fixed: Tensor, loadings: Tensor, groups: Any, weights: Any, family: Family
) -> Observations:
    if fixed.ndim != 1 or not len(fixed):
        raise DataError(f"fixed must have the shape (n,), not {tuple(fixed.shape)}.")
    if loadings.ndim != 2 or len(loadings) != len(fixed) or not loadings.shape[1]:
        raise DataError(f"loadings must be ({len(fixed)}, k), not {tuple(loadings.shape)}.")
    ones = torch.ones(len(fixed), dtype=torch.float64)
    y, codes, weight = (
        _plain(_tensor(x)) for x in (y, groups, ones if weights is None else weights)
    )
    for name, values in {"y": y, "groups": codes, "weights": weight}.items():
        if values.shape != fixed.shape:
            raise DataError(f"{name} must be ({len(fixed)},), not {tuple(values.shape)}.")
    _require("groups", codes, _is_count(codes), "codes from 0 to m - 1")
    _require("weights", weight, (weight > 0) & weight.isfinite(), "positive")
    valid, wanted = {
        "real": (y.isfinite(), "finite"),
        "positive": ((y > 0) & y.isfinite(), "positive"),
        "nonnegative": ((y >= 0) & y.isfinite(), "zero or positive"),
        "unit": ((y > 0) & (y < 1), "between 0 and 1"),
        "count": (_is_count(y), "counts"),
        "binomial": (_is_count(y * weight) & (y <= 1), "0 or 1, or proportions of weights= trials"),
    }[family.support]
    _require("y", y, valid, wanted)
    factor = Factor(codes.long(), int(codes.max()) + 1, loadings.shape[1])
    return Observations(y, weight, ones, (factor,))


def _require(name: str, values: Tensor, valid: Tensor, wanted: str) -> None:
    if not valid.all():
        raise DataError(f"{name} holds {float(values[~valid][0]):g}, but must be {wanted}.")


def _is_count(values: Tensor) -> Tensor:
    return (values >= 0) & ((values - values.round()).abs() <= 1e-6 * values.clamp(min=1))


def _tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values
    return torch.tensor(getattr(values, "values", values), dtype=torch.float64)


def _plain(values: Tensor) -> Tensor:
    return values.detach().to("cpu", torch.float64)
