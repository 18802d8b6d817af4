"""The trainer of small networks: Gauss-Newton steps, with the noise measured by a jackknife."""

from torch import Tensor

from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.gauss_newton.average import join, settle
from ngmm.fitting.gauss_newton.candidate import CandidateModel, network_places
from ngmm.fitting.gauss_newton.confounding import deconfound
from ngmm.fitting.gauss_newton.objectives import for_inference, in_chunks
from ngmm.fitting.gauss_newton.robust import robust
from ngmm.fitting.gauss_newton.scope import refusal, suits
from ngmm.fitting.gauss_newton.search import Search
from ngmm.fitting.gauss_newton.uncertainty import (
    averaged,
    between,
    network_edf,
    penalty_slope,
    within,
)
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source
from ngmm.terms.model import Model

__all__ = ["refusal", "suits", "train"]

_UNFINISHED = (
    "The networks were still improving when training stopped. Allow more steps with "
    "training=ngmm.Training(epochs=...), or simplify the model."
)
_ROBUST = (
    "The noise is not as the family says, so the standard errors and bands are those of a "
    "jackknife, which does not rely on it."
)
_SEPARATED = 0.05  # of the log-likelihood without the networks
_SEPARATION = (
    "Separation: the networks predict nearly every response perfectly, so the penalty and not the "
    "data sets the size of their effects. Check that no input is derived from the response."
)


def train(source: Source, baseline: Solution, settings: Settings, progress: Progress) -> Solution:
    """Fit the networks that `baseline` has placeholders for."""
    search, method = Search(source, baseline, settings, progress), settings.method
    candidates, weights, finished = search.run()
    progress.stage("Averaging")
    model, params = join(source, candidates, weights)
    params, settled = settle(source, method, model, params, candidates, weights)
    params, covariance, notes = _inference(search, averaged(model, params, candidates, weights))
    objective = in_chunks(source, method, model)
    final = objective.evaluate(params, information=False)
    edfs = network_edf(candidates, weights, settings.training.penalty is None)
    others = model.size - sum(model.terms[place].size for place in network_places(model))
    converged = settled and finished
    doubts = [] if converged else [_UNFINISHED]
    if _separates(source, model, params, final.value / min(baseline.loglik, -1e-9)):
        doubts.append(_SEPARATION)
    trace = {
        f"Network {k + 1} ({float(weights[k]):.0%})": [x / source.nobs for x in candidate.losses]
        for k, candidate in enumerate(candidates)
    }
    return Solution(
        model,
        params,
        covariance + between(model, candidates, weights),
        final.value,
        final.error,
        objective.method,
        "gauss-newton",
        converged,
        others + sum(edfs),
        edfs,
        trace,
        notes,
        tuple(doubts),
    )


def _inference(search: Search, average: CandidateModel) -> tuple[Tensor, Tensor, tuple[str, ...]]:
    """The parameters freed of confounding, their covariance given the model weights, and notes."""
    source, method, model = search.source, search.settings.method, average.model
    information = for_inference(source, method, model).evaluate(average.params).information
    assert information is not None
    modelled = within(average, information)
    is_asked = search.settings.cov_type == "cluster"
    found = robust(source, search.sample.jackknife_whole(average), modelled, is_asked)
    covariance, noise = found or (modelled, 1.0)
    probes = [search.starts.builders[1 + k].probe() for k in range(len(model.networks))]
    params, added = deconfound(
        search.sample, model, average.params, modelled, penalty_slope(average), probes
    )
    return params, covariance + noise * added, (_ROBUST,) if found and not is_asked else ()


def _separates(source: Source, model: Model, params: Tensor, unexplained: float) -> bool:
    """Whether responses are binary, and f puts all on the right side or leaves next to no doubt."""
    rows = source.sample
    if model.family.support != "binomial" or (rows.y % 1).any():
        return False
    mean = model.family.mean(model.fixed(params, model.prepare(rows))).numpy()
    return unexplained < _SEPARATED or bool((abs(mean - rows.y) < 0.5).all())
