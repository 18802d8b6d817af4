"""The trainer of small networks: Gauss-Newton steps, with penalties chosen by the evidence."""

import torch

from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.gauss_newton.average import covariance, join, settle
from ngmm.fitting.gauss_newton.member import network_places
from ngmm.fitting.gauss_newton.scope import refusal, suits
from ngmm.fitting.gauss_newton.search import Search
from ngmm.fitting.gauss_newton.shares import weigh
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source

__all__ = ["refusal", "suits", "train"]


def train(source: Source, baseline: Solution, settings: Settings, progress: Progress) -> Solution:
    """Fit the networks that `baseline` has placeholders for."""
    members, shares = weigh(Search(source, baseline, settings, progress).run())
    model, params = join(source, members, shares)
    allowances = shares @ torch.stack([member.allowances for member in members])
    params, settled = settle(source, settings.method, model, params, allowances)
    objective = source.objective(model, settings.method)
    final = objective.evaluate(params)
    assert final.information is not None
    places = network_places(model)
    network_edf = tuple(
        sum(float(a * m.edf[m.model.slices[p]].sum()) for a, m in zip(shares, members))
        for p in places
    )
    others = model.size - sum(model.terms[place].size for place in places)
    return Solution(
        model,
        params,
        covariance(model, final.information, members, shares),
        final.value,
        final.error,
        objective.method,
        "gauss-newton",
        settled,
        others + sum(network_edf),
        network_edf,
        {f"network {k + 1}": [x / source.nobs for x in m.losses] for k, m in enumerate(members)},
    )
