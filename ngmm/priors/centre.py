"""The mean of a group's effect, as a small network of the group's average inputs."""

from dataclasses import dataclass

import numpy as np

_REACH = 1.0  # standard deviations past the training groups, after which an input is held


def group_averages(
    values: np.ndarray, codes: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's averages, and the rows behind each. Both are 0 where there are none."""
    known = ~np.isnan(values)
    weights, size = known * count[:, None], int(codes.max(initial=-1)) + 1
    sums, rows = np.zeros((2, size, values.shape[1]))
    for j, (x, weight) in enumerate(zip(np.where(known, values, 0).T, weights.T, strict=True)):
        sums[:, j], rows[:, j] = np.bincount(codes, x * weight), np.bincount(codes, weight)
    return sums / np.where(rows > 0, rows, 1), rows


@dataclass(frozen=True, eq=False)
class Averaging:
    """Turns the rows' inputs into each group's standardised averages. Arrays are (inputs,).

    An average of few rows is noisy, so it is drawn towards the overall one by its reliability.
    """

    columns: np.ndarray  # which of the rows' inputs are read
    floor: np.ndarray  # a skewed input is read as log(x + floor); NaN for the others
    least: np.ndarray  # of x + floor, so that the logarithm exists
    centre: np.ndarray
    spread: np.ndarray
    noise: np.ndarray  # the variance within groups, over that between them
    low: np.ndarray
    high: np.ndarray

    def rows(self, inputs: np.ndarray) -> np.ndarray:
        """Return the standardised inputs of each row."""
        found, logged = inputs[:, self.columns], ~np.isnan(self.floor)
        found[:, logged] = np.log((found + self.floor).clip(min=self.least)[:, logged])
        return (found - self.centre) / self.spread

    def __call__(self, inputs: np.ndarray, codes: np.ndarray, count: np.ndarray) -> np.ndarray:
        averages, rows = group_averages(self.rows(inputs), codes, count)
        shrunk = averages * rows / np.maximum(rows + self.noise, 1e-300)
        return shrunk.clip(self.low - _REACH, self.high + _REACH)


def radial_units(averages: np.ndarray, knots: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return (groups, knots) Gaussian bumps. An input whose scale is zero is not read."""
    x, z = averages * scales, knots * scales
    distances = (x**2).sum(axis=1)[:, None] + (z**2).sum(axis=1) - 2 * x @ z.T
    return np.exp(-distances / 2)


@dataclass(frozen=True, eq=False)
class Centre:
    """One hidden layer of radial units, beside a constant and the averages themselves.

    Its first output is fixed. Each further one is multiplied by a parameter of the model, which
    has a standard normal prior.
    """

    averaging: Averaging
    knots: np.ndarray  # (knots, inputs)
    scales: np.ndarray  # (blocks, inputs): each block has a unit at every knot
    weights: np.ndarray  # (1 + inputs + blocks * knots, outputs)
    seen: np.ndarray  # (groups, outputs) of the training groups, which keep their averages
    names: tuple[str, ...]  # of the inputs that it follows most
    share: float  # of the variance between groups that it foretold in held-out ones; 0 if unclear

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.weights.shape[1] - 1

    def outputs(self, averages: np.ndarray) -> np.ndarray:
        """Return (groups, outputs)."""
        inputs, knots = averages.shape[1], len(self.knots)
        found = self.weights[0] + averages @ self.weights[1 : 1 + inputs]
        blocks = self.weights[1 + inputs :].reshape(len(self.scales), knots, self.size + 1)
        for scales, weights in zip(self.scales, blocks, strict=True):
            found += radial_units(averages, self.knots, scales) @ weights
        return found
