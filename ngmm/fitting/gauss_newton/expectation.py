"""E[t | a network's inputs] for a linear column t, by a sparse sum of curves and products."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ngmm.families import Gaussian
from ngmm.families.arguments import MAIN
from ngmm.fitting.gauss_newton.architecture import NetworkBuilder
from ngmm.fitting.gauss_newton.prior import Prior
from ngmm.fitting.gauss_newton.working import gram
from ngmm.fitting.source import LocalSource
from ngmm.formula.design import Design, Layout, NetworkSpec
from ngmm.terms.linear import Linear
from ngmm.terms.model import Model
from ngmm.terms.smooth.network import Network

MOST_ROWS = 20_000  # more would hardly improve the fit
_MOST_COLUMNS = 150  # of the inputs; past it, their curves are too many to solve for
_ROUNDS = 12  # of the penalties' updates
_PAIRS = 12  # that are tried, of those whose products follow the residuals best


def probe_prior(layout: Layout, probe: Network) -> Prior:
    """Of a network on its own."""
    alone = Model(layout, Gaussian(), 1.0, Linear(torch.zeros(0, 0)), (probe,), ())
    return Prior.start(alone, None).take(torch.arange(alone.size) < probe.size)


def ridge(gram: Tensor, cross: Tensor, count: float, prior: Prior) -> tuple[Tensor, Tensor, float]:
    """For a standardised column: the weights, which of them are idle, and the residual variance."""
    variance = 1.0
    for _ in range(_ROUNDS):
        inverse = torch.linalg.inv(gram * (count / variance) + prior.precision.diag())
        weights = inverse @ cross * (count / variance)
        edf = (1 - prior.precision * inverse.diagonal()).clamp(min=0)
        left = float(1 - 2 * weights @ cross + weights @ gram @ weights)
        variance = max(left, 1e-4) * count / max(count - float(edf.sum()), 1)
        prior = prior.updated(weights, edf)
    return weights, prior.idle(edf), variance


def sparse_expectations(layout: Layout, design: Design, terms: np.ndarray) -> Iterator[np.ndarray]:
    """One for each column of `terms` and each of the main formula's networks of plain inputs."""
    some = design.take(slice(None, None, 1 + len(design) // MOST_ROWS))
    for k, spec in enumerate(layout.networks):
        if spec.part != MAIN or not 0 < len(spec.numeric) + sum(spec.levels) <= _MOST_COLUMNS:
            continue
        plain = NetworkSpec(
            spec.label, spec.numeric, spec.categorical, spec.levels, None, spec.columns, {}
        )
        builder = NetworkBuilder(LocalSource(layout, some), plain, 1 + k, bias=False, plain=False)
        x = builder.x - builder.x.mean(dim=0)
        for t in terms[:: 1 + len(design) // MOST_ROWS].T:
            scaled = torch.from_numpy((t - t.mean()) / (t.std() or 1.0))
            count = independent_values(some, t)
            left = scaled - _fit(layout, builder.probe([]), some, k, scaled, count, some)
            strengths = (x.T * left @ x).square() / (x.square().T @ x.square()).clamp(min=1e-300)
            sources = builder.sources
            strengths = strengths * (sources[:, None] < sources)
            best = strengths.flatten().topk(min(_PAIRS, int((strengths > 0).sum()))).indices
            pairs = zip(
                sources[best // len(sources)].tolist(),
                sources[best % len(sources)].tolist(),
                strict=True,
            )
            probe = builder.probe(list(dict.fromkeys(pairs)))
            yield _fit(layout, probe, some, k, scaled, count, design).numpy()


def independent_values(rows: Design, t: np.ndarray) -> int:
    """A column that is constant within groups has only as many values as there are groups."""
    groups = [codes for g, codes in rows.codes.items() if rows.constant_within(t, g)]
    return min([len(rows), *(len(np.unique(codes)) for codes in groups)])


def _fit(
    layout: Layout, probe: Network, rows: Design, k: int, t: Tensor, count: int, new: Design
) -> Tensor:
    features = probe.prepare(rows.networks[k])[0]
    centre, prior = features.mean(dim=0), probe_prior(layout, probe)
    features = features - centre
    weights = ridge(gram(features) / len(t), t @ features / len(t), count, prior)[0]
    chunks = (new.networks[k].take(slice(i, i + MOST_ROWS)) for i in range(0, len(new), MOST_ROWS))
    return torch.cat([(probe.prepare(inputs)[0] - centre) @ weights for inputs in chunks])
