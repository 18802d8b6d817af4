"""The linear coefficients in the user's units, with each network's linear part moved into them."""

from functools import partial

import torch
from torch import Tensor

from ngmm.fitting.estimate import Solution
from ngmm.fitting.source import Source
from ngmm.formula.design import Design
from ngmm.terms.linear import as_tensor
from ngmm.terms.model import Model

_ROWS_AT_ONCE = 8192


def coefficients(source: Source, solution: Solution) -> tuple[Tensor, Tensor | None]:
    """The estimates, and their covariance by the delta method."""
    model, params = solution.model, solution.params
    size = model.linear.size
    whitened = params[:size]
    jacobian = torch.eye(size, model.size, dtype=torch.float64)
    matrix = model.linear.whitening[model.linear.kept]
    if model.networks and size:
        sums = sum(source.map(partial(_cross_products, model, params)), params.new_zeros(()))
        means = sums[:-1] / sums[-1, -1]
        for place in range(len(model.networks)):
            projection = _projection(model, place, matrix, means[:, -1])
            own = model.slices[1 + place]
            whitened = whitened + projection @ means[:, model.size + place]
            jacobian[:, own] = projection @ means[:, own]
    jacobian = model.unit * matrix @ jacobian
    covariance = (
        None if solution.covariance is None else jacobian @ solution.covariance @ jacobian.T
    )
    return model.unit * matrix @ whitened, covariance


def _cross_products(model: Model, params: Tensor, design: Design) -> Tensor:
    """Of the whitened columns and 1, with each parameter's tangent, each network, and 1."""
    sums = params.new_zeros(model.linear.size + 1, model.size + len(model.networks) + 1)
    for start in range(0, len(design), _ROWS_AT_ONCE):
        part = design.take(slice(start, start + _ROWS_AT_ONCE))
        mass = as_tensor(part.weight * part.count)
        left = torch.cat([model.linear.prepare(part.fixed).T * mass, mass[None]])
        sums[:, -1] += left.sum(dim=1)
        for place, (term, inputs) in enumerate(zip(model.networks, part.networks, strict=True)):
            own, prepared = model.slices[1 + place], term.prepare(inputs)
            sums[:, model.size + place] += left @ term.value(params[own], prepared)[:, 0]
            ((tangents, index),) = term.tangents(params[own], prepared)
            sums.index_add_(1, own.start + index, left @ tangents)
    return sums


def _projection(model: Model, place: int, matrix: Tensor, constant: Tensor) -> Tensor:
    """Onto the constant, and the columns that read only this network's inputs."""
    inputs = set(model.layout.networks[place].columns)
    sources = (
        c for c, kept in zip(model.layout.fixed_columns, model.linear.kept, strict=True) if kept
    )
    own = torch.tensor([set(columns) <= inputs for columns in sources], dtype=torch.bool)
    identity = torch.eye(len(matrix), dtype=torch.float64)
    directions = torch.linalg.solve_triangular(matrix, identity, upper=True)[:, own]
    basis = torch.linalg.qr(directions).Q
    rest = constant - basis @ (basis.T @ constant)
    if constant.norm() > 1 - 1e-9 and rest.norm() > 1e-6:  # dummies span it, with no intercept
        basis = torch.cat([basis, (rest / rest.norm())[:, None]], dim=1)
    return basis @ basis.T
