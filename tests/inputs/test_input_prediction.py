"""New data as they come: other types, new labels, holes, one row at a time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ngmm
from ngmm.errors import DataWarning


@pytest.fixture
def fit(clean):
    return ngmm.glmm("y ~ x + a + (1 | g)", clean)


def test_seen_new_and_missing_groups_mix_in_one_call(fit):
    new = pd.DataFrame({"x": 0.0, "a": "p", "g": [99, 7, None]})
    effects = [0, fit.random_effects["g"].loc[7].item(), 0]
    assert_allclose(fit.predict(new), fit.params["Intercept"] + np.array(effects))


@pytest.mark.parametrize("fitted", [int, float, str])
@pytest.mark.parametrize("given", [int, float, str, "category"])
def test_a_group_is_recognised_in_another_type(clean, fitted, given):
    fit = ngmm.glmm("y ~ x + (1 | g)", clean.astype({"g": fitted}))
    assert_allclose(fit.predict(clean.astype({"g": given})), fit.fittedvalues)


def test_an_ambiguous_group_is_an_error_and_a_near_one_a_warning(clean):
    fit = ngmm.glmm("y ~ (1 | g)", clean.assign(g=clean.g.astype(str).replace("8", "07")))
    with pytest.raises(ngmm.DataError, match="7 of 'g' is ambiguous"):
        fit.predict({"g": [7]})
    with pytest.warns(DataWarning, match="'3 ' of 'g' was not seen at fit, though '3' was"):
        fit.predict({"g": ["3 "]})


def test_an_unseen_level_of_a_linear_factor_is_named(fit):
    for level in ("s", 2):
        with pytest.raises(ngmm.DataError, match=f"not seen at fit: {level!r}"):
            fit.predict({"x": [1], "a": [level], "g": [0]})


def test_an_unseen_level_in_a_network_predicts_among_the_seen_ones(clean):
    fit = ngmm.glmm("y ~ nn(a) + x + (1 | g)", clean, training=ngmm.Training(ensemble=1))
    with pytest.warns(DataWarning, match="'s'.*average level"):
        *seen, unseen = fit.predict({"x": 1, "a": list("pqrs"), "g": 0})
    assert min(seen) < unseen < max(seen)


def test_a_row_with_a_missing_input_is_nan_and_keeps_its_place(clean, fit):
    new = clean[:4].assign(x=[np.nan, 1, 2, 3], a=["p", "q", None, "r"]).set_axis(list("dcba"))
    for values in (fit.predict(new), fit.predictive(new).interval(0.9)["upper"]):
        assert values.isna().to_dict() == {"d": True, "c": False, "b": True, "a": False}
    assert fit.predict(new.assign(x=None)).isna().all()
    assert fit.predict(new[:0]).empty


def test_text_where_the_fit_had_numbers_is_an_error(clean, fit):
    with pytest.raises(ngmm.DataError, match="'x' holds numbers as text"):
        fit.predict(clean.astype({"x": str}))


def test_an_exposure_comes_from_the_new_data_or_must_be_given_again(clean):
    named = ngmm.glmm("count ~ x + (1 | g)", clean, "poisson", exposure="n")
    assert_allclose(named.predict(clean.assign(n=2 * clean.n)), 2 * named.predict())
    array = ngmm.glmm("count ~ x + (1 | g)", clean, "poisson", exposure=clean.n.to_numpy())
    with pytest.raises(ngmm.DataError, match="exposure was given as an array"):
        array.predict(clean)
    assert_allclose(array.predict(clean, exposure=2 * clean.n), 2 * named.predict())
