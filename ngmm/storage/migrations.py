"""The contents of an older file, brought up to today's format one version at a time.

A migration sees plain JSON and the arrays, and no class, so it never has to change.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Content = dict[str, Any]


def _from_1(content: Content, arrays: list[np.ndarray]) -> Content:
    """Format 1 named its records after the classes of the first release."""
    types = {
        "Shapes": "ExactPosteriors",
        "Lines": "UnivariatePosteriors",
        "Joints": "MultivariatePosteriors",
        "Curves": "LogSplines",
        "Clouds": "PosteriorGrids",
        "Cells": "JointPrecision",
    }
    fields = {
        "StoredPosteriors": {"shapes": "exact", "cells": "precision"},
        "Shapes": {"lines": "univariate", "joints": "multivariate"},
        "Lines": {"curves": "densities"},
        "Joints": {"margins": "marginals"},
        "SmoothColumns": {"shares": "level_frequencies"},
        "DeepEncoding": {"shares": "level_frequencies"},
    }

    def rename(name: str, stored: Content) -> tuple[str, Content]:
        words = fields.get(name, {})
        return types.get(name, name), {words.get(key, key): x for key, x in stored.items()}

    return {**content, "state": {k: _rewrite(x, rename) for k, x in content["state"].items()}}


MIGRATIONS = {1: _from_1}  # by the version that each reads
VERSION = len(MIGRATIONS) + 1


def migrate(version: int, content: Content, arrays: list[np.ndarray]) -> Content:
    """A migration may append to `arrays`."""
    for old in range(version, VERSION):
        content = MIGRATIONS[old](content, arrays)
    return content


def _rewrite(value: Any, change: Callable[[str, Content], tuple[str, Content]]) -> Any:
    """Change the name and fields of every record, the innermost first."""
    if isinstance(value, list):
        return [_rewrite(item, change) for item in value]
    if not isinstance(value, dict):
        return value
    name, fields = change(
        value["type"], {k: _rewrite(x, change) for k, x in value["fields"].items()}
    )
    return {"type": name, "fields": fields}
