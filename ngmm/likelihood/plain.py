"""A model with no random term: there is nothing to integrate."""

from ngmm.families.derivatives import expand
from ngmm.likelihood.base import Integral, Integrator, Moments, Predictor, Tangents


class Plain(Integrator):
    name = "closed-form"

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        data, at, names = self.observations, predictor.arguments(), self.names(predictor)
        rows = expand(self.family, data.y, data.weight, at, names)
        loglik = rows.value.add_(self.constants.values(at)) @ self.mass
        scores = {name: self.mass * rows.slopes.get(name, 0) for name in names}
        directions = self.directions(predictor, tangents)
        information = None if directions is None else directions.information(rows, self.mass)
        return self.completed(predictor, directions, loglik[None], 0.0, scores, (), information)

    def moments(self, predictor: Predictor) -> tuple[Moments, ...]:
        return ()
