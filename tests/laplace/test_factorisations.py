"""The sparse factor and the iterative solver against dense algebra, and the choice among them."""

import numpy as np
import pandas as pd
import pytest
import torch

import ngmm
from ngmm.errors import DataError
from ngmm.likelihood.base import Factor
from ngmm.likelihood.precision import ordering, pattern, strategy
from ngmm.likelihood.precision.chain import Chain
from ngmm.likelihood.precision.matrix import Loadings, Precision
from tests.laplace.test_gaussian_posteriors import dense

ROWS = 1500


def force(monkeypatch, kind):
    """Small designs would all be dense."""

    def plan(factors, parents, columns):
        chain = Chain(factors, parents, columns)
        if kind == "sparse" and chain.remainder:
            return ordering.minimum_degree(factors, columns, budget=10)
        chain.probes = 64 if kind == "iterative" and chain.remainder else 0
        return chain

    monkeypatch.setattr(ordering, "_ROUND_COST", 1e-6)
    monkeypatch.setattr(pattern, "plan", plan)


def problem(ranks, curvature=0.2):
    """Nested factors, crossed at random with others. The last group of each has no rows."""
    rng = np.random.default_rng(0)
    fine = rng.integers(150, size=ROWS)
    codes = fine, rng.integers(60, size=ROWS), fine // 5, rng.integers(7, size=ROWS)
    factors = [Factor(torch.tensor(x), x.max() + 2, r) for x, r in zip(codes, ranks, strict=False)]
    loadings = [torch.tensor(rng.normal(0.5, 0.3, (ROWS, r))) for r in ranks]
    weights = torch.tensor(rng.uniform(0, 2 * curvature, ROWS))
    precision = Precision(Loadings(pattern.Pattern(factors), loadings), weights)
    matrix = precision.loadings.matrix.matrix.toarray()
    return precision, loadings, np.eye(matrix.shape[1]) + matrix.T * weights.numpy() @ matrix


@pytest.mark.parametrize("ranks", [(1, 1), (2, 2, 1, 1)], ids=str)
@pytest.mark.parametrize(("kind", "error"), [("dense", 0), ("sparse", 0), ("iterative", 0.03)])
def test_each_factorisation_matches_the_dense_inverse(monkeypatch, ranks, kind, error):
    force(monkeypatch, kind)
    precision, loadings, matrix = problem(ranks)
    layout, inverse = precision.pattern, np.linalg.inv(matrix)
    assert kind != "sparse" or len(layout.plan.rounds) > 1 < layout.plan.tail
    assert (precision.error > 0) == (kind == "iterative") and precision.error < 0.2
    gap = float(precision.logdet()) - np.linalg.slogdet(matrix)[1]
    assert abs(gap) < 3 * precision.error + 1e-9
    right = np.random.default_rng(1).normal(size=(len(matrix), 40))
    np.testing.assert_allclose(precision.solve(torch.tensor(right)), inverse @ right, atol=1e-8)

    def assert_close(found, expected):
        assert np.linalg.norm(found.numpy() - expected) <= (error + 1e-10) * np.linalg.norm(
            expected
        )

    own = layout.columns([f.codes for f in layout.factors]).numpy()
    blocks = inverse[own[:, :, None], own[:, None]]
    assert_close(precision.row_covariances(torch.arange(ROWS)), blocks)
    assert_close(precision.row_solves(), np.einsum("nab,nb->na", blocks, layout.join(loadings)))
    effects = layout.split(torch.arange(layout.size))
    for found, x in zip(precision.covariances(), effects, strict=True):
        assert_close(found, inverse[x[:, :, None], x[:, None]])

    # These rows pair groups that never met, and break the nesting.
    codes = [f.codes.roll(k) for k, f in enumerate(layout.factors)]
    new = dense(*([x[k] for k in layout.order] for x in (layout.factors, loadings, codes)))
    assert_close(precision.refined().variances(loadings, codes), (new @ inverse * new).sum(axis=1))
    root = precision.cholesky.correlate(torch.eye(layout.size, dtype=torch.float64)).numpy()
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-5)


@pytest.mark.parametrize("kind", ["dense", "sparse", "iterative"])
def test_a_precision_that_is_not_positive_gives_nan(monkeypatch, kind):
    force(monkeypatch, kind)
    good = problem((1, 1))[0]
    bad = Precision(good.loadings, good.curvature - 0.32)
    assert bad.logdet().isnan().all() and bad.row_solves().isnan().any()


def ratings(family):
    rng = np.random.default_rng(3)
    rater, item, x = rng.integers(100, size=900), rng.integers(50, size=900), rng.normal(size=900)
    eta = 0.5 * x + rng.normal(size=100)[rater] + 0.7 * rng.normal(size=50)[item]
    y = eta + rng.normal(size=900) if family == "gaussian" else 1 * (eta > rng.logistic(size=900))
    return pd.DataFrame({"y": y, "x": x, "rater": rater, "item": item})


@pytest.mark.parametrize(
    ("family", "options"),
    [("gaussian", {"reml": True}), ("binomial", {}), ("binomial", {"method": "laplace"})],
    ids=["reml", "ep", "laplace"],
)
def test_fits_agree_whatever_the_factorisation(monkeypatch, tmp_path, family, options):
    data, found = ratings(family), {}
    for kind in ("dense", "sparse", "iterative"):
        force(monkeypatch, kind)
        monkeypatch.setattr("ngmm.fitting.review.accuracy.SMALL_REMAINDER", 0)
        fit = ngmm.glmm("y ~ x + (1 | rater) + (1 | item)", data, family, **options)
        assert ("random probes" in " ".join(str(fit.summary()).split())) == (kind == "iterative")
        fit.save(tmp_path / kind, data=False)
        new = data.assign(item=data.item[::-1].to_numpy())[:30]
        logp = ngmm.load(tmp_path / kind).predictive(new).logp(new.y)
        sds = [fit.posterior(group).sd() for group in ("rater", "item")]
        found[kind] = (
            fit,
            np.hstack([fit.params, fit.bse, *(x.to_numpy().ravel() for x in sds), logp]),
        )
    (exact, expected), (estimated, values) = found["dense"], found["iterative"]
    assert found["sparse"][0].llf == pytest.approx(exact.llf, abs=1e-6)
    np.testing.assert_allclose(found["sparse"][1], expected, atol=1e-6)
    assert abs(estimated.llf - exact.llf) < 1.5 * estimated.llf_error < 0.1
    np.testing.assert_allclose(values, expected, rtol=0.02, atol=1e-3)


def test_the_pattern_alone_chooses_the_factorisation():
    rng = np.random.default_rng(0)
    pupil = np.arange(60_000) // 12

    def choice(teacher):
        factors = [Factor(torch.tensor(x), x.max() + 1, 1) for x in (pupil, teacher)]
        found = pattern.Pattern(factors)
        return "iterative" if found.is_iterative else type(found.plan).__name__

    assert choice(rng.integers(300, size=60_000)) == "Chain"
    assert choice(pupil // 25 * 15 + rng.integers(15, size=60_000)) == "Elimination"  # in schools
    assert choice(rng.integers(3000, size=60_000)) == "iterative"


def test_a_model_too_large_for_memory_is_refused():
    codes = torch.arange(200_000)
    factors = Factor(codes // 2, 100_000, 3000), Factor(codes % 999, 999, 3000)
    assert strategy.memory() > 2**28
    with pytest.raises(DataError, match=r"6,000 in each of 200,000 rows, would take .* GiB"):
        pattern.Pattern(factors)
