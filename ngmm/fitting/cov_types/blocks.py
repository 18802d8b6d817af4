"""A linear Gaussian model as independent blocks of rows, each rotated into a few."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse

from ngmm.errors import DataError
from ngmm.fitting.estimate import Solution
from ngmm.formula.design import Design
from ngmm.terms.linear import RandomLinear

_MOST_EFFECTS = 4000  # in a block, whose dense matrices then take about a minute


@dataclass(frozen=True)
class Block:
    """The rotated rows span the columns of X and Z, and the residual. The others hold nothing."""

    x: np.ndarray  # (rows, p) the whitened linear columns
    residual: np.ndarray  # (rows,) from the fixed part
    patterns: np.ndarray  # (variances, rows, rows): V is a sum of these, the last being I
    covariance: np.ndarray  # V
    others: float  # how many rows were left out


def blocks(solution: Solution, design: Design) -> Iterator[Block]:
    model, params = solution.model, solution.params
    rows, root = model.prepare(design), np.sqrt(design.weight * design.count)[:, None]
    residual = design.y - model.fixed(params, rows).numpy()
    fixed = np.column_stack([rows.prepared[0].numpy(), residual]) * root
    columns, entries, values = [sparse.csr_array((len(design), 0))], [], []
    for place, spec in enumerate(model.layout.random, start=1):
        term, codes = (
            model.terms[place],
            np.unique(design.codes[spec.group], return_inverse=True)[1],
        )
        assert isinstance(term, RandomLinear)
        factor, first = model.unit * term.factor(params[model.slices[place]]), len(columns)
        for z in (rows.prepared[place].numpy() * root).T:
            columns.append(sparse.csr_array((z, codes, np.arange(len(z) + 1))))
        for a, b in torch.stack(term.entries(), dim=1).tolist():
            entries.append((first + a, first + b))
            values.append(float(factor[a] @ factor[b]) / (1 + (a == b)))
    effects = sparse.hstack(columns, format="csr")
    channels = np.repeat(np.arange(len(columns)), [z.shape[1] for z in columns])
    weights = np.array([*values, float(model.dispersion(params))])
    gram, cross = (effects.T @ effects).tocsr(), effects.T @ fixed
    for own, some in _components(effects):
        sums = [
            [gram[own][:, own].toarray(), cross[own]],
            [cross[own].T, fixed[some].T @ fixed[some]],
        ]
        z, x = np.hsplit(_root(np.block(sums)), [len(own)])
        halves = (z[:, channels[own] == a] @ z[:, channels[own] == b].T for a, b in entries)
        patterns = np.stack([*(half + half.T for half in halves), np.eye(len(x))])
        others = design.count[some].sum() - len(x)
        yield Block(x[:, :-1], x[:, -1], patterns, np.tensordot(weights, patterns, 1), others)


def with_covariance(solution: Solution, covariance: np.ndarray) -> Solution:
    """With that of the coefficients of `Block.x`."""
    assert solution.covariance is not None
    found, size = solution.covariance.clone(), len(covariance)
    found[:size, :size] = torch.from_numpy(covariance) / solution.model.unit**2
    return replace(solution, covariance=found)


def _components(effects: sparse.csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The effects and the rows of each block."""
    if not effects.shape[1]:
        yield np.arange(0), np.arange(effects.shape[0])
        return
    links = sparse.csr_array((np.ones(effects.nnz), effects.indices, effects.indptr), effects.shape)
    labels = sparse.csgraph.connected_components(links.T @ links, directed=False)[1]
    if (largest := np.bincount(labels).max()) > _MOST_EFFECTS:
        raise DataError(
            f"This cov_type needs a dense matrix over {largest:,} random effects that are linked "
            f"through their rows, and the limit is {_MOST_EFFECTS:,}. Leave cov_type= out."
        )
    by_row = labels[effects.indices[effects.indptr[:-1]]]
    parts = (
        np.split(x.argsort(kind="stable"), np.bincount(x).cumsum()[:-1]) for x in (labels, by_row)
    )
    yield from zip(*parts, strict=True)


def _root(gram: np.ndarray) -> np.ndarray:
    """R with R'R = gram, and as many rows as its rank."""
    sizes = np.sqrt(gram.diagonal()).clip(min=1e-150)
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    kept = values > 1e-13 * len(gram)
    return (vectors[:, kept] * np.sqrt(values[kept])).T * sizes
