"""An honest error for a grid that the user chose."""

from collections.abc import Iterator
from dataclasses import replace

from ngmm.likelihood.base import Integral, Integrator, Moments, Nodes, Predictor, Tangents


class FixedGrid(Integrator):
    """A fixed grid cannot see what it misses, so its error is measured against an adaptive one."""

    def __init__(self, chosen: Integrator, reference: Integrator) -> None:
        super().__init__(chosen.family, chosen.observations)
        self.chosen, self.reference = chosen, reference
        self.name, self.exact_information = chosen.name, chosen.exact_information

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        found = self.chosen.integrate(predictor, tangents)
        if coarse:
            return found
        exact = self.reference.integrate(predictor)
        return replace(found, error=float((found.loglik - exact.loglik).abs().sum()) + exact.error)

    # The chosen grid sets the estimates. Given those, nothing is gained by a rough posterior.
    def moments(self, predictor: Predictor) -> tuple[Moments, ...]:
        return self.reference.moments(predictor)

    def nodes(self, predictor: Predictor) -> Iterator[Nodes]:
        return self.reference.nodes(predictor)
