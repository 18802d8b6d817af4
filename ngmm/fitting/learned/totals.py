"""What the groups' total responses say of the mean of a new group, under a log link."""

import numpy as np
import torch

from ngmm.families.arguments import MAIN
from ngmm.fitting.estimate import Solution
from ngmm.fitting.learned.shape import Total
from ngmm.formula.design import Design

_ERRORS = (0.02, 0.5)  # of a logarithm: the least that is believed, and the most that is allowed


def total_of(
    solution: Solution, design: Design, means: np.ndarray | None, sd: float
) -> Total | None:
    """Return the factor that makes the rows' means add up to their responses, with its error.

    That factor gives the least Poisson deviance. `means` are the groups' own, in gamma's units.
    It is None unless one effect simply multiplies the mean.
    """
    model, params = solution.model, solution.params
    (group,), family = model.factors, model.family
    if family.link.name != "log" or family.support not in ("count", "positive", "nonnegative"):
        return None
    if not model.is_simple and (model.parts or family.name == "lognormal"):
        return None
    predictor = model.predictor(params, model.prepare(design))
    loading, codes = predictor.loadings[0], design.codes[group]
    if model.targets(group) != (MAIN,) or not torch.allclose(loading, loading[:1]):
        return None
    eta = predictor.fixed.numpy() + (0 if means is None else sd * means[codes])
    mass = design.count * design.weight
    seen, expected = (np.bincount(codes, mass * x) for x in (design.y, np.exp(eta - eta.max())))
    with np.errstate(divide="ignore", invalid="ignore"):
        others = np.log((seen.sum() - seen) / (expected.sum() - expected))
        error = np.nan_to_num(np.sqrt(len(seen) - 1) * others.std(), nan=np.inf)  # the jackknife's
    estimate = np.log(seen.sum() / expected.sum()) - eta.max()
    return Total(sd, float(estimate), float(np.clip(error, *_ERRORS)))
