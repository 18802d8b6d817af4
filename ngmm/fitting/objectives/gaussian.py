"""Linear Gaussian models with one factor, at a cost for each step that is free of the rows."""

import math

import torch
from torch import Tensor

from ngmm.fitting.objectives.gaussian_rows import condense
from ngmm.fitting.objectives.objective import Evaluation
from ngmm.formula.design import Design
from ngmm.likelihood.choice import has_closed_form
from ngmm.likelihood.closed_form import ClosedForm
from ngmm.terms.linear import RandomLinear
from ngmm.terms.model import Model

_MOST_EFFECTS = 4  # memory grows with the fourth power


class Condensed:
    """The likelihood, or the restricted one, of the condensed rows, with its exact Hessian.

    A group's rows have covariance V = dispersion I + Z L L' Z'. They are whitened by it, and D_k is
    the derivative of V in the k-th variance parameter, whitened too. Groups are on the last axis.
    """

    method = ClosedForm.name
    exact_information = True

    @staticmethod
    def serves(model: Model) -> bool:
        return (
            has_closed_form(model.density)
            and len(model.factors) == 1
            and not (model.networks or model.is_correlated or model.learned)
            and all(isinstance(term, RandomLinear) for term in model.random)
            and sum(term.outputs for term in model.random) <= _MOST_EFFECTS
        )

    def __init__(self, model: Model, design: Design, reml: bool = False) -> None:
        self.model, self.reml, self.rows = model, reml, condense(model, design)
        self.first, self.rank = model.linear.size, len(self.rows.effects)
        terms = [term for term in model.random if isinstance(term, RandomLinear)]
        units = torch.eye(sum(term.size for term in terms), dtype=torch.float64)
        blocks = (
            map(RandomLinear.factor, terms, unit.split([term.size for term in terms]))
            for unit in units
        )
        self.entries = torch.stack([torch.block_diag(*x) for x in blocks])  # of L, a parameter each
        self.constant = self.rows.constant + (restricted_constant(model) if reml else 0)

    def evaluate(
        self, params: Tensor, information: bool = True, coarse: bool = False
    ) -> Evaluation:
        first, rank = self.first, self.rank
        effects, data, pooled, moves, logdet = self._whitened(params)
        flat = torch.cat([data.flatten(1), pooled], dim=1)
        gram = flat @ flat.T
        value = self.constant - 0.5 * (logdet + gram[-1, -1])
        # The residual, and under REML each turned linear column, enter the derivatives alike.
        turn = inverse_upper_root(gram[:-1, :-1]) if self.reml else gram.new_zeros(first, 0)
        chosen = torch.block_diag(turn, gram.new_ones(1, 1))
        squares = _sandwiches(moves, data, pooled, slice(0 if self.reml else first, None))
        outer = data[-1:] if not self.reml else torch.tensordot(chosen.T, data, dims=1)
        outer = torch.stack([(outer * outer[:, a, None]).sum(dim=0) for a in range(rank)])
        excess = outer - torch.eye(rank, dtype=outer.dtype)[:, :, None]
        pooled_square = (chosen.T @ pooled).square().sum()
        slopes = 0.5 * (moves.flatten(1) @ excess.ravel())
        slopes[-1] += 0.5 * (pooled_square - self.rows.spare)

        own = 0.5 * (moves.flatten(1) @ _times(moves, outer + excess).flatten(1).T)
        # V is quadratic in L and exponential in the log dispersion, which adds slopes as curvature.
        spread = effects.transpose(0, 1)
        by_covariance = _times(spread, excess).flatten(1) @ spread.flatten(1).T
        own[:-1, :-1] -= (by_covariance @ self.entries).flatten(1) @ self.entries.flatten(1).T
        own[-1, -1] += pooled_square - 0.5 * self.rows.spare - slopes[-1]
        if self.reml:
            value = value + turn.diagonal().log().sum()
            turned = (turn.T @ squares[:, :-1, :-1] @ turn).flatten(1)
            own -= 0.5 * turned @ turned.T
        cross = squares[:, -1, :-1]
        matrix = torch.cat([torch.cat([gram[:-1, :-1], cross.T], 1), torch.cat([cross, own], 1)])
        gradient = torch.cat([gram[-1, :-1], slopes])
        return Evaluation(float(value), 0.0, gradient, matrix if information else None)

    def slopes(self, params: Tensor) -> Tensor:
        """Of the covariance of the linear term's parameters, in each variance parameter."""
        _, data, pooled, moves, _ = self._whitened(params)
        flat = torch.cat([data.flatten(1), pooled], dim=1)[:-1]
        covariance = torch.linalg.inv(flat @ flat.T)
        return covariance @ _sandwiches(moves, data, pooled, slice(-1))[:, :, :-1] @ covariance

    def _whitened(self, params: Tensor) -> tuple[Tensor, ...]:
        """Z; the linear columns and the residual, of the groups and pooled; D; log det V."""
        rows, rank, dispersion = self.rows, self.rank, params[-1].exp()
        lower = torch.tensordot(params[self.first : -1], self.entries, dims=1)
        loadings = lower.T @ rows.effects
        identity = torch.eye(rank, dtype=params.dtype)[:, :, None]
        covariance = _times(loadings, loadings.transpose(0, 1)) + dispersion * identity
        root = identity.expand_as(covariance).clone()  # becomes the inverse Cholesky factor
        for a in range(rank):
            scale = covariance[a, a].rsqrt()
            column = covariance[a + 1 :, a] * scale
            root[a] *= scale
            root[a + 1 :] -= column[:, None] * root[a]
            covariance[a + 1 :, a + 1 :] -= column[:, None] * column
        logdet = rows.spare * params[-1] - 2 * root.diagonal().log().sum()

        contrast = torch.cat([-params[: self.first], params.new_ones(1)])
        transposed = root.transpose(0, 1)
        data, pooled = _times(rows.data, transposed), rows.pooled * dispersion.rsqrt()
        data[-1] = _times(torch.tensordot(contrast, rows.data, dims=1)[None], transposed)[0]
        pooled[-1] = contrast @ pooled
        effects = _times(root, rows.effects)
        half = _times(self.entries.mT[:, None] @ effects, (lower.T @ effects).transpose(0, 1))
        noise = dispersion * _times(root, transposed)
        return effects, data, pooled, torch.cat([half + half.transpose(1, 2), noise[None]]), logdet


