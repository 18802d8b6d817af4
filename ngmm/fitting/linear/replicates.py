"""Refit a small linear model to many responses at once, as the groups of one large table."""

import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION
from ngmm.fitting.estimate import Estimate
from ngmm.fitting.linear.variances import diagonals
from ngmm.fitting.objectives.objective import constant_loadings
from ngmm.formula.design import Design
from ngmm.likelihood.base import Factor, Observations, Predictor
from ngmm.likelihood.choice import choose_integrator

_MOST_ROWS = 1000  # of one replicate; a larger one spends its time on arithmetic, not on calls
_MOST_STEPS = 40
_LONGEST_STEP, _FURTHEST = 1.5, 8.0  # in the fit's standard errors
_SETTLED = 1e-9  # the gain that a step promises
_NEAR_ZERO = 0.03  # a standard deviation that may be on its way to the boundary
_STRAGGLERS = 0.02  # the share that costs less to refit one by one than to wait for


def can_refit_together(estimate: Estimate, design: Design) -> bool:
    """Whether the likelihood has one peak, and depends on the parameters through linear terms."""
    solution, model = estimate.solution, estimate.solution.model
    is_plain = model.is_linear and not (model.parts or model.shape_names or model.is_correlated)
    is_plain = is_plain and not (solution.network_edf or model.layout.learned)
    is_concave = not (model.density._multimodal or model.density._restricted)
    is_regular = solution.converged and not (estimate.singular or estimate.settings.reml)
    is_small = len(model.factors) == 1 and len(design) <= _MOST_ROWS
    has_unit = model.has_dispersion or not model.family.is_dispersed
    return is_plain and is_concave and is_regular and is_small and has_unit


def refit_together(estimate: Estimate, design: Design, responses: Tensor) -> Tensor:
    """(replicates, parameters), by BFGS from the fit. NaN where one needs a fit of its own."""
    solution, count = estimate.solution, len(responses)
    assert solution.covariance is not None
    root, failed = torch.linalg.cholesky_ex(solution.covariance)
    if failed:
        return solution.params.expand(count, -1) * torch.nan
    slopes = _Slopes(estimate, design, responses)
    # In these coordinates the fit's own Hessian is the identity.
    moves, identity = root.new_zeros(count, len(root)), torch.eye(len(root), dtype=root.dtype)
    gradient, inverse = slopes(moves) @ root, identity.repeat(count, 1, 1)
    for _ in range(_MOST_STEPS):
        step = (inverse @ gradient[:, :, None])[:, :, 0]
        is_settled = (step * gradient).sum(dim=1) < _SETTLED
        is_moving = ~is_settled & (moves.norm(dim=1) < _FURTHEST) & step.isfinite().all(dim=1)
        if is_moving.double().mean() <= _STRAGGLERS:
            break
        step = step * (_LONGEST_STEP / step.norm(dim=1, keepdim=True)).clamp(max=1)
        step = step.where(is_moving[:, None], 0)
        moves, before = moves + step, gradient
        gradient = slopes(moves @ root.T) @ root
        change = (before - gradient)[:, :, None]
        curvature = step[:, None] @ change
        turn = identity - step[:, :, None] @ change.mT / curvature
        learnt = turn @ inverse @ turn.mT + step[:, :, None] * step[:, None] / curvature
        inverse = learnt.where(curvature > 0, inverse)
    found = solution.params + moves @ root.T
    is_inner = (found[:, diagonals(solution.model)[0]].abs() > _NEAR_ZERO).all(dim=1)
    return found.where((is_settled & is_inner)[:, None], torch.nan)


class _Slopes:
    """Each replicate's gradient, at its own move from the fit's parameters."""

    def __init__(self, estimate: Estimate, design: Design, responses: Tensor) -> None:
        self.model, self.params = estimate.solution.model, estimate.solution.params
        rows, data = self.model.prepare(design), self.model.observations(design)
        start, (factor,), count = (
            self.model.predictor(self.params, rows),
            data.factors,
            len(responses),
        )
        self.start = torch.cat([start.fixed[None], start.loadings[0].T])  # (channels, rows)
        tangents, index = self.model.tangents(self.params, rows)
        self.tangents = self.start.new_zeros(self.model.size, *self.start.shape)
        for channel, span in enumerate(tangents.spans[: len(self.start)]):
            self.tangents[:, channel].index_add_(0, index[span], tangents.matrix[:, span].T)
        codes = (factor.codes + factor.size * torch.arange(count)[:, None]).ravel()
        factors = (Factor(codes, factor.size * count, factor.rank, factor.parts),)
        weights = data.weight.repeat(count), data.count.repeat(count)
        self.integrator = choose_integrator(
            estimate.settings.method,
            self.model.density,
            Observations(responses.ravel(), *weights, factors),
            constant_loadings(self.model, design),
        )

    def __call__(self, moves: Tensor) -> Tensor:
        values = (self.start + torch.tensordot(moves, self.tangents, 1)).transpose(0, 1).flatten(1)
        others = {}
        if self.model.has_dispersion:
            logs = self.params[-1] + moves[:, -1]
            others[DISPERSION] = logs.repeat_interleave(self.start.shape[1])
        loadings = (values[1:].T.contiguous(),)
        found = self.integrator.integrate(
            Predictor(values[0], loadings, values.new_ones(()), others)
        )
        scores = torch.cat([found.fixed_score[None], found.loading_scores[0].T])
        scores = scores.unflatten(1, (len(moves), -1)).transpose(0, 1)
        gradient = scores.flatten(1) @ self.tangents.flatten(1).T
        if others:
            gradient[:, -1] = found.scores[DISPERSION].view(len(moves), -1).sum(dim=1)
        return gradient
