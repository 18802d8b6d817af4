"""What each group's rows say of its effect, whatever that effect is drawn from."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special

from ngmm.families.arguments import MAIN
from ngmm.fitting.estimate import Solution
from ngmm.fitting.objectives.objective import constant_loadings
from ngmm.formula.design import Design
from ngmm.likelihood.choice import choose_integrator
from ngmm.likelihood.grids.blocks import make_blocks
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.methods import Method

_NODES = np.linspace(-6, 6, 33)  # in posterior standard deviations
_BLUR = 0.6  # of the spacing: nodes as wide as this add up to a smooth curve
_LEAST_PRECISION = 1e-3  # of the prior's: a group that says less is taken to say this much


@dataclass(frozen=True)
class Evidence:
    """Each group's likelihood of its first gamma, as a normal and as a sum of narrow normals."""

    estimate: np.ndarray  # (groups,) unshrunk
    noise: np.ndarray  # (groups,) that estimate's variance
    nodes: np.ndarray  # (groups, nodes)
    log_weights: np.ndarray  # (groups, nodes)
    blur: np.ndarray  # (groups,) each node's variance

    @classmethod
    def of_moments(cls, mean: np.ndarray, variance: np.ndarray) -> "Evidence":
        """Return the normal likelihoods that turn a standard normal into these posteriors."""
        variance = variance.clip(1e-12, 1 / (1 + _LEAST_PRECISION))
        estimate, noise = mean / (1 - variance), variance / (1 - variance)
        return cls(estimate, noise, estimate[:, None], np.zeros((len(mean), 1)), noise)

    def take(self, groups: np.ndarray) -> "Evidence":
        return Evidence(*(x[groups] for x in vars(self).values()))

    def less(self, means: np.ndarray) -> "Evidence":
        """Return the evidence on what each effect adds to a mean of its own."""
        return replace(self, estimate=self.estimate - means, nodes=self.nodes - means[:, None])


def evidence_of(solution: Solution, design: Design, method: Method) -> Evidence:
    """Return that of the groups of a model's one factor, whose effects were taken to be normal."""
    model = solution.model
    data, rows = model.observations(design), model.prepare(design)
    predictor, (factor,) = model.predictor(solution.params, rows), data.factors
    integrator = choose_integrator(method, model.density, data, constant_loadings(model, design))
    (moments,) = integrator.moments(predictor)
    mean, variance = moments.mean[:, 0].numpy(), moments.covariance[:, 0, 0].numpy()
    found = Evidence.of_moments(mean, variance)
    if factor.targets != (MAIN,) or model.density._quadratic:
        return found
    sd = np.sqrt(variance.clip(min=1e-12))
    nodes, logs = mean[:, None] + sd[:, None] * _NODES, np.zeros((len(mean), len(_NODES)))
    for integrand in Integrand.all_of(integrator, make_blocks(integrator, factor), predictor):
        groups = integrand.block.groups.numpy()
        logs[groups] = integrand.loglik(torch.from_numpy(nodes[groups, :, None])).numpy()
    logs = special.log_softmax(np.nan_to_num(logs, nan=-1e300, neginf=-1e300), axis=1)
    blur = (_BLUR * sd * (_NODES[1] - _NODES[0])) ** 2
    return replace(found, nodes=nodes, log_weights=logs, blur=blur)