def restricted_constant(model: Model) -> float:
    """What refers log det X'V^-1 X to the user's columns, with the 2 pi of each coefficient."""
    logdet = torch.linalg.slogdet(to_user(model)).logabsdet
    return 0.5 * model.linear.size * math.log(2 * math.pi) + float(logdet)


def to_user(model: Model) -> Tensor:
    """From the linear term's parameters to the coefficients of the kept columns."""
    return model.unit * model.linear.whitening[torch.from_numpy(model.linear.kept)]


def inverse_upper_root(matrix: Tensor) -> Tensor:
    """Triangular T, with T' matrix T = I; NaN if there is none."""
    lower, failed = torch.linalg.cholesky_ex(matrix)
    identity = torch.eye(len(lower), dtype=lower.dtype)
    return torch.linalg.solve_triangular(lower.T, identity, upper=True) * (
        math.nan if failed else 1
    )


def _times(a: Tensor, b: Tensor) -> Tensor:
    """Each group's matrix product: (..., i, j, groups) with (j, k, groups)."""
    total = a[..., :1, :] * b[0]
    for j in range(1, len(b)):
        total.addcmul_(a[..., j : j + 1, :], b[j])
    return total


def _sandwiches(moves: Tensor, data: Tensor, pooled: Tensor, left: slice) -> Tensor:
    """C[left]' D_k C for each k, where C is the whitened linear columns and the residual."""
    found = torch.stack([_times(data[left], move).flatten(1) @ data.flatten(1).T for move in moves])
    found[-1] += pooled[left] @ pooled.T
    return found
