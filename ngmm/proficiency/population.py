"""The posteriors of the training students, summed up by domain and by school."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.formula import Design, Layout
from ngmm.proficiency.calibration import Calibration, Population
from ngmm.proficiency.posterior import StudentPosterior
from ngmm.proficiency.responses import NOT_GIVEN
from ngmm.proficiency.stacking import ByDomain


def describe(
    calibration: Calibration,
    layout: Layout,
    design: Design,
    posterior: StudentPosterior,
    notes: list[str],
) -> Population:
    """`layout` and `design` are the students', before stacking."""
    items, answers = calibration.items, posterior.family.rasch.answers

    def by_domain(values: Tensor | np.ndarray) -> np.ndarray:
        return np.asarray(values).reshape(len(design), len(items.domains))

    mean, sd = map(by_domain, posterior.proficiency)
    tested = by_domain(answers.answered) > 0
    explained, unexplained = mean.var(axis=0, where=tested), np.mean(sd**2, axis=0, where=tested)
    squares = (x.square().sum(dim=1) for x in posterior.predictor.loadings)
    shared = by_domain(sum(squares, torch.zeros_like(posterior.predictor.fixed))).mean(axis=0)
    columns = {
        "items": np.bincount(items.domain),
        "students": tested.sum(axis=0),
        "mean": mean.mean(axis=0),
        "sd": np.sqrt(mean.var(axis=0) + np.mean(sd**2, axis=0)),
        "school_sd": np.sqrt(shared * (not calibration.full)),
        "residual_sd": np.sqrt(shared * calibration.full + calibration.variance),
        "reliability": explained / (explained + unexplained),
    }
    nodes = posterior.nodes() if layout.groups else None
    effects = _effects(calibration, layout, design, posterior) if layout.groups else None
    if untested := int((~tested.any(axis=1)).sum()):
        notes = [*notes, f"Students with no responses: {untested:,}. They add nothing to the fit."]
    responses = (answers.scores != NOT_GIVEN).sum(axis=0)
    domains = pd.DataFrame(columns, items.domains)
    return Population(len(design), domains, responses, effects, nodes, tuple(notes))


def linear_effects(calibration: Calibration, layout: Layout) -> tuple[pd.Index, Tensor]:
    """The linear school effects' labels, and (domains, effects, rank) B: they are B @ gamma."""
    solution, domains = calibration.estimate.solution, calibration.items.domains
    model, first = solution.model, 1 + len(layout.networks)
    blocks = [
        term.whitening @ term.factor(solution.params[own])
        if isinstance(term, ByDomain)
        else solution.params.new_zeros(len(domains), 0, term.outputs)
        for term, own in zip(model.random, model.slices[first:], strict=True)
    ]
    roots = torch.stack([torch.block_diag(*own) for own in zip(*blocks, strict=True)])
    names = [name for spec in layout.random if not spec.network for name in spec.names]
    labels = pd.MultiIndex.from_product([domains, names], names=["domain", "effect"])
    return domains.copy() if names == ["Intercept"] else labels, roots * model.unit


def _effects(
    calibration: Calibration, layout: Layout, design: Design, posterior: StudentPosterior
) -> pd.DataFrame:
    ((group, schools),), domains = layout.groups.items(), calibration.items.domains
    gamma = posterior.moments.mean.view(len(schools), len(domains), -1)
    if not any(spec.network for spec in layout.random):
        labels, roots = linear_effects(calibration, layout)
        effects = torch.einsum("der,sdr->sde", roots, gamma).flatten(1)
        return pd.DataFrame(effects.numpy(), schools, labels)
    codes = design.codes[group]
    loadings = posterior.predictor.loadings[0].reshape(len(design), len(domains), -1)
    each = pd.DataFrame((loadings.numpy() * gamma.numpy()[codes]).sum(axis=2), columns=domains)
    return each.groupby(codes).mean().set_axis(schools)
