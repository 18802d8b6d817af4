"""The ways of integrating that a user can ask for."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

FIXED_STEP_SOLVERS = ("euler", "midpoint", "rk4")
ADAPTIVE_SOLVERS = ("dopri5", "dopri8", "bosh3")
MOST_STEPS = 16_384
MOST_NODES_A_SIDE = 300


@dataclass(frozen=True)
class ODE:
    """Settings for integrating one effect a group as an ordinary differential equation.

    Pass it to `ngmm.glmm` as `method=`. The default method needs no settings, so this is for
    studying the integral itself.

    Args:
        steps: The number of steps, the same for every group. By default, each group gets as many as
            it needs for an accurate integral.
        solver: The torchdiffeq method, which is `"euler"`, `"midpoint"`, `"rk4"`, `"bosh3"`,
            `"dopri5"` or `"dopri8"`. Here Euler's is the trapezoid rule, and the most accurate.
        truncation: How far each group's interval reaches. It ends where the log integrand has
            fallen by `truncation**2 / 2`, which is that many standard deviations of a normal
            posterior.
        bounds: One interval for every group's standardised effect, such as `(-5, 5)`, as in the
            paper. It is inaccurate for large groups. By default, each interval follows its group's
            posterior.

    Example:
        >>> import ngmm
        >>> seizures = ngmm.datasets.load("epilepsy")
        >>> ngmm.glmm("y ~ lbase + (1 | subject)", seizures, "nbinom2", method=ngmm.ODE(64)).method
        'ode'
    """

    steps: int | None = None
    solver: str = "euler"
    truncation: float = 6.0
    bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            _check_count("steps", self.steps, 2, MOST_STEPS)
        if self.solver not in (solvers := FIXED_STEP_SOLVERS + ADAPTIVE_SOLVERS):
            raise ValueError(f"solver must be one of {', '.join(solvers)}, not {self.solver!r}.")
        if not (isinstance(self.truncation, Real) and 0 < self.truncation <= 35):
            raise ValueError(f"truncation must be above 0, up to 35, not {self.truncation!r}.")
        if self.bounds is not None:
            ends = tuple(self.bounds) if hasattr(self.bounds, "__iter__") else ()
            numbers = all(isinstance(end, Real) and math.isfinite(end) for end in ends)
            if not (len(ends) == 2 and numbers and ends[0] < ends[1]):
                raise ValueError(f"bounds must be two rising numbers, not {self.bounds!r}.")
            object.__setattr__(self, "bounds", (float(ends[0]), float(ends[1])))


@dataclass(frozen=True)
class Quadrature:
    """Settings for integrating the random effects on a grid of nodes.

    Pass it to `ngmm.glmm` as `method=`. It serves up to four effects a group, or two nested levels.

    Args:
        nodes: The number of Gauss-Hermite nodes in each dimension, like lme4's `nAGQ`. One node is
            Laplace's method. By default, each group gets as many as it needs for an accurate
            integral.
        adaptive: Whether to move the nodes to each group's posterior. False leaves them on the
            prior, and needs `nodes` of 2 or more.

    Example:
        >>> import ngmm
        >>> seizures = ngmm.datasets.load("epilepsy")
        >>> method = ngmm.Quadrature(nodes=9)
        >>> ngmm.glmm("y ~ lbase + (1 | subject)", seizures, "nbinom2", method=method).method
        'quadrature'
    """

    nodes: int | None = None
    adaptive: bool = True

    def __post_init__(self) -> None:
        if self.nodes is not None:
            _check_count("nodes", self.nodes, 1, MOST_NODES_A_SIDE)
        if not self.adaptive and self.nodes in (None, 1):
            raise ValueError("Quadrature(adaptive=False) needs nodes=, at least 2.")


Method = str | ODE | Quadrature


def _check_count(name: str, value: Any, least: int, most: int) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
