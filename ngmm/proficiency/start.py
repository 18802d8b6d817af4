"""The linear model of a stacked design, and rough estimates to start from."""

from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from ngmm.fitting.linear.conditioning import Roots, whitening
from ngmm.fitting.linear.start import random_start, random_term
from ngmm.formula import Design, Layout
from ngmm.proficiency.family import Proficiency
from ngmm.proficiency.items import Items
from ngmm.proficiency.responses import score_counts
from ngmm.proficiency.stacking import ByDomain, stack_layout
from ngmm.terms.base import Term
from ngmm.terms.linear import Linear, RandomLinear
from ngmm.terms.model import Model
from ngmm.terms.placeholders import Constant


def rough_difficulties(items: Items, scores: np.ndarray) -> Items:
    """Fill the unknown steps with their log odds, at the level of their domain's given ones."""
    counts = score_counts(items, scores) + 0.5
    odds = np.log(counts[:, :-1] / counts[:, 1:])
    anchors = items.exists & ~items.unknown & (counts[:, :-1] + counts[:, 1:] > 1)
    for domain in range(len(items.domains)):
        own = items.domain == domain
        if anchors[own].any():
            odds[own] += np.mean((items.difficulties - odds)[own], where=anchors[own])
    return replace(items, difficulties=np.where(items.unknown, odds, items.difficulties))


def start(layout: Layout, design: Design, family: Proficiency, full: bool) -> tuple[Model, Tensor]:
    """`layout` and `design` are the students'. The coefficients fit each row's crude logit."""
    items, answers = family.rasch.items, family.rasch.answers
    forms = answers.form[answers.kind].numpy()
    total, possible = answers.total[answers.kind].numpy(), answers.possible
    level = (answers.forms.numpy() @ np.nansum(items.difficulties, axis=1))[forms]
    crude = level / possible.clip(min=1) + np.log((total + 0.5) / (possible - total + 0.5))
    crude, tested = (x.reshape(len(design), -1) for x in (crude, possible > 0))

    matrices, coefficients, mass = [], [], int(tested.sum())
    for domain, rows in enumerate(tested.T):
        root = Roots.of(replace(design, y=crude[:, domain]).take(rows)).fixed
        columns, (_, offset, y) = root[:, :-3], root[:, -3:].T
        matrices.append(whitening(columns[:-3], mass, layout.fixed_names[:1] == ("Intercept",)))
        coefficients.append((columns @ matrices[-1]).T @ (y - offset) / mass)
    linear = Linear(torch.from_numpy(block_diag(*matrices)))
    networks = tuple(Constant(free=False) for _ in layout.networks)
    random = _random_terms(layout, design, len(items.domains), full)
    model = Model(stack_layout(layout, items.domains, full), family, 1.0, linear, networks, random)
    spread = random_start(model, len(items.domains) ** 0.5 if full else 0.6)
    dispersion = spread.new_full((int(model.has_dispersion),), -0.5)
    return model, torch.cat([torch.from_numpy(np.concatenate(coefficients)), spread, dispersion])


def _random_terms(layout: Layout, design: Design, domains: int, full: bool) -> tuple[Term, ...]:
    if full:
        return (RandomLinear(torch.eye(domains, dtype=torch.float64), correlated=True),)
    roots = Roots.of(replace(design, fixed=design.fixed[:, :0], y=design.offset)).random
    terms = (random_term(*pair, len(design)) for pair in zip(layout.random, roots, strict=True))
    return tuple(
        ByDomain(term.whitening, term.correlated, domains)
        if isinstance(term, RandomLinear)
        else term
        for term in terms
    )
