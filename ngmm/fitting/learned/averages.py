"""Which inputs' group averages are worth reading, and on what scale."""

from dataclasses import replace

import numpy as np

from ngmm.priors.centre import Averaging, group_averages

_MOST_INPUTS = 60
_NO_VARIANCE = 1e-9  # as a share of an input's whole variance
_LESS_SKEWED = 0.1  # the fall in skewness for which an input is read as its logarithm
_BELOW = 4.0  # a logged input is held once it is so many times below its least value


def learn_averaging(
    inputs: np.ndarray, codes: np.ndarray, count: np.ndarray, linear: int
) -> Averaging:
    """Return the scaling of the inputs whose averages differ between groups.

    The first `linear` inputs are linear columns, which are read as they are. One that is constant
    within groups is left out: it has a coefficient, which the mean must not take a share of.
    """
    columns = np.flatnonzero(np.fmax.reduce(inputs, axis=0) > np.fmin.reduce(inputs, axis=0))
    floor, least = np.full((2, len(columns)), np.nan)
    for place in np.flatnonzero(columns >= linear):
        floor[place], least[place] = _logarithm(inputs[:, columns[place]])
    zero, one = np.zeros(len(columns)), np.ones(len(columns))
    values = Averaging(columns, floor, least, zero, one, zero, zero, zero).rows(inputs)
    averages, rows = group_averages(values, codes, count)
    has_rows = rows > 0
    centre, between = averages.mean(axis=0, where=has_rows), averages.var(axis=0, where=has_rows)
    squares = count @ np.nan_to_num(values - averages[codes]) ** 2
    within = squares / (rows - has_rows).sum(axis=0).clip(min=1)
    whole = np.nanvar(values, axis=0)
    signal = between - np.mean(within / rows.clip(min=1), axis=0, where=has_rows)
    noise = within / signal.clip(min=between / len(averages) + 1e-300)
    is_kept = between > _NO_VARIANCE * whole
    is_kept &= (columns >= linear) | (within > _NO_VARIANCE * whole)
    kept = np.flatnonzero(is_kept)[-_MOST_INPUTS:]
    unbounded = np.full(len(columns), np.inf)
    parts = columns, floor, least, centre, np.sqrt(whole), noise, -unbounded, unbounded
    found = Averaging(*(x[kept] for x in parts))
    seen = found(inputs, codes, count)
    return replace(found, low=seen.min(axis=0), high=seen.max(axis=0))


def _logarithm(x: np.ndarray) -> tuple[float, float]:
    """Return `Averaging`'s floor and least value, or NaN unless the logarithm is less skewed."""
    x = x[~np.isnan(x)]
    if x.min() < 0:
        return np.nan, np.nan
    floor = 0.0 if x.min() > 0 else float(np.median(x[x > 0])) / _BELOW
    is_better = abs(_skewness(np.log(x + floor))) < abs(_skewness(x)) - _LESS_SKEWED
    return (floor, (x.min() + floor) / _BELOW) if is_better else (np.nan, np.nan)


def _skewness(x: np.ndarray) -> float:
    return float(np.mean(((x - x.mean()) / (x.std() or 1.0)) ** 3))
