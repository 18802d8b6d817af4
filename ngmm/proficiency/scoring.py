"""How well the covariates and the school foretell the responses of other students."""

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.likelihood.base import Predictor
from ngmm.proficiency.batches import at_once, linear_predictor
from ngmm.proficiency.curves import multiples
from ngmm.proficiency.family import LEAST_VARIANCE, lattice_step
from ngmm.proficiency.rasch import Rasch
from ngmm.proficiency.responses import NOT_GIVEN

_NODES_AT_ONCE = 4096


def score(
    rasch: Rasch,
    predictor: Predictor,
    variance: float,
    groups: np.ndarray | None,
    nodes: tuple[Tensor, Tensor] | None,
) -> pd.DataFrame:
    """Each row is scored alone: over its group's posterior in `nodes`, or else over the prior."""
    fixed, answered = predictor.fixed, torch.from_numpy(rasch.answers.answered)
    loglik, hits = torch.zeros_like(fixed), torch.zeros_like(fixed)
    seen = torch.zeros(len(fixed), dtype=torch.bool)
    if nodes is not None and groups is not None:
        points, log_weights = nodes
        codes = torch.from_numpy(groups)
        seen = codes < len(points)
        for rows in _parts(seen & (answered > 0), at_once(points, _NODES_AT_ONCE)):
            eta = linear_predictor(predictor, rows, points[codes[rows]])
            spread = fixed.new_full(rows.shape, variance)
            loglik[rows], hits[rows] = _foretell(rasch, rows, eta, log_weights[codes[rows]], spread)
    parts = (loading.square().sum(dim=1) for loading in predictor.loadings)
    total = sum(parts, torch.full_like(fixed, variance)).clamp(min=LEAST_VARIANCE)
    for rows in _parts(~seen & (answered > 0), _NODES_AT_ONCE):
        eta = fixed[rows, None]
        loglik[rows], hits[rows] = _foretell(rasch, rows, eta, torch.zeros_like(eta), total[rows])
    domains = rasch.items.domains
    right, log, count = (x.view(-1, len(domains)).sum(dim=0) for x in (hits, loglik, answered))
    columns = {"accuracy": right / count, "nll": -log / count, "responses": count}
    return pd.DataFrame({name: x.numpy() for name, x in columns.items()}, domains.copy())


def _parts(mask: Tensor, most: int) -> list[Tensor]:
    return [rows for rows in mask.nonzero()[:, 0].split(most) if len(rows)]


def _foretell(
    rasch: Rasch, rows: Tensor, eta: Tensor, log_weights: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The log probability of each row's responses, and how many were the likeliest score.

    Before the responses, theta is a mixture of normals with means `eta`, (rows, nodes).
    """
    # The posterior lies between the prior and the items, however far apart those are.
    step = lattice_step(rasch, float(variance.min()))
    reach = 7 * math.sqrt(variance.max()) + math.log1p(rasch.answers.possible.max())
    low, high = min(float(eta.min()), rasch.easiest), max(float(eta.max()), rasch.hardest)
    theta = multiples(step, low - reach, high + reach)
    exponent = (theta - eta[..., None]).square_().div_(-2 * variance[:, None, None])
    prior = exponent.add_(log_weights[..., None]).logsumexp(dim=1).log_softmax(dim=1)
    joint = prior + rasch.loglik(rasch.answers.kind[rows], theta)[0]
    likeliest = (rasch.probabilities(theta) @ prior.exp().T).argmax(dim=0).T
    student, domain = np.divmod(rows.numpy(), len(rasch.items.domains))
    scores = np.where(
        rasch.items.domain == domain[:, None], rasch.answers.scores[student], NOT_GIVEN
    )
    hits = (likeliest == torch.from_numpy(scores)).sum(dim=1).double()
    return joint.logsumexp(dim=1) + rasch.constant[rows], hits
