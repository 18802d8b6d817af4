"""From students and their scores to a calibration.

The linear model and the difficulties are fitted jointly by Newton's method. Networks are trained
at those difficulties, which are then refitted. Once is enough: totals are sufficient in a Rasch
model, so the differences between items hardly depend on the model of proficiency.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ngmm.families import Gaussian
from ngmm.fitting.coefficients import coefficients
from ngmm.fitting.estimate import Estimate, Settings, Solution
from ngmm.fitting.fit import train_networks
from ngmm.fitting.gauss_newton.candidate import hold_networks
from ngmm.fitting.linear.covariance import invert
from ngmm.fitting.linear.newton import fit_linear
from ngmm.fitting.linear.optimiser import maximise
from ngmm.fitting.linear.variances import is_singular
from ngmm.fitting.progress import Progress
from ngmm.fitting.review.checks import dropped_columns, vanished
from ngmm.fitting.source import LocalSource
from ngmm.formula import Design, Layout
from ngmm.likelihood.methods import Quadrature
from ngmm.prediction.estimability import null_spaces
from ngmm.proficiency import checks
from ngmm.proficiency.calibration import Calibration
from ngmm.proficiency.family import LEAST_VARIANCE, FixedNodes, Lattice, Proficiency
from ngmm.proficiency.items import Items
from ngmm.proficiency.joint import JointSource, Partial, Unknowns
from ngmm.proficiency.rasch import Answers, Rasch
from ngmm.proficiency.stacking import stack, with_plain_effects
from ngmm.proficiency.start import rough_difficulties, start


def calibrate(
    layout: Layout,
    students: Design,
    items: Items,
    answers: Answers,
    full: bool,
    settings: Settings,
    progress: Progress,
) -> Calibration:
    floating = checks.floating_domains(layout, students, items, answers)
    unknowns = Unknowns.centred(rough_difficulties(items, answers.scores), items.unknown, floating)
    family = _family(Rasch(unknowns.items, answers), settings, full)
    model, params = start(layout, students, family, full)
    design = stack(students, len(items.domains), full).take(answers.answered > 0)
    source, joint = LocalSource(model.layout, design), JointSource(model.layout, design, unknowns)

    params = torch.cat([params, params.new_zeros(unknowns.size)])
    found = fit_linear(joint, model, params, settings, progress)
    assert found.covariance is not None
    size = model.size
    coordinates, spread = found.params[size:], found.covariance[size:, size:]
    solution = replace(found, params=found.params[:size], covariance=found.covariance[:size, :size])
    doubts = checks.unbounded(solution, unknowns, spread)
    if layout.networks or any(spec.network for spec in layout.random):
        family.calibrate(Rasch(unknowns.at(coordinates), answers))
        solution = train_networks(source, solution, settings, progress)
        if unknowns.size:
            progress.stage("Refitting the difficulties")
            solution, coordinates, spread = _refit(joint, solution, coordinates, settings)

    family.calibrate(Rasch(unknowns.at(coordinates), answers))
    solution = checks.review(source, solution, settings.method, doubts)
    solution = replace(solution, notes=(*solution.notes, *vanished(source, solution)))
    notes = (*dropped_columns(model), *checks.identification(items, floating), *solution.notes)
    variance = float(family.residual_variance(solution.model.dispersion(solution.params)))
    singular = is_singular(solution.model, solution.params) or 0 < variance < 2 * LEAST_VARIANCE
    (linear,) = coefficients(source, solution).values()
    stored = replace(solution.model, family=Gaussian())
    solution = replace(solution, model=stored, edf=solution.edf + unknowns.size, notes=notes)
    tested = linear.names, linear.coefficients, linear.covariance
    estimate = Estimate(solution, settings, *tested, None, len(students), singular)
    spaces = null_spaces(model, lambda f: [f(with_plain_effects(design, len(items.domains)))])
    errors = np.full_like(items.difficulties, np.nan)
    errors[items.unknown] = unknowns.errors(spread)
    return Calibration(estimate, family.rasch.items, items.unknown, errors, full, variance, spaces)


def _family(rasch: Rasch, settings: Settings, full: bool) -> Proficiency:
    method = settings.method
    if full:
        return FixedNodes(rasch, 1)
    if isinstance(method, Quadrature) and method.nodes and not method.adaptive:
        return FixedNodes(rasch, method.nodes)
    return Lattice(rasch)


def _refit(
    joint: JointSource, trained: Solution, coordinates: Tensor, settings: Settings
) -> tuple[Solution, Tensor, Tensor]:
    """Move the difficulties and the coefficients, and add the former's uncertainty to the latter's.

    The variances stay: the trainer has guarded them against the networks' overfit.
    """
    params, (held, plain) = trained.params, hold_networks(trained.model, trained.params)
    objective = joint.objective(held, settings.method)
    point, size = torch.cat([params[plain], coordinates]), held.size
    free = torch.ones_like(point, dtype=torch.bool)
    free[held.linear.size : size] = False
    best = maximise(Partial(objective, point, free), point[free])
    point = point.masked_scatter(free, best.params)

    final = objective.evaluate(point)
    assert final.information is not None
    whole, covariance = invert(final.information), trained.covariance
    if covariance is not None:
        # What the other parameters' covariance gains when the difficulties are not known.
        gain = whole[:size, size:] @ invert(whole[size:, size:]) @ whole[size:, :size]
        places, covariance = plain.nonzero(), covariance.clone()
        covariance[places, places.T] += gain
    solution = replace(
        trained,
        params=params.masked_scatter(plain, point[:size]),
        covariance=covariance,
        loglik=final.value,
        error=final.error,
        converged=trained.converged and best.converged,
    )
    return solution, point[size:], whole[size:, size:]
