"""The choice of the effects' mean and density, on what each group's rows say of its effect."""

from dataclasses import dataclass, replace

import numpy as np

from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.learned.averages import learn_averaging
from ngmm.fitting.learned.evidence import Evidence, evidence_of
from ngmm.fitting.learned.mean import Mean, learn_mean
from ngmm.fitting.learned.shape import Shape, Total, fit_shape, learn_shape
from ngmm.fitting.learned.totals import total_of
from ngmm.fitting.source import Source
from ngmm.priors.centre import Centre
from ngmm.terms.group_inputs import NETWORKS, row_inputs
from ngmm.terms.linear import RandomLinear

_FEWEST_GROUPS = 6  # with fewer, none can be spared to hold out
_MOST_GROUPS = 3000  # that the search reads; more would hardly change its choice
_NO_SD = 1e-3  # in the model's units: effects so small have no shape to learn
_WORTH = 1.0  # the gain in the held-out log score at which a mean is clear
ASTRAY = 3.0  # errors between the model's mean and the groups' totals


@dataclass(frozen=True)
class Found:
    """What the search chose."""

    sd: float  # of the normal fit's first effect, with the sign of its loading
    shape: Shape
    total: Total | None
    centre: Centre | None = None  # with its weights fixed
    mean: Mean | None = None
    averages: np.ndarray | None = None


def search(source: Source, normal: Solution, settings: Settings) -> Found | None:
    """Return what was learnt, or None where the normal fit stands as it is."""
    model, design = normal.model, source.sample
    (codes,), rows = design.codes.values(), model.prepare(design)
    loading = model.loadings(normal.params, rows)[0][:, 0]
    sd = float(loading.mean())
    if codes.max() + 1 < _FEWEST_GROUPS or not abs(sd) > _NO_SD * model.unit:
        return None
    chosen = np.sort(np.random.default_rng(0).permutation(codes.max() + 1)[:_MOST_GROUPS])
    evidence = evidence_of(normal, design, settings.method).take(chosen)
    found, means = None, np.zeros(codes.max() + 1)
    if isinstance(model.random[0], RandomLinear):  # a network's size could not follow the mean
        found = _centre(normal, source, evidence, chosen, sd)
    if found:
        means = found[0].seen[:, 0] / sd
        means[chosen] = found[1].held_out
    total = total_of(normal, design, means, sd)
    shape = learn_shape(evidence.less(means[chosen]), total)
    is_plain = not found and shape.count == 1
    if is_plain and (total is None or abs(total.miss(np.zeros((3, 1)))[0]) < ASTRAY):
        return None
    return Found(sd, shape, total, *found or ())


def _centre(
    normal: Solution, source: Source, evidence: Evidence, chosen: np.ndarray, sd: float
) -> tuple[Centre, Mean, np.ndarray] | None:
    """Return the mean, and every group's averages, if held-out groups support one."""
    design, (codes,) = source.sample, source.sample.codes.values()
    names, inputs = row_inputs(normal.model, normal.params, design)
    averaging = learn_averaging(inputs, codes, design.count, design.fixed.shape[1])
    if not (names := [names[j] for j in averaging.columns]):
        return None
    averages = averaging(inputs, codes, design.count)
    mean = learn_mean(averages[chosen], evidence, names[-1] == NETWORKS)
    # The weights already shrink a doubtful mean. But it would widen a linear model's intervals.
    if not (is_clear := mean.gain > _WORTH) and not normal.network_edf:
        return None
    sds = [
        fit_shape(x, None, np.zeros((3, 1))).moments()[1]
        for x in (evidence.less(mean.held_out), evidence)
    ]
    centre = Centre(averaging, mean.knots, mean.scales, sd * mean.weights[:, None], averages, (), 0)
    seen = centre.outputs(averages)
    ties = np.abs((seen[:, 0] - seen.mean()) @ averages) / averages.std(axis=0)
    order = [names[j] for j in np.argsort(-ties) if ties[j] > ties.max() / 2]
    leading = tuple(dict.fromkeys(x for x in order if x != NETWORKS))[:2] or (NETWORKS,)
    share = max(1 - (sds[0] / sds[1]) ** 2, 0.0) * is_clear
    return replace(centre, seen=seen, names=leading, share=share), mean, averages
