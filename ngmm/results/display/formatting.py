"""Numbers as summaries write them."""

import math
from collections.abc import Iterable

import numpy as np

_MOST_DECIMALS = 6


def decimals(sizes: Iterable[float], digits: int = 3) -> int:
    """How many decimals a column needs, for each size to show this many digits."""
    needed = [digits - 1 - math.floor(math.log10(abs(x))) for x in sizes if 0 < abs(x) < math.inf]
    return max([0, *(n for n in needed if n <= _MOST_DECIMALS)])


def number(value: float, places: int, size: float | None = None) -> str:
    """In fixed notation, unless that would hide a number of this size or be very long."""
    if np.isnan(value):
        return ""
    hidden = size is not None and 0 < abs(size) < 10.0 ** (1 - places)
    return f"{value:.3e}" if hidden or abs(value) >= 1e10 else f"{value:z.{places}f}"


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else number(p, 3)


def count(n: float, noun: str) -> str:
    """As in '1,934 rows'."""
    return f"{n:,.12g} {noun}{'' if n == 1 else 's'}"


def parameters(edf: float) -> str:
    """A count is whole; an effective number has one decimal."""
    return number(edf, 0 if float(edf).is_integer() else 1)


def label(value: object) -> str:
    """A level or a grid point, as it heads a row."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)
