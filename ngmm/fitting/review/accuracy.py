"""What to tell the user about the accuracy of the integral."""

import math

from ngmm.fitting.estimate import Solution
from ngmm.fitting.source import Source
from ngmm.likelihood import ode, quadrature
from ngmm.likelihood.precision.pattern import Pattern
from ngmm.likelihood.precision.stack import Stack
from ngmm.likelihood.precision.strategy import SMALL_REMAINDER
from ngmm.likelihood.propagation.integrator import Propagation

# An approximation's error grows with the groups, and so does the information. This much for the
# root of their number may move a variance by half of its standard error.
_APPROXIMATION_ERROR = 0.1


def review_integral(source: Source, solution: Solution) -> tuple[list[str], list[str]]:
    """Notes and doubts."""
    groups = sum(map(len, solution.model.layout.groups.values()))
    if solution.model.is_correlated:  # any row may then have an effect of its own
        groups = max(groups, int(source.nobs))
    notes, is_iterative = [], _is_iterative(source, solution)
    if is_iterative:
        notes.append(
            "The crossed effects are too many to factorise, so the likelihood and their posterior "
            "variances are estimated from seeded random probes. llf_error "
            + ("includes that." if solution.integrator.knows_error else "counts only that.")
        )
    if _was_left_to_laplace(source, solution):
        notes.append(
            "Expectation propagation does not serve this model, so it got Laplace's "
            "approximation, whose error is unknown."
        )
    if is_iterative or solution.integrator.is_approximation:
        allowed = _APPROXIMATION_ERROR * max(math.sqrt(groups), 10)
        cause = (
            "the effects' posteriors are far from normal, as with rare events and large variances. "
            "The variances may be biased; simplify the random terms to check them."
        )
    else:
        allowed = quadrature.TOLERANCE * max(1, groups / quadrature.MANY_GROUPS)
        allowed = max(allowed, 2 * ode.TOLERANCE * groups * (solution.method == "ode"))
        cause = (
            "the integration's grid is too coarse. If you chose the grid, refine it or use "
            "method='auto'; if not, simplify the random terms, or use the family's default link."
        )
    doubt = f"The log-likelihood may be off by {solution.error:.2g}: {cause}"
    return notes, [doubt] * (solution.error > allowed)


def _is_iterative(source: Source, solution: Solution) -> bool:
    model = solution.model
    if model.is_correlated:
        return False
    sizes = sorted(len(x) * model.rank(group) for group, x in model.layout.groups.items())
    if not solution.error > 0 or sum(sizes[:-1]) <= SMALL_REMAINDER:
        return False
    return Pattern(Stack(model.observations(source.sample)).factors).is_iterative


def _was_left_to_laplace(source: Source, solution: Solution) -> bool:
    model = solution.model
    if solution.integrator.knows_error or (len(model.factors) < 2 and not model.is_correlated):
        return False
    if solution.trainer != "newton" and model.density._multimodal:
        return True
    return not Propagation.serves(model.density, model.observations(source.sample))
