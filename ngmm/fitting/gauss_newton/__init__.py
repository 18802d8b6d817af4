"""The trainer of small networks: Gauss-Newton steps, with penalties chosen by the evidence."""

from torch import Tensor

from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.gauss_newton.average import join, settle
from ngmm.fitting.gauss_newton.confounding import deconfound
from ngmm.fitting.gauss_newton.member import network_places
from ngmm.fitting.gauss_newton.pieces import in_pieces
from ngmm.fitting.gauss_newton.scope import refusal, suits
from ngmm.fitting.gauss_newton.search import Search
from ngmm.fitting.gauss_newton.shares import weigh
from ngmm.fitting.gauss_newton.uncertainty import between, network_edf, within
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source
from ngmm.terms.model import Model

__all__ = ["refusal", "suits", "train"]

_UNFINISHED = (
    "The networks were still improving when training stopped. Allow more steps with "
    "training=ngmm.Training(epochs=...), or simplify the model."
)
_SEPARATED = 0.05  # of the log-likelihood without the networks
_SEPARATION = (
    "Separation: the networks predict nearly every response perfectly, so the penalty and not the "
    "data sets the size of their effects. Check that no input is derived from the response."
)


def train(source: Source, baseline: Solution, settings: Settings, progress: Progress) -> Solution:
    """Fit the networks that `baseline` has placeholders for."""
    search = Search(source, baseline, settings, progress)
    members, shares = weigh(*search.run())
    progress.stage("Averaging")
    model, params = join(source, members, shares)
    params, settled = settle(source, settings.method, model, params, members, shares)
    objective = in_pieces(source, settings.method, model)
    final = objective.evaluate(params)
    assert final.information is not None
    spread = between(model, members, shares)
    disagreement = float((spread * final.information).sum())
    covariance = within(model, final.information, members, shares)
    probes = [search.starts.architects[1 + k].probe() for k in range(len(model.networks))]
    if adjusted := deconfound(source, settings.method, model, params, covariance, probes):
        params, covariance = adjusted
        final = objective.evaluate(params, information=False)
    edfs = network_edf(members, shares, disagreement, settings.training.penalty is None)
    others = model.size - sum(model.terms[place].size for place in network_places(model))
    converged = settled and any(member.converged for member in members)
    doubts = [] if converged else [_UNFINISHED]
    if _separates(source, model, params, final.value / min(baseline.loglik, -1e-9)):
        doubts.append(_SEPARATION)
    return Solution(
        model,
        params,
        covariance + spread,
        final.value,
        final.error,
        objective.method,
        "gauss-newton",
        converged,
        others + sum(edfs),
        edfs,
        {
            f"Network {number} ({share:.0%})": [loss / source.nobs for loss in member.losses]
            for number, (member, share) in enumerate(zip(members, shares.tolist(), strict=True), 1)
        },
        doubts=tuple(doubts),
    )


def _separates(source: Source, model: Model, params: Tensor, unexplained: float) -> bool:
    """Whether responses are binary, and f puts all on the right side or leaves next to no doubt."""
    rows = source.sample
    if model.family.support != "binomial" or (rows.y % 1).any():
        return False
    mean = model.family.mean(model.fixed(params, model.prepare(rows))).numpy()
    return unexplained < _SEPARATED or bool((abs(mean - rows.y) < 0.5).all())
