"""Pedigrees, known matrices and neighbours, against the tabular method and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse, stats

import ngmm
from tests.processes.panels import panel

pytestmark = pytest.mark.filterwarnings("ignore::ngmm.DataWarning")
D, LABELS = panel(), np.arange(1, 31)  # the last six have no rows


def parents():
    """Overlapping generations, with inbreeding, selfing and some parents unknown."""
    rng = np.random.default_rng(0)
    both = np.array([rng.integers(max(k - 8, 0), k, 2) * (k > 4) for k in LABELS])
    both[12], both[15, 0] = 9, 0
    return pd.DataFrame({"id": LABELS, "sire": both[:, 0], "dam": both[:, 1]})


def tabular(frame):
    """The relationship matrix, a row at a time. Place 0 is the unknown parent."""
    found = np.zeros((len(frame) + 1,) * 2)
    for own, sire, dam in frame.to_numpy():
        found[own, :own] = found[:own, own] = (found[sire, :own] + found[dam, :own]) / 2
        found[own, own] = 1 + found[sire, dam] / 2
    return found[1:, 1:]


A, PAIRS = tabular(parents()), pd.DataFrame({"a": [*LABELS[:-1], 1, 5], "b": [*LABELS[1:], 9, 20]})


def leroux(rho):
    links = sparse.coo_array((np.ones(len(PAIRS)), tuple(PAIRS.to_numpy().T - 1)), (30, 30))
    links = (links + links.T).toarray()
    return np.linalg.inv(rho * (np.diag(links.sum(axis=1)) - links) + (1 - rho) * np.eye(30))


def fitted(related, d=D):
    return ngmm.glmm("y ~ x + (1 | g)", d, random={"g": related})


def test_inbreeding_and_the_inverse_are_those_of_the_tabular_method():
    pedigree = ngmm.Pedigree(parents().sample(frac=1, random_state=0))
    assert np.diag(A).max() > 1.4
    np.testing.assert_allclose(pedigree.inbreeding[LABELS], np.diag(A) - 1, atol=1e-12)
    precision = pedigree._prior.levels(torch.arange(0), 30, None).precision(torch.zeros(0))
    np.testing.assert_allclose(precision.times(torch.tensor(A)), np.eye(30), atol=1e-10)


@pytest.mark.parametrize("kind", ["pedigree", "covariance", "precision", "neighbours"])
def test_the_likelihood_and_the_effects_of_all_levels_are_those_of_dense_algebra(kind):
    related = {
        "pedigree": lambda: ngmm.Pedigree(parents()),
        "covariance": lambda: ngmm.Known(pd.DataFrame(A, LABELS, LABELS)),
        "precision": lambda: ngmm.Known(
            precision=sparse.csr_array(np.linalg.inv(A)), labels=LABELS
        ),
        "neighbours": lambda: ngmm.Neighbours(PAIRS),
    }[kind]()
    d = D.assign(y=D.y + np.sin(D.g / 3))
    fit = ngmm.glmm("y ~ x + (x | g)", d, random={"g": related})
    matrix = leroux(fit.tidy().set_index("term")["estimate"]["rho"]) if kind == "neighbours" else A
    prior = np.kron(matrix, fit.cov_re["g"])
    z = (
        np.kron(np.eye(30)[d.g - 1], [1, 0])
        + np.kron(np.eye(30)[d.g - 1], [0, 1]) * d[["x"]].values
    )
    total, left = z @ prior @ z.T + fit.scale * np.eye(len(d)), d.y - fit.predict(effects="zero")
    assert fit.llf == pytest.approx(stats.multivariate_normal(cov=total).logpdf(left), abs=1e-6)
    gain = prior @ z.T @ np.linalg.inv(total)
    np.testing.assert_allclose(fit.random_effects["g"].loc[LABELS].stack(), gain @ left, atol=1e-6)
    variances = np.diag(prior - gain @ z @ prior)
    np.testing.assert_allclose(fit.posterior().sd().loc[LABELS].stack() ** 2, variances, atol=1e-6)
    assert "Of 30 levels, 24 have rows." in " ".join(str(fit.summary()).split())


def test_icc_is_the_heritability_whatever_the_scale_or_the_form_of_a_matrix():
    fit = fitted(ngmm.Pedigree(parents()))
    additive = fit.cov_re["g"].iloc[0, 0]
    assert fit.icc("g") == pytest.approx(additive / (additive + fit.scale))
    spread = additive * np.diag(A).mean()
    for known in (
        ngmm.Known(50 * A, labels=LABELS),
        ngmm.Known(precision=sparse.csr_array(np.linalg.inv(A)), labels=LABELS),
    ):
        assert fitted(known).icc() == pytest.approx(spread / (spread + fit.scale), abs=1e-4)


def test_a_pedigree_may_be_spelt_in_many_ways():
    frame, expected = parents(), fitted(ngmm.Pedigree(parents())).llf
    for other, d in [
        (frame.replace(0, np.nan)[::-1], D),
        (frame.astype(str).replace("0", ""), D),
        (frame[(frame.id > 4) | ~frame.id.isin([*frame.sire, *frame.dam])], D.astype({"g": str})),
        (pd.concat([frame, frame.tail(3)]), D.astype({"g": float})),
    ]:
        assert fitted(ngmm.Pedigree(other), d).llf == pytest.approx(expected, abs=1e-8)


def test_a_faulty_pedigree_names_the_individual():
    frame = parents()
    with pytest.raises(ngmm.DataError, match="9 is its own ancestor"):
        ngmm.Pedigree(frame.assign(sire=frame.sire.mask(frame.id == 9, 9)))
    with pytest.raises(ngmm.DataError, match="lists 20 twice"):
        ngmm.Pedigree(pd.concat([frame, frame[frame.id == 20].assign(dam=1)]))
    for related in (ngmm.Pedigree(frame), ngmm.Known(A, labels=LABELS)):
        with pytest.raises(ngmm.DataError, match="lacks: .?77"):
            fitted(related, D.replace({"g": {3: 77}}))


def test_a_matrix_is_matched_by_label_and_may_be_singular():
    markers = np.random.default_rng(0).normal(size=(30, 8))
    frame = pd.DataFrame(markers @ markers.T / 8, LABELS, LABELS)
    fit = fitted(ngmm.Known(frame.sample(frac=1, random_state=0).iloc[:, ::-1]))
    ridge = fit.cov_re["g"].iloc[0, 0] * frame.loc[D.g, D.g].values + fit.scale * np.eye(len(D))
    left = D.y - fit.predict(effects="zero")
    assert fit.llf == pytest.approx(stats.multivariate_normal(cov=ridge).logpdf(left), abs=1e-4)


@pytest.mark.parametrize(
    ("matrix", "complaint"),
    [
        (np.triu(A), "symmetric"),
        (1 - np.eye(30), "negative eigenvalue"),
        (np.broadcast_to(1.0, (10**5, 10**5)), "limit for a dense one is 6,000"),
    ],
)
def test_what_is_no_covariance_or_too_large_is_refused(matrix, complaint):
    with pytest.raises(ngmm.DataError, match=complaint):
        ngmm.Known(matrix, labels=LABELS)


def test_pairs_may_be_listed_both_ways_and_an_area_may_have_none():
    d, pairs = D.assign(y=D.y + np.sin(D.g / 3)), PAIRS[(PAIRS != 12).all(axis=1)]
    both = pd.concat([pairs, pairs.rename(columns={"a": "b", "b": "a"})])
    with pytest.warns(ngmm.DataWarning, match="no neighbours: .?12"):
        fit = fitted(ngmm.Neighbours(pairs), d)
    assert fitted(ngmm.Neighbours(both), d).llf == pytest.approx(fit.llf, abs=1e-8)
    assert fit.update().llf == pytest.approx(fit.llf, abs=1e-8)


def test_update_and_compare_know_which_prior_a_factor_has():
    fit, plain = fitted(ngmm.Pedigree(parents())), fitted("normal")
    larger = fit.update(". ~ . + z")
    assert ngmm.compare(fit, larger)["df"].iloc[1] == 1 and "df" not in ngmm.compare(plain, larger)
    assert fit.update(random=None).llf == fit.update(random={"g": "normal"}).llf == plain.llf
    assert fit.update(". ~ . - (1 | g)").llf == pytest.approx(ngmm.glmm("y ~ x", D).llf)
    areas = fit.update(random={"g": ngmm.Neighbours(PAIRS)})
    assert "rho on its boundary" in " ".join(str(ngmm.compare(plain, areas)).split())
