"""Covariances that assume only that the outermost groups are independent."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ngmm.errors import DataError
from ngmm.fitting.cov_types.blocks import blocks, with_covariance
from ngmm.fitting.cov_types.linked import linked_blocks
from ngmm.fitting.cov_types.sandwich import (
    row_scores,
    sandwich,
    single_cluster_directions,
    unmeasured_covariance,
)
from ngmm.fitting.degrees import BellMcCaffrey, ClusterCount, Degrees
from ngmm.fitting.estimate import Solution
from ngmm.fitting.objectives.objective import Likelihood
from ngmm.fitting.source import Source
from ngmm.formula.design import Design
from ngmm.likelihood.choice import has_closed_form
from ngmm.likelihood.closed_form import ClosedForm
from ngmm.likelihood.methods import Method
from ngmm.likelihood.precision.arrays import sum_by

_MOST_NUMBERS = 5_000_000  # kept for CR2's degrees of freedom; past it, the clusters are counted


def holding_factor(source: Source) -> str | None:
    """The one within whose groups all others lie, if there is one."""
    design, groups = source.sample, source.layout.groups
    if source.layout.ties:
        return None
    name = min(groups, key=lambda name: len(groups[name]), default=None)
    holds_all = name and all(design.constant_within(design.codes[name], x) for x in groups)
    return name if holds_all else None


def outermost(source: Source) -> str:
    if whole := source.layout.ties:
        raise DataError(
            f"cov_type='cluster' needs independent groups, but {whole[0]} ties all the rows "
            "together. Leave it out, or use bootstrap()."
        )
    if not source.layout.groups:
        raise ValueError("cov_type='cluster' needs groups. Add a random term, such as (1 | g).")
    if (name := holding_factor(source)) is None:
        raise DataError(
            "cov_type='cluster' needs one factor that holds all the others, but some of "
            f"{list(source.layout.groups)} are crossed. Leave it out, or use bootstrap()."
        )
    return name


def cluster_robust(source: Source, solution: Solution, method: Method) -> tuple[Solution, Degrees]:
    """The solution with a robust covariance. A neural fit comes with one already."""
    robust, degrees = _measured(source, solution, method)
    if solution.trainer != "newton" or solution.covariance is None or robust.covariance is None:
        return robust, degrees
    directions = single_cluster_directions(source, solution.model)
    added = unmeasured_covariance(solution.covariance, directions)
    return replace(robust, covariance=robust.covariance + added), degrees


def _measured(source: Source, solution: Solution, method: Method) -> tuple[Solution, Degrees]:
    """The part of the covariance that the clusters' scores measure."""
    factor, model = outermost(source), solution.model
    clusters = len(source.layout.groups[factor])
    columns = source.sample.fixed[:, model.linear.kept].T
    between = sum(source.sample.constant_within(column, factor) for column in columns)
    counted = ClusterCount(float(max(clusters - max(between, 1), 1)), factor)
    if solution.trainer != "newton" or solution.covariance is None:
        return solution, counted
    is_linked = model.is_correlated and solution.method == ClosedForm.name
    if not (has_closed_form(model.density) or is_linked):
        products = source.map(partial(score_products, solution, method, factor))
        meat = torch.stack(list(products)).sum(dim=0) * clusters / counted.count
        covariance = sandwich(model, source.sample, solution.covariance, meat)
        return replace(solution, covariance=covariance), counted
    size, is_small = model.linear.size, clusters * model.linear.size**2 <= _MOST_NUMBERS
    bread = solution.covariance[:size, :size].numpy() * model.unit**2
    found = source.map(partial(_cr2, solution, factor, bread, is_small))
    pulls, own, shared = (np.concatenate(parts) for parts in zip(*found, strict=True))
    user = model.linear.whitening.numpy()[model.linear.kept]
    own, shared = user @ own @ user.T, shared @ user.T
    degrees = BellMcCaffrey(torch.from_numpy(own), torch.from_numpy(shared), factor)
    return with_covariance(solution, pulls.T @ pulls), degrees if is_small else counted


def score_products(solution: Solution, method: Method, factor: str, design: Design) -> Tensor:
    """The sum over a factor's groups of the outer product of each one's score."""
    model, params = solution.model, solution.params
    likelihood = Likelihood(model, design, method)
    integral = likelihood.integrator.integrate(model.predictor(params, likelihood.rows))
    rows = row_scores(model, integral, *model.tangents(params, likelihood.rows))
    codes = torch.tensor(design.codes[factor])
    scores = sum_by(codes, int(codes.max()) + 1, rows)
    return scores.T @ scores


def _cr2(
    solution: Solution, factor: str, bread: np.ndarray, with_degrees: bool, design: Design
) -> tuple[np.ndarray, ...]:
    """Each cluster's pull on the coefficients, and its parts of `BellMcCaffrey`.

    Its residuals are multiplied by the symmetric A with A (V - X F X') A = V, which gives them the
    errors' covariance if the model is right (Bell and McCaffrey, 2002).
    """
    pulls, own, shared, half = [], [], [], np.linalg.cholesky(bread)
    is_linked = solution.model.is_correlated
    for block in linked_blocks(solution, design, factor) if is_linked else blocks(solution, design):
        root = np.linalg.cholesky(block.covariance)
        left = root.T @ (block.covariance - block.x @ bread @ block.x.T) @ root
        values, vectors = np.linalg.eigh(left)
        # A direction that the cluster alone informs has no residual to restore.
        kept = values > 1e-9 * np.square(root.T @ root @ vectors).sum(axis=0)
        adjustment = root @ vectors[:, kept] / values[kept] ** 0.25
        weights = adjustment @ (adjustment.T @ np.linalg.solve(block.covariance, block.x)) @ bread
        pulls.append(block.residual @ weights)
        if with_degrees:
            own.append(weights.T @ block.covariance @ weights)
            shared.append(half.T @ block.x.T @ weights)
    return np.array(pulls), *(np.reshape(x, (-1, *bread.shape)) for x in (own, shared))
