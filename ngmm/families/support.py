"""The values that a family allows its response to take."""

from typing import Literal

Support = Literal[
    "real",
    "positive",
    "nonnegative",
    "unit",  # strictly between 0 and 1
    "unit_or_zero",
    "count",
    "binomial",  # a proportion of whole trials
    "ordinal",  # a category's place, from 0
]

DISCRETE = ("count", "binomial", "ordinal")
WITH_ZERO: dict[Support, Support] = {"positive": "nonnegative", "unit": "unit_or_zero"}
