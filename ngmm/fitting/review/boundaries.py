"""Parts and shapes whose best value lies at an end of their range."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, ZERO
from ngmm.families.support import DISCRETE
from ngmm.fitting.estimate import Solution
from ngmm.fitting.source import Source
from ngmm.formula.design import Design
from ngmm.terms.model import Model

_FAR = 14.0  # a log or logit past this is on its way to infinity
INFINITE_SE = 300.0  # so is one with such an error, for a typical change in a column


def boundary_notes(source: Source, solution: Solution) -> list[str]:
    model, notes = solution.model, []
    family = model.family._given(solution.params[model.shape_slice])
    ends = _ends(source, solution)
    if ZERO in ends:
        notes += _zero_notes(model.layout.parts[ZERO].argument, *ends[ZERO])
    if DISPERSION in ends and family.support in DISCRETE:
        low, high, rows = ends[DISPERSION]
        what, plain = (
            ("alpha", "Poisson") if family.support == "count" else ("The dispersion", "binomial")
        )
        if low:
            where = "" if low == rows else f" in {low:,} rows"
            notes.append(
                f"{what} is at zero{where}: the counts vary no more than {plain} counts would."
            )
        if high and is_log_series(source, solution):
            notes.append(
                "alpha is infinite and the conditional mean is zero: the positive counts follow "
                "the logarithmic series. Predictions hold, but the intercept means nothing."
            )
    return notes + (family.shape_notes() if model.shape_names else [])


def is_log_series(source: Source, solution: Solution) -> bool:
    """Whether a truncated negative binomial has gone to its limit of infinite alpha."""
    model = solution.model
    if "hurdle" not in model.layout.arguments or not model.family.has_log_series_limit:
        return False
    return bool(_ends(source, solution).get(DISPERSION, (0, 0))[1])


def vague_directions(
    model: Model, covariance: Tensor, design: Design, se: float = INFINITE_SE
) -> Tensor:
    """The projection on directions with a larger error, in a part, a shape or the dispersion.

    A part's error is that of its predictor, in the rows that the direction moves.
    """
    is_tail = torch.arange(model.size) >= model.shape_slice.start
    found = (is_tail & (covariance.diagonal() > se**2)).double().diag()
    for part, linear in model.parts.items():
        own = model.part_slices[part]
        variances, axes = torch.linalg.eigh(covariance[own, own])
        squares = (linear.prepare(design.parts[part].fixed) @ axes).square()
        variances = variances * squares.square().sum(dim=0) / squares.sum(dim=0)
        found[own, own] = axes * (variances > se**2) @ axes.T
    return found


def _zero_notes(argument: str, low: int, high: int, rows: int) -> list[str]:
    what = "an extra zero" if argument == "zero_inflation" else "a zero"
    if low == rows:
        remedy = f" {argument}= can be left out." if argument == "zero_inflation" else ""
        return [
            f"The zero part is at its boundary: the chance of {what} is 0 in every row.{remedy}"
        ]
    return [
        f"The zero part is at its boundary: the chance of {what} is {end} in {count:,} rows, so "
        "some of its coefficients are infinite, and their sizes and tests mean nothing."
        for count, end in ((low, 0), (high, 1))
        if count
    ]


def _ends(source: Source, solution: Solution) -> dict[str, list[int]]:
    """For each further predictor: the rows that are far below zero, far above it, and all."""
    model = solution.model
    if not model.parts:
        log = float(model.dispersion(solution.params).log())
        return {DISPERSION: [log < -_FAR, log > _FAR, 1]} if model.has_dispersion else {}
    found = source.map(partial(_count_ends, solution))
    return {name: sum(x[name] for x in found).tolist() for name in found[0]}  # type: ignore[union-attr]


def _count_ends(solution: Solution, design: Design) -> dict[str, np.ndarray]:
    model, params = solution.model, solution.params
    rows = model.prepare(design)
    found = {part: model.fixed(params, rows, part) for part in model.parts}
    if model.has_dispersion:
        found[DISPERSION] = params[-1].expand(len(design))
    return {k: np.array([(x < -_FAR).sum(), (x > _FAR).sum(), len(x)]) for k, x in found.items()}
