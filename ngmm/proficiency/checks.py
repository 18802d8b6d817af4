"""What a proficiency model can identify, and reasons to refuse it or to doubt its fit."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ngmm.errors import DataError, FormulaError
from ngmm.fitting.estimate import Solution
from ngmm.fitting.linear.conditioning import spans_constant
from ngmm.fitting.review import checks
from ngmm.fitting.source import Source
from ngmm.formula import Design, Layout
from ngmm.formula.data import labels
from ngmm.likelihood.methods import Method, Quadrature
from ngmm.likelihood.quadrature import MOST_EFFECTS
from ngmm.proficiency.family import Lattice, Proficiency
from ngmm.proficiency.items import Items
from ngmm.proficiency.joint import Unknowns, on_prior
from ngmm.proficiency.rasch import Answers

_HUGE_ERROR = 10.0  # logits
_HUGE_SD = 15.0
_AUDITED_ROWS = 2000
_MOST_STEPS = 3000  # Newton's method factorises a square matrix of this side


def refuse(
    layout: Layout, design: Design, items: Items, answers: Answers, full: bool, method: Method
) -> None:
    if method in ("ep", "laplace", Quadrature(nodes=1)):
        raise ValueError(
            "Laplace's method and expectation propagation cannot serve the proficiency model, "
            "whose posteriors need nodes. Use method='auto'."
        )
    if len(layout.groups) > 1:
        raise FormulaError(
            "The proficiency model takes one grouping factor, not "
            f"{labels.show([*layout.groups])}. Make all but the innermost linear terms."
        )
    ranks = (s.network.options.get("rank", 1) if s.network else len(s.names) for s in layout.random)
    if (rank := sum(ranks)) > MOST_EFFECTS:
        raise FormulaError(
            f"The proficiency model takes up to {MOST_EFFECTS} random effects a group and domain, "
            f"not {rank}. Remove some."
        )
    if full and (layout.random or layout.networks):
        raise FormulaError(
            "covariance='full' is for linear models with no random term. Remove the nn() and "
            "bar terms, or use covariance='isotropic'."
        )
    if full and (count := len(items.domains)) > MOST_EFFECTS:
        raise DataError(
            f"covariance='full' takes up to {MOST_EFFECTS} domains, not {count}. Fit fewer at a "
            "time, or use covariance='isotropic'."
        )
    if answers.possible.max() < 2:
        raise DataError(
            "No student answered more than one right-or-wrong item in a domain, so the spread of "
            "proficiency cannot be estimated. Check the domain column of the item table."
        )
    tested = answers.answered.reshape(len(design), -1).T > 0
    for spec in layout.random:
        largest = max(np.bincount(design.codes[spec.group][rows]).max() for rows in tested)
        if largest == 1 and ("Intercept" in spec.names or spec.network):
            raise DataError(
                f"No group of '{spec.group}' has two students tested in one domain, so its "
                "variance cannot be told from the residual variance. Remove its random term."
            )
    if (count := int(items.unknown.sum())) > _MOST_STEPS:
        raise DataError(
            f"{count:,} step difficulties are to be estimated, past the limit of {_MOST_STEPS:,}. "
            "Give some in the item table, or fit fewer domains at a time."
        )


def floating_domains(layout: Layout, design: Design, items: Items, answers: Answers) -> np.ndarray:
    """Those where one number could be added to every proficiency and every difficulty.

    A given difficulty stops that, and so does a formula that cannot make a constant. The unit
    needs no constraint, whatever the domains share, since every item's slope is 1.
    """
    anchors = (items.exists & ~items.unknown).any(axis=1)
    tested, found = answers.answered.reshape(len(design), -1) > 0, []
    for domain in np.setdiff1d(items.domain, items.domain[anchors]):
        has_constant = layout.networks or "Intercept" in layout.fixed_names
        if has_constant or spans_constant(design.fixed[tested[:, domain]]):
            found.append(domain)
    return np.array(found, dtype=np.int64)


def identification(items: Items, floating: np.ndarray) -> list[str]:
    note = (
        f"No difficulty was given in {labels.show(items.domains[floating])}. There, zero is the "
        "mean difficulty of the domain's items, so levels cannot be compared across domains."
    )
    return [note] if len(floating) else []


def unbounded(linear: Solution, unknowns: Unknowns, spread: Tensor) -> list[str]:
    """Doubts about parameters that the responses do not pin down."""
    model = linear.model
    assert linear.covariance is not None
    if (loose := unknowns.errors(spread) > _HUGE_ERROR).any():
        names = unknowns.items.names[unknowns.estimated.nonzero()[0][loose]].unique()
        return [
            f"The difficulties of {labels.show(names)} are not identified: other values fit as "
            "well. Give some, or check that students or items link the test forms."
        ]
    variances, axes = torch.linalg.eigh(linear.covariance[model.slices[0], model.slices[0]])
    if (free := variances > (10 * _HUGE_ERROR) ** 2).any():
        matrix = model.linear.whitening
        involved = (matrix @ axes[:, free]).norm(dim=1) > 0.01 * matrix.norm(dim=1)
        names = np.array(model.layout.fixed_names)[involved.numpy()]
        return [
            f"Separation: {labels.show(names)} can pick out students whose scores are all lowest "
            "or all highest, so the estimates are infinite. Merge rare levels, or drop the term."
        ]
    sizes = linear.params[model.linear.size : model.slices[-1].stop].abs().tolist()
    if max([math.sqrt(model.dispersion(linear.params)), *sizes]) > _HUGE_SD:
        return [
            f"The spread of proficiency is over {_HUGE_SD:g} logits and may be infinite, as nearly "
            "every student's scores are all lowest or all highest. Check for repeated items."
        ]
    return []


def review(source: Source, solution: Solution, method: Method, doubts: list[str]) -> Solution:
    """The solution with the error of both integrals, and with every doubt."""
    model, family = solution.model, solution.model.family
    assert isinstance(family, Proficiency)
    error = solution.error
    if on_prior(method):
        exact = replace(model, family=Lattice(family.rasch)) if model.has_dispersion else model
        found = source.objective(exact, "auto").evaluate(solution.params, information=False)
        error = abs(found.value - solution.loglik) + found.error
    else:
        part = source.sample.take(slice(None, None, 1 + len(source.sample) // _AUDITED_ROWS))
        eta = model.fixed(solution.params, model.prepare(part))
        variance = float(family.residual_variance(model.dispersion(solution.params)))
        error += len(source.sample) * family.table_error(torch.tensor(part.y).long(), eta, variance)
    # With no schools, the only integral is that over each student.
    name = solution.method if model.random else "quadrature"
    solution = replace(solution, error=error, method=name)
    found_doubts = (*(doubts or solution.doubts), *checks.review(source, solution)[1])
    return replace(solution, converged=solution.converged and not doubts, doubts=found_doubts)
