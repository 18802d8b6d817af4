"""From the chosen members to one model, its likelihood and its effective degrees of freedom."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ngmm.fitting.adam.orthogonal import DebiasedCoefficients
from ngmm.fitting.adam.validation import Checkpoint, Validation
from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.objectives.objective import Evaluation, Likelihood
from ngmm.terms.deep.ensemble import Ensemble
from ngmm.terms.model import Model

_POLISHING_STEPS = 3


def finish(
    validation: Validation,
    checkpoint: Checkpoint,
    held_out: Solution,
    settings: Settings,
    debiased: DebiasedCoefficients | None,
) -> Solution:
    """The ensemble with the variances of `held_out`, which its own overfit cannot have shrunk."""
    problem = validation.problem
    variances, is_partial = held_out.params, validation.has_few_groups
    if is_partial:
        # A small ensemble holds out enough rows for the dispersion, but not enough groups.
        groups = validation.model.slices[-1].stop
        variances = torch.cat(
            [validation.variances(checkpoint.params[0])[:groups], variances[groups:]]
        )
    model, params = _assemble(validation, checkpoint, variances)
    likelihood = Likelihood(model, problem.design, settings.method)
    places = torch.arange(model.size)
    further = places[model.slices[-1].stop : model.shape_slice.start]
    free = torch.cat([places[: model.slices[-1 if is_partial else 0].stop], further])
    params, found = _polish(likelihood, params, free)

    # The optimism is what the fit gains from being scored on its own rows. It counts the linear
    # coefficients too, as the members fitted their own.
    optimism = found.value - held_out.loglik * problem.design.count.sum() / validation.nobs
    flexibility = max(float(optimism) - model.linear.size - len(further), 0.0)
    shares = _shares(validation, checkpoint, variances, likelihood, params)
    network_edf = tuple(
        flexibility * float(share) + slot.is_random * slot.blueprint.architecture.outputs
        for slot, share in zip(problem.slots, shares, strict=True)
    )
    covariance = None
    if debiased is not None:
        params, covariance = _with_coefficients(model, params, found, debiased)
        found = likelihood.evaluate(params, information=False)
    return Solution(
        model=model,
        params=params,
        covariance=None,
        loglik=found.value,
        error=found.error,
        method=likelihood.method,
        trainer="adam",
        converged=held_out.converged,
        edf=model.size + sum(network_edf),
        network_edf=network_edf,
        trace={},
        linear_covariance=covariance,
    )


def _with_coefficients(
    model: Model, params: Tensor, found: Evaluation, debiased: DebiasedCoefficients
) -> tuple[Tensor, Tensor]:
    """The other linear coefficients follow, as the likelihood says that they should."""
    assert found.information is not None
    size, rows = model.linear.size, model.unit * model.linear.whitening[debiased.columns]
    follow = torch.linalg.solve(found.information[:size, :size], rows.T)
    moved = params.clone()
    moved[:size] += follow @ torch.linalg.solve(
        rows @ follow, debiased.coefficients - rows @ params[:size]
    )
    places = torch.tensor(model.linear.kept.cumsum()[debiased.columns] - 1)
    covariance = params.new_full((size, size), torch.nan)
    covariance[places[:, None], places] = debiased.covariance
    return moved, covariance


def _scales(validation: Validation, variances: Tensor, place: int) -> Tensor:
    """The part of the held-out fit that belongs to the random term at `place` in the model."""
    return variances[validation.model.slices[1 + place - validation.problem.first_random]]


def _assemble(
    validation: Validation, checkpoint: Checkpoint, variances: Tensor
) -> tuple[Model, Tensor]:
    problem = validation.problem
    baseline, first = problem.model, problem.first_random
    terms = list(baseline.terms)
    for slot, snapshot in zip(problem.slots, checkpoint.snapshots, strict=True):
        mixing = snapshot.rotations / len(snapshot.states)
        if slot.is_random:
            mixing = mixing * _scales(validation, variances, slot.place)
        shift = (snapshot.shifts[:, None] @ mixing).sum(dim=(0, 1))
        terms[slot.place] = Ensemble(slot.blueprint, snapshot.states, mixing, shift)
    params = [checkpoint.params.mean(dim=0)[baseline.slices[0]]]
    params += [_scales(validation, variances, x) for x in range(first, len(terms)) if terms[x].size]
    params.append(
        checkpoint.params.mean(dim=0)[baseline.slices[-1].stop : baseline.shape_slice.start]
    )
    params.append(variances[validation.model.slices[-1].stop :])
    model = replace(baseline, networks=tuple(terms[1:first]), random=tuple(terms[first:]))
    return model, torch.cat(params)


def _polish(likelihood: Likelihood, params: Tensor, free: Tensor) -> tuple[Tensor, Evaluation]:
    """Newton's steps in some parameters that are already near their best."""
    found = likelihood.evaluate(params)
    for _ in range(_POLISHING_STEPS):
        assert found.information is not None
        step, _ = torch.linalg.solve_ex(found.information[free][:, free], found.gradient[free])
        if not step @ found.gradient[free] > 1e-8:
            break
        moved = params.clone()
        moved[free] += step
        after = likelihood.evaluate(moved)
        if not after.value > found.value:
            break
        params, found = moved, after
    return params, found


def _shares(
    validation: Validation,
    checkpoint: Checkpoint,
    variances: Tensor,
    likelihood: Likelihood,
    params: Tensor,
) -> np.ndarray:
    """Each network's part in the optimism, by what is lost when it alone is held out."""
    slots, model, rows = validation.problem.slots, likelihood.model, likelihood.rows
    if len(slots) == 1:
        return np.ones(1)

    def loglik(prepared: list) -> float:
        predictor = model.predictor(params, replace(rows, prepared=tuple(prepared)))
        return float(likelihood.integrator.integrate(predictor).loglik.sum())

    whole, losses = loglik(list(rows.prepared)), []
    for slot, snapshot in zip(slots, checkpoint.snapshots, strict=True):
        scales = _scales(validation, variances, slot.place) if slot.is_random else 1.0
        prepared = list(rows.prepared)
        prepared[slot.place] = prepared[slot.place].clone()
        prepared[slot.place][validation.rows] = snapshot.held_out * scales
        losses.append(max(1e-9, whole - loglik(prepared)))
    return np.array(losses) / sum(losses)
