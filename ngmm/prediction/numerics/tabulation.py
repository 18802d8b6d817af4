"""Turning log densities that are costly to evaluate into `LogSplines`."""

from functools import cache

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ngmm.likelihood.grids.modes import Modes, level_set
from ngmm.prediction.numerics.batches import chunks, concatenate, distinct, find, where
from ngmm.prediction.numerics.logsplines import TERMS, LogSplines
from ngmm.prediction.numerics.trapezoid import LogFunction

DEPTH = 50.0  # a log-spline ends where it has fallen this far: ten standard deviations of a normal
_TOLERANCE = 1e-5  # for a panel's last Chebyshev coefficients; the error is well below them
_WILD = 0.02  # past this, they show a polynomial that swings between its points
_MOST_SPLITS = 14


def tabulate(
    function: LogFunction, centre: Tensor, spread: Tensor, hull: Tensor | None = None
) -> LogSplines:
    """Normalised log-splines of unnormalised log densities, given roughly where each one lies.

    `hull` gives ends, (tasks, 2), for densities that may have modes beyond a deep valley.
    """
    parts = [
        _tabulate(function, tasks, centre[tasks], spread[tasks], hull)
        for tasks in chunks(len(centre), 2 * TERMS)
    ]
    none = centre.new_zeros(0, TERMS)
    return concatenate(parts) if parts else LogSplines(torch.arange(0), none[:, :2], none)


def divide(densities: LogSplines, index: Tensor, x: Tensor, logs: Tensor) -> LogSplines:
    """Each log-spline without one of its own factors, which is smooth wherever the log-spline is.

    The factor of spline `index` has the values `logs` at `x`, for each panel tried.
    """
    owner = torch.repeat_interleave(densities.sizes)
    ends = torch.cat([x, _points(densities.edges)])[:, [0, -1]]
    key = distinct(torch.cat([index, owner]), ends)[1]
    tried = find(key[: len(index)], key[len(index) :])
    assert (tried >= 0).all()
    factor = _fit(logs[tried], straight=~densities.coefficients[:, 2:].any(dim=1))
    return LogSplines(densities.sizes, densities.edges, densities.coefficients - factor)


def tolerance_factor(fall: Tensor) -> Tensor:
    """How many times the usual error is harmless this far below the peak of a log density."""
    return ((fall - 20) / 2).clamp(0, 7).exp()


def _tabulate(
    function: LogFunction, tasks: Tensor, centre: Tensor, spread: Tensor, hull: Tensor | None
) -> LogSplines:
    top = function(tasks, centre[:, None])[:, 0]

    def along(chosen: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The slope only guides the search, so that of a parabola through the centre will do."""
        value = function(tasks[chosen], x)
        return value, 2 * (value - top[chosen, None]) / (x - centre[chosen, None])

    modes = Modes(centre[:, None], top, spread[:, None, None] ** -2)
    low, high = level_set(along, modes, DEPTH, slack=0.5).unbind(dim=1)
    if hull is not None:
        low, high = low.minimum(hull[tasks, 0]), high.maximum(hull[tasks, 1])
    owner = torch.arange(len(tasks)).repeat(2)
    edges = torch.stack([torch.cat([low, centre]), torch.cat([centre, high])], dim=1)
    done = []
    for splits in range(_MOST_SPLITS + 1):
        values = function(tasks[owner], _points(edges)) - top[owner, None]
        fall = -values.amax(dim=1)
        # Narrow panels hold little mass. Asking less of them ends the splitting at a kink.
        allowed = _TOLERANCE * tolerance_factor(fall) * 4.0 ** max(0, splits - 4)
        error = (values @ _matrices()[1][:, -2:]).abs().amax(dim=1)
        final = (error <= allowed) | ~(fall < DEPTH) | (splits == _MOST_SPLITS)
        fitted = _fit(values, straight=~(error < _WILD))
        done.append((owner[final], edges[final], fitted[final], fall[final]))
        owner, (left, right) = owner[~final].repeat(2), edges[~final].unbind(dim=1)
        if not len(owner):
            break
        middle = (left + right) / 2
        edges = torch.stack([torch.cat([left, middle]), torch.cat([middle, right])], dim=1)
    owner, edges, coefficients, fall = map(torch.cat, zip(*done, strict=True))
    order = edges[:, 0].argsort(stable=True)
    order = order[owner[order].argsort(stable=True)]
    order = order[_between_live(owner[order], ~(fall[order] >= DEPTH))]
    return _normalise(owner[order], edges[order], coefficients[order])


def _between_live(owner: Tensor, live: Tensor) -> Tensor:
    """The panels from each log-spline's first live one to its last."""
    place, alive = torch.arange(len(owner)), where(live)
    ends = [
        place.new_zeros(int(owner[-1]) + 1).scatter_reduce(
            0, owner[alive], alive, end, include_self=False
        )
        for end in ("amin", "amax")
    ]
    return (place >= ends[0][owner]) & (place <= ends[1][owner])


def _normalise(owner: Tensor, edges: Tensor, coefficients: Tensor) -> LogSplines:
    sizes = owner.bincount()
    mass = LogSplines(sizes, edges, coefficients).masses()[1].sum(dim=1)
    coefficients[:, 0] -= mass.new_zeros(len(sizes)).index_add_(0, owner, mass).log()[owner]
    return LogSplines(sizes, edges, coefficients)


def _points(edges: Tensor) -> Tensor:
    left, right = edges[:, :1], edges[:, 1:]
    return (left + right) / 2 + (right - left) / 2 * _matrices()[0]


def _fit(values: Tensor, straight: Tensor) -> Tensor:
    """The polynomials through the values, or for some panels the lines through their ends."""
    _, to_chebyshev, to_powers = _matrices()
    line = torch.zeros_like(values)
    line[:, 0], line[:, 1] = (values[:, -1] + values[:, 0]) / 2, (values[:, -1] - values[:, 0]) / 2
    return torch.where(straight[:, None], line, values @ to_chebyshev @ to_powers)


def _matrices() -> list[Tensor]:
    """A panel's points; the map from values there to Chebyshev terms; and from those to powers."""
    return [torch.from_numpy(array) for array in _arrays()]


@cache
def _arrays() -> tuple[np.ndarray, ...]:
    points = chebyshev.chebpts2(TERMS)
    to_powers = np.zeros((TERMS, TERMS))
    for degree in range(TERMS):
        to_powers[degree, : degree + 1] = chebyshev.cheb2poly(np.eye(TERMS)[degree])
    return points, np.linalg.inv(chebyshev.chebvander(points, TERMS - 1)).T, to_powers
