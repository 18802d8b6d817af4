"""The classifier's probabilities, whatever the type and the order of its labels."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import cross_val_predict

import ngmm
from ngmm.sklearn import NGMMClassifier

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=60)})
LATENT = X.x + RNG.logistic(size=60)
KINDS = [
    st.text("abc", min_size=1, max_size=3),
    st.integers(-5, 5),
    st.integers(-5, 5).map(lambda k: k / 4),
    st.integers(0, 9).map(lambda k: pd.Interval(k, k + 1)),
    st.integers(1, 9).map(lambda k: pd.Timestamp(2020, k, 1)),
]


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.one_of(st.lists(x, min_size=2, max_size=4, unique=True) for x in KINDS), st.booleans())
def test_each_class_gets_the_probability_of_its_rank_and_they_sum_to_one(order, as_categorical):
    ranks = pd.qcut(LATENT, len(order), labels=False)
    y = pd.Series(pd.Categorical.from_codes(ranks, order, ordered=True))
    model = NGMMClassifier("x", "ordinal", order=None if as_categorical else order)
    found = model.fit(X, y if as_categorical else y.tolist()).predict_proba(X)
    wanted = ngmm.glmm("y ~ x", X.assign(y=ranks), "ordinal").predict(X).to_numpy()
    np.testing.assert_allclose(found.sum(axis=1), 1)
    np.testing.assert_allclose(found, wanted[:, [order.index(x) for x in model.classes_]])


@pytest.mark.filterwarnings("ignore:y holds numbers")
def test_the_order_survives_the_recoding_of_cross_val_predict():
    order, ranks = ["low", "mid", "high"], pd.qcut(LATENT, 3, labels=False)
    found, wanted = (
        cross_val_predict(
            NGMMClassifier("x", "ordinal", order=own), X, y, cv=2, method="predict_proba"
        )
        for own, y in ((order, np.array(order)[ranks]), (None, ranks))
    )
    np.testing.assert_allclose(found, wanted[:, [2, 0, 1]])


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        ([0, 1, np.nan], {}, "no class in row 2"),
        (["a", "b", None], {"family": "ordinal"}, "no class in row 2"),
        (["low", "mid", "high"], {"family": "ordinal"}, "no stated order"),
        (["a", "b", "c"], {"family": "ordinal", "order": ["a", "b"]}, "'c'. Add it"),
    ],
)
def test_labels_with_no_place_are_refused(y, options, words):
    with pytest.raises(ngmm.DataError, match=words):
        NGMMClassifier("x", **options).fit(X, y * 20)
