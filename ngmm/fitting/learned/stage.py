"""From a fit with normal effects to one whose effects have a learnt mean and density.

Both are chosen on what each group's rows say of its effect. A linear model is then fitted again as
a whole. Networks are held, with the coefficients beside them, and the density is that of each
group's effect around the mean that the other groups foretell.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.learned.search import ASTRAY, Found, search
from ngmm.fitting.learned.totals import total_of
from ngmm.fitting.linear.newton import fit_linear
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source
from ngmm.priors.learned import Learned
from ngmm.terms.linear import RandomLinear

_MOST_WEIGHTS, _FAINT = 15, 1e-3  # of a linear model's mean; and a direction's least variance
_HELD = (
    "The learnt effects could not be fitted jointly with the coefficients, so those and their "
    "standard errors are the normal fit's."
)


def learn_effects(
    source: Source, normal: Solution, settings: Settings, progress: Progress
) -> Solution:
    """Return the fit with a learnt prior, which may turn out to be the normal."""
    progress.stage("Learning the effects")
    normal = with_positive_sd(normal)
    found = search(source, normal, settings) if normal.converged or normal.network_edf else None
    if found is None:
        return _extended(normal, Learned(), np.zeros(0))
    held = _held(source, normal, found, settings)
    if normal.network_edf:
        return held
    joint = _joint(source, held, found, settings, progress)
    if joint.converged and not _is_astray(source, joint, found):
        return joint
    return replace(held, notes=(*held.notes, _HELD))


def with_positive_sd(normal: Solution) -> Solution:
    """Return the same fit with the first gamma turned as its effect is, so a skew has a side."""
    model, signs = normal.model, torch.ones_like(normal.params)
    if isinstance(term := model.random[0], RandomLinear):
        own = model.slices[1 + len(model.networks)]
        is_turned = term.whitening[0, 0] * normal.params[own.start] < 0
        signs[own] -= 2 * (term.entries()[1] == 0) * is_turned
    return _rescaled(normal, signs)


def _rescaled(solution: Solution, factors: Tensor) -> Solution:
    covariance = solution.covariance
    covariance = None if covariance is None else covariance * factors * factors[:, None]
    return replace(solution, params=solution.params * factors, covariance=covariance)


def _extended(solution: Solution, prior: Learned, values: np.ndarray) -> Solution:
    """Return the solution under this prior. Its parameters, at these values, count as known."""
    old = solution.model
    model = replace(old, priors={old.layout.learned[0]: prior})
    is_old = torch.ones(model.size, dtype=torch.bool)
    is_old[model.prior_span] = False
    places = torch.arange(old.size)
    places = torch.cat([places[: old.prior_span.start], places[old.prior_span.stop :]])
    spread = torch.zeros(model.size, old.size, dtype=torch.float64)
    spread[is_old.nonzero()[:, 0], places] = 1
    params, covariance = spread @ solution.params, solution.covariance
    params[model.prior_span] = torch.from_numpy(values)
    covariance = None if covariance is None else spread @ covariance @ spread.T
    return replace(solution, model=model, params=params, covariance=covariance)


def _held(source: Source, normal: Solution, found: Found, settings: Settings) -> Solution:
    """Return the fit in which only the prior and the first standard deviation have changed."""
    model, (mean, sd) = normal.model, found.shape.moments()
    factors = torch.ones_like(normal.params)
    if isinstance(model.random[0], RandomLinear):
        factors[model.slices[1 + len(model.networks)].start] = sd
    prior = Learned(found.shape.count, found.centre, found.sd * mean)
    held = _extended(_rescaled(normal, factors), prior, found.shape.params())
    final = source.objective(held.model, settings.method).evaluate(held.params, information=False)
    edf = normal.edf + prior.size + (found.mean.edf if found.mean else 0)
    return replace(held, loglik=final.value + _penalty(held), error=final.error, edf=edf)


def _joint(
    source: Source, held: Solution, found: Found, settings: Settings, progress: Progress
) -> Solution:
    """Return the maximum of a linear model's penalised likelihood, with the mean's weights free."""
    centre, values = found.centre, found.shape.params()
    if centre is not None:
        assert found.mean is not None and found.averages is not None
        root = found.sd * found.mean.root
        outputs = replace(centre, weights=root).outputs(found.averages)
        root[0] -= outputs.mean(axis=0)  # so that the intercept stays that of a typical group
        outputs -= outputs.mean(axis=0)
        sizes, axes = (x[..., ::-1] for x in np.linalg.eigh(outputs.T @ outputs))
        axes = axes[:, sizes > _FAINT * sizes[0]][:, :_MOST_WEIGHTS]
        weights, seen = (np.pad(x @ axes, ((0, 0), (1, 0))) for x in (root, outputs))
        start = seen[:, 1:].T @ centre.seen[:, 0] / (sizes[: axes.shape[1]] + found.sd**2)
        centre, values = replace(centre, weights=weights, seen=seen), np.r_[values, start]
    prior = Learned(found.shape.count, centre)
    begun = _extended(held, prior, values)
    joint = fit_linear(source, begun.model, begun.params, settings, progress)
    assert joint.covariance is not None
    spent = joint.covariance.diagonal()[joint.model.prior_span][prior.shape_size :].sum()
    joint = replace(joint, loglik=joint.loglik + _penalty(joint), edf=joint.edf - float(spent))
    return with_positive_sd(joint) if prior.count == 1 else joint


def _penalty(solution: Solution) -> float:
    """Return what the objective took from the log-likelihood for the prior's parameters."""
    assert solution.model.learned is not None
    own = solution.params[solution.model.prior_span]
    return float(solution.model.learned[1].penalties() @ own.square()) / 2


def _is_astray(source: Source, joint: Solution, found: Found) -> bool:
    """Return whether the likelihood alone has led to means that the groups' totals refute."""
    model, design = joint.model, source.sample
    assert model.learned is not None
    sd = float(model.loadings(joint.params, model.prepare(design))[0][:, 0].mean())
    if found.total is None or (total := total_of(joint, design, None, sd)) is None:
        return False
    log_weights, means, sds = model.learned[1].components(joint.params[model.prior_span])
    return bool(total.miss(torch.stack([log_weights, means, sds.log()]).numpy())[0] > ASTRAY)
