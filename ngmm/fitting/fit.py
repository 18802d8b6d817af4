"""From rows to an estimate, by whichever trainer the model needs."""

from dataclasses import replace

import torch

from ngmm.families import Family
from ngmm.families.arguments import MAIN
from ngmm.fitting import cov_types
from ngmm.fitting.coefficients import coefficients
from ngmm.fitting.estimate import Estimate, Settings, Solution
from ngmm.fitting.learned import scope as learned
from ngmm.fitting.linear import start as starting
from ngmm.fitting.linear.newton import fit_linear
from ngmm.fitting.linear.variances import is_singular
from ngmm.fitting.linear.variants import best_variants, better_variants
from ngmm.fitting.progress import Progress
from ngmm.fitting.review import checks
from ngmm.fitting.review.boundaries import boundary_notes
from ngmm.fitting.review.priors import review_priors, with_remainder
from ngmm.fitting.source import Source


def fit(
    source: Source,
    family: Family,
    settings: Settings,
    progress: Progress,
    start: Solution | None = None,
) -> Estimate:
    """It warns of nothing itself. `start` is a fit of the same design to another response."""
    # The caller's mode must not decide whether the stored tensors can ever enter autograd.
    with torch.inference_mode(False), torch.no_grad():
        return _fit(source, family, settings, progress, start)


def _fit(
    source: Source, family: Family, settings: Settings, progress: Progress, start: Solution | None
) -> Estimate:
    checks.refuse(source, family, settings)
    learned.refuse(source.layout, settings)
    cov_types.refuse(source, settings)
    layout = source.layout
    has_networks = bool(layout.networks) or any(spec.network for spec in layout.random)
    if (
        start is None
        or has_networks
        or layout.learned
        or is_singular(start.model, start.params)
        or boundary_notes(source, start)
    ):
        model, params = starting.start(source, family)
        if not has_networks:  # the networks' inputs may explain what a variant would
            model, params, _ = best_variants(source, model, params, settings)
    else:
        model, params = start.model, start.params
    solution = fit_linear(source, model, params, settings, progress, is_start=has_networks)
    separated = checks.separation(source, solution)
    if has_networks:
        solution = train_networks(
            source, solution, settings.as_run(solution), progress, debias=True
        )
        solution = replace(solution, edf=solution.edf + solution.model.choices)
    notes, doubts = checks.review(source, solution)
    solution = with_remainder(source, solution, settings.as_run(solution).method)
    limits, confounded = review_priors(source, solution)
    notes, doubts = [*notes, *limits], [*doubts, *confounded]
    boundaries = boundary_notes(source, solution)
    vanished = checks.vanished(source, solution)
    if layout.learned and not separated:
        from ngmm.fitting.learned.stage import learn_effects

        solution = learn_effects(source, solution, settings, progress)
    solution = replace(
        solution,
        converged=solution.converged and not separated,
        notes=(*checks.dropped_columns(model), *solution.notes, *notes, *vanished, *boundaries),
        doubts=(*(separated or solution.doubts), *doubts),
    )

    solution, degrees = cov_types.adjusted(source, solution, settings.as_run(solution))
    parts = coefficients(source, solution, degrees)
    solution = replace(solution, doubts=(*solution.doubts, *cov_types.unmeasured_doubts(parts)))
    main = parts.pop(MAIN)
    singular = is_singular(solution.model, solution.params) or bool(vanished)
    linear = main.names, main.coefficients, main.covariance
    return Estimate(solution, settings, *linear, main.degrees, source.nobs, singular, parts)


def train_networks(
    source: Source, baseline: Solution, settings: Settings, progress: Progress, debias: bool = False
) -> Solution:
    """`debias` has Adam free the linear coefficients of the networks' bias, at some cost."""
    from ngmm.fitting import gauss_newton

    if settings.method == "auto" and baseline.method == "ep" and baseline.model.density._multimodal:
        settings = replace(settings, method="laplace")  # sweeps could fail in mid-training
    trainer, refusal = settings.training.trainer, gauss_newton.refusal(source, settings)
    if trainer == "gauss-newton" and refusal:
        raise ValueError(f"The Gauss-Newton trainer cannot serve. {refusal} Use trainer='adam'.")
    if not source.is_local and (refusal or trainer == "adam"):
        raise ValueError(
            f"On Dask, networks are trained by Gauss-Newton only. {refusal or ''} Use the default "
            "network and trainer, or fit a pandas frame."
        )
    if trainer == "auto":
        suits = not refusal and (not source.is_local or gauss_newton.suits(source, settings))
        trainer = "gauss-newton" if suits else "adam"
    if trainer == "gauss-newton":
        return gauss_newton.train(source, baseline, settings, progress)
    if varying := [spec.label for spec in source.layout.networks if spec.by]:
        raise ValueError(
            f"{varying[0]} is trained by Gauss-Newton only. {refusal or ''} Use the default "
            "network and trainer, or make the multiplier an input of the network."
        )
    from ngmm.fitting import adam

    found = adam.train(source, baseline, settings, progress, debias)
    if better := better_variants(source, found.model, found.params, settings):
        params = baseline.params.clone()
        params[baseline.model.prior_span] = better[1]
        baseline = replace(baseline, model=replace(baseline.model, priors=better[0]), params=params)
        found = adam.train(source, baseline, settings, progress, debias)
    return found
