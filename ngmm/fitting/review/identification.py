"""Whether the design can tell the variances and covariances apart.

The covariance of the rows is linear in them: V = sum of s_k V_k. They are identified when the V_k
are linearly independent, which shows in what the V_k do to a few random vectors.
"""

from functools import partial

import numpy as np

from ngmm.fitting.source import Source
from ngmm.formula.design import Design
from ngmm.likelihood.choice import has_closed_form
from ngmm.terms.linear import RandomLinear
from ngmm.terms.model import Model

_FIRST_ROWS = 2000
_MOST_WORK = 2e10


def unidentified(source: Source, model: Model) -> list[str]:
    """The grouping factors that have a variance or covariance which the data cannot fix."""
    return list(
        dict.fromkeys(x for part in model.part_slices for x in _in_part(source, model, part))
    )


def _in_part(source: Source, model: Model, part: str) -> list[str]:
    owners = [
        spec.group
        for spec, term in zip(model.layout.random, model.random, strict=True)
        if isinstance(term, RandomLinear) and spec.part == part and spec.group not in model.priors
        for _ in term.entries()[0]
    ]
    if len(owners) < 2 or len(owners) ** 2.5 * source.nobs > _MOST_WORK:
        return []
    # What some rows can tell apart, all can. That settles most designs at once.
    codes = source.sample.codes[owners[0]]
    few = np.flatnonzero(codes <= codes.max() * _FIRST_ROWS / len(codes))
    if not _dependent(_gram(model, part, source.sample.take(few))).any():
        return []
    dependent = _dependent(sum(source.map(partial(_gram, model, part)), np.zeros(())))
    return [group for group, yes in zip(owners, dependent, strict=False) if yes]


def _gram(model: Model, part: str, design: Design) -> np.ndarray:
    pairs = []
    for spec, term, inputs in zip(model.layout.random, model.random, design.random, strict=True):
        if isinstance(term, RandomLinear) and spec.part == part and spec.group not in model.priors:
            # The latent model repeats the columns for each domain, and the first tells for all.
            z = term.prepare(np.asarray(inputs)).flatten(1)[:, : term.outputs].numpy().T
            codes = design.codes[spec.group]
            pairs += [(z[a], z[b], codes) for a, b in zip(*term.entries(), strict=True)]
    # A repeated row shows the residual variance by itself.
    residual = has_closed_form(model.density) and bool((design.count <= 1).all())
    gram = np.zeros((len(pairs) + 1, len(pairs) + 1))
    gram[-1, -1] = not residual
    rng = np.random.default_rng(0)
    for _ in range(max(term.outputs for term in model.random) + 1):
        probe = rng.normal(size=len(design))
        images = np.array(
            [
                a * np.bincount(codes, b * probe)[codes] + b * np.bincount(codes, a * probe)[codes]
                for a, b, codes in pairs
            ]
            + [residual * probe / design.weight]
        )
        gram += images @ images.T
    return gram


def _dependent(gram: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.maximum(gram.diagonal(), 1e-12 * gram.max()))
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    return np.square(vectors[:, values < 1e-11]).sum(axis=1) > 1e-6
