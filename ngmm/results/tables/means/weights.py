"""The weights that each kind of contrast gives to a set of means."""

from collections.abc import Mapping
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ngmm.results.display.formatting import label

Weights = dict[int, float]  # by each mean's place in its set
_ROUNDING = 1e-9  # in a sum of weights such as thirds, over their size


def check_method(method: Any) -> None:
    is_named = isinstance(method, str) and method in ("pairwise", "control")
    if not (is_named or (isinstance(method, Mapping) and method)):
        raise ValueError(
            "method must be 'pairwise' or 'control', or give each contrast's weights, as in "
            f"{{'b - a': {{'a': -1, 'b': 1}}}}, not {method!r}."
        )


def differences(
    levels: pd.DataFrame, method: str, later_first: bool, sign: str
) -> list[tuple[str, Weights]]:
    """Return the name and weights of every pair of levels, or of each level and the first."""
    labels = _labels(levels)
    pairs = [(b, a) if later_first else (a, b) for a, b in combinations(range(len(labels)), 2)]
    pairs = [(k, 0) for k in range(1, len(labels))] if method == "control" else pairs
    return [(f"{labels[a]} {sign} {labels[b]}", {a: 1.0, b: -1.0}) for a, b in pairs]


def custom(levels: pd.DataFrame, method: Mapping[Any, Any]) -> list[tuple[str, Weights]]:
    """Read a user's weights: for each contrast, a mapping from levels or a list in their order."""
    labels, rows = _labels(levels), levels.to_numpy(object)
    places: dict[Any, int] = {text: k for k, text in enumerate(labels)}
    places |= {tuple(row) if len(row) > 1 else row[0]: k for k, row in enumerate(rows)}
    found = []
    for name, given in method.items():
        if isinstance(given, Mapping | pd.Series):
            given = dict(given.items())
            if unknown := [level for level in given if level not in places]:
                raise ValueError(
                    f"The contrast {name!r} gives a weight to {unknown[0]!r}, which is not among "
                    f"the levels: {', '.join(map(repr, labels))}."
                )
            weights = {places[level]: weight for level, weight in given.items()}
        elif pd.api.types.is_list_like(given, allow_sets=False) and len(given) == len(labels):
            weights = dict(enumerate(given))
        else:
            raise ValueError(
                f"The contrast {name!r} must map levels to weights, or list a weight for each of "
                f"{', '.join(map(repr, labels))}, not {given!r}."
            )
        are_numbers = all(isinstance(x, Real) and np.isfinite(float(x)) for x in weights.values())
        if not are_numbers or not any(weights.values()):
            raise ValueError(f"The weights of {name!r} must be numbers, not all 0, not {given!r}.")
        found.append((str(name), {k: float(x) for k, x in weights.items()}))
    return found


def adds_to_zero(weights: Weights) -> bool:
    return abs(sum(weights.values())) <= _ROUNDING * sum(map(abs, weights.values()))


def _labels(levels: pd.DataFrame) -> list[str]:
    return [" ".join(map(label, row)) for row in levels.to_numpy(object)]
