"""Checks of the arguments that several methods share."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

_MOST_DRAWS = 2**30  # numbers in one result: 8 GiB


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def tails(level: Any) -> tuple[float, float]:
    """The probabilities at the ends of a central interval."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2, (1 + float(level)) / 2


def check_draws(n: Any, each: int) -> None:
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise ValueError(f"n must be a whole number of draws, at least 1, not {n!r}.")
    if int(n) * each > _MOST_DRAWS:
        raise ValueError(
            f"{n:,} draws of {each:,} values would take over 8 GiB. Ask for fewer at a time."
        )


def generators(seed: Any) -> tuple[np.random.Generator, torch.Generator]:
    """Generators of our own. Without a seed they differ at each call."""
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a whole number from 0 up, a numpy Generator or None, not {seed!r}."
        ) from None
    return generator, torch.Generator().manual_seed(int(generator.integers(2**63)))
