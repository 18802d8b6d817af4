"""The inputs whose group averages a learnt mean reads, and that mean in new groups."""

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.formula.design import Design
from ngmm.terms.model import Model

NETWORKS = "the networks' value"
_MOST_LEVELS = 20  # a factor with more has shares too noisy to learn from
_ROWS_AT_ONCE = 2**13


def row_inputs(model: Model, params: Tensor, design: Design) -> tuple[list[str], np.ndarray]:
    """Return the names and values of the linear columns, the networks' inputs, and their sum.

    The sum lets the mean undo, between groups, a curve that holds only within them.
    """
    names, columns = list(model.layout.fixed_names), [design.fixed]
    places = [k for k, spec in enumerate(model.layout.networks) if spec.part == MAIN]
    for k in places:
        spec, inputs = model.layout.networks[k], design.networks[k]
        names, columns = [*names, *spec.numeric], [*columns, inputs.numbers]
        for name, size, codes in zip(spec.categorical, spec.levels, inputs.codes.T, strict=True):
            levels = np.arange(size == 2, size if size <= _MOST_LEVELS else 0)
            names += [name] * len(levels)
            columns.append(np.where(codes[:, None] < 0, np.nan, codes[:, None] == levels))
    if places:
        total = np.zeros((len(design), 1))
        for start in range(0, len(design), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            rows = model.prepare(design.take(part))
            with torch.no_grad():
                total[part] = sum(model.value(1 + k, params, rows).numpy() for k in places)
        names, columns = [*names, NETWORKS], [*columns, total]
    return names, np.column_stack(columns).astype(np.float64, copy=False)


def new_means(model: Model, params: Tensor, design: Design) -> Tensor:
    """Return what a learnt mean adds in the rows of new groups, which `Model.fixed` leaves out."""
    found = params.new_zeros(len(design))
    if model.learned is None or not design.random:
        return found
    name, prior = model.learned
    codes = design.labelled.get(name, design.codes[name])
    if prior.centre is None or not (is_new := codes >= len(prior.centre.seen)).any():
        return found
    rows, own = design.take(np.flatnonzero(is_new)), np.unique(codes[is_new], return_inverse=True)
    averages = prior.centre.averaging(row_inputs(model, params, rows)[1], own[1], rows.count)
    outputs = torch.from_numpy(prior.centre.outputs(averages)[own[1]])
    found[torch.from_numpy(is_new)] = prior.mean(params[model.prior_slices[name]], outputs)
    return found
