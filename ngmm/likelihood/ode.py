"""One effect a group, as an ordinary differential equation.

Each group's interval [a, b] is mapped to [0, 1], and all groups are solved as one system:

    dF/dt = exp(L(a + (b - a) t) - L*),    F(0) = 0,    log-likelihood = L* + log((b - a) F(1)).

L* is L at the mode. At a and b, L has fallen M^2 / 2 below it: the paper's truncation, applied
where the posterior is. If it has several modes, the interval holds them all.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.likelihood.base import Observations
from ngmm.likelihood.grids.adapted import AdaptedRule
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.modes import level_set
from ngmm.likelihood.grids.multimodal import other_modes
from ngmm.likelihood.grids.rules import Rule, uniform
from ngmm.likelihood.grids.single import GridIntegrator
from ngmm.likelihood.methods import ADAPTIVE_SOLVERS, MOST_STEPS, ODE
from ngmm.priors.standard import log_prior

TOLERANCE = 5e-7  # of a group's log-likelihood
_FIRST_STEPS, _MOST_STEPS = 32, 2048
_HEAVY_DEPTH = 22.0  # M^2 / 2 for a tail that may level off
# Where in a step each solver reads the slope, and with what weight.
_STAGES = {
    "euler": {0.0: 1.0},
    "midpoint": {0.5: 1.0},
    "rk4": {0.0: 1 / 8, 1 / 3: 3 / 8, 2 / 3: 3 / 8, 1.0: 1 / 8},
}


@dataclass(frozen=True)
class _Interval:
    integrand: Integrand
    start: Tensor  # (groups, 1)
    length: Tensor  # (groups, 1)

    def log_slope(self, times: Tensor) -> Tensor:
        points = torch.addcmul(self.start, self.length, times)[:, :, None]
        return self.integrand.loglik(points) + log_prior(points)

    def where(self, chosen: Tensor) -> "_Interval":
        return _Interval(self.integrand.where(chosen), self.start[chosen], self.length[chosen])

    def adapted(
        self, rule: Rule, finer: Rule | None, log_area: Tensor, error: Tensor | None
    ) -> AdaptedRule:
        loglik, scale = log_area + self.length[:, 0].log(), self.length[:, :, None]
        return AdaptedRule(self.integrand, self.start, scale, rule, finer, loglik, error)


class OdeIntegrator(GridIntegrator):
    """Euler's method, which is the trapezoid rule here and converges geometrically.

    The slope does not depend on F, so it is evaluated for all steps at once and the solver reads it
    from that table. Groups that need more steps get twice as many until they are within tolerance.
    """

    name, description, scope = "ode", "by ODE", "integrates one effect a group"

    def place(self, integrands: Iterable[Integrand]) -> Iterator[AdaptedRule]:
        by_steps = defaultdict(list)
        for integrand in integrands:
            for part, table, error in _refine(*self._interval(integrand)):
                by_steps[table.shape[1]].append((part, table, error))
        for steps, parts in by_steps.items():
            areas = _solve_table(torch.cat([table for _, table, _ in parts]))
            areas = areas.split([len(table) for _, table, _ in parts])
            for (part, _, error), area in zip(parts, areas, strict=True):
                # The error bounds that of half the steps, so those are enough for derivatives.
                yield part.adapted(uniform(steps // 2), uniform(steps), area, error)

    def _interval(self, integrand: Integrand) -> tuple[_Interval, Tensor | None]:
        """With the fewest steps that resolve each mode, where there may be several."""
        modes = self.modes(integrand)
        if not self.family._multimodal:
            ends = level_set(integrand.along, modes, ODE().truncation ** 2 / 2, slack=0.2)
            return _Interval(integrand, ends[:, :1], ends.diff(dim=1)), None
        low, high = level_set(integrand.along, modes, _HEAVY_DEPTH, slack=0.2).unbind(1)

        def is_inside(groups: Tensor, points: Tensor) -> Tensor:
            return (low[groups] < points[:, 0]) & (points[:, 0] < high[groups])

        narrowest = modes.scale()[:, 0, 0]
        groups, others = other_modes(integrand, modes, is_inside)
        if len(groups):
            ends = level_set(integrand.take(groups).along, others, _HEAVY_DEPTH, slack=0.2)
            low = low.scatter_reduce(0, groups, ends[:, 0], "amin")
            high = high.scatter_reduce(0, groups, ends[:, 1], "amax")
            narrowest = narrowest.scatter_reduce(0, groups, others.scale()[:, 0, 0], "amin")
        return _Interval(integrand, low[:, None], (high - low)[:, None]), (high - low) / narrowest


class ChosenOdeIntegrator(GridIntegrator):
    """The solver, steps and bounds that the user chose, whatever their error."""

    name = "ode"

    def __init__(self, family: Family, observations: Observations, method: ODE) -> None:
        super().__init__(family, observations)
        self.method, self.follows_posterior = method, method.bounds is None

    def place(self, integrands: Iterable[Integrand]) -> Iterator[AdaptedRule]:
        return (placed for integrand in integrands for placed in self._place(integrand))

    def place_coarse(self, integrands: Iterable[Integrand]) -> Iterator[AdaptedRule]:
        return self.place(integrands)

    def _place(self, integrand: Integrand) -> Iterator[AdaptedRule]:
        method, modes = self.method, self.modes(integrand, tolerance=1e-12)
        if method.bounds is None:
            ends = level_set(integrand.along, modes, method.truncation**2 / 2, slack=1e-6)
        else:
            ends = modes.point.new_tensor(method.bounds).expand(len(integrand), 2)
        whole = _Interval(integrand, ends[:, :1], ends.diff(dim=1))
        parts = [(whole, method.steps)]
        if method.steps is None:
            parts = [(part, table.shape[1]) for part, table, _ in _refine(whole)]
        for part, steps in parts:
            assert steps is not None
            rule = _stages(method.solver, steps)
            peak = part.log_slope(rule.points[:, 0]).amax(dim=1)

            def slope(time: Tensor, part: _Interval = part, peak: Tensor = peak) -> Tensor:
                log_slope = part.log_slope(time.clamp(0, 1)[None])[:, 0] - peak
                return log_slope.nan_to_num(-torch.inf).clamp(max=600).exp()

            area = _solve(slope, len(peak), steps, method.solver)
            yield part.adapted(rule, None, area.log() + peak, None)


def _refine(
    interval: _Interval, fewest: Tensor | None = None
) -> Iterator[tuple[_Interval, Tensor, Tensor]]:
    """Sets of groups, each with its table of log slopes and its errors."""
    table = interval.log_slope(uniform(_FIRST_STEPS).points[:, 0])
    # At the kink where a mean leaves its range, more steps would gain little.
    most = _MOST_STEPS if fewest is None else MOST_STEPS
    most = _MOST_STEPS // 4 if interval.integrand.family._restricted else most
    while True:
        steps, shares = table.shape[1], table.softmax(dim=1)
        # The error at half the steps is the table's highest frequency. That alone could vanish by
        # the luck of its phase; its neighbour, being complex, cannot.
        roughness = torch.fft.rfft(shares)[:, -2:].abs().amax(dim=1)
        if fewest is not None:
            roughness = roughness.where(~(steps < fewest), 1)
        rounding = interval.integrand.rounding()
        rough = (roughness > TOLERANCE + rounding) & (steps < most)
        if not rough.all():
            tails = steps * shares[:, 0] / 8  # a bound, since L falls at least as fast as its chord
            yield interval.where(~rough), table[~rough], (roughness + tails + rounding)[~rough]
        if not rough.any():
            return
        interval, fewest = interval.where(rough), None if fewest is None else fewest[rough]
        between = interval.log_slope(uniform(2 * steps).points[1::2, 0])
        table = torch.stack([table[rough], between], dim=2).flatten(1)


def _solve_table(table: Tensor) -> Tensor:
    peak, steps = table.amax(dim=1), table.shape[1]
    slopes = (table.T - peak).exp().contiguous()
    area = _solve(lambda time: slopes[round(float(time) * steps)], len(table), steps, "euler")
    return area.log() + peak


def _solve(slope: Callable[[Tensor], Tensor], groups: int, steps: int, solver: str) -> Tensor:
    """F(1)."""
    from torchdiffeq import odeint  # it loads scipy.integrate, which is slow

    grid = torch.linspace(0, 1, steps + 1, dtype=torch.float64)
    options: dict[str, object] = {"grid_constructor": lambda *_: grid}
    if solver in ADAPTIVE_SOLVERS:
        # The slope is near zero at the start, and a first step sized by it would leap the peak.
        options = {"step_t": grid[1:-1], "norm": lambda errors: errors.abs().max()}
    return odeint(
        lambda time, _: slope(time),
        grid.new_zeros(groups),
        grid[::steps],
        method=solver,
        options=options,
        rtol=1e-9,
        atol=1e-11,
    )[-1]


def _stages(solver: str, steps: int) -> Rule:
    """The points at which a solver reads the slope. An adaptive one borrows RK4's."""
    stages, euler = _STAGES.get(solver, _STAGES["rk4"]), uniform(steps)
    offsets, weights = euler.points.new_tensor(list(stages.items())).T
    return Rule(
        (euler.points + offsets / steps).reshape(-1, 1),
        (euler.log_weights[:, None] + weights.log()).flatten(),
    )
