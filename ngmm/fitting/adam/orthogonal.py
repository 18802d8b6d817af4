"""Linear coefficients that hold beside early-stopped networks.

What a network misses of f is credited to any linear column t that depends on its inputs x. The
bias is of first order in the network's error. Beside a fitted E[t | x] it is the product of two
errors, since t's score is then orthogonal to both (Chernozhukov and others, 2018). So the model is
refitted with the networks' held-out values, and the fits of E[t | x], as linear terms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from ngmm.families import Family, Gaussian
from ngmm.families.arguments import MAIN
from ngmm.fitting.adam.validation import Checkpoint, Validation
from ngmm.fitting.cov_types.robust import cluster_robust, holding_factor
from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.gauss_newton.expectation import sparse_expectations
from ngmm.fitting.linear.newton import fit_linear
from ngmm.fitting.linear.start import start
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import LocalSource
from ngmm.formula.design import Design, Layout

_MOST_TRAINED = 4  # columns that each get networks of their own, where a cheaper fit can serve
_ENOUGH_CLUSTERS = 40  # for a sandwich, which then allows for what the networks missed


@dataclass(frozen=True)
class DebiasedCoefficients:
    """Linear coefficients that are free of the networks' bias, with their covariance."""

    columns: list[int]  # places in `layout.fixed_names`
    coefficients: Tensor
    covariance: Tensor


def orthogonal_coefficients(
    validation: Validation,
    checkpoint: Checkpoint,
    settings: Settings,
    cross_fit: Callable[[LocalSource, Solution], np.ndarray],
) -> DebiasedCoefficients | None:
    """Of the columns that can be freed of the networks' bias.

    `cross_fit` trains networks on the same folds, and gives each row's held-out value.
    """
    model, design = validation.problem.model, validation.problem.design
    columns = model.outside_columns()
    if (
        not columns
        or len(validation.rows) < len(design)
        or model.layout.fixed_names[0] != "Intercept"
    ):
        return None
    terms, is_main = design.fixed[:, columns], [x.part == MAIN for x in model.layout.networks]
    expected = list(sparse_expectations(model.layout, design, terms))
    if any(is_main) and (len(columns) <= _MOST_TRAINED or not expected):
        for t in terms.T:
            source = _regression(model.layout, design, is_main, t)
            expected.append(cross_fit(source, _fitted(source, Gaussian(), Settings())))
    held = validation.source(checkpoint).sample
    slopes = checkpoint.params[:, model.slices[0]] @ model.linear.whitening[columns].T * model.unit
    own = (terms[validation.rows] * slopes.numpy()[validation.folds]).sum(axis=1)
    offset = design.offset[validation.rows]
    further = [held.offset - offset - own, *(x[validation.rows] for x in expected)]
    names = (*model.layout.fixed_names, *(f"nuisance {k}" for k in range(len(further))))
    random = [
        replace(spec, network=None, correlated=False) if spec.network else spec
        for spec in model.layout.random
    ]
    layout = replace(validation.model.layout, fixed_names=names, random=tuple(random))
    source = LocalSource(
        layout, replace(held, offset=offset, fixed=np.column_stack([held.fixed, *further]))
    )
    refit, factor = _fitted(source, model.family, settings), holding_factor(source)
    if factor and (
        settings.cov_type == "cluster" or len(layout.groups[factor]) >= _ENOUGH_CLUSTERS
    ):
        refit = cluster_robust(source, refit, settings.method)[0]
    if not refit.converged or refit.covariance is None:
        return None
    size, rows = refit.model.linear.size, refit.model.linear.whitening[columns] * refit.model.unit
    return DebiasedCoefficients(
        columns, rows @ refit.params[:size], rows @ refit.covariance[:size, :size] @ rows.T
    )


def _regression(layout: Layout, design: Design, is_main: list[bool], t: np.ndarray) -> LocalSource:
    """Of one column on the main formula's networks."""
    ones = np.ones(len(design))
    plain = Layout(("Intercept",), ((),), tuple(compress(layout.networks, is_main)), (), {})
    inputs = tuple(compress(design.networks, is_main))
    return LocalSource(
        plain,
        Design(design.rows, t.copy(), ones, design.count, 0 * ones, ones[:, None], inputs, (), {}),
    )


def _fitted(source: LocalSource, family: Family, settings: Settings) -> Solution:
    with torch.no_grad():
        return fit_linear(source, *start(source, family), settings, Progress(False))
