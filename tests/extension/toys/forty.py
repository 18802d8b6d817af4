"""A toy integrator: forty nodes about each group's mode."""

from ngmm.likelihood.grids.adapted import AdaptedRule
from ngmm.likelihood.grids.rules import gauss_hermite
from ngmm.likelihood.grids.single import GridIntegrator


class Forty(GridIntegrator):
    name, description, scope = "forty", "by forty nodes", "integrates one effect a group"

    def place(self, integrands):
        for integrand in integrands:
            modes = self.modes(integrand)
            yield AdaptedRule(integrand, modes.point, modes.scale(), gauss_hermite(40, 1))
