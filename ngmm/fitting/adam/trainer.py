"""Train an ensemble, in which each member is judged on a fold of groups that it never sees."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from ngmm.errors import DataError
from ngmm.fitting.adam import folds, schedule
from ngmm.fitting.adam.ascent import Ascent
from ngmm.fitting.adam.batches import Batch, Sampler
from ngmm.fitting.adam.ensemble_member import EnsembleMember
from ngmm.fitting.adam.finish import finish
from ngmm.fitting.adam.orthogonal import orthogonal_coefficients
from ngmm.fitting.adam.problem import Problem
from ngmm.fitting.adam.scoring import Scorer
from ngmm.fitting.adam.stopping import Best
from ngmm.fitting.adam.validation import Validation
from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.linear.newton import fit_linear
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source

_FEWEST_ROWS_A_FOLD = 2
_DIVERGED = 0.3  # a rise in the held-out loss of a row


def train(
    source: Source, baseline: Solution, settings: Settings, progress: Progress, debias: bool
) -> Solution:
    """`baseline` has a zero for each fixed network, and an intercept for each random one."""
    with torch.inference_mode(False), torch.enable_grad():
        return _train(source, baseline, settings, progress, debias)


def _train(
    source: Source, baseline: Solution, settings: Settings, progress: Progress, debias: bool
) -> Solution:
    design, training, rng = source.sample, settings.training, np.random.default_rng(settings.seed)
    device = schedule.device(training)
    problem = Problem(design, baseline, settings, device)
    count, subject = schedule.members(training), np.unique(design.rows, return_inverse=True)[1]
    if subject.max() + 1 < (fewest := _FEWEST_ROWS_A_FOLD * max(count, folds.FOLDS)):
        raise DataError(
            f"Adam holds out rows for each of its networks, so it needs at least {fewest}, but "
            f"there are {subject.max() + 1}. Use linear terms, or a smaller ensemble."
        )
    cluster = folds.clusters(design)
    fold = folds.deal(design, cluster, max(count, folds.FOLDS), rng)
    ascent, best, trace, first_loss = _fit_folds(problem, settings, progress, cluster, fold, rng)
    validation = best.validation
    assert best.checkpoint is not None
    start = validation.variances(problem.start)
    held_out = fit_linear(
        validation.source(best.checkpoint), validation.model, start, settings, progress
    )

    def cross_fit(other: Source, base: Solution) -> np.ndarray:
        own = Problem(other.sample, base, settings, device)
        kept = _fit_folds(own, replace(settings, method="auto"), progress, cluster, fold, rng)[1]
        assert kept.checkpoint is not None
        return kept.checkpoint.fixed[:, 0].numpy()[kept.validation.rows.argsort()]

    debiased = (
        orthogonal_coefficients(validation, best.checkpoint, settings, cross_fit)
        if debias
        else None
    )
    found = finish(validation, best.checkpoint, held_out, settings, debiased)
    doubts = _doubts(ascent, best, np.array(trace["held out"]) - first_loss, held_out)
    notes = (*_notes(ascent, folds.recognisable(design, fold), bool(debiased)), *found.notes)
    return replace(found, trace=trace, converged=not doubts, notes=notes, doubts=doubts)


def _fit_folds(
    problem: Problem,
    settings: Settings,
    progress: Progress,
    cluster: np.ndarray,
    fold: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Ascent, Best, dict[str, list[float]], float]:
    """Train a member without each fold. Also gives the losses, and the one before any step."""
    training, device = settings.training, schedule.device(settings.training)
    count, subject = (
        schedule.members(training),
        np.unique(problem.design.rows, return_inverse=True)[1],
    )
    size = schedule.batch_size(training, problem)
    samplers = [
        Sampler(rows, cluster[rows], subject[rows], size, training.rows_per_group)
        for rows in (np.flatnonzero(fold != k) for k in range(count))
    ]
    plan = schedule.plan(training, problem, len(samplers[0].epoch(rng)))
    members = [
        EnsembleMember(problem, int(seed), device) for seed in rng.integers(2**62, size=count)
    ]
    scorer = Scorer(problem, settings.method)
    ascent = Ascent(members, scorer, plan)
    validation = Validation(problem, [np.flatnonzero(fold == k) for k in range(count)])
    best = Best(validation, scorer.method, plan.interval)
    first_loss = best.offer(validation.look(members))

    progress.stage("Training", plan.steps if training.epochs else None)
    batches = zip(*(sampler.forever(rng) for sampler in samplers), strict=False)
    trace = _run(ascent, best, batches, plan, progress)
    if best.checkpoint is None:
        raise ValueError(
            "The networks never gave a finite likelihood. Check that a module of your own returns "
            "finite numbers, and that the link keeps the mean within the family's range."
        )
    return ascent, best, trace, first_loss


def _run(
    ascent: Ascent,
    best: Best,
    batches: Iterator[tuple[Batch, ...]],
    plan: schedule.Schedule,
    progress: Progress,
) -> dict[str, list[float]]:
    """The losses at each look at the held-out rows."""
    count = ascent.problem.design.count
    trace: dict[str, list[float]] = {"training": [], "held out": []}
    for done in range(0, plan.steps, plan.interval):
        loglik, rows = 0.0, 0.0
        for _ in range(min(plan.interval, plan.steps - done)):
            chosen = list(next(batches))
            if (found := ascent.step(chosen)) is not None:
                loglik += found
                rows += sum(float(count[batch.rows.numpy()].sum()) for batch in chosen)
            progress.advance()
        trace["training"].append(-loglik / rows if rows else np.nan)
        trace["held out"].append(best.offer(best.validation.look(ascent.members)))
        if best.is_final:
            break
        ascent.cooling = best.cooling
    return trace


def _doubts(ascent: Ascent, best: Best, rises: np.ndarray, held_out: Solution) -> tuple[str, ...]:
    doubts = []
    if ascent.rejected > ascent.taken / 4:
        doubts.append(
            f"{ascent.rejected:,} of {ascent.rejected + ascent.taken:,} training steps were not "
            "finite, so the networks may be far from their best. Lower Training(learning_rate=)."
        )
    elif (rises > _DIVERGED).all():
        doubts.append(
            "Training diverged, so the networks were left as they started. "
            "Lower Training(learning_rate=)."
        )
    elif best.is_improving:
        doubts.append(
            "The networks were still improving at the last epoch. Raise Training(epochs=)."
        )
    if not held_out.converged:
        doubts.append("The variances did not converge. Try a simpler random part.")
    return tuple(doubts)


def _notes(ascent: Ascent, recognisable: list[str], is_debiased: bool) -> tuple[str, ...]:
    notes = [
        "Adam's early-stopped networks have no valid standard errors, and linear coefficients "
        "beside them can be biased: a term that is correlated with a network's inputs takes up "
        "what the network misses."
    ]
    if is_debiased:
        notes = [
            "The linear coefficients and their standard errors come from an orthogonal score, "
            "cross-fitted over the networks' folds. Their intervals may be too narrow: they omit "
            "the bias from confounding that the networks missed. The networks and the intercept "
            "have no standard errors."
        ]
    if len(ascent.members) < folds.FOLDS:
        notes.append(
            f"With ensemble={len(ascent.members)}, only part of the data was held out, so the edf "
            "and AIC are too rough to compare models by, and the variances and dispersion are "
            f"less exact. Use {folds.FOLDS} or more."
        )
    else:
        notes.append(
            "The variances and the edf were measured on held-out rows, so they and the AIC err on "
            "the high side."
        )
    notes += [
        f"The groups of '{name}' could not be held out whole, and an input is constant within "
        "them. A network may have absorbed their effects, leaving their variance too small."
        for name in recognisable
    ]
    if ascent.rejected:
        notes.append(f"Training steps that were not finite were rejected: {ascent.rejected:,}.")
    return tuple(notes)
