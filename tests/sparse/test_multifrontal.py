"""The multifrontal factorisation against dense linear algebra."""

import numpy as np
import pytest
import torch
from scipy import sparse, spatial

from ngmm.sparse.cholesky import Cholesky
from ngmm.sparse.fronts import Fronts


def chain(size):
    return np.column_stack([np.arange(size - 1), np.arange(1, size)])


def patterns(name, rng):
    if name == "short groups":
        return 300, [chain(300)[rng.random(299) < 0.85]]
    if name == "one chain":
        return 700, [chain(700)]
    if name == "chains and a hub":
        return 401, [chain(400)[np.arange(399) % 90 > 0], np.c_[np.arange(300), np.full(300, 400)]]
    if name == "map":
        points = rng.random((900, 2))
        return 900, [spatial.KDTree(points).query(points, 7)[1]]
    if name == "diagonal":
        return 5, []
    return 500, [rng.integers(500, size=(260, 3)), rng.integers(40, size=(2, 30))]


@pytest.mark.parametrize(
    "name", ["short groups", "one chain", "chains and a hub", "map", "diagonal", "random"]
)
def test_factor_agrees_with_the_dense_inverse(name):
    rng = np.random.default_rng(0)
    size, cliques = patterns(name, rng)
    cliques = [torch.from_numpy(x) for x in [*cliques, np.arange(size)[:, None]]]
    roots = [torch.from_numpy(rng.normal(size=(*x.shape, 3))) for x in cliques]
    matrices, dense = [x @ x.mT for x in roots], np.zeros((size, size))
    for x, matrix in zip(cliques, matrices, strict=True):
        np.add.at(dense, (x[:, :, None].numpy(), x[:, None].numpy()), matrix.numpy())
    fronts, inverse = Fronts(size, cliques), np.linalg.inv(dense)
    found = Cholesky(fronts, zip(map(fronts.places, cliques), matrices, strict=True))

    assert float(found.logdet) == pytest.approx(np.linalg.slogdet(dense)[1])
    identity = torch.eye(size, dtype=torch.float64)
    np.testing.assert_allclose(found.solve(identity), inverse, atol=1e-10)
    root = found.correlate(identity)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-10)
    for x in cliques:
        wanted = inverse[x[:, :, None].numpy(), x[:, None].numpy()]
        np.testing.assert_allclose(found.inverse(fronts.places(x)), wanted, atol=1e-10)
    rows = rng.normal(size=(60, size)) * (rng.random((60, size)) < 3 / size)
    wanted = np.einsum("ia,ab,ib->i", rows, inverse, rows, optimize=True)
    np.testing.assert_allclose(found.variances(sparse.csr_array(rows)), wanted, atol=1e-10)


def test_an_indefinite_matrix_gives_nan():
    fronts, clique = Fronts(2, [torch.tensor([[0, 1]])]), torch.tensor([[0, 1]])
    matrix = torch.tensor([[[1.0, 2.0], [2.0, 1.0]]], dtype=torch.float64)
    assert Cholesky(fronts, [(fronts.places(clique), matrix)]).logdet.isnan()
