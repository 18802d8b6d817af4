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
    """Integrate one effect a group as an ordinary differential equation.

    steps: the same number for every group. By default each gets as many as its error asks for.
    solver: a torchdiffeq method. Euler's is the trapezoid rule here, and the most accurate.
    truncation: M. A group's interval ends where its log integrand has fallen by M**2 / 2.
    bounds: one interval for every group's standardised effect, as in the paper.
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
    """Integrate up to four effects a group, or two nested levels, on a grid of nodes.

    nodes: Gauss-Hermite nodes a dimension. By default each group gets as many as its error asks.
    adaptive: False leaves the nodes on the prior, instead of moving them to each posterior.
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
