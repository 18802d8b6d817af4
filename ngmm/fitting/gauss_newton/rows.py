"""Each row's log-likelihood given its random effects, as a function of its predictors."""

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN, ZERO, Arguments, Expansion
from ngmm.families.derivatives import differentiate, expand, mass
from ngmm.likelihood.base import Observations, Predictor
from ngmm.terms.model import Model

_MOST_CORRELATION = 0.95  # within a row's curvature, so that it stays positive


class RowLoglik:
    """Predictors are stacked as (..., names, rows): the formulas', then the shapes'."""

    def __init__(self, model: Model, rows: Observations, predictor: Predictor) -> None:
        self.family, self.rows, self.dispersion = model.density, rows, predictor.dispersion
        self.names = (MAIN, *predictor.others)
        self.fixed = torch.stack([predictor.fixed, *predictor.others.values()])

    def __call__(self, eta: Tensor) -> Expansion:
        """In the predictors that `eta` has. It is exact but for what does not depend on them."""
        family, rows, names = self.family, self.rows, self.names[: eta.shape[-2]]
        given = dict(zip(self.names, self.fixed, strict=True))
        given |= zip(names, eta.unbind(-2), strict=True)
        at = Arguments.of(given, self.dispersion)
        if set(names) <= {MAIN, ZERO}:
            found = expand(family, rows.y, rows.weight, at, names)
            return found * mass(family, rows.weight, rows.count)
        return differentiate(family.row_density, rows.y, rows.weight, at, names)[0] * rows.count

    def curvature(self, eta: Tensor) -> Tensor:
        """(rows, names, names). Where it is negative, the squared slope stands in for it."""
        found, names = self(eta), self.names[: len(eta)]
        matrix = eta.new_zeros(eta.shape[1], len(names), len(names))
        for j, name in enumerate(names):
            own, slope = found.curvatures[name, name], found.slopes[name]
            matrix[:, j, j] = own.where(own > 0, slope.square() / self.rows.count)
            for k, other in enumerate(names[:j]):
                if (cross := found.curvature(name, other)) is not None:
                    most = _MOST_CORRELATION * (matrix[:, j, j] * matrix[:, k, k]).sqrt()
                    matrix[:, j, k] = matrix[:, k, j] = cross.clamp(-most, most)
        return matrix
